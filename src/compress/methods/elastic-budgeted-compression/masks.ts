/** A layer at one setting of its group, in the shapes of the full one, so that one kernel serves every setting. */

import type { Tensor } from '../../../base/tensor.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import { mul, sub } from '../../../ops/elementwise.js';
import { outer } from '../../../ops/products.js';
import { tensor } from '../../../ops/tensor.js';
import { fused } from '../../../runtime/trace/lift.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { CORE, factorized, factorNames } from './formats.js';
import { atWidths } from './quantizer.js';
import type { ElasticLayer } from './space.js';

/** A mask is exactly 0 below this, since subnormal numbers would slow every product that they reach. */
const MIN_MARGIN = -16;

/** Gives uniform numbers in [0, 1), other ones on each call. */
export type Noise = (shape: Traced['shape']) => Traced;

/** A setting, as a mask along each bond and a one-hot vector over the widths. */
export interface LayerMasks {
  readonly masks: readonly Traced[];
  readonly shares: Traced;
}

export const gumbel = (random: () => number): number => -Math.log(-Math.log(random() || Number.MIN_VALUE));

/**
 * For each rank, a relaxed choice of that many of the highest scores. Scores fall by 1 from each component to the next,
 * so the mask hardens to the leading ones as the temperature falls.
 */
export function softMasks(ranks: readonly number[], temperature: number, random: () => number): Tensor {
  const scores = Array.from({ length: Math.max(...ranks) }, (_, at) => temperature * gumbel(random) - at);
  const sorted = scores.toSorted((a, b) => b - a);
  const thresholds = ranks.map((rank) => (sorted[rank - 1] + (sorted[rank] ?? -Infinity)) / 2);

  const kept = (margin: number): number => (margin < MIN_MARGIN ? 0 : 1 / (1 + Math.exp(-margin)));
  return tensor(thresholds.map((threshold) => scores.map((score) => kept((score - threshold) / temperature))));
}

export const oneHot = (length: number, at: number): number[] => Array.from({ length }, (_, k) => Number(k === at));

/** For each bond, its rank in each setting. */
export const ranksByBond = ({ diagram, settings, ranks }: ElasticLayer): number[][] =>
  diagram.bonds.map((_, bond) => settings.map(({ level }) => ranks[level][bond]));

export const maskOfCore = (masks: readonly Traced[]): Traced => (masks.length > 1 ? outer(...masks) : masks[0]);

/** The masked and quantized factors. With `noise` they are rounded at random. */
export function factorsInView(
  layer: ElasticLayer,
  tensors: TracedValues,
  { masks, shares }: LayerMasks,
  noise?: Noise,
): Traced[] {
  return factorNames(layer).map((name, at) => {
    const factor = at === CORE ? mul(tensors[name], maskOfCore(masks)) : tensors[name];
    const quantizer = layer.quantizers[at];
    const dither = (): Traced | undefined => noise && sub(noise(factor.shape), 0.5);
    return quantizer ? atWidths(factor, quantizer, tensors[quantizer.name], shares, dither()) : factor;
  });
}

/** The full weight less that of one setting, with hard masks and rounding to the nearest. */
export function residualAt(layer: ElasticLayer, tensors: Readonly<Tensors>, setting: number): Tensor {
  const { widths, diagram, quantizers, settings } = layer;
  const names = [...factorNames(layer), ...quantizers.flatMap((quantizer) => quantizer?.name ?? [])];
  const key = `elastic residual ${JSON.stringify([diagram.format, quantizers.map((each) => [each?.bits, each?.perChannel])])}`;
  const width = tensor(oneHot(widths.length, widths.indexOf(settings[setting].bits)));
  const masks = ranksByBond(layer).map((ranks) =>
    tensor(Array.from({ length: Math.max(...ranks) }, (_, at) => Number(at < ranks[setting]))),
  );
  return fused(key, [width, ...names.map((name) => tensors[name]), ...masks], (shares, ...rest) => {
    const own = Object.fromEntries(names.map((name, at) => [name, rest[at]]));
    const full = factorNames(layer).map((name) => own[name]);
    const seen = factorsInView(layer, own, { shares, masks: rest.slice(names.length) });
    return [sub(factorized(diagram, full).toTensor(), factorized(diagram, seen).toTensor())];
  })[0];
}

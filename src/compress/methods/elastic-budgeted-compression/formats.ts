/** A weight as an input factor, a core and an output factor, in which any leading ranks are a weight too. */

import type { ProgressOptions } from '../../../base/progress.js';
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { cp } from '../../../decompose/cp.js';
import { type Diagram, expressionOf, parametersOf, usableRanks, viewed } from '../../../decompose/diagram.js';
import { Factorized } from '../../../decompose/factorized.js';
import { tucker } from '../../../decompose/tucker.js';
import { qr, svd } from '../../../linalg/index.js';
import { weightModes } from '../../../nn/families/tensorial/networks.js';
import type { Layer } from '../../../nn/layer.js';
import { cast, sub } from '../../../ops/elementwise.js';
import { concat } from '../../../ops/join.js';
import { transpose } from '../../../ops/rearrange.js';
import type { Factor } from '../../../runtime/trace/composite.js';

export const FORMATS = ['lowRank', 'tucker', 'cp'] as const;
export type ElasticFormat = (typeof FORMATS)[number];

/** The position of the core among the factors. */
export const CORE = 1;
/** The most sweeps of each decomposition. */
const TUCKER_SWEEPS = 2;
const CP_SWEEPS = 30;

/** The names that `factorizedWeight` gives. */
export const factorNames = ({ name }: Pick<Layer, 'name'>): string[] => [0, 1, 2].map((at) => `${name}.factor${at}`);

/** `input[i, p] core[...window, p, q] output[q, o]`, where only Tucker tells `q` from `p`. */
export function diagramOf(layer: Layer, format: ElasticFormat): Diagram {
  const modes = weightModes(layer);
  const bonds = format === 'tucker' ? ['p', 'q'] : ['p'];
  const inputs = [
    [...modes.ins, 'p'],
    [...modes.window, ...bonds],
    [bonds[bonds.length - 1], ...modes.outs],
  ];
  return { ...modes, format, inputs, bonds };
}

/** CP has no full rank that can be found, so it stops where it has as many numbers as the weight. */
export function fullRanks({ shape, inputs, outputs }: Layer, diagram: Diagram): number[] {
  if (diagram.format !== 'cp') return usableRanks(diagram, diagram.format === 'tucker' ? [inputs, outputs] : [inputs]);
  return usableRanks(diagram, [Math.max(1, Math.floor(elementCount(shape) / parametersOf(diagram, [1])))]);
}

export function factorized<F extends Factor>(diagram: Diagram, factors: readonly F[]): Factorized<F> {
  const shape = diagram.output.map(([label]) => diagram.sizes.get(label) as number);
  return new Factorized(expressionOf(diagram, shape), factors, {}, { format: diagram.format });
}

/**
 * Each step of the ranks is fitted to what those before it leave, since a CP fit's own leading terms are a poor one.
 */
async function nestedCp(weight: Tensor, steps: readonly number[], options: ProgressOptions): Promise<Tensor[]> {
  const window = weight.shape.slice(0, -2);
  const channels = weight.shape.slice(-2);
  const parts: (readonly Tensor[])[] = [];
  let rest = viewed(weight, [elementCount(window), ...channels]);
  for (const rank of steps.map((total, at) => total - (steps[at - 1] ?? 0)).filter((more) => more > 0)) {
    const fit = await cp(rest, { rank, maxIterations: CP_SWEEPS, ...options });
    parts.push(fit.factors);
    rest = sub(rest, fit.toTensor());
  }
  const [core, input, output] = [0, 1, 2].map((at) =>
    concat(
      parts.map((part) => part[at]),
      { axis: 1 },
    ),
  );
  return [input, viewed(core, [...window, core.shape[1]]), transpose(output)];
}

/** The factors at the last of these ranks, which rise. */
export async function factorize(
  whole: Tensor,
  { format }: Diagram,
  levels: readonly (readonly number[])[],
  options: Pick<ProgressOptions, 'signal'> & { seed?: number },
): Promise<Tensor[]> {
  const weight = whole.data instanceof Float32Array ? whole : cast(whole, 'f32');
  const rank = levels[levels.length - 1];
  if (format === 'cp') return nestedCp(weight, levels.flat(), options);
  if (format === 'tucker') {
    const fit = await tucker(weight, { rank, axis: [-2, -1], maxIterations: TUCKER_SWEEPS, ...options });
    const [core, input, output] = fit.factors;
    return [input, core, transpose(output)];
  }
  const { u, s, vt } = svd(viewed(weight, weight.shape.slice(-2)), { rank: rank[0] });
  return [u, viewed(s, [...weight.shape.slice(0, -2), ...s.shape]), vt];
}

/** Makes outer factors that are nearly orthonormal exactly so, by Householder reflections. */
export const orthonormal = ([input, core, output]: readonly Tensor[]): Tensor[] => [
  qr(input).q,
  core,
  transpose(qr(transpose(output)).q),
];

/**
 * Quantization-aware CP decomposition, ADMM-EPC (Cherniuk, Abukhovich, Phan, Oseledets, Cichocki and Gusak, 2023).
 *
 * Rounding the factors of a CP fit loses much more than rounding a weight does, so the factors are fitted on their
 * integer grids instead (`admm.ts`), from an ordinary fit (`fitting.ts`). There is no training. Data serves only to
 * measure the batch norms again (`recalibration.ts`), and the ranges of activations (`activations.ts`).
 *   a 3 x 3 x 64 x 64 weight in f32 -> factors of 64 x R, 9 x R and 64 x R in 4 bits
 */

import { BYTES } from '../../../base/dtype.js';
import { EinloomError } from '../../../base/errors.js';
import { checkCount, checkFlag } from '../../../base/options.js';
import { inStages } from '../../../base/progress.js';
import { checkTensor, type Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import type { Data, ReadonlyData } from '../../../nn/batches.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { checkPassOptions, PASS_OPTIONS, type PassOptions, shuffledExamples } from '../../../nn/statistics.js';
import { withStored } from '../../../nn/stored.js';
import { cast } from '../../../ops/elementwise.js';
import { LEFT_WHOLE } from '../../steps/budget.js';
import { checkCall, countFrom, type MethodSignature } from '../../steps/checks.js';
import { type Compressed, compressed, layerFootprint, type Treatment } from '../../steps/report.js';
import { layersNamed, type Obstacle, type SelectionOptions } from '../../steps/selection.js';
import { isMatrix, selectInner } from '../../steps/terms.js';
import { withRoundedActivations } from './activations.js';
import { ranksForBytes } from './budget.js';
import { FITTING_CHECKS, factorizeLayers, type QuantizedFitOptions, rankOf } from './fitting.js';
import { type Gridded, rounded } from './grid.js';
import { checkedNorms, normsOf, recalibrated } from './recalibration.js';

/**
 * `layers` are those to factorize: by default all but the first, the last, strided 1 x 1 convolutions and those that
 * have a structure. The others' whole weights are rounded to `otherBits`, unless they are in `keep`.
 */
export interface QuantizationAwareCpOptions extends SelectionOptions, QuantizedFitOptions, PassOptions {
  /**
   * In place of `layerRatio` and `rank`: how many times fewer bytes the whole model must have. The ranks go where the
   * outputs on the data need them, and a layer stays whole where `otherBits` serve it better.
   */
  ratio?: number;
  /**
   * For the weights that are not factorized, and the batch norms' scales and biases; 8 by default. `false` keeps
   * floats.
   */
  otherBits?: number | false;
  /**
   * Rounds what each quantized weight or factor multiplies to this many bits. By default activations are not rounded.
   */
  activationBits?: number;
  /** Whether to measure the batch norms' running statistics anew on the data; true by default. */
  recalibrate?: boolean;
}

/** What `quantizationAwareCp` gives. */
export interface QuantizationAwareCpResult<Input extends string = string, Output extends string = string>
  extends Compressed<Input, Output> {
  /** The sum over the layers of multiply-adds for one example, times the weight's bits, times the activations' bits. */
  readonly bitOperations: { readonly before: number; readonly after: number };
}

const CALLER = 'quantizationAwareCp';
const SIGNATURE: MethodSignature = {
  caller: CALLER,
  checks: {
    ...FITTING_CHECKS,
    otherBits: (value, name) => checkCount(value === false ? undefined : value, 2, name, 8),
    activationBits: countFrom(2, 16),
    recalibrate: checkFlag,
  },
  others: PASS_OPTIONS,
  exclusive: [['rank', 'layerRatio', 'ratio']],
  isDataOptional: true,
};

/** How many examples the activations' ranges come from. */
const RANGE_EXAMPLES = 500;

function checkNeeds(model: Model, data: Data | undefined, options: QuantizationAwareCpOptions): void {
  if (options.start === 'random' && options.fitting === 'rounding')
    throw new EinloomError('argument', "A random `start` needs the `fitting` 'joint'.");
  if (data !== undefined) return;
  // The statistics of an imported model never train, so without data they may stay, unless the caller asks.
  const { activationBits, recalibrate = model.contents.program.updates.length > 0 } = options;
  if (activationBits) throw new EinloomError('argument', `${CALLER} needs data for the ranges of \`activationBits\`.`);
  if (recalibrate && normsOf(model).length > 0)
    throw new EinloomError('argument', `${CALLER} needs data for the batch norms, or else \`recalibrate: false\`.`);
}

function sparedBy({ layers }: Model): Obstacle[] {
  const isStrided = ({ options }: Layer): boolean => [options.stride ?? 1].flat().some((stride) => stride > 1);
  return [
    (layer) => (layer === layers[0] ? 'it is the first layer' : undefined),
    (layer) => (isMatrix(layer) && isStrided(layer) ? 'it is a downsampling shortcut' : undefined),
  ];
}

/** The whole float weights that are not kept, and the `batchNorm` layers' scales and biases. */
function roundWhole(
  model: Model,
  { otherBits: bits = 8, quantizer = 'leastSquares', keep = [] }: QuantizationAwareCpOptions,
): { layers: Layer[]; grids: Map<string, Gridded> } {
  if (bits === false) return { layers: [], grids: new Map() };
  const kept = layersNamed(model, keep, 'keep').flatMap(({ parameters }) => parameters);
  const canRound = (name: string): boolean =>
    Object.hasOwn(model.parameters, name) &&
    !kept.includes(name) &&
    /^f(32|64)$/.test(checkTensor(model.parameters[name], name));
  const layers = model.layers.filter((layer) => layer.structure === 'dense' && layer.parameters.every(canRound));
  const norms = model.contents.program.updates.flatMap(({ name }) => {
    const norm = /^(.*)\.variance$/s.exec(name)?.[1];
    return norm === undefined ? [] : [`${norm}.scale`, `${norm}.bias`].filter(canRound);
  });
  const grids = [...layers.flatMap(({ parameters }) => parameters), ...norms].map(
    (name) => [name, rounded(model.parameters[name] as Tensor, { bits, quantizer })] as const,
  );
  return { layers, grids: new Map(grids) };
}

/** A layer that was not treated counts with the bits that it is stored in, and with activations in f32. */
function bitOperationsOf(model: Model, treated: readonly Treatment[] = [], activationBits = 32): number {
  return model.layers.reduce((total, { name, kind, parameters: [first] }) => {
    if (kind === 'embedding') return total;
    const bits = treated.find((layer) => layer.name === name)?.bits;
    const stored = first === undefined ? 32 : 8 * BYTES[checkTensor(model.parameters[first], first)];
    return total + layerFootprint(model, name).multiplyAdds * (bits ? bits * activationBits : stored * 32);
  }, 0);
}

/**
 * Replaces weights by CP factors in packed integers. `data` needs no labels. It serves to share out a `ratio`, to
 * recalibrate batch norms, and for `activationBits`.
 * @param original The model, which is not changed.
 * @param data The model's inputs.
 * @param options The `ratio` or the `rank`, and the `bits`.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const { model: small, report } = await quantizationAwareCp(model, data, { ratio: 2, bits: 4 });
 */
export async function quantizationAwareCp<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data?: ReadonlyData,
  options: QuantizationAwareCpOptions = {},
): Promise<QuantizationAwareCpResult<Input, Output>> {
  checkCall(SIGNATURE, original, data, options);
  checkPassOptions(options);
  checkNeeds(original, data, options);
  const {
    ratio,
    bits = 4,
    quantizer = 'leastSquares',
    activationBits,
    otherBits = 8,
    recalibrate = true,
    seed = 0,
  } = options;
  const { chosen, skipped } = selectInner(CALLER, original, options, sparedBy(original));
  const norms = data && recalibrate ? checkedNorms(CALLER, original) : [];
  const stage = inStages(4, options);
  const whole = roundWhole(original, options);
  const ranks = ratio
    ? await ranksForBytes(CALLER, { original, whole: withStored(original, whole.grids) }, chosen, data, {
        ...options,
        ...stage(0),
        ratio,
        bits,
        quantizer,
      })
    : new Map(chosen.map((layer) => [layer, rankOf(CALLER, layer, options)]));
  const fitted = await factorizeLayers(original, ranks, { ...options, ...stage(1) });
  const others = whole.layers.filter((layer) => !ranks.has(layer));
  const grids = new Map(
    [...whole.grids, ...fitted.grids].filter(([name]) => Object.hasOwn(fitted.model.parameters, name)),
  );
  // The passes over the data see the values that the integers stand for.
  const values = [...grids].map(([name, grid]) => {
    const old = fitted.model.parameters[name];
    return [name, viewed(cast(grid.values, checkTensor(old, name) as 'f32' | 'f64'), old.shape)];
  });
  let model = fitted.model.with({ parameters: Object.fromEntries(values) });
  // Data that is sorted by class would give batches that are unlike the whole.
  if (data && norms.length > 0)
    model = await recalibrated(model, shuffledExamples(model, data, Infinity, seed), { ...options, ...stage(2) });
  if (data && activationBits) {
    const factorized = [...ranks.keys()];
    const layers = [...factorized, ...others.filter(({ kind }) => kind !== 'embedding')];
    const sample = shuffledExamples(model, data, RANGE_EXAMPLES, seed);
    const rounding = { layers, factorized, bits: activationBits };
    model = await withRoundedActivations(model, sample, rounding, { ...options, ...stage(3) });
  }
  model = withStored(model, grids);
  options.onProgress?.({ done: 4, total: 4 });
  const treated = original.layers.flatMap((layer): Treatment[] => {
    const rank = ranks.get(layer);
    if (rank) return [{ name: layer.name, ranks: [rank], bits }];
    return others.includes(layer) ? [{ name: layer.name, ranks: [], bits: otherBits as number }] : [];
  });
  const left = chosen.flatMap((layer) => (ranks.has(layer) ? [] : { name: layer.name, reason: LEFT_WHOLE }));
  return {
    ...compressed(original, model, { method: 'quantization-aware-cp', treated, skipped: [...skipped, ...left] }),
    bitOperations: { before: bitOperationsOf(original), after: bitOperationsOf(model, treated, activationBits) },
  };
}

/**
 * Tensorial networks (Su, Li, Bhattacharjee and Huang, 2018): learning a factorized model from a dense one, without
 * labels.
 *
 * Each weight is decomposed into the caller's structure. The factors then train to give the original's activations,
 * one block of layers after another, so that each block makes up for the errors of those before it.
 */

import { EinloomError } from '../../../base/errors.js';
import { inStages } from '../../../base/progress.js';
import { describeValue } from '../../../base/tensor.js';
import type { Diagram } from '../../../decompose/diagram.js';
import type { Data, ReadonlyData } from '../../../nn/batches.js';
import { projectLayers, restructure } from '../../../nn/create.js';
import { lowRankWeight } from '../../../nn/families/tensorial.js';
import { activationNamesOf, type Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import type { Structure } from '../../../nn/structure.js';
import { LEFT_WHOLE, ranksWithin } from '../../steps/budget.js';
import { checkCall, oneOf } from '../../steps/checks.js';
import { type Compressed, compressed } from '../../steps/report.js';
import { type SelectionOptions, selectLayers, usualObstacle } from '../../steps/selection.js';
import { fineTune, fitOptionsOf, imitation, TUNING_OPTIONS, type TuningOptions } from '../../steps/tuning.js';

/** A function such as `reshapedTtWeight`, or `(size) => reshapedTtWeight({ ...size, split: 2 })`. */
export type WeightFamily = (size: { rank: number | readonly number[] }) => Structure;

/** The options of `tensorialNetwork`. */
export interface TensorialNetworkOptions extends SelectionOptions, Omit<TuningOptions, 'loss'> {
  /**
   * The structure that each layer takes, such as `reshapedCpWeight({ ratio: 10 })`, or one for each kind of layer. With
   * `ratio` it is a family without its ranks, such as `reshapedCpWeight`, and `lowRankWeight` by default.
   */
  weight?: Structure | WeightFamily | { dense?: Structure | WeightFamily; conv?: Structure | WeightFamily };
  /** How many times fewer parameters the whole model must have. The ranks go where the outputs on the data need them. */
  ratio?: number;
  /**
   * `sequential`, the default, trains one layer at a time for `epochs`, from first to last, to give the original's
   * activations from those of the layers already compressed. `endToEnd` trains all the factors to give its outputs.
   */
  learning?: 'sequential' | 'endToEnd';
  /**
   * For `sequential`: the outputs or exposed activations that end each block, in order. The layers that come before one
   * then train together. By default each layer is a block, and is compared before its nonlinearity.
   */
  blocks?: readonly string[];
}

const CALLER = 'tensorialNetwork';
const SIGNATURE = {
  caller: CALLER,
  checks: { learning: oneOf('sequential', 'endToEnd') },
  others: ['weight', 'blocks', ...TUNING_OPTIONS.filter((name) => name !== 'loss')],
};

/** Layers that train together, and the values that they imitate: by default the model's outputs. */
interface LayerBlock {
  readonly layers: readonly Layer[];
  readonly ends?: readonly string[];
}

/** The `weight` for each kind of layer that has one, checked. */
function weightsOf({ ratio, weight = ratio ? lowRankWeight : undefined }: TensorialNetworkOptions) {
  const isCommon = typeof weight !== 'object' || weight === null || 'create' in weight;
  const weights = (isCommon ? { dense: weight, conv: weight } : weight) as Record<string, Structure | WeightFamily>;
  const isSound = (each: Structure | WeightFamily): boolean =>
    typeof each === 'function' ? Boolean(ratio && each({ rank: 1 })?.diagram) : !ratio && Boolean(each?.project);
  if (Object.values(weights).every(isSound)) return weights;
  const expected = ratio
    ? 'a family whose ranks `ratio` can choose, such as reshapedCpWeight itself'
    : 'a structure that can start from a trained weight, such as reshapedCpWeight({ ratio: 10 })';
  throw new EinloomError('argument', `\`weight\` must be ${expected}, but is ${describeValue(weight)}.`);
}

/** Each layer's structure. A layer that the ratio leaves whole has none. */
async function structuresOf(
  model: Model,
  data: Data,
  layers: readonly Layer[],
  options: TensorialNetworkOptions,
): Promise<Record<string, Structure>> {
  const { ratio } = options;
  const weights = weightsOf(options);
  if (!ratio) return Object.fromEntries(layers.map(({ name, kind }) => [name, weights[kind] as Structure]));
  const at = ({ kind }: Layer, rank: number | readonly number[]) => (weights[kind] as WeightFamily)({ rank });
  const wanted = layers.map((layer) => ({ layer, network: at(layer, 1).diagram?.(layer) as Diagram }));
  const ranks = await ranksWithin(CALLER, model, data, wanted, { ...options, ratio });
  return Object.fromEntries(layers.flatMap((layer, k) => (ranks[k] ? [[layer.name, at(layer, ranks[k])]] : [])));
}

function namedBlocks(model: Model, layers: readonly Layer[], ends: readonly string[]): LayerBlock[] {
  const left = new Set(layers);
  const blocks = ends.map((end) => {
    const { params } = model.inference({ outputs: [end] });
    const own = [...left].filter(({ parameters }) => Object.hasOwn(params, parameters[0]));
    for (const layer of own) left.delete(layer);
    return { layers: own, ends: [end] };
  });
  return [...blocks, { layers: [...left] }].filter((block) => block.layers.length > 0);
}

function blocksOf(model: Model, layers: readonly Layer[], { learning, blocks }: TensorialNetworkOptions): LayerBlock[] {
  if (blocks !== undefined && (learning === 'endToEnd' || !Array.isArray(blocks)))
    throw new EinloomError('argument', '`blocks` must be a list of names, and is only for sequential learning.');
  if (learning === 'endToEnd') return [{ layers }];
  if (blocks) return namedBlocks(model, layers, blocks);
  return layers.map((layer) => ({ layers: [layer], ends: activationNamesOf(layer, 'product') }));
}

/**
 * Decomposes each layer, then trains the factors to imitate the original on unlabeled `data`.
 * @param original The model, which is not changed.
 * @param data The model's inputs.
 * @param options The structure that each `weight` takes, and how to train.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const { model: small, report } = await tensorialNetwork(model, data, { weight: lowRankWeight({ rank: 2 }) });
 */
export async function tensorialNetwork<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: TensorialNetworkOptions,
): Promise<Compressed<Input, Output>> {
  checkCall(SIGNATURE, original, data, options);
  const weights = weightsOf(options);
  const { chosen, skipped } = selectLayers(
    CALLER,
    original,
    options,
    (layer) =>
      usualObstacle(layer) ??
      (weights[layer.kind] ? undefined : `\`weight\` has no structure for ${layer.kind} layers`),
  );
  const blocks = blocksOf(original, chosen, options);
  const training = fitOptionsOf(original, data, options);
  const stage = inStages(1 + blocks.length, options);
  const start = inStages(2, stage(0));
  const structures = await structuresOf(original, data, chosen, { ...options, ...start(0) });
  const projections = await projectLayers(original, structures, { seed: options.seed, ...start(1) });
  const isTreated = ({ name }: Layer): boolean => Object.hasOwn(projections, name);
  let model = await restructure(original, projections, { project: false });
  for (const [at, { layers, ends }] of blocks.entries()) {
    const trained = layers.filter(isTreated).flatMap(({ name }) => layerNamed(model, name).parameters);
    const tuning = { ...training, loss: imitation(original, ends), ...stage(1 + at) };
    if (trained.length > 0) model = await fineTune(model, data, tuning, { isPredicting: true, trained });
    else tuning.onProgress?.({ done: 1, total: 1 });
  }
  const treated = chosen.filter(isTreated).map(({ name }) => ({ name, ranks: projections[name].ranks ?? [] }));
  const whole = chosen.flatMap((layer) => (isTreated(layer) ? [] : { name: layer.name, reason: LEFT_WHOLE }));
  return compressed(original, model, { method: 'tensorial-networks', treated, skipped: [...skipped, ...whole] });
}

/**
 * Tensorial networks (Su, Li, Bhattacharjee and Huang, 2018): learning a factorized model from a dense one, without
 * labels.
 *
 * Each weight is decomposed into the caller's structure. The factors then train to give the original's activations,
 * one block of layers after another, so that each block makes up for the errors of those before it.
 */
import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkOptions } from '../../../base/options.js';
import { inStages } from '../../../base/progress.js';
import { describeValue } from '../../../base/tensor.js';
import type { Data } from '../../../nn/batches.js';
import { projectLayers, restructure } from '../../../nn/create.js';
import { activationNamesOf, type Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import type { Structure } from '../../../nn/structure.js';
import { checkExamples, checkModel } from '../../steps/checks.js';
import { type Compressed, compressed } from '../../steps/report.js';
import { SELECTION_OPTIONS, type SelectionOptions, selectLayers, usualObstacle } from '../../steps/selection.js';
import { fineTune, fitOptionsOf, imitation, TUNING_OPTIONS, type TuningOptions } from '../../steps/tuning.js';

/** The options of `tensorialNetwork`. */
export interface TensorialNetworkOptions extends SelectionOptions, Omit<TuningOptions, 'loss'> {
  /** The structure that each layer takes, such as `reshapedCpWeight({ ratio: 10 })`, or one for each kind of layer. */
  weight: Structure | { dense?: Structure; conv?: Structure };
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
const OPTIONS = [
  'weight',
  'learning',
  'blocks',
  ...SELECTION_OPTIONS,
  ...TUNING_OPTIONS.filter((name) => name !== 'loss'),
];

/** Layers that train together, and the values that they imitate: by default the model's outputs. */
interface LayerBlock {
  readonly layers: readonly Layer[];
  readonly ends?: readonly string[];
}

function structureFor({ kind }: Layer, weight: TensorialNetworkOptions['weight']): Structure | undefined {
  return 'create' in weight ? weight : weight[kind as 'dense' | 'conv'];
}

function checkWeight(weight: TensorialNetworkOptions['weight']): void {
  const structures = Object(weight) !== weight || 'create' in weight ? [weight] : Object.values(weight);
  if (structures.every((structure) => typeof (structure as Structure)?.project === 'function')) return;
  const expected = 'a structure that can start from a trained weight, such as reshapedCpWeight({ ratio: 10 })';
  throw new EinloomError('argument', `\`weight\` must be ${expected}, but is ${describeValue(weight)}.`);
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

/** Decomposes each layer, then trains the factors to imitate the original on unlabelled `data`. */
export async function tensorialNetwork<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: Data,
  options: TensorialNetworkOptions,
): Promise<Compressed<Input, Output>> {
  checkOptions(options, OPTIONS, CALLER);
  checkChoice(options.learning, ['sequential', 'endToEnd'], 'learning');
  checkWeight(options.weight);
  checkModel(CALLER, original);
  checkExamples(CALLER, original, data);
  const { weight, seed } = options;
  const { chosen, skipped } = selectLayers(CALLER, original, options, (layer) =>
    structureFor(layer, weight) ? usualObstacle(layer) : `\`weight\` has no structure for ${layer.kind} layers`,
  );
  const blocks = blocksOf(original, chosen, options);
  const training = fitOptionsOf(original, data, options);
  const stage = inStages(1 + blocks.length, options);
  const structures = Object.fromEntries(chosen.map((layer) => [layer.name, structureFor(layer, weight) as Structure]));
  const projections = await projectLayers(original, structures, { seed, ...stage(0) });
  let model = await restructure(original, projections, { project: false });
  for (const [at, { layers, ends }] of blocks.entries()) {
    const trained = layers.flatMap(({ name }) => layerNamed(model, name).parameters);
    const loss = imitation(original, ends);
    model = await fineTune(model, data, { ...training, loss, ...stage(1 + at) }, { isPredicting: true, trained });
  }
  const treated = chosen.map(({ name }) => ({ name, ranks: projections[name].ranks ?? [] }));
  return compressed(original, model, { method: 'tensorial-networks', treated, skipped });
}

/**
 * Principal component networks (Waleffe and Rekatsinas, 2020): shrinking a wide network early in its training.
 *
 * A layer's inputs lie near a subspace of few dimensions. The method finds it (`components.ts`), puts a frozen
 * projection on it before the layer (`projection.ts`), drops the outputs that the next layers' subspaces hardly use
 * (`pruning.ts`), and trains on:
 *   x W + b  ->  ((x - mean) U) (U^T W) + (b + mean W)
 */

import { EinloomError } from '../../../base/errors.js';
import { inStages } from '../../../base/progress.js';
import type { ReadonlyData } from '../../../nn/batches.js';
import { positionsAt } from '../../../nn/inference.js';
import type { Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import { sampleOf } from '../../../nn/moments.js';
import { Channels } from '../../../nn/narrowing/channels.js';
import { type Rewiring, rewire } from '../../../nn/narrowing/rewiring.js';
import { take } from '../../../nn/narrowing/sliced.js';
import { checkPassOptions } from '../../../nn/statistics.js';
import { checkCall, checkEnergy, checkStrength, checkWidth, countFrom } from '../../steps/checks.js';
import { type Front, type Narrowed, rewiringObstacle, treatmentsOf } from '../../steps/narrowed.js';
import { type Compressed, compressed } from '../../steps/report.js';
import { byLayer, layersNamed, type SelectionOptions, selectLayers } from '../../steps/selection.js';
import { fineTune, fitOptionsOf, TUNING_OPTIONS, type TuningOptions } from '../../steps/tuning.js';
import { componentsWithin } from './budget.js';
import { type Components, type Cutoff, componentsOf } from './components.js';
import { mostSaving, projected } from './projection.js';
import { checkWidths, pruned } from './pruning.js';

/** The options of `principalComponentNetwork`. */
export interface PrincipalComponentNetworkOptions extends SelectionOptions, TuningOptions {
  /**
   * How many directions of its input a layer keeps. A layer that is named here is always projected, and any other only
   * if that makes it smaller. With names, the others need `minVariance` or `energy` to be treated.
   */
  rank?: number | Readonly<Record<string, number>>;
  /** Keeps the directions whose variance is above this. The paper measures effective widths with 0.1. */
  minVariance?: number;
  /** Keeps the fewest directions that hold this share of the variance; 0.95 by default. */
  energy?: number;
  /**
   * In place of those three: how many times fewer parameters the whole model must have, its frozen bases counted. The
   * directions go where the outputs on the data need them.
   */
  ratio?: number;
  /** How many outputs these layers keep. All the layers that read them must be among those treated. */
  outputWidths?: Readonly<Record<string, number>>;
  /** Drops any other output, where it can, whose rows in the next basis have a sum of sizes below this. */
  minScore?: number;
  /** How many examples, picked at random, the components come from; 5,000 by default. */
  samples?: number;
  /** Of the training afterwards; 1 by default, and 0 for none. */
  epochs?: number;
}

/** What `principalComponentNetwork` gives. */
export interface PrincipalComponentNetworkResult<Input extends string = string, Output extends string = string>
  extends Compressed<Input, Output> {
  /** How many directions the input of each treated layer was found to need, whether or not it was then projected. */
  readonly effectiveWidths: Readonly<Record<string, number>>;
}

const CALLER = 'principalComponentNetwork';
const SIGNATURE = {
  caller: CALLER,
  checks: {
    minVariance: checkStrength,
    energy: checkEnergy,
    minScore: checkStrength,
    samples: countFrom(2),
    epochs: countFrom(0),
    seed: countFrom(0),
  },
  others: ['rank', 'outputWidths', ...TUNING_OPTIONS],
  exclusive: ['rank', 'minVariance', 'energy'].map((name) => ['ratio', name]),
};
const DEFAULT_ENERGY = 0.95;

/** The cutoff of the layers that are given no rank. */
function commonCutoff({ rank, minVariance, energy }: PrincipalComponentNetworkOptions): Cutoff | undefined {
  const rules = [typeof rank === 'number' ? rank : undefined, minVariance, energy];
  if (rules.filter((value) => value !== undefined).length > 1) {
    const names = '`minVariance`, `energy` and a `rank` for all layers';
    throw new EinloomError('argument', `${CALLER} takes only one of ${names}.`);
  }
  if (minVariance !== undefined) return { minVariance };
  return energy !== undefined || rank === undefined ? { energy: energy ?? DEFAULT_ENERGY } : undefined;
}

/** Prunes, then projects with what is left of each basis, although that is no longer orthonormal. */
function transformed(
  channels: Channels,
  components: ReadonlyMap<Layer, Components>,
  dropped: ReadonlySet<number>,
  isNamed: (layer: Layer) => boolean,
): Narrowed {
  const narrow = channels.without(dropped);
  const rewirings = new Map<string, Rewiring>();
  for (const [layer, { mean, basis }] of components) {
    const { name } = layer;
    if (!isNamed(layer) && basis.shape[1] > mostSaving(layerNamed(narrow, name))) continue;
    const inputs = channels.remaining(layer, 'input', dropped);
    const left = { mean: take(mean, inputs), basis: take(basis, inputs) };
    rewirings.set(name, projected(layer, left, narrow.weight(name)));
  }
  const model = rewire(narrow, rewirings);
  const { program } = model.inference({ outputs: model.activations, batchSize: 1, rebuildWeights: false });
  const fronts = [...rewirings.keys()].map((name): [string, Front] => {
    const [before, after] = [narrow, model].map((each) => layerNamed(each, name));
    const size = before.inputs * after.inputs;
    // A convolution's border of zeros counts too.
    const multiplyAdds = size * positionsAt(program, after, 'input');
    return [name, { format: 'projected', parameters: size + before.inputs, multiplyAdds }];
  });
  return { model, dropped, fronts: new Map(fronts) };
}

/**
 * Puts a frozen projection on the principal components of its input before each layer, prunes the outputs that those
 * components hardly use, and goes on training. The report's errors are from before that training.
 * @param original The model, which is not changed.
 * @param data The model's inputs, and any targets that a `loss` reads.
 * @param options How many directions to keep, and how to train.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const { model: small, report } = await principalComponentNetwork(model, data, { rank: 8 });
 */
export async function principalComponentNetwork<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: PrincipalComponentNetworkOptions = {},
): Promise<PrincipalComponentNetworkResult<Input, Output>> {
  checkCall(SIGNATURE, original, data, options);
  checkPassOptions(options);
  const { epochs = 1, samples = 5000, keep = [], minScore, loss, ratio } = options;
  const training = epochs > 0 ? fitOptionsOf(original, data, options) : undefined;
  const [ranks, widths] = (['rank', 'outputWidths'] as const).map((name) =>
    byLayer(original, options[name], name, checkWidth),
  );
  const common = commonCutoff(options);
  const { chosen, skipped } = selectLayers(CALLER, original, options, (layer) =>
    common || ranks.has(layer.name) ? rewiringObstacle(original, layer) : 'it has no `rank`',
  );
  const channels = new Channels(original, layersNamed(original, keep, 'keep'));
  checkWidths(channels, widths, chosen);

  const sample = sampleOf(original, data, samples, options.seed);
  const stage = inStages(training ? 3 : 2, options);
  const cutoffOf = ({ name }: Layer): Cutoff =>
    ranks.has(name) ? { rank: ranks.get(name) as number } : (common as Cutoff);
  const analysis = { ...options, ...stage(0) };
  const components = await (ratio
    ? componentsWithin(CALLER, original, chosen, sample, { ...analysis, ratio })
    : componentsOf(original, new Map(chosen.map((layer) => [layer, cutoffOf(layer)])), sample, analysis));
  const isNamed = ({ name }: Layer): boolean => typeof options.rank === 'object' && ranks.has(name);
  const narrowed = transformed(channels, components, pruned(channels, components, widths, minScore), isNamed);
  const found = [...components].map(([{ name }, { basis }]) => [name, basis.shape[1]] as const);
  const unsaving = found.map(([name, width]) => ({
    name,
    reason: `it would be no smaller with a basis of width ${width}`,
  }));
  const work = await treatmentsOf(channels, narrowed, [...skipped, ...unsaving], sample, { ...options, ...stage(1) });
  const small = narrowed.model as Model<Input, Output>;
  const model = training ? await fineTune(small, data, { ...training, ...stage(2) }, { isPredicting: !loss }) : small;
  return {
    ...compressed(original, model, { method: 'principal-component-networks', ...work }),
    effectiveWidths: Object.fromEntries(found),
  };
}

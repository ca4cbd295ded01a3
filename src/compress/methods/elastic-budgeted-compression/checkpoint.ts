/** The trained checkpoint as users see it. */

import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkCount, checkOptions } from '../../../base/options.js';
import { mapWithProgress } from '../../../base/progress.js';
import { createRandom } from '../../../base/random.js';
import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { exampleCount, type ReadonlyData } from '../../../nn/batches.js';
import { fixedBatchOf, type Model } from '../../../nn/model.js';
import { firstExamples, PASS_OPTIONS, type PassOptions } from '../../../nn/statistics.js';
import { refuse } from '../../../ops/arguments.js';
import { matmul } from '../../../ops/products.js';
import { tensor } from '../../../ops/tensor.js';
import { checkExamples } from '../../steps/checks.js';
import type { Compressed } from '../../steps/report.js';
import { chainOf, gainBounds } from './bound.js';
import { type CheckpointContents, centredLayers, modelFor, reportFor } from './deploy.js';
import { inputNormsOf } from './drift.js';
import { checkedTime, fitLatency, type LatencyModel, millisecondsOf, type TimingOptions } from './latency.js';
import {
  choiceFor,
  choicesFor,
  type ElasticBudget,
  type ElasticProfile,
  type ElasticResource,
  profileOf,
  RESOURCES,
} from './profiles.js';
import { randomSetting } from './sampling.js';
import type { ElasticStrategy } from './strategies.js';

/** How a checkpoint chooses a profile. */
export interface ElasticStrategyOptions {
  /**
   * What chooses ranks and bits: the trained `controller` by default. `greedy` spends where the error falls
   * most for its cost, and so do `rankOnly`, at the most bits, and `bitsOnly`, at full rank. `uniform` treats all
   * layers alike.
   */
  strategy?: ElasticStrategy;
}

/** The model that a budget gets. */
export interface ElasticSelection<Input extends string, Output extends string> extends Compressed<Input, Output> {
  readonly profile: ElasticProfile;
}

/** Adds the true bound on the drift, where there is one. It does not cover a model whose biases were corrected. */
function withBound(contents: CheckpointContents, profile: ElasticProfile, model: Model): ElasticProfile {
  const { model: full, space, watched } = contents;
  const chain = centredLayers(contents).length === 0 && chainOf(full, space.layers, watched);
  if (!chain) return profile;
  const gains = gainBounds(full, model, chain);
  const layers = profile.layers.map((layer) => ({ ...layer, gainBound: gains.get(layer.name) ?? 0 }));
  return { ...profile, layers, driftBound: sumOf(layers.map(({ gainBound, inputNorm }) => gainBound * inputNorm)) };
}

/** One trained set of factors, from which a budget selects a model. It never changes. */
export class ElasticCheckpoint<Input extends string = string, Output extends string = string> {
  /** The full model: the greatest ranks, in floats. Drift is measured from its outputs. */
  readonly model: Model<Input, Output>;
  /** What `timed` fitted. */
  readonly latency?: LatencyModel;
  /** @internal */
  readonly contents: CheckpointContents;

  /** @internal */
  constructor(contents: CheckpointContents) {
    this.contents = contents;
    this.model = contents.model as Model<Input, Output>;
    if (contents.latency) this.latency = contents.latency;
  }

  /**
   * The profiles that budgets select from. Along the list cost rises and drift falls.
   * @param options The `resource` that is budgeted, by default `bytes`, and the strategy.
   */
  profiles(options: ElasticStrategyOptions & { resource?: ElasticResource } = {}): ElasticProfile[] {
    checkOptions(options, ['resource', 'strategy'], 'profiles');
    checkChoice(options.resource, RESOURCES, 'resource');
    const choices = choicesFor(this.contents, options.resource ?? 'bytes', options.strategy);
    return choices.map((choice) => profileOf(this.contents, choice));
  }

  /**
   * The model of least drift within a budget. It runs from packed integers, and needs the checkpoint no more.
   * @param budget Limits that some profile must meet. If only the drift is limited, the model is the smallest.
   * @param options The strategy that shares the budget out.
   */
  async select(budget: ElasticBudget, options: ElasticStrategyOptions = {}): Promise<ElasticSelection<Input, Output>> {
    checkOptions(options, ['strategy'], 'select');
    const { contents } = this;
    const choice = choiceFor(contents, budget, options.strategy);
    const model = (await modelFor(contents, choice)) as Model<Input, Output>;
    const report = reportFor(contents, choice, model);
    if (report.after.multiplyAdds > (budget.multiplyAdds ?? Infinity)) {
      const cause = 'since it cannot apply its factors one by one, as with f64 inputs';
      throw new EinloomError(
        'unsupported',
        `The selected model takes ${report.after.multiplyAdds} multiply-adds, ${cause}.`,
      );
    }
    return { model, report, profile: withBound(contents, profileOf(contents, choice), model) };
  }

  /**
   * The same checkpoint with a latency model, fitted to runs of random profiles.
   * @param data Its first examples are run.
   * @param options How and where to time them.
   */
  async timed(data: ReadonlyData, options: TimingOptions = {}): Promise<ElasticCheckpoint<Input, Output>> {
    checkOptions(options, ['samples', 'seed', 'measure', ...PASS_OPTIONS], 'timed');
    const { contents, model } = this;
    const unknowns = 2 * contents.space.layers.length + 1;
    const { batchSize = fixedBatchOf(model) ?? 1, samples = 2 * unknowns, seed = 0, measure } = options;
    checkExamples('timed', model, data);
    checkCount(batchSize, 1, 'batchSize', exampleCount(data));
    checkCount(samples, unknowns, 'samples');
    if (measure !== undefined && typeof measure !== 'function') refuse('timed', 'measure', 'a function', measure);
    const random = createRandom(seed);
    const choices = Array.from({ length: samples }, () =>
      contents.space.groups.map((group) => randomSetting(group, random)),
    );
    const batch = firstExamples(model, data, batchSize);
    const times = await mapWithProgress(choices, options, async (choice) => {
      const sample = await modelFor(contents, choice);
      return checkedTime(await (measure ? measure(sample) : millisecondsOf(sample, batch, options)));
    });
    return new ElasticCheckpoint({ ...contents, latency: fitLatency(contents.space, choices, times) });
  }

  /**
   * The drift of each example, from that example's own norms. `bound` is there if the profile has one.
   * @param profile One from `profiles` or `select`.
   * @param data The model's inputs.
   * @param options The batch size and the back end.
   */
  async drifts(
    profile: ElasticProfile,
    data: ReadonlyData,
    options: PassOptions = {},
  ): Promise<{ estimate: Tensor; bound?: Tensor }> {
    checkOptions(options, PASS_OPTIONS, 'drifts');
    const { layers } = this.contents.space;
    if (profile?.layers?.length !== layers.length || layers.some(({ name }, at) => profile.layers[at].name !== name))
      throw new EinloomError('argument', 'drifts takes a profile of this checkpoint, such as `select` gives.');
    checkExamples('drifts', this.model, data);
    const norms = await inputNormsOf(this.model, layers, data, options);
    const figure = (key: 'gain' | 'gainBound'): Tensor =>
      matmul(norms, tensor(profile.layers.map((layer) => layer[key] as number)));
    return { estimate: figure('gain'), ...(profile.driftBound !== undefined && { bound: figure('gainBound') }) };
  }
}

/** Removing neurons and channels by refitting each layer to a subset of its inputs (Robin, 2019). */
import { EinloomError } from '../ir/errors.js';
import { checkChoice, checkCount, checkFlag, checkOptions } from '../ir/options.js';
import type { Data } from '../nn/batches.js';
import type { Model } from '../nn/model.js';
import { tensor } from '../ops/tensor.js';
import { inStages, type ProgressOptions, progressReporter } from '../runtime/progress.js';
import { checkExamples, checkModel, checkRatio, checkReachable, checkShare } from './checks.js';
import { biasOf, rewiringObstacle } from './narrowing/rewiring.js';
import { treatmentsOf } from './narrowing/treatments.js';
import { Channels } from './narrowing.js';
import { choose, type Goal, type Ranking, rankingOf, widthsWithin } from './neuron-reconstruction/choice.js';
import { channelsIn, type Fit, fitOf, narrowedBy, readsOf, sizeWith, withZeros } from './neuron-reconstruction/fits.js';
import type { SolverOptions } from './neuron-reconstruction/lasso.js';
import {
  crossRegression,
  ownRegressions,
  type Regression,
  type Subject,
  sizeObstacle,
} from './neuron-reconstruction/regression.js';
import { type Compressed, compressed } from './report.js';
import { byLayer, layersNamed, SELECTION_OPTIONS, type SelectionOptions, selectLayers } from './selection.js';
import { checkPassOptions, PASS_OPTIONS, type PassOptions } from './statistics.js';

/** Give at most one of `penalty`, `inputWidths` and `ratio`. The first two take one number, or one for each layer by name. */
export interface NeuronReconstructionOptions extends SelectionOptions, PassOptions, SolverOptions {
  /** On the norm of each input's weights, as a share of the penalty from which all vanish; 0.02 by default. */
  penalty?: number | Readonly<Record<string, number>>;
  /** How many of its input neurons a layer keeps. After a convolution they are channels, also through a flatten. */
  inputWidths?: number | Readonly<Record<string, number>>;
  /** How many times fewer parameters the whole model must have. */
  ratio?: number;
  /** Whether the weights of the inputs that stay are fitted again without the penalty; true by default. */
  debias?: boolean;
  /** Whether a layer's bias is fitted too, without penalty; true by default. */
  refitBias?: boolean;
  /**
   * `parallel`, the default, fits each layer to its inputs in the original. `topDown` fits it to those that the layers
   * already fitted give. `bottomUp` starts from the last layer, and fits only the outputs that later layers still read.
   */
  chaining?: 'parallel' | 'topDown' | 'bottomUp';
  /** Picks the examples for a dense layer of over 4,096 inputs, which is fitted to 2,048 rows; 0 by default. */
  seed?: number;
}

const CALLER = 'neuronReconstruction';
const GOALS = ['penalty', 'inputWidths', 'ratio'] as const;
const OPTIONS = [
  ...GOALS,
  'debias',
  'refitBias',
  'chaining',
  'solver',
  'maxIterations',
  'seed',
  ...SELECTION_OPTIONS,
  ...PASS_OPTIONS,
];
const DEFAULT_PENALTY = 0.02;

/** All that stays the same from one layer to the next. */
interface Job {
  readonly channels: Channels;
  readonly subjects: readonly Subject[];
  /** Of each subject in the original. Top-down chaining makes its own. */
  readonly regressions: readonly Regression[];
  readonly data: Data;
  readonly options: NeuronReconstructionOptions;
}

function checkOwnOptions(options: NeuronReconstructionOptions): void {
  checkOptions(options, OPTIONS, CALLER);
  const given = GOALS.filter((name) => options[name] !== undefined);
  if (given.length > 1)
    throw new EinloomError('argument', `${CALLER} takes \`${given[0]}\` or \`${given[1]}\`, not both.`);
  checkRatio(options.ratio);
  checkFlag(options.debias, 'debias');
  checkFlag(options.refitBias, 'refitBias');
  checkChoice(options.chaining, ['parallel', 'topDown', 'bottomUp'], 'chaining');
  checkChoice(options.solver, ['fista', 'reweighted'], 'solver');
  checkCount(options.maxIterations, 1, 'maxIterations');
  checkCount(options.seed, 0, 'seed');
  checkPassOptions(options);
}

function goalsOf(
  model: Model,
  { penalty = DEFAULT_PENALTY, inputWidths }: NeuronReconstructionOptions,
): Map<string, Goal> {
  if (inputWidths === undefined)
    return new Map(
      [...byLayer(model, penalty, 'penalty', checkShare)].map(([name, share]) => [name, { penalty: share }]),
    );
  const widths = byLayer(model, inputWidths, 'inputWidths', (value, name) => checkCount(value, 1, name));
  return new Map([...widths].map(([name, width]) => [name, { width }]));
}

/** The problem of only the outputs that the layers fitted so far leave. */
function forOutputsLeft(
  { channels }: Job,
  { layer }: Subject,
  regression: Regression,
  fits: readonly Fit[],
): Regression {
  const left = new Set(channels.remaining(layer, 'product', channels.unread(readsOf(fits))));
  const mask = tensor(Array.from({ length: layer.outputs }, (_, at) => Number(left.has(at))));
  return { ...regression, mask };
}

async function fitLayers(job: Job, goals: readonly Goal[], progress: ProgressOptions): Promise<Fit[]> {
  const { channels, subjects, regressions, data, options } = job;
  const { chaining } = options;
  const [fits, report] = [[] as Fit[], progressReporter(subjects.length, progress)];
  const turns = chaining === 'bottomUp' ? [...subjects.keys()].reverse() : [...subjects.keys()];
  for (const [done, at] of turns.entries()) {
    const subject = subjects[at];
    const regression =
      chaining === 'topDown'
        ? await crossRegression(channels.model, withZeros(channels.model, fits), subject, data, {
            ...options,
            onProgress: undefined,
          })
        : regressions[at];
    const posed = chaining === 'bottomUp' ? forOutputsLeft(job, subject, regression, fits) : regression;
    const choice = await choose(posed, goals[at], options);
    // Top-down, even a layer that keeps all its inputs makes up for some of the error before it.
    const isWhole = choice.groups.length === subject.groups.length;
    if (!isWhole || (chaining === 'topDown' && fits.length > 0)) fits.push(fitOf(subject, regression, choice));
    await report(done + 1);
  }
  return fits;
}

const sizeOf = (
  { channels, subjects }: Pick<Job, 'channels' | 'subjects'>,
  groups: readonly (readonly number[])[],
): number =>
  sizeWith(channels, new Map(subjects.map((subject, at) => [subject.layer.name, channelsIn(subject, groups[at])])));

async function fitWithin(job: Job, ratio: number, progress: ProgressOptions): Promise<Fit[]> {
  const [whole, stage] = [sizeWith(job.channels, new Map()), inStages(2, progress)];
  const [rankings, report] = [[] as Ranking[], progressReporter(job.subjects.length, stage(0))];
  for (const regression of job.regressions) await report(rankings.push(await rankingOf(regression, job.options)));
  // Layers that read one sum may agree on its channels less than their rankings did, and then need another try.
  for (let budget = whole / ratio, fitting = stage(1); ; fitting = { signal: progress.signal }) {
    const widths = widthsWithin(rankings, budget, (groups) => sizeOf(job, groups));
    const fits = await fitLayers(
      job,
      widths.map((width) => ({ width })),
      fitting,
    );
    const size = sizeWith(job.channels, readsOf(fits));
    if (size <= whole / ratio) return fits;
    if (widths.every((width) => width === 1)) checkReachable(CALLER, ratio, whole / size);
    budget = Math.min(
      budget - (size - whole / ratio),
      sizeOf(
        job,
        rankings.map(({ order }, at) => order.slice(0, widths[at])),
      ) - 1,
    );
  }
}

/**
 * Refits each layer, on unlabelled `data`, to give its outputs from some of its inputs. Channels that no layer reads any
 * more disappear from the model. A layer gathers its inputs at run time from those that must stay.
 */
export async function neuronReconstruction<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: Data,
  options: NeuronReconstructionOptions = {},
): Promise<Compressed<Input, Output>> {
  checkOwnOptions(options);
  checkModel(CALLER, original);
  checkExamples(CALLER, original, data);
  const { ratio, chaining, refitBias = true, keep = [] } = options;
  const goals = goalsOf(original, options);
  const channels = new Channels(original, layersNamed(original, keep, 'keep'));
  const { chosen, skipped } = selectLayers(CALLER, original, options, (layer) => {
    if (!goals.has(layer.name)) return `it is not in \`${options.inputWidths ? 'inputWidths' : 'penalty'}\``;
    return (
      rewiringObstacle(original, layer) ??
      sizeObstacle(original, layer, data) ??
      (channels.groupsOf(layer).length > 1 ? undefined : 'it has only one input channel')
    );
  });
  const subjects = chosen.map((layer) => ({
    layer,
    groups: channels.groupsOf(layer),
    isCentred: refitBias && biasOf(original, layer) !== undefined,
  }));
  if (ratio)
    checkReachable(
      CALLER,
      ratio,
      sizeWith(channels, new Map()) /
        sizeOf(
          { channels, subjects },
          subjects.map(() => [0]),
        ),
    );

  const stage = inStages(3, options);
  const regressions = await ownRegressions(original, ratio || chaining !== 'topDown' ? subjects : [], data, {
    ...options,
    ...stage(0),
  });
  const job = { channels, subjects, regressions, data, options };
  const fits = await (ratio
    ? fitWithin(job, ratio, stage(1))
    : fitLayers(
        job,
        chosen.map(({ name }) => goals.get(name) as Goal),
        stage(1),
      ));
  const narrowed = narrowedBy(channels, fits);
  const passedOver = [...skipped, ...chosen.map(({ name }) => ({ name, reason: 'it keeps all its inputs' }))];
  const work = await treatmentsOf(channels, narrowed, passedOver, data, { ...options, ...stage(2) });
  return compressed(original, narrowed.model as Model<Input, Output>, { method: 'neuron-reconstruction', ...work });
}

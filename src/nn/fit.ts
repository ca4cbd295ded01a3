/**
 * The training loop. `step.ts` traces one step as a program, `trainer.ts` compiles and feeds it, and this file counts
 * the steps, reports progress, and recovers the last good model if the loss stops being finite.
 */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkCount, checkFlag, checkOptions, checkRecord } from '../base/options.js';
import { type Progress, progressReporter } from '../base/progress.js';
import { describeValue } from '../base/tensor.js';
import { checkCompileOptions } from '../runtime/compile.js';
import { asData, type Data } from './batches.js';
import type { Hook } from './hook.js';
import { checkIsModel, type Model, TARGET_OPTIONS, type TargetOptions } from './model.js';
import { adam, type Optimizer } from './optimizers.js';
import { historyOf, type Scores, type TrainingHistory, withShare } from './scores.js';
import { type Loss, metricNames } from './step.js';
import { type Checkpoint, checkFinite, NotFinite, Trainer } from './trainer.js';
import { Validator } from './validation.js';

/** What `fit` reports after each step. */
export interface FitProgress<Metric extends string = string> extends Progress {
  /** From 0. */
  readonly epoch: number;
  /** Of the last batch. */
  readonly loss: number;
  /** Of the last batch, if there are `metrics`. */
  readonly metrics?: Record<Metric, number>;
  /** After the last step of each epoch, if there is `validation` data. */
  readonly validation?: Scores<Metric>;
}

/** What `fit` gives. Its own `losses` and `metrics` are of the training batches, as each was before its step. */
export interface FitResult<
  Input extends string = string,
  Output extends string = string,
  Metric extends string = string,
> extends TrainingHistory<Metric> {
  /** The trained model. */
  model: Model<Input, Output>;
  /** Of the validation data, after each epoch. Without such data its lists are empty. */
  validation: TrainingHistory<Metric>;
}

/** The options of `fit`. */
export interface FitOptions<Name extends string = string, Metric extends string = string> extends TargetOptions {
  /** Gives the scalar to minimize, from a batch's data and the model's outputs. */
  loss: Loss<Name>;
  /** More figures to report, by name, such as `accuracy`. Each is written as `loss` is, and gives its mean over a batch. */
  metrics?: Record<Metric, Loss<Name>>;
  /** Examples that are not trained on, with the names of `data`. The model predicts all of them after each epoch. */
  validation?: Readonly<Record<string, TensorLike>>;
  /** `adam()` by default. */
  optimizer?: Optimizer;
  /** 1 by default. */
  epochs?: number;
  /** By default the model's fixed batch size, or 64. The examples that do not fill an epoch's last batch sit it out. */
  batchSize?: number;
  /** True by default. */
  shuffle?: boolean;
  /** For the shuffling; 0 by default. */
  seed?: number;
  /** Gradients are scaled down together when their norm is above this. */
  maxGradientNorm?: number;
  /** Called after each step. */
  onProgress?(progress: FitProgress<Metric>): void;
  /** Aborting it rejects the training with the signal's reason. */
  signal?: AbortSignal;
}

/**
 * Training has stopped at a loss or a parameter that is not finite. Its `code` is `diverged`.
 *
 * @example
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 1 }) }), { inputs: { x: [1, 2] } });
 * const optimizer = sgd({ learningRate: 1e30 });
 * const error = await fit(model, { x: ones([8, 2]) }, { loss: ({ y }) => sum(square(y)), optimizer }).catch((e) => e);
 * error instanceof DivergedError; // => true
 */
export class DivergedError extends EinloomError {
  /** The model as it was when it last gave a finite loss. */
  readonly model: Model;

  /** @internal */
  constructor(message: string, model: Model) {
    super(
      'diverged',
      `${message} The error's \`model\` has the last good parameters. Try a lower learning rate, or check the data.`,
    );
    this.model = model;
  }
}

/** Those that the methods of compression take too, which report no scores. */
export const FIT_OPTIONS = [
  'loss',
  'optimizer',
  'epochs',
  'batchSize',
  'shuffle',
  'seed',
  'maxGradientNorm',
  'onProgress',
  'signal',
  ...TARGET_OPTIONS,
];

/**
 * The state is copied this often. After a failure the steps since the copy are taken again, so no step pays for safety.
 */
const CHECKPOINT_STEPS = 256;

export function checkFitOptions(options: FitOptions): void {
  checkOptions(options, [...FIT_OPTIONS, 'metrics', 'validation'], 'fit');
  const { loss, metrics = {}, optimizer, epochs, batchSize, seed, maxGradientNorm = 1 } = options;
  checkCompileOptions(options);
  checkCount(epochs, 1, 'epochs');
  checkCount(batchSize, 1, 'batchSize');
  checkCount(seed, 0, 'seed');
  checkFlag(options.shuffle, 'shuffle');
  const refuse = (name: string, expected: string, value: unknown): never => {
    throw new EinloomError('argument', `\`${name}\` must be ${expected}, but is ${describeValue(value)}.`);
  };
  if (typeof loss !== 'function')
    refuse('loss', 'a function such as ({ logits, labels }) => crossEntropy(logits, labels)', loss);
  checkRecord(metrics, 'metrics', '{ accuracy: ({ logits, labels }) => accuracy(logits, labels) }');
  for (const [name, metric] of Object.entries(metrics))
    if (typeof metric !== 'function') refuse(`metrics.${name}`, 'a function, as `loss` is', metric);
  if (optimizer !== undefined && typeof optimizer?.update !== 'function')
    refuse('optimizer', 'one such as adam()', optimizer);
  if (!(maxGradientNorm > 0)) refuse('maxGradientNorm', 'above 0', maxGradientNorm);
}

/**
 * Trains a model. It gives the trained one, and the mean loss and metrics of each epoch. A model that has been trained
 * with an optimizer of the same name goes on where it left off.
 *
 * @param model The model to start from, which is not changed.
 * @param data A tensor for each input of the model, and any targets, with the examples along their first axis.
 * @param options The loss, the optimizer, how long to train, and what to report.
 * @example
 * const x = randomNormal([64, 4]);
 * const data = { x, labels: argmax(x, { axis: 1 }) };
 * const start = createModel(({ x }, net) => ({ logits: net.dense('classes', x, { outputs: 4 }) }), {
 *   inputs: { x: [dim('n', 64), 4] },
 * });
 * const { model, losses, metrics } = await fit(start, data, {
 *   loss: ({ logits, labels }) => crossEntropy(logits, labels),
 *   metrics: { accuracy: ({ logits, labels }) => accuracy(logits, labels) },
 *   epochs: 3,
 * });
 * metrics.accuracy.length; // => 3
 */
export function fit<Input extends string, Output extends string, Name extends string, Metric extends string = never>(
  model: Model<Input, Output>,
  data: Record<Name, TensorLike> & Record<NoInfer<Input>, TensorLike>,
  options: FitOptions<NoInfer<Output | Name>, Metric>,
): Promise<FitResult<Input, Output, Metric>> {
  return fitWith(model, asData(data), options as FitOptions);
}

/** `fit`, with a method that takes part in its steps. */
export async function fitWith<Input extends string, Output extends string, Memory>(
  model: Model<Input, Output>,
  data: Data,
  options: FitOptions,
  hook?: Hook<Memory>,
): Promise<FitResult<Input, Output>> {
  checkIsModel('fit', model);
  checkFitOptions(options);
  const trainer = new Trainer(model, data, { ...options, optimizer: options.optimizer ?? adam() }, hook);
  const { total, stepsPerEpoch } = trainer;
  const validator =
    options.validation === undefined
      ? undefined
      : new Validator(model, asData(options.validation), trainer.batchSize, options);
  const trained: Scores[] = [];
  const validated: Scores[] = [];
  const pause = progressReporter(total, { signal: options.signal });
  await pause(0);
  let number = 0;
  let checkpoints: Checkpoint<Memory>[] = [];
  try {
    await trainer.start();
    await validator?.start();
    for (; number < total; number++) {
      if (number % CHECKPOINT_STEPS === 0) checkpoints = [...checkpoints.slice(-1), await trainer.checkpoint(number)];
      const scores = await trainer.step(number);
      const epoch = Math.floor(number / stepsPerEpoch);
      trained[epoch] = withShare(trained[epoch], scores, stepsPerEpoch);
      if (validator && (number + 1) % stepsPerEpoch === 0) {
        const { state } = await trainer.checkpoint(number + 1);
        validated.push(await validator.score(state, () => pause(number)));
      }
      options.onProgress?.({
        done: number + 1,
        total,
        epoch,
        loss: scores.loss,
        ...(options.metrics && { metrics: scores.metrics }),
        ...(validated[epoch] && { validation: validated[epoch] }),
      });
      await pause(number + 1);
    }
    const last = await trainer.checkpoint(total);
    checkFinite(last.state);
    return {
      model: (await trainer.modelAt(last)) as Model<Input, Output>,
      ...historyOf(trained, metricNames(options)),
      validation: historyOf(validated, metricNames(options)),
    };
  } catch (error) {
    if (!(error instanceof NotFinite)) throw error;
    const good = Math.max(0, number - 1);
    const from = checkpoints.findLast(({ steps }) => steps <= good) as Checkpoint<Memory>;
    const when = number < total ? `at step ${number + 1} of ${total}` : 'after the last step';
    throw new DivergedError(`${error.message} ${when}.`, await trainer.modelAt(await trainer.replay(from, good)));
  } finally {
    trainer.dispose();
    validator?.dispose();
  }
}

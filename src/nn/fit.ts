/**
 * The training loop. `step.ts` traces one step as a program, `trainer.ts` compiles and feeds it, and this file counts
 * the steps, reports progress, and recovers the last good model if the loss stops being finite.
 */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkCount, checkFlag, checkOptions } from '../base/options.js';
import { type Progress, progressReporter } from '../base/progress.js';
import { describeValue } from '../base/tensor.js';
import { checkCompileOptions } from '../runtime/compile.js';
import { asData, type Data } from './batches.js';
import type { Hook } from './hook.js';
import { checkIsModel, type Model, TARGET_OPTIONS, type TargetOptions } from './model.js';
import { adam, type Optimizer } from './optimizers.js';
import type { Loss } from './step.js';
import { type Checkpoint, checkFinite, NotFinite, Trainer } from './trainer.js';

/** What `fit` reports after each step. */
export interface FitProgress extends Progress {
  /** From 0. */
  readonly epoch: number;
  /** Of the last batch. */
  readonly loss: number;
}

/** The options of `fit`. */
export interface FitOptions<Name extends string = string> extends TargetOptions {
  loss: Loss<Name>;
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
  onProgress?(progress: FitProgress): void;
  signal?: AbortSignal;
}

/** Training has stopped at a loss or a parameter that is not finite. Its `code` is `diverged`. */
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
  checkOptions(options, FIT_OPTIONS, 'fit');
  const { loss, optimizer, epochs, batchSize, seed, maxGradientNorm = 1 } = options;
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
  if (optimizer !== undefined && typeof optimizer?.update !== 'function')
    refuse('optimizer', 'one such as adam()', optimizer);
  if (!(maxGradientNorm > 0)) refuse('maxGradientNorm', 'above 0', maxGradientNorm);
}

/**
 * Trains a model on `data`, whose tensors have the examples along their first axis: one for each input of the model,
 * and any targets. It gives the trained model, and the mean loss of each epoch. A model that has been trained with an
 * optimizer of the same name goes on where it left off.
 */
export function fit<Input extends string, Output extends string, Name extends string>(
  model: Model<Input, Output>,
  data: Record<Name, TensorLike> & Record<NoInfer<Input>, TensorLike>,
  options: FitOptions<NoInfer<Output | Name>>,
): Promise<{ model: Model<Input, Output>; losses: number[] }> {
  return fitWith(model, asData(data), options as FitOptions);
}

/** `fit`, with a method that takes part in its steps. */
export async function fitWith<Input extends string, Output extends string, Memory>(
  model: Model<Input, Output>,
  data: Data,
  options: FitOptions,
  hook?: Hook<Memory>,
): Promise<{ model: Model<Input, Output>; losses: number[] }> {
  checkIsModel('fit', model);
  checkFitOptions(options);
  const trainer = new Trainer(model, data, { ...options, optimizer: options.optimizer ?? adam() }, hook);
  const { total, stepsPerEpoch } = trainer;
  const losses: number[] = [];
  const pause = progressReporter(total, { signal: options.signal });
  await pause(0);
  let number = 0;
  let checkpoints: Checkpoint<Memory>[] = [];
  try {
    await trainer.start();
    for (; number < total; number++) {
      if (number % CHECKPOINT_STEPS === 0) checkpoints = [...checkpoints.slice(-1), await trainer.checkpoint(number)];
      const loss = await trainer.step(number);
      const epoch = Math.floor(number / stepsPerEpoch);
      losses[epoch] = (losses[epoch] ?? 0) + loss / stepsPerEpoch;
      options.onProgress?.({ done: number + 1, total, epoch, loss });
      await pause(number + 1);
    }
    const last = await trainer.checkpoint(total);
    checkFinite(last.state);
    return { model: (await trainer.modelAt(last)) as Model<Input, Output>, losses };
  } catch (error) {
    if (!(error instanceof NotFinite)) throw error;
    const good = Math.max(0, number - 1);
    const from = checkpoints.findLast(({ steps }) => steps <= good) as Checkpoint<Memory>;
    const when = number < total ? `at step ${number + 1} of ${total}` : 'after the last step';
    throw new DivergedError(`${error.message} ${when}.`, await trainer.modelAt(await trainer.replay(from, good)));
  } finally {
    trainer.dispose();
  }
}

/** The training loop. */
import { EinloomError } from '../ir/errors.js';
import { checkCount, checkOptions } from '../ir/options.js';
import { inputsOf } from '../ir/program.js';
import { describeValue, type Tensor } from '../ir/tensor.js';
import { checkCompileOptions, compileProgram } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import { type Progress, progressReporter } from '../runtime/progress.js';
import { type Data, emptyBatch, exampleCount, exampleOrder, fillBatch } from './batches.js';
import { Model, TARGET_OPTIONS, type TargetOptions, targetOf } from './model.js';
import { adam, type Optimizer } from './optimizers.js';
import { STEP } from './scope.js';
import { type Loss, RATE, stepProgram } from './step.js';

export interface FitProgress extends Progress {
  /** From 0. */
  readonly epoch: number;
  /** Of the last batch. */
  readonly loss: number;
}

export interface FitOptions<Name extends string = string> extends TargetOptions {
  loss: Loss<Name>;
  /** `adam()` by default. */
  optimizer?: Optimizer;
  /** 1 by default. */
  epochs?: number;
  /** 64 by default. The examples that do not fill an epoch's last batch sit that epoch out. */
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

/** The state is copied this often. After a failure the steps since the copy are taken again, so no step pays for safety. */
const CHECKPOINT_STEPS = 256;

type State = Record<string, Tensor>;

class Trainer {
  readonly stepsPerEpoch: number;
  /** The steps that the model has had before. */
  readonly firstStep: number;
  private readonly batch: Data;
  private order = { epoch: -1, examples: new Int32Array() as Int32Array };
  private kernel!: Kernel;

  constructor(
    private readonly model: Model,
    private readonly data: Data,
    private readonly options: FitOptions & { optimizer: Optimizer },
  ) {
    const size = Math.min(options.batchSize ?? 64, exampleCount(data));
    this.batch = emptyBatch(data, size);
    this.stepsPerEpoch = Math.floor(exampleCount(data) / size);
    this.firstStep = model.training?.optimizer === options.optimizer.name ? model.training.step : 0;
  }

  async start(): Promise<Kernel> {
    const { model, options } = this;
    const program = stepProgram(model, this.batch, options);
    const known: Record<string, unknown> = {
      ...model.parameters,
      ...(this.firstStep > 0 ? model.training?.slots : {}),
    };
    const [params, state] = (['param', 'state'] as const).map(
      (role) =>
        Object.fromEntries(
          inputsOf(program, role).flatMap(({ name }) => (Object.hasOwn(known, name) ? [[name, known[name]]] : [])),
        ) as State,
    );
    this.kernel = await compileProgram(program, { params, state, ...targetOf(options) });
    return this.kernel;
  }

  /** Takes the step of this number, which depends on nothing else but the state, and gives its loss. */
  async step(number: number): Promise<number> {
    const { optimizer, shuffle = true, seed = 0 } = this.options;
    const [epoch, within, step] = [
      Math.floor(number / this.stepsPerEpoch),
      number % this.stepsPerEpoch,
      this.firstStep + number,
    ];
    // Seeded by the epoch's first step, so that training in two calls is the same as in one.
    if (epoch !== this.order.epoch)
      this.order = {
        epoch,
        examples: exampleOrder(exampleCount(this.data), shuffle ? seed * 2 ** 26 + step - within : undefined),
      };
    const size = Object.values(this.batch)[0].shape[0];
    fillBatch(this.batch, this.data, this.order.examples.subarray(within * size, (within + 1) * size));
    const rate = typeof optimizer.learningRate === 'function' ? optimizer.learningRate(step) : optimizer.learningRate;
    if (!(rate >= 0 && rate < Infinity))
      throw new EinloomError(
        'argument',
        `The schedule gave a learning rate of ${describeValue(rate)} at step ${step}.`,
      );
    const scalar = (value: number): Tensor => ({ data: Float32Array.of(value), shape: [] });
    return (await this.kernel.run({ ...this.batch, [RATE]: scalar(rate), [STEP]: scalar(step) })).loss.data[0];
  }

  modelAt(steps: number, state: State): Model {
    const { model, options } = this;
    const part = (isParameter: boolean): State =>
      Object.fromEntries(
        Object.entries(state).filter(([name]) => Object.hasOwn(model.parameters, name) === isParameter),
      );
    const training = { optimizer: options.optimizer.name, step: this.firstStep + steps, slots: part(false) };
    return new Model({ ...model.contents, parameters: { ...model.parameters, ...part(true) }, training });
  }

  /** The model after this many steps, from the latest checkpoint that is no later. */
  async replay(steps: number, checkpoints: readonly { steps: number; state: State }[]): Promise<Model> {
    const from = checkpoints.findLast((checkpoint) => checkpoint.steps <= steps);
    if (!from) return this.model;
    this.kernel.setState(from.state);
    for (let number = from.steps; number < steps; number++) await this.step(number);
    return this.modelAt(steps, await this.kernel.getState());
  }
}

export function checkFitOptions(options: FitOptions): void {
  checkOptions(options, FIT_OPTIONS, 'fit');
  const { loss, optimizer, epochs, batchSize, seed, maxGradientNorm = 1 } = options;
  checkCompileOptions(options);
  checkCount(epochs, 1, 'epochs');
  checkCount(batchSize, 1, 'batchSize');
  checkCount(seed, 0, 'seed');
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
 * Trains a model on `data`, whose tensors have the examples along their first axis: one for each input of the model, and
 * any targets. It gives the trained model, and the mean loss of each epoch. A model that has been trained with an
 * optimizer of the same name goes on where it left off.
 */
export async function fit<Input extends string, Output extends string, Name extends string>(
  model: Model<Input, Output>,
  data: Record<Name, Tensor> & Record<NoInfer<Input>, Tensor>,
  options: FitOptions<NoInfer<Output | Name>>,
): Promise<{ model: Model<Input, Output>; losses: number[] }> {
  checkFitOptions(options as FitOptions);
  const trainer = new Trainer(model, data, { ...(options as FitOptions), optimizer: options.optimizer ?? adam() });
  const [total, losses] = [(options.epochs ?? 1) * trainer.stepsPerEpoch, [] as number[]];
  const pause = progressReporter(total, { signal: options.signal });
  await pause(0);
  const kernel = await trainer.start();
  try {
    let checkpoints: { steps: number; state: State }[] = [];
    for (let number = 0; number < total; number++) {
      if (number % CHECKPOINT_STEPS === 0)
        checkpoints = [...checkpoints.slice(-1), { steps: number, state: await kernel.getState() }];
      const [loss, epoch] = [await trainer.step(number), Math.floor(number / trainer.stepsPerEpoch)];
      if (!Number.isFinite(loss))
        throw new DivergedError(
          `The loss is ${loss} at step ${number + 1} of ${total}.`,
          await trainer.replay(number - 1, checkpoints),
        );
      losses[epoch] = (losses[epoch] ?? 0) + loss / trainer.stepsPerEpoch;
      options.onProgress?.({ done: number + 1, total, epoch, loss });
      await pause(number + 1);
    }
    const state = await kernel.getState();
    const spoilt = Object.keys(state).find((name) => !state[name].data.every(Number.isFinite));
    if (spoilt)
      throw new DivergedError(
        `'${spoilt}' is not finite after the last step.`,
        await trainer.replay(total - 1, checkpoints),
      );
    return { model: trainer.modelAt(total, state) as Model<Input, Output>, losses };
  } finally {
    kernel.dispose();
  }
}

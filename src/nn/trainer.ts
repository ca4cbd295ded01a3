/** The kernels of one call of `fit`, and its steps. */
import { EinloomError } from '../base/errors.js';
import { describeValue, type Tensor } from '../base/tensor.js';
import { inputsOf, type Program } from '../ir/program.js';
import { compileProgram } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import { type Data, emptyBatch, exampleCount, exampleOrder, fillBatch } from './batches.js';
import type { Hook, Tensors, TrainingStep } from './hook.js';
import { fixedBatchOf, Model, type TargetOptions, targetOf } from './model.js';
import { STEP } from './scope.js';
import { type Scores, scoresIn } from './scores.js';
import { metricNames, RATE, type StepOptions, stepPrograms } from './step.js';

export interface TrainerOptions extends StepOptions, TargetOptions {
  readonly epochs?: number;
  readonly batchSize?: number;
  readonly shuffle?: boolean;
  readonly seed?: number;
}

/** All that the steps from this one on depend on. */
export interface Checkpoint<Memory> {
  readonly steps: number;
  readonly state: Tensors;
  readonly memory: Memory;
}

/** Thrown when a step meets an infinity or a NaN. `fit` completes its message, and makes it a `DivergedError`. */
export class NotFinite extends Error {}

export function checkFinite(values: Tensors): Tensors {
  for (const [name, { data }] of Object.entries(values)) {
    for (let at = 0; at < data.length; at++)
      if (!Number.isFinite(data[at])) throw new NotFinite(`'${name}' is not finite`);
  }
  return values;
}

const DEFAULT_BATCH_SIZE = 64;
/** Keeps the shuffles of different seeds apart, for this many steps. */
const STEPS_PER_SEED = 2 ** 26;

const scalar = (value: number): Tensor => ({ data: Float32Array.of(value), shape: [] });

/** Those of the values that are for the program's params or state. */
function valuesFor(program: Program, role: 'param' | 'state', known: Readonly<Record<string, unknown>>): Tensors {
  const names = inputsOf(program, role).flatMap(({ name }) => (Object.hasOwn(known, name) ? name : []));
  return Object.fromEntries(names.map((name) => [name, known[name] as Tensor]));
}

export class Trainer<Memory> {
  readonly batchSize: number;
  readonly stepsPerEpoch: number;
  readonly total: number;
  /** The steps that the model has had before. */
  private readonly firstStep: number;
  private readonly batch: Data;
  private order = { epoch: -1, examples: new Int32Array() as Int32Array };
  private memory: Memory;
  private kernel!: Kernel;
  private prober?: { kernel: Kernel; program: Program };

  constructor(
    private readonly model: Model,
    private readonly data: Data,
    private readonly options: TrainerOptions,
    private readonly hook?: Hook<Memory>,
  ) {
    const size = Math.min(options.batchSize ?? fixedBatchOf(model) ?? DEFAULT_BATCH_SIZE, exampleCount(data));
    this.batchSize = size;
    this.batch = emptyBatch(data, size);
    this.stepsPerEpoch = Math.floor(exampleCount(data) / size);
    this.total = (options.epochs ?? 1) * this.stepsPerEpoch;
    this.firstStep = model.training?.optimizer === options.optimizer.name ? model.training.step : 0;
    this.memory = hook?.memory as Memory;
  }

  async start(): Promise<void> {
    const { model, options, hook } = this;
    const { descent, probe } = stepPrograms(model, this.batch, options, hook);
    const known = { ...model.parameters, ...(this.firstStep > 0 ? model.training?.slots : {}), ...hook?.state };
    const compiled = (program: Program): Promise<Kernel> =>
      compileProgram(program, {
        params: valuesFor(program, 'param', known),
        state: valuesFor(program, 'state', known),
        ...targetOf(options),
      });
    this.kernel = await compiled(descent);
    if (probe) this.prober = { kernel: await compiled(probe), program: probe };
  }

  dispose(): void {
    this.kernel?.dispose();
    this.prober?.kernel.dispose();
  }

  /** Takes the step of this number, and gives the scores of its batch. */
  async step(number: number): Promise<Scores> {
    const rate = this.rateAt(this.firstStep + number);
    this.fill(number);
    const given = { ...this.batch, [RATE]: scalar(rate), [STEP]: scalar(this.firstStep + number) };
    if (!this.hook) return this.scoresOf(await this.kernel.run(given));
    let scores: Scores = { loss: Number.NaN, metrics: {} };
    const step: TrainingStep = {
      number,
      total: this.total,
      rate,
      batch: this.batch,
      read: async () => checkFinite(await this.kernel.getState()),
      write: (values) => this.kernel.setState(values),
      probe: (inputs) => this.probe({ ...given, ...inputs }),
      descend: async (inputs) => {
        const results = await this.kernel.run({ ...given, ...inputs });
        scores = this.scoresOf(results);
        return checkFinite(results);
      },
    };
    this.memory = await this.hook.step(step, this.memory);
    return scores;
  }

  async checkpoint(steps: number): Promise<Checkpoint<Memory>> {
    return { steps, state: await this.kernel.getState(), memory: this.memory };
  }

  /** Goes back to a checkpoint, and on from there until this many steps have been taken. */
  async replay(from: Checkpoint<Memory>, steps: number): Promise<Checkpoint<Memory>> {
    this.kernel.setState(from.state);
    this.memory = from.memory;
    for (let number = from.steps; number < steps; number++) await this.step(number);
    return this.checkpoint(steps);
  }

  async modelAt({ steps, state, memory }: Checkpoint<Memory>): Promise<Model> {
    const { model, options, hook } = this;
    const entries = Object.entries(state).filter(([name]) => !Object.hasOwn(hook?.state ?? {}, name));
    const part = (isParameter: boolean): Tensors =>
      Object.fromEntries(entries.filter(([name]) => Object.hasOwn(model.parameters, name) === isParameter));
    const training = { optimizer: options.optimizer.name, step: this.firstStep + steps, slots: part(false) };
    const trained = new Model({ ...model.contents, parameters: { ...model.parameters, ...part(true) }, training });
    return hook?.finish?.(trained, memory) ?? trained;
  }

  private scoresOf(results: Tensors): Scores {
    checkLossIn(results);
    return scoresIn(results, metricNames(this.options));
  }

  private rateAt(step: number): number {
    const { learningRate } = this.options.optimizer;
    const rate = typeof learningRate === 'function' ? learningRate(step) : learningRate;
    if (rate >= 0 && rate < Infinity) return rate;
    throw new EinloomError('argument', `The schedule gave a learning rate of ${describeValue(rate)} at step ${step}.`);
  }

  private fill(number: number): void {
    const { shuffle = true, seed = 0 } = this.options;
    const epoch = Math.floor(number / this.stepsPerEpoch);
    const within = number % this.stepsPerEpoch;
    // Seeded by the epoch's first step, so that training in two calls is the same as in one.
    const epochSeed = shuffle ? seed * STEPS_PER_SEED + this.firstStep + number - within : undefined;
    if (epoch !== this.order.epoch) this.order = { epoch, examples: exampleOrder(exampleCount(this.data), epochSeed) };
    const size = this.batchSize;
    fillBatch(this.batch, this.data, this.order.examples.subarray(within * size, (within + 1) * size));
  }

  private async probe(inputs: Tensors): Promise<Tensors> {
    if (!this.prober) throw new Error('A hook that probes needs `probes`.');
    const { kernel, program } = this.prober;
    kernel.setState(valuesFor(program, 'state', await this.kernel.getState()));
    const results = await kernel.run(inputs);
    checkLossIn(results);
    return checkFinite(results);
  }
}

function checkLossIn({ loss }: Tensors): void {
  if (!Number.isFinite(loss.data[0])) throw new NotFinite(`The loss is ${loss.data[0]}`);
}

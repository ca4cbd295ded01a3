/**
 * Trains a small model towards its original's outputs, or on a caller's loss, rounded as it will be stored. It finds its
 * own learning rate by short trials, and gives the model back as it was unless it does better on examples set aside.
 */

import type { ProgressOptions } from '../../base/progress.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { DivergedError } from '../../nn/fit.js';
import type { Hook, Tensors, TrainingStep } from '../../nn/hook.js';
import type { Model } from '../../nn/model.js';
import { STEP } from '../../nn/scope.js';
import { type Loss, RATE } from '../../nn/step.js';
import { NotFinite } from '../../nn/trainer.js';
import { augmented, type Images } from '../../nn/tuning/augmentation.js';
import { curvedAdam } from '../../nn/tuning/curved-adam.js';
import { withLatents } from '../../nn/tuning/latents.js';
import { tensor } from '../../ops/tensor.js';
import { type ExampleParts, type Fidelity, fidelityOf } from './fidelity.js';
import { signalsOf } from './signals.js';
import { fineTune, imitation, scheduleFor } from './tuning.js';

/** The fidelity is on the inputs that were held back. */
export interface CalibrationReport extends Fidelity {
  /** How many inputs were used to fit, to choose among the results, and only to report. */
  readonly inputs: { readonly fitted: number; readonly choosing: number; readonly heldBack: number };
  readonly epochs: number;
  /** False if distilling did not help on the inputs for choosing, and was therefore undone. */
  readonly distilled: boolean;
  readonly beforeDistilling: Fidelity;
  /** The one that was found. It is about the relative change of the outputs in one step. */
  readonly learningRate?: number;
  /** With labels: the share that the original and the small model get right, or else their relative error from the targets. */
  readonly accuracy?: Readonly<Record<'before' | 'after', number>>;
  readonly targetError?: Readonly<Record<'before' | 'after', number>>;
}

export interface DistillOptions extends ProgressOptions {
  /** The parameters that may change. */
  readonly trained: readonly string[];
  readonly images: Images;
  readonly seed: number;
  readonly epochs?: number;
  /** In place of the distance from the original. */
  readonly loss?: Loss;
  /** About the relative change of the outputs that this loss asks for. */
  readonly lossError?: number;
}

/** By default, distilling runs the original for about this many multiply-adds, within the two bounds below. */
const WORK = 1.9e11;
const MAX_STEPS = 4000;
const MAX_EPOCHS = 200;
/** Each step also rebuilds and updates every weight, at about this many multiply-adds for an entry. */
const WEIGHT_WORK = 50;
/** The first rate to try, for each unit of relative error that there is to make up, and the greatest to try at all. */
const RATE_PER_ERROR = 0.02;
const MAX_RATE = 0.2;
/** Trials go up or down by this factor, until one does worse than the last. */
const RATE_FACTOR = 3;
const MAX_TRIALS = 6;
/** The steps of a trial, as a share of those of the training, and their bounds. */
const TRIAL_SHARE = 0.03;
const MIN_TRIAL_STEPS = 4;
const MAX_TRIAL_STEPS = 100;
/** Keeps the draws of different seeds apart, for this many steps. */
const STEPS_PER_SEED = 2 ** 20;

type Draw = (number: number) => Data;

/** The loss after a few steps at this rate, on other batches. The training is then as it was before. */
async function trial(step: TrainingStep, start: Tensors, draw: Draw, rate: number): Promise<number> {
  const steps = Math.min(MAX_TRIAL_STEPS, Math.max(MIN_TRIAL_STEPS, Math.round(TRIAL_SHARE * step.total)));
  const take = (number: number, size: number): Promise<Tensors> =>
    step.descend({ ...draw(step.total + number), [RATE]: tensor(size), [STEP]: tensor(number) });
  try {
    for (let number = 0; number < steps; number++)
      await take(number, rate * Math.sin((Math.PI * (number + 1)) / (steps + 1)));
    const losses: Tensor[] = [];
    for (let number = steps; number < 1.5 * steps; number++) losses.push((await take(number, 0)).loss);
    return sumOf(losses.map(({ data }) => data[0]));
  } catch (error) {
    if (error instanceof NotFinite) return Infinity;
    throw error;
  } finally {
    step.write(start);
  }
}

async function bestRate(step: TrainingStep, draw: Draw, first: number, signal?: AbortSignal): Promise<number> {
  const start = await step.read();
  let best = { rate: first, loss: await trial(step, start, draw, first) };
  let trials = 1;
  for (const factor of [1 / RATE_FACTOR, RATE_FACTOR]) {
    for (let rate = first * factor; trials++ < MAX_TRIALS && rate <= MAX_RATE; rate *= factor) {
      signal?.throwIfAborted();
      const loss = await trial(step, start, draw, rate);
      if (loss >= best.loss && loss < Infinity) break;
      best = { rate, loss };
    }
    if (best.rate !== first) break;
  }
  return best.rate;
}

export function defaultEpochs(original: Model, data: Data, batchSize: number): number {
  const { multiplyAdds } = original.count({ batchSize });
  const entries = sumOf(original.layers.map(({ shape }) => elementCount(shape)));
  const steps = Math.min(MAX_STEPS, WORK / (multiplyAdds + WEIGHT_WORK * entries));
  return Math.max(1, Math.min(MAX_EPOCHS, Math.round((steps * batchSize) / exampleCount(data))));
}

/** If the loss stops being finite, it gives the last good model. */
async function train(
  student: Model,
  data: Data,
  settings: { loss: Loss; epochs: number; batchSize: number; error: number },
  { trained, images, seed, signal, onProgress, loss: given }: DistillOptions,
): Promise<{ model: Model; learningRate: number }> {
  const { error, ...fitting } = settings;
  const firstRate = RATE_PER_ERROR * Math.min(1, error);
  const { model, stored } = withLatents(student, trained);
  // Targets would not follow a change of their inputs.
  const draw: Draw = (number) =>
    augmented(data, fitting.batchSize, given ? undefined : images, seed * STEPS_PER_SEED + number);
  let learningRate = firstRate;
  const hook: Hook = {
    async step(step) {
      if (step.number === 0) learningRate = await bestRate(step, draw, firstRate, signal);
      await step.descend({ ...draw(step.number), [RATE]: tensor(learningRate * step.rate) });
    },
  };
  const optimizer = curvedAdam(model, scheduleFor(1, data, fitting), error);
  const result = await fineTune(
    model,
    data,
    { ...fitting, optimizer, signal, onProgress },
    { isPredicting: true, hook },
  ).catch((cause) => (cause instanceof DivergedError ? cause.model : Promise.reject(cause)));
  return { model: stored(result), learningRate };
}

export async function distill(
  original: Model,
  student: Model,
  parts: ExampleParts,
  options: DistillOptions,
): Promise<{ model: Model; report: CalibrationReport }> {
  const { fitted, choosing, heldBack, batchSize } = parts;
  const { epochs = defaultEpochs(original, fitted, batchSize), signal } = options;
  const measured = (model: Model): Promise<Fidelity[]> =>
    fidelityOf(original, model, [choosing, heldBack], { batchSize, signal });
  const [{ error }, beforeDistilling] = await measured(student);
  const inputs = { fitted: exampleCount(fitted), choosing: exampleCount(choosing), heldBack: exampleCount(heldBack) };
  const untrained = { ...beforeDistilling, inputs, epochs, distilled: false, beforeDistilling };
  if (epochs === 0 || (error === 0 && !options.loss)) return { model: student, report: untrained };
  const loss = options.loss ?? imitation(original, signalsOf(original), { isRelative: true });
  const { model, learningRate } = await train(
    student,
    fitted,
    { loss, epochs, batchSize, error: Math.max(error, options.lossError ?? 0) },
    options,
  );
  const [chosenBy, fidelity] = await measured(model);
  if (!(chosenBy.error < error || options.loss)) return { model: student, report: { ...untrained, learningRate } };
  return { model, report: { ...untrained, ...fidelity, distilled: true, learningRate } };
}

/** Training a compressed model: on the caller's loss, or else towards the model that it came from. */

import type { ProgressOptions } from '../../base/progress.js';
import { input } from '../../ir/build.js';
import type { InputNode } from '../../ir/node.js';
import type { Named } from '../../ir/program.js';
import { type Data, emptyBatch, exampleCount } from '../../nn/batches.js';
import { checkFitOptions, FIT_OPTIONS, type FitOptions, fitWith } from '../../nn/fit.js';
import { instantiate } from '../../nn/graph.js';
import type { Hook, Tensors } from '../../nn/hook.js';
import { squaredError } from '../../nn/losses.js';
import { fixedBatchOf, Model } from '../../nn/model.js';
import { cosineSchedule, type Schedule } from '../../nn/optimizers.js';
import { checkLoss, type Loss } from '../../nn/step.js';
import { div } from '../../ops/elementwise.js';
import { addAll } from '../../ops/totals.js';
import { comparable, meanSquare, signalsOf } from './signals.js';

/** The options of `fit`. They hold for each stretch of training that a method has. */
export interface TuningOptions<Name extends string = string>
  extends Omit<FitOptions<Name>, 'loss' | 'metrics' | 'validation' | 'onProgress'>,
    ProgressOptions {
  /** By default the squared error from the original model's outputs, which needs no labels. */
  loss?: Loss<Name>;
}

export const TUNING_OPTIONS = FIT_OPTIONS;

/** One step in so many is of the warm-up. */
export const STEPS_PER_WARMUP = 20;

/** Those of a method's options that are for `fit`, checked. Without a loss of the caller's, `teacher` is imitated. */
export function fitOptionsOf(teacher: Model, data: Data, options: TuningOptions): FitOptions {
  const given = Object.fromEntries(Object.entries(options).filter(([name]) => FIT_OPTIONS.includes(name)));
  const loss = options.loss ?? imitation(teacher);
  const result = { ...given, loss, batchSize: options.batchSize ?? fixedBatchOf(teacher) };
  checkFitOptions(result);
  // Targets that are missing or of the wrong shape show here. A loss that takes parameters may need those of the result.
  if (loss.length < 2) checkLoss(teacher, emptyBatch(data, Math.min(result.batchSize ?? 64, exampleCount(data))), loss);
  return result;
}

/**
 * The squared error from a teacher's signals, or from its activations of these names. Under `isRelative` each counts
 * against its own size.
 */
export function imitation(teacher: Model, names = signalsOf(teacher), { isRelative = false } = {}): Loss {
  return (values) => {
    const inputs = Object.fromEntries(teacher.inputs.map((name) => [name, values[name]]));
    const taught = teacher.apply(inputs, { outputs: names });
    const terms = names.map((name) => {
      const [near, exact] = [values, taught].map((side) => comparable(name, side[name]));
      return isRelative ? div(squaredError(near, exact), meanSquare(exact)) : squaredError(near, exact);
    });
    return addAll(terms);
  };
}

/** The model with further inputs, activations, or parameters that only a loss reads. */
export function extended(
  model: Model,
  more: { inputs?: readonly InputNode[]; outputs?: readonly Named[]; parameters?: Tensors },
): Model {
  const { contents } = model;
  const { program } = contents;
  const { inputs = [], outputs = [], parameters = {} } = more;
  const params = Object.entries(parameters).map(([name, { shape }]) => input(name, shape, 'f32', 'param'));
  return new Model({
    ...contents,
    program: {
      ...program,
      inputs: [...program.inputs, ...inputs, ...params],
      outputs: [...program.outputs, ...outputs],
    },
    parameters: { ...contents.parameters, ...parameters },
  });
}

/** The same model, but that it trains as it predicts: with its running statistics fixed, and no dropout. */
export function asPredicting(model: Model): Model {
  const { program } = model.contents;
  const inputs = program.inputs.map((node) =>
    node.role === 'state' ? input(node.name, node.shape, node.dtype, 'param') : node,
  );
  const { outputs } = instantiate({ ...program, updates: [] }, new Map(inputs.map((node) => [node.name, node])));
  return new Model({
    ...model.contents,
    program: { inputs, outputs, updates: [] },
    frozen: model.frozen,
    training: undefined,
  });
}

/**
 * `fit` from a fresh optimizer, with a result that carries no training state. Under `isPredicting` the model trains
 * as it predicts, which is how it should be compared with a teacher. `trained` names the only parameters that may
 * change.
 */
export async function fineTune<Input extends string, Output extends string, Memory>(
  model: Model<Input, Output>,
  data: Data,
  options: FitOptions,
  {
    isPredicting = false,
    trained,
    hook,
  }: { isPredicting?: boolean; trained?: readonly string[]; hook?: Hook<Memory> } = {},
): Promise<Model<Input, Output>> {
  const frozen = Object.keys(model.parameters).filter(
    (name) => model.frozen.includes(name) || trained?.includes(name) === false,
  );
  const base = isPredicting ? asPredicting(model) : model;
  const student = new Model({ ...base.contents, frozen, training: undefined });
  return model.with({ parameters: (await fitWith(student, data, options, hook)).model.parameters });
}

/** A learning rate that rises briefly to `peak`, and falls along a cosine until this training ends. */
export function scheduleFor(peak: number, data: Data, { epochs = 1, batchSize = 64 }: Partial<FitOptions>): Schedule {
  const steps = epochs * Math.max(1, Math.floor(exampleCount(data) / batchSize));
  // A run that is too short to warm up stays lower, or it could not undo its first steps.
  return cosineSchedule(peak * Math.min(1, steps / STEPS_PER_WARMUP), {
    steps,
    warmup: Math.floor(steps / STEPS_PER_WARMUP),
  });
}

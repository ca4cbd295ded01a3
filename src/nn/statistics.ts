/** Statistics of a model's activations, gathered in one pass over the data. No activation leaves its kernel. */

import { checkCount } from '../base/options.js';
import { type ProgressOptions, progressReporter } from '../base/progress.js';
import type { Tensor } from '../base/tensor.js';
import { dtypeOf } from '../base/tensor.js';
import { patches } from '../ops/conv.js';
import { einsum } from '../ops/einsum.js';
import { reshape } from '../ops/reshape.js';
import { zeros } from '../ops/tensor.js';
import { checkCompileOptions, compile } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import type { Traced } from '../runtime/trace/traced.js';
import { type Data, exampleCount, exampleOrder, picked } from './batches.js';
import { type ActivationKind, activationNamesOf, type Layer } from './layer.js';
import { fixedBatchOf, type Model, TARGET_OPTIONS, type TargetOptions, targetOf } from './model.js';
import { rows } from './predict.js';

/** How a model is run over data, to measure it. */
export interface PassOptions extends TargetOptions, ProgressOptions {
  /** How many examples go through the model at once; 64 by default. */
  batchSize?: number;
}

export const PASS_OPTIONS = ['batchSize', 'onProgress', 'signal', ...TARGET_OPTIONS];

const BATCH_SIZE = 64;
/** A floor for divisors and logarithms, far below any real value but still a normal f32. */
export const TINY = 1e-30;

export function checkPassOptions(options: PassOptions): void {
  checkCount(options.batchSize, 1, 'batchSize');
  checkCompileOptions(targetOf(options));
}

/** The examples that a pass takes, and the size of its batches. */
export function batchingOf(
  model: Model,
  data: Data,
  { batchSize = BATCH_SIZE }: PassOptions,
): { count: number; size: number } {
  const fixed = fixedBatchOf(model);
  const all = exampleCount(data);
  return { count: all - (all % (fixed ?? 1)), size: Math.min(all, fixed ?? batchSize) };
}

/** The model's inputs for at most this many examples. */
export const firstExamples = (model: Model, data: Data, count: number): Data =>
  Object.fromEntries(model.inputs.map((name) => [name, rows(data[name], 0, Math.min(count, data[name].shape[0]))]));

/** The same for examples in a random order, with enough for a batch of a fixed size. */
export function shuffledExamples(model: Model, data: Data, count: number, seed = 0): Data {
  const inputs = firstExamples(model, data, Infinity);
  const order = exampleOrder(exampleCount(inputs), seed).subarray(0, Math.max(count, fixedBatchOf(model) ?? 0));
  return picked(inputs, order);
}

/**
 * Adds up, in f64, what `measure` gives for each batch. It is traced with the model's inputs, so it can `apply` that
 * model or any other, and with the same rows of `others`. A model of a fixed batch size leaves out the examples that do not fill a last batch.
 */
export async function sumOverBatches<Name extends string>(
  model: Model,
  data: Data,
  measure: (inputs: Record<string, Traced>, others: Record<string, Traced>) => Record<Name, Traced>,
  options: PassOptions,
  others: Data = {},
): Promise<Record<Name, Tensor>> {
  const { count, size } = batchingOf(model, data, options);
  const report = progressReporter(count, options);
  const totals = new Map<string, Tensor>();
  const kernels = new Map<number, Kernel>();
  const tensors = [...model.inputs.map((name) => data[name]), ...Object.values(others)];
  const traced = (batch: Record<string, Traced>): Record<Name, Traced> => {
    const named = (names: readonly string[], first: number) =>
      Object.fromEntries(names.map((name, at) => [name, batch[`input ${first + at}`]]));
    return measure(named(model.inputs, 0), named(Object.keys(others), model.inputs.length));
  };
  try {
    for (let start = 0; start < count; start += size) {
      await report(start);
      const length = Math.min(size, count - start);
      const batch = tensors.map((tensor, at) => [`input ${at}`, rows(tensor, start, start + length)] as const);
      const inputs = Object.fromEntries(
        batch.map(([name, { shape, data }]) => [name, { shape, dtype: dtypeOf(data) }]),
      );
      const kernel = kernels.get(length) ?? ((await compile(traced, { inputs, ...targetOf(options) })) as Kernel);
      kernels.set(length, kernel);
      for (const [name, value] of Object.entries(await kernel.run(Object.fromEntries(batch)))) {
        const total = totals.get(name) ?? zeros(value.shape, { dtype: 'f64' });
        totals.set(name, total);
        // In place: an op would copy a large Gram matrix three times, which takes longer than the batch did.
        for (let at = 0; at < value.data.length; at++) total.data[at] += value.data[at];
      }
    }
    await report(count);
  } finally {
    for (const kernel of kernels.values()) kernel.dispose();
  }
  return Object.fromEntries(totals) as Record<Name, Tensor>;
}

/** Each application copies the program, so one for each layer would take quadratic time. What is not read is dropped. */
const applications = new WeakMap<object, Map<Model, Record<string, Traced>>>();

/** The values of a layer's activations at a point, on these inputs. */
export function activationsAt(
  model: Model,
  inputs: Record<string, Traced>,
  layer: Layer,
  point: Exclude<ActivationKind, 'weight'>,
): Traced[] {
  const byModel = applications.get(inputs) ?? new Map<Model, Record<string, Traced>>();
  const values = byModel.get(model) ?? model.apply(inputs, { outputs: model.activations });
  applications.set(inputs, byModel.set(model, values));
  return activationNamesOf(layer, point).map((name) => values[name]);
}

/** One row for each position, with the features as its columns. */
export const featureRows = (x: Traced): Traced => reshape(x, [-1, x.shape[x.shape.length - 1]]);

/** The rows that a layer multiplies by its weight, seen as a matrix. A convolution's are its patches. */
export function weightRows(x: Traced, { kind, window, options }: Layer): Traced {
  if (kind !== 'conv') return featureRows(x);
  const { groups: _, ...sliding } = options;
  const width = window.reduce((total, size) => total * size, x.shape[x.shape.length - 1] as number);
  return reshape(patches(x, window, sliding), [-1, width]);
}

/** The sum over rows of their outer products. */
export const gram = (a: Traced, b = a): Traced => einsum('ni,nj->ij', a, b);

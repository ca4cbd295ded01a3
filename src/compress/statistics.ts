/** Statistics of a model's activations, gathered in one pass over the data. No activation leaves its kernel. */
import type { Tensor } from '../ir/tensor.js';
import { dtypeOf } from '../ir/tensor.js';
import { type Data, exampleCount } from '../nn/batches.js';
import { activationName, type Layer } from '../nn/layer.js';
import { type Model, type TargetOptions, targetOf } from '../nn/model.js';
import { rows } from '../nn/predict.js';
import { patches } from '../ops/conv.js';
import { einsum } from '../ops/einsum.js';
import { add, cast } from '../ops/elementwise.js';
import { reshape } from '../ops/reshape.js';
import { compile } from '../runtime/compile.js';
import type { Kernel } from '../runtime/kernel.js';
import { type ProgressOptions, progressReporter } from '../runtime/progress.js';
import type { Traced } from '../runtime/traced.js';
import { fixedBatchOf } from './checks.js';

export interface PassOptions extends TargetOptions, ProgressOptions {
  /** How many examples go through the model at once; 64 by default. */
  batchSize?: number;
}

/**
 * Adds up, in f64, what `measure` gives for each batch. It is traced with the model's inputs, so it can `apply` that
 * model or any other. A model of a fixed batch size leaves out the examples that do not fill a last batch.
 */
export async function sumOverBatches<Name extends string>(
  model: Model,
  data: Data,
  measure: (inputs: Record<string, Traced>) => Record<Name, Traced>,
  options: PassOptions,
): Promise<Record<Name, Tensor>> {
  const fixed = fixedBatchOf(model);
  const [size, count] = [fixed ?? options.batchSize ?? 64, exampleCount(data) - (exampleCount(data) % (fixed ?? 1))];
  const [report, totals] = [progressReporter(count, options), new Map<string, Tensor>()];
  const kernels = new Map<number, Kernel>();
  try {
    for (let start = 0; start < count; start += size) {
      await report(start);
      const length = Math.min(size, count - start);
      const batch = model.inputs.map((name) => [name, rows(data[name], start, start + length)] as const);
      const inputs = Object.fromEntries(
        batch.map(([name, { shape, data }]) => [name, { shape, dtype: dtypeOf(data) }]),
      );
      const kernel = kernels.get(length) ?? ((await compile(measure, { inputs, ...targetOf(options) })) as Kernel);
      kernels.set(length, kernel);
      for (const [name, value] of Object.entries(await kernel.run(Object.fromEntries(batch)))) {
        const total = totals.get(name);
        totals.set(name, total ? add(total, value) : cast(value, 'f64'));
      }
    }
    await report(count);
  } finally {
    for (const kernel of kernels.values()) kernel.dispose();
  }
  return Object.fromEntries(totals) as Record<Name, Tensor>;
}

/** A layer's input or product in each of its uses. */
export function activationsAt(
  model: Model,
  inputs: Record<string, Traced>,
  { name, uses }: Layer,
  point: 'input' | 'product' | 'output',
): Traced[] {
  const outputs = Array.from({ length: uses }, (_, at) => activationName(name, point, at + 1));
  return Object.values(model.apply(inputs, { outputs }));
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

/** Runs a model over a data set, a batch at a time. */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import { type ProgressOptions, progressReporter } from '../base/progress.js';
import { copyOf, elementCount, type Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { asData, emptyBatch, exampleCount } from './batches.js';
import type { InferenceOptions } from './inference.js';
import {
  checkIsModel,
  checkWholeBatches,
  fixedBatchOf,
  type Model,
  TARGET_OPTIONS,
  type TargetOptions,
} from './model.js';

const DEFAULT_BATCH_SIZE = 256;

/** A view of the examples from `start` up to `end`. */
export function rows({ data, shape }: Tensor, start: number, end: number): Tensor {
  const length = elementCount(shape.slice(1));
  return { data: data.subarray(start * length, end * length), shape: shape.with(0, end - start) };
}

/**
 * Runs a model on many examples, by default in batches of 256, or of the model's fixed batch size, which must then
 * divide their number.
 *
 * @param model What to run.
 * @param data A tensor for each input, with the examples along its first axis. Others, such as labels, are ignored.
 * @param options The `outputs` to give, the `batchSize` and the back end.
 * @example
 * const inputs = { x: [dim('n', 64), 8] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 2 }) }), { inputs });
 * (await predict(model, { x: randomNormal([1000, 8]) })).y.shape; // => [1000, 2]
 */
export async function predict<Input extends string, Output extends string, Name extends string = Output>(
  model: Model<Input, Output>,
  data: Record<NoInfer<Input>, TensorLike>,
  options: TargetOptions & ProgressOptions & InferenceOptions & { outputs?: readonly Name[] } = {},
): Promise<Record<Name, Tensor>> {
  checkOptions(
    options,
    [...TARGET_OPTIONS, 'outputs', 'batchSize', 'rebuildWeights', 'onProgress', 'signal'],
    'predict',
  );
  checkIsModel('predict', model);
  const fixed = fixedBatchOf(model);
  const {
    onProgress,
    signal,
    batchSize: maxBatchSize = fixed ?? DEFAULT_BATCH_SIZE,
    outputs = model.outputs,
    ...rest
  } = options;
  const examples = asData(data);
  const count = exampleCount(examples);
  checkWholeBatches(model, count);
  const batchSize = Math.min(maxBatchSize, count);
  const report = progressReporter(count, { onProgress, signal });
  const copies = model.inputs
    .filter((name) => Object.hasOwn(examples, name))
    .map((name) => [name, copyOf(examples[name])] as const);
  const kernel = await model.compileFor(Math.ceil(count / batchSize), { ...rest, outputs, batchSize });
  try {
    let results: Record<string, Tensor> | undefined;
    for (let start = 0; start < count; start += batchSize) {
      await report(start);
      const end = Math.min(count, start + batchSize);
      const inputs = copies.map(([name, tensor]) => [name, rows(tensor, start, end)]);
      const found: Record<string, Tensor> = await kernel.run(Object.fromEntries(inputs));
      for (const [name, { data: values, shape }] of Object.entries(found)) {
        if (shape[0] !== end - start)
          throw new EinloomError(
            'shape',
            `'${name}' has shape ${formatShape(shape)}, which is not one row for each example.`,
          );
        results ??= emptyBatch(found, count);
        rows(results[name], start, end).data.set(values);
      }
    }
    await report(count);
    return results as Record<Name, Tensor>;
  } finally {
    kernel.dispose();
  }
}

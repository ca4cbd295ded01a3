/** Cuts data into batches along its first axis. */

import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensors, type TensorLike } from '../base/foreign.js';
import { createRandom } from '../base/random.js';
import { allocate, describeValue, dtypeOf, elementCount, type ReadonlyTensor, type Tensor } from '../base/tensor.js';
import { checkPlainTensor } from '../ops/elements.js';

/** Tensors by name, each with the examples along its first axis. */
export type Data = Readonly<Record<string, Tensor>>;

/** `Data` that is only read, so that its shapes may be `readonly`. */
export type ReadonlyData = Readonly<Record<string, ReadonlyTensor>>;

/** A caller's data, with the tensors of other libraries made plain. */
export function asData(data: Readonly<Record<string, TensorLike>>): Data {
  return asTensors(data, (name) => `The data '${name}'`);
}

/** How many examples there are, which all the tensors must agree on. */
export function exampleCount(data: Data): number {
  const entries =
    typeof data === 'object' && data !== null && !ArrayBuffer.isView(data.data) ? Object.entries(data) : [];
  if (entries.length === 0)
    throw new EinloomError(
      'argument',
      `The data must be an object of tensors, such as { x, labels }, but is ${describeValue(data)}.`,
    );
  const [[firstName, first]] = entries;
  for (const [name, value] of entries) {
    checkPlainTensor(value, `The data '${name}'`);
    if (!value.shape[0]) throw new EinloomError('shape', `The data '${name}' has no examples along its first axis.`);
    if (value.shape[0] === first.shape[0]) continue;
    throw new EinloomError(
      'shape',
      `The data '${firstName}' has ${first.shape[0]} examples, but '${name}' has ${value.shape[0]}.`,
    );
  }
  return first.shape[0];
}

/** Tensors for this many examples. */
export function emptyBatch(data: Data, size: number): Record<string, Tensor> {
  const blank = ({ data: values, shape }: Tensor): Tensor => ({
    data: allocate(dtypeOf(values) as DType, shape.with(0, size)),
    shape: shape.with(0, size),
  });
  return Object.fromEntries(Object.entries(data).map(([name, value]) => [name, blank(value)]));
}

/** Copies the examples with these numbers into a batch. */
export function fillBatch(batch: Data, data: Data, examples: ArrayLike<number>): void {
  for (const [name, { data: values, shape }] of Object.entries(data)) {
    const length = elementCount(shape.slice(1));
    const target = batch[name].data;
    for (let at = 0; at < examples.length; at++)
      target.set(values.subarray(examples[at] * length, (examples[at] + 1) * length), at * length);
  }
}

/** A copy of these examples. */
export function picked(data: Data, examples: ArrayLike<number>): Data {
  const result = emptyBatch(data, examples.length);
  fillBatch(result, data, examples);
  return result;
}

/** The numbers of the examples, in a Fisher-Yates shuffle. Without a seed, they stay in order. */
export function exampleOrder(count: number, seed?: number): Int32Array {
  const order = Int32Array.from({ length: count }, (_, at) => at);
  const random = seed === undefined ? undefined : createRandom(seed);
  for (let at = count - 1; random && at > 0; at--) {
    const other = Math.floor(random() * (at + 1));
    [order[at], order[other]] = [order[other], order[at]];
  }
  return order;
}

/** Cuts matrices into blocks. Those at the edges may stick out, and are filled with zeros. */

import { elementCount, type Tensor } from '../../base/tensor.js';
import { viewed } from '../../decompose/diagram.js';
import { einsum } from '../../ops/einsum.js';

/** How many blocks cover each axis. */
export const blockCounts = (shape: readonly number[], block: readonly number[]): number[] =>
  shape.map((size, axis) => Math.ceil(size / block[axis]));

/** From `[...window, inputs, outputs]` to `[tap, p, q, x, y]`: the entry `[x, y]` of the block `[p, q]` of each tap. */
export function toBlocks(weight: Tensor, [x, y]: readonly number[]): Tensor {
  const shape = weight.shape.slice(-2);
  const [p, q] = blockCounts(shape, [x, y]);
  const taps = elementCount(weight.shape.slice(0, -2));
  const expression = `[t, ${x}*p + x, ${y}*q + y] -> [t, p, q, x, y]`;
  return einsum(expression, viewed(weight, [taps, ...shape]), { sizes: { p, q, x, y } });
}

/** Each matrix along the last two axes, without a copy. */
export function eachBlock({ data, shape }: Tensor): Tensor[] {
  const block = shape.slice(-2);
  const size = elementCount(shape.slice(-2));
  return Array.from({ length: data.length / size }, (_, at) => ({
    data: data.subarray(at * size, (at + 1) * size),
    shape: block,
  }));
}

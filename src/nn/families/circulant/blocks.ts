/**
 * A weight cut into square blocks. In the index expressions of this folder, `t` is a tap of the window, `i` and `u` are
 * an output's block and its place in that block, and `j` and `v` are the same for an input.
 */

import { elementCount } from '../../../base/tensor.js';
import { type ConvOptions, conv } from '../../../ops/conv.js';
import { einsum } from '../../../ops/einsum.js';
import { pad } from '../../../ops/pad.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { WeightInfo } from '../../layer.js';
import type { Weight } from '../../structure.js';
import { blockCounts } from '../blocks.js';

export interface BlockGrid {
  readonly layer: WeightInfo;
  /** The side of a block. */
  readonly size: number;
  readonly taps: number;
  /** The number of blocks along the outputs. */
  readonly rows: number;
  /** The number of blocks along the inputs. */
  readonly columns: number;
}

/** The blocks that cover a layer's weight. */
export function gridOf(layer: WeightInfo, size: number): BlockGrid {
  const [rows, columns] = blockCounts([layer.outputs, layer.inputs], [size, size]);
  return { layer, size, taps: elementCount(layer.window), rows, columns };
}

/** The shape of a parameter with `length` numbers for each block. */
export const perBlock = ({ layer, rows, columns }: BlockGrid, length: number): number[] => [
  ...layer.window,
  rows,
  columns,
  length,
];

const cropped = (x: Traced, axis: number, stop: number): Traced =>
  x.shape.at(axis) === stop ? x : slice(x, { axis, stop });

/** The dense weight of blocks `[t, j, v, i, u]`, without the padding. */
export function fromBlocks(blocks: Traced, { layer, size, rows, columns }: BlockGrid): Traced {
  const padded = reshape(blocks, [...layer.window, columns * size, rows * size]);
  return cropped(cropped(padded, -2, layer.inputs), -1, layer.outputs);
}

/** Takes `[..., j, v]` to `[..., i, u]`: as a convolution if it has `options`, and otherwise as a dense layer. */
export type BlockProduct = (x: Traced, options?: ConvOptions) => Traced;

/** A weight that is applied by `product`, between padding and cropping. */
export function blockWeight({ layer, size, rows, columns }: BlockGrid, whole: Traced, product: BlockProduct): Weight {
  const apply = (x: Traced, options?: ConvOptions): Traced => {
    const missing = columns * size - layer.inputs;
    const padded = missing > 0 ? pad(x, [[0, missing]], { axis: [-1] }) : x;
    const y = product(reshape(padded, [...x.shape.slice(0, -1), columns, size]), options);
    return cropped(reshape(y, [...y.shape.slice(0, -2), rows * size]), -1, layer.outputs);
  };
  // A block may straddle two groups, which read different inputs.
  const convolve = (x: Traced, options: ConvOptions): Traced =>
    (options.groups ?? 1) > 1 ? conv(x, whole, options) : apply(x, options);
  return { whole, multiply: (x) => apply(x), convolve };
}

/** Independent layers side by side: `x` is `[..., lane, in]`, and the kernel `[t, in, lane, out]`. */
export function laneProduct(x: Traced, kernel: Traced, { layer }: BlockGrid, options?: ConvOptions): Traced {
  const [, inputs, lanes, outputs] = kernel.shape as number[];
  if (!options) return einsum('...la,alb->...lb', x, reshape(kernel, [inputs, lanes, outputs]));
  const y = conv(
    reshape(x, [...x.shape.slice(0, -2), lanes * inputs]),
    reshape(kernel, [...layer.window, inputs, lanes * outputs]),
    { ...options, groups: lanes },
  );
  return reshape(y, [...y.shape.slice(0, -1), lanes, outputs]);
}

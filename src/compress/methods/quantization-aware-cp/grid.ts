/** The paper's two quantizers, with one scale for a tensor. */

import type { Tensor } from '../../../base/tensor.js';
import { type Grid, gridFor, integersOn, valuesOn } from '../../../decompose/grid.js';
import { cast, mul } from '../../../ops/elementwise.js';
import type { Traced } from '../../../runtime/trace/traced.js';

export interface Quantizer {
  readonly bits: number;
  readonly quantizer: 'leastSquares' | 'minMax';
}

/** A tensor on a grid: its integers, and the values that they stand for. */
export interface Gridded<T extends Tensor | Traced = Tensor> extends Grid<T> {
  readonly integers: T;
  readonly values: T;
}

/** Chooses a grid for `x`, and rounds to it. */
export function rounded<T extends Tensor | Traced>(x: T, { bits, quantizer }: Quantizer): Gridded<T> {
  const floats = cast(x, 'f32') as T;
  const grid = gridFor(floats, { bits, method: quantizer === 'minMax' ? 'affine' : quantizer });
  const integers = integersOn(floats, grid);
  return { ...grid, integers, values: valuesOn(integers, grid) };
}

/** The same integers for a tensor that is `factor` times as large. */
export const times = (grid: Gridded, factor: number): Gridded => ({
  ...grid,
  scale: mul(grid.scale, factor),
  values: mul(grid.values, factor),
});

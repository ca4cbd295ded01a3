/** The paper's two quantizers, with one scale for a tensor: `x ~ scale * (integers - zeroPoint)`. */

import type { Tensor } from '../../../base/tensor.js';
import { CANDIDATES, MIN_SCALE } from '../../../decompose/quantize.js';
import { abs, add, cast, clamp, div, maximum, minimum, mul, round, square, sub } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { argmin, max, min, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { tensor } from '../../../ops/tensor.js';
import { fused } from '../../../runtime/trace/lift.js';
import type { Traced } from '../../../runtime/trace/traced.js';

export interface GridOptions {
  readonly bits: number;
  readonly quantizer: 'leastSquares' | 'minMax';
}

/** A tensor on a grid. */
export interface Gridded<T = Tensor> {
  /** Whole numbers, held as floats. */
  readonly integers: T;
  readonly scale: T;
  readonly zeroPoint: T;
  /** What they stand for. */
  readonly values: T;
}

/** Of a scan of symmetric ranges, the one with the least squared error. */
function leastSquaresScale(x: Traced, half: number): Traced {
  const widest = div(max(abs(x)), half - 0.5);
  const scales = maximum(mul(widest, tensor(CANDIDATES)), MIN_SCALE);
  const steps = mul(reshape(x, [1, -1]), reshape(div(1, scales), [-1, 1]));
  const errors = sum(square(sub(steps, clamp(round(steps), -half, half - 1))), { axis: 1 });
  return gather(scales, argmin(mul(errors, tensor(CANDIDATES.map((multiple) => multiple ** 2)))));
}

function gridFor(x: Traced, { bits, quantizer }: GridOptions): Pick<Gridded<Traced>, 'scale' | 'zeroPoint'> {
  const half = 2 ** (bits - 1);
  if (quantizer === 'leastSquares') {
    const scale = leastSquaresScale(x, half);
    return { scale, zeroPoint: mul(scale, 0) };
  }
  // A range that holds zero is never empty, unless all is zero.
  const low = minimum(min(x), 0);
  const high = maximum(max(x), 0);
  const scale = maximum(div(sub(high, low), 2 * half - 1), MIN_SCALE);
  return { scale, zeroPoint: sub(-half, round(div(low, scale))) };
}

/** Chooses a grid for `x`, and rounds to it. */
export function project(x: Traced, quantizer: GridOptions): Gridded<Traced> {
  const half = 2 ** (quantizer.bits - 1);
  const { scale, zeroPoint } = gridFor(x, quantizer);
  const integers = clamp(add(round(div(x, scale)), zeroPoint), -half, half - 1);
  return { integers, scale, zeroPoint, values: mul(sub(integers, zeroPoint), scale) };
}

/** A grid as a list, such as a kernel gives. `fromParts` reads it back. */
export const partsOf = <T>({ integers, scale, zeroPoint, values }: Gridded<T>): T[] => [
  integers,
  scale,
  zeroPoint,
  values,
];

export const fromParts = ([integers, scale, zeroPoint, values]: readonly Tensor[]): Gridded => ({
  integers,
  scale,
  zeroPoint,
  values,
});

/** `project`, on a tensor. */
export function rounded(x: Tensor, quantizer: GridOptions): Gridded {
  const key = `rounded ${quantizer.quantizer} ${quantizer.bits}`;
  return fromParts(fused(key, [cast(x, 'f32')], (traced) => partsOf(project(traced, quantizer))));
}

/** The same integers for a tensor that is `factor` times as large. */
export const times = (grid: Gridded, factor: number): Gridded => ({
  ...grid,
  scale: mul(grid.scale, factor),
  values: mul(grid.values, factor),
});

/**
 * Quantization: `x ~ scale * (integers - zeroPoint)`, with one scale for each block of `x`. All but `packed` works on
 * tensors, where each call is one kernel, and on traced values.
 *   const grid = gridFor(x, { bits: 4, block: [1, 32], method: 'leastSquares' });
 *   packed(integersOn(x, grid), grid)   a stored tensor
 *   fakeQuantized(x, grid)              its values, with a gradient
 */

import type { DType, StoredType } from '../base/dtype.js';
import type { StoredTensor, Tensor } from '../base/tensor.js';
import { constant } from '../ir/build.js';
import {
  add,
  cast,
  clamp,
  div,
  equal,
  greater,
  less,
  maximum,
  minimum,
  mul,
  round,
  roundStraightThrough,
  square,
  stopGradient,
  sub,
  where,
} from '../ops/elementwise.js';
import { gather } from '../ops/lookup.js';
import { argmin, max, min, sum } from '../ops/reduce.js';
import { reshape } from '../ops/reshape.js';
import { toStored } from '../ops/stored.js';
import { fused } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';

type Values = Tensor | Traced;

/** The integers run from `-2^(bits - 1)` to `2^(bits - 1) - 1`. A symmetric range leaves the first out. */
export interface IntegerRange {
  readonly bits: number;
  readonly isSymmetric?: boolean;
}

export interface Grid<T extends Values | number = Tensor> extends IntegerRange {
  /** As in a stored tensor: a scalar, or with the rank of the values and one entry for each block. */
  readonly scale: T;
  /** The integer that stands for zero, in the shape of `scale`. Without one that is 0. */
  readonly zeroPoint?: T;
}

export interface GridOptions extends IntegerRange {
  /** The shape of the blocks, whose sizes divide the tensor's. By default one scalar serves the whole tensor. */
  readonly block?: readonly number[];
  /**
   * `minMax`, the default, takes the least scale that clips nothing, and `affine` does so with a zero point.
   * `leastSquares` seeks the least squared error, and never does worse than `minMax`.
   */
  readonly method?: 'minMax' | 'affine' | 'leastSquares';
}

/** The multiples of the min-max scale to try, from 0.2 to 1.2. A tie goes to the first. */
const MULTIPLES = [1, ...Array.from({ length: 51 }, (_, at) => (10 + at) / 50).filter((multiple) => multiple !== 1)];
const REFINEMENTS = 3;
/** The least normal f32. Below it a scale loses digits. */
const MIN_SCALE = 2 ** -126;

/** The narrowest stored type for integers of this many bits. */
export const integerTypeFor = (bits: number): StoredType => (bits <= 4 ? 'i4' : bits <= 6 ? 'i6' : 'i8');

export const greatestInteger = ({ bits }: IntegerRange): number => 2 ** (bits - 1) - 1;
const leastInteger = (range: IntegerRange): number => -greatestInteger(range) - (range.isSymmetric ? 0 : 1);
const clipped = (x: Traced, range: IntegerRange): Traced => clamp(x, leastInteger(range), greatestInteger(range));

/** One kernel on tensors, and part of the trace on traced values. */
const onEither = fused as unknown as <T extends Values>(
  key: string,
  values: readonly (Values | number)[],
  fn: (...values: Traced[]) => Traced[],
) => T[];

/** Every axis as two: the block, and the position in it. */
const inBlocks = (x: Traced, counts: readonly number[]): Traced =>
  reshape(
    x,
    counts.flatMap((count, at) => [count, (x.shape[at] as number) / count]),
  );

/** The axes of the positions in a block. They count from the end, so that an axis of candidates may come first. */
const withinBlocks = ({ shape }: Traced) => ({
  axis: shape.flatMap((_, at) => (at % 2 === 1 ? [at - shape.length] : [])),
  keepDims: true,
});

/** Scales are stored in f32, so they are rounded before they are judged. */
const storable = (scale: Traced): Traced => cast(cast(maximum(scale, MIN_SCALE), 'f32'), scale.dtype as DType);

function minMaxScale(blocks: Traced, range: IntegerRange): Traced {
  const above = div(max(blocks, withinBlocks(blocks)), greatestInteger(range));
  return storable(maximum(above, div(min(blocks, withinBlocks(blocks)), leastInteger(range))));
}

/** The error has many local minima, so a scan comes first. Then the scale is fitted to the integers that it gives. */
function leastSquaresScale(blocks: Traced, range: IntegerRange): Traced {
  const within = withinBlocks(blocks);
  const widest = minMaxScale(blocks, range);
  // In units of the widest scale, where no square leaves the range of f32.
  const errorAt = (scale: Traced): Traced => {
    const steps = div(blocks, scale);
    return mul(sum(square(sub(steps, clipped(round(steps), range))), within), square(div(scale, widest)));
  };
  const multiples = new Traced(constant(MULTIPLES, [MULTIPLES.length], blocks.dtype as DType));
  const errors = errorAt(storable(mul(widest, reshape(multiples, [-1, ...blocks.shape.map(() => 1)]))));
  let best = storable(mul(widest, gather(multiples, argmin(errors, { axis: 0 }))));
  let least = min(errors, { axis: 0 });
  for (let step = 0; step < REFINEMENTS; step++) {
    const integers = clipped(round(div(blocks, best)), range);
    const energy = sum(square(integers), within);
    const fitted = storable(where(greater(energy, 0), div(sum(mul(blocks, integers), within), energy), best));
    const error = errorAt(fitted);
    best = where(less(error, least), fitted, best);
    least = minimum(error, least);
  }
  return best;
}

/** The scale and the zero point of a range that spans the values and zero. */
function affineParts(blocks: Traced, range: IntegerRange): Traced[] {
  const low = minimum(min(blocks, withinBlocks(blocks)), 0);
  const high = maximum(max(blocks, withinBlocks(blocks)), 0);
  const scale = storable(div(sub(high, low), greatestInteger(range) - leastInteger(range)));
  return [scale, sub(leastInteger(range), round(div(low, scale)))];
}

/** Chooses a grid for `x`. No gradient passes through the choice. */
export function gridFor<T extends Values>(x: T, { bits, isSymmetric, block, method }: GridOptions): Grid<T> {
  const range = { bits, isSymmetric };
  const [scale, zeroPoint] = onEither<T>(
    `gridFor ${[bits, isSymmetric, method, block && `[${block}]`]}`,
    [x],
    (values) => {
      const counts = values.shape.map((size, at) => (block ? (size as number) / block[at] : 1));
      const blocks = inBlocks(stopGradient(values), counts);
      const scaleOf = method === 'leastSquares' ? leastSquaresScale : minMaxScale;
      const parts = method === 'affine' ? affineParts(blocks, range) : [scaleOf(blocks, range)];
      return parts.map((part) => reshape(part, block ? counts : []));
    },
  );
  return { ...range, scale, ...(zeroPoint && { zeroPoint }) };
}

/** Elementwise work on values in the shape of `x`, each beside the scale and the zero point of its block. */
function blockwise<T extends Values>(
  name: string,
  operands: readonly T[],
  grid: Grid<Values | number>,
  fn: (operands: Traced[], scale: Traced, zeroPoint?: Traced) => Traced,
): T {
  const parts = grid.zeroPoint === undefined ? [grid.scale] : [grid.scale, grid.zeroPoint];
  const key = `${name} ${[grid.bits, grid.isSymmetric, operands.length]}`;
  return onEither<T>(key, [...operands, ...parts], (...traced) => {
    const counts = traced[operands.length].shape as number[];
    const { shape } = traced[0];
    const canBroadcast = counts.every((count, at) => count === 1 || count === shape[at]);
    const all = canBroadcast ? traced : traced.map((value) => inBlocks(value, counts));
    const result = fn(all.slice(0, operands.length), all[operands.length], all[operands.length + 1]);
    return [canBroadcast ? result : reshape(result, shape)];
  })[0];
}

/** The nearest integers, held as floats. `dither` is added first: uniform in [-0.5, 0.5), it rounds without bias. */
export function integersOn<T extends Values>(x: T, grid: Grid<Values | number>, dither?: T): T {
  return blockwise('integersOn', dither ? [x, dither] : [x], grid, ([values, noise], scale, zeroPoint) => {
    const steps = div(values, scale);
    const nearest = roundStraightThrough(noise ? add(steps, noise) : steps);
    const free = zeroPoint ? add(nearest, zeroPoint) : nearest;
    const integers = clipped(free, grid);
    // `clamp` would pass only half of the gradient at the least and the greatest integer.
    return where(equal(free, integers), free, stopGradient(integers));
  });
}

/** What integers stand for. */
export function valuesOn<T extends Values>(integers: T, grid: Grid<Values | number>): T {
  return blockwise('valuesOn', [integers], grid, ([values], scale, zeroPoint) =>
    mul(zeroPoint ? sub(values, zeroPoint) : values, scale),
  );
}

/**
 * The nearest values of the grid. Where nothing is clipped the slope is 1 for `x`, and the integer less `x / scale` for
 * the scale. Elsewhere it is 0 for `x`, and the integer for the scale.
 */
export const fakeQuantized = <T extends Values>(x: T, grid: Grid<Values | number>, dither?: T): T =>
  valuesOn(integersOn(x, grid, dither), grid);

/** A stored tensor has no zero point, so with one this stands for values that are higher by `scale * zeroPoint`. */
export const packed = (integers: Tensor, { bits, scale }: Grid): StoredTensor => ({
  ...toStored(integers, integerTypeFor(bits)),
  scale: cast(scale, 'f32'),
});

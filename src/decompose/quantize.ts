/** Scales for integer weights. Each kernel here sees every axis as two: the block, and the position in it. */

import type { StoredType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import type { StoredTensor, Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { type Axes, axesOf, isList, perAxis, refuse, whole } from '../ops/arguments.js';
import { cast, clamp, div, greater, less, maximum, mul, round, square, sub, where } from '../ops/elementwise.js';
import { max, min, sum } from '../ops/reduce.js';
import { toStored } from '../ops/stored.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import { fused } from '../runtime/trace/lift.js';
import type { Traced } from '../runtime/trace/traced.js';
import { viewed } from './diagram.js';
import { checkReal, type Decomposable, finiteValues } from './target.js';

/** The options of `quantize`. */
export interface QuantizeOptions extends BackendOptions {
  /** From 2 to 8, which is the default. They are stored in the narrowest of `i4`, `i6` and `i8` that holds them. */
  bits?: number;
  /** `minMax`, the default, takes the least scale that clips nothing. `leastSquares` seeks the least squared error. */
  method?: 'minMax' | 'leastSquares';
  /** One scale for each position along these axes. By default one scale serves the whole tensor. */
  axis?: Axes;
  /** One scale for each run of this length along the last axis, or for each block of this shape. */
  blockSize?: number | readonly number[];
}

/** The multiples of the min-max scale to try, from 0.2 to 1.2. */
export const CANDIDATES = Array.from({ length: 51 }, (_, at) => (10 + at) / 50);
const REFINEMENTS = 3;
/** The least normal f32. Below it a scale loses digits. */
export const MIN_SCALE = 2 ** -126;

/** The narrowest stored type for integers of this many bits. */
export const integerTypeFor = (bits: number): StoredType => (bits <= 4 ? 'i4' : bits <= 6 ? 'i6' : 'i8');

function blockShape(shape: readonly number[], { axis, blockSize }: QuantizeOptions): number[] {
  if (blockSize === undefined) {
    const channels = axesOf('quantize', axis ?? [], shape);
    return shape.map((size, at) => (channels.includes(at) ? 1 : size));
  }
  if (axis !== undefined) refuse('quantize', 'axis', 'left out when `blockSize` is given', axis);
  const given = isList(blockSize) ? blockSize : shape.map((_, at) => (at === shape.length - 1 ? blockSize : 1));
  const sizes = perAxis('quantize', 'blockSize', given, shape.length).map((size) =>
    whole('quantize', 'blockSize', size, 1),
  );
  if (sizes.every((size, at) => shape[at] % size === 0)) return sizes;
  throw new EinloomError('shape', `quantize: blocks of ${formatShape(sizes)} do not divide ${formatShape(shape)}.`);
}

const withinBlocks = (x: Traced) => ({ axis: x.shape.flatMap((_, at) => (at % 2 === 1 ? [at] : [])), keepDims: true });

/** Scales are stored in f32, so they are rounded before they are judged. */
const storable = (scale: Traced): Traced => cast(cast(maximum(scale, MIN_SCALE), 'f32'), 'f64');

/** The integers run from `-half` to `half - 1`. */
const levels = (x: Traced, scale: Traced, half: number): Traced => clamp(round(div(x, scale)), -half, half - 1);

function minMaxScale(blocks: Tensor, half: number): Tensor {
  return fused(`minMaxScale ${half}`, [blocks], (x) => [
    storable(maximum(div(max(x, withinBlocks(x)), half - 1), div(min(x, withinBlocks(x)), -half))),
  ])[0];
}

/** The error has many local minima, so a scan comes first. Then the scale is fitted to the integers that it gives. */
function leastSquaresScale(blocks: Tensor, half: number, widest: Tensor): Tensor {
  let best = widest;
  let least = mul(widest, Infinity);
  const consider = (candidate: Tensor): void => {
    [best, least] = fused(`betterScale ${half}`, [blocks, candidate, best, least], (x, tried, kept, keptError) => {
      const scale = storable(tried);
      const error = sum(square(sub(div(x, scale), levels(x, scale, half))), withinBlocks(x));
      const absolute = mul(error, square(scale));
      const isBetter = less(absolute, keptError);
      return [where(isBetter, scale, kept), where(isBetter, absolute, keptError)];
    });
  };
  for (const multiple of [1, ...CANDIDATES]) consider(mul(widest, multiple));
  for (let step = 0; step < REFINEMENTS; step++) {
    const [fitted] = fused(`fittedScale ${half}`, [blocks, best], (x, scale) => {
      const integers = levels(x, scale, half);
      const energy = sum(square(integers), withinBlocks(x));
      return [where(greater(energy, 0), div(sum(mul(x, integers), withinBlocks(x)), energy), scale)];
    });
    consider(fitted);
  }
  return best;
}

/**
 * Rounds a tensor to `scale * q`, with `q = clamp(round(x / scale), -2^(bits - 1), 2^(bits - 1) - 1)`, as a stored
 * tensor that ops and kernels read directly. The grid has no offset, so zero stays zero. The search for the scale of
 * least squared error follows Cherniuk et al. (2023), and never does worse than min-max.
 */
export function quantize(tensor: Decomposable | TensorLike, options: QuantizeOptions = {}): StoredTensor {
  if (namesBackend(options)) return onBackend(options, (rest) => quantize(tensor, rest));
  checkOptions(options, ['bits', 'method', 'axis', 'blockSize', ...BACKEND_OPTIONS], 'quantize');
  const { bits = 8, method, axis, blockSize } = options;
  checkCount(bits, 2, 'bits', 8);
  checkChoice(method, ['minMax', 'leastSquares'], 'method');
  const { x, peak } = finiteValues('quantize', tensor);
  checkReal('The argument of quantize', x);
  if (!Number.isFinite(Math.fround(peak))) {
    throw new EinloomError('dtype', `quantize gives f32 values, which cannot be as large as ${peak}.`);
  }
  const sizes = blockShape(x.shape, options);
  const counts = x.shape.map((size, at) => size / sizes[at]);
  const blocks = viewed(
    x,
    counts.flatMap((count, at) => [count, sizes[at]]),
  );
  const half = 2 ** (bits - 1);
  const widest = minMaxScale(blocks, half);
  const scale = method === 'leastSquares' ? leastSquaresScale(blocks, half, widest) : widest;
  const [integers] = fused(`levels ${half}`, [blocks, scale], (values, step) => [levels(values, step, half)]);
  const stored = toStored(viewed(integers, x.shape), integerTypeFor(bits));
  return { ...stored, scale: viewed(cast(scale, 'f32'), axis === undefined && blockSize === undefined ? [] : counts) };
}

/** Tensors of seeded random numbers. */

import { type ComplexType, type DType, type FloatType, isComplexType, realTypeOf } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkOptions } from '../base/options.js';
import { createRandom } from '../base/random.js';
import { describeValue, type TensorOf } from '../base/tensor.js';
import { blank, type TensorOptions } from './elements.js';

/** The options of all that makes random tensors. */
export interface RandomOptions<D extends DType> extends TensorOptions<D> {
  /** Equal seeds give equal tensors. The default is 0. */
  seed?: number;
}

/** The options of `randomUniform`. */
export interface UniformOptions<D extends DType = DType> extends RandomOptions<D> {
  /** The lower bound, which can be drawn. The default is 0. */
  low?: number;
  /** The upper bound, which is never drawn. The default is 1. */
  high?: number;
}

/** The options of `randomNormal`. */
export interface NormalOptions<D extends FloatType | ComplexType = FloatType> extends RandomOptions<D> {
  /** The center of the distribution. The default is 0. */
  mean?: number;
  /** The standard deviation. The default is 1. */
  std?: number;
}

function refuse(caller: string, rule: string, values: Record<string, unknown>): never {
  const found = Object.entries(values).map(([name, value]) => `${name} is ${describeValue(value)}`);
  throw new EinloomError('argument', `${caller} needs ${rule}, but ${found.join(' and ')}.`);
}

/** Draws from [low, high), with both bounds first rounded to the type, so that rounding a draw cannot pass them. */
function uniformSampler(random: () => number, low: number, high: number, dtype: DType): () => number {
  const round = dtype === 'f32' ? Math.fround : Number;
  const start = round(low);
  const end = round(high);
  if (![low, high, end - start].every(Number.isFinite) || start >= end) {
    refuse('randomUniform', `finite ${dtype} bounds with low below high`, { low, high });
  }
  if (dtype === 'i32') {
    if ((low | 0) !== low || ((high - 1) | 0) !== high - 1)
      refuse('randomUniform', '32-bit integer bounds', { low, high });
    return () => low + Math.floor(random() * (high - low));
  }
  return () => {
    const value = round(start + random() * (end - start));
    return value < end ? value : start;
  };
}

/**
 * Seeded uniform numbers in [low, high), f32 by default. With `dtype: 'i32'` they are integers. A complex one has two such parts.
 *
 * @param shape The size of each axis.
 * @param options `low` and `high`, which are 0 and 1 by default, the `seed` and the `dtype`. Equal seeds give equal
 *   numbers.
 * @example
 * const dice = randomUniform([1000], { low: 1, high: 7, dtype: 'i32', seed: 1 });
 * [min(dice), max(dice)]; // => [1, 6]
 */
export function randomUniform<D extends DType = 'f32'>(
  shape: readonly number[],
  options: UniformOptions<D> = {},
): TensorOf<NoInfer<D>> {
  checkOptions(options, ['seed', 'low', 'high', 'dtype'], 'randomUniform');
  const { seed = 0, low = 0, high = 1, dtype } = options;
  const result = blank(shape, dtype, 'randomUniform');
  const sample = uniformSampler(createRandom(seed), low, high, realTypeOf(dtype ?? 'f32'));
  for (let at = 0; at < result.data.length; at++) result.data[at] = sample();
  return result;
}

/**
 * Seeded normally distributed numbers, f32 by default. The two parts of a complex one each have half its variance.
 *
 * @param shape The size of each axis.
 * @param options `mean` and `std`, which are 0 and 1 by default, the `seed` and the `dtype`. Equal seeds give equal
 *   numbers.
 * @example
 * randomNormal([64, 32], { std: 0.1, seed: 1 }).shape; // => [64, 32]
 */
export function randomNormal<D extends FloatType | ComplexType = 'f32'>(
  shape: readonly number[],
  options: NormalOptions<D> = {},
): TensorOf<NoInfer<D>> {
  checkOptions(options, ['seed', 'mean', 'std', 'dtype'], 'randomNormal');
  const { seed = 0, mean = 0, std = 1, dtype } = options;
  if (![mean, std].every(Number.isFinite) || std < 0) {
    refuse('randomNormal', 'a finite mean and a finite std from 0 up', { mean, std });
  }
  if ((dtype as DType) === 'i32')
    throw new EinloomError('dtype', "randomNormal makes floats or complex numbers, not 'i32'.");
  const result = blank(shape, dtype, 'randomNormal');
  const { data } = result;
  const random = createRandom(seed);
  const spread = isComplexType(dtype) ? std * Math.SQRT1_2 : std;
  const oddMean = isComplexType(dtype) ? 0 : mean;
  // The Box-Muller transform gives two values from two draws.
  for (let at = 0; at < data.length; at += 2) {
    const radius = spread * Math.sqrt(-2 * Math.log(1 - random()));
    const angle = 2 * Math.PI * random();
    data[at] = mean + radius * Math.cos(angle);
    if (at + 1 < data.length) data[at + 1] = oddMean + radius * Math.sin(angle);
  }
  return result;
}

/** How factors share their magnitudes, and their rounding to 8 bits. */

import type { Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import { abs, cast, div, greater, mul, roundStraightThrough, stopGradient, where } from '../../../ops/elementwise.js';
import { max } from '../../../ops/reduce.js';
import type { Result } from '../../../runtime/trace/lift.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { TINY } from '../../steps/statistics.js';
import type { Form, FormFactors, SearchedWeight } from './form.js';

/** The integers run from minus this to this. */
const LEVELS = 127;

/** The scales of a bond would multiply, so only one factor on it has them: this one. */
const scaledFactorOf = ({ inputs }: Form, bond: string): number => (bond === 'r' ? 0 : inputs.length - 1);

/** The axis of a factor that has a scale for each position. Without one, the factor has a single scale. */
export function channelAxis(
  { outputAxis }: SearchedWeight,
  form: Form | undefined,
  factor: number,
): number | undefined {
  if (!form) return outputAxis;
  return form.bonds.some((bond) => scaledFactorOf(form, bond) === factor) ? form.inputs[factor].length - 1 : undefined;
}

/** The greatest magnitude in each channel, or 1 in one of zeros. */
export function peaks<T extends Tensor | Traced>(x: T, channel: number | undefined): Result<T> {
  const axis = x.shape.flatMap((_, at) => (at === channel ? [] : at));
  const peak = max(abs(x as Tensor), { axis, keepDims: true });
  return where(greater(peak, TINY), peak, 1) as Result<T>;
}

/** `levels * scale` is near to `x`. The gradient passes through the rounding. */
export function rounded<T extends Tensor | Traced>(x: T, channel: number | undefined): Record<'levels' | 'scale', T> {
  const scale = stopGradient(div(peaks(x as Tensor, channel), LEVELS));
  return { levels: roundStraightThrough(div(x as Tensor, scale)) as T, scale: scale as T };
}

/**
 * The same network in f32, in which only the channels of the scaled factors differ in size. No factor is then much
 * larger than another, which keeps activations within the range of 16-bit floats.
 */
export function balanced({ form, factors }: FormFactors): FormFactors {
  if (!form) return { factors };
  const result = [...factors];
  for (const bond of form.bonds) {
    const scaled = scaledFactorOf(form, bond);
    for (const [at, labels] of form.inputs.entries()) {
      if (at === scaled || !labels.includes(bond)) continue;
      const peak = peaks(result[at], labels.indexOf(bond));
      result[at] = div(result[at], peak);
      result[scaled] = mul(result[scaled], viewed(peak, [peak.data.length]));
    }
  }
  const sizes = result.map((factor) => peaks(factor, undefined).data[0]);
  const mean = sizes.reduce((product, size) => product * size ** (1 / sizes.length), 1);
  return { form, factors: result.map((factor, at) => cast(mul(factor, mean / sizes[at]), 'f32')) };
}

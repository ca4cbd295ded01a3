/** How factors share their magnitudes. */

import type { Tensor } from '../../base/tensor.js';
import { abs, cast, div, greater, mul, where } from '../../ops/elementwise.js';
import { max } from '../../ops/reduce.js';
import { fused } from '../../runtime/trace/lift.js';
import { viewed } from '../diagram.js';
import type { Form } from './form.js';

/** A channel with nothing above this counts as zeros. */
const MIN_PEAK = 1e-30;

/** The scales of a bond would multiply, so only one factor on it has them: this one. */
const scaledFactorOf = ({ inputs }: Form, bond: string): number => (bond === 'r' ? 0 : inputs.length - 1);

/** The axis of a factor that has a scale for each position. Without one, the factor has a single scale. */
export function channelAxis(form: Form, factor: number): number | undefined {
  return form.bonds.some((bond) => scaledFactorOf(form, bond) === factor) ? form.inputs[factor].length - 1 : undefined;
}

/** The greatest magnitude in each channel, or 1 in one of zeros. */
function peaks(x: Tensor, channel: number | undefined): Tensor {
  return fused(`peaks ${channel}`, [x], (values) => {
    const peak = max(abs(values), { axis: x.shape.flatMap((_, at) => (at === channel ? [] : at)), keepDims: true });
    return [where(greater(peak, MIN_PEAK), peak, 1)];
  })[0];
}

/**
 * The same network in f32, in which only the channels of the scaled factors differ in size. No factor is then much
 * larger than another, which keeps activations within the range of 16-bit floats.
 */
export function balanced(form: Form, factors: readonly Tensor[]): Tensor[] {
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
  return result.map((factor, at) => cast(mul(factor, mean / sizes[at]), 'f32'));
}

/** Scales that a file can hold in 16 bits: each is an f16 times a power of two that all of a tensor's scales share. */

import type { TensorData } from '../base/tensor.js';

const FRACTION_BITS = 10;
/** The exponents of the least normal f16, of the greatest power of two in f16, and of the least f32 that is a unit. */
const LEAST_EXPONENT = -14;
const GREATEST_EXPONENT = 15;
const LEAST_UNIT = -100;

export function scaleUnit(scales: TensorData): number {
  const peak = (scales as Float32Array).reduce((most, scale) => Math.max(most, Math.abs(scale)), 0);
  return 2 ** Math.max(LEAST_UNIT, Math.ceil(Math.log2(peak)) - GREATEST_EXPONENT);
}

/** The nearest such scales that are above zero. */
export function roundedScales(scales: TensorData): Float32Array {
  const unit = scaleUnit(scales);
  return Float32Array.from(scales, (scale) => {
    const exponent = Math.max(LEAST_EXPONENT, Math.floor(Math.log2(scale / unit)));
    const step = unit * 2 ** (exponent - FRACTION_BITS);
    return step * Math.max(1, Math.round(scale / step));
  });
}

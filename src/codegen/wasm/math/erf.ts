/** The error function, by one formula for all arguments, so that no lane pays for a second. */

import { ERF } from '../../coefficients.js';
import type { Code } from '../encoding.js';
import type { Local } from '../function.js';
import type { Floats } from '../simd.js';
import { clamp, polynomial } from './common.js';

/** From here on the result is exactly 1. */
const SATURATION = { f32: 4, f64: 6 };

export function erf(f: Floats, x: Local): Code {
  const bounded = f.let(clamp(f, x, SATURATION[f.dtype]));
  const square = f.let(f.op('mul', bounded, bounded));
  const g = f.let(f.multiplyAdd(bounded, polynomial(f, square, ERF[f.dtype]), bounded));
  return f.op('div', g, f.op('sqrt', f.multiplyAdd(g, g, 1)));
}

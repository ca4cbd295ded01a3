/** The error function and its complement, each by one formula for all arguments, so that no lane pays for a second. */

import { ERF, ERFC } from '../../coefficients.js';
import { bits, type Code, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { clamp, polynomial } from './common.js';
import { exp } from './exponential.js';

/** From here on the result is exactly 1. */
const SATURATION = { f32: 4, f64: 6 };

export function erf(f: Floats, x: Variable): Code {
  const bounded = f.let(clamp(f, x, SATURATION[f.dtype]));
  const square = f.let(f.op('mul', bounded, bounded));
  const g = f.let(f.multiplyAdd(bounded, polynomial(f, square, ERF[f.dtype]), bounded));
  return f.op('div', g, f.op('sqrt', f.multiplyAdd(g, g, 1)));
}

/** From here on the complement is exactly 0. */
const VANISHING = 64;

export function erfc(f: Floats, x: Variable): Code {
  const magnitude = f.let(f.op('min', f.op('abs', x), VANISHING));
  const inverse = f.let(f.op('div', 1, f.op('add', magnitude, 3)));
  const ratio = f.let(f.op('mul', f.op('sub', magnitude, 3), inverse));
  const decay = f.let(exp(f, f.op('neg', f.op('mul', magnitude, magnitude))));
  const tail = f.let(f.op('mul', f.op('mul', polynomial(f, ratio, ERFC[f.dtype]), inverse), decay));
  return bits.select(f.op('less', x, 0), f.op('sub', 2, tail), tail);
}

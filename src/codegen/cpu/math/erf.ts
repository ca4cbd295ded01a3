/** The error function, its complement and GELU, each by one formula for all arguments, so that no lane pays for a second. */

import { ERF, ERFC_DENOMINATOR, ERFC_NUMERATOR } from '../../coefficients.js';
import { bits, type Code, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { clamp, polynomial, stretched } from './common.js';
import { GAUSSIAN_SHIFT, gaussian, gaussianLimit } from './exponential.js';

/** From here on the result is exactly 1. */
const SATURATION = { f32: 4, f64: 6 };

export function erf(f: Floats, x: Variable): Code {
  const bounded = f.let(clamp(f, x, SATURATION[f.dtype]));
  const square = f.let(f.op('mul', bounded, bounded));
  const g = f.let(f.multiplyAdd(bounded, polynomial(f, square, ERF[f.dtype]), bounded));
  return f.op('div', g, f.op('sqrt', f.multiplyAdd(g, g, 1)));
}

/** `gain * erfc(sqrt(rate) |x|)`, and `|x|`, limited to where that reaches zero. */
function tailOf(f: Floats, x: Variable, rate: number, gain: number): { tail: Variable; magnitude: Variable } {
  const magnitude = f.let(f.op('min', f.op('abs', x), gaussianLimit(f, rate)));
  const numerator = stretched(ERFC_NUMERATOR[f.dtype], Math.sqrt(rate), gain * 2 ** -GAUSSIAN_SHIFT[f.dtype]);
  const denominator = stretched(ERFC_DENOMINATOR[f.dtype], Math.sqrt(rate));
  const ratio = f.let(f.op('div', polynomial(f, magnitude, numerator), polynomial(f, magnitude, denominator)));
  return { tail: f.let(f.op('mul', ratio, gaussian(f, magnitude, rate))), magnitude };
}

export function erfc(f: Floats, x: Variable): Code {
  const { tail } = tailOf(f, x, 1, 1);
  return bits.select(f.op('less', x, 0), f.op('sub', 2, tail), tail);
}

/** `x Φ(x)` is `relu(x) - |x| Φ(-|x|)` on both sides of zero, so it needs no selection. */
export function gelu(f: Floats, x: Variable): Code {
  const { tail, magnitude } = tailOf(f, x, 1 / 2, -1 / 2);
  return f.multiplyAdd(tail, magnitude, f.op('max', x, -0));
}

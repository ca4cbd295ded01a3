/** exp and the functions made from it. All start from x = n ln(2) + r, with n an integer and |r| <= ln(2) / 2. */

import { EXP, EXPM1, LN2 } from '../../coefficients.js';
import { bits, type Code, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { clamp, FORMAT, polynomial, powerOfTwo, rounder, signBit, stretched, subtractMultiple } from './common.js';

/** Beyond this, expm1(-x) rounds to -1 and tanh(x / 2) to 1, in either type. */
const SATURATION = 40;

/** Splits `factor * x` into n ln(2) + factor * r. The low bits of `exponent` hold n + offset. */
function reduce(f: Floats, x: Code, offset: number, factor = 1): { exponent: Variable; r: Variable } {
  const value = f.let(x);
  const exponent = f.let(f.multiplyAdd(value, factor * Math.LOG2E, rounder(f) + offset));
  const n = f.let(f.op('sub', exponent, rounder(f) + offset));
  const parts = LN2[f.dtype].map((part) => part / factor);
  return { exponent, r: f.let(subtractMultiple(f, value, n, parts)) };
}

/** Multiplies by 2^n, given n + 2 bias. Two factors let the product overflow or become subnormal by itself. */
function scale(f: Floats, value: Code, exponent: Variable): Code {
  const half = f.let(bits.shiftRight(exponent, 1));
  return f.op('mul', f.op('mul', value, powerOfTwo(f, half)), powerOfTwo(f, bits.sub(exponent, half)));
}

/**
 * The widest argument that `scale` can serve. At its negative both factors are exactly zero, so the -Infinity of a
 * masked softmax never takes the processor's slow path for underflow.
 */
const expLimit = (f: Floats): number => 2 * FORMAT[f.dtype].bias * Math.LN2;

function expWithinLimit(f: Floats, x: Code): Code {
  const { exponent, r } = reduce(f, x, 2 * FORMAT[f.dtype].bias);
  return scale(f, polynomial(f, r, [1, ...EXP[f.dtype]]), exponent);
}

function expm1Reduced(f: Floats, r: Variable): Code {
  return f.multiplyAdd(f.op('mul', r, r), polynomial(f, r, EXPM1[f.dtype]), r);
}

/** 2^shift expm1(x), where 2^(n + shift) is a normal number. */
function scaledExpm1(f: Floats, x: Code, shift: number): Code {
  const { exponent, r } = reduce(f, x, FORMAT[f.dtype].bias + shift);
  const power = f.let(powerOfTwo(f, exponent));
  return f.multiplyAdd(power, expm1Reduced(f, r), f.op('sub', power, 2 ** shift));
}

export function exp(f: Floats, x: Code): Code {
  return expWithinLimit(f, clamp(f, x, expLimit(f)));
}

/** `gaussian` gives its result this many binades too high, so that its power of two is never subnormal. */
export const GAUSSIAN_SHIFT = { f32: 32, f64: 64 };

/** The greatest argument of `gaussian`, at which it gives exactly zero. */
export const gaussianLimit = (f: Floats, rate: number): number =>
  Math.sqrt(((FORMAT[f.dtype].bias + GAUSSIAN_SHIFT[f.dtype]) * Math.LN2) / rate);

/** 2^GAUSSIAN_SHIFT exp(-rate x²). The rate is a power of two, so it goes into the constants exactly. */
export function gaussian(f: Floats, x: Variable, rate: number): Code {
  const { exponent, r } = reduce(f, f.op('mul', x, x), FORMAT[f.dtype].bias + GAUSSIAN_SHIFT[f.dtype], -rate);
  return f.op('mul', polynomial(f, r, stretched([1, ...EXP[f.dtype]], -rate)), powerOfTwo(f, exponent));
}

/** exp(high + low), where `low` is a small correction to `high`. */
export function expOfSum(f: Floats, high: Code, low: Code): Code {
  const { exponent, r } = reduce(f, clamp(f, high, expLimit(f)), 2 * FORMAT[f.dtype].bias);
  const corrected = f.let(f.op('add', r, clamp(f, low, 1)));
  return scale(f, f.op('add', expm1Reduced(f, corrected), 1), exponent);
}

export function expm1(f: Floats, x: Variable): Code {
  const overflow = (FORMAT[f.dtype].bias + 1.25) * Math.LN2;
  // 2^n can overflow where the result does not, so compute half of it. That would cost a subnormal its last bit.
  const half = scaledExpm1(f, f.op('min', f.op('max', x, -SATURATION), overflow), -1);
  return bits.select(f.op('less', f.op('abs', x), 2 ** -60), x, f.op('mul', half, 2));
}

export function tanh(f: Floats, x: Variable): Code {
  const doubled = f.op('min', f.op('abs', f.op('add', x, x)), SATURATION);
  const grown = f.let(scaledExpm1(f, doubled, 0));
  return bits.or(f.op('div', grown, f.op('add', grown, 2)), signBit(f, x));
}

/** Built on exp(-|x|), which cannot overflow, so that the lower tail keeps its precision. */
export function sigmoid(f: Floats, x: Variable): Code {
  const decay = f.let(expWithinLimit(f, f.op('max', bits.or(x, f.constant(-0)), -expLimit(f))));
  return f.op('div', bits.select(f.op('less', x, 0), decay, f.constant(1)), f.op('add', decay, 1));
}

/** Logarithms. All start from x = 2^n (1 + m), with n an integer and 1 + m between √½ and √2. */

import { LN2, LOG } from '../../coefficients.js';
import { bits, type Code, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { FORMAT, polynomial, rounder, signBit, split } from './common.js';

interface Reduced {
  readonly n: Variable;
  readonly m: Variable;
}

/** The bits of 1 less the bits of √½. Adding them carries into the exponent just where the significand reaches √2. */
function carry(f: Floats): Variable {
  const gap = 2 - Math.SQRT2;
  return f.constant(gap * 2 ** (1 - FORMAT[f.dtype].bias));
}

/** Reduces x / 2^shift, for a positive normal x. Adding `inverse` to the bits of a number multiplies it by 2^-n. */
function reduceNormal(f: Floats, x: Variable, shift?: Code): Reduced & { inverse: Variable } {
  const { fractionBits, bias } = FORMAT[f.dtype];
  const power = f.let(bits.and(bits.add(x, carry(f)), f.constant(Infinity)));
  const inverse = f.let(bits.sub(f.constant(1), power));
  const biased = bits.or(bits.shiftRight(power, fractionBits), f.constant(rounder(f)));
  const n = f.op('sub', biased, rounder(f) + bias);
  return {
    n: f.let(shift ? f.op('sub', n, shift) : n),
    m: f.let(f.op('sub', bits.add(x, inverse), 1)),
    inverse,
  };
}

function reduce(f: Floats, x: Variable): Reduced {
  const { fractionBits, bias } = FORMAT[f.dtype];
  const subnormal = f.let(f.op('less', x, 2 ** (1 - bias)));
  const normal = f.let(bits.select(subnormal, f.op('mul', x, 2 ** fractionBits), x));
  return reduceNormal(f, normal, bits.and(subnormal, f.constant(fractionBits)));
}

/** With s = m / (2 + m), log(1 + m) = 2s + s * rest. */
function series(f: Floats, m: Variable): { s: Variable; rest: Code } {
  const s = f.let(f.op('div', m, f.op('add', m, 2)));
  const square = f.let(f.op('mul', s, s));
  return { s, rest: f.op('mul', square, polynomial(f, square, LOG[f.dtype])) };
}

function logReduced(f: Floats, { n, m }: Reduced): Code {
  const [high, low] = LN2[f.dtype];
  const { s, rest } = series(f, m);
  // 2s = m - sm, which leaves the rounding error of s in a small term only.
  const small = f.multiplyAdd(s, f.op('sub', rest, m), f.op('mul', n, low));
  return f.multiplyAdd(n, high, f.op('add', m, small));
}

/** Replaces `value` with log(x) wherever x is not a positive finite number. */
function withSpecialCases(f: Floats, x: Variable, value: Code): Code {
  const positive = bits.select(f.op('less', x, Infinity), value, x);
  return bits.select(f.op('equal', x, 0), f.constant(-Infinity), bits.or(positive, f.op('less', x, 0)));
}

export function log(f: Floats, x: Variable): Code {
  return withSpecialCases(f, x, logReduced(f, reduce(f, x)));
}

/** The log of an f64 that came from an f32, and so is not subnormal. */
export function logOfNormal(f: Floats, x: Variable): Code {
  return withSpecialCases(f, x, logReduced(f, reduceNormal(f, x)));
}

export function log1p(f: Floats, x: Variable): Code {
  const sum = f.let(f.op('add', x, 1));
  const { n, m, inverse } = reduceNormal(f, sum);
  const lost = f.op('sub', x, f.op('sub', sum, 1));
  // For the largest n, the bits of 2^-n wrap round to -Infinity.
  const factor = f.op('max', bits.add(inverse, f.constant(1)), 0);
  const value = logReduced(f, { n, m: f.let(f.multiplyAdd(lost, factor, m)) });
  return withSpecialCases(f, sum, bits.or(value, signBit(f, x)));
}

/** What m / (2 + m) has beyond `quotient`, a 26-bit approximation of it. */
function quotientError(f: Floats, m: Variable, quotient: Variable): Code {
  const [high, low] = split(f, m);
  const remainder = [f.constant(2), high, low].reduce<Code>(
    (rest, part) => f.op('sub', rest, f.op('mul', quotient, part)),
    m,
  );
  return f.op('div', remainder, f.op('add', m, 2));
}

/** The log of an f64 to about 58 bits, as 26 leading bits and a finite correction. */
export function extendedLog(f: Floats, x: Variable): [high: Variable, low: Variable] {
  const { n, m } = reduce(f, x);
  const { s, rest } = series(f, m);
  const [quotient] = split(f, s);
  const large = f.let(f.op('mul', n, LN2.f64[0]));
  const middle = f.let(f.op('add', quotient, quotient));
  const corrections = f.multiplyAdd(quotientError(f, m, quotient), 2, f.op('mul', n, LN2.f64[1]));
  const small = f.let(f.multiplyAdd(s, rest, corrections));
  const [high] = split(f, f.let(f.op('add', large, f.op('add', middle, small))));
  const low = f.op('add', f.op('add', f.op('sub', large, high), middle), small);
  return [f.let(withSpecialCases(f, x, high)), f.let(low)];
}

/** x^y as exp(y log |x|). exp magnifies the error of its argument, so the log needs more bits than the result has. */
import { bits, type Code, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { clamp, inDoublePrecision, signBit, split } from './common.js';
import { exp, expOfSum } from './exponential.js';
import { extendedLog, logOfNormal } from './logarithm.js';

/** Any larger exponent gives the same results as this one. Being finite, it makes (-1)^Infinity 1 and not NaN. */
const HUGE_EXPONENT = 2 ** 100;

function magnitudeF32(f: Floats, base: Variable, exponent: Variable): Code {
  return inDoublePrecision(f, [base, exponent], (wide, x, y) => [
    exp(wide, wide.op('mul', y, logOfNormal(wide, x))),
  ])[0];
}

function magnitudeF64(f: Floats, base: Variable, exponent: Variable): Code {
  const [logHigh, logLow] = extendedLog(f, base);
  const [high, low] = split(f, exponent);
  // An infinite log must not meet a part of the exponent that is zero.
  const finite = f.let(f.op('less', f.op('abs', logHigh), Infinity));
  const correction = f.multiplyAdd(low, logHigh, f.op('mul', exponent, logLow));
  return expOfSum(f, f.op('mul', bits.select(finite, high, exponent), logHigh), bits.and(finite, correction));
}

export function pow(f: Floats, x: Variable, y: Variable): Code {
  const base = f.let(f.op('abs', x));
  const exponent = f.let(clamp(f, y, HUGE_EXPONENT));
  const magnitude = (f.dtype === 'f32' ? magnitudeF32 : magnitudeF64)(f, base, exponent);
  const half = f.let(f.op('mul', y, 0.5));
  const fractional = f.let(f.op('notEqual', f.op('floor', y), y));
  const odd = bits.andNot(f.op('notEqual', f.op('floor', half), half), fractional);
  const complex = bits.and(fractional, bits.and(f.op('less', x, 0), f.op('less', base, Infinity)));
  const value = bits.or(bits.or(magnitude, bits.and(odd, signBit(f, x))), complex);
  return bits.select(bits.or(f.op('equal', x, 1), f.op('equal', y, 0)), f.constant(1), value);
}

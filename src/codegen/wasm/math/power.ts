/** x^y as exp(y log |x|). exp magnifies the error of its argument, so the log needs more bits than the result has. */
import type { Code } from '../encoding.js';
import type { Local } from '../function.js';
import { type Floats, v128 } from '../simd.js';
import { clamp, inDoublePrecision, signBit, split } from './common.js';
import { exp, expOfSum } from './exponential.js';
import { extendedLog, logOfNormal } from './logarithm.js';

/** Any larger exponent gives the same results as this one. Being finite, it makes (-1)^Infinity 1 and not NaN. */
const HUGE_EXPONENT = 2 ** 100;

function magnitudeF32(f: Floats, base: Local, exponent: Local): Code {
  return inDoublePrecision(f, [base, exponent], (wide, x, y) => [
    exp(wide, wide.op('mul', y, logOfNormal(wide, x))),
  ])[0];
}

function magnitudeF64(f: Floats, base: Local, exponent: Local): Code {
  const [logHigh, logLow] = extendedLog(f, base);
  const [high, low] = split(f, exponent);
  // An infinite log must not meet a part of the exponent that is zero.
  const finite = f.let(f.op('less', f.op('abs', logHigh), Infinity));
  const correction = f.multiplyAdd(low, logHigh, f.op('mul', exponent, logLow));
  return expOfSum(f, f.op('mul', v128.select(finite, high, exponent), logHigh), v128.and(finite, correction));
}

export function pow(f: Floats, x: Local, y: Local): Code {
  const base = f.let(f.op('abs', x));
  const exponent = f.let(clamp(f, y, HUGE_EXPONENT));
  const magnitude = (f.dtype === 'f32' ? magnitudeF32 : magnitudeF64)(f, base, exponent);
  const half = f.let(f.op('mul', y, 0.5));
  const fractional = f.let(f.op('notEqual', f.op('floor', y), y));
  const odd = v128.andNot(f.op('notEqual', f.op('floor', half), half), fractional);
  const complex = v128.and(fractional, v128.and(f.op('less', x, 0), f.op('less', base, Infinity)));
  const value = v128.or(v128.or(magnitude, v128.and(odd, signBit(f, x))), complex);
  return v128.select(v128.or(f.op('equal', x, 1), f.op('equal', y, 0)), f.constant(1), value);
}

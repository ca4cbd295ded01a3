/** What the transcendental functions share: the layout of a float, polynomials and bit tricks. */
import { bits, type Code, type Variable } from '../code.js';
import { demotePair, type Floats, promoteHigh, promoteLow } from '../floats.js';

export const FORMAT = {
  f32: { fractionBits: 23, bias: 127 },
  f64: { fractionBits: 52, bias: 1023 },
} as const;

/** Adding this rounds a small number to an integer, and leaves that integer in the low bits of the sum. */
export const rounder = (f: Floats): number => 1.5 * 2 ** FORMAT[f.dtype].fractionBits;

/** Horner's rule. The constant term comes first. */
export function polynomial(f: Floats, x: Variable, coefficients: readonly number[]): Code {
  const terms = coefficients.map((value): Code => f.constant(value));
  return terms.reduceRight((sum, term) => f.multiplyAdd(sum, x, term));
}

/** The coefficients of `gain * P(factor * x)`, from those of P. */
export const stretched = (coefficients: readonly number[], factor: number, gain = 1): number[] =>
  coefficients.map((value, power) => gain * value * factor ** power);

/** `x - n * sum(parts)`, one part at a time, so that the leading bits cancel exactly. */
export function subtractMultiple(f: Floats, x: Code, n: Variable, parts: readonly number[]): Code {
  return parts.reduce<Code>((rest, part) => f.multiplyAdd(n, -part, rest), x);
}

/** Limits the magnitude, and passes NaN on. */
export const clamp = (f: Floats, x: Code, limit: number): Code => f.op('min', f.op('max', x, -limit), limit);

export const signBit = (f: Floats, x: Code): Code => bits.and(x, f.constant(-0));

/** The power of two whose biased exponent is in the low bits of each lane. */
export const powerOfTwo = (f: Floats, exponent: Code): Code => bits.shiftLeft(exponent, FORMAT[f.dtype].fractionBits);

/** An f64 as its leading 26 bits and the rest. Either part times another 26 bits is exact. */
export function split(f: Floats, x: Variable): [high: Variable, low: Variable] {
  const high = f.let(
    bits.and(
      x,
      f.words((at) => (at % 2 === 0 ? -1 << 27 : -1), 'i64'),
    ),
  );
  return [high, f.let(f.op('sub', x, high))];
}

/** Computes on f32 lanes in f64, half of them at a time, and rounds each result back. */
export function inDoublePrecision(
  f: Floats,
  args: readonly Variable[],
  compute: (wide: Floats, ...args: Variable[]) => Code[],
): Code[] {
  const wide = f.as('f64');
  const [low, high] = [promoteLow, promoteHigh].map((promote) =>
    compute(wide, ...args.map((x) => wide.let(promote(x)))),
  );
  return low.map((value, at) => demotePair(value, high[at]));
}

/** What the transcendental functions share: the layout of a float, polynomials and bit tricks. */
import { type Code, i32 } from '../encoding.js';
import type { Local } from '../function.js';
import { Floats, v128 } from '../simd.js';

export const FORMAT = {
  f32: { fractionBits: 23, bias: 127 },
  f64: { fractionBits: 52, bias: 1023 },
} as const;

/** Adding this rounds a small number to an integer, and leaves that integer in the low bits of the sum. */
export const rounder = (f: Floats): number => 1.5 * 2 ** FORMAT[f.dtype].fractionBits;

/** Horner's rule. The constant term comes first. */
export function polynomial(f: Floats, x: Local, coefficients: readonly number[]): Code {
  const terms = coefficients.map((value): Code => f.constant(value));
  return terms.reduceRight((sum, term) => f.multiplyAdd(sum, x, term));
}

/** `x - n * sum(parts)`, one part at a time, so that the leading bits cancel exactly. */
export function subtractMultiple(f: Floats, x: Code, n: Local, parts: readonly number[]): Code {
  return parts.reduce<Code>((rest, part) => f.multiplyAdd(n, -part, rest), x);
}

/** Limits the magnitude, and passes NaN on. */
export const clamp = (f: Floats, x: Code, limit: number): Code =>
  f.op('pseudoMin', f.op('pseudoMax', x, -limit), limit);

export const signBit = (f: Floats, x: Code): Code => v128.and(x, f.constant(-0));

/** The power of two whose biased exponent is in the low bits of each lane. */
export const powerOfTwo = (f: Floats, exponent: Code): Code =>
  f.op('bitsShiftLeft', exponent, i32.const(FORMAT[f.dtype].fractionBits));

/** An f64 as its leading 26 bits and the rest. Either part times another 26 bits is exact. */
export function split(f: Floats, x: Local): [high: Local, low: Local] {
  const high = f.let(v128.and(x, f.bits(new BigInt64Array(2).fill(-1n << 27n))));
  return [high, f.let(f.op('sub', x, high))];
}

/** Computes on f32 lanes in f64, two lanes at a time, and rounds each result back. */
export function inDoublePrecision(
  f: Floats,
  args: readonly Local[],
  compute: (wide: Floats, ...args: Local[]) => Code[],
): Code[] {
  const wide = new Floats(f.fn, 'f64', f.hasFma);
  const half = (lanes: readonly Code[]): Code[] => compute(wide, ...lanes.map((x) => wide.let(v128.promote(x))));
  const [low, high] = [half(args), half(args.map((x) => v128.shuffle(x, x, [1, 1])))];
  return low.map((value, at) => v128.shuffle(v128.demote(value), v128.demote(high[at]), [0, 2]));
}

/**
 * Division, clamping and range tests of a shader's integers. Each writes only what the known ranges and alignments
 * leave open: `(64 * a + b) / 16` with `b` below 16 is `4 * a`, and needs no code at all.
 */
import type { Index } from '../../ir/index-map.js';
import { greatestCommonDivisor, hinted, minus, plus, quotient, type Size } from '../../ir/size.js';
import {
  add,
  aligned,
  constant,
  type Integer,
  integerOf,
  numberOf,
  rangeOf,
  sampleOf,
  scaled,
  separate,
  shifted,
  ZERO,
} from './integers.js';
import { type Condition, NEVER, type Shader } from './shader.js';

/** The counter of each loop. */
export type Counters = ReadonlyMap<Index, Integer>;

/** A loop, or the blocks of one. */
interface Digit {
  readonly name: string;
  readonly size: Size | Integer;
}

type Division = 'quotient' | 'remainder';

/** Unsigned, since a signed division costs several instructions more. */
function writeDivision(shader: Shader, wanted: Division, integer: Integer, by: Integer, name?: string): Integer {
  const { name: dividend, depth, max, sample } = shader.named(integer);
  const divisor = numberOf(by);
  const isFixed = divisor !== undefined;
  const bits = isFixed && Number.isInteger(Math.log2(divisor)) ? Math.log2(divisor) : undefined;
  const unsigned = isFixed ? `${divisor}u` : `u32(${shader.text(by)})`;
  const hint = sampleOf(by, 0);
  if (wanted === 'quotient') {
    const text = bits ? `${dividend} >> ${bits}u` : `i32(u32(${dividend}) / ${unsigned})`;
    const value = (thread: number): number => Math.floor(sample(thread) / hint);
    return integerOf(
      shader.define(text, { depth, max: isFixed ? Math.floor(max / divisor) : max, sample: value }, name),
    );
  }
  const text = bits ? `${dividend} & ${hint - 1}` : `i32(u32(${dividend}) % ${unsigned})`;
  const value = (thread: number): number => sample(thread) % hint;
  return integerOf(shader.define(text, { depth, max: isFixed ? divisor - 1 : max, sample: value }, name));
}

function isWithin(integer: Integer, size: number): boolean {
  const { low, high } = rangeOf(integer);
  return low >= 0 && high < size;
}

/** The largest factor of the divisor such that the integer is a multiple of it plus something less than it. */
function commonUnit(integer: Integer, divisor: number): number | undefined {
  const factors = [...integer.terms.values()].filter((factor) => typeof factor === 'number');
  const units = factors.map((factor) => greatestCommonDivisor(Math.abs(factor), divisor)).sort((a, b) => b - a);
  return units.find((unit) => unit > 1 && isWithin(separate(integer, unit).rest, unit));
}

/**
 * For an integer that is not negative wherever the result is used, and a divisor that is the same in the whole dispatch.
 * `name` is that of the loop that the result counts.
 */
export function divide(
  shader: Shader,
  wanted: Division,
  integer: Integer,
  size: Size | Integer,
  name?: string,
): Integer {
  const by = typeof size === 'object' && 'terms' in size ? size : constant(size);
  const divisor = numberOf(by);
  // With a size of 0 no thread gets here, but a constant division by zero would not compile.
  if (divisor === 0) return ZERO;
  if (divisor === undefined) return writeDivision(shader, wanted, integer, by, name);
  const { whole, rest } = separate(integer, divisor);
  if (rangeOf(rest).low < 0) return writeDivision(shader, wanted, integer, by, name);
  if (isWithin(rest, divisor)) return wanted === 'quotient' ? whole : rest;
  const unit = commonUnit(rest, divisor) ?? 1;
  const parts = separate(rest, unit);
  const result =
    unit > 1
      ? divide(shader, wanted, parts.whole, divisor / unit, name)
      : writeDivision(shader, wanted, rest, by, name);
  return wanted === 'quotient' ? add(whole, result) : add(scaled(result, unit), parts.rest);
}

/** The digits of a number that runs through some loops, the last the fastest. */
export function decompose(shader: Shader, flat: Integer, loops: readonly Digit[]): Integer[] {
  const digits: Integer[] = [];
  let rest = flat;
  for (let at = loops.length - 1; at > 0; at--) {
    const { size, name } = loops[at];
    digits.unshift(divide(shader, 'remainder', rest, size, name));
    rest = divide(shader, 'quotient', rest, size, at === 1 ? loops[0].name : undefined);
  }
  return loops.length > 0 ? [rest, ...digits] : [];
}

export function countersAt(shader: Shader, flat: Integer, loops: readonly Index[]): Counters {
  return new Map(decompose(shader, flat, loops).map((digit, at) => [loops[at], digit]));
}

/** The same comparison in whole quads, if it is one. The four elements of a quad then share a test. */
function inQuads(integer: Integer, size: Size): { whole: Integer; rest: number; quads: Size } | undefined {
  const parts = integer.terms.size > 0 ? aligned(integer, 4) : undefined;
  const quads = quotient(size, 4);
  return parts && quads !== undefined ? { ...parts, quads } : undefined;
}

/** The test that an integer is in `[0, size)`, unless that is certain. */
export function inRange(shader: Shader, integer: Integer, size: Size): Condition[] {
  const { low, high } = rangeOf(integer);
  if (typeof size === 'number' && isWithin(integer, size)) return [];
  if (high < 0 || (typeof size === 'number' && low >= size)) return [NEVER];
  const parts = inQuads(integer, size);
  if (parts) return inRange(shader, parts.whole, parts.quads);
  const text = shader.text(integer);
  if (low < 0) return [{ text: `u32(${text}) < u32(${shader.size(size)})` }];
  return [{ text: `${text} < ${shader.size(size)}`, holds: (thread) => sampleOf(integer, thread) < hinted(size) }];
}

/** The integer, or if it is too large some other below `size`: for a thread that must go on but has no work. */
export function clamped(shader: Shader, integer: Integer, size: Size): Integer {
  if (size === 0 || (typeof size === 'number' && isWithin(integer, size))) return integer;
  if (integer.terms.size === 0 && typeof size === 'number') return constant(size - 1);
  const parts = inQuads(integer, size);
  if (parts) return shifted(scaled(clamped(shader, parts.whole, parts.quads), 4), parts.rest);
  const { name, depth, max, sample } = shader.named(integer);
  const last = minus(size, 1);
  const range = { depth, max: typeof last === 'number' ? last : max };
  const value = (thread: number): number => Math.min(sample(thread), hinted(last));
  return integerOf(shader.define(`min(${name}, ${shader.size(last)})`, { ...range, sample: value }));
}

/** How many blocks cover a size. */
export function blocksIn(shader: Shader, size: Size, block: number): Integer {
  return divide(shader, 'quotient', constant(plus(size, block - 1)), block);
}

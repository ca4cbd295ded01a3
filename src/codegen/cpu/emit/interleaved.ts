/**
 * Stored weights, as they are rearranged for a tile at bind time. Each 32-bit lane holds the same lane of several
 * neighboring vectors of the tile, each in a *slot* of its own, from the lowest bits up. So one load serves eight
 * vectors of i4, and two shifts take each of them out.
 */
import type { StoredType } from '../../../base/dtype.js';
import { bits, type Code } from '../code.js';
import type { Floats } from '../floats.js';
import { bitsOf } from '../operands.js';

const WORD_BITS = 32;

/** A vector of words, from the raw vectors of its slots. */
export function interleave(floats: Floats, type: StoredType, slots: readonly Code[]): Code {
  const width = bitsOf(type);
  const mask = floats.words(() => 2 ** width - 1);
  return slots.map((raw, slot) => bits.shiftLeft(bits.and(raw, mask), slot * width)).reduce((a, b) => bits.or(a, b));
}

/** One slot of a vector of words, in the top bits of each lane. The bits below it hold anything. */
export function atTop(words: Code, type: StoredType, slot: number): Code {
  const spare = WORD_BITS - (slot + 1) * bitsOf(type);
  return spare === 0 ? words : bits.shiftLeft(words, spare);
}

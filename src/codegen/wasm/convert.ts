/**
 * Between the types in memory and the type that a kernel computes in. Elements travel as raw lanes: f64 in 64 bits,
 * and everything else sign-extended to 32. Raw zero is the number zero in every type.
 */
import { BYTES, type ElementType, isPacked } from '../../base/dtype.js';
import { type Code, i32, type Pointer } from './encoding.js';
import type { Local } from './function.js';
import { Floats, i32x4, type LaneBytes, v128 } from './simd.js';

export const rawBytes = (type: ElementType): LaneBytes => (type === 'f64' ? 8 : 4);

const bitsOf = (type: ElementType): number => 8 * BYTES[type];

/** The byte in which a packed element starts, and its first bit there. A count of bits could overflow. */
function placeOf(type: ElementType, start: Code, { base, offset }: Pointer): { byte: Pointer; shift: Code } {
  const element = i32.add(base, i32.const(offset));
  const bytes =
    type === 'i4'
      ? i32.shiftRightUnsigned(element, i32.const(1))
      : i32.sub(element, i32.shiftRightUnsigned(i32.add(base, i32.const(offset + 3)), i32.const(2)));
  const shift = i32.and(i32.mul(element, i32.const(bitsOf(type))), i32.const(7));
  return { byte: { base: i32.add(start, bytes), offset: 0 }, shift };
}

/** Reads one buffer. `start` is its address, which a pointer into a packed type does not include. */
export class BufferReader {
  constructor(
    private readonly floats: Floats,
    private readonly type: ElementType,
    private readonly start: Code,
  ) {}

  /** Consecutive elements. It may read up to a vector past those that are wanted. */
  run(pointer: Pointer): Code {
    if (this.type === 'i8') return i32x4.extendLow16(v128.load8x8Signed(pointer));
    if (this.type === 'f16' || this.type === 'bf16') return v128.load16x4Signed(pointer);
    if (!isPacked(this.type)) return v128.load(pointer);
    const bits = bitsOf(this.type);
    const toTop = this.floats.bits(Int32Array.from([1, 2, 3, 4], (count) => 1 << (32 - count * bits)));
    return i32x4.shiftRight(i32x4.mul(i32x4.splat(this.packed(pointer)), toTop), i32.const(32 - bits));
  }

  splat(pointer: Pointer): Code {
    const narrow = this.narrow(pointer);
    return narrow === undefined ? v128.loadSplat(rawBytes(this.type), pointer) : i32x4.splat(narrow);
  }

  lane(pointer: Pointer, into: Code, lane: number): Code {
    const narrow = this.narrow(pointer);
    return narrow === undefined
      ? v128.loadLane(rawBytes(this.type), pointer, into, lane)
      : i32x4.replaceLane(into, lane, narrow);
  }

  /** Four f32 lanes take two raw vectors of f64. */
  decode([raw, upper]: readonly Code[]): Code {
    const { floats, type } = this;
    if (type === floats.dtype) return raw;
    if (type === 'f64') return v128.shuffle(v128.demote(raw), v128.demote(upper ?? raw), [0, 2]);
    if (type === 'i32' || type === 'i8' || isPacked(type)) return floats.op('fromInteger', raw);
    const single = type === 'f32' ? raw : type === 'bf16' ? i32x4.shiftLeft(raw, i32.const(16)) : this.half(raw);
    return floats.dtype === 'f32' ? single : v128.promote(single);
  }

  /** Moves the bits into place and rescales by the difference in bias, which also gets subnormals right. */
  private half(raw: Code): Code {
    const f = new Floats(this.floats.fn, 'f32', false);
    const bits = v128.and(i32x4.shiftLeft(raw, i32.const(13)), f.bits(new Uint32Array(4).fill(0x8fffe000)));
    const value = f.let(f.op('mul', bits, 2 ** 112));
    const isSpecial = f.op('lessEqual', 2 ** 16, f.op('abs', value));
    return v128.or(value, v128.and(isSpecial, f.constant(Number.POSITIVE_INFINITY)));
  }

  /** An i32 whose low bits are the packed elements from the pointer on, four at least. */
  private packed(pointer: Pointer): Code {
    const { byte, shift } = placeOf(this.type, this.start, pointer);
    return i32.shiftRight(i32.load(byte), shift);
  }

  /** One element of a stored type, as an i32. */
  narrow(pointer: Pointer): Code | undefined {
    if (this.type === 'i8') return i32.load8Signed(pointer);
    if (this.type === 'f16' || this.type === 'bf16') return i32.load16Signed(pointer);
    if (!isPacked(this.type)) return undefined;
    const spare = i32.const(32 - bitsOf(this.type));
    return i32.shiftRight(i32.shiftLeft(this.packed(pointer), spare), spare);
  }
}

/** Stores the low bits of an i32 as one element of a stored type. `start` is as for a `Reader`. */
export function storeNarrow(type: ElementType, start: Code, pointer: Pointer, bits: Code): Code {
  if (!isPacked(type)) return (type === 'i8' ? i32.store8 : i32.store16)(pointer, bits);
  const { byte, shift } = placeOf(type, start, pointer);
  const [old, mask] = [i32.load16Signed(byte), i32.shiftLeft(i32.const(2 ** bitsOf(type) - 1), shift)];
  const merged = i32.add(i32.sub(old, i32.and(old, mask)), i32.and(i32.shiftLeft(bits, shift), mask));
  return (type === 'i4' ? i32.store8 : i32.store16)(byte, merged);
}

/** The raw vectors that hold a value in a buffer of this type: its own, i32, or (for partial sums) f64. */
export function encode(floats: Floats, value: Code, type: ElementType): Code[] {
  if (type === floats.dtype) return [value];
  if (type === 'i32') return [floats.let(floats.op('truncate', value))];
  return [v128.promote(value), v128.promote(v128.shuffle(value, value, [1, 1]))];
}

/** Transposes a square block of lanes. With too few rows, the last lanes of each column hold anything. */
export function transpose(floats: Floats, given: readonly Code[]): Local[] {
  const rows = Array.from({ length: floats.lanes }, (_, row) => given[row] ?? given[0]);
  const pair = (a: Code, b: Code, low: number[], high: number[]): Local[] =>
    [low, high].map((lanes) => floats.let(v128.shuffle(a, b, lanes)));
  if (rows.length === 2) return pair(rows[0], rows[1], [0, 2], [1, 3]);
  const [top, bottom] = [0, 2].map((row) => pair(rows[row], rows[row + 1], [0, 4, 1, 5], [2, 6, 3, 7]));
  return [0, 1].flatMap((half) => pair(top[half], bottom[half], [0, 2], [1, 3]));
}

/**
 * Between the types in memory and the type that a kernel computes in. Elements travel as raw lanes: f64 in 64 bits,
 * and everything else sign-extended to 32. Raw zero is the number zero in every type.
 */
import type { ElementType } from '../../ir/dtype.js';
import { type Code, i32, type Pointer } from './encoding.js';
import type { Local } from './function.js';
import { Floats, i32x4, type LaneBytes, v128 } from './simd.js';

export const rawBytes = (type: ElementType): LaneBytes => (type === 'f64' ? 8 : 4);

/** Reads one buffer. `start` is its address, which a pointer into i4 does not include. */
export class Reader {
  constructor(
    private readonly floats: Floats,
    private readonly type: ElementType,
    private readonly start: Code,
  ) {}

  /** Consecutive elements. It may read up to a vector past those that are wanted. */
  run(pointer: Pointer): Code {
    if (this.type === 'i8') return i32x4.extendLow16(v128.load8x8Signed(pointer));
    if (this.type === 'f16' || this.type === 'bf16') return v128.load16x4Signed(pointer);
    if (this.type !== 'i4') return v128.load(pointer);
    const toTop = this.floats.bits(Int32Array.of(1 << 28, 1 << 24, 1 << 20, 1 << 16));
    return i32x4.shiftRight(i32x4.mul(i32x4.splat(this.nibbles(pointer)), toTop), i32.const(28));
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
    if (type === 'i32' || type === 'i8' || type === 'i4') return floats.op('fromInteger', raw);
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

  /** An i32 whose low bits are the elements from the pointer on. */
  private nibbles({ base, offset }: Pointer): Code {
    const element = i32.add(base, i32.const(offset));
    const word = i32.load({ base: i32.add(this.start, i32.shiftRightUnsigned(element, i32.const(1))), offset: 0 });
    return i32.shiftRight(word, i32.shiftLeft(i32.and(element, i32.const(1)), i32.const(2)));
  }

  /** One element of a stored type, as an i32. */
  narrow(pointer: Pointer): Code | undefined {
    if (this.type === 'i8') return i32.load8Signed(pointer);
    if (this.type === 'f16' || this.type === 'bf16') return i32.load16Signed(pointer);
    if (this.type !== 'i4') return undefined;
    return i32.shiftRight(i32.shiftLeft(this.nibbles(pointer), i32.const(28)), i32.const(28));
  }
}

/** Stores the low bits of an i32 as one element of a stored type. `start` is as for a `Reader`. */
export function storeNarrow(type: ElementType, start: Code, pointer: Pointer, bits: Code): Code {
  if (type !== 'i4') return (type === 'i8' ? i32.store8 : i32.store16)(pointer, bits);
  const element = i32.add(pointer.base, i32.const(pointer.offset));
  const byte = { base: i32.add(start, i32.shiftRightUnsigned(element, i32.const(1))), offset: 0 };
  const shift = i32.shiftLeft(i32.and(element, i32.const(1)), i32.const(2));
  const other = i32.and(i32.load8Signed(byte), i32.shiftRightUnsigned(i32.const(0xf0), shift));
  return i32.store8(byte, i32.add(other, i32.shiftLeft(i32.and(bits, i32.const(15)), shift)));
}

/** The raw vectors that hold a value in a buffer of this type: its own, i32, or (for partial sums) f64. */
export function encode(floats: Floats, value: Code, type: ElementType): Code[] {
  if (type === floats.dtype) return [value];
  if (type === 'i32') return [floats.let(floats.op('truncate', value))];
  return [v128.promote(value), v128.promote(v128.shuffle(value, value, [1, 1]))];
}

/** Transposes a square block of lanes. */
export function transpose(floats: Floats, rows: readonly Code[]): Local[] {
  const pair = (a: Code, b: Code, low: number[], high: number[]): Local[] =>
    [low, high].map((lanes) => floats.let(v128.shuffle(a, b, lanes)));
  if (rows.length === 2) return pair(rows[0], rows[1], [0, 2], [1, 3]);
  const [top, bottom] = [0, 2].map((row) => pair(rows[row], rows[row + 1], [0, 4, 1, 5], [2, 6, 3, 7]));
  return [0, 1].flatMap((half) => pair(top[half], bottom[half], [0, 2], [1, 3]));
}

/**
 * Between the types in memory and the type that a nest computes in. Elements travel as raw lanes: f64 in 64 bits,
 * and everything else sign-extended to 32. Raw zero is the number zero in every type.
 */

import { BYTES, type ElementType, isPacked, isStoredType, type StoredType } from '../../../base/dtype.js';
import { bits, type Code, int, LANE_BYTES, type LaneType, type Pointer } from '../code.js';
import { demotePair, type Floats, promoteHigh, promoteLow } from '../floats.js';
import type { Machine } from '../machine.js';
import { bitsOf } from '../operands.js';
import { atTop } from './interleaved.js';

/** The lanes that hold raw elements of a type. */
export const rawLanes = (type: ElementType): LaneType => (type === 'f64' || type === 'f32' ? type : 'i32');

export const rawBytes = (type: ElementType): number => LANE_BYTES[rawLanes(type)];

/** How many elements of a packed type one 32-bit load is sure to hold. */
const PACKED_GROUP = 4;

export const after = ({ base, offset }: Pointer, bytes: number): Pointer => ({ base, offset: offset + bytes });

/** The byte in which a packed element starts, and its first bit there. A count of bits could overflow. */
function placeOf(type: ElementType, start: Code, { base, offset }: Pointer): { byte: Pointer; shift: Code } {
  const element = int.add(base, int.of(offset));
  const bytes =
    type === 'i4'
      ? int.shiftRight(element, int.of(1))
      : int.sub(element, int.shiftRight(int.add(base, int.of(offset + 3)), int.of(2)));
  const shift = int.and(int.mul(element, int.of(bitsOf(type))), int.of(7));
  return { byte: { base: int.add(start, bytes), offset: 0 }, shift };
}

/** Reads one buffer. `start` is its address, which a pointer into a packed type does not include. */
export class BufferReader {
  /** How many raw elements one vector holds. */
  readonly perVector: number;
  private readonly raw: LaneType;

  constructor(
    private readonly floats: Floats,
    private readonly machine: Machine,
    private readonly type: ElementType,
    private readonly start: Code,
    /** Whether to leave elements raw. */
    private readonly isRaw = false,
  ) {
    this.raw = rawLanes(type);
    this.perVector = floats.fn.vectorBytes / rawBytes(type);
  }

  /** The values of `count` consecutive elements. */
  run(pointer: Pointer, count: number): Code {
    const { type, perVector } = this;
    if (type === 'f16' && this.machine.hasHalves && !this.isRaw)
      return this.fromSingle({ op: 'loadHalves', type: 'f32', ...pointer, count });
    if (isPacked(type)) return this.decode([this.packedRun(pointer, count)]);
    if (isStoredType(type))
      return this.decode([{ op: 'loadWidened', type: 'i32', ...pointer, count, bytes: BYTES[type] }]);
    const low: Code = { op: 'load', type: this.raw, ...pointer, count: Math.min(count, perVector) };
    if (count <= perVector) return this.decode([low]);
    return this.decode([low, { ...low, ...after(pointer, this.floats.fn.vectorBytes), count: count - perVector }]);
  }

  /** One raw element in every lane. */
  splat(pointer: Pointer): Code {
    return isStoredType(this.type) ? bits.splat(this.narrow(pointer)) : { op: 'loadSplat', type: this.raw, ...pointer };
  }

  /** A raw vector of zeros. Its lanes may be narrower than those of the nest, and shifts go by them. */
  zero(): Code {
    return this.floats.words(() => 0, this.raw);
  }

  /** A raw vector with one lane replaced. */
  lane(pointer: Pointer, into: Code, lane: number): Code {
    if (isStoredType(this.type)) return bits.replaceLane(into, lane, this.narrow(pointer));
    return { op: 'loadLane', type: this.raw, ...pointer, value: into, lane };
  }

  /** A vector of f32 takes two raw vectors of f64. */
  decode([raw, upper]: readonly Code[]): Code {
    const { floats, type } = this;
    if (type === floats.dtype || this.isRaw) return raw;
    if (type === 'f64') return demotePair(raw, upper ?? raw);
    if (type === 'u8')
      return floats.fromInteger(
        bits.and(
          raw,
          floats.words(() => 0xff, 'i32'),
        ),
      );
    if (type === 'i32' || type === 'i8' || isPacked(type)) return floats.fromInteger(raw);
    return this.fromSingle(
      type === 'f32' ? raw : type === 'bf16' ? bits.shiftLeft(raw, 16) : this.half(bits.shiftLeft(raw, 13)),
    );
  }

  /** The values in one slot of interleaved words. */
  slot(words: Code, slot: number): Code {
    const { floats, type } = this;
    const top = atTop(words, type as StoredType, slot);
    if (type === 'f16') return this.half(bits.shiftRightSigned(top, 3));
    if (type === 'bf16')
      return slot === 0
        ? top
        : bits.and(
            top,
            floats.words(() => 0xffff0000),
          );
    return floats.fromInteger((type === 'u8' ? bits.shiftRight : bits.shiftRightSigned)(top, 32 - bitsOf(type)));
  }

  /** One element of a stored type, as an integer. */
  private narrow(pointer: Pointer): Code {
    const { type } = this;
    return isPacked(type) ? int.signExtend(this.packedGroup(pointer), bitsOf(type)) : int.load(BYTES[type], pointer);
  }

  private fromSingle(single: Code): Code {
    return this.floats.dtype === 'f32' ? single : promoteLow(single);
  }

  /** From lanes with the sign on top and the rest in bits 13 to 27. Rescaling by the bias also gets subnormals right. */
  private half(placed: Code): Code {
    const f = this.floats.as('f32');
    const moved = bits.and(
      placed,
      f.words(() => 0x8fffe000),
    );
    const value = f.let(f.op('mul', moved, 2 ** 112));
    const isSpecial = f.op('lessEqual', 2 ** 16, f.op('abs', value));
    return bits.or(value, bits.and(isSpecial, f.constant(Number.POSITIVE_INFINITY)));
  }

  /** Each lane takes the word of its group, moves its element to the top, and shifts it down with its sign. */
  private packedRun(pointer: Pointer, count: number): Code {
    const { floats } = this;
    const width = bitsOf(this.type);
    let words = bits.splat(this.packedGroup(pointer));
    for (let first = PACKED_GROUP; first < count; first += PACKED_GROUP) {
      const isLater = floats.words((lane) => (lane >= first ? -1 : 0));
      words = bits.select(isLater, bits.splat(this.packedGroup(after(pointer, first))), words);
    }
    const toTop = floats.words((lane) => 1 << (32 - ((lane % PACKED_GROUP) + 1) * width));
    return bits.shiftRightSigned(bits.mul(words, toTop), 32 - width);
  }

  /** An integer whose low bits are the packed elements from the pointer on. It reads up to three bytes past them. */
  private packedGroup(pointer: Pointer): Code {
    const { byte, shift } = placeOf(this.type, this.start, pointer);
    return int.shiftRight(int.load(4, byte), shift);
  }
}

/** The raw vectors that hold a value in a buffer of this type: its own, i32, or (for partial sums) f64. */
export function encode(floats: Floats, value: Code, type: ElementType): Code[] {
  if (type === floats.dtype) return [value];
  return type === 'i32' ? [floats.let(floats.toInteger(value))] : [promoteLow(value), promoteHigh(value)];
}

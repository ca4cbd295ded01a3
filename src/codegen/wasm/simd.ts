/** The 128-bit vector instructions. */
import { BYTES, type FloatType } from '../../base/dtype.js';
import { type Code, memoryAccess, type Pointer, unsigned, V128 } from './encoding.js';
import type { FunctionBuilder, Local } from './function.js';

const simdOp = (opcode: number, ...args: Code[]): Code => [args, 0xfd, unsigned(opcode)];

const load =
  (opcode: number) =>
  (pointer: Pointer): Code =>
    memoryAccess(simdOp(opcode), pointer);

/** The width of a lane in bytes. */
export type LaneBytes = 4 | 8;

export const v128 = {
  load: load(0),
  /** Eight bytes, each sign-extended to 16 bits. */
  load8x8Signed: load(1),
  /** Four 16-bit values, each sign-extended to 32 bits. */
  load16x4Signed: load(3),
  loadSplat: (bytes: LaneBytes, pointer: Pointer): Code => load(bytes === 4 ? 9 : 10)(pointer),
  loadLane: (bytes: LaneBytes, pointer: Pointer, into: Code, lane: number): Code => [
    memoryAccess(simdOp(bytes === 4 ? 86 : 87), pointer, into),
    lane,
  ],
  store: (pointer: Pointer, value: Code): Code => memoryAccess(simdOp(11), pointer, value),
  storeLane: (bytes: LaneBytes, pointer: Pointer, value: Code, lane: number): Code => [
    memoryAccess(simdOp(bytes === 4 ? 90 : 91), pointer, value),
    lane,
  ],
  const: (bits: ArrayBufferView): Code => [simdOp(12), [...new Uint8Array(bits.buffer, bits.byteOffset, 16)]],
  /** Picks lanes from `a` followed by `b`. Their width is 16 bytes over their number. */
  shuffle(a: Code, b: Code, lanes: readonly number[]): Code {
    const width = 16 / lanes.length;
    return [simdOp(13, a, b), lanes.map((lane) => Array.from({ length: width }, (_, byte) => lane * width + byte))];
  },
  and: (a: Code, b: Code): Code => simdOp(78, a, b),
  /** The bits of `a` that `b` lacks. */
  andNot: (a: Code, b: Code): Code => simdOp(79, a, b),
  or: (a: Code, b: Code): Code => simdOp(80, a, b),
  xor: (a: Code, b: Code): Code => simdOp(81, a, b),
  select: (mask: Code, whenSet: Code, whenClear: Code): Code => simdOp(82, whenSet, whenClear, mask),
  anyTrue: (mask: Code): Code => simdOp(83, mask),
  /** Two f64 lanes to the low two f32 lanes. */
  demote: (a: Code): Code => simdOp(94, a),
  /** The low two f32 lanes to f64. */
  promote: (a: Code): Code => simdOp(95, a),
};

export const i32x4 = {
  splat: (value: Code): Code => simdOp(17, value),
  replaceLane: (into: Code, lane: number, value: Code): Code => [simdOp(28, into, value), lane],
  extendLow16: (a: Code): Code => simdOp(167, a),
  shiftLeft: (a: Code, bits: Code): Code => simdOp(171, a, bits),
  shiftRight: (a: Code, bits: Code): Code => simdOp(172, a, bits),
  shiftRightUnsigned: (a: Code, bits: Code): Code => simdOp(173, a, bits),
  add: (a: Code, b: Code): Code => simdOp(174, a, b),
  mul: (a: Code, b: Code): Code => simdOp(181, a, b),
};

/** Opcodes for f32x4 and for f64x2. */
const FLOAT_OPCODES = {
  equal: [65, 71],
  notEqual: [66, 72],
  less: [67, 73],
  lessEqual: [69, 75],
  ceil: [103, 116],
  floor: [104, 117],
  round: [106, 148],
  abs: [224, 236],
  neg: [225, 237],
  sqrt: [227, 239],
  add: [228, 240],
  sub: [229, 241],
  mul: [230, 242],
  div: [231, 243],
  /** `b < a ? b : a` and `a < b ? b : a`: one instruction each, which passes on a NaN in `a` but not one in `b`. */
  pseudoMin: [234, 246],
  pseudoMax: [235, 247],
  /** To and from i32 lanes; for f64, the low two. */
  truncate: [248, 252],
  fromInteger: [250, 254],
  relaxedMultiplyAdd: [0x105, 0x107],
  /** Integer operations on the bits of each lane. A shift's count is an i32. */
  bitsShiftLeft: [171, 203],
  bitsShiftRightUnsigned: [173, 205],
  bitsAdd: [174, 206],
  bitsSub: [177, 209],
} as const;

export type FloatOp = keyof typeof FLOAT_OPCODES;

/**
 * Arithmetic on vectors of one float type, within one function. Comparisons give masks. An argument that is a bare
 * number stands for that value in every lane, never for a byte of code.
 */
export class Floats {
  readonly lanes: number;
  readonly laneBytes: LaneBytes;
  private readonly numbers = new Set<Local>();

  constructor(
    readonly fn: FunctionBuilder,
    readonly dtype: FloatType,
    readonly hasFma: boolean,
  ) {
    this.laneBytes = BYTES[dtype] as LaneBytes;
    this.lanes = 16 / this.laneBytes;
  }

  /** A vector with these bits, made once on entry to the function. */
  bits(bits: ArrayBufferView): Local {
    return this.fn.hoist(new Uint32Array(bits.buffer).join(), V128, () => v128.const(bits));
  }

  constant(value: number): Local {
    const local = this.bits((this.dtype === 'f32' ? new Float32Array(4) : new Float64Array(2)).fill(value));
    if (!Number.isNaN(value)) this.numbers.add(local);
    return local;
  }

  /** Whether a variable is a constant other than NaN. */
  isNumber(local: Local): boolean {
    return this.numbers.has(local);
  }

  let(value: Code): Local {
    return this.fn.let(V128, value);
  }

  op(name: FloatOp, ...args: readonly Code[]): Code {
    const values = args.map((arg) => (typeof arg === 'number' ? this.constant(arg) : arg));
    return simdOp(FLOAT_OPCODES[name][this.dtype === 'f32' ? 0 : 1], ...values);
  }

  /** `a * b + c`, rounded once or twice. */
  multiplyAdd(a: Code, b: Code, c: Code): Code {
    return this.hasFma ? this.op('relaxedMultiplyAdd', a, b, c) : this.op('add', c, this.op('mul', a, b));
  }
}

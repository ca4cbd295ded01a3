/** Prints the CPU generator's expressions as WebAssembly instructions. Each leaves its value on the stack. */
import { type Code, LANE_BYTES, type LaneType, type MemoryAccess, type Operation, type Type } from '../cpu/code.js';
import { type Bytes, signed, unsigned } from './encoding.js';

type Opcodes = Readonly<Partial<Record<Operation['op'], number>>>;

const SCALAR: Opcodes = {
  equal: 0x46,
  less: 0x48,
  isInside: 0x49,
  lessEqual: 0x4c,
  isOutside: 0x4f,
  add: 0x6a,
  sub: 0x6b,
  mul: 0x6c,
  div: 0x6e,
  signedRemainder: 0x6f,
  remainder: 0x70,
  and: 0x71,
  shiftLeft: 0x74,
  shiftRight: 0x76,
};

const BITWISE: Opcodes = { and: 78, andNot: 79, or: 80, xor: 81, select: 82, anyTrue: 83 };

/** By the type that an operation reads. */
// biome-ignore format: a table
const VECTOR: Readonly<Partial<Record<Type, Opcodes>>> = {
  f32: {
    equal: 65, notEqual: 66, less: 67, lessEqual: 69, ceil: 103, floor: 104, round: 106, abs: 224, neg: 225, sqrt: 227,
    add: 228, sub: 229, mul: 230, div: 231, min: 234, max: 235, toInteger: 248, multiplyAdd: 0x105, promoteLow: 95,
  },
  f64: {
    equal: 71, notEqual: 72, less: 73, lessEqual: 75, ceil: 116, floor: 117, round: 148, abs: 236, neg: 237, sqrt: 239,
    add: 240, sub: 241, mul: 242, div: 243, min: 246, max: 247, toInteger: 252, multiplyAdd: 0x107,
  },
  i32: { splat: 17, shiftLeft: 171, shiftRightSigned: 172, shiftRight: 173, add: 174, sub: 177, mul: 181 },
  i64: { shiftLeft: 203, shiftRight: 205, add: 206, sub: 209 },
};

/** Of a pair, the first is for 32-bit lanes and the second for 64-bit ones. */
const SIMD = {
  load: 0,
  load8x8Signed: 1,
  load16x4Signed: 3,
  loadSplat: [9, 10],
  store: 11,
  constant: 12,
  shuffle: 13,
  replaceLane: 28,
  loadLane: [86, 87],
  storeLane: [90, 91],
  demote: 94,
  promote: 95,
  extendLow16: 167,
  fromInteger: [250, 254],
  relaxedLaneSelect: [0x10b, 0x10c],
};
const LOAD_INT: Readonly<Record<number, number>> = { 1: 0x2c, 2: 0x2e, 4: 0x28 };
const OP = { select: 0x1b, localGet: 0x20, globalGet: 0x23, constant: 0x41, shiftRightSigned: 0x75, simd: 0xfd };
const VECTOR_BYTES = 16;

const simd = (opcode: number): Bytes => [OP.simd, unsigned(opcode)];
export const i32Constant = (value: number): Bytes => [OP.constant, signed(value)];
const byWidth = (pair: readonly number[], type: Type): number => pair[LANE_BYTES[type as LaneType] === 4 ? 0 : 1];

function shuffle(a: Bytes, b: Bytes, lanes: readonly number[]): Bytes {
  const width = VECTOR_BYTES / lanes.length;
  const bytes = lanes.map((lane) => Array.from({ length: width }, (_, byte) => lane * width + byte));
  return [a, b, simd(SIMD.shuffle), bytes];
}

/** An instruction's own offset cannot be negative. */
function atAddress(opcode: Bytes, { base, offset, value }: MemoryAccess, further = 0): Bytes {
  const bytes = offset + further;
  const address = bytes < 0 ? [print(base), i32Constant(bytes), SCALAR.add as number] : print(base);
  return [address, value ? print(value) : [], opcode, 0, unsigned(Math.max(0, bytes))];
}

/** Part of a vector is stored as a 64-bit lane, a 32-bit one, or both. */
function store(access: MemoryAccess): Bytes {
  const bytes = (access.count as number) * LANE_BYTES[access.type as LaneType];
  if (bytes === VECTOR_BYTES) return atAddress(simd(SIMD.store), access);
  const wide = bytes >= 8 ? [atAddress(simd(SIMD.storeLane[1]), access), 0] : [];
  const narrow = bytes % 8 === 4 ? [atAddress(simd(SIMD.storeLane[0]), access, bytes - 4), bytes / 4 - 1] : [];
  return [wide, narrow];
}

/** A load reads a whole vector, however few lanes are wanted. */
function memoryAccess(access: MemoryAccess): Bytes {
  const { op, type, bytes = 0, lane = 0 } = access;
  switch (op) {
    case 'load':
      return atAddress(simd(SIMD.load), access);
    case 'loadSplat':
      return atAddress(simd(byWidth(SIMD.loadSplat, type)), access);
    case 'loadLane':
    case 'storeLane':
      return [atAddress(simd(byWidth(SIMD[op], type)), access), lane];
    case 'loadInt':
      return atAddress(LOAD_INT[bytes], access);
    case 'store':
      return store(access);
    default:
      if (bytes === 2) return atAddress(simd(SIMD.load16x4Signed), access);
      return [atAddress(simd(SIMD.load8x8Signed), access), simd(SIMD.extendLow16)];
  }
}

function operation({ op, type, reads, args }: Operation): Bytes {
  const values = args.map(print);
  if (reads === 'int' || reads === 'address')
    return op === 'select' ? [values[1], values[2], values[0], OP.select] : [values, SCALAR[op] as number];
  if (op === 'blend') return [values, simd(byWidth(SIMD.relaxedLaneSelect, type))];
  if (op === 'fromInteger') return [values, simd(byWidth(SIMD.fromInteger, type))];
  if (op === 'promoteHigh') return [shuffle(values[0], values[0], [1, 1]), simd(SIMD.promote)];
  if (op === 'demotePair') return shuffle([values[0], simd(SIMD.demote)], [values[1], simd(SIMD.demote)], [0, 2]);
  return [values, simd(BITWISE[op] ?? (VECTOR[reads]?.[op] as number))];
}

/** The open dimensions are the first globals. */
export function print(code: Code): Bytes {
  switch (code.op) {
    case 'variable':
      return [OP.localGet, unsigned(code.index)];
    case 'number':
      return i32Constant(code.value);
    case 'dim':
      return [OP.globalGet, unsigned(code.value)];
    case 'constant':
      return [simd(SIMD.constant), [...new Uint8Array(code.words.buffer)]];
    case 'shuffle':
      return shuffle(print(code.a), print(code.b), code.lanes);
    case 'replaceLane':
      return [print(code.into), print(code.value), simd(SIMD.replaceLane), code.lane];
    case 'signExtend': {
      const spare = i32Constant(32 - code.bits);
      return [print(code.value), spare, SCALAR.shiftLeft as number, spare, OP.shiftRightSigned];
    }
    default:
      return 'base' in code ? memoryAccess(code) : operation(code as Operation);
  }
}

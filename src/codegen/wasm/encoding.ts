/** The WebAssembly binary format: numbers, vectors and the scalar instructions. */

/** Bytes, nested so that joining code never copies it. An expression's code leaves its value on the stack. */
export type Code = number | readonly Code[];

export const I32 = 0x7f;
export const V128 = 0x7b;
export type ValueType = typeof I32 | typeof V128;

export function flatten(code: Code, bytes: number[] = []): number[] {
  if (typeof code === 'number') bytes.push(code);
  else for (let at = 0; at < code.length; at++) flatten(code[at], bytes);
  return bytes;
}

/** Unsigned LEB128. */
export function unsigned(value: number): Code {
  return value < 0x80 ? value : [(value & 0x7f) | 0x80, unsigned(value >>> 7)];
}

/** Signed LEB128 of the low 32 bits, so that addresses above 2 GiB encode as the same bit pattern. */
function signed(value: number): Code {
  const [low, rest] = [value & 0x7f, value >> 7];
  return rest === (low & 0x40 ? -1 : 0) ? low : [low | 0x80, signed(rest)];
}

export function vector(items: readonly Code[]): Code {
  return [unsigned(items.length), items];
}

/** Code preceded by its length in bytes. */
export function sized(code: Code): Code {
  return vector(flatten(code));
}

/** A byte address: a value computed at run time, plus a constant that the instruction carries for free. */
export interface Pointer {
  readonly base: Code;
  readonly offset: number;
}

/** A load or a store. No alignment is promised. An instruction's own offset cannot be negative. */
export function memoryAccess(opcode: Code, { base, offset }: Pointer, value: Code = []): Code {
  return offset < 0
    ? [i32.add(base, i32.const(offset)), value, opcode, 0, 0]
    : [base, value, opcode, 0, unsigned(offset)];
}

const binary =
  (opcode: number) =>
  (a: Code, b: Code): Code => [a, b, opcode];

export const i32 = {
  const: (value: number): Code => [0x41, signed(value)],
  load: (pointer: Pointer): Code => memoryAccess(0x28, pointer),
  load8Signed: (pointer: Pointer): Code => memoryAccess(0x2c, pointer),
  load16Signed: (pointer: Pointer): Code => memoryAccess(0x2e, pointer),
  store8: (pointer: Pointer, value: Code): Code => memoryAccess(0x3a, pointer, value),
  store16: (pointer: Pointer, value: Code): Code => memoryAccess(0x3b, pointer, value),
  equal: binary(0x46),
  less: binary(0x48),
  lessUnsigned: binary(0x49),
  lessEqual: binary(0x4c),
  greaterEqualUnsigned: binary(0x4f),
  add: binary(0x6a),
  sub: binary(0x6b),
  mul: binary(0x6c),
  divUnsigned: binary(0x6e),
  rem: binary(0x6f),
  remUnsigned: binary(0x70),
  and: binary(0x71),
  shiftLeft: binary(0x74),
  shiftRight: binary(0x75),
  shiftRightUnsigned: binary(0x76),
};

export const select = (condition: Code, whenTrue: Code, whenFalse: Code): Code => [
  whenTrue,
  whenFalse,
  condition,
  0x1b,
];
export const call = (index: number, args: readonly Code[]): Code => [args, 0x10, unsigned(index)];
export const getGlobal = (index: number): Code => [0x23, unsigned(index)];
export const setGlobal = (index: number, value: Code): Code => [value, 0x24, unsigned(index)];
export const TRAP: Code = 0x00;

export const memory = {
  clear: (address: Code, bytes: Code): Code => [address, i32.const(0), bytes, 0xfc, 11, 0],
  /** Copies a whole passive data segment to `address`. */
  init: (segment: number, address: Code, bytes: number): Code => [
    [address, i32.const(0), i32.const(bytes)],
    [0xfc, 8, unsigned(segment), 0],
  ],
};

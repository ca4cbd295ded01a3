/**
 * The code that the CPU generator writes, and that the WASM and C targets print: expression trees over integers,
 * addresses and vectors, in structured statements. Every decision has been taken by the time it is written, so a
 * printer maps each operation to an instruction or two.
 *
 *     sum = multiplyAdd(loadSplat(a), load(b + 16), sum)
 *
 * All the vectors of one function have one width. They are bits: an operation reads them as its own lane type.
 */

export type LaneType = 'f32' | 'f64' | 'i32' | 'i64';
/** An `int` is as wide as an address. A lane type stands for a vector of it. */
export type Type = LaneType | 'int' | 'address' | 'void';

/** Division, remainder and shifts take no negative number, except `signedRemainder`. A comparison gives 0 or 1. */
export type IntOp =
  | ('add' | 'sub' | 'mul' | 'div' | 'remainder' | 'signedRemainder' | 'and' | 'shiftLeft' | 'shiftRight')
  | ('equal' | 'less' | 'lessEqual' | 'isInside' | 'isOutside' | 'select');

/** A comparison gives a mask. `min` is `b < a ? b : a` and `max` is `a < b ? b : a`, which pass on a NaN only in `a`. */
export type FloatOp =
  | ('add' | 'sub' | 'mul' | 'div' | 'neg' | 'abs' | 'sqrt' | 'floor' | 'ceil' | 'round' | 'min' | 'max')
  | ('multiplyAdd' | 'equal' | 'notEqual' | 'less' | 'lessEqual');

/** On integer lanes. The count of a shift is an `int`. `blend` is `select` for a mask of whole lanes. */
export type BitsOp =
  | ('and' | 'andNot' | 'or' | 'xor' | 'select' | 'blend' | 'anyTrue')
  | ('add' | 'sub' | 'mul' | 'shiftLeft' | 'shiftRight' | 'shiftRightSigned');

/** Where f64 meets a 32-bit type, the latter fills the low half of its vector, unless the name says otherwise. */
export type Conversion = 'fromInteger' | 'toInteger' | 'promoteLow' | 'promoteHigh' | 'demotePair' | 'splat';

export interface Variable {
  readonly op: 'variable';
  readonly type: Type;
  /** Its number in its function, parameters first. */
  readonly index: number;
  /** For people. It may be any text. */
  readonly name?: string;
}

/** An address computed at run time, plus a constant number of bytes, which an instruction carries for free. */
export interface Pointer {
  readonly base: Code;
  readonly offset: number;
}

/** No alignment is promised. */
export interface MemoryAccess extends Pointer {
  /**
   * `load` and `store` move the first `count` lanes: the other lanes then hold anything, and no other byte is written.
   * `loadWidened` sign-extends `count` integers of `bytes` each to i32 lanes, and `loadHalves` converts f16 to f32.
   * `loadInt` reads one signed integer of `bytes`. `loadLane` gives `value` with one lane replaced.
   */
  readonly op: 'load' | 'loadWidened' | 'loadHalves' | 'loadSplat' | 'loadLane' | 'loadInt' | 'store' | 'storeLane';
  readonly type: Type;
  readonly value?: Code;
  readonly count?: number;
  readonly bytes?: number;
  readonly lane?: number;
}

export interface Operation {
  readonly op: IntOp | FloatOp | BitsOp | Conversion;
  readonly type: Type;
  /** The type that it reads its vectors as. */
  readonly reads: Type;
  readonly args: readonly Code[];
}

export type Code =
  | Variable
  | MemoryAccess
  | Operation
  /** An integer; the size of an open dimension, by its number; the address of a tensor of the caller's, likewise. */
  | { readonly op: 'number' | 'dim' | 'given'; readonly type: Type; readonly value: number }
  | { readonly op: 'constant'; readonly type: LaneType; readonly words: Uint32Array }
  /** Picks lanes from `a` followed by `b`. */
  | {
      readonly op: 'shuffle';
      readonly type: LaneType;
      readonly a: Code;
      readonly b: Code;
      readonly lanes: readonly number[];
    }
  | {
      readonly op: 'replaceLane';
      readonly type: 'i32';
      readonly into: Code;
      readonly lane: number;
      readonly value: Code;
    }
  /** The low `bits` of an `int`, as a signed number. */
  | { readonly op: 'signExtend'; readonly type: 'int'; readonly value: Code; readonly bits: number };

export type Statement =
  | { readonly kind: 'declare' | 'set'; readonly variable: Variable; readonly value: Code }
  | { readonly kind: 'store'; readonly access: MemoryAccess }
  | { readonly kind: 'if'; readonly condition: Code; readonly whenTrue: Block; readonly whenFalse: Block }
  | { readonly kind: 'while' | 'doWhile'; readonly condition: Code; readonly body: Block }
  | { readonly kind: 'call'; readonly callee: CpuFunction; readonly args: readonly Code[] }
  | { readonly kind: 'clear'; readonly to: Code; readonly bytes: Code }
  | { readonly kind: 'copy'; readonly to: Code; readonly from: Code; readonly bytes: Code }
  /** Writes data that the module holds. Only for a machine that does not work in place. */
  | { readonly kind: 'initialize'; readonly to: Code; readonly data: Uint8Array }
  /** Stops the run, because the lookup at this site, numbered from 1, met a position out of range. */
  | { readonly kind: 'fault'; readonly site: number; readonly position: Code };

export type Block = readonly Statement[];

/** It takes integers and addresses, and returns nothing. */
export interface CpuFunction {
  /** A word of ours for its kind. */
  readonly name: string;
  /** What it computes, for people. It may be any text. */
  readonly comment: string;
  readonly vectorBytes: number;
  readonly params: readonly Variable[];
  /** The parameters, and then the other variables. */
  readonly variables: readonly Variable[];
  readonly body: Block;
}

export const LANE_BYTES: Readonly<Record<LaneType, number>> = { f32: 4, f64: 8, i32: 4, i64: 8 };

export const operation = (op: Operation['op'], type: Type, args: readonly Code[], reads = type): Code => ({
  op,
  type,
  reads,
  args,
});

const onInts =
  (op: IntOp) =>
  (a: Code, b: Code): Code =>
    operation(op, 'int', [a, b]);

const isNumber = (code: Code, value: number): boolean => code.op === 'number' && code.value === value;

export const int = {
  of: (value: number): Code => ({ op: 'number', type: 'int', value }),
  /** An address comes first. */
  add: (a: Code, b: Code): Code => (isNumber(b, 0) ? a : isNumber(a, 0) ? b : operation('add', a.type, [a, b])),
  mul: (a: Code, b: Code): Code => (isNumber(b, 1) ? a : isNumber(a, 1) ? b : operation('mul', 'int', [a, b])),
  sub: onInts('sub'),
  div: onInts('div'),
  remainder: onInts('remainder'),
  signedRemainder: onInts('signedRemainder'),
  and: onInts('and'),
  shiftLeft: onInts('shiftLeft'),
  shiftRight: onInts('shiftRight'),
  equal: onInts('equal'),
  less: onInts('less'),
  lessEqual: onInts('lessEqual'),
  /** Whether `0 <= a < b`, and the opposite. */
  isInside: onInts('isInside'),
  isOutside: onInts('isOutside'),
  /** Of two that are not negative. The first may have passed 2^31, as the end of an axis's last block can. */
  min: (a: Code, b: Code): Code => operation('select', 'int', [int.isInside(a, b), a, b]),
  signExtend: (value: Code, bits: number): Code => ({ op: 'signExtend', type: 'int', value, bits }),
  load: (bytes: number, pointer: Pointer): Code => ({ op: 'loadInt', type: 'int', bytes, ...pointer }),
};

/** The integer lanes that are as wide as a vector's own. */
export const integerLanes = (type: Type): LaneType => (type === 'f64' || type === 'i64' ? 'i64' : 'i32');

const onBits =
  (op: BitsOp) =>
  (...args: Code[]): Code =>
    operation(op, integerLanes(args[0].type), args);

const shift =
  (op: BitsOp) =>
  (value: Code, count: number): Code =>
    operation(op, integerLanes(value.type), [value, int.of(count)]);

/** Operations on the bits of each lane, which is as wide as those of the first argument. */
export const bits = {
  and: onBits('and'),
  /** The bits of `a` that `b` lacks. */
  andNot: onBits('andNot'),
  or: onBits('or'),
  xor: onBits('xor'),
  add: onBits('add'),
  sub: onBits('sub'),
  /** Only for 32-bit lanes, as are `shiftRightSigned`, `splat` and `replaceLane`. */
  mul: onBits('mul'),
  shiftLeft: shift('shiftLeft'),
  shiftRight: shift('shiftRight'),
  shiftRightSigned: shift('shiftRightSigned'),
  select: (mask: Code, whenSet: Code, whenClear: Code): Code =>
    operation('select', whenSet.type, [whenSet, whenClear, mask]),
  anyTrue: (mask: Code): Code => operation('anyTrue', 'int', [mask], integerLanes(mask.type)),
  splat: (value: Code): Code => operation('splat', 'i32', [value]),
  replaceLane: (into: Code, lane: number, value: Code): Code => ({ op: 'replaceLane', type: 'i32', into, lane, value }),
};

/** The expressions that an expression is made of. */
export function partsOf(code: Code): readonly Code[] {
  if ('args' in code) return code.args;
  if ('base' in code) return code.value ? [code.base, code.value] : [code.base];
  if (code.op === 'shuffle') return [code.a, code.b];
  if (code.op === 'replaceLane') return [code.into, code.value];
  return code.op === 'signExtend' ? [code.value] : [];
}

import { BYTES, type FloatType } from '../../base/dtype.js';
import { compares } from '../../ir/elementwise.js';
import { type Code, type FloatOp, integerLanes, type LaneType, operation, type Variable } from './code.js';
import type { FunctionBuilder } from './function.js';

/** A vector, or a number that stands for that value in every lane. */
export type Argument = Code | number;

/** Arithmetic on vectors of one float type, within one function. */
export class Floats {
  readonly lanes: number;
  readonly laneBytes: number;
  private readonly numbers = new Set<Code>();

  constructor(
    readonly fn: FunctionBuilder,
    readonly dtype: FloatType,
    readonly hasFma: boolean,
  ) {
    this.laneBytes = BYTES[dtype];
    this.lanes = fn.vectorBytes / this.laneBytes;
  }

  /** The same function's arithmetic in another type. */
  as(dtype: FloatType): Floats {
    return new Floats(this.fn, dtype, this.hasFma);
  }

  constant(value: number): Variable {
    const lanes = this.dtype === 'f32' ? new Float32Array(this.lanes) : new Float64Array(this.lanes);
    const constant = this.hoist(this.dtype, new Uint32Array(lanes.fill(value).buffer));
    if (!Number.isNaN(value)) this.numbers.add(constant);
    return constant;
  }

  /** Whether a value is a constant other than NaN. */
  isNumber(value: Code): boolean {
    return this.numbers.has(value);
  }

  /** A constant vector of 32-bit words, from the number of each. */
  words(word: (at: number) => number, type: LaneType = 'i32'): Variable {
    return this.hoist(
      type,
      Uint32Array.from({ length: this.fn.vectorBytes / 4 }, (_, at) => word(at)),
    );
  }

  let(value: Code, name?: string): Variable {
    return this.fn.let(value, name);
  }

  op(name: FloatOp, ...args: readonly Argument[]): Code {
    const values = args.map((arg) => (typeof arg === 'number' ? this.constant(arg) : arg));
    return operation(name, compares(name) ? integerLanes(this.dtype) : this.dtype, values, this.dtype);
  }

  /** `a * b + c`, rounded once or twice. */
  multiplyAdd(a: Argument, b: Argument, c: Argument): Code {
    return this.hasFma ? this.op('multiplyAdd', a, b, c) : this.op('add', c, this.op('mul', a, b));
  }

  /** `a` where a comparison held and `b` elsewhere. The machines that have FMA do that in one instruction. */
  blend(mask: Code, a: Code, b: Code): Code {
    return operation(this.hasFma ? 'blend' : 'select', this.dtype, [a, b, mask]);
  }

  /** Picks lanes from `a` followed by `b`. */
  shuffle(a: Code, b: Code, source: (lane: number) => number): Code {
    return { op: 'shuffle', type: this.dtype, a, b, lanes: Array.from({ length: this.lanes }, (_, at) => source(at)) };
  }

  fromInteger(value: Code): Code {
    return operation('fromInteger', this.dtype, [value], 'i32');
  }

  /** It truncates and saturates, and NaN becomes 0. */
  toInteger(value: Code): Code {
    return operation('toInteger', 'i32', [value], this.dtype);
  }

  private hoist(type: LaneType, words: Uint32Array): Variable {
    return this.fn.hoist(`${type}${words.join()}`, 'k', () => ({ op: 'constant', type, words }));
  }
}

/** The low or the high half of the lanes of an f32 vector, as f64. */
export const promoteLow = (value: Code): Code => operation('promoteLow', 'f64', [value], 'f32');
export const promoteHigh = (value: Code): Code => operation('promoteHigh', 'f64', [value], 'f32');

/** Two f64 vectors as one of f32. */
export const demotePair = (low: Code, high: Code): Code => operation('demotePair', 'f32', [low, high], 'f64');

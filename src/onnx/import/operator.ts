/** How an operator is described: its attributes, with their defaults and the values supported, and what it builds. */
import type { DType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { floatOf, floatsOf, intOf, intsOf, stringOf } from '../nodes.js';
import type { NodeProto } from '../schema.js';
import { isFloat, type OnnxType } from '../tensors.js';
import type { Call } from './call.js';

/** An ONNX value inside the program. Booleans are f32, and integers i32, or f64 after arithmetic. */
export interface Typed {
  readonly value: Traced;
  readonly type: OnnxType;
}

/** The type of a model's input. */
export const portType = (type: OnnxType): DType => (type === 'float64' ? 'f64' : isFloat(type) ? 'f32' : 'i32');

/** The type of a model's output. Integers that were computed in f64 stay so if they could be too large for i32. */
export const resultType = ({ value, type }: Typed): DType =>
  ['int64', 'uint64', 'uint32'].includes(type) && value.dtype === 'f64' ? 'f64' : portType(type);

export interface Attribute<T> {
  read(node: NodeProto, name: string): T;
  /** The values that are supported, if not all are. */
  readonly choices?: readonly unknown[];
}

type Reader<T> = (node: NodeProto, name: string) => T | undefined;

export const optional = <T>(read: Reader<T>): Attribute<T | undefined> => ({ read });

const withDefault = <T>(read: Reader<T>, fallback: T): Attribute<T> => ({
  read: (node, name) => read(node, name) ?? fallback,
});

export const required = <T>(read: Reader<T>): Attribute<T> => ({
  read(node, name) {
    const value = read(node, name);
    if (value === undefined) throw new EinloomError('file', `It lacks the attribute '${name}'.`);
    return value;
  },
});

export const int = (fallback: number) => withDefault(intOf, fallback);
export const float = (fallback: number) => withDefault(floatOf, fallback);
export const INT = optional(intOf);
export const INTS = optional(intsOf);
export const FLOAT = optional(floatOf);
export const FLOATS = optional(floatsOf);

/** An attribute that has no bearing on a prediction in f32. */
export const IGNORED: Attribute<undefined> = { read: () => undefined };

/** The first is the default. */
export const intAmong = (...choices: number[]): Attribute<number> => ({ ...int(choices[0]), choices });

export const flag = (fallback: 0 | 1): Attribute<number> => intAmong(fallback, 1 - fallback);

/** The first is the default. */
export const oneOf = <T extends string>(...choices: T[]): Attribute<T> => ({
  ...withDefault(stringOf as Reader<T>, choices[0]),
  choices,
});

export type Attributes = Readonly<Record<string, Attribute<unknown>>>;
export type Settings<A extends Attributes> = { readonly [Name in keyof A]: ReturnType<A[Name]['read']> };

/** A bare traced value has the type of the operator's first input. */
export type Built = Traced | Typed;

export interface Operator {
  readonly attributes: Attributes;
  /** How many of its outputs are supported. */
  readonly outputs: number;
  build(call: Call): Built | readonly Built[];
}

export function operator<A extends Attributes>(
  attributes: A,
  build: (call: Call, settings: Settings<A>) => Built | readonly Built[],
  outputs = 1,
): Operator {
  const settingsOf = (node: NodeProto) =>
    Object.fromEntries(Object.entries(attributes).map(([name, { read }]) => [name, read(node, name)])) as Settings<A>;
  return { attributes, outputs, build: (call) => build(call, settingsOf(call.node)) };
}

export type Operators = Readonly<Record<string, Operator>>;

/** For a node that breaks the specification. `problem` is a sentence. */
export function check(condition: unknown, problem: string): asserts condition {
  if (!condition) throw new EinloomError('shape', problem);
}

export function unsupported(what: string): never {
  throw new EinloomError('unsupported', `${what} is not supported.`);
}

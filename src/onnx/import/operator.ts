/** How an operator is described: its attributes, with their defaults and the values supported, and what it builds. */

import { EinloomError } from '../../base/errors.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { floatOf, floatsOf, intOf, intsOf, stringOf } from '../nodes.js';
import type { NodeProto } from '../schema.js';
import type { Call } from './call.js';
import type { TypedValue } from './values.js';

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
export type AttributeValues<A extends Attributes> = { readonly [Name in keyof A]: ReturnType<A[Name]['read']> };

/** A bare traced value has the type of the operator's first input. */
export type Built = Traced | TypedValue;

export interface OnnxOperator {
  readonly attributes: Attributes;
  /** How many of its outputs are supported. */
  readonly outputs: number;
  build(call: Call): Built | readonly Built[];
}

export function operator<A extends Attributes>(
  attributes: A,
  build: (call: Call, settings: AttributeValues<A>) => Built | readonly Built[],
  outputs = 1,
): OnnxOperator {
  const settingsOf = (node: NodeProto) =>
    Object.fromEntries(
      Object.entries(attributes).map(([name, { read }]) => [name, read(node, name)]),
    ) as AttributeValues<A>;
  return { attributes, outputs, build: (call) => build(call, settingsOf(call.node)) };
}

export type OperatorTable = Readonly<Record<string, OnnxOperator>>;

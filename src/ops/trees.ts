/** For the ops that take a function: structures of values, and running what was traced on stand-ins. */

import { type DType, isStoredType, realTypeOf } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor } from '../base/foreign.js';
import { allocate, checkAnyTensor, describeValue, type Tensor } from '../base/tensor.js';
import { input } from '../ir/build.js';
import { childrenOf, type Node } from '../ir/node.js';
import { postOrder, substituted } from '../ir/program.js';
import { apply, isTracing, nodesFor, type Value } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';

/** One value, a list or a record. */
export type Tree<T = Value> = T | readonly T[] | { readonly [name: string]: T };

/** The structure `S`, with a `T` for each value. */
export type TreeLike<S, T> = S extends Value ? T : { -readonly [K in keyof S]: T };

/** The type of the values in the structure `S`. */
export type LeafOf<S> = S extends Value ? S : S extends readonly unknown[] ? S[number] : S[keyof S];

/** The values of a structure in order, and the way back. */
export interface FlatTree {
  readonly values: readonly Value[];
  /** Empty for one value. */
  readonly keys: readonly string[];
  readonly outline: string;
  rebuild(values: readonly Value[]): Tree;
}

/** A record may have an entry called `data`, but that entry is no typed array. */
function isSingle(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || value instanceof Traced) return true;
  return ArrayBuffer.isView(value) || ArrayBuffer.isView((value as { data?: unknown }).data);
}

export function flatten(op: string, name: string, structure: unknown): FlatTree {
  const checked = (given: unknown, path: string): Value => {
    const value = asTensor(given, `${op}: ${name}${path}`);
    if (typeof value !== 'number' && !(value instanceof Traced)) checkAnyTensor(value, `${op}: ${name}${path}`);
    return value as Value;
  };
  if (isSingle(structure))
    return { values: [checked(structure, '')], keys: [], outline: 'one value', rebuild: ([only]) => only };
  const keys = Object.keys(structure as object);
  const values = keys.map((key) => checked((structure as Record<string, unknown>)[key], `[${key}]`));
  if (Array.isArray(structure)) return { values, keys, outline: `a list of ${keys.length}`, rebuild: (all) => all };
  const rebuild = (all: readonly Value[]): Tree => Object.fromEntries(keys.map((key, at) => [key, all[at]]));
  return { values, keys, outline: `{ ${keys.toSorted().join(', ')} }`, rebuild };
}

export const nodeOf = (value: Value): Node => nodesFor([value])[0];

export function standIn(given: Value, name: string): Node {
  const value = asTensor(given, name);
  if (typeof value === 'number') return input(name, [], 'f32');
  const dtype = value instanceof Traced ? value.dtype : checkAnyTensor(value, name);
  return input(name, [...value.shape], isStoredType(dtype) ? 'f32' : (dtype as DType));
}

/** A number takes the float type of the tensors beside it. */
export function withNumbersTyped(values: readonly Value[]): Value[] {
  const isWide = values.some((value) => realTypeOf(standIn(value, '').dtype) === 'f64');
  const scalarOf = (value: number): Tensor => ({ data: allocate(isWide ? 'f64' : 'f32', []).fill(value), shape: [] });
  return values.map((value) => (typeof value === 'number' ? scalarOf(value) : value));
}

export function checkFunction(op: string, fn: unknown): void {
  if (typeof fn !== 'function')
    throw new EinloomError('argument', `${op} takes a function first, but was given ${describeValue(fn)}.`);
}

let calls = 0;

/** The values of `roots`, with `values` in place of the stand-ins. */
export function evaluate(roots: readonly Node[], standIns: readonly Node[], values: readonly Value[]): Value[] {
  const captures = postOrder(roots, childrenOf).some((node) => node.kind === 'input' && !standIns.includes(node));
  const build = (...nodes: Node[]): Node[] =>
    substituted(roots, new Map(standIns.map((node, at) => [node, nodes[at]])));
  if (captures || isTracing(values)) return build(...values.map(nodeOf)).map((node) => new Traced(node));
  if (roots.length === 0) return [];
  const tensors = values.map((value) =>
    typeof value === 'number' ? { data: Float32Array.of(value), shape: [] } : value,
  );
  // The function may capture tensors that change, so its kernel is never reused.
  return apply({ key: `function ${calls++}`, build }, tensors);
}

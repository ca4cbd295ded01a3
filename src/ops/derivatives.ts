/** Derivatives of traced values, and of functions. */

import { type DType, isStoredType, realTypeOf } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor } from '../base/foreign.js';
import { checkAnyTensor, describeValue } from '../base/tensor.js';
import * as autodiff from '../ir/autodiff.js';
import { input, withChildren } from '../ir/build.js';
import { childrenOf, type Node } from '../ir/node.js';
import { postOrder } from '../ir/program.js';
import { apply, isTracing, nodesFor, type Result, type Value } from '../runtime/trace/lift.js';
import { Traced } from '../runtime/trace/traced.js';

/** One value, a list or a record. */
export type Tree<T = Value> = T | readonly T[] | { readonly [name: string]: T };

/** The structure `S`, with a `T` for each value. */
export type Like<S, T> = S extends Value ? T : { -readonly [K in keyof S]: T };

type Leaf<S> = S extends Value ? S : S extends readonly unknown[] ? S[number] : S[keyof S];

/** The values of a structure in order, and the way back. */
interface FlatTree {
  readonly values: readonly Value[];
  /** Empty for one value. */
  readonly keys: readonly string[];
  readonly outline: string;
  rebuild(values: readonly Value[]): Tree;
}

/** From the results, the nodes that they depend on, and the vectors that the derivative is applied to. */
type Derivative = (outputs: Node[], wrt: Node[], vectors: Node[]) => Node[];

/** A record may have an entry called `data`, but that entry is no typed array. */
function isSingle(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || value instanceof Traced) return true;
  return ArrayBuffer.isView(value) || ArrayBuffer.isView((value as { data?: unknown }).data);
}

function flatten(op: string, name: string, structure: unknown): FlatTree {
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

/** The vectors, in the order of the values that they belong to. */
function aligned(op: string, vectors: unknown, owners: FlatTree): Value[] {
  const name = op === 'jvp' ? 'the tangents' : 'the cotangents';
  const { values, keys, outline } = flatten(op, name, vectors);
  if (outline === owners.outline)
    return values.map((_, at) => values[keys.length > 0 ? keys.indexOf(owners.keys[at]) : at]);
  throw new EinloomError('argument', `${op}: ${name} must be ${owners.outline}, but are ${outline}.`);
}

const nodeOf = (value: Value): Node => nodesFor([value])[0];

/** A number takes the type of the value that it belongs to, so that it is not rounded to f32 on the way. */
function typed(value: Value, owner: Node): Value {
  return typeof value === 'number' && realTypeOf(owner.dtype) === 'f64'
    ? { data: Float64Array.of(value), shape: [] }
    : value;
}

function standIn(given: Value, name: string): Node {
  const value = asTensor(given, name);
  if (typeof value === 'number') return input(name, [], 'f32');
  const dtype = value instanceof Traced ? value.dtype : checkAnyTensor(value, name);
  return input(name, [...value.shape], isStoredType(dtype) ? 'f32' : (dtype as DType));
}

function substituted(roots: readonly Node[], standIns: readonly Node[], nodes: readonly Node[]): Node[] {
  const replaced = new Map(standIns.map((node, at) => [node, nodes[at]]));
  const current = (node: Node): Node => replaced.get(node) ?? node;
  for (const node of postOrder(roots, childrenOf)) {
    if (childrenOf(node).some((child) => replaced.has(child))) replaced.set(node, withChildren(node, current));
  }
  return roots.map(current);
}

let calls = 0;

/** The values of `roots`, with `values` in place of the stand-ins. */
function evaluate(roots: readonly Node[], standIns: readonly Node[], values: readonly Value[]): Value[] {
  const captures = postOrder(roots, childrenOf).some((node) => node.kind === 'input' && !standIns.includes(node));
  const build = (...nodes: Node[]): Node[] => substituted(roots, standIns, nodes);
  if (captures || isTracing(values)) return build(...values.map(nodeOf)).map((node) => new Traced(node));
  if (roots.length === 0) return [];
  const tensors = values.map((value) =>
    typeof value === 'number' ? { data: Float32Array.of(value), shape: [] } : value,
  );
  // The function may capture tensors that change, so its kernel is never reused.
  return apply({ key: `derivative ${calls++}`, build }, tensors);
}

/** The function sees stand-ins, so that a value that it also captures is not differentiated there. */
function ofFunction(op: string, fn: (at: Tree) => unknown, point: unknown, given: unknown, derive: Derivative): Tree {
  const at = flatten(op, '`at`', point);
  const wrt = at.values.map((value, k) => standIn(value, at.keys.length > 0 ? `at[${at.keys[k]}]` : 'at'));
  const outputs = flatten(op, 'the result of the function', fn(at.rebuild(wrt.map((node) => new Traced(node)))));
  const nodes = outputs.values.map(nodeOf);
  const vectors = vectorsFor(op, given, outputs, at).map((value, k) => typed(value, (op === 'jvp' ? wrt : nodes)[k]));
  const seeds = vectors.map((value, k) => standIn(value, `vector ${k}`));
  const results = evaluate(derive(nodes, wrt, seeds), [...wrt, ...seeds], [...at.values, ...vectors]);
  return (op === 'jvp' ? outputs : at).rebuild(results);
}

function ofTraced(op: string, results: unknown, variables: unknown, given: unknown, derive: Derivative): Tree {
  const outputs = flatten(op, 'the first argument', results);
  const wrt = flatten(op, '`wrt`', variables);
  const concrete = wrt.values.find((value) => !(value instanceof Traced));
  if (concrete !== undefined) {
    const found = typeof concrete === 'number' ? describeValue(concrete) : 'a tensor';
    const hint = `On tensors, pass a function: ${op}((x) => ..., x${op === 'grad' ? '' : ', ...'}).`;
    throw new EinloomError('argument', `${op}: \`wrt\` must hold traced values, but holds ${found}. ${hint}`);
  }
  const ends = outputs.values.map(nodeOf);
  const starts = wrt.values.map(nodeOf);
  const vectors = vectorsFor(op, given, outputs, wrt).map((value, k) =>
    nodeOf(typed(value, (op === 'jvp' ? starts : ends)[k])),
  );
  return (op === 'jvp' ? outputs : wrt).rebuild(derive(ends, starts, vectors).map((node) => new Traced(node)));
}

function vectorsFor(op: string, given: unknown, outputs: FlatTree, wrt: FlatTree): Value[] {
  if (op !== 'grad') return aligned(op, given, op === 'jvp' ? wrt : outputs);
  if (outputs.outline === 'one value') return [];
  throw new EinloomError('argument', `grad needs one scalar, but was given ${outputs.outline}. Use vjp for several.`);
}

function differentiate(op: string, target: unknown, wrt: unknown, vectors: unknown, derive: Derivative): Tree {
  if (typeof target !== 'function') return ofTraced(op, target, wrt, vectors, derive);
  return ofFunction(op, target as (at: Tree) => unknown, wrt, vectors, derive);
}

/** The gradient of a traced scalar with respect to traced values, in the structure of `wrt`. */
export function grad<const W extends Tree<Traced>>(loss: Traced, wrt: W): Like<W, Traced>;
/** The gradient of a scalar function at `at`, in the structure of `at`. On tensors, it compiles on every call. */
export function grad<const A extends Tree>(fn: (at: Like<A, Traced>) => Value, at: A): Like<A, Result<Leaf<A>>>;
export function grad(target: unknown, wrt: unknown): unknown {
  return differentiate('grad', target, wrt, undefined, ([loss], nodes) => autodiff.gradient(loss, nodes));
}

/** The vector-Jacobian product. `cotangents` has the structure of `outputs`, and the result that of `wrt`. */
export function vjp<const O extends Tree<Traced>, const W extends Tree<Traced>>(
  outputs: O,
  wrt: W,
  cotangents: Like<O, Value>,
): Like<W, Traced>;
/** The vector-Jacobian product of a function. `cotangents` has the structure of its result. */
export function vjp<const A extends Tree, const C extends Tree>(
  fn: (at: Like<A, Traced>) => Tree,
  at: A,
  cotangents: C,
): Like<A, Result<Leaf<A> | Leaf<C>>>;
export function vjp(target: unknown, wrt: unknown, cotangents: unknown): unknown {
  return differentiate('vjp', target, wrt, cotangents, (outputs, nodes, seeds) => autodiff.vjp(outputs, seeds, nodes));
}

/** The Jacobian-vector product. `tangents` has the structure of `wrt`, and the result that of `outputs`. */
export function jvp<const O extends Tree<Traced>, const W extends Tree<Traced>>(
  outputs: O,
  wrt: W,
  tangents: Like<W, Value>,
): Like<O, Traced>;
/** The Jacobian-vector product of a function, in the structure of its result. `tangents` has that of `at`. */
export function jvp<const A extends Tree, const O extends Tree, const V extends Tree>(
  fn: (at: Like<A, Traced>) => O,
  at: A,
  tangents: V,
): Like<O, Result<Leaf<A> | Leaf<V>>>;
export function jvp(target: unknown, wrt: unknown, tangents: unknown): unknown {
  return differentiate('jvp', target, wrt, tangents, autodiff.jvp);
}

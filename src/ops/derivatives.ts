/** Derivatives of traced values, and of functions. */

import { realTypeOf } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { describeValue } from '../base/tensor.js';
import * as autodiff from '../ir/autodiff.js';
import type { Node } from '../ir/node.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import type { Promoted } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';
import { evaluate, type FlatTree, flatten, type LeafOf, nodeOf, standIn, type Tree, type TreeLike } from './trees.js';

/** From the results, the nodes that they depend on, and the vectors that the derivative is applied to. */
type Derivative = (outputs: Node[], wrt: Node[], vectors: Node[]) => Node[];

/** The vectors, in the order of the values that they belong to. */
function aligned(op: string, vectors: unknown, owners: FlatTree): Value[] {
  const name = op === 'jvp' ? 'the tangents' : 'the cotangents';
  const { values, keys, outline } = flatten(op, name, vectors);
  if (outline === owners.outline)
    return values.map((_, at) => values[keys.length > 0 ? keys.indexOf(owners.keys[at]) : at]);
  throw new EinloomError('argument', `${op}: ${name} must be ${owners.outline}, but are ${outline}.`);
}

/** A number takes the type of the value that it belongs to, so that it is not rounded to f32 on the way. */
function typed(value: Value, owner: Node): Value {
  return typeof value === 'number' && realTypeOf(owner.dtype) === 'f64'
    ? { data: Float64Array.of(value), shape: [] }
    : value;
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

/**
 * The gradient of a scalar inside a function that is being compiled.
 *
 * @param loss A traced scalar.
 * @param wrt What to differentiate with respect to: a traced value, or a list or record of them. The result is arranged
 *   alike.
 * @example
 * const kernel = await compile(({ x }) => ({ dx: grad(sum(square(x)), x) }), { inputs: { x: [2] } });
 * kernel.runSync({ x: tensor([1, 2]) }).dx; // => [2, 4]
 */
export function grad<const W extends Tree<Traced>>(loss: Traced, wrt: W): TreeLike<W, Traced>;
/**
 * The gradient of a scalar function at a point. On tensors, it compiles on every call.
 *
 * @param fn Gives a scalar.
 * @param at Its argument: a value, or a list or record of them. The result is arranged alike.
 * @example
 * grad((x) => sum(square(x)), tensor([1, 2])); // => [2, 4]
 */
export function grad<const A extends Tree>(
  fn: (at: TreeLike<A, Traced>) => Value,
  at: A,
): TreeLike<A, Result<LeafOf<A>, Promoted<[LeafOf<A>]>>>;
export function grad(target: unknown, wrt: unknown): unknown {
  return differentiate('grad', target, wrt, undefined, ([loss], nodes) => autodiff.gradient(loss, nodes));
}

/**
 * The vector-Jacobian product inside a function that is being compiled: the gradient of `sum(outputs * cotangents)`.
 *
 * @param outputs A traced value, or a list or record of them.
 * @param wrt What to differentiate with respect to. The result is arranged alike.
 * @param cotangents The weight of each element of the outputs, arranged as they are.
 * @example
 * const kernel = await compile(({ x }) => ({ dx: vjp(square(x), x, tensor([1, 10])) }), { inputs: { x: [2] } });
 * kernel.runSync({ x: tensor([1, 2]) }).dx; // => [2, 40]
 */
export function vjp<const O extends Tree<Traced>, const W extends Tree<Traced>>(
  outputs: O,
  wrt: W,
  cotangents: TreeLike<O, Value>,
): TreeLike<W, Traced>;
/**
 * The vector-Jacobian product of a function: the gradient of `sum(fn(at) * cotangents)`.
 *
 * @param fn Gives a value, or a list or record of them.
 * @param at Its argument. The result is arranged alike.
 * @param cotangents The weight of each element that `fn` gives, arranged as that is.
 * @example
 * vjp((x) => square(x), tensor([1, 2]), tensor([1, 10])); // => [2, 40]
 */
export function vjp<const A extends Tree, const C extends Tree>(
  fn: (at: TreeLike<A, Traced>) => Tree,
  at: A,
  cotangents: C,
): TreeLike<A, Result<LeafOf<A> | LeafOf<C>, Promoted<[LeafOf<A>]>>>;
export function vjp(target: unknown, wrt: unknown, cotangents: unknown): unknown {
  return differentiate('vjp', target, wrt, cotangents, (outputs, nodes, seeds) => autodiff.vjp(outputs, seeds, nodes));
}

/**
 * The Jacobian-vector product inside a function that is being compiled: how fast the outputs change along a direction.
 *
 * @param outputs A traced value, or a list or record of them. The result is arranged alike.
 * @param wrt What to differentiate with respect to.
 * @param tangents The direction, arranged as `wrt` is.
 * @example
 * const kernel = await compile(({ x }) => ({ dy: jvp(square(x), x, tensor([1, 0])) }), { inputs: { x: [2] } });
 * kernel.runSync({ x: tensor([3, 4]) }).dy; // => [6, 0]
 */
export function jvp<const O extends Tree<Traced>, const W extends Tree<Traced>>(
  outputs: O,
  wrt: W,
  tangents: TreeLike<W, Value>,
): TreeLike<O, Traced>;
/**
 * The Jacobian-vector product of a function: how fast its result changes along a direction.
 *
 * @param fn Gives a value, or a list or record of them. The result is arranged alike.
 * @param at Its argument.
 * @param tangents The direction, arranged as `at` is.
 * @example
 * jvp((x) => square(x), tensor([3, 4]), tensor([1, 0])); // => [6, 0]
 */
export function jvp<const A extends Tree, const O extends Tree, const V extends Tree>(
  fn: (at: TreeLike<A, Traced>) => O,
  at: A,
  tangents: V,
): TreeLike<O, Result<LeafOf<A> | LeafOf<V>>>;
export function jvp(target: unknown, wrt: unknown, tangents: unknown): unknown {
  return differentiate('jvp', target, wrt, tangents, autodiff.jvp);
}

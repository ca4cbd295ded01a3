/**
 * Automatic differentiation, from nodes to more nodes. A gradient is ordinary IR, so it is ordered and fused like the rest.
 *
 * Reverse mode visits each node after all its users. The node's *cotangent* (or adjoint) is the gradient of the result
 * with respect to it: the sum of what each user passes back by its rule in `gradient-rules.ts`.
 *
 *     y = sum[i](w[i] * x[i])    gives    dw[i] = dy * x[i]
 *
 * Forward mode is reverse mode applied twice (see `jvp`). The terms are those of Griewank and Walther, "Evaluating
 * Derivatives".
 */

import type { ComplexType, DType, FloatType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { notReal } from '../base/tensor.js';
import { findOrder } from '../plan/search.js';
import { cast, filled, input, nameOf, scalar } from './build.js';
import { gradientType, pullBack } from './gradient-rules.js';
import { throughScan } from './loop-gradient.js';
import { childrenOf, isComplex, type Node, type ResultNode, type ScanNode } from './node.js';
import { sumOfParts } from './pieces.js';
import { postOrder, rootsOf, substituted } from './program.js';
import { inSteps, networkOf } from './semiring-steps.js';
import { formatShape, sameShape } from './size.js';

function differentiableType(node: Node): FloatType | ComplexType {
  if (node.dtype !== 'i32') return gradientType(node);
  throw new EinloomError('dtype', `Only floats can be differentiated, but ${nameOf(node)} is i32.`);
}

/** Checks that there is one tangent or cotangent for each node, of that node's shape, and gives it the node's type. */
function matching(vectors: readonly Node[], nodes: readonly Node[], what: string): Node[] {
  if (vectors.length !== nodes.length) {
    throw new EinloomError('argument', `Expected ${nodes.length} ${what}s, but got ${vectors.length}.`);
  }
  return nodes.map((node, at) => {
    if (sameShape(vectors[at].shape, node.shape)) return cast(vectors[at], differentiableType(node));
    const shapes = `${formatShape(node.shape)}, but has shape ${formatShape(vectors[at].shape)}`;
    throw new EinloomError('shape', `The ${what} of ${nameOf(node)} must have shape ${shapes}.`);
  });
}

function append<T>(lists: Map<Node, T[]>, node: Node, item: T): void {
  const list = lists.get(node);
  if (list) list.push(item);
  else lists.set(node, [item]);
}

const sumOrNothing = (parts: readonly Node[]): Node | undefined => (parts.length === 0 ? undefined : sumOfParts(parts));

/** Gives the nodes that a node passes its cotangent to: its children, or for a contraction in a semiring its last step. */
function gradientSources(): (node: Node) => readonly Node[] {
  const lastSteps = new Map<Node, Node>();
  return (node) => {
    if (node.kind !== 'semiring') return childrenOf(node);
    node.order ??= findOrder(networkOf(node));
    if (!lastSteps.has(node)) lastSteps.set(node, inSteps(node, node.order).result);
    return [lastSteps.get(node) as Node];
  };
}

/** One backward pass, built as far as it is asked for. Each request reuses the nodes of those before it. */
function backward(outputs: readonly Node[], cotangents: readonly Node[]): (wrt: Node) => Node {
  const seeds = new Map<Node, Node[]>();
  for (const [at, seed] of matching(cotangents, outputs, 'cotangent').entries()) append(seeds, outputs[at], seed);
  const sourcesOf = gradientSources();
  const uses = new Map<Node, { user: Node; position: number }[]>();
  for (const user of postOrder(outputs, sourcesOf)) {
    if (user.dtype === 'i32' && user.kind !== 'scan') continue;
    for (const [position, child] of sourcesOf(user).entries()) append(uses, child, { user, position });
  }
  // A node that has been visited but gets no gradient maps to undefined.
  const adjoints = new Map<Node, Node | undefined>();
  const ofArguments = new Map<Node, (Node | undefined)[]>();
  const passedBack = (user: Node, position: number): Node | undefined => {
    if (user.kind === 'scan') return ofArguments.get(user)?.[position];
    const adjoint = adjoints.get(user);
    return adjoint && user.kind !== 'semiring' ? pullBack(user, position, adjoint) : adjoint;
  };
  // A scan has one backward loop for all its results and arguments.
  const visitScan = (node: ScanNode): undefined => {
    const results = (uses.get(node) ?? []).map(({ user }) => user as ResultNode);
    const cotangents = rootsOf(node.body).map((_, at) =>
      sumOrNothing(results.flatMap((result) => (result.position === at && adjoints.get(result)) || [])),
    );
    if (cotangents.some(Boolean)) ofArguments.set(node, throughScan(node, cotangents, vjp));
  };
  const adjointOf = (node: Node): Node | undefined => {
    if (node.kind === 'scan') return visitScan(node);
    const parts = (uses.get(node) ?? []).flatMap(({ user, position }) => passedBack(user, position) ?? []);
    return sumOrNothing(parts.concat(seeds.get(node) ?? []));
  };
  const waitsFor = (node: Node): Node[] => (adjoints.has(node) ? [] : (uses.get(node) ?? []).map(({ user }) => user));
  return (wrt) => {
    const dtype = differentiableType(wrt);
    for (const node of postOrder([wrt], waitsFor)) if (!adjoints.has(node)) adjoints.set(node, adjointOf(node));
    return adjoints.get(wrt) ?? filled(0, wrt.shape, dtype);
  };
}

/** The gradient of a scalar with respect to any node. All gradients from one call share a backward pass. */
export function gradientsOf(loss: Node): (wrt: Node) => Node {
  if (isComplex(loss)) throw notReal('The loss of a gradient', loss.dtype);
  if (loss.shape.length === 0) return backward([loss], [scalar(1, differentiableType(loss))]);
  throw new EinloomError('shape', `A gradient needs a scalar, but was asked of ${nameOf(loss)}. Sum it first.`);
}

export function gradient(loss: Node, wrt: readonly Node[]): Node[] {
  return wrt.map(gradientsOf(loss));
}

/** The vector-Jacobian product: a cotangent for each of `wrt`, which may be any nodes. */
export function vjp(outputs: readonly Node[], cotangents: readonly Node[], wrt: readonly Node[]): Node[] {
  return wrt.map(backward(outputs, cotangents));
}

/**
 * The Jacobian-vector product: a tangent for each output. `vjp` is linear in its cotangents, so differentiating it
 * with respect to stand-ins for them transposes it, and leaves no trace of the stand-ins.
 */
export function jvp(outputs: readonly Node[], wrt: readonly Node[], tangents: readonly Node[]): Node[] {
  const standIns = outputs.map((output) => input('cotangent', output.shape, differentiableType(output)));
  const results = vjp(vjp(outputs, standIns, wrt), matching(tangents, wrt, 'tangent'), standIns);
  // A loop may still take them, for results that nothing reads.
  return substituted(results, new Map(standIns.map((node) => [node, filled(0, node.shape, node.dtype as DType)])));
}

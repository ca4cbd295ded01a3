/**
 * Finds the work that depends on params alone. It is *hoisted* out of the run, to *bind time*, when the params are
 * given: in `x (u v)` with params `u` and `v`, the product `u v` is computed once.
 */
import { isStoredType } from '../../base/dtype.js';
import { childrenOf, indicesIn, isView, type Node } from '../../ir/node.js';
import { allNodesOf } from '../../ir/program.js';
import type { Size } from '../../ir/size.js';

/**
 * Whether a node can be computed when the params are bound, given the same for its children. Stored weights are left
 * out: expanding them ahead of the run would throw away the memory traffic that they exist to save.
 */
export function isBindTime(node: Node, known: ReadonlySet<Node>): boolean {
  if (node.kind === 'input') return node.role === 'param' && !isStoredType(node.dtype);
  if (!childrenOf(node).every((child) => known.has(child))) return false;
  return (node.kind === 'scan' ? [...allNodesOf(node.body), node] : [node]).every(hasFixedSizes);
}

/** The sizes of the indices that the operands of a product have. */
export const loopSizesOf = (node: Node): Size[] =>
  'operands' in node ? indicesIn(node.operands).map(({ size }) => size) : [];

function hasFixedSizes(node: Node): boolean {
  return [...node.shape, ...loopSizesOf(node), node.kind === 'scan' ? node.length : 0].every(
    (size) => typeof size === 'number',
  );
}

/** Whether a node only repeats smaller tensors, so that storing it would cost more than computing it again. */
function isBroadcast(node: Node, broadcasts: ReadonlySet<Node>): boolean {
  if (node.kind === 'contract') return isView(node);
  if (node.kind === 'map') return node.args.every((arg) => broadcasts.has(arg) || arg.shape.length < node.shape.length);
  return node.kind === 'range';
}

/** Of nodes in post-order, those known at bind time, and those among them that are worth storing then. */
export function hoisting(nodes: readonly Node[]): { known: Set<Node>; hoisted: Set<Node> } {
  const known = new Set<Node>();
  const broadcasts = new Set<Node>();
  const hoisted = new Set<Node>();
  for (const node of nodes) {
    if (!isBindTime(node, known)) continue;
    known.add(node);
    (isBroadcast(node, broadcasts) ? broadcasts : hoisted).add(node);
  }
  return { known, hoisted };
}

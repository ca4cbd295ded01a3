/**
 * Finds the float nodes that hold only whole numbers, whatever the inputs are. Arithmetic on i32 tensors has the type f64, in
 * which it is exact. Where it is known to stay whole, it can serve as positions, and a target with no f64 can do it in i32.
 *
 *     2 * ids + 1,   floor(ids / 4)   and   sum(x < 0)   are whole;    ids / 4   and   floor(x)   are not
 */

import { COMPARISONS, compares } from './elementwise.js';
import { childrenOf, type MapNode, type Node } from './node.js';
import { postOrder } from './program.js';

/** The primitives that give whole numbers for whole numbers. */
export const WHOLE_OPS: readonly MapNode['op'][] = [
  ...COMPARISONS,
  ...(['neg', 'abs', 'sign', 'relu', 'floor', 'ceil', 'round', 'cast', 'stopGradient'] as const),
  ...(['add', 'sub', 'mul', 'maximum', 'minimum', 'where'] as const),
];

/** The nodes that must be whole for this one to be, or nothing if it need not be even then. */
function conditionsOf(node: Node): readonly Node[] | undefined {
  if (node.dtype === 'i32' || node.kind === 'range') return [];
  if (node.kind === 'constant') return node.data.every((value) => (value | 0) === value) ? [] : undefined;
  if (node.kind === 'contract' || node.kind === 'reduce' || node.kind === 'gather' || node.kind === 'scatter')
    return childrenOf(node);
  if (node.kind !== 'map' || !WHOLE_OPS.includes(node.op)) return undefined;
  if (compares(node.op)) return [];
  const [first, ...others] = node.args;
  if (node.op === 'where') return others;
  const isRoundedQuotient = (node.op === 'floor' || node.op === 'ceil') && first.kind === 'map' && first.op === 'div';
  return isRoundedQuotient ? first.args : node.args;
}

/** A division by zero is the one way for such a node to be infinite or NaN. */
export function isWholeValued(root: Node): boolean {
  return postOrder([root], (node) => conditionsOf(node) ?? []).every(conditionsOf);
}

/**
 * Puts the operands of an inner contraction in its place in an outer one: `t[i, k] * v[k]` with `t = a[i, j] * b[j, k]`
 * becomes `a[i, j] * b[j, k] * v[k]`. A view is always merged. Which products are is the caller's choice.
 */

import { contract } from './build.js';
import { compose } from './compose.js';
import { groupMembers, type IndexMap, indicesOf, isStrided, plainIndex, substitute } from './index-map.js';
import { type ContractNode, indicesIn, isView, type Node, type Operand } from './node.js';
import { type Program, rewrite, rootsOf, usersOf } from './program.js';

/** Up to here the exact search is quick, so that a merged network is never ordered worse than its parts were. */
export const MAX_MERGED_OPERANDS = 10;

/**
 * The planner can keep an axis read through a window, such as `x + h`, as one axis of an intermediate, but cannot
 * take part of such an axis apart again. So the inner order stays reachable only where the window lands whole.
 */
function keepsInnerOrder(inner: ContractNode, at: readonly IndexMap[]): boolean {
  const innerAxes = inner.operands.flatMap((operand) => operand.axes);
  return at.every((indexMap, position) => {
    if (indexMap.terms.length <= 1 && isStrided(indexMap, inner.shape[position])) return true;
    if (groupMembers(indexMap, inner.shape[position])) return true;
    const index = plainIndex(inner.result[position]);
    return innerAxes.every((other) => plainIndex(other) || other.terms.every((term) => term.index !== index));
  });
}

function mergeOperand(outer: ContractNode, position: number): Node | undefined {
  const { node: inner, axes: at } = outer.operands[position] as Operand & { node: ContractNode };
  const fits = inner.operands.length === 1 || outer.operands.length + inner.operands.length <= MAX_MERGED_OPERANDS + 1;
  // Two copies of one product would be ordered apart, and computed twice.
  const isRepeated = outer.operands.some((operand, k) => k !== position && operand.node === inner);
  const isAllowed = fits && (isView(inner) || (!isRepeated && keepsInnerOrder(inner, at)));
  const composition = isAllowed && compose(inner, at);
  if (!composition) return undefined;
  const split = (axes: readonly IndexMap[]): IndexMap[] =>
    axes.map((indexMap) => substitute(indexMap, composition.splits));
  const operands = outer.operands.flatMap(({ node, axes }, k): Operand[] =>
    k === position
      ? composition.operands.map((reading) => ({ node: reading.node, axes: reading.subscripts as IndexMap[] }))
      : [{ node, axes: split(axes) }],
  );
  // A sum over a broadcast axis would lose its index, and with it the number of terms.
  const result = split(outer.result);
  const remaining = new Set(indicesIn([...result, ...operands]));
  return indicesOf(split(at)).every((index) => remaining.has(index))
    ? contract(operands, result, outer.shape)
    : undefined;
}

/** The products that only contractions read. Any other is stored anyway, and is better read than computed again. */
export function mergeableProducts(program: Program): Set<ContractNode> {
  const roots = new Set(rootsOf(program));
  const products = new Set<ContractNode>();
  for (const [node, users] of usersOf(program)) {
    if (node.kind !== 'contract' || isView(node) || roots.has(node)) continue;
    if (users.every((user) => user.kind === 'contract')) products.add(node);
  }
  return products;
}

/** Merges every view, and each of `products`, into the contractions that read it, where index maps can express that. */
export function mergeContractions(program: Program, products: ReadonlySet<Node> = mergeableProducts(program)): Program {
  const mergeable = new Set<Node>();
  return rewrite(program, (rewritten, original) => {
    let node = rewritten;
    // From the back, so that a merge does not move the operands still to be tried.
    for (let position = node.kind === 'contract' ? node.operands.length - 1 : -1; position >= 0; position--) {
      if (node.kind !== 'contract' || position >= node.operands.length) break;
      if (mergeable.has(node.operands[position].node)) node = mergeOperand(node, position) ?? node;
    }
    if (node.kind === 'contract' && (isView(node) || products.has(original))) mergeable.add(node);
    return node;
  });
}

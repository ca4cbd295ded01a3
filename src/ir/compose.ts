/**
 * Composition of index maps: rewrites a read of a contraction's result as reads of its operands. Merging and fusion are
 * both built on it.
 *
 *     with t[i, j] = a[i, k] * b[k, j],    t[x + 1, y]    is    a[x + 1, k'] * b[k', y]
 *
 * The *reader* is whatever reads the result. Each index of the result is *bound* to the reader's subscript for its axis.
 * Where that axis is a group, `(i j)`, the reader's own index must first be *split* into a matching group.
 */

import {
  group,
  groupMembers,
  type Index,
  type IndexMap,
  isStrided,
  plain,
  plainIndex,
  substitute,
} from './index-map.js';
import { type ContractNode, isLookup, isView, type Node, type Operand, type Subscript, summedIndices } from './node.js';
import { atMost, quotient, type Size, sameSize } from './size.js';

/** A read of a tensor in the reader's indices. */
export interface TensorRead {
  readonly node: Node;
  readonly subscripts: readonly Subscript[];
}

export interface Composition {
  /** Indices that the reader must first split into groups, because the result's groups cut across them. */
  readonly splits: ReadonlyMap<Index, IndexMap>;
  readonly operands: readonly TensorRead[];
  /** Fresh copies of the indices that the contraction sums. */
  readonly summed: readonly Index[];
}

export function substituteIn(subscript: Subscript, replacements: ReadonlyMap<Index, IndexMap>): Subscript {
  if (!isLookup(subscript)) return substitute(subscript, replacements);
  return { node: subscript.node, axes: subscript.axes.map((indexMap) => substitute(indexMap, replacements)) };
}

/** Whether a subscript always lands inside an axis of this size. A lookup does, or else the run stops. */
export function staysInside(subscript: Subscript, size: Size): boolean {
  if (isLookup(subscript)) return true;
  return subscript.modulo === undefined ? isStrided(subscript, size) : atMost(subscript.modulo, size);
}

/** Cuts two groupings of one axis into common pieces. Gives the pieces of each index, or nothing for 6x4 and 4x6. */
function refine(outer: readonly Index[], inner: readonly Index[]): { outer: Index[][]; inner: Index[][] } | undefined {
  const pieces = { outer: outer.map((): Index[] => []), inner: inner.map((): Index[] => []) };
  // What is left of each index's size, once the pieces found so far are divided out.
  const outerLeft = outer.map((index) => index.size);
  const innerLeft = inner.map((index) => index.size);
  let o = 0;
  let i = 0;
  while (o < outer.length && i < inner.length) {
    const size = quotient(outerLeft[o], innerLeft[i]) === undefined ? outerLeft[o] : innerLeft[i];
    const outerRest = quotient(outerLeft[o], size);
    const innerRest = quotient(innerLeft[i], size);
    if (outerRest === undefined || innerRest === undefined) return undefined;
    const piece = sameSize(size, outer[o].size) ? outer[o] : { name: inner[i].name, size };
    pieces.outer[o].push(piece);
    pieces.inner[i].push(piece);
    outerLeft[o] = outerRest;
    innerLeft[i] = innerRest;
    if (outerRest === 1) o++;
    if (innerRest === 1) i++;
  }
  return o === outer.length && i === inner.length ? pieces : undefined;
}

/** The splits that give a reader one index or more for each member of the result's groups. It also fills `bindings`. */
function splitsFor(
  node: ContractNode,
  at: readonly Subscript[],
  bindings: Map<Index, Subscript>,
): Map<Index, IndexMap> | undefined {
  const splits = new Map<Index, IndexMap>();
  for (const [position, indexMap] of node.result.entries()) {
    const subscript = at[position];
    const size = node.shape[position];
    const members = groupMembers(indexMap, size);
    if (!members || members.some((member) => bindings.has(member))) return undefined;
    if (members.length === 1) bindings.set(members[0], subscript);
    else if (isLookup(subscript) || !isStrided(subscript, size)) return undefined;
    if (members.length <= 1) continue;
    const outer = groupMembers(subscript as IndexMap, size);
    const pieces = outer && refine(outer, members);
    if (!outer || !pieces || outer.some((index) => splits.has(index))) return undefined;
    for (const [k, index] of outer.entries()) if (pieces.outer[k].length > 1) splits.set(index, group(pieces.outer[k]));
    for (const [k, member] of members.entries()) bindings.set(member, group(pieces.inner[k]));
  }
  return splits;
}

/** For each axis that has the index: is the index that whole axis? If so it reads zero once it leaves its range. */
export function occurrences(operands: readonly Operand[], index: Index): boolean[] {
  return operands.flatMap(({ node, axes }) =>
    axes.flatMap((indexMap, at) =>
      indexMap.terms.some((term) => term.index === index)
        ? [plainIndex(indexMap) === index && sameSize(node.shape[at], index.size)]
        : [],
    ),
  );
}

/**
 * A subscript that wraps or is looked up can only replace a whole axis. One that may fall outside must still read an
 * exact zero. A view gives that if the subscript replaces a whole axis of its operand. A product does not, since zero
 * times an infinite factor is NaN; and a sum would be carried out for each position of the padding.
 */
function canBind(node: ContractNode, index: Index, subscript: Subscript): boolean {
  const isAffine = !isLookup(subscript) && subscript.modulo === undefined;
  const isInside = staysInside(subscript, index.size);
  if (isAffine && isInside) return true;
  if (!isInside && !isView(node)) return false;
  const whole = occurrences(node.operands, index);
  return whole.includes(true) && (isAffine || !whole.includes(false));
}

/** Rewrites `node[at]` as a product of the node's own operands, when index maps can express that. */
export function compose(node: ContractNode, at: readonly Subscript[]): Composition | undefined {
  const bindings = new Map<Index, Subscript>();
  const splits = splitsFor(node, at, bindings);
  if (!splits) return undefined;
  const affine = new Map<Index, IndexMap>();
  for (const [index, unsplit] of bindings) {
    const subscript = substituteIn(unsplit, splits);
    if (!canBind(node, index, subscript)) return undefined;
    bindings.set(index, subscript);
    if (!isLookup(subscript) && subscript.modulo === undefined) affine.set(index, subscript);
  }
  const summed = summedIndices(node).map((index) => {
    const copy = { ...index };
    affine.set(index, plain(copy));
    return copy;
  });
  const bind = (indexMap: IndexMap): Subscript =>
    bindings.get(plainIndex(indexMap) as Index) ?? substitute(indexMap, affine);
  const operands = node.operands.map((operand) => ({ node: operand.node, subscripts: operand.axes.map(bind) }));
  return { splits, operands, summed };
}

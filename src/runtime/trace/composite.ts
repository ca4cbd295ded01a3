/**
 * Operands that are networks themselves, such as a factorized weight. An op is first built on the whole tensor. Then the
 * factors take its place in each contraction that reads it, so that the planner orders them with the rest.
 *
 *     x[b, i] * w[i, o]  with  w = u[i, r] * v[r, o]    becomes    x[b, i] * u[i, r] * v[r, o]
 */

import { type DType, realTypeOf } from '../../base/dtype.js';
import type { ReadonlyStoredTensor, ReadonlyTensor, StoredTensor, Tensor } from '../../base/tensor.js';
import { constant, contract, withChildren } from '../../ir/build.js';
import { compose, occurrences } from '../../ir/compose.js';
import {
  affine,
  groupMembers,
  type IndexMap,
  indicesOf,
  plain,
  plainIndex,
  substitute,
  volume,
} from '../../ir/index-map.js';
import { type ContractNode, childrenOf, indicesIn, type Node, type Operand } from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import type { Traced } from './traced.js';

/** What a factorized tensor can be made of. */
export type Factor = Tensor | StoredTensor | ReadonlyTensor | ReadonlyStoredTensor | Traced;

/** A tensor given as one contraction of factors. */
export abstract class Composite<F extends Factor = Factor> {
  abstract readonly factors: readonly F[];
  abstract readonly shape: readonly number[];
  /** @internal Identifies `build`. */
  abstract get key(): string;
  /** @internal */
  abstract build(factors: readonly Node[]): Node;
  /** @internal Ops reach it through an operand, so that a bundle which makes none leaves it out. */
  abstract get open(): typeof openNetworks;
}

function substituted(node: ContractNode, replacements: Parameters<typeof substitute>[1]): ContractNode {
  const replace = (axes: readonly IndexMap[]): IndexMap[] => axes.map((indexMap) => substitute(indexMap, replacements));
  const operands = node.operands.map((operand) => ({ node: operand.node, axes: replace(operand.axes) }));
  return { ...node, operands, result: replace(node.result) };
}

/**
 * Lets the reader's index run over the padding of a cropped axis too, since only a whole group can be taken apart.
 * The extra terms vanish where another tensor ends with the index; failing that, a vector of ones is made to.
 */
function uncropped(outer: ContractNode, position: number, axis: number): ContractNode {
  const { node: inner, axes } = outer.operands[position] as Operand & { node: ContractNode };
  const index = plainIndex(axes[axis]);
  const size = inner.shape[axis] as number;
  const padded = volume(indicesOf([inner.result[axis]])) as number;
  if (!index || padded <= size || !groupMembers(inner.result[axis], padded)) return outer;
  const bounds = [...outer.operands.toSpliced(position, 1), { node: outer, axes: outer.result }];
  const isBounded = index.size === size && occurrences(bounds, index).includes(true);
  if (typeof index.size !== 'number' || index.size > padded) return outer;
  const ones = new Float32Array(index.size).fill(1, 0, size);
  const mask = isBounded
    ? []
    : [{ node: constant(ones, [index.size], realTypeOf(outer.dtype as DType)), axes: [plain(index)] }];
  const whole = { node: { ...inner, shape: inner.shape.with(axis, padded) }, axes };
  const operands = [...outer.operands.with(position, whole), ...mask];
  return substituted({ ...outer, operands }, new Map([[index, plain({ name: index.name, size: padded })]]));
}

/** Drops the indices of size 1, which are always 0. */
const withoutUnits = ({ terms, offset, modulo }: IndexMap): IndexMap =>
  affine(
    terms.filter(({ index }) => index.size !== 1),
    offset,
    modulo,
  );

/**
 * Puts the factors of an operand in its place. Unlike the merging of any contractions, it has no limit on their number.
 */
function spliced(reader: ContractNode, position: number): ContractNode {
  const { shape } = reader.operands[position].node;
  const outer = shape.reduce<ContractNode>((node, _, axis) => uncropped(node, position, axis), reader);
  const { node: inner, axes } = outer.operands[position] as Operand & { node: ContractNode };
  const read = axes.map(withoutUnits);
  const composition = compose({ ...inner, result: inner.result.map(withoutUnits) }, read);
  if (!composition) return reader;
  const factors = composition.operands.map(({ node, subscripts }) => ({ node, axes: subscripts as IndexMap[] }));
  // An axis that no factor has is broadcast, and a sum over it would be lost.
  const held = new Set(indicesIn(factors));
  if (!indicesOf(read.map((indexMap) => substitute(indexMap, composition.splits))).every((index) => held.has(index))) {
    return reader;
  }
  const split = substituted(outer, composition.splits);
  return { ...split, operands: split.operands.toSpliced(position, 1, ...factors) };
}

function opened(node: Node, networks: ReadonlySet<Node>): Node {
  if (node.kind !== 'contract') return node;
  let merged = node;
  // From the back, so that the operands still to be tried stay where they are.
  for (let position = node.operands.length - 1; position >= 0; position--) {
    if (networks.has(node.operands[position].node)) merged = spliced(merged, position);
  }
  return merged === node ? node : contract(merged.operands, merged.result, merged.shape);
}

/**
 * The results of an op on `operands`, with each contraction that reads one of `networks` reading its factors instead.
 */
export function openNetworks(results: readonly Node[], operands: readonly Node[], networks: ReadonlySet<Node>): Node[] {
  const replaced = new Map(operands.map((node) => [node, node]));
  const current = (node: Node): Node => replaced.get(node) ?? node;
  for (const node of postOrder(results, (parent) => (operands.includes(parent) ? [] : childrenOf(parent)))) {
    if (!replaced.has(node)) replaced.set(node, opened(withChildren(node, current), networks));
  }
  return results.map(current);
}

/**
 * Finds an order that the planner cannot see. A *window* is an axis that is read at a sum of indices, its *parts*
 * (`labels.ts`). When the parts are all summed, as in the gradient of a factor that comes before a convolution, the
 * operands that hold them can first be *folded*, that is scattered, onto the window's axis:
 *
 *     y = x[i + h] * k[h] * g[i]
 *     t[i + h] += k[h] * g[i];  y = x[j] * t[j]
 */

import { contract } from '../../ir/build.js';
import { type Index, indicesOf, plain } from '../../ir/index-map.js';
import { type ContractNode, indicesIn, type Node, type Operand } from '../../ir/node.js';
import type { Labelled } from './labels.js';

export interface Folding {
  /** The contraction that scatters onto the window. */
  readonly inner: ContractNode;
  /** The rest of the contraction, on the finished inner one. */
  outer(inner: Node): Node;
}

/** The operands that have one of `seeds`, and those that these reach through indices that are not `barred`. */
function reachedFrom(seeds: readonly Index[], operands: readonly Operand[], barred: ReadonlySet<Index>): Operand[] {
  const indices = new Set(seeds);
  const reached = new Set<Operand>();
  for (const index of indices) {
    for (const operand of operands.filter(({ axes }) => indicesOf(axes).includes(index))) {
      reached.add(operand);
      for (const other of indicesOf(operand.axes)) if (!barred.has(other)) indices.add(other);
    }
  }
  return operands.filter((operand) => reached.has(operand));
}

/** The folding of the first operand that has windows, if it has one. The caller decides whether it pays. */
export function foldingOf(node: ContractNode, { operandWindows }: Labelled): Folding | undefined {
  const position = operandWindows.findIndex((windows) => windows.some((label) => label !== undefined));
  if (position < 0 || node.operands.length < 3) return undefined;
  const owner = node.operands[position];
  const others = node.operands.toSpliced(position, 1);
  const folded = [...owner.axes.keys()].filter((axis) => operandWindows[position][axis] !== undefined);
  const parts = indicesOf(folded.map((axis) => owner.axes[axis]));
  const outside = new Set(indicesOf([...node.result, ...owner.axes.filter((_, axis) => !folded.includes(axis))]));
  const inside = reachedFrom(parts, others, outside);
  const read = indicesIn(inside);
  if (inside.length < 2 || parts.some((part) => outside.has(part) || !read.includes(part))) return undefined;

  const kept = read.filter((index) => outside.has(index));
  const along = folded.map((axis) => ({ name: owner.axes[axis].terms[0].index.name, size: owner.node.shape[axis] }));
  const shape = [...along, ...kept].map((index) => index.size);
  const inner = contract(
    inside,
    [...folded.map((axis) => owner.axes[axis]), ...kept.map(plain)],
    shape,
  ) as ContractNode;
  const axes = owner.axes.map((map, axis) => (folded.includes(axis) ? plain(along[folded.indexOf(axis)]) : map));
  const rest = [{ node: owner.node, axes }, ...others.filter((operand) => !inside.includes(operand))];
  return {
    inner,
    outer: (scattered) =>
      contract([...rest, { node: scattered, axes: [...along, ...kept].map(plain) }], node.result, node.shape),
  };
}

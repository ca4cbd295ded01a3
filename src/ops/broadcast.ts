/** NumPy's broadcasting, as index maps. */

import { contract, view } from '../ir/build.js';
import { affine, type Index, type IndexMap, indicesFor, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { type Size, sameShape } from '../ir/size.js';
import { checkSameSize, type OperandAxis } from './arguments.js';

/** The shape that the operands broadcast to, leaving out the last `skipped` axes of each. */
export function broadcastShape(op: string, nodes: readonly Node[], skipped = 0): Size[] {
  const rank = Math.max(skipped, ...nodes.map((node) => node.shape.length));
  return Array.from({ length: rank - skipped }, (_, axis) => {
    const [first, ...others] = nodes
      .map((node, at): OperandAxis => [`operand ${at}`, node, axis - rank + node.shape.length])
      .filter(([, node, own]) => own >= 0 && node.shape[own] !== 1);
    for (const other of others) checkSameSize(op, first, other);
    return first ? first[1].shape[first[2]] : 1;
  });
}

/** Reads a shape at the last of `indices`, stretching its axes of size 1. */
export function stretchedAxes(shape: readonly Size[], indices: readonly Index[]): IndexMap[] {
  return indices
    .slice(indices.length - shape.length)
    .map((index, axis) => (shape[axis] === 1 && index.size !== 1 ? affine([]) : plain(index)));
}

export function stretch(node: Node, shape: readonly Size[]): Node {
  if (sameShape(node.shape, shape)) return node;
  const indices = indicesFor(shape);
  return view(node, stretchedAxes(node.shape, indices), indices);
}

/** The arguments for a `map`, which takes scalars as they are. */
export function broadcastAll(op: string, nodes: readonly Node[]): Node[] {
  const shape = broadcastShape(op, nodes);
  return nodes.map((node) => (node.shape.length === 0 ? node : stretch(node, shape)));
}

/** The elementwise product as a contraction, which can merge with those around it. */
export function broadcastProduct(op: string, nodes: readonly Node[]): Node {
  const indices = indicesFor(broadcastShape(op, nodes));
  const operands = nodes.map((node) => ({ node, axes: stretchedAxes(node.shape, indices) }));
  return contract(operands, indices.map(plain));
}

/** Steps for the ops that work along one axis. They move that axis to the front, and these steps take it to be there. */

import { type DType, promote } from '../base/dtype.js';
import { cast, contract, filled, gather, map, view } from '../ir/build.js';
import { affine, group, type IndexMap, indicesFor, plain } from '../ir/index-map.js';
import type { Node, Subscript } from '../ir/node.js';
import { atMost, plus, product, type Size, times } from '../ir/size.js';
import { sliceAxes } from './rearrange.js';

export function movedAxis(x: Node, from: number, to: number): Node {
  const indices = indicesFor(x.shape);
  return view(x, indices.map(plain), indices.toSpliced(from, 1).toSpliced(to, 0, indices[from]));
}

/** `size` entries from `start` on. Those that `x` does not have are `fill`. */
export function entries(x: Node, start: Size, size: Size, fill = 0): Node {
  const cut = (node: Node): Node => sliceAxes(node, [0], () => ({ size, start }));
  if (fill === 0 || atMost(plus(start, size), x.shape[0])) return cut(x);
  return map('where', cut(filled(1, x.shape, promote([x.dtype]))), cut(x), fill);
}

/** The first axis as two, of these sizes. Entries that `x` does not have are `fill`. */
export function inBlocks(x: Node, count: Size, size: Size, fill = 0): Node {
  const [block, within, ...rest] = indicesFor([count, size, ...x.shape.slice(1)]);
  const padded = entries(x, 0, times(count, size), fill);
  return view(padded, [group([block, within]), ...rest.map(plain)], [block, within, ...rest]);
}

/** The first two axes as one. */
export function withoutBlocks(x: Node): Node {
  const indices = indicesFor(x.shape);
  const result = [group(indices.slice(0, 2)), ...indices.slice(2).map(plain)];
  return contract([{ node: x, axes: indices.map(plain) }], result, [product(x.shape.slice(0, 2)), ...x.shape.slice(2)]);
}

/** `x` repeated along a new axis. */
export function repeated(x: Node, axis: number, size: Size): Node {
  const indices = indicesFor(x.shape);
  return view(x, indices.map(plain), indices.toSpliced(axis, 0, { name: 'r', size }));
}

/** A vector, repeated along all the axes of `shape` but `axis`. */
export function spreadVector(vector: Node, shape: readonly Size[], axis = 0): Node {
  const indices = indicesFor(shape);
  return view(vector, [plain(indices[axis])], indices);
}

/** `x` at `ids` along an axis, in a tensor of this shape. Along the other axes, those of size 1 stretch. */
export function takenAlong(x: Node, ids: Node, axis: number, shape = ids.shape): Node {
  const indices = indicesFor(shape);
  const axesIn = (node: Node): IndexMap[] =>
    node.shape.map((size, at) => (size === 1 ? affine([]) : plain(indices[at])));
  return gather(x, (axesIn(x) as Subscript[]).with(axis, { node: cast(ids, 'i32'), axes: axesIn(ids) }), indices);
}

/** `a` where `test` is not zero and `b` elsewhere, in the type of `a`, even if that of the test is wider. */
export function chosen(test: Node, a: Node, b: Node | number): Node {
  return map('where', cast(test, a.dtype as DType), a, b);
}

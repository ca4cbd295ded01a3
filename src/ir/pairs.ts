/** Pairs: complex numbers as a real tensor with a last axis of size 2, for the real part and then the imaginary. */

import type { DType } from '../base/dtype.js';
import { map, range, view } from './build.js';
import { affine, type Index, indicesFor, plain } from './index-map.js';
import type { Node } from './node.js';

/** An index over the two parts of a number. */
export const partIndex = (): Index => ({ name: 'part', size: 2 });

/** The real parts of some pairs for 0, and the imaginary parts for 1. */
export function partOf(pairs: Node, part: 0 | 1): Node {
  const indices = indicesFor(pairs.shape.slice(0, -1));
  return view(pairs, [...indices.map(plain), affine([], part)], indices);
}

/** The pairs of two tensors of one shape and type. It selects, so that infinities and the signs of zeros are kept. */
export function fromParts(re: Node, im: Node | number): Node {
  const indices = indicesFor(re.shape);
  const part = partIndex();
  const spread = (node: Node): Node => view(node, indices.map(plain), [...indices, part]);
  const isImaginary = view(range(2, re.dtype as DType), [plain(part)], [...indices, part]);
  return map('where', isImaginary, typeof im === 'number' ? im : spread(im), spread(re));
}

/** The complex tensor that some pairs stand for. */
export const fromPairs = (pairs: Node): Node => map('complex', partOf(pairs, 0), partOf(pairs, 1));

export const toPairs = (z: Node): Node => fromParts(map('real', z), map('imag', z));

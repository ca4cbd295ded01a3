/**
 * Running sums in linear work, with no loop. The axis is cut into blocks. An entry's sum is that within its block, plus the
 * totals of the blocks before it, which are a running sum again (Blelloch, "Prefix Sums and Their Applications").
 * So rounding errors grow with the logarithm of the length, and no entry sees a NaN that comes after it.
 */

import { checkFlag } from '../base/options.js';
import { cast, contract, map } from '../ir/build.js';
import { ceilDivide } from '../ir/derived.js';
import { affine, indicesFor, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { minus } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { entries, inBlocks, movedAxis, repeated, withoutBlocks } from './along.js';
import { axisOf, keyFor } from './arguments.js';
import { sliceAxes } from './rearrange.js';
import { Reduction, toFloat } from './reduction.js';

/** The options of `cumsum`. */
export interface CumsumOptions {
  /** The axis to sum along; the last by default. */
  axis?: number;
  /** Leaves each element out of its own sum, so that the first sum is 0. */
  exclusive?: boolean;
  /** Sums from the end of the axis. */
  reverse?: boolean;
}

const BLOCK = 8;

/** After this many levels, an open axis that fits in memory is so short that its window sums cost no more than the rest. */
const OPEN_LEVELS = 5;

/** Each sum by itself, over a window as long as the axis, which reads zeros before its start. */
function windowSums(x: Node, axis: number, isExclusive: boolean): Node {
  const indices = indicesFor(x.shape);
  const terms = [
    { index: indices[axis], coefficient: 1 },
    { index: { name: 'back', size: x.shape[axis] }, coefficient: -1 },
  ];
  const axes = indices.map(plain).with(axis, affine(terms, isExclusive ? -1 : 0));
  return contract([{ node: x, axes }], indices.map(plain));
}

function runningSums(x: Node, isExclusive: boolean, level = 0): Node {
  const [length] = x.shape;
  if (typeof length === 'number' ? length <= 2 * BLOCK : level === OPEN_LEVELS) return windowSums(x, 0, isExclusive);
  const blocks = inBlocks(x, ceilDivide(length, BLOCK), BLOCK);
  const totals = new Reduction('cumsum', blocks.shape, 1).sum(blocks);
  const before = repeated(runningSums(totals, true, level + 1), 1, BLOCK);
  return entries(withoutBlocks(map('add', before, windowSums(blocks, 1, isExclusive))), 0, length);
}

const backwards = (x: Node): Node => sliceAxes(x, [0], (size) => ({ size, start: minus(size, 1), step: -1 }));

/**
 * The running sums along an axis. Those of i32 elements are i32.
 *
 * @param x The terms.
 * @param options The `axis`, which is the last by default, `exclusive` and `reverse`.
 * @example
 * cumsum(tensor([1, 2, 3])); // => [1, 3, 6]
 * cumsum(tensor([1, 2, 3]), { exclusive: true, reverse: true }); // => [5, 3, 0]
 */
export function cumsum<T extends Value>(x: T, options: CumsumOptions = {}): Result<T, Preserved<[T]>> {
  return lift(keyFor('cumsum', options, ['axis', 'exclusive', 'reverse']), [x], (node) => {
    const { exclusive = false, reverse = false } = options;
    checkFlag(exclusive, 'exclusive');
    checkFlag(reverse, 'reverse');
    const axis = axisOf('cumsum', options.axis ?? -1, node.shape);
    const terms = movedAxis(toFloat(node), axis, 0);
    const sums = reverse ? backwards(runningSums(backwards(terms), exclusive)) : runningSums(terms, exclusive);
    const result = movedAxis(sums, 0, axis);
    return node.dtype === 'i32' ? cast(result, 'i32') : result;
  });
}

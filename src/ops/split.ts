/** Ops that cut a tensor, drop axes or repeat it. All are views. */

import { EinloomError } from '../base/errors.js';
import { contract } from '../ir/build.js';
import { group, indicesFor, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { formatSize, minus, plus, quotient, type Size, sameSize, times } from '../ir/size.js';
import { liftView } from '../runtime/moves.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import {
  axesOf,
  axisOf,
  describeAxis,
  isList,
  keyFor,
  type OperandAxis,
  refuse,
  tracedIfOpen,
  whole,
  wholeOrOpen,
} from './arguments.js';
import type { AxisOptions } from './join.js';
import { type AxesOptions, sliceAxes } from './rearrange.js';
import { reshaped } from './reshape.js';
import { standIn } from './trees.js';

function partSizes(place: OperandAxis, parts: number | readonly Size[]): Size[] {
  const length = place[1].shape[place[2]];
  if (!isList(parts)) {
    const size = quotient(length, whole('split', 'parts', parts, 1));
    if (size !== undefined) return new Array(parts).fill(size);
    throw new EinloomError('shape', `split: ${describeAxis(place)}, which does not divide into ${parts} equal parts.`);
  }
  const known = Array.from(parts, (size) => wholeOrOpen('split', 'parts', size, -1)).filter((size) => size !== -1);
  if (known.length < parts.length - 1) refuse('split', 'parts', 'a list with at most one -1', parts);
  const total = known.reduce(plus, 0);
  const rest = minus(length, total);
  const fits = known.length < parts.length ? typeof rest !== 'number' || rest >= 0 : sameSize(total, length);
  if (fits) return parts.map((size) => (size === -1 ? rest : size));
  throw new EinloomError('shape', `split: the parts add up to ${formatSize(total)}, but ${describeAxis(place)}.`);
}

/**
 * Cuts a tensor into parts along an axis.
 *
 * @param x The tensor.
 * @param parts A number of equal parts, or the size of each, of which one may be -1 for the rest.
 * @param options The `axis`, which is 0 by default.
 * @example
 * split(arange(5), [2, -1]); // => [[0, 1], [2, 3, 4]]
 */
export function split<T extends Value>(
  x: T,
  parts: number | readonly Size[],
  options: AxisOptions = {},
): Result<T, Preserved<[T]>>[] {
  const key = keyFor('split', options, ['axis'], parts);
  const source = tracedIfOpen(x, parts);
  const like = standIn(source, 'x');
  const axis = axisOf('split', options.axis ?? 0, like.shape);
  let end: Size = 0;
  return partSizes(['x', like, axis], parts).map((size, at) => {
    const start = end;
    end = plus(end, size);
    return liftView(`${key}${at}`, source, (node) => sliceAxes(node, [axis], () => ({ size, start })));
  });
}

/**
 * Drops axes of size 1.
 *
 * @param x The tensor.
 * @param options The `axis` or axes; by default, all whose size is fixed at 1.
 * @example
 * squeeze(ones([1, 3, 1])).shape; // => [3]
 */
export function squeeze<T extends Value>(x: T, options: AxesOptions = {}): Result<T, Preserved<[T]>> {
  return liftView(keyFor('squeeze', options, ['axis']), x, (node) => {
    const axes = axesOf('squeeze', options.axis, node.shape);
    const longer = axes.find((axis) => node.shape[axis] !== 1);
    if (longer !== undefined && options.axis !== undefined)
      throw new EinloomError('shape', `squeeze drops axes of size 1, but ${describeAxis(['x', node, longer])}.`);
    return reshaped(
      node,
      node.shape.filter((size, axis) => size !== 1 || !axes.includes(axis)),
    );
  });
}

/**
 * Repeats the whole of a tensor along each axis, as NumPy's `tile` does.
 *
 * @param x The tensor.
 * @param repeats How many times along each axis. They line up with the last axes, and may add more.
 * @example
 * tile(tensor([1, 2]), [2]); // => [1, 2, 1, 2]
 */
export function tile<T extends Value>(x: T, repeats: readonly Size[]): Result<T, Preserved<[T]>> {
  if (!isList(repeats)) refuse('tile', 'repeats', 'a list of counts', repeats);
  const build = (node: Node): Node => {
    const counts = Array.from(repeats, (count) => wholeOrOpen('tile', 'repeats', count, 0));
    const rank = Math.max(counts.length, node.shape.length);
    const extended = (sizes: readonly Size[]): Size[] => [...new Array(rank - sizes.length).fill(1), ...sizes];
    const own = indicesFor(extended(node.shape));
    const copies = extended(counts).map((size) => ({ name: 'copy', size }));
    return contract(
      [{ node, axes: own.slice(rank - node.shape.length).map(plain) }],
      own.map((index, axis) => group([copies[axis], index])),
      own.map(({ size }, axis) => times(size, copies[axis].size)),
    );
  };
  return lift(keyFor('tile', {}, [], repeats), [tracedIfOpen(x, repeats)], build);
}

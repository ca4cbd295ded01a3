/** Ops whose positions are data. */

import { EinloomError } from '../base/errors.js';
import { gather as gatherNode, scatter } from '../ir/build.js';
import { indicesFor, plain } from '../ir/index-map.js';
import type { Node, Subscript } from '../ir/node.js';
import type { Size } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import { axisOf, checkRank, checkSameSize, keyFor, tracedIfOpen, wholeOrOpen } from './arguments.js';
import type { AxisOptions } from './join.js';

/** Reads a table of this shape at `ids` along one axis. */
function lookingUp(op: string, shape: readonly Size[], ids: Node, axis: number) {
  if (ids.dtype !== 'i32') {
    const hint = "Make them with tensor(values, { dtype: 'i32' }) or cast(ids, 'i32').";
    throw new EinloomError('dtype', `${op}: the ids must be i32, but are ${ids.dtype}. ${hint}`);
  }
  const own = indicesFor(shape);
  const looked = indicesFor(ids.shape, [...'abcdefgh']);
  const subscripts = own.map<Subscript>(plain).with(axis, { node: ids, axes: looked.map(plain) });
  return { subscripts, indices: own.toSpliced(axis, 1, ...looked) };
}

/** Takes the entries at `ids` along an axis, which the axes of `ids` replace. An id outside the axis is an error. */
export function gather<T extends Value, I extends Value>(table: T, ids: I, options: AxisOptions = {}): Result<T | I> {
  return lift(keyFor('gather', options, ['axis']), [table, ids], (source, positions) => {
    const axis = axisOf('gather', options.axis ?? 0, source.shape);
    const { subscripts, indices } = lookingUp('gather', source.shape, positions, axis);
    return gatherNode(source, subscripts, indices);
  });
}

/**
 * The adjoint of `gather`: adds each entry of `values` at its id, along an axis of `size` that starts as zeros.
 * From `axis` on, `values` has the axes of `ids`, which that one axis replaces.
 */
export function scatterAdd<T extends Value, I extends Value>(
  values: T,
  ids: I,
  size: Size,
  options: AxisOptions = {},
): Result<T | I> {
  const op = 'scatterAdd';
  return lift(keyFor(op, options, ['axis'], size), [tracedIfOpen(values, size), ids], (source, positions) => {
    const rank = positions.shape.length;
    checkRank(op, 'values', source, rank, Infinity);
    const axis = axisOf(op, options.axis ?? 0, source.shape, source.shape.length - rank + 1);
    for (const at of positions.shape.keys()) checkSameSize(op, ['values', source, axis + at], ['ids', positions, at]);
    const shape = source.shape.toSpliced(axis, rank, wholeOrOpen(op, 'size', size, 0));
    const { subscripts, indices } = lookingUp(op, shape, positions, axis);
    return scatter(source, indices, subscripts, shape);
  });
}

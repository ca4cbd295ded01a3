/** Ops whose positions are data. */

import { arrayLength, type DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor } from '../base/foreign.js';
import { elementCount, isComplexTensor, type Tensor } from '../base/tensor.js';
import { cast, gather as gatherNode, scatter } from '../ir/build.js';
import { indicesFor, plain } from '../ir/index-map.js';
import type { Node, Subscript } from '../ir/node.js';
import type { Size } from '../ir/size.js';
import { isWholeValued } from '../ir/whole-numbers.js';
import { blankResult, copyRun, isLongRun, liftMoves, MAX_SINGLE_ELEMENTS, type Mover } from '../runtime/moves.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved, Promoted } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';
import { axisOf, checkRank, checkSameSize, keyFor, tracedIfOpen, wholeOrOpen } from './arguments.js';
import type { AxisOptions } from './join.js';

/** Ids as i32. Arithmetic on integers gives f64, which is taken if it is certain to be whole. */
export function asIds<I extends Value>(op: string, given: I): I {
  const ids = asTensor(given, `${op}: the ids`) as Value;
  if (ids instanceof Traced)
    return (ids.dtype === 'f64' && isWholeValued(ids.node) ? new Traced(cast(ids.node, 'i32')) : ids) as I;
  const { data, shape } = Object(ids) as Tensor;
  const isWhole = data instanceof Float64Array && !isComplexTensor(ids) && data.every((id) => (id | 0) === id);
  return (isWhole ? { data: new Int32Array(data), shape } : ids) as I;
}

/** How to get i32 for the tensor of this name. */
export const integerAdvice = (name: string): string =>
  `Make them with tensor(values, { dtype: 'i32' }) or cast(${name}, 'i32').`;

export function checkIds(op: string, ids: Node): void {
  if (ids.dtype === 'i32') return;
  throw new EinloomError('dtype', `${op}: the ids must be i32, but are ${ids.dtype}. ${integerAdvice('ids')}`);
}

/** Reads a table of this shape at `ids` along one axis. */
function lookingUp(op: string, shape: readonly Size[], ids: Node, axis: number) {
  checkIds(op, ids);
  const own = indicesFor(shape);
  const looked = indicesFor(ids.shape, [...'abcdefgh']);
  const subscripts = own.map<Subscript>(plain).with(axis, { node: ids, axes: looked.map(plain) });
  return { subscripts, indices: own.toSpliced(axis, 1, ...looked) };
}

/** Copies what each id picks, and reads no other part of the table. It leaves a bad id for the kernel to refuse. */
function gatherer(table: Node, axis: number, shape: readonly number[]): Mover | undefined {
  const [size, ...inner] = table.shape.slice(axis) as number[];
  const blocks = elementCount(shape.slice(0, axis));
  const run = { count: arrayLength(table.dtype, elementCount(inner)), from: 1, to: 1 };
  if (shape.includes(0) || (!isLongRun(run) && elementCount(shape) > MAX_SINGLE_ELEMENTS)) return undefined;
  return ([source, ids]) => {
    if (ids.some((id) => id < 0 || id >= size)) return undefined;
    const result = blankResult(table.dtype as DType, shape);
    for (let block = 0; block < blocks; block++) {
      for (let at = 0; at < ids.length; at++)
        copyRun(source, (block * size + ids[at]) * run.count, result.data, (block * ids.length + at) * run.count, run);
    }
    return result;
  };
}

/**
 * Looks up entries along an axis, such as the rows of an embedding, as NumPy's `take` does.
 *
 * @param table What to take from.
 * @param ids i32 positions, whose axes replace that axis. One outside it is an error.
 * @param options The `axis`, which is 0 by default.
 * @example
 * gather(tensor([10, 20, 30]), tensor([2, 0, 2], { dtype: 'i32' })); // => [30, 10, 30]
 */
export function gather<T extends Value, I extends Value>(
  table: T,
  ids: I,
  options: AxisOptions = {},
): Result<T | I, Preserved<[T]>> {
  const axisIn = ({ shape }: Node): number => axisOf('gather', options.axis ?? 0, shape);
  const build = (source: Node, positions: Node): Node => {
    const { subscripts, indices } = lookingUp('gather', source.shape, positions, axisIn(source));
    return gatherNode(source, subscripts, indices);
  };
  return liftMoves(keyFor('gather', options, ['axis']), [table, asIds('gather', ids)], build, ([source, positions]) =>
    gatherer(source, axisIn(source), build(source, positions).shape as number[]),
  );
}

/**
 * Adds up values by their ids, along an axis that starts as zeros. It is the adjoint of `gather`.
 *
 * @param values From `axis` on, it has the axes of `ids`, which the one new axis replaces.
 * @param ids The i32 position that each value is added to.
 * @param size The length of the new axis.
 * @param options The `axis`, which is 0 by default.
 * @example
 * scatterAdd(tensor([1, 2, 3]), tensor([2, 0, 2], { dtype: 'i32' }), 3); // => [2, 0, 4]
 */
export function scatterAdd<T extends Value, I extends Value>(
  values: T,
  ids: I,
  size: Size,
  options: AxisOptions = {},
): Result<T | I, Promoted<[T]>> {
  const op = 'scatterAdd';
  return lift(
    keyFor(op, options, ['axis'], size),
    [tracedIfOpen(values, size), asIds(op, ids)],
    (source, positions) => {
      const rank = positions.shape.length;
      checkRank(op, 'values', source, rank, Infinity);
      const axis = axisOf(op, options.axis ?? 0, source.shape, source.shape.length - rank + 1);
      for (const at of positions.shape.keys()) checkSameSize(op, ['values', source, axis + at], ['ids', positions, at]);
      const shape = source.shape.toSpliced(axis, rank, wholeOrOpen(op, 'size', size, 0));
      const { subscripts, indices } = lookingUp(op, shape, positions, axis);
      return scatter(source, indices, subscripts, shape);
    },
  );
}

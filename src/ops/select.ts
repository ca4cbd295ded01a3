/** Ops that keep some elements by their positions. */

import { type DType, promote } from '../base/dtype.js';
import { checkChoice } from '../base/options.js';
import { cast, map, range } from '../ir/build.js';
import type { Node } from '../ir/node.js';
import { atMost, type Size } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { chosen, repeated, spreadVector, takenAlong } from './along.js';
import { axisOf, checkRank, checkSameSize, keyFor, tracedIfOpen, whole, wholeOrOpen } from './arguments.js';
import type { TensorOptions } from './elements.js';
import { asIds, checkIds } from './lookup.js';
import { EXACT_IN_F32, toFloat } from './reduction.js';

/** The options of ops that work along one axis, which is the last unless it is given. */
export interface LastAxisOptions {
  /** The axis to work along; the last by default. */
  axis?: number;
}

/** The options of `oneHot`. `axis` is where the new axis goes. */
export interface OneHotOptions<D extends DType = DType> extends LastAxisOptions, TensorOptions<D> {}

/** The options of `tril` and `triu`. */
export interface TriangleOptions {
  /** How far above the main diagonal the triangle's edge lies, or below it if negative; 0 by default. */
  offset?: number;
}

/**
 * Picks elements along an axis, with other positions for each row, as NumPy's `take_along_axis` does. It puts `x` in
 * the order that `argsort` gives.
 *
 * @param x What to take from.
 * @param ids i32 positions, with as many axes as `x`. The other axes of the two broadcast. An id outside the axis is an
 *   error.
 * @param options The `axis`, which is the last by default.
 * @example
 * takeAlongAxis(tensor([[1, 2], [3, 4]]), tensor([[1], [0]], { dtype: 'i32' })); // => [[2], [3]]
 */
export function takeAlongAxis<T extends Value, I extends Value>(
  x: T,
  ids: I,
  options: LastAxisOptions = {},
): Result<T | I, Preserved<[T]>> {
  const op = 'takeAlongAxis';
  return lift(keyFor(op, options, ['axis']), [x, asIds(op, ids)], (source, positions) => {
    checkIds(op, positions);
    checkRank(op, 'ids', positions, source.shape.length);
    const axis = axisOf(op, options.axis ?? -1, source.shape);
    const shape = positions.shape.map((size, at) => {
      if (at === axis || source.shape[at] === 1) return size;
      if (size !== 1) checkSameSize(op, ['x', source, at], ['ids', positions, at]);
      return source.shape[at];
    });
    return takenAlong(source, positions, axis, shape);
  });
}

/**
 * Turns each id into a vector with a 1 at that position and 0 elsewhere, in f32 by default.
 *
 * @param ids i32 positions. One outside the vector gives only zeros.
 * @param depth The length of each vector.
 * @param options The `axis` that the vectors lie along, which is the last by default, and the `dtype`.
 * @example
 * oneHot(tensor([2, 0], { dtype: 'i32' }), 3); // => [[0, 0, 1], [1, 0, 0]]
 */
export function oneHot<T extends Value>(ids: T, depth: Size, options?: OneHotOptions<'f32'>): Result<T, 'f32'>;
export function oneHot<T extends Value, D extends DType = DType>(
  ids: T,
  depth: Size,
  options?: OneHotOptions<D>,
): Result<T, D>;
export function oneHot<T extends Value>(ids: T, depth: Size, options: OneHotOptions = {}): Result<T> {
  return lift(
    keyFor('oneHot', options, ['axis', 'dtype'], depth),
    [tracedIfOpen(asIds('oneHot', ids), depth)],
    (node) => {
      checkIds('oneHot', node);
      checkChoice(options.dtype, ['f32', 'f64', 'i32'], 'dtype');
      const size = wholeOrOpen('oneHot', 'depth', depth, 0);
      const axis = axisOf('oneHot', options.axis ?? -1, node.shape, node.shape.length + 1);
      const dtype = atMost(size, EXACT_IN_F32) && options.dtype !== 'f64' ? 'f32' : 'f64';
      const given = repeated(cast(node, dtype), axis, size);
      return cast(map('equal', given, spreadVector(range(size, dtype), given.shape, axis)), options.dtype ?? 'f32');
    },
  );
}

function triangle<T extends Value, D extends DType>(op: 'tril' | 'triu', x: T, options: TriangleOptions): Result<T, D> {
  return lift(keyFor(op, options, ['offset']), [x], (node) => {
    checkRank(op, 'x', node, 2, Infinity);
    const { shape } = node;
    const positions = (axis: number): Node => spreadVector(range(shape[axis], promote([node.dtype])), shape, axis);
    const above = map('sub', positions(shape.length - 1), positions(shape.length - 2));
    const offset = whole(op, 'offset', options.offset ?? 0);
    const isKept = op === 'tril' ? map('lessEqual', above, offset) : map('lessEqual', offset, above);
    return cast(chosen(isKept, toFloat(node), 0), node.dtype as DType);
  });
}

/**
 * The lower triangle of the last two axes, with zeros above it.
 *
 * @param x A matrix, or a batch of them.
 * @param options `offset` moves the triangle's edge above the main diagonal.
 * @example
 * tril(ones([2, 2])); // => [[1, 0], [1, 1]]
 */
export function tril<T extends Value>(x: T, options: TriangleOptions = {}): Result<T, Preserved<[T]>> {
  return triangle('tril', x, options);
}

/**
 * The upper triangle of the last two axes, with zeros below it.
 *
 * @param x A matrix, or a batch of them.
 * @param options `offset` moves the triangle's edge above the main diagonal.
 * @example
 * triu(ones([2, 2])); // => [[1, 1], [0, 1]]
 */
export function triu<T extends Value>(x: T, options: TriangleOptions = {}): Result<T, Preserved<[T]>> {
  return triangle('triu', x, options);
}

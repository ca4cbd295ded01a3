/** Ops that move elements. Each is an index map, which whatever uses the result reads through. */

import { EinloomError } from '../base/errors.js';
import { checkChoice, checkOptions } from '../base/options.js';
import { range, view } from '../ir/build.js';
import { affine, type Index, type IndexMap, indicesFor, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { atMost, formatShape, minus, product, type Size, sameSize } from '../ir/size.js';
import { liftView } from '../runtime/moves.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';
import {
  type Axes,
  axesOf,
  checkRank,
  fixedSize,
  isList,
  keyFor,
  perAxis,
  refuse,
  tracedIfOpen,
  whole,
  wholeOrOpen,
} from './arguments.js';
import { stretch } from './broadcast.js';
import type { TensorOptions } from './elements.js';
import { reshaped } from './reshape.js';

/** The options of ops that work along some axes. */
export interface AxesOptions {
  /** The axes to work on; all of them by default. */
  axis?: Axes;
}

/** The options of `diagonal`. */
export interface DiagonalOptions {
  /** The two axes that the diagonal runs along; `[0, 1]` by default. */
  axis?: readonly [number, number];
  /** How far above the main diagonal, or below it if negative; 0 by default. */
  offset?: number;
}

/** `size` positions along an axis, from `start`, `step` apart. */
export interface AxisSlice {
  readonly size: Size;
  readonly start: Size;
  readonly step?: number;
  readonly modulo?: Size;
}

function sliceMap(index: Index, { start, step = 1, modulo }: Omit<AxisSlice, 'size'>): IndexMap {
  return affine([{ index, coefficient: step }], start, modulo);
}

/** Reads each of `axes` through a slice, and the other axes as they are. */
export function sliceAxes(x: Node, axes: readonly number[], sliceOf: (size: Size, at: number) => AxisSlice): Node {
  const slices = x.shape.map((size, axis) =>
    axes.includes(axis) ? sliceOf(size, axes.indexOf(axis)) : { size, start: 0 },
  );
  const indices = indicesFor(slices.map(({ size }) => size));
  return view(
    x,
    indices.map((index, axis) => sliceMap(index, slices[axis])),
    indices,
  );
}

/**
 * Reorders the axes.
 *
 * @param x The tensor.
 * @param order Axis `k` of the result is axis `order[k]` of `x`. By default the axes are reversed.
 * @example
 * transpose(tensor([[1, 2], [3, 4]])); // => [[1, 3], [2, 4]]
 * transpose(ones([1, 3, 8, 6]), [0, 2, 3, 1]).shape; // => [1, 8, 6, 3]
 */
export function transpose<T extends Value>(x: T, order?: readonly number[]): Result<T, Preserved<[T]>> {
  if (order !== undefined && !isList(order)) refuse('transpose', 'order', 'a list of axes', order);
  const build = (node: Node): Node => {
    const indices = indicesFor(node.shape);
    const moved = order ? axesOf('transpose', order, node.shape).map((axis) => indices[axis]) : indices.toReversed();
    if (moved.length < indices.length) refuse('transpose', 'order', `all axes of x ${formatShape(node.shape)}`, order);
    return view(node, indices.map(plain), moved);
  };
  return liftView(keyFor('transpose', {}, [], order), x, build, 0);
}

/**
 * Repeats `x` along new leading axes, and along its axes of size 1.
 *
 * @param x A tensor or a number.
 * @param shape That of the result.
 * @example
 * broadcastTo(tensor([1, 2]), [2, 2]); // => [[1, 2], [1, 2]]
 */
export function broadcastTo<T extends Value>(x: T, shape: readonly Size[]): Result<T, Preserved<[T]>> {
  if (!isList(shape)) refuse('broadcastTo', 'shape', 'a list of sizes', shape);
  const build = (node: Node): Node => {
    const sizes = Array.from(shape, (size) => wholeOrOpen('broadcastTo', 'shape', size, 0));
    const added = sizes.length - node.shape.length;
    const fits = added >= 0 && node.shape.every((size, axis) => size === 1 || sameSize(size, sizes[added + axis]));
    if (fits) return stretch(node, sizes);
    throw new EinloomError(
      'shape',
      `broadcastTo: x ${formatShape(node.shape)} cannot stretch to ${formatShape(sizes)}.`,
    );
  };
  return liftView(keyFor('broadcastTo', {}, [], shape), tracedIfOpen(x, shape), build, 0);
}

/**
 * Reverses the order of the elements along some axes.
 *
 * @param x The tensor.
 * @param options The `axis` or axes, which are all of them by default.
 * @example
 * flip(tensor([[1, 2], [3, 4]]), { axis: 1 }); // => [[2, 1], [4, 3]]
 */
export function flip<T extends Value>(x: T, options: AxesOptions = {}): Result<T, Preserved<[T]>> {
  const build = (node: Node): Node =>
    sliceAxes(node, axesOf('flip', options.axis, node.shape), (size) => ({ size, start: minus(size, 1), step: -1 }));
  return liftView(keyFor('flip', options, ['axis']), x, build, 0);
}

function rolled(x: Node, shift: unknown, axes: readonly number[]): Node {
  const shifts = perAxis('roll', 'shift', shift, axes.length).map((amount) => whole('roll', 'shift', amount));
  return sliceAxes(x, axes, (size, at) => {
    if (size === 0) return { size, start: 0 };
    const start = typeof size === 'number' ? (size - (shifts[at] % size)) % size : 0 - shifts[at];
    return start === 0 ? { size, start } : { size, start, modulo: size };
  });
}

/**
 * Moves elements forward along some axes, wrapping around.
 *
 * @param x The tensor.
 * @param shift How far, for all the axes or for each. A negative shift goes backward.
 * @param options The `axis` or axes. Without one, it rolls the elements in row-major order.
 * @example
 * roll(tensor([1, 2, 3, 4]), 1); // => [4, 1, 2, 3]
 */
export function roll<T extends Value>(
  x: T,
  shift: number | readonly number[],
  options: AxesOptions = {},
): Result<T, Preserved<[T]>> {
  return liftView(keyFor('roll', options, ['axis'], shift), x, (node) => {
    if (options.axis !== undefined) return rolled(node, shift, axesOf('roll', options.axis, node.shape));
    return reshaped(rolled(reshaped(node, [product(node.shape)]), shift, [0]), node.shape);
  });
}

function diagonalLength(x: Node, axes: readonly number[], starts: readonly number[]): Size {
  const [a, b] = axes.map((axis, at) => minus(x.shape[axis], starts[at]));
  if (!atMost(a, b) && !atMost(b, a)) for (const axis of axes) fixedSize('diagonal', ['x', x, axis]);
  const length = atMost(a, b) ? a : b;
  return typeof length === 'number' ? Math.max(length, 0) : length;
}

/**
 * The diagonal along two axes. It replaces them, as the last axis of the result.
 *
 * @param x A tensor of at least two axes.
 * @param options The two axes, and the `offset` above the main diagonal.
 * @example
 * diagonal(tensor([[1, 2], [3, 4]])); // => [1, 4]
 */
export function diagonal<T extends Value>(x: T, options: DiagonalOptions = {}): Result<T, Preserved<[T]>> {
  return liftView(keyFor('diagonal', options, ['axis', 'offset']), x, (node) => {
    checkRank('diagonal', 'x', node, 2, Infinity);
    const axes = axesOf('diagonal', options.axis ?? [0, 1], node.shape);
    if (axes.length !== 2) refuse('diagonal', 'axis', 'a list of two axes', options.axis);
    const offset = whole('diagonal', 'offset', options.offset ?? 0);
    const starts = [Math.max(0, -offset), Math.max(0, offset)];
    const along = { name: 'd', size: diagonalLength(node, axes, starts) };
    const indices = indicesFor(node.shape);
    const read = (index: Index, axis: number): IndexMap =>
      axes.includes(axis) ? sliceMap(along, { start: starts[axes.indexOf(axis)] }) : plain(index);
    return view(node, indices.map(read), [...indices.filter((_, axis) => !axes.includes(axis)), along]);
  });
}

/**
 * The traced vector 0, 1, ..., `size - 1`, f32 by default. Unlike `arange`, it holds no data and takes an open size.
 *
 * @param size The length, which may be open.
 * @param options `dtype` is the element type.
 * @example
 * const kernel = await compile(({ x }) => ({ y: add(x, iota(x.shape[0])) }), { inputs: { x: [dim('n', 8)] } });
 * kernel.runSync({ x: ones([3]) }).y; // => [1, 2, 3]
 */
export function iota(size: Size, options: TensorOptions = {}): Traced {
  checkOptions(options, ['dtype'], 'iota');
  checkChoice(options.dtype, ['f32', 'f64', 'i32'], 'dtype');
  return new Traced(range(wholeOrOpen('iota', 'size', size, 0), options.dtype ?? 'f32'));
}

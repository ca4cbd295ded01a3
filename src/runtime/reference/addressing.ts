/**
 * Index maps, evaluated by brute force. The "points" of some indices are all their combinations of values, in
 * row-major order; each function here gives one number for each point.
 */

import { allocate } from '../../base/tensor.js';
import type { Index, IndexMap } from '../../ir/index-map.js';
import { evaluate } from '../../ir/size.js';
import type { Dims } from '../backend.js';

/** The elements of a tensor. A complex one has its real parts in `data`, and its imaginary parts apart. */
export interface Planes {
  readonly data: Float64Array;
  readonly imag?: Float64Array;
}

/** Does the same to the real parts and to the imaginary ones. */
export function eachPlane({ data, imag }: Planes, change: (plane: Float64Array) => Float64Array): Planes {
  return { data: change(data), imag: imag && change(imag) };
}

export interface Dense extends Planes {
  readonly shape: readonly number[];
}

/** The address of a point that falls outside its tensor. */
const OUTSIDE = -1;

export function zeroed(shape: readonly number[]): Float64Array {
  return allocate('f64', shape) as Float64Array;
}

export function sizesOf(indices: readonly Index[], dims: Dims): number[] {
  return indices.map((index) => evaluate(index.size, dims));
}

/** `offset` plus the sum of each coordinate times its step, at every point of a grid. */
export function linearValues(sizes: readonly number[], steps: readonly number[], offset: number): Float64Array {
  const values = zeroed(sizes);
  if (values.length === 0) return values;
  values[0] = offset;
  let filled = 1;
  for (let axis = sizes.length - 1; axis >= 0; axis--) {
    const step = steps[axis];
    const end = filled * sizes[axis];
    for (let at = filled; at < end; at++) values[at] = values[at - filled] + step;
    filled = end;
  }
  return values;
}

/** The position along one axis, which may be out of range. */
export function positionsOf(indexMap: IndexMap, indices: readonly Index[], dims: Dims): Float64Array {
  const steps = indices.map(() => 0);
  for (const { index, coefficient } of indexMap.terms) steps[indices.indexOf(index)] += evaluate(coefficient, dims);
  const positions = linearValues(sizesOf(indices, dims), steps, evaluate(indexMap.offset, dims));
  if (indexMap.modulo === undefined) return positions;
  const modulo = evaluate(indexMap.modulo, dims);
  return positions.map((position) => ((position % modulo) + modulo) % modulo);
}

/** The place in a row-major tensor of this shape, given the positions along each of its axes. */
export function addressesOf(
  shape: readonly number[],
  sizes: readonly number[],
  positionsAlong: (axis: number) => Float64Array,
): Float64Array {
  const addresses = zeroed(sizes);
  for (const [axis, size] of shape.entries()) {
    const positions = positionsAlong(axis);
    for (let at = 0; at < addresses.length; at++) {
      const inside = addresses[at] !== OUTSIDE && positions[at] >= 0 && positions[at] < size;
      addresses[at] = inside ? addresses[at] * size + positions[at] : OUTSIDE;
    }
  }
  return addresses;
}

export function readAt(data: Float64Array, addresses: Float64Array): Float64Array {
  return addresses.map((address) => (address === OUTSIDE ? 0 : data[address]));
}

/** A tensor of zeros, with each value added at its address. */
export function addAt(shape: readonly number[], addresses: Float64Array, values: Float64Array): Float64Array {
  const data = zeroed(shape);
  for (let at = 0; at < addresses.length; at++) if (addresses[at] !== OUTSIDE) data[addresses[at]] += values[at];
  return data;
}

/** `tensor[axes]` at every point of `indices`. */
export function readThrough(
  tensor: Dense,
  axes: readonly IndexMap[],
  indices: readonly Index[],
  dims: Dims,
): Float64Array {
  const addresses = addressesOf(tensor.shape, sizesOf(indices, dims), (axis) => positionsOf(axes[axis], indices, dims));
  return readAt(tensor.data, addresses);
}

/** A reshape as index maps, so that a contraction can read through it. */

import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { contract, filled, view } from '../ir/build.js';
import { group, type Index, indicesFor, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { formatShape, formatSize, product, quotient, type Size, sameShape, sameSize } from '../ir/size.js';
import { liftView } from '../runtime/moves.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { isList, keyFor, refuse, tracedIfOpen, wholeOrOpen } from './arguments.js';

/** Cuts two shapes of one volume into the same factors, and gives those of each axis. Nothing for 6x4 and 4x6. */
function commonFactors(from: readonly Size[], to: readonly Size[]): Index[][][] | undefined {
  const left = [[...from], [...to]];
  const factors = left.map((shape) => shape.map((): Index[] => []));
  for (;;) {
    const axes = left.map((shape) => shape.findIndex((size) => size !== 1));
    if (axes.includes(-1)) return factors;
    const [a, b] = axes.map((axis, side) => left[side][axis]);
    const factor = { name: `f${factors[0].flat().length}`, size: quotient(a, b) === undefined ? a : b };
    for (const [side, axis] of axes.entries()) {
      const rest = quotient(left[side][axis], factor.size);
      if (rest === undefined) return undefined;
      left[side][axis] = rest;
      factors[side][axis].push(factor);
    }
  }
}

function sharedStart(a: readonly Size[], b: readonly Size[]): number {
  const differing = a.findIndex((size, axis) => axis >= b.length || !sameSize(size, b[axis]));
  return differing < 0 ? a.length : differing;
}

/** Joins the axes that differ into one, then splits that. */
function throughFlat(x: Node, shape: readonly Size[]): Node {
  const start = sharedStart(x.shape, shape);
  const end = sharedStart(x.shape.slice(start).reverse(), shape.slice(start).reverse());
  const joined = <T>(items: readonly T[]): T[][] => [
    ...items.slice(0, start).map((item) => [item]),
    items.slice(start, items.length - end),
    ...items.slice(items.length - end).map((item) => [item]),
  ];
  const from = indicesFor(x.shape);
  const to = indicesFor(shape);
  const flat = contract([{ node: x, axes: from.map(plain) }], joined(from).map(group), joined(x.shape).map(product));
  return view(flat, joined(to).map(group), to);
}

/** The shapes must have the same volume. */
export function reshaped(x: Node, shape: readonly Size[]): Node {
  if (sameShape(x.shape, shape)) return x;
  if (shape.includes(0)) return filled(0, shape, x.dtype as DType);
  const factors = commonFactors(x.shape, shape);
  return factors
    ? contract([{ node: x, axes: factors[0].map(group) }], factors[1].map(group), shape)
    : throughFlat(x, shape);
}

/** Equal sizes cancel first, since a size such as `n - 2` cannot be divided by. */
function missingSize(from: readonly Size[], known: readonly Size[]): Size | undefined {
  const rest = [...from];
  const divisors = known.filter((size) => {
    const at = size === 0 ? -1 : rest.findIndex((other) => sameSize(other, size));
    if (at >= 0) rest.splice(at, 1);
    return at < 0;
  });
  return quotient(product(rest), product(divisors));
}

function completeShape(from: readonly Size[], requested: readonly Size[]): Size[] {
  if (!isList(requested)) refuse('reshape', 'shape', 'a list of sizes', requested);
  const known = Array.from(requested, (size) => wholeOrOpen('reshape', 'shape', size, -1)).filter(
    (size) => size !== -1,
  );
  if (known.length < requested.length - 1) refuse('reshape', 'shape', 'a list with at most one -1', requested);
  const missing = missingSize(from, known) ?? -1;
  const shape = requested.map((size) => (size === -1 ? missing : size));
  if (!shape.includes(-1) && sameSize(product(shape), product(from))) return shape;
  const has = `x ${formatShape(from)} has ${formatSize(product(from))} elements`;
  const needs = `${known.length < shape.length ? 'a multiple of ' : ''}${formatSize(product(known))}`;
  throw new EinloomError('shape', `reshape: ${has}, but the shape ${formatShape(requested)} needs ${needs}.`);
}

/**
 * The same elements in row-major order, in another shape.
 *
 * @param x The tensor.
 * @param shape That of the result. One size may be -1, and then follows from the others.
 * @example
 * reshape(arange(6), [2, -1]); // => [[0, 1, 2], [3, 4, 5]]
 */
export function reshape<T extends Value>(x: T, shape: readonly Size[]): Result<T, Preserved<[T]>> {
  const key = keyFor('reshape', {}, [], shape);
  return liftView(key, tracedIfOpen(x, shape), (node) => reshaped(node, completeShape(node.shape, shape)));
}

/**
 * Sums of tensors that are each zero outside a box: the parts of a `concat`, or the cotangents of many slices. Padding
 * each of n pieces to the whole would take n times the work. Instead neighbors are added within the box around them,
 * and those sums likewise, which takes log n times.
 */

import { contract, map, view } from './build.js';
import { affine, type IndexMap, indicesFor, plain, plainIndex, span } from './index-map.js';
import { type ContractNode, isView, type Node } from './node.js';
import { atMost, hinted, minus, plus, type Size, sameShape, times, upperBound } from './size.js';

/** A tensor, and where its first element lies in a larger one. */
export interface Piece {
  readonly node: Node;
  readonly corner: readonly Size[];
}

/** How many pieces one step adds. */
const FAN_IN = 4;

const add = (parts: readonly Node[]): Node => parts.reduce((sum, part) => map('add', sum, part));

const lowerBound = (a: Size, b: Size): Size => times(upperBound(times(a, -1), times(b, -1)), -1);

/** The piece with zeros around it, as the box of this shape that begins at `corner`. */
function padded(piece: Piece, corner: readonly Size[], shape: readonly Size[]): Node {
  const indices = indicesFor(shape);
  const axes = indices.map((index, at) => affine(plain(index).terms, minus(corner[at], piece.corner[at])));
  return view(piece.node, axes, indices);
}

/** At most FAN_IN pieces with the same sum. */
function grouped(pieces: readonly Piece[]): readonly Piece[] {
  if (pieces.length <= FAN_IN) return pieces;
  const length = Math.ceil(pieces.length / FAN_IN);
  const groups = Array.from({ length: Math.ceil(pieces.length / length) }, (_, at) =>
    pieces.slice(at * length, (at + 1) * length),
  );
  return groups.map((group) => sumInBoundingBox(grouped(group)));
}

function sumInBoundingBox(pieces: readonly Piece[]): Piece {
  const axes = [...pieces[0].corner.keys()];
  const corner = axes.map((axis) => pieces.map((piece) => piece.corner[axis]).reduce(lowerBound));
  const ends = axes.map((axis) => pieces.map((piece) => plus(piece.corner[axis], piece.node.shape[axis])));
  const shape = axes.map((axis) => minus(ends[axis].reduce(upperBound), corner[axis]));
  return { node: add(pieces.map((piece) => padded(piece, corner, shape))), corner };
}

/** The tensor of this shape that the pieces add up to. Pieces that are near each other should be neighbors. */
export function sumOfPieces(pieces: readonly Piece[], shape: readonly Size[]): Node {
  const origin = shape.map(() => 0);
  return add(grouped(pieces).map((piece) => padded(piece, origin, shape)));
}

/** A contraction that is only transposed or copied, as one that writes its result in that order. */
function withoutTransposes(node: ContractNode): ContractNode {
  const [{ node: source, axes }] = node.operands;
  if (source.kind !== 'contract' || !isView(node) || axes.length !== node.result.length) return node;
  const order = node.result.map((indexMap) => axes.findIndex((read) => plainIndex(read) === plainIndex(indexMap)));
  const isPlain = node.result.every(plainIndex) && !order.includes(-1);
  const transposedShape = order.map((axis) => source.shape[axis]);
  if (!isPlain || !sameShape(node.shape, transposedShape)) return node;
  const inner = withoutTransposes(source);
  return { ...inner, result: order.map((axis) => inner.result[axis]), shape: node.shape };
}

/** The positions of an axis that an index map writes to, if that is certain to be only some of them. */
function writtenRange(indexMap: IndexMap, size: Size): { start: number; length: number } | undefined {
  const { low, high } = span(indexMap);
  if (indexMap.modulo !== undefined || typeof low !== 'number' || typeof high !== 'number') return undefined;
  const isPart = low >= 0 && high >= low && !atMost(size, high - low + 1);
  return isPart ? { start: low, length: high - low + 1 } : undefined;
}

/** A node as the box that it writes to, unless it may write everywhere. */
function asPiece(part: Node): Piece | undefined {
  if (part.kind !== 'contract') return undefined;
  const node = withoutTransposes(part);
  const ranges = node.result.map((indexMap, at) => writtenRange(indexMap, node.shape[at]));
  if (!ranges.some(Boolean)) return undefined;
  const corner = ranges.map((range) => range?.start ?? 0);
  const result = node.result.map((indexMap, at) => ({ ...indexMap, offset: minus(indexMap.offset, corner[at]) }));
  const shape = ranges.map((range, at) => range?.length ?? node.shape[at]);
  return { node: contract(node.operands, result, shape), corner };
}

/** Sorts pieces in the row-major order of their corners. */
function byCorner(a: Piece, b: Piece): number {
  return a.corner.reduce<number>((sign, start, axis) => sign || hinted(start) - hinted(b.corner[axis]), 0);
}

/** The sum of tensors of one shape, of which any number may be zero outside a box. */
export function sumOfParts(parts: readonly Node[]): Node {
  if (parts.length === 1) return parts[0];
  const found = parts.map(asPiece);
  const pieces = found.filter((piece) => piece !== undefined).sort(byCorner);
  const dense = parts.filter((_, at) => !found[at]);
  return add(pieces.length > 0 ? [...dense, sumOfPieces(pieces, parts[0].shape)] : dense);
}

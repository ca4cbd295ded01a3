/**
 * Runs eager ops that only move elements, straight from the caller's array to a fresh one. A kernel would be compiled
 * for each new start or shift, and would copy all of its input into the heap and its result out again.
 *
 * An op is planned as a list of strided *moves*. Rows 2 to 5 of a matrix are one run of neighboring elements, a
 * padding is one run for each row, and a roll is two moves, one for each side of the seam.
 */

import { BoundedCache } from '../base/cache.js';
import { ARRAYS, arrayLength, type DType, isComplexType, isStoredType } from '../base/dtype.js';
import {
  allocate,
  checkAnyTensor,
  elementCount,
  stridesOf,
  type Tensor,
  type TensorData,
  tensorOf,
} from '../base/tensor.js';
import { input } from '../ir/build.js';
import { type Index, type IndexMap, indicesOf, isStrided } from '../ir/index-map.js';
import { type ContractNode, isView, type Node } from '../ir/node.js';
import { isComposite, isTracing, lift, nativeValues, type Result, type Value } from './trace/lift.js';
import { primeAllocator } from './wasm/copies.js';

/** `count` steps, each of which advances the source by `from` elements and the result by `to`. */
export interface MoveLoop {
  readonly count: number;
  readonly from: number;
  readonly to: number;
}

/** A nest of loops, outermost first, that starts at these offsets in an operand and in the result. */
export interface Move {
  readonly operand: number;
  readonly from: number;
  readonly to: number;
  readonly loops: readonly MoveLoop[];
}

/** Makes an op's result from its operands' elements. If it gives nothing, the op's kernel runs instead. */
export type Mover = (operands: readonly TensorData[]) => Tensor | undefined;

/** From this length up, `set` copies a run sooner than a loop does. */
const LONG_RUN = 32;

/** Moving more elements than this one at a time takes longer than compiling a kernel and running it. */
export const MAX_SINGLE_ELEMENTS = 2 ** 19;

/** The cache holds this many plans for one operand, and fewer for many. */
const CACHED_OPERANDS = 256;
const movers = new BoundedCache<{ readonly mover?: Mover }>(CACHED_OPERANDS);

const isContiguous = ({ from, to }: MoveLoop): boolean => from === 1 && to === 1;

export const isLongRun = (loop: MoveLoop): boolean => isContiguous(loop) && loop.count >= LONG_RUN;

/** Copies the elements of one loop. */
export function copyRun(source: TensorData, from: number, target: TensorData, to: number, loop: MoveLoop): void {
  if (isLongRun(loop)) target.set(source.subarray(from, from + loop.count), to);
  else for (let at = 0; at < loop.count; at++) target[to + at * loop.to] = source[from + at * loop.from];
}

function copyNest(source: TensorData, from: number, target: TensorData, to: number, move: Move, depth = 0): void {
  const loop = move.loops[depth];
  if (depth === move.loops.length - 1) copyRun(source, from, target, to, loop);
  else {
    for (let at = 0; at < loop.count; at++)
      copyNest(source, from + at * loop.from, target, to + at * loop.to, move, depth + 1);
  }
}

/** The same move with as few loops as there can be, but one at least. */
function compacted(move: Move): Move {
  const loops: MoveLoop[] = [];
  for (const loop of move.loops.filter(({ count }) => count !== 1)) {
    const outer = loops.at(-1);
    const continues = outer?.from === loop.count * loop.from && outer.to === loop.count * loop.to;
    if (continues) loops[loops.length - 1] = { ...loop, count: outer.count * loop.count };
    else loops.push(loop);
  }
  return { ...move, loops: loops.length > 0 ? loops : [{ count: 1, from: 1, to: 1 }] };
}

const sizeOf = ({ loops }: Move): number => elementCount(loops.map(({ count }) => count));

/** Whether the moves are one run that fills a result of this length. */
function isOneRun([move, other]: readonly Move[], length: number): boolean {
  return move?.loops.length === 1 && !other && isContiguous(move.loops[0]) && sizeOf(move) === length;
}

/** A move into a complex result, whose array has two numbers for each element. A real source gives the first. */
function inParts({ operand, from, to, loops }: Move, source: Node): Move {
  const parts = isComplexType(source.dtype) ? 2 : 1;
  const stretched = loops.map((loop) => ({ count: loop.count, from: parts * loop.from, to: 2 * loop.to }));
  return { operand, from: parts * from, to: 2 * to, loops: [...stretched, { count: parts, from: 1, to: 1 }] };
}

/** A result of zeros, for a mover to fill. */
export function blankResult(dtype: DType, shape: readonly number[]): Tensor {
  primeAllocator();
  return tensorOf(dtype, allocate(dtype, shape), [...shape]);
}

/** Makes these moves into zeros, unless they would take more than `maxSingles` elements one at a time. */
export function moverOf(
  operands: readonly Node[],
  { dtype, shape }: { dtype: DType; shape: readonly number[] },
  given: readonly Move[],
  maxSingles: number,
): Mover | undefined {
  const moves = given
    .filter((move) => sizeOf(move) > 0)
    .map((move) => compacted(isComplexType(dtype) ? inParts(move, operands[move.operand]) : move));
  if (isOneRun(moves, arrayLength(dtype, elementCount(shape))) && isLongRun(moves[0].loops[0])) {
    const [{ operand, from, loops }] = moves;
    primeAllocator();
    // A constructor does not clear the array before it fills it.
    return (arrays) =>
      tensorOf(dtype, new ARRAYS[dtype](arrays[operand].subarray(from, from + loops[0].count)), [...shape]);
  }
  const singles = moves.filter(({ loops }) => !isLongRun(loops[loops.length - 1]));
  if (singles.reduce((total, move) => total + sizeOf(move), 0) > maxSingles) return undefined;
  return (arrays) => {
    const result = blankResult(dtype, shape);
    for (const move of moves) copyNest(arrays[move.operand], move.from, result.data, move.to, move);
    return result;
  };
}

/** The values of an index from `start` up to `stop`, over which an axis is read `shift` positions from its map. */
interface Segment {
  readonly index?: Index;
  readonly start: number;
  readonly stop: number;
  readonly shift: number;
}

/** The parts of an index map that lie inside its axis and do not wrap. Nothing if the map is too intricate. */
function segmentsOf(indexMap: IndexMap, size: number): Segment[] | undefined {
  if (isStrided(indexMap, size)) return [{ start: 0, stop: 0, shift: 0 }];
  const { terms, modulo } = indexMap;
  if (terms.length !== 1 || terms[0].coefficient !== 1) return undefined;
  const [{ index }] = terms;
  const offset = indexMap.offset as number;
  const isRoll = modulo === size && index.size === size && offset >= 0 && offset < size;
  if (modulo !== undefined && !isRoll) return undefined;
  return (isRoll ? [0, -size] : [0]).map((shift) => {
    const start = Math.max(0, -offset - shift);
    return { index, start, stop: Math.max(start, Math.min(index.size as number, size - offset - shift)), shift };
  });
}

/** How far the element that some index maps address moves with a step of `index`. */
function stepOf(index: Index, axes: readonly IndexMap[], strides: readonly number[]): number {
  let step = 0;
  for (const [axis, { terms }] of axes.entries()) {
    for (const term of terms) if (term.index === index) step += (term.coefficient as number) * strides[axis];
  }
  return step;
}

/** The move for one segment of each axis of a view's operand. */
function moveFor({ operands: [{ node, axes }], result, shape }: ContractNode, segments: readonly Segment[]): Move {
  const sourceStrides = stridesOf(node.shape as number[]);
  const targetStrides = stridesOf(shape as number[]);
  let from = axes.reduce(
    (total, { offset }, at) => total + ((offset as number) + segments[at].shift) * sourceStrides[at],
    0,
  );
  let to = result.reduce((total, { offset }, at) => total + (offset as number) * targetStrides[at], 0);
  const loops = indicesOf(result).map((index): MoveLoop => {
    const { start = 0, stop = index.size as number } = segments.find((segment) => segment.index === index) ?? {};
    const loop = {
      count: stop - start,
      from: stepOf(index, axes, sourceStrides),
      to: stepOf(index, result, targetStrides),
    };
    from += start * loop.from;
    to += start * loop.to;
    return loop;
  });
  return compacted({ operand: 0, from, to, loops });
}

function movesOfView(view: ContractNode): Move[] | undefined {
  const [{ node, axes }] = view.operands;
  let boxes: Segment[][] = [[]];
  for (const [axis, indexMap] of axes.entries()) {
    const segments = segmentsOf(indexMap, node.shape[axis] as number);
    if (!segments) return undefined;
    boxes = boxes.flatMap((box) => segments.map((segment) => [...box, segment]));
  }
  return boxes.map((box) => moveFor(view, box));
}

/** The moves that make a node from the op's operand, if it is a chain of views of which all but one are reshapes. */
function movesOf(node: Node): Move[] | undefined {
  const countOf = ({ shape }: Node): number => elementCount(shape as number[]);
  if (node.kind === 'input') return [{ operand: 0, from: 0, to: 0, loops: [{ count: countOf(node), from: 1, to: 1 }] }];
  if (node.kind !== 'contract' || !isView(node)) return undefined;
  const [{ node: source }] = node.operands;
  const own = movesOfView(node);
  const before = movesOf(source);
  if (!own || !before) return undefined;
  // The earlier moves may be one run from anywhere in the operand, which only offsets the later ones.
  if (isOneRun(before, countOf(source))) return own.map((move) => ({ ...move, from: move.from + before[0].from }));
  return isOneRun(own, countOf(node)) && countOf(node) === countOf(source) ? before : undefined;
}

/**
 * As `lift`, for an op that only moves elements. `plan` is tried first on plain tensors, and is given a node for each.
 * It must refuse what `build` does.
 */
export function liftMoves<T extends Value, D extends DType = DType>(
  key: string,
  values: readonly T[],
  build: (...nodes: Node[]) => Node,
  plan: (nodes: readonly Node[]) => Mover | undefined,
): Result<T, D> {
  const hasNoArray = (value: Value): boolean => typeof value === 'number' || isComposite(value);
  if (isTracing(values) || values.some(hasNoArray)) return lift(key, values, build);
  const tensors = nativeValues(values) as readonly Tensor[];
  const types = tensors.map((tensor, at) => checkAnyTensor(tensor, `Operand ${at}`));
  if (types.some(isStoredType)) return lift(key, values, build);
  const fullKey = key + tensors.map(({ shape }, at) => `|${types[at]},${shape}`).join('');
  const nodes = (): Node[] => tensors.map(({ shape }, at) => input(`operand ${at}`, [...shape], types[at]));
  const { mover } = movers.get(fullKey) ?? movers.add(fullKey, { mover: plan(nodes()) }, tensors.length);
  return (mover?.(tensors.map(({ data }) => data)) as Result<T, D> | undefined) ?? lift(key, values, build);
}

/**
 * As `lift`, for an op that is a view of one tensor. One whose key holds no position, such as a transpose, seldom needs
 * a new kernel, and so gives a `maxSingles` of 0.
 */
export function liftView<T extends Value, D extends DType = DType>(
  key: string,
  x: T,
  build: (node: Node) => Node,
  maxSingles = MAX_SINGLE_ELEMENTS,
): Result<T, D> {
  return liftMoves(key, [x], build, ([operand]) => {
    const node = build(operand);
    const moves = movesOf(node);
    return (
      moves && moverOf([operand], { dtype: node.dtype as DType, shape: node.shape as number[] }, moves, maxSingles)
    );
  });
}

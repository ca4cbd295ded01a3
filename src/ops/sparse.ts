/** Sparse matrices, and their product with dense ones. */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { allocate, checkShape, elementCount, type StoredTensor, type Tensor } from '../base/tensor.js';
import { contract, gather, map, scatter, view } from '../ir/build.js';
import { indicesFor, plain } from '../ir/index-map.js';
import { elementsOf, isComplex, type Node } from '../ir/node.js';
import { formatShape, hinted, sameShape, product as sizeProduct } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Preserved, Promoted, ResultTensor } from '../runtime/trace/result-types.js';
import { checkRank, describeAxis } from './arguments.js';
import { readPlainTensor } from './elements.js';
import { denseOf, GROUP, positionsOf, productBySelection } from './two-of-four.js';

/**
 * The non-zeros of each column, in runs of one length, so that a run is summed in a register. A short run is filled up
 * with zeros, in a row that its column already has.
 */
export interface SparseMatrix<T extends Value = Tensor> {
  /** Of the dense matrix. */
  shape: number[];
  /** Of shape `[runs, length]`. */
  values: T;
  /** The i32 row of each value. */
  rows: T;
  /** The i32 column of each run. Without it, run `j` is the whole of column `j`, as suits a 2:4 pattern. */
  columns?: T;
  /**
   * For a matrix that keeps two of every four rows in each column: which, in two bits for each value. It can stand in
   * for `rows`. It is not enumerable, so that code which handles the other tensors as a group never meets a stored type.
   */
  positions?: T extends Tensor ? StoredTensor : T;
}

/** A `SparseMatrix` as `sparseMatmul` takes it. Its shape may be `readonly`, and a 2:4 matrix may leave out its `rows`. */
export interface SparseOperand<T extends Value = Tensor> extends Omit<SparseMatrix<T>, 'shape' | 'rows'> {
  readonly shape: readonly number[];
  readonly rows?: T | undefined;
}

/** From this batch on, filling the zeros in, block by block, is quicker than selecting the inputs of each example. */
const MIN_DENSE_BATCH = 4;

/** From this share of non-zeros on, a matrix that is known before the run is filled in once: lookups would be slower. */
const MIN_FILLED_DENSITY = 0.25;

/** Adding a run's sum to its column costs about as much as this many values. */
export const RUN_COST = 3;
export const RUN_LENGTHS = [1, 2, 4, 8, 16, 32];

/** The cheapest length, or nothing if one run for each column is cheaper still. */
function runLength(counts: readonly number[]): number | undefined {
  const cost = (length: number): number =>
    counts.reduce((sum, count) => sum + Math.ceil(count / length) * (length + RUN_COST), 0);
  const best = RUN_LENGTHS.reduce((a, b) => (cost(b) < cost(a) ? b : a));
  const longest = counts.reduce((a, b) => Math.max(a, b), 0);
  return cost(best) < longest * counts.length || counts.includes(0) ? best : undefined;
}

/** Whether each column has exactly two of its rows in each group of four. */
function isTwoOfFour(lists: readonly (readonly number[])[], height: number): boolean {
  const fits = (list: readonly number[]): boolean =>
    2 * list.length === height && list.every((row, at) => Math.floor(row / GROUP) === at >> 1);
  return height >= GROUP && height % GROUP === 0 && lists.length > 0 && lists.every(fits);
}

/**
 * Keeps only the non-zeros of a matrix, whatever their pattern, for `sparseMatmul`.
 *
 * @param matrix A dense matrix.
 * @example
 * toSparse(eye(100)).values.shape; // => [100, 1]
 */
export function toSparse<T extends TensorLike>(matrix: T): SparseMatrix & { values: ResultTensor<Preserved<[T]>> };
export function toSparse(matrix: TensorLike): SparseMatrix {
  const { tensor: plain, dtype } = readPlainTensor(matrix, 'The argument of toSparse');
  const { data, shape } = plain;
  if (shape.length !== 2)
    throw new EinloomError('shape', `toSparse needs a matrix, but was given shape ${formatShape(shape)}.`);
  const lists = Array.from({ length: shape[1] }, (): number[] => []);
  for (let at = 0; at < data.length; at++) if (data[at] !== 0) lists[at % shape[1]].push(Math.floor(at / shape[1]));
  const cut = runLength(lists.map((list) => list.length));
  const length = cut ?? lists.reduce((most, list) => Math.max(most, list.length), 0);
  const runs = lists.flatMap((list, column) =>
    Array.from({ length: Math.ceil(list.length / length) }, (_, run) => ({
      column,
      list: list.slice(run * length, (run + 1) * length),
    })),
  );
  const [values, rows] = [dtype, 'i32' as const].map((type) => ({
    data: allocate(type, [runs.length, length]),
    shape: [runs.length, length],
  }));
  for (const [run, { column, list }] of runs.entries()) {
    rows.data.fill(list[0], run * length, (run + 1) * length).set(list, run * length);
    values.data.set(
      list.map((row) => data[row * shape[1] + column]),
      run * length,
    );
  }
  const columns = { data: Int32Array.from(runs, (run) => run.column), shape: [runs.length] };
  if (cut) return { shape: [...shape], values, rows, columns };
  if (!isTwoOfFour(lists, shape[0])) return { shape: [...shape], values, rows };
  return Object.defineProperty({ shape: [...shape], values, rows }, 'positions', { value: positionsOf(rows) });
}

function checkInput(shape: readonly number[], x: Node, values: Node): void {
  checkRank('sparseMatmul', 'x', x, 1, Infinity);
  checkRank('sparseMatmul', 'values', values, 2);
  if (x.shape.at(-1) !== shape[0]) {
    throw new EinloomError(
      'shape',
      `sparseMatmul: ${describeAxis(['x', x, x.shape.length - 1])}, but the matrix has ${shape[0]} rows.`,
    );
  }
}

/** The dense matrix of some runs. */
export function filledIn(shape: readonly number[], values: Node, rows: Node, columns?: Node): Node {
  const [run, entry] = indicesFor(values.shape, ['run', 'entry']);
  const row = { node: rows, axes: [plain(run), plain(entry)] };
  const column = columns ? { node: columns, axes: [plain(run)] } : plain(run);
  return scatter(values, [run, entry], [row, column], shape);
}

function denseProduct(x: Node, matrix: Node): Node {
  const batch = indicesFor(x.shape.slice(0, -1));
  const [row, column] = indicesFor(matrix.shape, ['row', 'column']);
  const factors = [
    { node: x, axes: [...batch, row].map(plain) },
    { node: matrix, axes: [row, column].map(plain) },
  ];
  return contract(factors, [...batch, column].map(plain));
}

/** A zero that was filled in must not meet an infinity or a NaN. Only a run whose x has one takes the slow way. */
function productOfNonZeros(x: Node, matrix: Node): Node {
  const batch = indicesFor(x.shape.slice(0, -1));
  const [row, column] = indicesFor(matrix.shape, ['row', 'column']);
  const all = [...batch, column, row];
  const inputAxes = [...batch, row].map(plain);
  const weights = view(matrix, [row, column].map(plain), all);
  const terms = map('where', weights, map('mul', view(x, inputAxes, all), weights), 0);
  const careful = contract([{ node: terms, axes: all.map(plain) }], [...batch, column].map(plain));
  const total = contract([{ node: x, axes: inputAxes }], []);
  return map('where', map('less', map('abs', total), Infinity), denseProduct(x, matrix), careful);
}

const isKnownAhead = (node: Node): boolean =>
  node.kind === 'constant' || (node.kind === 'input' && node.role === 'param');

function product(shape: readonly number[], x: Node, values: Node, rows: Node, columns?: Node): Node {
  checkInput(shape, x, values);
  if (!sameShape(rows.shape, values.shape) || !sameShape(columns?.shape ?? [shape[1]], values.shape.slice(0, 1))) {
    throw new EinloomError(
      'shape',
      `sparseMatmul: the rows and columns do not fit values of shape ${formatShape(values.shape)}.`,
    );
  }
  const isFilledOnce =
    [values, rows, columns ?? rows].every(isKnownAhead) &&
    ![x, values].some(isComplex) &&
    elementsOf(values) >= MIN_FILLED_DENSITY * elementCount(shape);
  if (isFilledOnce) return productOfNonZeros(x, filledIn(shape, values, rows, columns));
  return productByLookups(shape, x, values, rows, columns);
}

export function productByLookups(shape: readonly number[], x: Node, values: Node, rows: Node, columns?: Node): Node {
  const batch = indicesFor(x.shape.slice(0, -1));
  const [run, entry] = indicesFor(values.shape, ['run', 'entry']);
  const at = [plain(run), plain(entry)];
  const picked = gather(x, [...batch.map(plain), { node: rows, axes: at }], [...batch, run, entry]);
  const sums = contract(
    [
      { node: picked, axes: [...batch.map(plain), ...at] },
      { node: values, axes: at },
    ],
    [...batch, run].map(plain),
  );
  if (!columns) return sums;
  return scatter(
    sums,
    [...batch, run],
    [...batch.map(plain), { node: columns, axes: [plain(run)] }],
    x.shape.with(-1, shape[1]),
  );
}

function twoOfFourProduct(shape: readonly number[], x: Node, values: Node, positions: Node): Node {
  checkInput(shape, x, values);
  const [height, width] = shape;
  if (!sameShape(values.shape, [width, height / 2]) || !sameShape(positions.shape, [height / GROUP, width])) {
    const found = `values of shape ${formatShape(values.shape)} and positions of shape ${formatShape(positions.shape)}`;
    throw new EinloomError('shape', `sparseMatmul: ${found} do not fit a 2:4 matrix of shape ${formatShape(shape)}.`);
  }
  const isFew = hinted(sizeProduct(x.shape.slice(0, -1))) < MIN_DENSE_BATCH;
  return isFew ? productBySelection(x, values, positions) : denseProduct(x, denseOf(values, positions));
}

/**
 * `matmul(x, matrix)`, at a cost that follows the non-zeros. Its gradient for `values` stays on their pattern.
 *
 * @param x A dense tensor, whose last axis goes with the rows of the matrix.
 * @param matrix A result of `toSparse`.
 * @example
 * sparseMatmul(tensor([[1, 10]]), toSparse(tensor([[0, 2], [3, 0]]))); // => [[30, 2]]
 */
export function sparseMatmul<X extends Value, T extends Value, Values extends Value = T>(
  x: X,
  matrix: SparseOperand<T> & { readonly values: Values },
): Result<X | T, Promoted<[X, Values]>> {
  const { shape, values, rows, columns, positions } = Object(matrix) as SparseMatrix<T>;
  checkShape(shape, 'The sparse matrix');
  if (shape.length !== 2)
    throw new EinloomError('shape', `A sparse matrix has two axes, but its shape is ${formatShape(shape)}.`);
  // `rows` may have been changed since `positions` was made from it, so it prevails.
  if (positions && rows === undefined && columns === undefined) {
    return lift(`sparseMatmul${shape} 2:4`, [x, values, positions as T], (input, data, codes) =>
      twoOfFourProduct(shape, input, data, codes),
    );
  }
  const operands = [x, values, rows, ...(columns === undefined ? [] : [columns])];
  return lift(`sparseMatmul${shape}`, operands, (input, data, ids, owners) => product(shape, input, data, ids, owners));
}

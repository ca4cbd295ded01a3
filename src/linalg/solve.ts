/** Square systems, by equilibration and recursive LU with partial pivoting. */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import type { Tensor } from '../base/tensor.js';
import type { PromotedApart, ResultTensor } from '../runtime/trace/result-types.js';
import { readRightSide, readSquare, solutionResult } from './arguments.js';
import { solveEmbedded } from './complex.js';
import { at, type Matrix, matrix, scaleRow, selectRows, swapRows, transpose, view } from './matrix.js';
import { subtractProduct } from './products.js';
import { substitute } from './triangular.js';
import { axpy, divide, maxAbs, norm } from './vector.js';

/** This many columns are eliminated by plain loops. */
const PANEL = 8;
/** Of the greatest power of two in f64. */
const MAX_EXPONENT = 1023;

/** Scales each row by a power of two, which is exact, so that its largest entry is near 1. Returns the factors. */
function equilibrateRows(a: Matrix): number[] {
  return Array.from({ length: a.rows }, (_, i) => {
    const exponent = Math.floor(Math.log2(maxAbs(a.data, at(a, i), a.columns)));
    const factor = 2 ** Math.min(-exponent, MAX_EXPONENT);
    scaleRow(factor, a, i);
    return factor;
  });
}

function eliminateColumn(a: Matrix, order: number[], j: number, end: number): void {
  const { data, rows: n } = a;
  let pivot = j;
  for (let i = j + 1; i < n; i++) if (Math.abs(data[i * n + j]) > Math.abs(data[pivot * n + j])) pivot = i;
  if (pivot !== j) {
    swapRows(a, j, pivot);
    [order[j], order[pivot]] = [order[pivot], order[j]];
  }
  for (let i = j + 1; i < n; i++) {
    data[i * n + j] /= data[j * n + j];
    axpy(-data[i * n + j], data, j * n + j + 1, data, i * n + j + 1, end - j - 1);
  }
}

/** Overwrites some columns of a with those of its factors. Rows are exchanged whole, and in `order` too. */
function factorColumns(a: Matrix, order: number[], start: number, end: number): void {
  if (end - start <= PANEL) {
    for (let j = start; j < end; j++) eliminateColumn(a, order, j, end);
    return;
  }
  const middle = (start + end) >> 1;
  const left = middle - start;
  const right = end - middle;
  const below = a.rows - middle;
  factorColumns(a, order, start, middle);
  const upper = substitute(view(a, start, start, left, left), 'unitLower', view(a, start, middle, left, right));
  subtractProduct(view(a, middle, middle, below, right), view(a, middle, start, below, left), upper);
  factorColumns(a, order, middle, end);
}

const applyInverse = (lu: Matrix, b: Matrix): Matrix => substitute(lu, 'upper', substitute(lu, 'unitLower', b));

/**
 * Estimates the norm of the inverse by two steps of inverse iteration, since rounding can leave the pivots of a
 * singular matrix far from zero. A pivot that is zero makes it NaN or infinite.
 */
function inverseNorm(lu: Matrix): number {
  const x = matrix(lu.rows, 1);
  // Any start will do that has no pattern to share with the matrix.
  for (let i = 0; i < lu.rows; i++) x.data[i] = Math.cos(i * i + 1);
  divide(norm(applyInverse(lu, x).data), x.data);
  // In the transpose, the diagonal belongs to the lower factor.
  const transposed = transpose(lu);
  substitute(transposed, 'lower', x);
  for (let i = 0; i < lu.rows; i++) transposed.data[at(transposed, i, i)] = 1;
  return norm(substitute(transposed, 'upper', x).data);
}

/** Overwrites a and b. */
function solveReal(a: Matrix, b: Matrix): Matrix {
  const rowFactors = equilibrateRows(a);
  const columns = transpose(a);
  const columnFactors = equilibrateRows(columns);
  const lu = transpose(columns, a);
  const order = rowFactors.map((_, i) => i);
  factorColumns(lu, order, 0, lu.rows);
  if (!(inverseNorm(lu) * norm(columns.data) * Number.EPSILON < 1)) {
    throw new EinloomError('argument', 'The matrix given to solve is singular, to rounding. Use lstsq for a best fit.');
  }
  for (let i = 0; i < lu.rows; i++) scaleRow(rowFactors[i], b, i);
  const x = applyInverse(lu, selectRows(b, order));
  for (let i = 0; i < lu.rows; i++) scaleRow(columnFactors[i], x, i);
  return x;
}

/**
 * Solves the linear system `a x = b`.
 *
 * @param a A square matrix. One that is singular to rounding is an error.
 * @param b A vector, or a matrix with a right-hand side in each column.
 * @example
 * solve(tensor([[2, 1], [1, 3]]), tensor([4, 7])); // => [1, 2]
 */
export function solve<A extends TensorLike, B extends TensorLike>(a: A, b: B): ResultTensor<PromotedApart<[A, B]>>;
export function solve(a: TensorLike, b: TensorLike): Tensor {
  const operand = readSquare(a, 'solve');
  const side = readRightSide(b, operand, 'solve');
  return solutionResult(solveEmbedded(operand.values, side.values, operand.parts, solveReal), side);
}

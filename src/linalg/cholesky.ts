/**
 * The Cholesky factorization, by recursive halving: factor the leading block, solve for the block beside it, subtract
 * that block's Gram matrix from the trailing block, and factor what is left. Nearly all the work is in matrix products.
 */

import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import type { Tensor } from '../base/tensor.js';
import type { Promoted, PromotedApart, ResultTensor } from '../runtime/trace/result-types.js';
import { matrixResult, readRightSide, readSquare, readSymmetric, solutionResult } from './arguments.js';
import { adjoint, embed, type PartCount, unembed } from './complex.js';
import { at, lowerTriangle, type Matrix, transpose, view } from './matrix.js';
import { subtractProduct } from './products.js';
import { checkDiagonal, strayEntry, substitute, substituteAny } from './triangular.js';
import { dot } from './vector.js';

/** Up to this size, plain loops are quicker than halving. */
const SMALL = 32;

function factorByRows(a: Matrix, start: number, parts: PartCount): void {
  const { data } = a;
  for (let i = 0; i < a.rows; i++) {
    for (let j = 0; j <= i; j++) {
      const rest = data[at(a, i, j)] - dot(data, at(a, i), data, at(a, j), j);
      if (j === i && !(rest > 0)) {
        const size = Math.floor((start + i) / parts) + 1;
        const block = `its leading ${size} x ${size} block is not`;
        throw new EinloomError('argument', `The matrix given to cholesky must be positive definite, but ${block}.`);
      }
      data[at(a, i, j)] = j < i ? rest / data[at(a, j, j)] : Math.sqrt(rest);
    }
  }
}

/** Overwrites the lower triangle of a block that is `start` places down the diagonal of an embedding. */
function factor(a: Matrix, start: number, parts: PartCount): void {
  if (a.rows <= SMALL) {
    factorByRows(a, start, parts);
    return;
  }
  const half = a.rows >> 1;
  const leading = view(a, 0, 0, half, half);
  const trailing = view(a, half, half);
  factor(leading, start, parts);
  const right = substitute(leading, 'lower', view(a, 0, half, half));
  subtractProduct(trailing, transpose(right, view(a, half, 0, a.rows - half, half)), right);
  factor(trailing, start + half, parts);
}

/**
 * Factors a positive definite matrix: it gives the lower triangular `l` with `l l^H = a`.
 *
 * @param a A symmetric or Hermitian matrix. One that is not, or is not positive definite, is an error.
 * @example
 * cholesky(tensor([[4, 2], [2, 10]])); // => [[2, 0], [1, 3]]
 */
export function cholesky<A extends TensorLike>(a: A): ResultTensor<Promoted<[A]>>;
export function cholesky(a: TensorLike): Tensor {
  const { values, dtype, parts } = readSymmetric(a, 'cholesky');
  const embedded = embed(values, parts);
  factor(embedded, 0, parts);
  return matrixResult(unembed(lowerTriangle(embedded), parts), dtype, parts);
}

/**
 * Solves `a x = b` from the Cholesky factor of `a`, which can then serve many right-hand sides.
 *
 * @param l The result of `cholesky(a)`.
 * @param b A vector, or a matrix with a right-hand side in each column.
 * @example
 * const l = cholesky(tensor([[4, 2], [2, 10]]));
 * choleskySolve(l, tensor([8, 22])); // => [1, 2]
 */
export function choleskySolve<A extends TensorLike, B extends TensorLike>(
  l: A,
  b: B,
): ResultTensor<PromotedApart<[A, B]>>;
export function choleskySolve(l: TensorLike, b: TensorLike): Tensor {
  const operand = readSquare(l, 'choleskySolve');
  const side = readRightSide(b, operand, 'choleskySolve');
  const stray = strayEntry(operand, 'above');
  if (stray) {
    throw new EinloomError('argument', `${operand.title} must be a lower triangle from cholesky(...), but ${stray}.`);
  }
  checkDiagonal(operand);
  const { values, parts } = operand;
  const upper = adjoint(values, parts);
  return solutionResult(substituteAny(upper, 'upper', substituteAny(values, 'lower', side.values, parts), parts), side);
}

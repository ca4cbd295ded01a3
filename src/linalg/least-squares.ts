/** Least squares and the pseudo-inverse, by the SVD, so that any rank is handled. */

import type { TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import type { Tensor } from '../base/tensor.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import type { Promoted, PromotedApart, ResultTensor } from '../runtime/trace/result-types.js';
import {
  checkTolerance,
  EPSILON,
  type MatrixArgument,
  matrixResult,
  readMatrix,
  readRightSide,
  rescale,
  solutionResult,
} from './arguments.js';
import { adjoint, embed } from './complex.js';
import { exactSvd } from './exact-svd.js';
import { at, type Matrix } from './matrix.js';
import { multiply } from './products.js';
import { divide, scale } from './vector.js';

/** The options of `pinv` and `lstsq`. */
export interface LeastSquaresOptions extends BackendOptions {
  /** Singular values up to this fraction of the largest count as zero. The default is the level of rounding. */
  cutoff?: number;
}

/** Even the smallest matrix is rounded by this many units in the last place. */
const MIN_ROUNDING_ULPS = 8;

/** The greater of the rounding in the algorithm and that in the input's own type. */
function roundingLevel({ shape: [rows, columns], dtype }: MatrixArgument): number {
  const inAlgorithm = EPSILON.f64 * Math.max(rows, columns, MIN_ROUNDING_ULPS);
  const inInput = EPSILON[dtype] * Math.sqrt(Math.min(rows, columns));
  return Math.max(inAlgorithm, inInput);
}

/** The pseudo-inverse of a, times b if there is one, times `factor`. */
function applyInverse(a: MatrixArgument, cutoff = roundingLevel(a), b?: Matrix, factor = 1): Matrix {
  const total = rescale(a) * factor;
  const { values, left, right } = exactSvd(a.values, (all) => all.filter((s) => s > cutoff * all[0]).length, a.parts);
  const weights = b ? multiply(left, embed(b, a.parts)) : left;
  for (let i = 0; i < values.length; i++) divide(values[i], weights.data, at(weights, i), weights.columns);
  const x = multiply(adjoint(right, a.parts), embed(weights, a.parts));
  scale(total, x.data);
  return x;
}

/**
 * Solves a least-squares problem: it gives the `x` that minimizes the norm of `a x - b`, and of several such the
 * shortest.
 *
 * @param a A matrix of any shape and rank.
 * @param b A vector, or a matrix with a right-hand side in each column.
 * @param options `cutoff` says which singular values count as zero.
 * @example
 * // The slope and the intercept of the line through (0, 1), (1, 3) and (2, 5).
 * lstsq(tensor([[0, 1], [1, 1], [2, 1]]), tensor([1, 3, 5])); // => [2, 1]
 */
export function lstsq<A extends TensorLike, B extends TensorLike>(
  a: A,
  b: B,
  options?: LeastSquaresOptions,
): ResultTensor<PromotedApart<[A, B]>>;
export function lstsq(a: TensorLike, b: TensorLike, options: LeastSquaresOptions = {}): Tensor {
  if (namesBackend(options)) return onBackend(options, (rest) => lstsq(a, b, rest));
  checkOptions(options, ['cutoff', ...BACKEND_OPTIONS], 'lstsq');
  checkTolerance(options.cutoff, 'cutoff');
  const operand = readMatrix(a, 'lstsq');
  const side = readRightSide(b, operand, 'lstsq');
  return solutionResult(applyInverse(operand, options.cutoff, side.values, 1 / rescale(side)), side);
}

/**
 * The Moore-Penrose pseudo-inverse, which is the inverse if there is one.
 *
 * @param a An m x n matrix. The result is n x m.
 * @param options `cutoff` says which singular values count as zero.
 * @example
 * pinv(tensor([[2, 0, 0], [0, 4, 0]])); // => [[0.5, 0], [0, 0.25], [0, 0]]
 */
export function pinv<A extends TensorLike>(a: A, options?: LeastSquaresOptions): ResultTensor<Promoted<[A]>>;
export function pinv(a: TensorLike, options: LeastSquaresOptions = {}): Tensor {
  if (namesBackend(options)) return onBackend(options, (rest) => pinv(a, rest));
  checkOptions(options, ['cutoff', ...BACKEND_OPTIONS], 'pinv');
  checkTolerance(options.cutoff, 'cutoff');
  const operand = readMatrix(a, 'pinv');
  return matrixResult(applyInverse(operand, options.cutoff), operand.dtype, operand.parts);
}

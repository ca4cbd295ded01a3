import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import { createRandom } from '../base/random.js';
import type { Tensor } from '../base/tensor.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import type { Promoted, RealOf, ResultTensor } from '../runtime/trace/result-types.js';
import {
  adjointResult,
  borrowMatrix,
  checkTolerance,
  matrixResult,
  readMatrix,
  rescale,
  vectorResult,
} from './arguments.js';
import { alignByLargest } from './complex.js';
import { exactSingularValues, exactSvd, truncation } from './exact-svd.js';
import { randomizedSvd } from './randomized-svd.js';
import { scale } from './vector.js';

/** The options of `svd`. */
export interface SvdOptions extends BackendOptions {
  /** Keeps at most this many singular values. */
  rank?: number;
  /** Keeps the fewest values, but at least one, that give a relative Frobenius error within this. `rank` prevails. */
  tolerance?: number;
  /** `exact` by default. `randomized` is much quicker for a low rank, and needs `rank` or `tolerance`. */
  method?: 'exact' | 'randomized';
  /** For `randomized`. Equal seeds give equal results. The default is 0. */
  seed?: number;
  /** For `randomized`: how many directions to sample beyond the rank. The default is 10. */
  oversampling?: number;
  /** For `randomized`: the rounds of subspace iteration. The default is 2; a slowly falling spectrum needs more. */
  iterations?: number;
}

/** k singular triplets of an m x n matrix. Without truncation, k = min(m, n). */
export interface Svd<D extends DType = DType> {
  /** m x k, with orthonormal columns. The largest entry of each is positive. */
  u: ResultTensor<D>;
  /** The k singular values, which are real, descending. */
  s: ResultTensor<RealOf<D>>;
  /** k x n, with orthonormal rows. For a complex matrix it is the conjugate transpose of v. */
  vt: ResultTensor<D>;
}

function checkSvdOptions(options: SvdOptions): void {
  checkOptions(
    options,
    ['rank', 'tolerance', 'method', 'seed', 'oversampling', 'iterations', ...BACKEND_OPTIONS],
    'svd',
  );
  checkCount(options.rank, 1, 'rank');
  checkTolerance(options.tolerance);
  checkChoice(options.method, ['exact', 'randomized'], 'method');
  checkCount(options.oversampling, 0, 'oversampling');
  checkCount(options.iterations, 0, 'iterations');
  // Refuses a bad seed even when the matrix is too small to need one.
  if (options.seed !== undefined) createRandom(options.seed);
  if (options.method === 'randomized' && options.rank === undefined && options.tolerance === undefined) {
    throw new EinloomError('argument', "svd needs `rank` or `tolerance` for the method 'randomized'.");
  }
}

/**
 * The thin singular value decomposition, `a = u diag(s) vt`, in full or truncated.
 *
 * @param a A matrix of any shape, real or complex.
 * @param options `rank` or `tolerance` truncates it, and `method` chooses the algorithm.
 * @example
 * const { u, s, vt } = svd(tensor([[3, 0], [0, 4], [0, 0]]), { rank: 1 });
 * s; // => [4]
 * [u.shape, vt.shape]; // => [[3, 1], [1, 2]]
 */
export function svd<A extends TensorLike>(a: A, options?: SvdOptions): Svd<Promoted<[A]>>;
export function svd(a: TensorLike, options: SvdOptions = {}): Svd {
  if (namesBackend(options)) return onBackend(options, (rest) => svd(a, rest));
  checkSvdOptions(options);
  const { rank, tolerance, method, seed = 0, oversampling = 10, iterations = 2 } = options;
  const operand = method === 'randomized' ? borrowMatrix(a, 'svd') : readMatrix(a, 'svd');
  const factor = rescale(operand);
  const { dtype, parts } = operand;
  const { values, left, right } =
    method === 'randomized'
      ? randomizedSvd(operand.values, { rank, tolerance, seed, oversampling, iterations }, parts)
      : exactSvd(operand.values, truncation(rank, tolerance), parts);
  alignByLargest([left, right], parts);
  scale(1 / factor, values);
  const u = adjointResult(left, dtype, parts);
  return { u, s: vectorResult(values, dtype), vt: matrixResult(right, dtype, parts) };
}

/**
 * All the singular values, descending, without the cost of the vectors.
 *
 * @param a A matrix of any shape, real or complex.
 * @example
 * singularValues(tensor([[3, 0], [0, -4]])); // => [4, 3]
 */
export function singularValues<A extends TensorLike>(a: A): ResultTensor<RealOf<Promoted<[A]>>>;
export function singularValues(a: TensorLike): Tensor {
  const operand = readMatrix(a, 'singularValues');
  const factor = rescale(operand);
  const values = exactSingularValues(operand.values, operand.parts);
  scale(1 / factor, values);
  return vectorResult(values, operand.dtype);
}

import type { DType } from '../base/dtype.js';
import type { TensorLike } from '../base/foreign.js';
import { checkCount, checkOptions } from '../base/options.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import type { Promoted, RealOf, ResultTensor } from '../runtime/trace/result-types.js';
import { adjointResult, readSymmetric, rescale, vectorResult } from './arguments.js';
import { tridiagonalize } from './band-reduction.js';
import { alignByLargest, type PartCount } from './complex.js';
import { tridiagonalSpectrum } from './divide-and-conquer.js';
import type { Matrix } from './matrix.js';
import type { Keep, SpectralFactors } from './merge.js';
import { isSmallAndReal, smallEigh } from './small-spectra.js';
import { scale } from './vector.js';

/** The options of `eigh`. */
export interface EighOptions extends BackendOptions {
  /** Finds at most this many eigenpairs: those with the greatest values, counting the sign. */
  rank?: number;
}

/** k eigenpairs of an n x n matrix. */
export interface Eigh<D extends DType = DType> {
  /** The k eigenvalues, which are real, descending. */
  values: ResultTensor<RealOf<D>>;
  /** n x k, with an eigenvector in each column. They are orthonormal, and the largest entry of each is positive. */
  vectors: ResultTensor<D>;
}

/** The eigenvectors are the rows of `right`. Overwrites a. */
function eigenpairs(a: Matrix, keep: Keep, parts: PartCount): SpectralFactors {
  if (isSmallAndReal(a, parts)) return smallEigh(a, keep);
  const band = tridiagonalize(a, parts);
  const spectrum = tridiagonalSpectrum(band, keep);
  return { ...spectrum, right: band.back(spectrum.right) };
}

/**
 * The eigenvalues and eigenvectors of a symmetric or Hermitian matrix, from the greatest value down.
 *
 * @param a The matrix. One that is not symmetric or Hermitian, beyond rounding, is an error.
 * @param options `rank` asks for only the first few.
 * @example
 * const { values, vectors } = eigh(tensor([[5, 2], [2, 2]]));
 * values; // => [6, 1]
 * vectors; // => [[0.894, -0.447], [0.447, 0.894]]
 */
export function eigh<A extends TensorLike>(a: A, options?: EighOptions): Eigh<Promoted<[A]>>;
export function eigh(a: TensorLike, options: EighOptions = {}): Eigh {
  if (namesBackend(options)) return onBackend(options, (rest) => eigh(a, rest));
  checkOptions(options, ['rank', ...BACKEND_OPTIONS], 'eigh');
  checkCount(options.rank, 1, 'rank');
  const operand = readSymmetric(a, 'eigh');
  const factor = rescale(operand);
  const { dtype, parts } = operand;
  const keep: Keep = ({ length }) => Math.min(length, options.rank ?? length);
  const { values, right: vectors } = eigenpairs(operand.values, keep, parts);
  alignByLargest([vectors], parts);
  scale(1 / factor, values);
  return { values: vectorResult(values, dtype), vectors: adjointResult(vectors, dtype, parts) };
}

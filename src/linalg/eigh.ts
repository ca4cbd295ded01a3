import type { TensorLike } from '../base/foreign.js';
import { checkCount, checkOptions } from '../base/options.js';
import type { Tensor } from '../base/tensor.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import { matrixResult, readSymmetric, rescale, vectorResult } from './arguments.js';
import { tridiagonalize } from './band-reduction.js';
import { tridiagonalSpectrum } from './divide-and-conquer.js';
import { applyQ } from './householder.js';
import { at, scaleRow, transpose } from './matrix.js';
import { leadingSign, scale } from './vector.js';

/** The options of `eigh`. */
export interface EighOptions extends BackendOptions {
  /** Finds at most this many eigenpairs: those with the greatest values, counting the sign. */
  rank?: number;
}

/** k eigenpairs of an n x n matrix. */
export interface Eigh {
  /** The k eigenvalues, descending. */
  values: Tensor;
  /** n x k, with an eigenvector in each column. They are orthonormal, and the largest entry of each is positive. */
  vectors: Tensor;
}

/** The eigenvalues and eigenvectors of a symmetric matrix. One that is asymmetric beyond rounding is an error. */
export function eigh(a: TensorLike, options: EighOptions = {}): Eigh {
  if (namesBackend(options)) return onBackend(options, (rest) => eigh(a, rest));
  checkOptions(options, ['rank', ...BACKEND_OPTIONS], 'eigh');
  checkCount(options.rank, 1, 'rank');
  const operand = readSymmetric(a, 'eigh');
  const factor = rescale(operand);
  const band = tridiagonalize(operand.values);
  const { values, right } = tridiagonalSpectrum(band, ({ length }) => Math.min(length, options.rank ?? length));
  const vectors = applyQ(right, band.q);
  for (let i = 0; i < vectors.rows; i++)
    scaleRow(leadingSign(vectors.data, at(vectors, i), vectors.columns), vectors, i);
  scale(1 / factor, values);
  return { values: vectorResult(values, operand.dtype), vectors: matrixResult(transpose(vectors), operand.dtype) };
}

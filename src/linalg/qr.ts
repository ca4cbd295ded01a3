import type { DType } from '../base/dtype.js';
import type { TensorLike } from '../base/foreign.js';
import type { Promoted, ResultTensor } from '../runtime/trace/result-types.js';
import { adjointResult, matrixResult, readMatrix, rescale } from './arguments.js';
import { adjoint, alignRow } from './complex.js';
import { factorLq, formQ } from './householder.js';
import { at } from './matrix.js';
import { scale } from './vector.js';

/** The factors of an m x n matrix, with k = min(m, n). */
export interface Qr<D extends DType = DType> {
  /** m x k, with orthonormal columns. */
  q: ResultTensor<D>;
  /** k x n and upper triangular, with a real diagonal that has no negative entry. */
  r: ResultTensor<D>;
}

/**
 * The thin QR factorization, by Householder reflections: `a = q r`, where `q` has orthonormal columns and `r` is upper
 * triangular.
 *
 * @param a A matrix of any shape.
 * @example
 * const { q, r } = qr(tensor([[3, 1], [4, 3]]));
 * q; // => [[0.6, -0.8], [0.8, 0.6]]
 * r; // => [[5, 3], [0, 1]]
 */
export function qr<A extends TensorLike>(a: A): Qr<Promoted<[A]>>;
export function qr(a: TensorLike): Qr {
  const operand = readMatrix(a, 'qr');
  const factor = rescale(operand);
  const { dtype, parts } = operand;
  const { l, q } = factorLq(adjoint(operand.values, parts), parts);
  const basis = formQ(q, parts);
  const r = adjoint(l, parts);
  for (let i = 0; i < r.rows; i++) {
    alignRow([r, basis], i, i, parts);
    // A change of sign has made the zeros before the diagonal -0.
    r.data.fill(0, at(r, i), at(r, i, parts * i));
  }
  scale(1 / factor, r.data);
  return { q: adjointResult(basis, dtype, parts), r: matrixResult(r, dtype, parts) };
}

import type { TensorLike } from '../base/foreign.js';
import type { Tensor } from '../base/tensor.js';
import { matrixResult, readMatrix, rescale } from './arguments.js';
import { factorLq, formQ } from './householder.js';
import { at, scaleRow, transpose } from './matrix.js';
import { scale } from './vector.js';

/** The factors of an m x n matrix, with k = min(m, n). */
export interface Qr {
  /** m x k, with orthonormal columns. */
  q: Tensor;
  /** k x n and upper triangular, with no negative entry on its diagonal. */
  r: Tensor;
}

/** The thin QR factorisation, by Householder reflections. */
export function qr(a: TensorLike): Qr {
  const operand = readMatrix(a, 'qr');
  const factor = rescale(operand);
  const { l, q } = factorLq(transpose(operand.values));
  const basis = formQ(q);
  const r = transpose(l);
  for (let i = 0; i < r.rows; i++) {
    const sign = r.data[at(r, i, i)] < 0 ? -1 : 1;
    scale(sign / factor, r.data, at(r, i, i), r.columns - i);
    scaleRow(sign, basis, i);
  }
  return { q: matrixResult(transpose(basis), operand.dtype), r: matrixResult(r, operand.dtype) };
}

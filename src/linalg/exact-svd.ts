/** The SVD to rounding: LQ down to a square, bidiagonalisation, then divide and conquer. */
import { bidiagonalize } from './band-reduction.js';
import { bidiagonalSpectrum } from './divide-and-conquer.js';
import { applyQ, factorLq } from './householder.js';
import { copy, type Matrix, matrix, transpose } from './matrix.js';
import { type Keep, keepAll, type SpectralFactors } from './merge.js';

/** a = left^T diag(values) right. Overwrites a. */
export function exactSvd(a: Matrix, keep = keepAll): SpectralFactors {
  if (a.rows > a.columns) {
    const { values, left, right } = exactSvd(transpose(a), keep);
    return { values, left: right, right: left };
  }
  if (a.rows < a.columns) {
    const { l, q } = factorLq(a);
    const { values, left, right } = exactSvd(l, keep);
    return { values, left, right: applyQ(copy(right, matrix(right.rows, a.columns)), q) };
  }
  const band = bidiagonalize(a);
  const { values, left, right } = bidiagonalSpectrum(band, keep, true);
  return { values, left: applyQ(left, band.left), right: applyQ(right, band.right) };
}

/** Overwrites a. */
export function exactSingularValues(a: Matrix): Float64Array {
  const square = a.rows === a.columns ? a : factorLq(a.rows > a.columns ? transpose(a) : a).l;
  return bidiagonalSpectrum(bidiagonalize(square), keepAll, false).values;
}

/**
 * Keeps the fewest values that leave a relative Frobenius error within `tolerance`, but at least one and at most
 * `rank`. `missed` is the norm of a part of the matrix that is already lost.
 */
export function truncation(rank = Infinity, tolerance?: number, missed = 0): Keep {
  return (values) => {
    let count = values.length;
    if (tolerance !== undefined) {
      const allowed = tolerance * values.reduce((total, value) => Math.hypot(total, value), missed);
      for (let error = missed; count > 1; count--) {
        error = Math.hypot(error, values[count - 1]);
        if (error > allowed) break;
      }
    }
    return Math.min(count, rank);
  };
}

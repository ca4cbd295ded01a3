/** The SVD to rounding: LQ down to a square, bidiagonalization, then divide and conquer. */
import { bidiagonalize } from './band-reduction.js';
import { adjoint, type PartCount } from './complex.js';
import { bidiagonalSpectrum } from './divide-and-conquer.js';
import { applyQ, factorLq } from './householder.js';
import { copy, type Matrix, matrix } from './matrix.js';
import { type Keep, keepAll, type SpectralFactors } from './merge.js';
import { isSmallAndReal, smallSvd } from './small-spectra.js';

/** a = left^H diag(values) right. Overwrites a. */
export function exactSvd(a: Matrix, keep = keepAll, parts: PartCount = 1): SpectralFactors {
  if (parts * a.rows > a.columns) {
    const { values, left, right } = exactSvd(adjoint(a, parts), keep, parts);
    return { values, left: right, right: left };
  }
  if (isSmallAndReal(a, parts)) return smallSvd(a, keep, true);
  if (parts * a.rows < a.columns) {
    const { l, q } = factorLq(a, parts);
    const { values, left, right } = exactSvd(l, keep, parts);
    return { values, left, right: applyQ(copy(right, matrix(right.rows, a.columns)), q) };
  }
  const band = bidiagonalize(a, parts);
  const { values, left, right } = bidiagonalSpectrum(band, keep, true);
  return { values, left: band.left(left), right: band.right(right) };
}

/** Overwrites a. */
export function exactSingularValues(a: Matrix, parts: PartCount): Float64Array {
  const wide = parts * a.rows > a.columns ? adjoint(a, parts) : a;
  const square = parts * a.rows === a.columns ? a : factorLq(wide, parts).l;
  if (isSmallAndReal(square, parts)) return smallSvd(square, keepAll, false).values;
  return bidiagonalSpectrum(bidiagonalize(square, parts), keepAll, false).values;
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

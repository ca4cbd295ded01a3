/**
 * Chooses as many columns of a wide matrix as it has rows, so that all the others are combinations of them with small
 * coefficients (maxvol; Goreinov et al., 2010). It starts from Gaussian elimination. A coefficient above 1 then shows a
 * swap that multiplies the determinant of the chosen columns by that much.
 */
import { at, type Matrix, rowOf } from './matrix.js';
import { axpy, divide, leadingPosition } from './vector.js';

/** A swap that gains less than this is not worth making. */
const MAX_COEFFICIENT = 1.05;

/** Row operations that make a column a unit vector. */
function pivot(a: Matrix, row: number, column: number): void {
  divide(a.data[at(a, row, column)], a.data, at(a, row), a.columns);
  for (let i = 0; i < a.rows; i++) {
    if (i !== row) axpy(-a.data[at(a, i, column)], a.data, at(a, row), a.data, at(a, i), a.columns);
  }
}

/** Returns the columns, and overwrites a with the coefficients. Its rows must be independent, and it not a view. */
export function maxvol(a: Matrix): number[] {
  const chosen: number[] = [];
  for (let row = 0; row < a.rows; row++) {
    chosen.push(leadingPosition(rowOf(a, row)));
    pivot(a, row, chosen[row]);
  }
  for (let top = leadingPosition(a.data); Math.abs(a.data[top]) > MAX_COEFFICIENT; top = leadingPosition(a.data)) {
    const row = Math.floor(top / a.columns);
    chosen[row] = top % a.columns;
    pivot(a, row, chosen[row]);
  }
  return chosen;
}

/**
 * Chooses as many columns of a wide matrix as it has rows, so that all the others are combinations of them with small
 * coefficients (maxvol; Goreinov et al., 2010). It starts from Gaussian elimination. A coefficient above 1 then shows a
 * swap that multiplies the determinant of the chosen columns by that much.
 */
import { alignRow, embed, leadingEntry, type PartCount } from './complex.js';
import { at, type Matrix, view } from './matrix.js';
import { axpy, divide, norm } from './vector.js';

/** A swap that gains less than this is not worth making. */
const MAX_COEFFICIENT = 1.05;

/** Row operations that make a column a unit vector. */
function pivot(a: Matrix, row: number, column: number, parts: PartCount): void {
  alignRow([a], row, column, parts);
  divide(a.data[at(a, row, parts * column)], a.data, at(a, row), a.columns);
  const unit = embed(view(a, row, 0, 1), parts);
  for (let i = 0; i < a.rows; i++) {
    if (i === row) continue;
    for (let part = 0; part < parts; part++) {
      axpy(-a.data[at(a, i, parts * column + part)], unit.data, at(unit, part), a.data, at(a, i), a.columns);
    }
  }
}

/** Returns the columns, and overwrites a with the coefficients. Its rows must be independent, and it not a view. */
export function maxvol(a: Matrix, parts: PartCount): number[] {
  const chosen: number[] = [];
  const choose = (position: number): void => {
    const row = Math.floor(position / a.columns);
    chosen[row] = (position % a.columns) / parts;
    pivot(a, row, chosen[row], parts);
  };
  const largest = (): number => leadingEntry(a.data, 0, a.data.length, parts);
  for (let row = 0; row < a.rows; row++) choose(leadingEntry(a.data, at(a, row), a.columns, parts));
  for (let top = largest(); norm(a.data, top, parts) > MAX_COEFFICIENT; top = largest()) choose(top);
  return chosen;
}

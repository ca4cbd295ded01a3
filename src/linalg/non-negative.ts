/** Least squares with no negative unknown. */
import type { Tensor } from '../base/tensor.js';
import { lstsq } from './least-squares.js';

/** A column joins only if the residual leans towards it by more than this share of the right side's norm. */
const TOLERANCE = 1e-10;

/** Only a cycle that rounding has caused reaches this limit. */
const MAX_ROUNDS_PER_UNKNOWN = 10;

const dot = (a: readonly number[], b: readonly number[]): number =>
  a.reduce((sum, value, at) => sum + value * b[at], 0);

/** The least-squares solution in which only the `free` unknowns are not zero. */
function solveFor(rows: readonly (readonly number[])[], b: readonly number[], free: readonly number[]): number[] {
  const a: Tensor = {
    data: Float64Array.from(rows.flatMap((row) => free.map((at) => row[at]))),
    shape: [b.length, free.length],
  };
  const values = free.length > 0 ? lstsq(a, { data: Float64Array.from(b), shape: [b.length] }).data : [];
  return rows[0].map((_, at) => values[free.indexOf(at)] ?? 0);
}

/**
 * The x, with no negative entry, that minimizes the norm of a x - b, for small problems. It is the active-set method
 * (Lawson and Hanson, 1974): each round frees the unknown along which the error falls fastest and solves for the free
 * ones, and any that would go negative is held at zero again.
 */
export function nonNegativeLstsq(a: readonly (readonly number[])[], b: readonly number[]): number[] {
  const norms = a[0].map((_, at) => Math.hypot(...a.map((row) => row[at])) || 1);
  const rows = a.map((row) => row.map((value, at) => value / norms[at]));
  const columns = norms.map((_, at) => rows.map((row) => row[at]));
  let x = norms.map(() => 0);
  const positive = (): number[] => [...x.keys()].filter((at) => x[at] > 0);
  for (let round = 0; round < MAX_ROUNDS_PER_UNKNOWN * x.length; round++) {
    const residual = rows.map((row, at) => b[at] - dot(row, x));
    const slopes = columns.map((column, at) => (x[at] > 0 ? 0 : dot(column, residual)));
    const steepest = Math.max(...slopes);
    if (steepest <= TOLERANCE * Math.hypot(...b)) break;
    let goal = solveFor(rows, b, [...positive(), slopes.indexOf(steepest)]);
    while (goal.some((value) => value < 0)) {
      // As far towards the goal as keeps all entries from going negative. The one that stops it is held at zero.
      const reaches = goal.map((value, at) => (value < 0 ? x[at] / (x[at] - value) : Infinity));
      const reach = Math.min(...reaches);
      x = x.map((value, at) => (reaches[at] === reach ? 0 : value + reach * (goal[at] - value)));
      goal = solveFor(rows, b, positive());
    }
    x = goal;
  }
  return x.map((value, at) => value / norms[at]);
}

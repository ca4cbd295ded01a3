/**
 * The eigenvalues of a tridiagonal matrix (Cuppen, 1981) and the singular values of a bidiagonal one (Gu and Eisenstat,
 * 1995), with their vectors, by divide and conquer.
 *
 * The band is cut in the middle, and each half is solved in the same way, down to leaves (`qr-iteration.ts`). In the
 * basis of the halves' vectors, the whole is a diagonal matrix plus one coupling row z, which `merge.ts` solves. For
 * example, [[2, 1], [1, 3]] is diag(1, 2) + z z^T with z = (1, 1).
 */
import type { Band } from './band-reduction.js';
import { at, blockDiagonal, identity, type Matrix, matrix, noVectors } from './matrix.js';
import { type Keep, keepAll, mergeSingular, mergeSymmetric, rotateAway, type SpectralFactors } from './merge.js';
import { singularByQr, symmetricByQr } from './qr-iteration.js';
import { zeros } from './vector.js';

/** The last column of `above` and the first of `below`, each times a factor: the row that joins two halves. */
function coupling(above: Matrix, aboveFactor: number, below: Matrix, belowFactor: number): Float64Array {
  const z = zeros(above.rows + below.rows);
  for (let i = 0; i < above.rows; i++) z[i] = aboveFactor * above.data[at(above, i, above.columns - 1)];
  for (let i = 0; i < below.rows; i++) z[above.rows + i] = belowFactor * below.data[at(below, i)];
  return z;
}

function joinValues(above: SpectralFactors, below: SpectralFactors, length: number): Float64Array {
  const values = zeros(length);
  values.set(above.values);
  values.set(below.values, length - below.values.length);
  return values;
}

/** The first and last columns, which are all that the values depend on. */
function outerColumns(a: Matrix): Matrix {
  const result = matrix(a.rows, 2);
  for (let i = 0; i < a.rows; i++) {
    result.data[2 * i] = a.data[at(a, i)];
    result.data[2 * i + 1] = a.data[at(a, i, a.columns - 1)];
  }
  return result;
}

/** A band up to this size is solved by QR steps. */
const LEAF = 32;

/** A copy of a run, with zeros after it up to `length`. */
function piece(x: Float64Array, start: number, end: number, length = end - start): Float64Array {
  const result = zeros(length);
  for (let i = start; i < end; i++) result[i - start] = x[i];
  return result;
}

/** The eigenvectors are the rows of `right`. Overwrites the diagonal. */
export function tridiagonalSpectrum({ diagonal, offDiagonal }: Band, keepOfWhole: Keep): SpectralFactors {
  const solve = (start: number, end: number, keep: Keep): SpectralFactors => {
    const n = end - start;
    if (n <= LEAF) {
      const leaf = { values: piece(diagonal, start, end), left: noVectors(n), right: identity(n) };
      return symmetricByQr(leaf, piece(offDiagonal, start, end - 1, n), keep);
    }
    const middle = start + (n >> 1);
    const link = offDiagonal[middle - 1];
    diagonal[middle - 1] -= Math.abs(link);
    diagonal[middle] -= Math.abs(link);
    const above = solve(start, middle, keepAll);
    const below = solve(middle, end, keepAll);
    const right = blockDiagonal(above.right, below.right);
    const z = coupling(above.right, 1, below.right, link < 0 ? -1 : 1);
    return mergeSymmetric({ values: joinValues(above, below, n), left: noVectors(n), right }, z, Math.abs(link), keep);
  };
  return solve(0, diagonal.length, keepOfWhole);
}

/** Without vectors it takes O(n^2) steps, and only the values mean anything. */
export function bidiagonalSpectrum(
  { diagonal, offDiagonal }: Band,
  keepOfWhole: Keep,
  hasVectors: boolean,
): SpectralFactors {
  const one = identity(1);
  // A block that stops short of the last row has one more column than rows, and so a null vector.
  const solve = (start: number, end: number, keep: Keep): SpectralFactors => {
    const n = end - start;
    const isWide = end < diagonal.length;
    if (n <= LEAF) {
      const columns = identity(n + Number(isWide));
      const vectors = hasVectors
        ? { left: identity(n), right: columns }
        : { left: noVectors(n), right: outerColumns(columns) };
      return singularByQr({ values: piece(diagonal, start, end), ...vectors }, piece(offDiagonal, start, end), keep);
    }
    const head = n >> 1;
    const middle = start + head;
    const above = solve(start, middle, keepAll);
    const below = solve(middle + 1, end, keepAll);
    const left = hasVectors ? blockDiagonal(above.left, one, below.left) : noVectors(n);
    const joined = blockDiagonal(above.right, below.right);
    const right = hasVectors ? joined : outerColumns(joined);
    const z = coupling(above.right, diagonal[middle], below.right, offDiagonal[middle]);
    if (isWide) rotateAway(z, head, n, [right]);
    return mergeSingular({ values: joinValues(above, below, n), left, right }, z, head, keep);
  };
  return solve(0, diagonal.length, keepOfWhole);
}

/**
 * `eigh` and `svd` of a small real matrix: one reflector at a time down to a band, then QR steps on the product of the
 * reflectors (Golub and Van Loan, Matrix Computations, algorithms 8.3.1 and 5.4.2).
 *
 * Panels, blocks and merges exist to turn work into matrix products. At these sizes their bookkeeping costs more than
 * they save, and compiling their kernels as much as hundreds of calls. Here nearly all the time is in three short
 * functions, which a JavaScript engine optimizes within the first few calls.
 */
import type { PartCount } from './complex.js';
import { makeReflector } from './householder.js';
import { at, identity, type Matrix, matrix, noVectors, scaleRow } from './matrix.js';
import type { Keep, SpectralFactors } from './merge.js';
import { singularByQr, symmetricByQr } from './qr-iteration.js';
import { norm, zeros } from './vector.js';

/** With more rows or columns than this, the blocked algorithms are quicker. */
const SMALL = 80;

export const isSmallAndReal = (a: Matrix, parts: PartCount): boolean =>
  parts === 1 && a.rows <= SMALL && a.columns <= SMALL;

/**
 * Applies one reflector to `count` rows or columns of x. The first starts at `first`, the others `lineStep` apart, and
 * each has `length` entries, `step` apart. The reflector's implied 1 is at `v[head]`.
 *
 * It takes four lines at a time, which share the loads of v. `| 0` spares the tests for overflow.
 */
function reflectLines(
  x: Float64Array,
  first: number,
  count: number,
  lineStep: number,
  length: number,
  step: number,
  v: Float64Array,
  head: number,
  tau: number,
): void {
  if (tau === 0) return;
  const end = head + length;
  const second = lineStep;
  const third = 2 * lineStep;
  const fourth = 3 * lineStep;
  let line = 0;
  for (; line + 3 < count; line += 4) {
    const start = first + line * lineStep;
    let w0 = x[start];
    let w1 = x[start + second];
    let w2 = x[start + third];
    let w3 = x[start + fourth];
    for (let k = head + 1, here = start + step; k < end; k++, here = (here + step) | 0) {
      const entry = v[k];
      w0 += entry * x[here];
      w1 += entry * x[(here + second) | 0];
      w2 += entry * x[(here + third) | 0];
      w3 += entry * x[(here + fourth) | 0];
    }
    for (let k = head, here = start; k < end; k++, here = (here + step) | 0) {
      const entry = k === head ? tau : tau * v[k];
      x[here] -= entry * w0;
      x[(here + second) | 0] -= entry * w1;
      x[(here + third) | 0] -= entry * w2;
      x[(here + fourth) | 0] -= entry * w3;
    }
  }
  for (; line < count; line++) {
    const start = first + line * lineStep;
    let w = x[start];
    for (let k = head + 1, here = start + step; k < end; k++, here += step) w += v[k] * x[here];
    w *= tau;
    x[start] -= w;
    for (let k = head + 1, here = start + step; k < end; k++, here += step) x[here] -= w * v[k];
  }
}

/** Reflects the rows of c from `row` on, in their entries from `column` on. The reflector starts at `v[head]`. */
function reflectRows(c: Matrix, row: number, column: number, v: Float64Array, head: number, tau: number): void {
  reflectLines(c.data, at(c, row, column), c.rows - row, c.stride, c.columns - column, 1, v, head, tau);
}

/** The same for the columns from `column` on, in their entries from `row` on. */
function reflectColumns(c: Matrix, row: number, column: number, v: Float64Array, head: number, tau: number): void {
  reflectLines(c.data, at(c, row, column), c.columns - column, 1, c.rows - row, c.stride, v, head, tau);
}

/**
 * Applies the reflector v in row i to both sides of the symmetric block below it, of which only the upper triangle is
 * kept. That subtracts v^T w + w^T v, for a w that is found first.
 */
function reflectBothSides(a: Matrix, i: number, tau: number, w: Float64Array): void {
  const { data, rows: n } = a;
  const v = at(a, i);
  const image = data[v + i + 1];
  data[v + i + 1] = 1;
  for (let j = i + 1; j < n; j++) w[j] = 0;
  let overlap = 0;
  for (let row = i + 1; row < n; row++) {
    const start = at(a, row);
    const factor = data[v + row];
    let sum = w[row] + data[start + row] * factor;
    for (let j = row + 1; j < n; j++) {
      const entry = data[(start + j) | 0];
      sum += entry * data[(v + j) | 0];
      w[j] += entry * factor;
    }
    w[row] = tau * sum;
    overlap += tau * sum * factor;
  }
  for (let row = n - 1; row > i; row--) {
    const start = at(a, row);
    const ofV = data[v + row];
    const ofW = w[row] - (tau / 2) * overlap * ofV;
    w[row] = ofW;
    for (let j = row; j < n; j++) data[(start + j) | 0] -= ofV * w[j] + ofW * data[(v + j) | 0];
  }
  data[v + i + 1] = image;
}

/** The leading rows of a product of reflectors. Number i is in row i of `vectors`, from column i + `shift` on. */
function basisOf(vectors: Matrix, taus: Float64Array, shift: number): Matrix {
  const basis = identity(vectors.rows, vectors.columns);
  for (let i = vectors.rows - 1 - shift; i >= 0; i--) {
    reflectRows(basis, i + shift, i + shift, vectors.data, at(vectors, i, i + shift), taus[i]);
  }
  return basis;
}

/** The eigenvectors are the rows of `right`. Overwrites a. */
export function smallEigh(a: Matrix, keep: Keep): SpectralFactors {
  const { data, rows: n } = a;
  const diagonal = zeros(n);
  // It holds each reflector's tau until the basis is formed.
  const offDiagonal = zeros(n);
  for (let i = 0; i < n - 1; i++) {
    const head = at(a, i, i + 1);
    const tau = makeReflector(data, head, n - i - 1, 1);
    // The diagonal is not yet filled in, so it serves as w.
    if (tau !== 0) reflectBothSides(a, i, tau, diagonal);
    offDiagonal[i] = tau;
  }
  const right = basisOf(a, offDiagonal, 1);
  for (let i = 0; i < n; i++) {
    diagonal[i] = data[at(a, i, i)];
    if (i < n - 1) offDiagonal[i] = data[at(a, i, i + 1)];
  }
  return symmetricByQr({ values: diagonal, left: noVectors(n), right }, offDiagonal, keep);
}

/** a = left^T diag(values) right, for an a with no more rows than columns. Overwrites a. */
export function smallSvd(a: Matrix, keep: Keep, hasVectors: boolean): SpectralFactors {
  const { data, rows: n } = a;
  const columns = matrix(n, n);
  // These hold the taus of the rows and of the columns until the bases are formed.
  const diagonal = zeros(n);
  const offDiagonal = zeros(n);
  for (let i = 0; i < n; i++) {
    diagonal[i] = makeReflector(data, at(a, i, i), a.columns - i, 1);
    if (i === n - 1) break;
    reflectRows(a, i + 1, i, data, at(a, i, i), diagonal[i]);
    for (let row = i + 1; row < n; row++) columns.data[at(columns, i, row)] = data[at(a, row, i)];
    const head = at(columns, i, i + 1);
    offDiagonal[i] = makeReflector(columns.data, head, n - i - 1, 1);
    reflectColumns(a, i + 1, i + 1, columns.data, head, offDiagonal[i]);
  }
  const ofRows = hasVectors ? basisOf(a, diagonal, 0) : noVectors(n);
  const ofColumns = hasVectors ? basisOf(columns, offDiagonal, 1) : noVectors(n);
  for (let i = 0; i < n; i++) {
    diagonal[i] = data[at(a, i, i)];
    if (i < n - 1) offDiagonal[i] = columns.data[at(columns, i, i + 1)];
  }
  // The band is lower bidiagonal, so the steps are made on its transpose.
  const { values, left, right } = singularByQr({ values: diagonal, left: ofRows, right: ofColumns }, offDiagonal, keep);
  // Among clustered values most rotations are slight, and their cosines round up to 1, which lengthens these vectors.
  for (let i = 0; i < left.rows; i++) scaleRow(1 / norm(left.data, at(left, i), left.columns), left, i);
  return { values, left: right, right: left };
}

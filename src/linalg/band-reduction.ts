/**
 * Two-sided Householder reduction of a square matrix to a band: tridiagonal for `eigh`, and bidiagonal for `svd`. The
 * band has the same eigenvalues or singular values, and the reflectors carry its vectors back to the matrix's.
 *
 * Each step clears one row (and one column) and changes the rest by two rank-one updates. A panel is a run of steps
 * whose updates are put off: the matrix is left as it is and stands for a - p^T q, with one update in each row of p and
 * q. The panel then ends with one matrix product (Dongarra, Hammarling and Sorensen, 1989).
 */
import { makeReflector, type Reflectors } from './householder.js';
import { at, type Matrix, matrix, rowOf, transpose, view } from './matrix.js';
import { MatrixVectorProduct } from './matrix-vector.js';
import { subtractProduct } from './products.js';
import { axpy, dot, scale, zeros } from './vector.js';

export interface Band {
  readonly diagonal: Float64Array;
  /** Entry i is right of entry i of the diagonal. */
  readonly offDiagonal: Float64Array;
}

/** The steps in a panel. Each makes two updates. */
const PANEL = 16;

interface Panel {
  /** Where `a` starts on the diagonal of the whole matrix. */
  readonly start: number;
  readonly a: Matrix;
  readonly p: Matrix;
  readonly q: Matrix;
}

/** Calls `step` for each position on the diagonal. Step i of a panel must fill rows 2i and 2i + 1 of p and q. */
function forEachStep(whole: Matrix, operators: MatrixVectorProduct[], step: (panel: Panel, i: number) => void): void {
  const padding = zeros(MatrixVectorProduct.room(whole.rows));
  for (let start = 0; start < whole.rows; start += PANEL) {
    const a = view(whole, start, start);
    const steps = Math.min(PANEL, a.rows);
    const panel = { start, a, p: matrix(2 * steps, a.rows), q: matrix(2 * steps, a.rows) };
    for (const operator of operators) operator.bind(a, padding);
    for (let i = 0; i < steps; i++) step(panel, i);
    subtractProduct(view(a, steps, steps), transpose(view(panel.p, 0, steps)), view(panel.q, 0, steps));
  }
  for (const operator of operators) operator.release();
}

/** Brings y, which is row or column i of a, up to date from position `from` with the first `count` updates. */
function updateLine(y: Float64Array, i: number, from: number, across: Matrix, along: Matrix, count: number): void {
  for (let k = 0; k < count; k++) {
    axpy(-across.data[at(across, k, i)], along.data, at(along, k, from), y, from, y.length - from);
  }
}

/** The same for y, the product of a with an x that is zero before `from`. */
function updateProduct(y: Float64Array, x: Float64Array, from: number, across: Matrix, along: Matrix, count: number) {
  const length = y.length - from;
  for (let k = 0; k < count; k++) {
    axpy(-dot(across.data, at(across, k, from), x, from, length), along.data, at(along, k, from), y, from, length);
  }
}

function emptyReflectors(count: number): Reflectors {
  return { vectors: matrix(count, count), taus: zeros(count) };
}

/** Turns x, from `from` on, into the vector of reflector `index`. Returns the entry that the reflection leaves. */
function eliminate(x: Float64Array, from: number, { vectors, taus }: Reflectors, index: number): number {
  taus[index] = makeReflector(x, from, x.length - from);
  const image = x[from];
  x.fill(0, 0, from);
  x[from] = 1;
  vectors.data.set(x.subarray(from), at(vectors, index, index));
  return image;
}

/** Symmetric a = q^T band q. Overwrites a. */
export function tridiagonalize(whole: Matrix): Band & { q: Reflectors } {
  const n = whole.rows;
  const diagonal = zeros(n);
  const offDiagonal = zeros(n);
  const reflectors = emptyReflectors(Math.max(n - 1, 0));
  const operator = new MatrixVectorProduct(false);
  forEachStep(whole, [operator], ({ start, a, p, q }, i) => {
    const v = rowOf(p, 2 * i);
    const w = rowOf(q, 2 * i);
    v.set(rowOf(a, i));
    updateLine(v, i, i, p, q, 2 * i);
    diagonal[start + i] = v[i];
    if (start + i === n - 1) return;
    offDiagonal[start + i] = eliminate(v, i + 1, reflectors, start + i);
    const tau = reflectors.taus[start + i];
    operator.apply(v, w);
    updateProduct(w, v, i + 1, q, p, 2 * i);
    scale(tau, w);
    axpy((-tau / 2) * dot(w, 0, v, 0, v.length), v, 0, w, 0, v.length);
    p.data.set(w, at(p, 2 * i + 1));
    q.data.set(v, at(q, 2 * i + 1));
  });
  return { diagonal, offDiagonal, q: reflectors };
}

/** Square a = left^T band right, with an upper bidiagonal band. Overwrites a. */
export function bidiagonalize(whole: Matrix): Band & { left: Reflectors; right: Reflectors } {
  const n = whole.rows;
  const diagonal = zeros(n);
  const offDiagonal = zeros(n);
  const left = emptyReflectors(n);
  const right = emptyReflectors(Math.max(n - 1, 0));
  const transposed = new MatrixVectorProduct(true);
  const operator = new MatrixVectorProduct(false);
  const clearColumn = ({ start, a, p, q }: Panel, i: number): void => {
    const u = rowOf(p, 2 * i);
    const y = rowOf(q, 2 * i);
    for (let row = i; row < a.rows; row++) u[row] = a.data[at(a, row, i)];
    updateLine(u, i, i, q, p, 2 * i);
    diagonal[start + i] = eliminate(u, i, left, start + i);
    transposed.apply(u, y);
    updateProduct(y, u, i, p, q, 2 * i);
    scale(left.taus[start + i], y);
  };
  const clearRow = ({ start, a, p, q }: Panel, i: number): void => {
    const x = rowOf(p, 2 * i + 1);
    const v = rowOf(q, 2 * i + 1);
    v.set(rowOf(a, i));
    updateLine(v, i, i + 1, p, q, 2 * i + 1);
    offDiagonal[start + i] = eliminate(v, i + 1, right, start + i);
    operator.apply(v, x);
    updateProduct(x, v, i + 1, q, p, 2 * i + 1);
    scale(right.taus[start + i], x);
  };
  forEachStep(whole, [transposed, operator], (panel, i) => {
    clearColumn(panel, i);
    if (panel.start + i < n - 1) clearRow(panel, i);
  });
  return { diagonal, offDiagonal, left, right };
}

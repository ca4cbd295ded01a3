/**
 * Two-sided Householder reduction of a square matrix to a band: tridiagonal for `eigh`, and bidiagonal for `svd`. The
 * band has the same eigenvalues or singular values, and the reflectors carry its vectors back to the matrix's.
 *
 * Each step clears one row (and one column) and changes the rest by two rank-one updates. A panel is a run of steps
 * whose updates are put off: the matrix is left as it is and stands for a - p^T q, with one update in each row of p and
 * q. The panel then ends with one matrix product (Dongarra, Hammarling and Sorensen, 1989).
 *
 * A complex matrix is reduced as its embedding, two rows at a step. That leaves a complex band, which a phase for each
 * row and column makes real.
 */
import { type ComplexPhase, embed, type PartCount, phaseAt, toComplex } from './complex.js';
import { applyQ, makeReflector, type Reflectors, storeReflector } from './householder.js';
import { at, type Matrix, matrix, rowOf, transpose, view } from './matrix.js';
import { MatrixVectorProduct } from './matrix-vector.js';
import { subtractProduct } from './products.js';
import { axpy, clone, dot, scale, zeros } from './vector.js';

export interface Band {
  readonly diagonal: Float64Array;
  /** Entry i is right of entry i of the diagonal. */
  readonly offDiagonal: Float64Array;
}

/** Takes rows of vectors of the band to those of the matrix. It may overwrite them. */
type BackTransform = (vectors: Matrix) => Matrix;

/** The rows in a panel. Each makes two updates. */
const PANEL = 16;

interface Panel {
  /** Where `a` starts on the diagonal of the whole matrix. */
  readonly start: number;
  readonly a: Matrix;
  readonly p: Matrix;
  readonly q: Matrix;
}

/** Calls `step` for each position on the diagonal. The step at row i of a panel fills p and q from row 2i on. */
function forEachStep(
  whole: Matrix,
  parts: PartCount,
  operators: MatrixVectorProduct[],
  step: (panel: Panel, i: number) => void,
): void {
  const padding = zeros(MatrixVectorProduct.room(whole.rows));
  for (let start = 0; start < whole.rows; start += PANEL) {
    const a = view(whole, start, start);
    const steps = Math.min(PANEL, a.rows);
    const panel = { start, a, p: matrix(2 * steps, a.rows), q: matrix(2 * steps, a.rows) };
    for (const operator of operators) operator.bind(a, padding);
    for (let i = 0; i < steps; i += parts) step(panel, i);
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

/** One side of a reduction: its reflectors, and the entry of the band that each has left. */
interface Elimination {
  readonly reflectors: Reflectors;
  readonly images: Float64Array;
}

/** Makes reflector `index` from x, from `from` on. Overwrites x. */
function eliminate(
  x: Float64Array,
  from: number,
  { reflectors, images }: Elimination,
  index: number,
  parts: PartCount,
): void {
  const tau = makeReflector(x, from, x.length - from, parts);
  for (let part = 0; part < parts; part++) images[index + part] = x[from + part];
  storeReflector(x.subarray(from), tau, reflectors, index, parts);
}

/** Writes the vector of a reflector into x, which is at least as long and ends where it does. Returns its tau. */
function loadReflector(x: Float64Array, { vectors, taus }: Reflectors, index: number): number {
  const from = x.length - (vectors.columns - index);
  const head = at(vectors, index, index) - from;
  for (let j = 0; j < x.length; j++) x[j] = j < from ? 0 : vectors.data[head + j];
  return taus[index];
}

function emptyElimination(count: number, size: number): Elimination {
  return { reflectors: { vectors: matrix(count, count), taus: zeros(count) }, images: zeros(size) };
}

function product(a: ComplexPhase, b: ComplexPhase): ComplexPhase {
  return phaseAt(Float64Array.of(a.cosine * b.cosine - a.sine * b.sine, a.cosine * b.sine + a.sine * b.cosine), 0);
}

/** For complex entries along the band, in order: their moduli, and the product of the phases before each. */
function withoutPhases(entries: readonly Float64Array[]): { moduli: number[]; phases: ComplexPhase[] } {
  const phases: ComplexPhase[] = [{ cosine: 1, sine: 0 }];
  for (const [k, entry] of entries.entries()) phases.push(product(phases[k], phaseAt(entry, 0)));
  return { moduli: entries.map(([real, imaginary]) => Math.hypot(real, imaginary)), phases };
}

const pairsOf = (x: Float64Array): Float64Array[] =>
  Array.from({ length: x.length / 2 }, (_, k) => x.subarray(2 * k, 2 * k + 2));

function backTransform({ reflectors }: Elimination, phases?: readonly ComplexPhase[]): BackTransform {
  return (vectors) => applyQ(phases ? toComplex(vectors, phases) : vectors, reflectors);
}

/** Hermitian a = q^H band q, where `back` multiplies by q. Overwrites a. */
export function tridiagonalize(given: Matrix, parts: PartCount): Band & { back: BackTransform } {
  const whole = embed(given, parts);
  const n = whole.rows;
  const diagonal = zeros(given.rows);
  const side = emptyElimination(Math.max(n - parts, 0), n);
  const operator = new MatrixVectorProduct(false);
  const reflectBothSides = ({ start, p, q }: Panel, i: number): void => {
    const v = rowOf(p, 2 * i);
    const w = rowOf(q, 2 * i);
    const tau = loadReflector(v, side.reflectors, start + i);
    operator.apply(v, w, i + 1);
    updateProduct(w, v, i + 1, q, p, 2 * i);
    scale(tau, w);
    axpy((-tau / 2) * dot(w, 0, v, 0, v.length), v, 0, w, 0, v.length);
    p.data.set(w, at(p, 2 * i + 1));
    q.data.set(v, at(q, 2 * i + 1));
  };
  forEachStep(whole, parts, [operator], (panel, i) => {
    const { start, a, p, q } = panel;
    const row = clone(rowOf(a, i));
    updateLine(row, i, i, p, q, 2 * i);
    diagonal[(start + i) / parts] = row[i];
    if (start + i === n - parts) return;
    eliminate(row, i + parts, side, start + i, parts);
    for (let part = 0; part < parts; part++) reflectBothSides(panel, i + part);
  });
  if (parts === 1) return { diagonal, offDiagonal: side.images, back: backTransform(side) };
  const { moduli, phases } = withoutPhases(pairsOf(side.images));
  return { diagonal, offDiagonal: Float64Array.from(moduli), back: backTransform(side, phases) };
}

/** Square a = left^H band right, with an upper bidiagonal band. Overwrites a. */
export function bidiagonalize(given: Matrix, parts: PartCount): Band & { left: BackTransform; right: BackTransform } {
  const whole = embed(given, parts);
  const n = whole.rows;
  const left = emptyElimination(n, n);
  const right = emptyElimination(Math.max(n - parts, 0), n);
  const transposed = new MatrixVectorProduct(true);
  const operator = new MatrixVectorProduct(false);
  const clearColumn = ({ start, a, p, q }: Panel, i: number): void => {
    const column = zeros(a.rows);
    for (let row = i; row < a.rows; row++) column[row] = a.data[at(a, row, i)];
    updateLine(column, i, i, q, p, 2 * i);
    eliminate(column, i, left, start + i, parts);
    for (let part = 0; part < parts; part++) {
      const update = 2 * i + part;
      const u = rowOf(p, update);
      const y = rowOf(q, update);
      const tau = loadReflector(u, left.reflectors, start + i + part);
      transposed.apply(u, y, i);
      updateProduct(y, u, i, p, q, update);
      scale(tau, y);
    }
  };
  const clearRow = ({ start, a, p, q }: Panel, i: number): void => {
    const row = clone(rowOf(a, i));
    updateLine(row, i, i + parts, p, q, 2 * i + parts);
    eliminate(row, i + parts, right, start + i, parts);
    for (let part = 0; part < parts; part++) {
      const update = 2 * i + parts + part;
      const x = rowOf(p, update);
      const v = rowOf(q, update);
      const tau = loadReflector(v, right.reflectors, start + i + part);
      operator.apply(v, x, i + parts);
      updateProduct(x, v, i + parts, q, p, update);
      scale(tau, x);
    }
  };
  forEachStep(whole, parts, [transposed, operator], (panel, i) => {
    clearColumn(panel, i);
    if (panel.start + i < n - parts) clearRow(panel, i);
  });
  if (parts === 2) return realBidiagonal(left, right);
  return { diagonal: left.images, offDiagonal: right.images, left: backTransform(left), right: backTransform(right) };
}

/** The images of the left side are the conjugates of the diagonal, so the phases of both sides are running products. */
function realBidiagonal(left: Elimination, right: Elimination): Band & { left: BackTransform; right: BackTransform } {
  const beside = pairsOf(right.images);
  const { moduli, phases } = withoutPhases(pairsOf(left.images).flatMap((entry, k) => [entry, beside[k]]));
  const everyOther = <T>(items: readonly T[], first: number): T[] => items.filter((_, k) => k % 2 === first);
  return {
    diagonal: Float64Array.from(everyOther(moduli, 0)),
    offDiagonal: Float64Array.from(everyOther(moduli, 1)),
    left: backTransform(left, everyOther(phases, 1)),
    right: backTransform(right, everyOther(phases, 0)),
  };
}

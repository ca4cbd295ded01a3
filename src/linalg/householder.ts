/**
 * Householder reflectors, and the LQ factorization that is made of them (QR, for vectors kept in rows).
 *
 * A reflector is I - tau v^T v, for a row v that starts with 1. It is chosen to map one row onto its first axis, as
 * (3, 4) to (-5, 0). A block of reflectors is applied by matrix products, in the compact WY form I - v^T t v (Schreiber
 * and Van Loan, 1989).
 *
 * A complex reflector, I - tau v^H v, is two real ones on rows that are held as `complex.ts` says: those of v and of i
 * v. So all that applies reflectors serves both kinds of matrix.
 */
import { dividePhase, type PartCount, phaseAt, writeTurnedRow } from './complex.js';
import { at, copy, lowerTriangle, type Matrix, matrix, rowOf, transpose, view } from './matrix.js';
import { multiplyTransposed, reflectBlock } from './products.js';
import { axpy, divide, dot, hypot, norm, scale, zeros } from './vector.js';

/** Reflector i is in row i of `vectors`, right of the diagonal. Its leading 1 is implied. */
export interface Reflectors {
  readonly vectors: Matrix;
  readonly taus: Float64Array;
}

/** This many reflectors are applied as one block. */
const BLOCK = 48;
/** This many reflectors are made, or applied, one by one. */
const PANEL = 8;
/** Below this many multiply-adds, forming a block does not pay. */
const SMALL = 16384;
/** Nor does it pay for fewer rows than this. */
const MIN_BLOCK_ROWS = 4;
/** A norm below this may have lost bits to underflow. */
const TINY = 2 ** -900;

/** Overwrites a run with what its reflection leaves in the first place, then the tail of v. Returns tau. */
export function makeReflector(x: Float64Array, start: number, length: number, parts: PartCount): number {
  const tail = norm(x, start + parts, length - parts);
  if (tail === 0) return 0;
  const head = parts === 1 ? Math.abs(x[start]) : Math.hypot(x[start], x[start + 1]);
  const size = hypot(head, tail);
  if (size < TINY) {
    scale(1 / TINY, x, start, length);
    const tau = makeReflector(x, start, length, parts);
    scale(TINY, x, start, parts);
    return tau;
  }
  // The image is opposite to the first entry, so that their difference, by which v is divided, does not cancel.
  if (parts === 1) {
    const image = x[start] < 0 ? size : -size;
    divide(x[start] - image, x, start + 1, length - 1);
    x[start] = image;
  } else {
    const phase = phaseAt(x, start);
    dividePhase(phase, x, start + 2, length - 2);
    divide(head + size, x, start + 2, length - 2);
    x[start] = -size * phase.cosine;
    x[start + 1] = -size * phase.sine;
  }
  return (size + head) / size;
}

/** Stores what `makeReflector` left in a run as reflector `index`, and for a complex one the next as well. */
export function storeReflector(
  run: Float64Array,
  tau: number,
  { vectors, taus }: Reflectors,
  index: number,
  parts: PartCount,
): void {
  const head = at(vectors, index, index);
  vectors.data.set(run, head);
  vectors.data[head] = 1;
  taus[index] = tau;
  if (parts === 1) return;
  vectors.data[head + 1] = 0;
  writeTurnedRow(vectors, index, index);
  taus[index + 1] = tau;
}

function part({ vectors, taus }: Reflectors, start: number, count: number): Reflectors {
  const end = Math.min(start + count, taus.length);
  return { vectors: view(vectors, start, start, end - start), taus: taus.subarray(start, end) };
}

function reflectOnce(c: Matrix, { vectors, taus }: Reflectors, i: number): void {
  const tail = at(vectors, i, i + 1);
  const length = c.columns - i - 1;
  for (let row = 0; row < c.rows; row++) {
    const head = at(c, row, i);
    const weight = taus[i] * (c.data[head] + dot(c.data, head + 1, vectors.data, tail, length));
    c.data[head] -= weight;
    axpy(-weight, vectors.data, tail, c.data, head + 1, length);
  }
}

/** The v and the upper triangular t for which the reflectors' product, first to last, is I - v^T t v. */
function compactForm({ vectors, taus }: Reflectors): { v: Matrix; t: Matrix } {
  const v = copy(vectors);
  for (let i = 0; i < v.rows; i++) {
    v.data.fill(0, at(v, i), at(v, i, i));
    v.data[at(v, i, i)] = 1;
  }
  const overlaps = multiplyTransposed(v, v);
  const t = matrix(v.rows, v.rows);
  for (let j = 0; j < v.rows; j++) {
    for (let i = 0; i < j; i++) {
      t.data[at(t, i, j)] = -taus[j] * dot(t.data, at(t, i, i), overlaps.data, at(overlaps, j, i), j - i);
    }
    t.data[at(t, j, j)] = taus[j];
  }
  return { v, t };
}

/** Multiplies c on the right by each reflector of a block. */
function reflect(c: Matrix, block: Reflectors, order: 'forward' | 'backward'): void {
  const count = block.taus.length;
  if (count < PANEL || c.rows < MIN_BLOCK_ROWS || count * c.rows * c.columns < SMALL) {
    for (let i = 0; i < count; i++) reflectOnce(c, block, order === 'forward' ? i : count - 1 - i);
    return;
  }
  const { v, t } = compactForm(block);
  reflectBlock(c, v, order === 'forward' ? t : transpose(t));
}

/** Makes `width` reflectors at a time from the rows of a, each such block in narrower ones. */
function factorRows(a: Matrix, reflectors: Reflectors, width: number, parts: PartCount): void {
  const { taus } = reflectors;
  for (let start = 0; start < taus.length; start += width) {
    const row = start / parts;
    const end = Math.min(start + width, taus.length) / parts;
    if (width === parts) {
      taus[start] = makeReflector(a.data, at(a, row, start), a.columns - start, parts);
      if (parts === 2) storeReflector(rowOf(a, row).subarray(start), taus[start], reflectors, start, parts);
      for (let i = start; i < start + parts; i++) reflectOnce(view(a, end, 0), reflectors, i);
    } else {
      const block = part(reflectors, start, width);
      factorRows(view(a, row, start, end - row), block, width === BLOCK ? PANEL : parts, parts);
      reflect(view(a, end, start), block, 'forward');
    }
  }
}

/** a = l q, where q is the reflectors' product from last to first. Overwrites a; real reflectors take its place. */
export function factorLq(a: Matrix, parts: PartCount = 1): { l: Matrix; q: Reflectors } {
  const count = Math.min(parts * a.rows, a.columns);
  const q = { vectors: parts === 1 ? a : matrix(count, a.columns), taus: zeros(count) };
  factorRows(a, q, BLOCK, parts);
  return { l: lowerTriangle(view(a, 0, 0, a.rows, count), parts), q };
}

function blockStartsBackward({ taus }: Reflectors): number[] {
  return Array.from({ length: Math.ceil(taus.length / BLOCK) }, (_, block) => block * BLOCK).reverse();
}

/** c = c q. A q that is narrower than c acts on its last columns. */
export function applyQ(c: Matrix, q: Reflectors): Matrix {
  const skipped = c.columns - q.vectors.columns;
  for (const start of blockStartsBackward(q)) reflect(view(c, 0, skipped + start), part(q, start, BLOCK), 'backward');
  return c;
}

/** The leading rows of q, one for each row that was factored. */
export function formQ(q: Reflectors, parts: PartCount = 1): Matrix {
  const c = matrix(q.taus.length / parts, q.vectors.columns);
  for (let i = 0; i < c.rows; i++) c.data[at(c, i, parts * i)] = 1;
  // The rows above a block are still zero in its columns.
  for (const start of blockStartsBackward(q)) reflect(view(c, start / parts, start), part(q, start, BLOCK), 'backward');
  return c;
}

/**
 * Complex matrices, on the real machinery. One is held as a `Matrix` of twice the columns, with the real and the
 * imaginary part of each entry side by side. Its "embedding" has each row x followed by the row i x:
 *
 *     [a + bi]  is held as  [a, b],  and its embedding is  [[a, b], [-b, a]].
 *
 * A complex row times a complex matrix is then the held row times the embedding, in real arithmetic, and the transpose
 * of the embedding embeds the adjoint. Functions that take `parts` treat real matrices too.
 */
import { at, copyRow, type Matrix, matrix, scaleRow, transpose } from './matrix.js';
import { hypot, leadingPosition, zeros } from './vector.js';

/** How many numbers an entry takes: 1 if it is real, and 2 if it is complex. */
export type PartCount = 1 | 2;

/** A complex number of modulus 1. */
export interface ComplexPhase {
  readonly cosine: number;
  readonly sine: number;
}

/** Of the number that starts at this position. That of 0 is 1. */
export function phaseAt(x: Float64Array, start: number, parts: PartCount = 2): ComplexPhase {
  const imaginary = parts === 2 ? x[start + 1] : 0;
  const size = Math.max(Math.abs(x[start]), Math.abs(imaginary));
  if (size === 0) return { cosine: 1, sine: 0 };
  const modulus = Math.hypot(x[start] / size, imaginary / size);
  return { cosine: x[start] / size / modulus, sine: imaginary / size / modulus };
}

/** Divides a run of complex numbers by a phase. `length` counts their parts. */
export function dividePhase({ cosine, sine }: ComplexPhase, x: Float64Array, start: number, length: number): void {
  for (let i = start; i < start + length; i += 2) {
    const real = x[i];
    x[i] = cosine * real + sine * x[i + 1];
    x[i + 1] = cosine * x[i + 1] - sine * real;
  }
}

/** Divides one row of each matrix by the phase of an entry of the first, which makes that entry real and positive. */
export function alignRow(matrices: readonly Matrix[], row: number, column: number, parts: PartCount): void {
  const [leader] = matrices;
  const pivot = at(leader, row, parts * column);
  const phase = phaseAt(leader.data, pivot, parts);
  for (const a of matrices) {
    if (parts === 1) scaleRow(phase.cosine, a, row);
    else dividePhase(phase, a.data, at(a, row), a.columns);
  }
  if (parts === 2) leader.data[pivot + 1] = 0;
}

/** Where the first entry of largest modulus in a run starts. `length` counts parts. */
export function leadingEntry(x: Float64Array, start: number, length: number, parts: PartCount): number {
  if (parts === 1) return leadingPosition(x, start, length);
  const moduli = zeros(length / 2);
  for (let j = 0; j < moduli.length; j++) moduli[j] = hypot(x[start + 2 * j], x[start + 2 * j + 1]);
  return start + 2 * leadingPosition(moduli);
}

/** Aligns each row by the largest entry that it has in the first matrix. */
export function alignByLargest(matrices: readonly Matrix[], parts: PartCount): void {
  const leader = matrices[0];
  for (let row = 0; row < leader.rows; row++) {
    const start = at(leader, row);
    const leading = leadingEntry(leader.data, start, leader.columns, parts);
    if (parts === 2) alignRow(matrices, row, (leading - start) / 2, parts);
    else if (leader.data[leading] < 0) for (const a of matrices) scaleRow(-1, a, row);
  }
}

/** Writes i times a row into the next one, from a column on. */
export function writeTurnedRow(a: Matrix, row: number, column = 0): void {
  const source = at(a, row);
  const target = at(a, row + 1);
  for (let j = column; j < a.columns; j += 2) {
    a.data[target + j] = -a.data[source + j + 1];
    a.data[target + j + 1] = a.data[source + j];
  }
}

/** A real matrix is its own embedding. */
export function embed(a: Matrix, parts: PartCount): Matrix {
  if (parts === 1) return a;
  const result = matrix(2 * a.rows, a.columns);
  for (let i = 0; i < a.rows; i++) {
    copyRow(a, i, result, 2 * i);
    writeTurnedRow(result, 2 * i);
  }
  return result;
}

/** The matrix that has this embedding. */
export function unembed(a: Matrix, parts: PartCount): Matrix {
  if (parts === 1) return a;
  const result = matrix(a.rows / 2, a.columns);
  for (let i = 0; i < result.rows; i++) copyRow(a, 2 * i, result, i);
  return result;
}

/** The conjugate transpose; or, with a `sign` of 1 for the imaginary parts, the plain one. */
export function adjoint(a: Matrix, parts: PartCount, sign = -1): Matrix {
  if (parts === 1) return transpose(a);
  const result = matrix(a.columns / 2, 2 * a.rows);
  for (let i = 0; i < a.rows; i++) {
    for (let j = 0; j < result.rows; j++) {
      result.data[at(result, j, 2 * i)] = a.data[at(a, i, 2 * j)];
      result.data[at(result, j, 2 * i + 1)] = sign * a.data[at(a, i, 2 * j + 1)];
    }
  }
  return result;
}

/** A real matrix as a complex one, with each column times a phase if there are any. */
export function toComplex(a: Matrix, phases?: readonly ComplexPhase[]): Matrix {
  const result = matrix(a.rows, 2 * a.columns);
  for (let i = 0; i < a.rows; i++) {
    for (let j = 0; j < a.columns; j++) {
      const value = a.data[at(a, i, j)];
      result.data[at(result, i, 2 * j)] = phases ? value * phases[j].cosine : value;
      result.data[at(result, i, 2 * j + 1)] = phases ? value * phases[j].sine : 0;
    }
  }
  return result;
}

/** The x with a x = b, by a solver of real systems. A real `a` treats the parts of a complex b as columns. */
export function solveEmbedded(
  a: Matrix,
  b: Matrix,
  parts: PartCount,
  solver: (a: Matrix, b: Matrix) => Matrix,
): Matrix {
  return unembed(solver(embed(a, parts), embed(b, parts)), parts);
}

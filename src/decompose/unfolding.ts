/** A weight read as a matrix, whole or by a sample, and the leading directions of such a matrix. */

import type { Tensor } from '../base/tensor.js';
import { eigh, svd } from '../linalg/index.js';
import { copy, type Matrix, matrix, scaleRow, transpose, view } from '../linalg/matrix.js';
import { multiply, multiplyTransposed } from '../linalg/products.js';
import { type Labels, type Modes, sizesOf, volume } from './diagram.js';

/** Above this side, a few directions are found by sketching. */
const SKETCH_FROM = 512;
/** Relative to the greatest eigenvalue of a Gram matrix, smaller ones are rounding errors. */
const NEGLIGIBLE = 1e-13;

/** The step in the weight's data of each part. */
export function stridesOf(modes: Modes): Map<string, number> {
  const labels = modes.output.flat();
  return new Map(labels.map((label, at) => [label, volume(modes, labels.slice(at + 1))]));
}

/** Where in the data these positions of a group of parts are; all of them by default. */
export function offsetsOf(modes: Modes, labels: Labels, positions?: Int32Array): Int32Array {
  const strides = stridesOf(modes);
  const sizes = sizesOf(modes, labels);
  const steps = labels.map((label) => strides.get(label) as number);
  const offsets = new Int32Array(positions?.length ?? volume(modes, labels));
  for (let at = 0; at < offsets.length; at++) {
    let rest = positions ? positions[at] : at;
    for (let part = sizes.length - 1; part >= 0; part--) {
      offsets[at] += (rest % sizes[part]) * steps[part];
      rest = Math.floor(rest / sizes[part]);
    }
  }
  return offsets;
}

/** A copy by offsets, since a kernel for each of thousands of arrangements would cost more than it saves. */
export function gathered({ data }: Tensor, rows: Int32Array, columns: Int32Array): Matrix {
  const result = matrix(rows.length, columns.length);
  const target = result.data;
  for (let row = 0, at = 0; row < rows.length; row++) {
    const start = rows[row];
    for (let column = 0; column < columns.length; column++) target[at++] = data[start + columns[column]];
  }
  return result;
}

export const unfold = (tensor: Tensor, modes: Modes, rows: Labels, columns: Labels): Matrix =>
  gathered(tensor, offsetsOf(modes, rows), offsetsOf(modes, columns));

export const asTensor = ({ data, rows, columns }: Matrix): Tensor => ({ data, shape: [rows, columns] });

const asMatrix = ({ data, shape }: Tensor): Matrix => matrix(shape[0], shape[1], data as Float64Array);

/** The same data with another number of rows. */
export const refolded = (a: Matrix, rows: number): Matrix => matrix(rows, (a.rows * a.columns) / rows, a.data);

export const leadingRows = (a: Matrix, count: number): Matrix => copy(view(a, 0, 0, count));

export interface Basis {
  /** Left singular vectors, one in each row. Those of a value of zero may be zero. */
  readonly vectors: Matrix;
  /** The squared singular values, descending. */
  readonly energies: Float64Array;
}

const isSketched = (side: number, rank: number): boolean => side > SKETCH_FROM && 6 * rank < side;

/** About how many multiply-adds `basisOf` takes, with all that is slower counted as such. */
export function basisCost(rows: number, columns: number, rank: number): number {
  const side = Math.min(rows, columns);
  const perElement = 50 + (isSketched(side, rank) ? 8 * rank : side + rank);
  return 1e7 + rows * columns * perElement + (isSketched(side, rank) ? 0 : 6 * side ** 3);
}

/** From the Gram matrix of the shorter side, which loses digits that f32 weights do not have. */
export function basisOf(a: Matrix, most: number, seed: number): Basis {
  const side = Math.min(a.rows, a.columns);
  const rank = Math.min(most, side);
  if (isSketched(side, rank)) {
    const { u, s } = svd(asTensor(a), { rank, method: 'randomized', seed });
    return { vectors: transpose(asMatrix(u)), energies: Float64Array.from(s.data, (value) => value ** 2) };
  }
  const wide = a.rows <= a.columns ? a : transpose(a);
  const found = eigh(asTensor(multiplyTransposed(wide, wide)), { rank });
  const floor = NEGLIGIBLE * found.values.data[0];
  const energies = Float64Array.from(found.values.data, (value) => (value > floor ? value : 0));
  const short = transpose(asMatrix(found.vectors));
  if (wide === a) return { vectors: short, energies };
  const vectors = multiply(short, wide);
  for (const [at, energy] of energies.entries()) scaleRow(energy > 0 ? energy ** -0.5 : 0, vectors, at);
  return { vectors, energies };
}

/**
 * The conquering step of divide and conquer: from the values and vectors of two halves to those of the whole.
 *
 * The whole is diag(d) changed by one coupling row z, where d holds the halves' values. First comes deflation: where z
 * is negligible, or can be made zero by a rotation because two entries of d are equal, the value and its vectors are
 * already right. The other positions are "coupled". Their values are the roots of the secular equation (`secular.ts`),
 * and their vectors are combinations of the halves' vectors, formed by one matrix product.
 *
 * For singular values, the "head" is the position of the row that holds z. Its d is 0, and it is always coupled.
 */
import { copyRow, type Matrix, matrix, rotateRows, selectRows } from './matrix.js';
import { multiply } from './products.js';
import { type Roots, solveSecular } from './secular.js';
import { clone, divide, maxAbs, norm, scale, zeros } from './vector.js';

/** Values, and in the same order the rows of vectors. Eigenvectors count as right vectors; a null vector comes last. */
export interface SpectralFactors {
  readonly values: Float64Array;
  readonly left: Matrix;
  readonly right: Matrix;
}

/** How many of the descending values are wanted. */
export type Keep = (values: Float64Array) => number;

export const keepAll: Keep = (values) => values.length;

/** The problem is scaled to 1, and changes below this are ignored. */
const NEGLIGIBLE = 2 * Number.EPSILON;
/** While z at the head is below this, the smallest singular value is proportional to it. */
const MIN_HEAD = 2 ** -150;

/** Rotates rows i and j of each basis so that z[j] becomes zero. */
export function rotateAway(z: Float64Array, i: number, j: number, bases: readonly Matrix[]): void {
  if (z[j] === 0) return;
  const size = Math.max(Math.abs(z[i]), Math.abs(z[j]));
  const radius = Math.hypot(z[i] / size, z[j] / size);
  const cosine = z[i] / size / radius;
  const sine = z[j] / size / radius;
  z[i] = radius * size;
  z[j] = 0;
  for (const basis of bases) rotateRows(basis, i, j, cosine, sine);
}

function indices(length: number): number[] {
  const list: number[] = [];
  for (let i = 0; i < length; i++) list.push(i);
  return list;
}

function gather(x: Float64Array, positions: readonly number[]): Float64Array {
  const result = zeros(positions.length);
  for (let i = 0; i < positions.length; i++) result[i] = x[positions[i]];
  return result;
}

/** The positions that z still couples, by ascending d. Each of the others already holds a value and its vectors. */
function deflate(d: Float64Array, z: Float64Array, { left, right }: SpectralFactors, head?: number): number[] {
  const coupled = head === undefined ? [] : [head];
  const least = NEGLIGIBLE / (head === undefined ? norm(z) : 1);
  for (const i of indices(d.length).sort((a, b) => d[a] - d[b])) {
    if (i === head || Math.abs(z[i]) <= least) continue;
    const last = coupled.at(-1);
    if (last === undefined || d[i] - d[last] > NEGLIGIBLE) coupled.push(i);
    else rotateAway(z, last, i, last === head ? [right] : [left, right]);
  }
  return coupled;
}

/** The vectors of some roots, in terms of the coupled rows. With d, they are left singular vectors. */
function coefficients({ z, distances }: Roots, roots: readonly number[], d?: Float64Array): Matrix {
  const n = z.length;
  const result = selectRows(distances, roots);
  const { data } = result;
  for (let start = 0; start < data.length; start += n) {
    for (let i = 0; i < n; i++) data[start + i] = (d ? z[i] * d[i] : z[i]) / data[start + i];
    if (d) data[start] = -1;
    scale(1 / norm(data, start, n), data, start, n);
  }
  return result;
}

/** Rows in the given order. Those at coupled positions are replaced, in turn, by the rows of `mixed`. */
function assemble(basis: Matrix, order: readonly number[], rootAt: readonly number[], mixed: Matrix): Matrix {
  const hasNullVector = basis.rows > rootAt.length;
  const result = matrix(order.length + Number(hasNullVector), basis.columns);
  for (let row = 0, next = 0; row < order.length; row++) {
    if (rootAt[order[row]] < 0) copyRow(basis, order[row], result, row);
    else copyRow(mixed, next++, result, row);
  }
  if (hasNullVector) copyRow(basis, rootAt.length, result, order.length);
  return result;
}

/** The first pole is the head, which cannot be deflated. A tiny z there is raised, and its root lowered to match. */
function singularRoots(poles: Float64Array, z: Float64Array): Roots {
  const shrink = Math.min(1, Math.abs(z[0]) / MIN_HEAD);
  if (shrink < 1) z[0] = z[0] < 0 ? -MIN_HEAD : MIN_HEAD;
  const roots = solveSecular(poles, z, true);
  roots.values[0] *= shrink;
  return roots;
}

/** `size` is the scale of the problem, which z is already free of. */
function conquer(halves: SpectralFactors, z: Float64Array, size: number, keep: Keep, head?: number): SpectralFactors {
  const { values, left, right } = halves;
  const d = clone(values);
  divide(size, d);
  const coupled = deflate(d, z, halves, head);
  const poles = gather(d, coupled);
  const weights = gather(z, coupled);
  const roots = head === undefined ? solveSecular(poles, weights, false) : singularRoots(poles, weights);
  const rootAt = indices(d.length).fill(-1);
  coupled.forEach((position, root) => {
    values[position] = roots.values[root] * size;
    rootAt[position] = root;
  });
  const order = indices(d.length).sort((a, b) => values[b] - values[a]);
  order.splice(keep(gather(values, order)));
  const wanted = order.map((position) => rootAt[position]).filter((root) => root >= 0);
  const combine = (basis: Matrix, leftPoles?: Float64Array): Matrix => {
    if (basis.columns === 0) return matrix(order.length, 0);
    return assemble(basis, order, rootAt, multiply(coefficients(roots, wanted, leftPoles), selectRows(basis, coupled)));
  };
  return { values: gather(values, order), left: combine(left, poles), right: combine(right) };
}

/** The descending spectrum of diag(values) + weight z z^T in the given basis. Overwrites its arguments. */
export function mergeSymmetric(halves: SpectralFactors, z: Float64Array, weight: number, keep: Keep): SpectralFactors {
  const size = Math.max(maxAbs(halves.values), weight) || 1;
  scale(Math.sqrt(weight / size), z);
  return conquer(halves, z, size, keep);
}

/** The same for the singular values of diag(values) with z in row `head`, where the value is 0. */
export function mergeSingular(halves: SpectralFactors, z: Float64Array, head: number, keep: Keep): SpectralFactors {
  const size = Math.max(maxAbs(halves.values), maxAbs(z)) || 1;
  divide(size, z);
  return conquer(halves, z, size, keep, head);
}

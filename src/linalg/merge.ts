/** The conquering step of divide and conquer: from the spectra of two halves to that of the whole. */
import { at, copyRow, type Matrix, matrix, selectRows, view } from './matrix.js';
import { multiply } from './products.js';
import { type Roots, solveSecular } from './secular.js';
import { divide, maxAbs, norm, scale } from './vector.js';

/** Values, and in the same order the rows of vectors. Eigenvectors count as right vectors. */
export interface Spectrum {
  readonly values: Float64Array;
  readonly left: Matrix;
  readonly right: Matrix;
}

/** How many of the descending values are wanted. */
export type Keep = (values: Float64Array) => number;

export const keepAll: Keep = (values) => values.length;

/** The problem is scaled to 1, and changes below this are ignored. */
const NEGLIGIBLE = 2 * Number.EPSILON;
/** The smallest singular value is proportional to a z at the head that is as small as this. */
const LEAST_HEAD = 2 ** -150;

/** Rotates rows i and j of each basis so that z[j] becomes zero. */
export function rotateAway(z: Float64Array, i: number, j: number, bases: readonly Matrix[]): void {
  if (z[j] === 0) return;
  const size = Math.max(Math.abs(z[i]), Math.abs(z[j]));
  const radius = Math.hypot(z[i] / size, z[j] / size);
  const cosine = z[i] / size / radius;
  const sine = z[j] / size / radius;
  z[i] = radius * size;
  z[j] = 0;
  for (const basis of bases) {
    const { data, columns } = basis;
    for (let first = at(basis, i), second = at(basis, j), end = first + columns; first < end; first++, second++) {
      const x = data[first];
      data[first] = cosine * x + sine * data[second];
      data[second] = cosine * data[second] - sine * x;
    }
  }
}

function indices(length: number): number[] {
  const list: number[] = [];
  for (let i = 0; i < length; i++) list.push(i);
  return list;
}

function gather(x: Float64Array, positions: readonly number[]): Float64Array {
  const result = new Float64Array(positions.length);
  for (let i = 0; i < positions.length; i++) result[i] = x[positions[i]];
  return result;
}

/** The positions that z still couples, by ascending d. Each of the others already holds a value and its vectors. */
function deflate(d: Float64Array, z: Float64Array, { left, right }: Spectrum, head?: number): number[] {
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
  const numerators = d ? z.map((entry, i) => entry * d[i]) : z;
  const result = selectRows(distances, roots);
  const { data } = result;
  for (let start = 0; start < data.length; start += n) {
    for (let i = 0; i < n; i++) data[start + i] = numerators[i] / data[start + i];
    if (d) data[start] = -1;
    scale(1 / norm(data, start, n), data, start, n);
  }
  return result;
}

/** Solves a problem of scale 1, whose values are to be multiplied by `size`. */
function conquer(halves: Spectrum, z: Float64Array, size: number, keep: Keep, head?: number): Spectrum {
  const d = halves.values.slice();
  divide(size, d);
  const coupled = deflate(d, z, halves, head);
  const [poles, weights] = [gather(d, coupled), gather(z, coupled)];
  const shrink = head === undefined ? 1 : Math.min(1, Math.abs(z[head]) / LEAST_HEAD);
  if (shrink < 1) weights[0] = weights[0] < 0 ? -LEAST_HEAD : LEAST_HEAD;
  const roots = solveSecular(poles, weights, head !== undefined);

  const all = halves.values;
  const rootAt = new Array<number>(d.length).fill(-1);
  coupled.forEach((position, root) => {
    all[position] = roots.values[root] * (root === 0 ? shrink : 1) * size;
    rootAt[position] = root;
  });
  const order = indices(d.length).sort((a, b) => all[b] - all[a]);
  order.length = keep(gather(all, order));
  const wanted = order.map((position) => rootAt[position]).filter((root) => root >= 0);

  const combine = (basis: Matrix, leftPoles?: Float64Array): Matrix => {
    // Rows beyond the values, which span a null space, stay at the end.
    const result = matrix(order.length + basis.rows - d.length, basis.columns);
    if (basis.columns === 0) return result;
    const mixed = multiply(coefficients(roots, wanted, leftPoles), selectRows(basis, coupled));
    let next = 0;
    order.forEach((position, row) => {
      if (rootAt[position] < 0) copyRow(basis, position, result, row);
      else copyRow(mixed, next++, result, row);
    });
    if (basis.rows > d.length) copyRow(view(basis, d.length, 0), 0, result, order.length);
    return result;
  };
  return { values: gather(all, order), left: combine(halves.left, poles), right: combine(halves.right) };
}

/** The descending spectrum of diag(values) + weight z z^T in the given basis. Overwrites its arguments. */
export function mergeSymmetric(halves: Spectrum, z: Float64Array, weight: number, keep: Keep): Spectrum {
  const size = Math.max(maxAbs(halves.values), weight) || 1;
  scale(Math.sqrt(weight / size), z);
  return conquer(halves, z, size, keep);
}

/** The same for the singular values of diag(values) with z in row `head`, where the value is 0. */
export function mergeSingular(halves: Spectrum, z: Float64Array, head: number, keep: Keep): Spectrum {
  const size = Math.max(maxAbs(halves.values), maxAbs(z)) || 1;
  divide(size, z);
  return conquer(halves, z, size, keep, head);
}

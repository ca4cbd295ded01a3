/**
 * The secular equation 1 + sum z_i^2 / (p_i - x) = 0, whose roots are the eigenvalues of diag(p) + z z^T.
 * The p_i are its poles, and one root lies above each. For p = (1, 2) and z = (1, 1) they are 1.38 and 3.62.
 * Each root is found as an offset from its nearest pole, so that its distance to every pole has full precision.
 */
import { type Matrix, matrix, rowOf } from './matrix.js';
import { clone, dot, zeros } from './vector.js';

export interface Roots {
  /** Ascending. */
  readonly values: Float64Array;
  /** Row j has p_i - x_j. */
  readonly distances: Matrix;
  /** The z for which the computed roots are exact. Vectors made from it are orthogonal (Gu and Eisenstat). */
  readonly z: Float64Array;
}

/** Enough for bisection alone. Interpolation takes about four. */
const MAX_STEPS = 400;

/** The sum of some terms at x, and its derivative. */
class PartialSum {
  value = NaN;
  slope = NaN;

  evaluate(poles: Float64Array, z: Float64Array, x: number, start: number, end: number): void {
    let value = 0;
    let slope = 0;
    for (let i = start; i < end; i++) {
      const ratio = z[i] / (poles[i] - x);
      value += z[i] * ratio;
      slope += ratio * ratio;
    }
    this.value = value;
    this.slope = slope;
  }
}

const below = new PartialSum();
const above = new PartialSum();

/**
 * A root of the function with just two poles, at 0 and `pole`, that has the value f at x and the given slope from
 * each. It is the root between them, or else the one beyond 0.
 */
function interpolate(x: number, f: number, nearSlope: number, farSlope: number, pole: number, isBetween: boolean) {
  const near = nearSlope * x * x;
  const far = farSlope * (pole - x) * (pole - x);
  const a = (f + nearSlope * x - farSlope * (pole - x)) * pole;
  const b = a + near + far;
  const root = Math.sqrt((a + far - near) ** 2 + 4 * near * far);
  const sum = b > 0 ? b + root : b - root;
  // The two roots of the quadratic, each in the form that does not cancel.
  const isSmallerRoot = b > 0 ? isBetween : !isBetween;
  return pole * (isSmallerRoot ? (2 * near) / sum : sum / (2 * a));
}

/** Root j, between 0 and `bound`, for poles that are shifted to put the nearest at 0. */
function refine(poles: Float64Array, z: Float64Array, j: number, bound: number): number {
  const isBetween = j < z.length - 1;
  const split = isBetween ? j + 1 : j;
  const isNearBelow = isBetween && bound > 0;
  const [near, far] = isNearBelow ? [below, above] : [above, below];
  let low = Math.min(bound, 0);
  let high = Math.max(bound, 0);
  let x = bound;
  for (let step = 0; step < MAX_STEPS; step++) {
    below.evaluate(poles, z, x, 0, split);
    above.evaluate(poles, z, x, split, z.length);
    const f = 1 + below.value + above.value;
    if (Math.abs(f) <= Number.EPSILON * (1 + Math.abs(below.value) + Math.abs(above.value))) break;
    if (f > 0) high = x;
    else low = x;
    let next = interpolate(x, f, near.slope, far.slope, poles[isNearBelow ? split : split - 1], isBetween);
    if (Math.abs(next - x) <= 2 * Number.EPSILON * Math.abs(x)) break;
    if (!(next > low && next < high)) next = (low + high) / 2;
    if (next === low || next === high) break;
    x = next;
  }
  return x;
}

/** p_i - p_origin for each i. */
function shiftPoles(d: Float64Array, origin: number, isSquared: boolean, poles: Float64Array): void {
  const shift = d[origin];
  if (isSquared) for (let i = 0; i < d.length; i++) poles[i] = (d[i] - shift) * (d[i] + shift);
  else for (let i = 0; i < d.length; i++) poles[i] = d[i] - shift;
}

function findRoot(d: Float64Array, z: Float64Array, j: number, isSquared: boolean, distances: Float64Array): number {
  shiftPoles(d, j, isSquared, distances);
  let origin = j;
  let bound = j < d.length - 1 ? distances[j + 1] / 2 : dot(z, 0, z, 0, z.length);
  if (j < d.length - 1) {
    below.evaluate(distances, z, bound, 0, d.length);
    if (1 + below.value < 0) {
      origin++;
      shiftPoles(d, origin, isSquared, distances);
      bound = -bound;
    }
  }
  const x = d.length === 1 ? bound : refine(distances, z, j, bound);
  for (let i = 0; i < d.length; i++) distances[i] -= x;
  return isSquared ? Math.sqrt(d[origin] ** 2 + x) : d[origin] + x;
}

/** Loewner's formula. Each root is paired with a neighboring pole, so that the product stays in range. */
function exactWeights(d: Float64Array, z: Float64Array, isSquared: boolean, { data }: Matrix): Float64Array {
  const n = d.length;
  const products = clone(data.subarray((n - 1) * n));
  for (let j = 0; j < n - 1; j++) {
    for (let i = 0; i < n; i++) {
      const pole = d[j < i ? j : j + 1];
      products[i] *= data[j * n + i] / (isSquared ? (d[i] - pole) * (d[i] + pole) : d[i] - pole);
    }
  }
  for (let i = 0; i < n; i++) products[i] = Math.sign(z[i]) * Math.sqrt(Math.abs(products[i]));
  return products;
}

/**
 * d must ascend strictly, and z have no zero. The poles are d; or, with `isSquared`, its squares, and the values
 * are then the square roots of the roots.
 */
export function solveSecular(d: Float64Array, z: Float64Array, isSquared: boolean): Roots {
  const distances = matrix(d.length, d.length);
  const values = zeros(d.length);
  for (let j = 0; j < d.length; j++) values[j] = findRoot(d, z, j, isSquared, rowOf(distances, j));
  return { values, distances, z: exactWeights(d, z, isSquared, distances) };
}

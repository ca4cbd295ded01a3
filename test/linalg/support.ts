/** Plain-loop checks that share nothing with the code under test. */
import fc from 'fast-check';
import { expect } from 'vitest';
import { randomNormal, type Tensor } from '../../src/index.js';

export function build(rows: number, columns: number, entry: (i: number, j: number) => number): Tensor {
  const data = new Float64Array(rows * columns);
  for (let i = 0; i < rows; i++) for (let j = 0; j < columns; j++) data[i * columns + j] = entry(i, j);
  return { data, shape: [rows, columns] };
}

export const get = (a: Tensor, i: number, j: number): number => a.data[i * a.shape[1] + j];
export const map = (a: Tensor, f: (x: number, i: number, j: number) => number): Tensor =>
  build(a.shape[0], a.shape[1], (i, j) => f(get(a, i, j), i, j));
export const f64 = (rows: number[][]): Tensor => build(rows.length, rows[0].length, (i, j) => rows[i][j]);
export const vector = (values: ArrayLike<number>): Tensor => ({
  data: Float64Array.from(values),
  shape: [values.length],
});
export const gaussian = (m: number, n: number, seed = 0): Tensor => randomNormal([m, n], { seed, dtype: 'f64' });
export const transposed = (a: Tensor): Tensor => build(a.shape[1], a.shape[0], (i, j) => get(a, j, i));
export const identity = (n: number): Tensor => build(n, n, (i, j) => Number(i === j));
export const scaleColumns = (a: Tensor, s: Tensor): Tensor => map(a, (x, _, j) => x * s.data[j]);
export const symmetrized = (a: Tensor): Tensor => map(a, (x, i, j) => (i < j ? get(a, j, i) : x));
export const frobenius = (a: Tensor): number => Math.sqrt((a.data as Float64Array).reduce((sum, x) => sum + x * x, 0));

export function largest({ data }: Tensor): number {
  let most = 0;
  for (let at = 0; at < data.length; at++) most = Math.max(most, Math.abs(data[at]));
  return most;
}

export function times(a: Tensor, b: Tensor): Tensor {
  const [[m, inner], n, x, y] = [a.shape, b.shape[1], a.data, b.data];
  expect(b.shape[0]).toBe(inner);
  const data = new Float64Array(m * n);
  for (let i = 0; i < m; i++) {
    for (let k = 0; k < inner; k++) for (let j = 0; j < n; j++) data[i * n + j] += x[i * inner + k] * y[k * n + j];
  }
  return { data, shape: [m, n] };
}

/** The error is relative to the largest expected entry. */
export function expectClose(actual: Tensor, expected: Tensor, tolerance = 1e-13): void {
  expect(actual.shape).toEqual(expected.shape);
  let error = 0;
  for (let at = 0; at < actual.data.length; at++)
    error = Math.max(error, Math.abs(actual.data[at] - expected.data[at]));
  expect(error).toBeLessThanOrEqual(tolerance * largest(expected));
}

/** Rounding in a sum grows with its length. */
export function expectOrthonormalColumns(q: Tensor, tolerance = Math.max(2e-14, q.shape[0] * Number.EPSILON)): void {
  expectClose(times(transposed(q), q), identity(q.shape[1]), tolerance);
}

/** Three random reflections times a matrix. */
function reflected(a: Tensor, seed: number): Tensor {
  return [0, 1, 2].reduce((q, round) => {
    const v = gaussian(a.shape[0], 1, seed + round / 4);
    const [w, tau] = [times(transposed(v), q), 2 / frobenius(v) ** 2];
    return map(q, (x, i, j) => x - tau * v.data[i] * w.data[j]);
  }, a);
}

/** A matrix with the given singular values; or, with equal seeds, eigenvalues. */
export function planted(m: number, n: number, values: number[], leftSeed = 1, rightSeed = 2): Tensor {
  const diagonal = build(n, m, (i, j) => (i === j ? (values[i] ?? 0) : 0));
  return reflected(transposed(reflected(diagonal, rightSeed)), leftSeed);
}

/** Families that stress deflation, scaling and the choice of reflectors. */
export const FAMILIES: Record<string, (m: number, n: number, seed: number) => Tensor> = {
  gaussian,
  zero: (m, n) => build(m, n, () => 0),
  ones: (m, n) => build(m, n, () => 1),
  identity: (m, n) => build(m, n, (i, j) => Number(i === j)),
  shift: (m, n) => build(m, n, (i, j) => Number(Math.abs(i - j) === 1)),
  hilbert: (m, n) => build(m, n, (i, j) => 1 / (i + j + 1)),
  lowRank: (m, n, seed) => times(gaussian(m, 3, seed), gaussian(3, n, seed + 1)),
  sparse: (m, n, seed) => map(gaussian(m, n, seed), (x) => Math.trunc(x / 1.8)),
  gradedDown: (m, n, seed) => map(gaussian(m, n, seed), (x, i, j) => x * 10 ** (-3 * (i + j))),
  gradedUp: (m, n, seed) => map(gaussian(m, n, seed), (x, i, j) => x * 10 ** (i + j - m - n)),
  wild: (m, n, seed) => map(gaussian(m, n, seed), (x) => x * 10 ** (-300 * Math.abs(Math.sin(1e4 * x)) ** 4)),
  nearIdentity: (m, n, seed) => map(gaussian(m, n, seed), (x, i, j) => Number(i === j) + x * 10 ** -(8 + (seed % 9))),
  gluedWilkinson: (m, n) =>
    build(m, n, (i, j) =>
      i === j ? Math.abs((i % 21) - 10) : Math.abs(i - j) > 1 ? 0 : Math.max(i, j) % 21 ? 1 : 1e-9,
    ),
};

const size = fc.oneof(fc.integer({ min: 0, max: 9 }), fc.integer({ min: 10, max: 70 }));

export const cases = fc.record({
  family: fc.constantFrom(...Object.keys(FAMILIES)),
  m: size,
  n: size,
  seed: fc.nat(1000),
  factor: fc.constantFrom(1, 1e-200, 1e200, 1e300),
});

/** A family's matrix, with `factor` as its largest entry. */
export function sample(family: string, m: number, n: number, seed: number, factor = 1): Tensor {
  const a = FAMILIES[family](m, n, seed);
  const size = largest(a) || 1;
  return map(a, (x) => (x / size) * factor);
}

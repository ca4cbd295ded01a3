import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { cholesky, choleskySolve, lstsq, pinv, solve, solveTriangular } from '../../src/linalg/index.js';
import {
  build,
  expectClose,
  f64,
  gaussian,
  identity,
  map,
  planted,
  symmetrized,
  times,
  transposed,
  vector,
} from './support.js';

const systems = fc.record({
  n: fc.integer({ min: 0, max: 110 }),
  sides: fc.constantFrom(0, 1, 2, 37),
  seed: fc.nat(1000),
  factor: fc.constantFrom(1, 1e-200, 1e200),
});
const ramp = (length: number) => Array.from({ length }, (_, i) => 1 + i / length);
const numRuns = 40;

describe('square systems', () => {
  test('solve recovers a planted solution', () => {
    const property = fc.property(systems, ({ n, sides, seed, factor }) => {
      const [a, x] = [map(gaussian(n, n, seed), (entry) => entry * factor), gaussian(n, sides, seed + 1)];
      expectClose(solve(a, times(a, x)), x, 1e-9);
    });
    fc.assert(property, { numRuns });
  });

  test('solve is not troubled by the scales of rows and columns', () => {
    const [a, x] = [planted(30, 30, ramp(30)), gaussian(30, 1)];
    const grade = (i: number) => 10 ** (10 * i - 150);
    const byRows = map(a, (entry, i) => entry * grade(i));
    expectClose(solve(byRows, times(byRows, x)), x);
    const byColumns = map(a, (entry, _, j) => entry * grade(j));
    expectClose(
      map(solve(byColumns, times(a, x)), (entry, i) => entry * grade(i)),
      x,
      1e-12,
    );
  });

  test('solve refuses any matrix of deficient rank, but not one that is only ill-conditioned', () => {
    const property = fc.property(systems, ({ n, seed }) => {
      const a = times(gaussian(n + 1, n, seed), gaussian(n, n + 1, seed + 1));
      expect(() => solve(a, gaussian(n + 1, 1))).toThrow(/is singular/);
    });
    fc.assert(property, { numRuns });
    expect(() =>
      solve(
        build(3, 3, (i, j) => 3 * i + j + 1),
        vector([1, 2, 3]),
      ),
    ).toThrow(/is singular/);
    const hilbert = build(10, 10, (i, j) => 1 / (i + j + 1));
    const b = times(hilbert, gaussian(10, 1));
    expectClose(times(hilbert, solve(hilbert, b)), b);
  });

  test('cholesky factors, and choleskySolve solves', () => {
    const property = fc.property(systems, ({ n, sides, seed, factor }) => {
      const a = map(symmetrized(planted(n, n, ramp(n), seed, seed)), (entry) => entry * factor);
      const [l, x] = [cholesky(a), gaussian(n, sides, seed)];
      expectClose(times(l, transposed(l)), a);
      expectClose(choleskySolve(l, times(a, x)), x);
    });
    fc.assert(property, { numRuns });
  });

  test('solveTriangular finds the triangle, or uses only the one that is named', () => {
    const property = fc.property(
      systems,
      fc.boolean(),
      fc.boolean(),
      ({ n, sides, seed, factor }, lower, transpose) => {
        const full = map(gaussian(n, n, seed), (entry, i, j) => factor * (i === j ? 2 : entry / n));
        const [t, x] = [map(full, (entry, i, j) => (i === j || i > j === lower ? entry : 0)), gaussian(n, sides)];
        const b = times(transpose ? transposed(t) : t, x);
        expectClose(solveTriangular(t, b, { transpose }), x);
        expectClose(solveTriangular(full, b, { lower, transpose }), x);
      },
    );
    fc.assert(property, { numRuns });
  });
});

describe('least squares', () => {
  test('pinv inverts the planted values, and lstsq applies it', () => {
    const property = fc.property(systems, fc.nat(60), fc.nat(60), ({ n, sides, seed, factor }, m, rank) => {
      const values = ramp(Math.min(m, n, rank)).map((value) => value * factor);
      const [a, b] = [planted(m, n, values, seed, seed + 1), gaussian(m, sides)];
      const inverse = planted(
        n,
        m,
        values.map((value) => 1 / value),
        seed + 1,
        seed,
      );
      expectClose(pinv(a), inverse);
      expectClose(lstsq(a, b), times(inverse, b), 1e-11);
    });
    fc.assert(property, { numRuns });
  });

  test('the cutoff is relative to the largest singular value', () => {
    const a = f64([
      [100, 0],
      [0, 0.5],
    ]);
    expectClose(times(a, pinv(a, { cutoff: 0.001 })), identity(2));
    expectClose(lstsq(a, vector([100, 1]), { cutoff: 0.01 }), vector([1, 0]));
  });

  test('the rounding of f32 input does not count as rank', () => {
    const a = planted(40, 30, [2, 1]);
    expectClose(pinv({ ...a, data: Float32Array.from(a.data) }), pinv(a), 1e-6);
  });
});

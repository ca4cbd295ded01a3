import { describe, expect, test } from 'vitest';
import type { Tensor } from '../../src/index.js';
import { eigh, qr, type Svd, singularValues, svd } from '../../src/linalg/index.js';
import {
  build,
  expectClose,
  expectOrthonormalColumns,
  f64,
  frobenius,
  gaussian,
  get,
  map,
  planted,
  scaleColumns,
  times,
  transposed,
  vector,
} from './support.js';

const decay = (length: number, ratio: number) => Array.from({ length }, (_, i) => ratio ** i);

function relativeError(a: Tensor, { u, s, vt }: Svd): number {
  return frobenius(map(times(scaleColumns(u, s), vt), (x, i, j) => x - get(a, i, j))) / frobenius(a);
}

describe('planted spectra', () => {
  test('singular values that a Gram matrix would lose', () => {
    const values = decay(15, 0.1);
    expectClose(singularValues(planted(200, 15, values)), vector(values), 2e-15);
  });

  test('a diagonal keeps every value, whatever the range', () => {
    const a = f64([
      [1e-100, 0, 0],
      [0, -1e100, 0],
      [0, 0, 3],
    ]);
    expect([...eigh(a).values.data]).toEqual([3, 1e-100, -1e100]);
    const ratios = [1e100, 3, 1e-100].map((value, at) => singularValues(a).data[at] / value);
    expectClose(vector(ratios), vector([1, 1, 1]), 1e-15);
  });

  test.each([1e-310, 1e307])('entries near %d', (size) => {
    const a = map(
      f64([
        [3, 4],
        [4, -3],
      ]),
      (x) => x * size,
    );
    expectClose(svd(a).s, vector([5 * size, 5 * size]));
    expectClose(eigh(a).values, vector([5 * size, -5 * size]));
    expectClose(
      qr(a).r,
      f64([
        [5 * size, 0],
        [0, 5 * size],
      ]),
    );
  });

  test('the top eigenpairs are a prefix of them all', () => {
    const values = Array.from({ length: 90 }, (_, i) => 10 - i);
    const a = planted(90, 90, values, 4, 4);
    const [all, top] = [eigh(a), eigh(a, { rank: 7 })];
    expectClose(all.values, vector(values));
    expectClose(top.values, vector(values.slice(0, 7)));
    expectClose(
      top.vectors,
      build(90, 7, (i, j) => get(all.vectors, i, j)),
    );
    expect(eigh(a, { rank: 1000 }).vectors.shape).toEqual([90, 90]);
  });

  test('a matrix too large for the kernels that are kept', () => {
    const values = Array.from({ length: 560 }, (_, i) => 560 - i);
    const a = planted(560, 560, values, 4, 4);
    expectClose(singularValues(a), vector(values));
    expectClose(eigh(a, { rank: 3 }).values, vector([560, 559, 558]));
  });

  test('a 3 x 4,718,592 matrix', () => {
    const n = 4718592;
    const { s, vt } = svd(build(3, n, (i, j) => (j % 3 === i ? i + 1 : 0)));
    expectClose(s, vector([3, 2, 1].map((value) => value * Math.sqrt(n / 3))));
    expect(vt.shape).toEqual([3, n]);
    expect(get(vt, 0, n - 1)).toBeCloseTo(Math.sqrt(3 / n), 14);
  });
});

describe.each(['exact', 'randomized'] as const)('the %s truncated SVD', (method) => {
  const values = decay(120, 0.7);

  test.each([
    [150, 120],
    [120, 150],
  ])('finds the leading triplets of %d x %d', (m, n) => {
    const a = planted(m, n, values);
    const result = svd(a, { rank: 8, method });
    expectClose(result.s, vector(values.slice(0, 8)), 1e-10);
    expectOrthonormalColumns(result.u);
    expectOrthonormalColumns(transposed(result.vt));
    expect(relativeError(a, result)).toBeCloseTo(0.7 ** 8, 9);
  });

  test.each([0.5, 1e-3, 1e-11])('keeps the fewest values for a tolerance of %d', (tolerance) => {
    const a = planted(150, 120, values);
    const result = svd(a, { tolerance, method });
    expect(result.s.shape).toEqual([Math.ceil(Math.log(tolerance) / Math.log(0.7))]);
    expect(relativeError(a, result)).toBeLessThanOrEqual(tolerance);
    expect(svd(a, { tolerance, rank: 1, method }).s.shape).toEqual([1]);
  });

  test('meets a tolerance on a flat spectrum', () => {
    const a = gaussian(100, 90);
    for (const tolerance of [0.8, 0.1]) expect(relativeError(a, svd(a, { tolerance, method }))).toBeLessThan(tolerance);
  });

  test.each([0, 1e-200, 1e200])('handles deficient rank at a scale of %d', (size) => {
    const a = planted(60, 50, [2 * size, size]);
    const { u, s } = svd(a, { rank: 4, method });
    expectClose(s, vector([2 * size, size, 0, 0]));
    expectOrthonormalColumns(u);
    expect(svd(a, { tolerance: 1e-9, method }).s.shape).toEqual([size === 0 ? 1 : 2]);
  });

  test('lowers a rank that is too high', () => {
    expect(svd(gaussian(5, 3), { rank: 9, method }).vt.shape).toEqual([3, 3]);
    expect(svd(gaussian(0, 3), { rank: 9, method }).vt.shape).toEqual([0, 3]);
  });
});

test('the randomised SVD follows its seed, and improves with iterations and oversampling', () => {
  const a = gaussian(80, 80);
  const run = (options = {}) => svd(a, { rank: 5, method: 'randomized', ...options });
  expect(run({ seed: 1 })).toEqual(run({ seed: 1 }));
  expect(run({ seed: 1 })).not.toEqual(run({ seed: 2 }));
  expect(relativeError(a, run({ iterations: 6 }))).toBeLessThan(relativeError(a, run()));
  expect(relativeError(a, run({ oversampling: 0 }))).toBeGreaterThan(relativeError(a, run()));
});

test.each([1, 1e-200, 1e300])('the randomised SVD leaves an input of scale %d alone', (size) => {
  const make = () => map(gaussian(50, 50), (x) => x * size);
  const a = make();
  for (const options of [{ rank: 2 }, { rank: 50 }, { tolerance: 0.5 }]) svd(a, { method: 'randomized', ...options });
  expect(a).toEqual(make());
});

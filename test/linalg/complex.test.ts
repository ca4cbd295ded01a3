/** Complex matrices are checked as their real embeddings, with the plain loops of `support.ts`. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { cast, type Tensor } from '../../src/index.js';
import * as linalg from '../../src/linalg/index.js';
import * as plain from './support.js';

const { build, get, times, transposed, expectClose, sample } = plain;

function complexOf(real: Tensor, imaginary: Tensor): Tensor {
  const [m, n] = real.shape;
  const { data } = build(m, 2 * n, (i, j) => get(j % 2 === 0 ? real : imaginary, i, j >> 1));
  return { dtype: 'c128', data, shape: [m, n] } as Tensor;
}

/** Each entry a + bi as [[a, -b], [b, a]]. Products and adjoints carry over. */
function embedded(z: Tensor): Tensor {
  expect(z).toHaveProperty('dtype', 'c128');
  const [m, n = 1] = z.shape;
  const part = (i: number, j: number, at: number): number => z.data[2 * ((i >> 1) * n + (j >> 1)) + at];
  return build(2 * m, 2 * n, (i, j) => (i % 2 === j % 2 ? part(i, j, 0) : part(i, j, 1) * (i % 2 === 0 ? -1 : 1)));
}

const unembedded = (a: Tensor): Tensor =>
  complexOf(
    ...([0, 1].map((at) => build(a.shape[0] / 2, a.shape[1] / 2, (i, j) => get(a, 2 * i + at, 2 * j))) as [
      Tensor,
      Tensor,
    ]),
  );

const twice = ({ data }: Tensor): Tensor => plain.vector(Array.from(data).flatMap((value) => [value, value]));
const gaussian = (m: number, n: number, seed = 0): Tensor =>
  complexOf(plain.gaussian(m, n, seed), plain.gaussian(m, n, seed + 100));

function hermitian(z: Tensor): Tensor {
  const a = embedded(z);
  return unembedded(plain.map(a, (x, i, j) => x / 2 + get(a, j, i) / 2));
}

const matrices = fc
  .tuple(plain.cases, fc.constantFrom(...Object.keys(plain.FAMILIES)))
  .map(([{ family, m, n, seed, factor }, other]) => {
    const make = (rows: number, columns: number): Tensor =>
      complexOf(sample(family, rows, columns, seed, factor), sample(other, rows, columns, seed + 1, factor));
    return { z: make(m >> 1, n >> 1), square: make(m >> 1, m >> 1) };
  });

function expectSvd(z: Tensor, options = {}): void {
  const { u, s, vt } = linalg.svd(z, options);
  expectClose(times(plain.scaleColumns(embedded(u), twice(s)), embedded(vt)), embedded(z));
  plain.expectOrthonormalColumns(embedded(u));
  plain.expectOrthonormalColumns(transposed(embedded(vt)));
}

function expectQr(z: Tensor): void {
  const { q, r } = linalg.qr(z);
  const triangle = embedded(r);
  expectClose(times(embedded(q), triangle), embedded(z));
  plain.expectOrthonormalColumns(embedded(q));
  expect(plain.largest(plain.map(triangle, (x, i, j) => (i > j ? x : i === j ? Math.min(x, 0) : 0)))).toBe(0);
}

function expectEigh(z: Tensor): void {
  const { values, vectors } = linalg.eigh(z);
  const basis = embedded(vectors);
  expectClose(times(plain.scaleColumns(basis, twice(values)), transposed(basis)), embedded(z));
  plain.expectOrthonormalColumns(basis);
}

test('svd, qr and eigh factor complex matrices of any shape, rank and scale', () => {
  const property = fc.property(matrices, ({ z, square }) => {
    expectSvd(z);
    expectClose(twice(linalg.singularValues(z)), linalg.singularValues(embedded(z)));
    expectQr(z);
    expectEigh(hermitian(square));
  });
  fc.assert(property, { seed: 1, numRuns: 80 });
});

test('so they do with several blocks, panels and leaves', () => {
  expectSvd(gaussian(70, 90));
  expectQr(gaussian(90, 70));
  expectEigh(hermitian(gaussian(70, 70)));
  const lowRank = unembedded(times(embedded(gaussian(60, 4)), embedded(gaussian(4, 50, 1))));
  expectSvd(lowRank, { method: 'randomized', tolerance: 1e-10 });
});

test("the Pauli matrix Y has NumPy's eigenpairs, with the largest entry of each positive", () => {
  const { values, vectors } = linalg.eigh(
    complexOf(
      plain.f64([
        [0, 0],
        [0, 0],
      ]),
      plain.f64([
        [0, -1],
        [1, 0],
      ]),
    ),
  );
  expectClose(values, plain.vector([1, -1]));
  expectClose(plain.vector(vectors.data), plain.vector([1, 0, 1, 0, 0, 1, 0, -1].map((x) => x * Math.SQRT1_2)));
});

test('each solve takes complex matrices and right-hand sides', () => {
  const a = gaussian(20, 20);
  const b = gaussian(20, 3, 1);
  const expectSolves = (matrix: Tensor, x: Tensor, side = b) =>
    expectClose(times(matrix, embedded(x)), embedded(side), 1e-10);
  expectSolves(embedded(a), linalg.solve(a, b));
  expectSolves(embedded(a), linalg.lstsq(a, b));
  const real = plain.gaussian(20, 20);
  expectSolves(embedded(cast(real, 'c128')), linalg.solve(real, b));
  expectSolves(embedded(a), linalg.solve(a, real), cast(real, 'c128'));

  const gram = times(embedded(a), transposed(embedded(a)));
  const l = linalg.cholesky(unembedded(gram));
  expectClose(times(embedded(l), transposed(embedded(l))), gram);
  expectSolves(gram, linalg.choleskySolve(l, b));

  const lower = plain.map(embedded(a), (x, i, j) => (j >> 1 > i >> 1 ? 0 : x + 9 * Number(i === j)));
  expectSolves(lower, linalg.solveTriangular(unembedded(lower), b));
  const unconjugated = plain.map(lower, (_, i, j) => get(lower, (j & ~1) + (i % 2), (i & ~1) + (j % 2)));
  expectSolves(unconjugated, linalg.solveTriangular(unembedded(lower), b, { transpose: true }));

  const tall = gaussian(9, 4);
  expectClose(embedded(linalg.pinv(tall)), linalg.pinv(embedded(tall)));
});

test('results keep the precision, and errors name complex entries', () => {
  const { u, s } = linalg.svd(cast(gaussian(3, 2), 'c64'));
  expect([u, s]).toEqual([
    { dtype: 'c64', data: expect.any(Float32Array), shape: [3, 2] },
    { data: expect.any(Float32Array), shape: [2] },
  ]);
  expect(linalg.solve(gaussian(2, 2), plain.vector([1, 2]))).toMatchObject({ dtype: 'c128', shape: [2] });
  const symmetric = complexOf(
    plain.identity(2),
    plain.f64([
      [0, 2],
      [2, 0],
    ]),
  );
  expect(() => linalg.eigh(symmetric)).toThrow('Hermitian, but entry [0, 1] is 0 + 2i and entry [1, 0] is 0 + 2i');
  expect(() =>
    linalg.cholesky(
      complexOf(
        plain.identity(2),
        plain.f64([
          [0, 2],
          [-2, 0],
        ]),
      ),
    ),
  ).toThrow('leading 2 x 2 block');
  expect(() =>
    linalg.qr(
      complexOf(
        plain.identity(2),
        plain.f64([
          [0, 0],
          [-Infinity, 0],
        ]),
      ),
    ),
  ).toThrow('entry [1, 0] is 0 - Infinityi');
});

import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Factorized, kroneckerSum, lowRank, tt, ttMatrix, ttRound, tucker } from '../../src/decompose/index.js';
import { add, kron, reshape, type Tensor, transpose, ttChain, ttMatrixChain } from '../../src/index.js';
import { singularValues } from '../../src/linalg/index.js';
import {
  distance,
  expectOrthonormalColumns,
  noisy,
  normOf,
  planted,
  random,
  randomFactors,
  refusal,
} from './helpers.js';

/** The relative error of the best approximation of a matrix at a rank. */
const tail = (matrix: Tensor, rank: number): number =>
  Math.hypot(...singularValues(matrix).data.slice(rank)) / normOf(matrix);

const cases = fc.record({
  // Each new shape compiles dozens of kernels, so there are two: a plain one, and one with an axis of size 1.
  shape: fc.constantFrom([4, 3, 5], [2, 1, 5, 3]),
  rank: fc.constantFrom(1, 3),
  tolerance: fc.constantFrom(0, 0.1, 0.5, 1),
  seed: fc.nat(),
});

test('lowRank is the truncated SVD', async () => {
  const x = random([12, 9]);
  const fit = await lowRank(x, { rank: 4 });
  expect(fit).toMatchObject({ format: 'lowRank', ranks: [4], parameters: 84, bytes: 672, converged: true });
  expect(fit.error).toBeCloseTo(tail(x, 4), 12);
  expectOrthonormalColumns(transpose(fit.factors[1]));
});

test('lowRank regroups axes', async () => {
  const x = planted('car,rb->abc', [
    [4, 5, 2],
    [2, 6],
  ]);
  const fit = await lowRank(x, { tolerance: 1e-9, axis: [-1, 0] });
  expect(fit.factors.map(({ shape }) => shape)).toEqual([
    [4, 5, 2],
    [2, 6],
  ]);
  expect(distance(fit.toTensor(), x)).toBeLessThan(1e-12);
});

test('kroneckerSum finds a planted sum', async () => {
  const [a, b, c, d] = randomFactors([
    [3, 2],
    [4, 5],
    [3, 2],
    [4, 5],
  ]);
  const x = add(kron(a, b), kron(c, d));
  const fit = await kroneckerSum(x, {
    tolerance: 1e-9,
    split: [
      [3, 4],
      [2, 5],
    ],
  });
  expect(fit.factors.map(({ shape }) => shape)).toEqual([
    [2, 3, 2],
    [2, 4, 5],
  ]);
  expect(distance(fit.toTensor(), x)).toBeLessThan(1e-12);
});

test('tucker finds planted ranks, with orthonormal factors', async () => {
  const x = planted('pqr,ip,jq,kr->ijk', [
    [2, 3, 4],
    [8, 2],
    [9, 3],
    [7, 4],
  ]);
  const fit = await tucker(x, { tolerance: 1e-9 });
  expect(fit).toMatchObject({ ranks: [2, 3, 4], converged: true });
  expect(distance(fit.toTensor(), x)).toBeLessThan(1e-12);
  fit.factors.slice(1).forEach(expectOrthonormalColumns);
});

test('Tucker-2 of a 64 x 64 x 3 x 3 kernel at ranks 10 is 16.91 times smaller', async () => {
  const fit = await tucker(random([64, 64, 3, 3]), { rank: 10, axis: [0, 1], maxIterations: 1 });
  expect(fit.factors[0].shape).toEqual([10, 10, 3, 3]);
  expect(fit.parameters).toBe(2180);
  expect(36864 / fit.parameters).toBeCloseTo(16.91, 2);
});

test('the HOSVD is within its bounds, and HOOI improves on it', async () => {
  const property = fc.asyncProperty(cases, async ({ shape, rank, tolerance, seed }) => {
    const x = random(shape, seed);
    const { ranks, error } = await tucker(x, { rank, maxIterations: 0 });
    const leading = (axis: number) => transpose(x, [axis, ...[...shape.keys()].toSpliced(axis, 1)]);
    const tails = shape.map((size, axis) => tail(reshape(leading(axis), [size, -1]), ranks[axis]));
    expect(error).toBeLessThan(Math.hypot(...tails) + 1e-12);
    expect(error).toBeGreaterThan(Math.max(...tails) - 1e-12);
    expect((await tucker(x, { rank, maxIterations: 3 })).error).toBeLessThan(error + 1e-12);
    expect((await tucker(x, { tolerance, maxIterations: 0 })).error).toBeLessThan(tolerance + 1e-12);
  });
  await fc.assert(property, { numRuns: 5 });
});

test('tt finds planted ranks, with orthonormal cores', async () => {
  const x = ttChain(
    randomFactors([
      [1, 5, 2],
      [2, 6, 4],
      [4, 4, 3],
      [3, 5, 1],
    ]),
  );
  const fit = await tt(x, { tolerance: 1e-9 });
  expect(fit.ranks).toEqual([1, 2, 4, 3, 1]);
  expect(distance(ttChain(fit.factors), x)).toBeLessThan(1e-12);
  fit.factors.slice(0, -1).forEach(expectOrthonormalColumns);
});

test('TT-SVD is within its bounds', async () => {
  const property = fc.asyncProperty(cases, async ({ shape, rank, tolerance, seed }) => {
    const x = random(shape, seed);
    const { ranks, error } = await tt(x, { rank });
    const rows = (cut: number) => shape.slice(0, cut).reduce((a, b) => a * b);
    const tails = ranks.slice(1, -1).map((kept, at) => tail(reshape(x, [rows(at + 1), -1]), kept));
    expect(error).toBeLessThan(Math.hypot(...tails) + 1e-12);
    expect(error).toBeGreaterThan(Math.max(...tails) - 1e-12);
    expect((await tt(x, { tolerance })).error).toBeLessThan(tolerance + 1e-12);
  });
  await fc.assert(property, { numRuns: 8 });
});

test('TT ranks that are too high are lowered and reported', async () => {
  const x = random([2, 3, 4]);
  expect(await tt(x, { rank: [1, 9, 9, 1] })).toMatchObject({ ranks: [1, 2, 4, 1], loweredFrom: [1, 9, 9, 1] });
  expect((await tt(x, { rank: [2, 3] })).loweredFrom).toBeUndefined();
});

test('tt gives each part of each axis a core', async () => {
  const fit = await tt(random([12, 7]), { tolerance: 0, split: 2 });
  expect(fit.factors.map(({ shape }) => shape[1])).toEqual([3, 4, 2, 4]);
  expect(fit.shape).toEqual([12, 7]);
  expect(fit.error).toBeLessThan(1e-12);
});

test('ttMatrix finds planted ranks', async () => {
  const x = ttMatrixChain(
    randomFactors([
      [1, 2, 3, 2],
      [2, 3, 3, 3],
      [3, 4, 3, 1],
    ]),
  );
  const fit = await ttMatrix(x, { tolerance: 1e-9, split: 3 });
  expect(fit.ranks).toEqual([1, 2, 3, 1]);
  expect(distance(ttMatrixChain(fit.factors), x)).toBeLessThan(1e-12);
});

test('ttMatrix pads prime sizes and crops them again', async () => {
  const x = random([13, 31]);
  expect(distance((await ttMatrix(x, { tolerance: 0 })).toTensor(), x)).toBeLessThan(1e-12);
});

test('ttRound agrees with TT-SVD, and knows its error', async () => {
  const x = noisy(
    ttChain(
      randomFactors([
        [1, 5, 2],
        [2, 6, 3],
        [3, 4, 2],
        [2, 5, 1],
      ]),
    ),
    0.01,
  );
  const train = await tt(x, { tolerance: 0 });
  for (const options of [{ rank: 2 }, { tolerance: 0.05 }, { ratio: 6 }]) {
    const [rounded, direct] = [await ttRound(train, options), await tt(x, options)];
    expect(rounded.ranks).toEqual(direct.ranks);
    expect(rounded.error).toBeCloseTo(distance(rounded.toTensor(), x), 10);
    expect(rounded.error).toBeCloseTo(direct.error, 10);
  }
});

test('ttRound takes cores that are not orthogonal', async () => {
  const train = await ttMatrix(random([13, 8]), { rank: 4 });
  const other = train.withFactors(randomFactors(train.factors.map(({ shape }) => shape)));
  const rounded = await ttRound(other, { tolerance: 0 });
  expect(distance(rounded.toTensor(), other.toTensor())).toBeLessThan(1e-12);
});

test('ttRound takes your own cores, of a tensor too large to form', async () => {
  const cores = Array.from({ length: 24 }, (_, at) => random([at === 0 ? 1 : 6, 4, at === 23 ? 1 : 6], at));
  const { ranks, error } = await ttRound(cores, { tolerance: 1e-10 });
  expect(ranks).toEqual([1, 4, ...Array(21).fill(6), 4, 1]);
  expect(error).toBeLessThan(1e-10);
  await expect(ttRound(cores.slice(1), { rank: 2 })).rejects.toEqual(refusal('shape', /1 at both ends/));
  await expect(ttRound(new Factorized('ij->ij', [random([2, 2])]), { rank: 1 })).rejects.toEqual(
    refusal('argument', /'network'/),
  );
});

test('a ratio spends its budget, also where the cheapest ranks to raise cannot be used', async () => {
  for (const [shape, ratio] of [
    [[64, 172], 1 / 0.6],
    [[64, 64], 10],
  ] as const) {
    const budget = (shape[0] * shape[1]) / ratio;
    const { parameters } = await tt(random([...shape]), { ratio, split: 3 });
    expect(parameters).toBeLessThanOrEqual(budget);
    expect(parameters).toBeGreaterThan(0.9 * budget);
  }
});

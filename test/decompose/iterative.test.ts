import { expect, test } from 'vitest';
import { cp, Factorized, fitNetwork, quantize, tensorRing } from '../../src/decompose/index.js';
import { einsum, norm, ones, tensor, ttChain } from '../../src/index.js';
import { distance, noisy, normOf, planted, random, randomFactors, refusal } from './helpers.js';

const rankThree = planted('ir,jr,kr->ijk', [
  [8, 3],
  [7, 3],
  [6, 3],
]);

test('cp finds planted factors, and balances them', async () => {
  const fit = await cp(rankThree, { rank: 3 });
  expect(fit).toMatchObject({ ranks: [3], converged: true });
  expect(fit.error).toBeLessThan(1e-6);
  const [a, b, c] = fit.factors.map((factor) => norm(factor, { axis: 0 }));
  expect(distance(a, b) + distance(a, c)).toBeLessThan(1e-9);
});

test('cp finds the lowest rank within a tolerance', async () => {
  const fit = await cp(noisy(rankThree, 0.01), { tolerance: 0.011 });
  expect(fit).toMatchObject({ ranks: [3], converged: true });
  expect(fit.error).toBeLessThan(0.011 + 1e-9);
});

test('rank-2 CP of ones is finite and exact', async () => {
  const fit = await cp(ones([2, 3, 4]), { rank: 2 });
  expect(fit.factors.every(({ data }) => data.every(Number.isFinite))).toBe(true);
  expect(fit.error).toBeLessThan(1e-5);
});

test('the correction shrinks terms that cancel, and keeps the error', async () => {
  // This tensor has rank 3, and is a limit of rank-2 tensors whose terms grow without bound.
  const x = tensor([0, 1, 1, 0, 1, 0, 0, 0], [2, 2, 2], { dtype: 'f64' });
  const [plain, corrected] = [await cp(x, { rank: 2, correction: false }), await cp(x, { rank: 2, correction: 0.5 })];
  expect(corrected.error / plain.error).toBeCloseTo(1.5, 3);
  expect(normOf(corrected.factors[0])).toBeLessThan(0.98 * normOf(plain.factors[0]));
});

test('CP of a 64 x 64 x 9 kernel at ratio 2 has rank 134, and 9,179 bytes at 4 bits', async () => {
  const fit = await cp(random([64, 64, 9]), { ratio: 2, maxIterations: 1 });
  expect(fit).toMatchObject({ ranks: [134], parameters: 18358, converged: false });
  const packed = fit.withFactors(fit.factors.map((factor) => quantize(factor, { bits: 4 })));
  expect(packed.bytes).toBe(9179 + 3 * 4);
});

test('a fit depends on its seed alone', async () => {
  const run = async (seed: number) => (await cp(rankThree, { rank: 2, seed, maxIterations: 3 })).factors;
  expect(await run(1)).toEqual(await run(1));
  expect(await run(1)).not.toEqual(await run(2));
});

test('tensorRing finds a planted ring', async () => {
  const x = ttChain(
    randomFactors([
      [2, 6, 2],
      [2, 7, 3],
      [3, 8, 2],
      [2, 6, 2],
    ]),
  );
  const fit = await tensorRing(x, { rank: [2, 2, 3, 2, 2] });
  expect(fit).toMatchObject({ ranks: [2, 2, 3, 2, 2], converged: true });
  expect(distance(ttChain(fit.factors), x)).toBeLessThan(1e-5);
});

test('fitNetwork takes all three notations', async () => {
  const x = planted('ia,jab,kb->ijk', [
    [5, 2],
    [6, 2, 3],
    [7, 3],
  ]);
  const lists = {
    inputs: [
      [0, 3],
      [1, 3, 4],
      [2, 4],
    ],
  };
  for (const expression of ['ia,jab,kb->ijk', '[i, a], [j, a, b], [k, b] -> [i, j, k]', lists]) {
    const fit = await fitNetwork(expression, x, { rank: [2, 3] });
    expect(fit).toMatchObject({ expression, format: 'network', ranks: [2, 3], converged: true });
    expect(distance(einsum(expression, ...fit.factors), x)).toBeLessThan(1e-6);
  }
});

test('fitNetwork fits groups, shared indices and index expressions', async () => {
  const monarch = '[(a b), c], [c, a, d] -> [(a b), (c d)]';
  const x = einsum(monarch, random([6, 2], 1), random([2, 2, 4], 2));
  expect((await fitNetwork(monarch, x, { sizes: { a: 2, c: 2 } })).error).toBeLessThan(1e-6);

  const [circulant, shapes] = ['[(i - j) % 8], [j] -> [i, j]', [[8], [8]]];
  const y = new Factorized(circulant, randomFactors(shapes));
  expect((await fitNetwork(circulant, y, { shapes })).error).toBeLessThan(1e-6);
});

test('fitNetwork says what it lacks', async () => {
  const x = random([4, 6]);
  await expect(fitNetwork('[(i - j) % 4] -> [i, j]', x)).rejects.toEqual(refusal('syntax', /give `shapes`/));
  await expect(fitNetwork('[a, j], [b] -> [(a b), j]', x)).rejects.toEqual(refusal('shape', /size of 'a'/));
  await expect(fitNetwork('ir,rj,k->ijk', x, { rank: 1 })).rejects.toEqual(refusal('shape', /3 axes/));
  await expect(fitNetwork('i,j->ij', x, { rank: 1 })).rejects.toEqual(refusal('argument', /no rank to choose/));
  await expect(fitNetwork('i,j->ij', x, { shapes: [[4], [5]] })).rejects.toEqual(refusal('shape', /\[4, 5\]/));
});

import { describe, expect, test } from 'vitest';
import {
  cp,
  type Decomposable,
  type DecomposeOptions,
  evbmf,
  fitNetwork,
  kroneckerSum,
  lowRank,
  splitSize,
  tensorRing,
  tt,
  ttMatrix,
  tucker,
} from '../../src/decompose/index.js';
import { add, cast, mul, type Progress, toStored, ttChain, zeros } from '../../src/index.js';
import { distance, noisy, planted, random, randomFactors, refusal } from './helpers.js';

const network = (x: Decomposable, options: DecomposeOptions) => fitNetwork('ir,jr->ij', x, options);

describe.each(Object.entries({ lowRank, cp, tucker, tt, ttMatrix, tensorRing, kroneckerSum, network }))(
  '%s',
  (_, fit) => {
    const x = random([9, 11]);

    test('meets a tolerance and a ratio, and measures its error', async () => {
      const close = await fit(x, { tolerance: 0.6 });
      expect(close.error).toBeLessThan(0.6 + 1e-9);
      expect(close.error).toBeCloseTo(distance(close.toTensor(), x), 12);
      expect((await fit(x, { ratio: 2, maxIterations: 3 })).parameters).toBeLessThanOrEqual(99 / 2);
    });

    test('lowers ranks that are too high', async () => {
      const { ranks, loweredFrom, error } = await fit(x, { rank: 1000 });
      expect(Math.max(...ranks)).toBeLessThanOrEqual(9);
      expect(loweredFrom).toContain(1000);
      expect(error).toBeLessThan(1e-5);
    });

    test('keeps the type, at any scale', async () => {
      const options = { rank: 1, maxIterations: 3 };
      const { error } = await fit(x, options);
      for (const scaled of [mul(x, 1e200), mul(x, 1e-200), cast(mul(x, 1e30), 'f32'), toStored(x, 'f16')]) {
        const found = await fit(scaled, options);
        expect(found.error).toBeCloseTo(error, 3);
        expect(found.factors[0].data).toBeInstanceOf(scaled.data instanceof Float64Array ? Float64Array : Float32Array);
      }
    });

    test('fits zeros', async () => {
      for (const options of [{ rank: 1 }, { rank: 'evbmf' as const }, { tolerance: 0.1 }]) {
        expect(await fit(zeros([9, 11]), options)).toMatchObject({ error: 0, converged: true });
      }
    });

    test('reports progress, and can be aborted', async () => {
      const seen: Progress[] = [];
      await fit(x, { rank: 1, maxIterations: 3, onProgress: (progress) => seen.push(progress) });
      expect(seen.map(({ done }) => done)).toEqual(seen.map(({ done }) => done).toSorted((a, b) => a - b));
      expect(seen.at(-1)?.done).toBe(seen[0].total);
      const controller = new AbortController();
      const options = { rank: 1, signal: controller.signal, onProgress: () => controller.abort(new Error('stopped')) };
      await expect(fit(x, options)).rejects.toThrow('stopped');
    });

    test('refuses bad input', async () => {
      const damaged = random([9, 11]);
      damaged.data[25] = Number.NaN;
      await expect(fit(damaged, { rank: 1 })).rejects.toEqual(
        refusal('argument', /entry \[2, 3\] of the tensor is NaN/),
      );
      await expect(fit(zeros([0, 3]), { rank: 1 })).rejects.toEqual(refusal('shape', /empty/));
      for (const [options, message] of [
        [{}, /exactly one .* given none/],
        [{ rank: 1, ratio: 2 }, /given `rank` and `ratio`/],
        [{ ratio: 50 }, /best possible is 4\.\d+/],
        [{ ratio: 0.5 }, /from 1 up/],
        [{ rank: 1.5 }, /whole number/],
        [{ rank: [1, 2, 3, 4, 5] }, /a list of/],
        [{ tolerance: Number.NaN }, /`tolerance`/],
        [{ ranks: 2 }, /Did you mean 'rank'/],
      ] as const) {
        await expect(fit(x, options as DecomposeOptions)).rejects.toEqual(refusal('argument', message));
      }
    });
  },
);

test('EVBMF finds a planted rank and the noise', () => {
  for (const [rows, columns, rank] of [
    [40, 100, 5],
    [100, 40, 12],
    [60, 60, 1],
  ]) {
    const signal = planted('ir,jr->ij', [
      [rows, rank],
      [columns, rank],
    ]);
    const found = evbmf(add(signal, mul(random([rows, columns], 7), 0.3)));
    expect(found.rank).toBe(rank);
    expect(found.noiseVariance / 0.09).toBeCloseTo(1, 0);
    expect(evbmf(signal).rank).toBe(rank);
    expect(evbmf(random([rows, columns])).rank).toBe(0);
  }
});

test("rank: 'evbmf' finds the planted ranks of each format", async () => {
  const ranksOf = async (fit: typeof network, x: ReturnType<typeof random>) =>
    (await fit(noisy(x, 0.05), { rank: 'evbmf', maxIterations: 1 })).ranks;
  const matrix = planted('ir,jr->ij', [
    [30, 4],
    [40, 4],
  ]);
  expect(await ranksOf(lowRank, matrix)).toEqual([4]);
  expect(await ranksOf(network, matrix)).toEqual([4]);
  expect(
    await ranksOf(
      cp,
      planted('ir,jr,kr->ijk', [
        [12, 3],
        [13, 3],
        [14, 3],
      ]),
    ),
  ).toEqual([3]);
  expect(
    await ranksOf(
      tucker,
      planted('pqr,ip,jq,kr->ijk', [
        [2, 3, 4],
        [12, 2],
        [13, 3],
        [14, 4],
      ]),
    ),
  ).toEqual([2, 3, 4]);
  // The first unfolding has full rank, so the noise shows only in another.
  expect(
    await ranksOf(
      tt,
      ttChain(
        randomFactors([
          [1, 3, 3],
          [3, 9, 4],
          [4, 8, 2],
          [2, 7, 1],
        ]),
      ),
    ),
  ).toEqual([1, 3, 4, 2, 1]);
  expect(
    await ranksOf(
      tensorRing,
      ttChain(
        randomFactors([
          [2, 12, 2],
          [2, 13, 2],
          [2, 14, 2],
        ]),
      ),
    ),
  ).toEqual([2, 2, 2, 2]);
});

test('splitSize balances factors, and pads where there are none', () => {
  expect(splitSize(768, 3)).toEqual([8, 8, 12]);
  expect(splitSize(3072, 3)).toEqual([12, 16, 16]);
  expect(splitSize(97, 2)).toEqual([7, 14]);
  expect(splitSize(3, 3)).toEqual([1, 1, 3]);
  for (const size of [30522, 50257, ...Array.from({ length: 300 }, (_, at) => at + 1)]) {
    for (const parts of [1, 2, 3, 5]) {
      const factors = splitSize(size, parts);
      const padded = factors.reduce((a, b) => a * b);
      expect(factors.length === parts && padded >= size && padded <= (size > 1000 ? 1.01 : 1.5) * size).toBe(true);
    }
  }
  expect(() => splitSize(0, 2)).toThrow(/`size`/);
});

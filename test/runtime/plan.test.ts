import fc from 'fast-check';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { einsum, ones, plan } from '../../src/index.js';
import { heapFor } from '../../src/runtime/wasm/heap.js';
import { randomRegular } from '../plan/networks.js';
import { cases } from '../support/effort.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const CHAIN = [
  'ij,jk,kl->il',
  [
    [8, 64],
    [64, 64],
    [64, 2],
  ],
];
const RING = [
  'abi,bcj,cdk,dal->ijkl',
  [
    [9, 10, 3],
    [10, 11, 4],
    [11, 7, 5],
    [7, 9, 6],
  ],
];
const operandsOf = ([, shapes]) => shapes.map((shape, seed) => noise(shape, seed));

describe('plan', () => {
  test('gives the path, the cost and the steps', () => {
    const p = plan(...CHAIN, { objective: 'flops' });
    expect(p).toMatchObject({
      path: [
        [1, 2],
        [0, 1],
      ],
      multiplyAdds: 64 * 64 * 2 + 8 * 64 * 2,
      slices: 1,
      optimal: true,
    });
    expect(String(p)).toMatch(/9,216 multiply-adds.*optimal.*t1\[\w, \w\] = #1\[j, k\] \* #2\[k, l\]/s);
  });

  test("follows NumPy's path, even a bad one", () => {
    const options = { path: ['einsum_path', [0, 2], [0, 1]] };
    expect(plan(...CHAIN, options).multiplyAdds).toBe(2 * 8 * 64 * 64 * 2);
    expectClose(einsum(CHAIN[0], ...operandsOf(CHAIN), options), einsum(CHAIN[0], ...operandsOf(CHAIN)));
  });

  test.each([
    CHAIN,
    RING,
    ['ij->ij', [[30, 30]]],
    [
      'ij,jk->ki',
      [
        [100, 2000],
        [2000, 90],
      ],
    ],
  ])('peakBytes of %s is what a run touches', (...job) => {
    const [p, operands] = [plan(...job), operandsOf(job)];
    p.runSync(operands);
    const start = heapFor(false).arena(p.peakBytes + 4096);
    const arena = heapFor(false)
      .views.i8.subarray(start, start + p.peakBytes + 4096)
      .fill(77);
    p.runSync(operands);
    const touched = arena.findLastIndex((byte) => byte !== 77) + 1;
    expect(touched).toBeLessThanOrEqual(p.peakBytes);
    expect(touched).toBeGreaterThan(0.95 * p.peakBytes);
  });

  const rows = cases(100);
  test(`runs a network of ${4 * rows} tensors in two different orders`, () => {
    const bond = (row, column, way) => `${row} ${column} ${way}`;
    const inputs = Array.from({ length: 4 * rows }, (_, at) => {
      const [row, column] = [Math.floor(at / 4), at % 4];
      const bonds = [row > 0 && bond(row - 1, column, 'down'), row < rows - 1 && bond(row, column, 'down')];
      return [...bonds, column > 0 && bond(row, column - 1, 'right'), column < 3 && bond(row, column, 'right')].filter(
        Boolean,
      );
    });
    const operands = inputs.map((labels, seed) => {
      const { data, shape } = noise(
        labels.map(() => 2),
        seed,
        'f64',
      );
      return { data: data.map((value) => 0.4 + 0.2 * value), shape };
    });
    const rowByRow = inputs.slice(1).map((_, at) => (at === 0 ? [0, 1] : [0, inputs.length - 1 - at]));
    expectClose(
      einsum({ inputs }, ...operands, { iterations: 20_000 }),
      einsum({ inputs }, ...operands, { path: rowByRow }),
      1e-11,
    );
  });

  test('takes operands with 30 axes', () => {
    const labels = Array.from({ length: 30 }, (_, at) => at);
    const shape = labels.map((label) => (label % 3 === 1 ? 1 : 2));
    const [a, b] = [1, 2].map((seed) => noise(shape, seed));
    const reversed = einsum({ inputs: [labels], output: labels.toReversed() }, b);
    const data = new Float64Array(4);
    for (const [at, value] of a.data.entries()) data[2 * (at >> 19) + (at & 1)] += value * b.data[at];
    const found = einsum({ inputs: [labels, labels.toReversed()], output: [0, 29] }, a, reversed);
    expectClose(found, { data, shape: [2, 2] }, 1e-4);
  });
});

describe('slicing', () => {
  test('meets any limit that can be met, with the same result', () => {
    const jobs = fc.constantFrom(
      RING,
      CHAIN,
      [
        'iij,jk->k',
        [
          [12, 12, 20],
          [20, 31],
        ],
      ],
      [
        '[(a b), c], [b, c] -> [(c a)]',
        [
          [60, 17],
          [6, 17],
        ],
      ],
    );
    fc.assert(
      fc.property(jobs, fc.integer({ min: 15, max: 99 }), (job, percent) => {
        const [whole, operands] = [plan(...job), operandsOf(job)];
        const memoryLimit = (whole.peakBytes * percent) / 100;
        const sliced = plan(...job, { memoryLimit });
        expect(sliced.peakBytes).toBeLessThanOrEqual(memoryLimit);
        expect(sliced.slices).toBeGreaterThan(1);
        expectClose(sliced.runSync(operands), whole.runSync(operands));
        const options = { sizes: sliced.toJSON().sizes, memoryLimit };
        expect(einsum(job[0], ...operands, options)).toEqual(sliced.runSync(operands));
      }),
      { numRuns: cases(25) },
    );
  });

  describe('of a large network', () => {
    const { inputs, sizes } = randomRegular(3, 40, 4);
    const job = [{ inputs, output: [] }, inputs.map((labels) => labels.map((label) => sizes[label]))];
    const memoryLimit = 40_000;
    afterEach(() => vi.restoreAllMocks());

    test('gives the result of the whole', () => {
      const p = plan(...job, { memoryLimit, dtype: 'f64', iterations: 300_000 });
      const operands = job[1].map((shape, seed) => noise(shape, seed, 'f64'));
      expect(p.slices).toBeGreaterThan(10);
      expect(p.peakBytes).toBeLessThanOrEqual(memoryLimit);
      expectClose(p.runSync(operands), einsum(job[0], ...operands), 1e-10);
    });

    test('keeps to a time budget, and is found again from its iterations', () => {
      let now = 0;
      vi.spyOn(performance, 'now').mockImplementation(() => (now += 0.15));
      const p = plan(...job, { memoryLimit, seed: 2, timeBudgetMs: 150 });
      expect(now).toBeLessThanOrEqual(150);
      expect(p.iterations).toBeGreaterThan(100_000);
      expect(plan(...job, { memoryLimit, seed: 2, iterations: p.iterations }).toJSON()).toEqual(p.toJSON());
    });
  });

  test('an impossible limit gives the least possible, which can be met', async () => {
    const job = [
      'ij,jk->ik',
      [
        [3, 4],
        [4, 5],
      ],
    ];
    await expectRefusal(() => plan(...job, { memoryLimit: 10 }), 'memory', /least possible is 192 /);
    const limited = (memoryLimit: number) => () => einsum(job[0], ...operandsOf(job), { memoryLimit });
    await expectRefusal(limited(10), 'memory', /least possible is 192 /);
    await expectRefusal(limited(Number.NaN), 'argument', /number of bytes/);
    expect(plan(...job, { memoryLimit: 192 }).peakBytes).toBe(192);
    await expectRefusal(
      () => plan('[x + h - 1], [h] -> [x]', [[99], [3]], { sizes: { x: 99 }, memoryLimit: 200 }),
      'memory',
      /least possible/,
    );
  });

  test('slices run one by one from a saved plan', async () => {
    const [original, operands] = [plan(...RING, { memoryLimit: 4000 }), operandsOf(RING)];
    const saved = JSON.parse(JSON.stringify(original));
    const p = plan(saved);
    expect(p).toMatchObject({ path: original.path, slices: original.slices, multiplyAdds: original.multiplyAdds });
    const parts = Array.from({ length: p.slices }, (_, slice) => p.runSlice(slice, operands));
    expect(p.combine(parts)).toEqual(original.runSync(operands));
    await expectRefusal(() => p.combine(parts.slice(0, -1)), 'argument', /slices, but/);
    await expectRefusal(() => p.runSlice(p.slices, operands), 'argument', /slice/);
    await expectRefusal(() => plan({ ...saved, version: 3 }), 'file', /version 3/);
    await expectRefusal(() => plan({ ...saved, blocks: [['z', 1]] }), 'file', /damaged/);
  });

  test('reports progress, and stops when cancelled', async () => {
    const [p, controller, seen] = [plan(...RING, { memoryLimit: 4000 }), new AbortController(), []];
    const onProgress = (progress) => seen.push(progress) === 2 && controller.abort(new Error('enough'));
    await expect(p.run(operandsOf(RING), { onProgress, signal: controller.signal })).rejects.toThrow('enough');
    expect(seen).toEqual([1, 2].map((done) => ({ done, total: p.slices })));
  });

  test('a contraction whose intermediate exceeds 4 GiB runs in slices', async () => {
    // The path makes it hold all of ab,cb->ac. A better order would not.
    const shapes = [
      [34_000, 2],
      [34_000, 2],
      [34_000, 5],
      [34_000, 5],
    ];
    const [expression, path] = [
      'ab,cb,ad,cd->',
      [
        [0, 1],
        [0, 2],
        [0, 1],
      ],
    ];
    expect(plan(expression, shapes, { path }).peakBytes).toBeGreaterThan(2 ** 32);
    const operands = shapes.map((shape) => ones(shape));
    const found = einsum(expression, ...operands, { path });
    expect(found.data[0] / 34_000 ** 2).toBeCloseTo(10, 4);
  });
});

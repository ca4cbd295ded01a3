import { describe, expect, test, vi } from 'vitest';
import { einsum, plan } from '../../../src/index.js';
import { Collector } from '../../../src/runtime/slices/collector.js';
import { SliceRunner } from '../../../src/runtime/slices/local.js';
import { restore } from '../../../src/runtime/slices/saved.js';
import { WasmExecutable } from '../../../src/runtime/wasm/executable.js';
import { range } from '../../plan/networks.js';
import { expectClose, noise } from '../../support/tensors.js';

/** `(ij jk)` and `(mn n)` lack `b` and `c`. */
const CHAIN = {
  version: 1,
  expression: 'ij,jk,bck,bcm,mn,n->ic',
  shapes: JSON.parse('[[4, 5], [5, 6], [101, 5, 6], [101, 5, 3], [3, 7], [7]]'),
  dtype: 'f32',
  path: JSON.parse('[[0, 1], [2, 3], [0, 2], [0, 1], [0, 1]]'),
  blocks: Object.entries({ b: 1, c: 2 }),
  sharesInvariant: true,
  optimal: false,
};
const operands = CHAIN.shapes.map((shape, seed) => noise(shape, seed));

describe.each([false, true])('batches, with rescale %s', (rescale) => {
  const saved = { ...CHAIN, rescale };

  test('cover each slice once, and none spans two blocks of the result', () => {
    const { slicing } = restore(saved);
    const batches = range(slicing.batchCount).map((batch) => slicing.slicesOf(batch));
    expect(batches.flatMap(({ start, end }) => range(end - start).map((at) => start + at))).toEqual(range(303));
    expect(batches.every(({ start, end }) => Math.floor(start / 101) === Math.floor((end - 1) / 101))).toBe(true);
    expect(batches.length).toBe(3 * Math.ceil(101 / 4));
  });

  test('give the same bits whoever computes them, and in whatever order', async () => {
    const p = plan(saved);
    const expected = p.runSync(operands);
    const scale = Math.exp(expected.logScale ?? 0);
    expectClose({ ...expected, data: expected.data.map((x) => x * scale) }, einsum(CHAIN.expression, ...operands));
    expect(await p.run(operands)).toEqual(expected);
    expect(p.combine(range(p.slices).map((slice) => p.runSlice(slice, operands)))).toEqual(expected);

    const contraction = restore(saved);
    const workers = range(3).map(() => new SliceRunner(restore(saved), operands));
    const backwards = range(contraction.slicing.batchCount).reverse();
    const parts = backwards.map((batch) =>
      structuredClone(workers[batch % 3].runBatch(contraction.slicing.slicesOf(batch))),
    );
    const collector = new Collector(contraction);
    for (const part of parts.reverse()) collector.addBatch(part);
    expect(collector.finish().data).toEqual(expected.data);
  });
});

describe('the work that depends on no slice', () => {
  const invariant = 4 * 5 * 6 + 3 * 7;
  const rest = 101 * 5 * (4 * 6 + 3 + 4);

  test('is counted once', () => {
    expect(plan(CHAIN)).toMatchObject({ multiplyAdds: invariant + rest, slicingOverhead: 1, largestIntermediate: 24 });
    const repeated = plan({ ...CHAIN, sharesInvariant: undefined });
    expect(repeated.multiplyAdds).toBe(303 * invariant + rest);
    expect(repeated.slicingOverhead).toBe((303 * invariant + rest) / (invariant + rest));
    expect(String(repeated)).toMatch(/303 slices \(b by 1, c by 2\), with an overhead of 3.70x .* 24 elements/);
  });

  test('is done once', () => {
    const run = vi.spyOn(WasmExecutable.prototype, 'run');
    plan(CHAIN).runSync(operands);
    const lengths = run.mock.calls.map(([inputs]) => inputs.map(({ length }) => length).sort((a, b) => a - b));
    run.mockRestore();
    expect(lengths.length).toBe(1 + 303);
    expect(lengths.slice(0, 2)).toEqual([
      [7, 20, 21, 30],
      [3, 6, 12, 24],
    ]);
  });
});

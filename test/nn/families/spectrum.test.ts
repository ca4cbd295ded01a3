import { expect, test } from 'vitest';
import { WASM_PORTABLE } from '../../../src/codegen/cpu/machine.js';
import { planCpu } from '../../../src/codegen/cpu/plan.js';
import { multiplyAddsPerRun } from '../../../src/codegen/loop-nest.js';
import { compile, einsum, randomNormal } from '../../../src/index.js';
import { Ring } from '../../../src/nn/families/spectrum.js';
import { blockCirculantWeight, blockToeplitzWeight, createModel, toeplitzLikeWeight } from '../../../src/nn/index.js';
import { findOrder } from '../../../src/plan/search.js';
import { expectClose, tabulate } from '../../ops/harness.js';
import { noise } from '../../support/tensors.js';

// One stage, packed or not; two and three stages; odd radices; a prime above the widest first stage.
test.each([1, 2, 4, 7, 16, 37, 45, 96, 1024])('a ring of length %i multiplies as polynomials do', async (n) => {
  const [x, w] = [1, 2].map((seed) => randomNormal([n], { seed, dtype: 'f64' }));
  for (const [corner, kind] of [
    [1, 'convolution'],
    [1, 'correlation'],
    [-1, 'convolution'],
    [-1, 'correlation'],
  ] as const) {
    const ring = new Ring(n, corner);
    const multiply = (values) => ({
      y: ring.inverse(einsum('fb,fbc->fc', ring.forward(values.x), ring.multiplier(values.w, kind))),
    });
    const kernel = await compile(multiply, { inputs: { x, w }, backend: 'reference' });
    const term = (at: number): number => (at < 0 ? corner * w.data[at + n] : w.data[at]);
    const expected = tabulate([n], ([i]) =>
      x.data.reduce((total, value, j) => total + value * term(kind === 'convolution' ? i - j : j - i), 0),
    );
    expectClose(kernel.runSync({ x, w }).y, expected, `${corner} ${kind}`, 1e-11);
  }
});

const layerOf = (weight, width: number) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: width, weight }) }), {
    inputs: { x: [2, width] },
  });

test.each([
  ['circulant', blockCirculantWeight()],
  ['Toeplitz', blockToeplitzWeight()],
  ['Toeplitz-like', toeplitzLikeWeight({ rank: 2 })],
])('a %s layer whose width is a large prime equals its whole weight', (_, weight) => {
  const model = layerOf(weight, 67);
  const x = noise([2, 67]);
  expectClose(model.apply({ x }).y, einsum('bi,io->bo', x, model.weight('layer')), '', 1e-4);
});

test('a Toeplitz-like layer of rank 4 and width 1024 takes about half the multiply-adds of a dense one', () => {
  const model = layerOf(toeplitzLikeWeight({ rank: 4 }), 1024);
  const { schedule } = planCpu(model.inference({ rebuildWeights: false }).program, WASM_PORTABLE, findOrder);
  expect(multiplyAddsPerRun(schedule) / 2).toBeLessThan(0.55 * 1024 ** 2);
});

import { describe, expect, test, vi } from 'vitest';
import { WASM_PORTABLE } from '../../src/codegen/cpu/machine.js';
import { peakBytes, planCpu } from '../../src/codegen/cpu/plan.js';
import { dim, einsum, matmul, max, mul, sin, stopGradient, tensor } from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import { nodesOf } from '../../src/ir/program.js';
import {
  blockCirculantWeight,
  createModel,
  fastfoodWeight,
  lowRankWeight,
  predict,
  reshapedCpWeight,
  reshapedTtWeight,
  subdiagonalDisplacementWeight,
  toeplitzLikeWeight,
  tridiagonalDisplacementWeight,
  vandermondeLikeWeight,
} from '../../src/nn/index.js';
import { layersToRebuild } from '../../src/nn/rebuild.js';
import { factoredLookUp } from '../../src/nn/rows.js';
import { findOrder } from '../../src/plan/search.js';
import { expectClose, noise } from '../support/tensors.js';
import { expectSoundLayer, ids } from './support.js';

const MIB = 2 ** 20;

const denseOf = (weight, inputs, outputs) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs, weight }) }), {
    inputs: { x: [dim('n', 1), inputs] },
  });
const embeddingOf = (weight, tokens, outputs) =>
  createModel(({ x }, net) => ({ y: net.embedding('layer', x, { tokens, outputs, weight }) }), {
    inputs: { x: { shape: [dim('n', 2), 3], dtype: 'i32' } },
  });

/** The memory that a kernel would take, from its plan. */
const bytesFor = (model, options = {}) =>
  peakBytes(planCpu(model.inference(options).program, WASM_PORTABLE, findOrder));
const rebuiltIn = (model, runs?) => {
  const { program } = model.inference({ outputs: model.activations, rebuildWeights: false });
  return layersToRebuild(program, model.layers, runs).map(({ name }) => name);
};
/** A structure with only `multiply`, by two factors with `through` between them. */
const multiplying = (through = (x) => x) => ({
  name: 'product',
  create(scope, { inputs, outputs }) {
    const left = scope.parameter('left', noise([inputs, 2], 1));
    const right = scope.parameter('right', noise([2, outputs], 2));
    return { multiply: (x) => matmul(through(matmul(x, left)), right) };
  },
});

test.each([
  ['Fastfood', 25088, 10, fastfoodWeight()],
  ['Fastfood', 256, 30000, fastfoodWeight()],
  ['Toeplitz-like', 3072, 3072, toeplitzLikeWeight({ rank: 16 })],
  ['Toeplitz-like', 4096, 256, toeplitzLikeWeight({ rank: 16 })],
  ['subdiagonal', 3072, 3072, subdiagonalDisplacementWeight({ rank: 16, shortcut: true })],
  ['tridiagonal', 4096, 4096, tridiagonalDisplacementWeight({ rank: 16 })],
  ['Vandermonde-like', 16384, 10, vandermondeLikeWeight({ rank: 16 })],
  ['block-circulant', 4096, 64, blockCirculantWeight()],
])(
  'a %s layer of %i by %i predicts, and gives its weight, in memory of the order of that',
  (_, inputs, outputs, weight) => {
    const model = denseOf(weight, inputs, outputs);
    const bound = 8 * 4 * inputs * outputs;
    expect(bytesFor(model, { outputs: ['layer:weight'] })).toBeLessThan(bound);
    expect(bytesFor(model)).toBeLessThan(bound);
  },
);

test('a structure with only a product gives its weight from the smaller identity, where that is sound', () => {
  for (const through of [(x) => mul(x, 1), stopGradient]) {
    const model = denseOf(multiplying(through), 9, 4);
    expectClose(model.weight('layer'), matmul(model.parameters['layer.left'], model.parameters['layer.right']));
  }
  const { program } = denseOf(multiplying(), 50000, 4).inference({ outputs: ['layer:weight'] });
  expect(nodesOf(program).filter(({ shape }) => shape.join() === '50000,50000')).toEqual([]);
});

describe('the choice to rebuild', () => {
  const layer = denseOf(fastfoodWeight(), 4096, 4);

  test('counts the rebuilding against the runs', async () => {
    expect([rebuiltIn(layer), rebuiltIn(layer, 1)]).toEqual([['layer'], []]);
    const inference = vi.spyOn(layer, 'inference');
    await predict(layer, { x: noise([5, 4096]) }, { batchSize: 2 });
    expect(inference).toHaveBeenCalledWith(expect.objectContaining({ runs: 3 }));
  });

  test('keeps an algorithm that is clearly quicker, and no other', () => {
    expect(rebuiltIn(denseOf(toeplitzLikeWeight({ rank: 4 }), 1024, 1024))).toEqual([]);
    expect(rebuiltIn(denseOf(toeplitzLikeWeight({ rank: 16 }), 1024, 1024))).toEqual(['layer']);
  });

  test('covers factors that save a few multiply-adds, but no time', async () => {
    const runNests = (model) =>
      planCpu(model.inference({ batchSize: 64 }).program, WASM_PORTABLE, findOrder).schedule.nests.filter(
        ({ phase }) => phase === 'run',
      ).length;
    const model = denseOf(lowRankWeight({ rank: 120 }), 256, 256);
    expect([runNests(model), runNests(denseOf(lowRankWeight({ rank: 32 }), 256, 256))]).toEqual([1, 2]);
    const x = noise([64, 256]);
    expectClose((await predict(model, { x })).y, matmul(x, model.weight('layer')), 1e-4);
    expectClose((await model.compile({ batchSize: 64 })).runSync({ x }).y, matmul(x, model.weight('layer')), 1e-4);
  });

  test('refuses a weight that would take gigabytes to rebuild', () => {
    const [inputs, outputs] = [32768, 4];
    const costly = {
      name: 'costly',
      create(scope, info) {
        const { multiply } = fastfoodWeight().create(scope, info);
        const row = scope.parameter('row', noise([inputs]));
        return { whole: multiply(sin(einsum('i,j->ij', row, row))), multiply };
      },
    };
    const model = denseOf(costly, inputs, outputs);
    expect(bytesFor(model, { rebuildWeights: true })).toBeGreaterThan(4096 * MIB);
    expect(bytesFor(model)).toBeLessThan(8 * MIB);
  });

  test('bounds the memory of all layers together', () => {
    // Only the costs matter here: each layer's own algorithm is slow, and its weight takes 64 MiB.
    const slow = {
      name: 'slow',
      create(scope) {
        const row = scope.parameter('row', noise([4096]));
        const whole = sin(einsum('i,j->ij', row, row));
        return { whole, multiply: (x) => max(sin(einsum('bi,j->bij', x, row)), { axis: 1 }) };
      },
    };
    const names = Array.from({ length: 9 }, (_, at) => `layer${at}`);
    const model = createModel(
      ({ x }, net) => ({ y: names.reduce((y, name) => net.dense(name, y, { outputs: 4096, weight: slow }), x) }),
      { inputs: { x: [dim('n', 1), 4096] } },
    );
    const { length } = rebuiltIn(model);
    expect(length).toBeGreaterThan(4);
    expect(length * 64).toBeLessThanOrEqual(512);
  });
});

describe.each([
  ['low-rank', lowRankWeight({ rank: 2 })],
  ['tensor-train', reshapedTtWeight({ rank: 2 })],
  ['CP', reshapedCpWeight({ rank: 2 })],
])('a %s embedding', (_, weight) => {
  test('gives rows without its table', async () => {
    const factored = {
      name: 'factored',
      create(scope, layer) {
        const { whole } = weight.create(scope, layer);
        return { whole, lookUp: factoredLookUp(whole) as never };
      },
    };
    const { model } = await expectSoundLayer(embeddingOf(factored, 23, 6), ids([2, 3], 23));
    const kernel = await model.compile({ rebuildWeights: false });
    expect(() => kernel.runSync({ x: tensor([[0, 1, 23]], { dtype: 'i32' }) })).toThrow('23');
  });

  test('never forms a table of gigabytes', () => {
    const model = readModel(writeModel(embeddingOf(weight, 1_000_000, 1024)));
    expect(bytesFor(model)).toBeLessThan(32 * MIB);
  });
});

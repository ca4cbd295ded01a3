import { expect, test } from 'vitest';
import { tensorialNetwork } from '../../../src/compress/index.js';
import {
  adam,
  denseWeight,
  lowRankWeight,
  reshapedTtWeight,
  restructure,
  tuckerConvWeight,
} from '../../../src/nn/index.js';
import { expectClose, noise } from '../../support/tensors.js';
import { driftOf, examplesFor, perceptron, residualCnn } from '../support.js';

const optimizer = adam({ learningRate: 0.01 });

test('at full rank the outputs are unchanged', async () => {
  const original = residualCnn();
  const data = examplesFor(original, 16);
  const weight = { conv: tuckerConvWeight({ rank: 8 }), dense: lowRankWeight({ rank: 4 }) };
  const options = { weight, learning: 'endToEnd', optimizer: adam({ learningRate: 1e-7 }) };
  const { model, report } = await tensorialNetwork(original, data, options);
  expect(driftOf(original, model, data)).toBeLessThan(1e-4);
  expect(report.layers.map(({ ranks }) => ranks)).toEqual([[3, 8], [8, 8], [8, 8], [4]]);
  expect(model.parameters['norm.mean']).toEqual(original.parameters['norm.mean']);
});

test.each(['sequential', 'endToEnd'])('%s learning beats the projection on other examples', async (learning) => {
  const [original, weight] = [perceptron(), reshapedTtWeight({ rank: 4, split: 2 })];
  const options = { weight, keep: ['classes'], learning, optimizer, epochs: 20, batchSize: 32 };
  const { model } = await tensorialNetwork(original, examplesFor(original, 512), options);
  const [projected, others] = [
    await restructure(original, { first: weight, second: weight }),
    examplesFor(original, 256, 2),
  ];
  expect(driftOf(original, model, others)).toBeLessThan(0.8 * driftOf(original, projected, others));
  expect(model.parameters['classes.weight']).toEqual(original.parameters['classes.weight']);
});

test('sequential learning fits a layer with no regard to later ones, which then make up for its error', async () => {
  const original = perceptron();
  const data = examplesFor(original, 256);
  const options = { weight: lowRankWeight({ rank: 4 }), optimizer, epochs: 10, batchSize: 32 };
  const learned = async (model, layers) => (await tensorialNetwork(model, data, { ...options, layers })).model;
  const both = await learned(original, ['second', 'classes']);
  const otherHead = original.with({ parameters: { 'classes.weight': noise([16, 4]) } });
  expectClose(both.weight('second'), (await learned(otherHead, ['second'])).weight('second'));
  // Rank 4 is all that `classes` has, so on the original's activations it would have nothing to learn.
  const uncorrected = await restructure(both, { classes: denseWeight(original.weight('classes')) }, { project: false });
  expect(driftOf(original, both, data)).toBeLessThan(0.95 * driftOf(original, uncorrected, data));
});

test('a block trains as one', async () => {
  const [original, totals] = [residualCnn(), new Set()];
  const data = examplesFor(original, 32);
  const { report } = await tensorialNetwork(original, data, {
    weight: { conv: tuckerConvWeight({ rank: 4 }) },
    layers: ['block', 'classes'],
    blocks: ['sum'],
    onProgress: ({ total }) => totals.add(total),
  });
  expect([...totals]).toEqual([2]);
  // A 4 x 4 map, and 8 * 4 + 9 * 4 * 4 + 4 * 8 weights.
  expect(report.layers[0]).toMatchObject({
    name: 'block.a',
    before: { parameters: 576, bytes: 2304, multiplyAdds: 16 * 576 },
    after: { parameters: 208, bytes: 832, multiplyAdds: 16 * 208 },
  });
  expect(String(report)).toMatch(/block\.b +Tucker +4 4 +576 -> 208/);
  expect(String(report)).toContain("'classes' is not compressed: `weight` has no structure for dense layers.");
});

test('an impossible ratio names its layer before any work', async () => {
  const original = perceptron();
  const options = { weight: lowRankWeight({ ratio: 5 }), onProgress: () => expect.unreachable() };
  await expect(tensorialNetwork(original, examplesFor(original), options)).rejects.toThrow(
    /'classes' cannot reach.*best possible is 3.2/,
  );
});

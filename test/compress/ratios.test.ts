import { expect, test } from 'vitest';
import {
  dynamicalLowRank,
  multiStageCompression,
  neuronReconstruction,
  principalComponentNetwork,
  quantizationAwareCp,
  svdTraining,
  tensorialNetwork,
  trainedRankPruning,
} from '../../src/compress/index.js';
import { relativeError } from '../../src/compress/steps/report.js';
import { add, dim, mul, randomNormal } from '../../src/index.js';
import { adam, createModel, lowRankWeight, reshapedTtWeight } from '../../src/nn/index.js';
import { expectRefusal } from '../support/tensors.js';
import { withSpectrum } from './matrix-support.js';
import { examplesFor, perceptron } from './support.js';

const SIZE = 16;
const weight = withSpectrum(
  [SIZE, SIZE],
  Array.from({ length: SIZE }, (_, at) => 0.9 ** at),
);
/** Two layers with one weight. Only the data tells that `faint` hardly matters. */
const twins = createModel(
  ({ x, y }, net) => ({
    logits: add(net.dense('faint', y, { outputs: SIZE }), net.dense('loud', x, { outputs: SIZE })),
  }),
  { inputs: { x: [dim('n', 64), SIZE], y: [dim('n', 64), SIZE] } },
).with({ parameters: { 'faint.weight': weight, 'loud.weight': weight } });
const data = { x: randomNormal([64, SIZE], { seed: 1 }), y: randomNormal([64, SIZE], { seed: 2, std: 0.01 }) };
const still = { optimizer: adam({ learningRate: 1e-9 }) };

const METHODS = [
  [tensorialNetwork, { ...still, learning: 'endToEnd' }],
  [multiStageCompression, { ...still, rounds: 2 }],
  [trainedRankPruning, still],
  [svdTraining, { ...still, tuningEpochs: 0 }],
  [dynamicalLowRank, { ...still, singleForward: true }],
  [neuronReconstruction, {}],
  [principalComponentNetwork, { epochs: 0 }],
  [quantizationAwareCp, { ratio: 4.5, bits: 8, maxIterations: 2 }, 'bytes'],
];

test.each(METHODS.map((row) => [row[0].name, ...row]))(
  '%s takes its ratio from the layer that the outputs need least',
  async (_, method, given, measure = 'parameters') => {
    const options = { ratio: 1.5, layers: ['faint', 'loud'], ...given };
    const { model, report } = await method(twins, data, options);
    const reached = report.before[measure] / report.after[measure];
    expect(reached).toBeGreaterThanOrEqual(options.ratio);
    expect(reached).toBeLessThan(1.15 * options.ratio);
    const loudOnly = { x: data.x, y: mul(data.y, 0) };
    expect(relativeError(twins.apply(loudOnly).logits, model.apply(loudOnly).logits)).toBeLessThan(0.02);
  },
);

test('where training can make up for a hidden layer, the last one keeps more', async () => {
  // The last layer only rotates, so to first order a rank of either layer is worth the same.
  const chain = createModel(
    ({ x }, net) => ({ logits: net.dense('last', net.dense('hidden', x, { outputs: SIZE }), { outputs: SIZE }) }),
    { inputs: { x: [dim('n', 64), SIZE] } },
  ).with({
    parameters: { 'hidden.weight': weight, 'last.weight': withSpectrum([SIZE, SIZE], Array(SIZE).fill(1), 2) },
  });
  const { report } = await trainedRankPruning(chain, { x: data.x }, { ...still, ratio: 2 });
  const [hidden, last] = report.layers.map(({ ranks }) => ranks[0]);
  expect(last).toBeGreaterThanOrEqual(hidden + 2);
});

test('a ratio chooses the ranks of any family, and refuses ranks that are given', async () => {
  const original = perceptron();
  const run = (options) => tensorialNetwork(original, examplesFor(original, 64), { learning: 'endToEnd', ...options });
  const { report } = await run({ ratio: 2, weight: (size) => reshapedTtWeight({ ...size, split: 2 }) });
  expect(new Set(report.layers.map(({ format }) => format))).toEqual(new Set(['mTT']));
  expect(report.before.parameters / report.after.parameters).toBeGreaterThanOrEqual(2);
  await expectRefusal(
    () => run({ ratio: 2, weight: lowRankWeight({ rank: 2 }) }),
    'argument',
    /whose ranks `ratio` can/,
  );
  await expectRefusal(() => run({ weight: lowRankWeight }), 'argument', /`weight` must be a structure/);
});

test.each([tensorialNetwork, quantizationAwareCp, principalComponentNetwork].map((method) => [method.name, method]))(
  '%s refuses a ratio out of reach before any work',
  (_, method) => {
    const options = { ratio: 99, onProgress: () => expect.unreachable() };
    return expectRefusal(() => method(twins, data, options), 'argument', /cannot reach a ratio of 99/);
  },
);

test('without data, a ratio of bytes follows the weights', async () => {
  const flat = twins.with({ parameters: { 'faint.weight': withSpectrum([SIZE, SIZE], [1, 1]) } });
  const { report } = await quantizationAwareCp(flat, undefined, {
    ratio: 4.5,
    bits: 8,
    layers: ['faint', 'loud'],
  });
  expect(report.layers.map(({ ranks }) => ranks.length)).toEqual([1, 0]);
  expect(String(report)).toContain("'loud' is only rounded: the ratio is met at less cost in other layers.");
});

test('multi-stage tuning trains the layers that it spares, but not those in `keep`', async () => {
  const original = perceptron();
  const { model } = await multiStageCompression(original, examplesFor(original, 64), {
    rounds: 1,
    keep: ['first'],
  });
  expect(model.parameters['classes.weight']).not.toEqual(original.parameters['classes.weight']);
  expect(model.parameters['first.weight']).toEqual(original.parameters['first.weight']);
});

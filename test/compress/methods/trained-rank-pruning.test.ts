import { expect, test } from 'vitest';
import { trainedRankPruning } from '../../../src/compress/index.js';
import { mul, sum } from '../../../src/index.js';
import { singularValues } from '../../../src/linalg/index.js';
import { adam, DivergedError, sgd } from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { matrixProblem, withSpectrum } from '../matrix-support.js';
import { driftOf, examplesFor, perceptron } from '../support.js';

const SHAPE = [12, 10];
const noLoss = ({ y }) => mul(sum(y), 0);
const spectrumOf = (model, count) => [...singularValues(model.weight('layer')).data.slice(0, count)];
const near = (values) => values.map((value) => expect.closeTo(value, 4));

test('each truncation overwrites the weight, and the export makes just one', async () => {
  const { model, data } = matrixProblem(withSpectrum(SHAPE, [4, 2, 1, 0.5]));
  const result = await trainedRankPruning(model, data, { loss: noLoss, energy: 0.95, nuclearPenalty: 0 });
  expect(result.history).toEqual({ layer: [3, 2] });
  expect(spectrumOf(result.model, 3)).toEqual(near([4, 2, 0]));
  expect(result.report.layers[0]).toMatchObject({ format: 'low-rank', ranks: [2], after: { parameters: 44 } });
});

test('the nuclear term lowers each value that is not zero by the same amount', async () => {
  const { model, data } = matrixProblem(withSpectrum(SHAPE, [4, 2, 0.125]));
  const options = { loss: noLoss, energy: 1, nuclearPenalty: 0.5, optimizer: sgd({ learningRate: 0.5 }), epochs: 2 };
  // A gradient that is reused pushes the last value on through zero, where a fresh one turns it back.
  const reused = await trainedRankPruning(model, data, options);
  expect(spectrumOf(reused.model, 4)).toEqual(near([3.5, 1.5, 0.375, 0]));
  const fresh = await trainedRankPruning(model, data, { ...options, nuclearInterval: 1 });
  expect(spectrumOf(fresh.model, 4)).toEqual(near([3.5, 1.5, 0.125, 0]));
});

test('the rank cannot rise under small steps, and can under large ones', async () => {
  const target = withSpectrum(SHAPE, [3, 3, 3, 3, 3], 2);
  const { model, data, loss } = matrixProblem(withSpectrum(SHAPE, [4, 3]), target);
  const ranksAt = async (maxGradientNorm) => {
    const options = { loss, energy: 0.95, interval: 4, epochs: 12, nuclearPenalty: 0, maxGradientNorm };
    return (await trainedRankPruning(model, data, { ...options, optimizer: sgd({ learningRate: 1 }) })).history.layer;
  };
  // 4 * 0.15 is below sqrt(0.05) times a norm that stays above 3.
  expect(await ranksAt(0.15)).toEqual([2, 2, 2, 2]);
  expect(await ranksAt(100)).toEqual([2, 5, 5, 5]);
});

test('a ratio is approached in equal steps over the first half of the training', async () => {
  const { model, data } = matrixProblem(noise([40, 40]));
  const { history } = await trainedRankPruning(model, data, { loss: noLoss, ratio: 4.5, interval: 1, epochs: 8 });
  // A rank costs a twentieth of the weight, so these are 20 / 4.5^(k / 4), rounded down.
  expect(history.layer).toEqual([13, 9, 6, 4, 4, 4, 4, 4, 4]);
});

test('a ratio is met, and the result beats a truncation afterwards', async () => {
  const original = perceptron();
  const [data, others] = [examplesFor(original, 512), examplesFor(original, 256, 2)];
  const options = { ratio: 2, interval: 5, batchSize: 32 };
  const cut = await trainedRankPruning(original, data, { ...options, optimizer: sgd({ learningRate: 0 }) });
  const { model, report } = await trainedRankPruning(original, data, {
    ...options,
    optimizer: adam({ learningRate: 0.01 }),
    epochs: 15,
  });
  expect(report.before.parameters / report.after.parameters).toSatisfy((ratio) => ratio >= 2 && ratio < 2.3);
  expect(driftOf(original, model, others)).toBeLessThan(0.7 * driftOf(original, cut.model, others));
});

test('weights that overflow end in a DivergedError, and not in the SVD', async () => {
  const { model, data, loss } = matrixProblem(withSpectrum(SHAPE, [40, 30]), withSpectrum(SHAPE, [1], 2));
  const options = { loss, interval: 1, epochs: 3, optimizer: sgd({ learningRate: 3e38 }) };
  const error = await trainedRankPruning(model, data, options).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(DivergedError);
  expectClose(error.model.weight('layer'), model.weight('layer'));
});

test.each([
  [{ energy: 0 }, /`energy` must be a number above 0/],
  [{ energy: 0.9, ratio: 2 }, /not both/],
  [{ interval: 4, nuclearInterval: 5 }, /from 1 to 4/],
  [{ nuclearPenalty: -1 }, /`nuclearPenalty`/],
])('refuses %j', (options, message) =>
  expectRefusal(() => trainedRankPruning(perceptron(), examplesFor(perceptron()), options), 'argument', message),
);

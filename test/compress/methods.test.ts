import { describe, expect, test } from 'vitest';
import {
  dynamicalLowRank,
  elasticCompression,
  multiStageCompression,
  neuronReconstruction,
  principalComponentNetwork,
  quantizationAwareCp,
  svdTraining,
  tensorialNetwork,
  trainedRankPruning,
} from '../../src/compress/index.js';
import { add, dim, full, mean, relu, transpose, zeros } from '../../src/index.js';
import { writeModel } from '../../src/io/index.js';
import { createModel, crossEntropy, restructure, tuckerConvWeight } from '../../src/nn/index.js';
import { expectRefusal, noise } from '../support/tensors.js';
import { driftOf, examplesFor, expectShippable, perceptron } from './support.js';

const original = createModel(
  ({ x }, net) => {
    const branch = net.conv('conv', x, { outputs: 12, window: 3, dilation: 2, padding: 'same' });
    const features = mean(relu(add(x, net.batchNorm('norm', branch))), { axis: 1 });
    return { logits: net.dense('classes', features, { outputs: 3 }) };
  },
  { inputs: { x: [dim('n', 8), 4, 12] } },
);
const data = examplesFor(original, 16);
const bytesOf = (model) => Buffer.from(writeModel(model));

/** The options of each method that ask for a ratio, and what that ratio is of if it is the whole model's. */
const METHODS = [
  [tensorialNetwork, (ratio) => ({ weight: tuckerConvWeight({ ratio }) })],
  [multiStageCompression, (ratio) => ({ ratio, rounds: 1, maxIterations: 1 }), 'parameters'],
  [quantizationAwareCp, (layerRatio) => ({ layerRatio, maxIterations: 1, start: 'random', otherBits: false })],
  [trainedRankPruning, (ratio) => ({ ratio }), 'parameters'],
  [svdTraining, (ratio) => ({ ratio, tuningEpochs: 0 }), 'parameters'],
  [neuronReconstruction, (ratio) => ({ ratio }), 'parameters'],
  [principalComponentNetwork, () => ({ rank: 2 })],
  [dynamicalLowRank, (ratio) => ({ ratio, singleForward: true }), 'parameters'],
  [elasticCompression, (ratio) => ({ ratio, bits: 4, penalties: { augmentation: 0, drift: 0 } }), 'bytes'],
];

describe.each(METHODS.map((row) => [row[0].name, ...row]))('%s', (_, method, optionsFor, measure) => {
  const run = (options, model = original, given = data) =>
    method(model, given, { keep: ['classes'], seed: 3, ...optionsFor(2), ...options });

  test('leaves its input alone, reports what it made, repeats itself, and ships', async () => {
    const [before, shares] = [bytesOf(original), []];
    const { model, report } = await run({ onProgress: ({ done, total }) => shares.push(done / total) });
    expect(bytesOf(original).equals(before)).toBe(true);
    expect([shares, shares.at(-1)]).toEqual([shares.toSorted((a, b) => a - b), 1]);
    expect(report.layers).toMatchObject([{ name: 'conv', before: { parameters: 432, multiplyAdds: 4 * 432 } }]);
    expect(report.skipped).toEqual([{ name: 'classes', reason: 'it is in `keep`' }]);
    expect(report.layers[0].after.bytes).toBe(4 * 432 - (original.count().bytes - model.count().bytes));
    expect(report.before[measure ?? 'bytes'] / report.after[measure ?? 'bytes']).toBeGreaterThanOrEqual(
      measure ? 2 : 1.5,
    );
    expect(bytesOf((await run()).model).equals(bytesOf(model))).toBe(true);
    await expectShippable(model, data);
  });

  test('stops when it is aborted', async () => {
    const [controller, reason] = [new AbortController(), new Error('Enough.')];
    await expect(run({ signal: controller.signal, onProgress: () => controller.abort(reason) })).rejects.toBe(reason);
  });

  test('refuses bad input before any work', async () => {
    const refused = (code, message, options, model, given) =>
      expectRefusal(() => run({ ...options, onProgress: () => expect.unreachable() }, model, given), code, message);
    const spoilt = original.with({ parameters: { 'conv.bias': full([12], Number.NaN) } });
    await refused('argument', /'conv.bias' holds a value that is not finite/, {}, spoilt);
    await refused('shape', /no examples/, {}, original, { x: zeros([0, 4, 12]) });
    await refused('shape', /'x'/, {}, original, { x: noise([8, 4, 11]) });
    if (method !== principalComponentNetwork) await refused('argument', /cannot reach a ratio of 99/, optionsFor(99));
    if ([tensorialNetwork, quantizationAwareCp, neuronReconstruction].includes(method)) return;
    const loss = ({ logits, labels }) => crossEntropy(logits, labels);
    await refused('name', /`loss` reads 'labels', which neither/, { loss }, original, { x: data.x });
    await refused('shape', /crossEntropy/, { loss }, original, { ...data, labels: zeros([16, 5]) });
  });
});

test('progress ends though no layer changes', async () => {
  const seen = [];
  await neuronReconstruction(original, data, { penalty: 0, onProgress: (progress) => seen.push(progress) });
  expect(seen.at(-1).done).toBe(seen.at(-1).total);
});

test('a weight that is tied to one that stays is left tied', async () => {
  const network = ({ x }, net) => {
    const hidden = net.dense('inner', net.dense('encoder', x, { outputs: 8 }), { outputs: 8 });
    const weight = { name: 'tied', create: () => ({ whole: transpose(net.weight('encoder')) }) };
    return { y: net.dense('decoder', hidden, { outputs: 6, weight }) };
  };
  const tied = createModel(network, { inputs: { x: [dim('n', 8), 6] } });
  const { report } = await trainedRankPruning(tied, { x: noise([8, 6]) }, { keep: ['encoder'] });
  expect(report.skipped[1]).toEqual({ name: 'decoder', reason: expect.stringContaining("tied to that of 'encoder'") });
  expect(report.after.parameters).toBeLessThanOrEqual(report.before.parameters);
});

test.each([{ method: multiStageCompression }, { method: quantizationAwareCp }])(
  '$method.name does not fall back on the last layer',
  async ({ method }) => {
    const thin = await restructure(original, { conv: tuckerConvWeight({ rank: 2 }) });
    await expectRefusal(
      () => method(thin, data),
      'argument',
      /'conv': it is Tucker already.*'classes': it is the last/s,
    );
  },
);

test('the default rate does not spoil a model in a run of one step', async () => {
  const dense = perceptron();
  const few = examplesFor(dense, 16);
  const { model } = await svdTraining(dense, few, { energy: 1, tuningEpochs: 0 });
  expect(driftOf(dense, model, few)).toBeLessThan(0.03);
});

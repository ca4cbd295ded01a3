import { describe, expect, test } from 'vitest';
import { readSource } from '../../../src/cli/program.js';
import { quantizationAwareCp } from '../../../src/compress/index.js';
import { rankOf } from '../../../src/compress/methods/quantization-aware-cp/fitting.js';
import { rounded } from '../../../src/compress/methods/quantization-aware-cp/grid.js';
import { recalibrated } from '../../../src/compress/methods/quantization-aware-cp/recalibration.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import * as e from '../../../src/index.js';
import { writeModel } from '../../../src/io/index.js';
import { createModel, predict } from '../../../src/nn/index.js';
import { Folder } from '../../cli/support.js';
import { expectClose } from '../../support/tensors.js';
import { driftOf, examplesFor, expectShippable, perceptron, residualCnn } from '../support.js';

describe("the paper's figures", () => {
  const rankFor = (inputs, outputs) =>
    rankOf('', { window: [3, 3], inputs, outputs, shape: [3, 3, inputs, outputs] }, {});

  test("ResNet-18's ranks, parameters and multiply-adds", () => {
    const widths = [64, 128, 256, 512];
    expect(widths.map((width) => rankFor(width, width))).toEqual([134, 278, 566, 1141]);
    expect(widths.slice(1).map((width) => rankFor(width / 2, width))).toEqual([183, 375, 759]);
    const layers = widths.flatMap((width) =>
      [Math.max(64, width / 2), width, width, width].map((from) => [from, width]),
    );
    expect(layers.reduce((total, [from, to]) => total + rankFor(from, to) * (from + to + 9), 0)).toBe(5_488_960);
    const costOf = ([from, to]) => rankFor(from, to) * (from * (3584 / from) ** 2 + (9 + to) * (3584 / to) ** 2);
    expect(layers.reduce((total, layer) => total + costOf(layer), 137_793_536)).toBe(1_058_957_178);
  });

  test('the bytes and the bit operations of its first block', async () => {
    const layer = ({ x }, net) => ({ logits: net.conv('layer', x, { outputs: 64, window: 3, padding: 1 }) });
    const original = createModel(layer, { inputs: { x: [e.dim('n', 1), 56, 56, 64] } });
    const options = { start: 'random', maxIterations: 1, activationBits: 8 };
    const { report, bitOperations } = await quantizationAwareCp(original, { x: e.ones([1, 56, 56, 64]) }, options);
    // Each of the three factors also has a scale.
    expect(report.layers[0].after).toEqual({ parameters: 18_358, bytes: 9179 + 12, multiplyAdds: 18_358 * 56 ** 2 });
    expect(bitOperations).toEqual({ before: 36_864 * 56 ** 2 * 32 * 32, after: 18_358 * 56 ** 2 * 4 * 8 });
  });
});

test('min-max has a zero point, and least squares comes near the best grid for normal values', () => {
  const { integers, scale, zeroPoint } = rounded(e.tensor([-1, 0, 2.2, 6.5]), { bits: 4, quantizer: 'minMax' });
  expect([integers, scale, zeroPoint].map(e.toArray)).toEqual([[-8, -6, -2, 7], 0.5, -6]);
  const x = e.randomNormal([200, 200]);
  expect(relativeError(x, rounded(x, { bits: 4, quantizer: 'leastSquares' }).values) ** 2).toBeCloseTo(0.0118, 3);
});

test('at full rank and 8 bits the outputs are unchanged but for rounding', async () => {
  const network = ({ x }, net) => {
    const y = net.conv('wide', x, { outputs: 4, window: 3, stride: 2, dilation: 2, padding: 'same' });
    return { logits: net.conv('narrow', y, { outputs: 4, window: 1, stride: 2 }) };
  };
  const original = createModel(network, { inputs: { x: [e.dim('n', 16), 9, 4] } });
  const data = { x: e.randomNormal([16, 9, 4]) };
  const options = { rank: 99, bits: 8, activationBits: 8, layers: ['wide', 'narrow'], maxIterations: 10 };
  const { model, report } = await quantizationAwareCp(original, data, options);
  expect(report.layers.map(({ ranks }) => ranks)).toEqual([[12], [4]]);
  expect(driftOf(original, model, data)).toBeLessThan(0.03);
});

test('joint fitting beats rounding, and the correction helps that', async () => {
  const original = residualCnn();
  const errorWith = async (options) => {
    const common = { layers: ['block.a'], otherBits: false, recalibrate: false, layerRatio: 1.2 };
    return (await quantizationAwareCp(original, undefined, { ...common, ...options })).report.layers[0].error;
  };
  const corrected = await errorWith({ fitting: 'rounding' });
  expect(corrected).toBeLessThan(await errorWith({ fitting: 'rounding', start: 'plain' }));
  expect(await errorWith({})).toBeLessThan(0.95 * corrected);
});

test('6 bits take 6 bits in memory, in a file and in a module, and zero points and activations ship', async () => {
  const original = residualCnn();
  const data = examplesFor(original, 32);
  const options = { bits: 6, quantizer: 'minMax', maxIterations: 2, layers: ['block.a'], keep: ['classes'] };
  const { model, report } = await quantizationAwareCp(original, data, { ...options, activationBits: 8 });
  expect(model.parameters['block.a.window']).toMatchObject({ dtype: 'i6', shape: [3, 3, 11], data: { length: 75 } });
  expect(['stem.weight', 'norm.scale'].map((name) => model.parameters[name].dtype)).toEqual(['i8', 'i8']);
  expect(model.parameters['classes.weight']).toBe(original.parameters['classes.weight']);
  expect(String(report)).toMatch(/block\.a +CP, 6 bits +11 .*'stem' is only rounded: it is not in `layers`/s);
  const { weights } = readSource(
    `${new Folder({ 'small.safetensors': writeModel(model) }).path}/small.safetensors`,
    {},
  );
  expect(weights).toContainEqual(model.parameters['block.a.window'].data);
  await expectShippable(model, data);
});

test('a histogram clips an outlier, and leaves as many levels as there are', async () => {
  const original = perceptron();
  const x = e.randomNormal([500, 12]);
  x.data[0] = 12;
  const { model, report } = await quantizationAwareCp(original, { x }, { activationBits: 3, fitting: 'rounding' });
  expect(report.skipped.map(({ reason }) => reason).join()).toMatch(/the first layer.*the last layer/);
  const levels = new Set((await predict(model, { x }, { outputs: ['first:input'] }))['first:input'].data);
  expect(levels.size).toBe(8);
  expect(Math.max(...levels)).toBeLessThan(5);
});

test('a batch norm gets the statistics of the factorized layer before it', async () => {
  const network = ({ x }, net) => ({ y: net.batchNorm('norm', net.dense('layer', x, { outputs: 8 })) });
  const original = createModel(network, { inputs: { x: [e.dim('n', 16), 8] } });
  const x = e.add(e.randomNormal([64, 8]), 1);
  const { model } = await quantizationAwareCp(original, { x }, { layers: ['layer'], fitting: 'rounding' });
  const { 'layer:output': input } = model.apply({ x }, { outputs: ['layer:output'] });
  expectClose(model.parameters['norm.mean'], e.mean(input, { axis: 0 }), 1e-4);
  expectClose(model.parameters['norm.variance'], e.variance(input, { axis: 0 }), 1e-4);
});

test.each([
  [100, 1e-4],
  [64, 0.05],
  [1, 1e-4],
])('recalibration in batches of %i finds the statistics that predicting sees', async (batchSize, tolerance) => {
  const network = ({ x }, net) => {
    const inner = net.expose('inner', e.relu(net.dropout('drop', net.batchNorm('a', x), 0.5)));
    return { logits: net.batchNorm('b', inner) };
  };
  const x = e.add(e.randomNormal([100, 3], { std: 2 }), e.tensor([1, -5, 0]));
  const model = await recalibrated(createModel(network, { inputs: { x: [e.dim('n', 8), 3] } }), { x }, { batchSize });
  for (const [norm, input] of Object.entries({ a: x, b: model.apply({ x }, { outputs: ['inner'] }).inner })) {
    expectClose(model.parameters[`${norm}.mean`], e.mean(input, { axis: 0 }), tolerance);
    expectClose(model.parameters[`${norm}.variance`], e.variance(input, { axis: 0 }), tolerance);
  }
});

test.each([
  [{ recalibrate: false, layerRatio: 100 }, /in 'block.a' cannot reach a ratio of 100.*best possible is 23.04/],
  [{}, /needs data for the batch norms/],
  [{ activationBits: 8 }, /needs data for the ranges/],
  [{ bits: 9 }, /`bits` must be a whole number from 2 to 8/],
  [{ rank: 2, layerRatio: 2 }, /not both/],
])('refuses %o before any work', async (options, message) => {
  const onProgress = () => expect.unreachable();
  await expect(quantizationAwareCp(residualCnn(), undefined, { ...options, onProgress })).rejects.toThrow(message);
});

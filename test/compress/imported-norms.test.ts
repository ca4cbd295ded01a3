import { expect, test } from 'vitest';
import { quantizationAwareCp } from '../../src/compress/index.js';
import { add, full, mean, mul, ones, variance, zeros } from '../../src/index.js';
import { readModel, readOnnx, writeModel } from '../../src/io/index.js';
import { predict } from '../../src/nn/index.js';
import { encodeOnnx } from '../../src/onnx/file.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { modelOf } from '../onnx/support.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

/** A convolution and two batch norms. With right statistics each channel has the mean 3 and the variance 4. */
function imported(batch, secondMean = 'm2') {
  const nodes = [
    makeNode('Conv', ['x', 'conv.weight'], ['maps']),
    makeNode('BatchNormalization', ['maps', 'scale', 'bias', 'm1', 'v1'], ['first']),
    makeNode('Relu', ['first'], ['active']),
    makeNode('BatchNormalization', ['active', 'scale', 'bias', secondMean, 'v2'], ['y']),
  ];
  const statistics = { m1: zeros([4]), v1: ones([4]), m2: zeros([4]), v2: ones([4]) };
  const initializers = { 'conv.weight': noise([4, 3, 2]), scale: full([4], 2), bias: full([4], 3), ...statistics };
  return readOnnx(encodeOnnx(modelOf({ nodes, initializers, inputs: { x: [batch, 3, 5] } })));
}

const x = add(mul(noise([24, 3, 5]), 5), 2);
const OPTIONS = { fitting: 'rounding', maxIterations: 1 };

test.each([['n'], [1]])('the batch norms of an imported model with a batch of %s are measured anew', async (batch) => {
  const { model } = await quantizationAwareCp(readModel(writeModel(imported(batch))), { x }, OPTIONS);
  const { y } = await predict(model, { x });
  expectClose(mean(y, { axis: [0, 2] }), full([4], 3), 1e-3);
  expectClose(variance(y, { axis: [0, 2] }), full([4], 4), 1e-3);
});

test('without data they stay, unless recalibration is asked for', async () => {
  const original = imported('n');
  const { model } = await quantizationAwareCp(original, undefined, OPTIONS);
  expect(model.parameters.v1).toEqual(original.parameters.v1);
  await expectRefusal(() => quantizationAwareCp(original, undefined, { recalibrate: true }), 'argument', /needs data/);
});

test('a statistic that two norms share is not overwritten', () =>
  expectRefusal(
    () => quantizationAwareCp(imported('n', 'm1'), { x }, OPTIONS),
    'argument',
    /'m1'.*recalibrate: false/,
  ));

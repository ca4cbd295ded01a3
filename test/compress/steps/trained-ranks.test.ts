import { describe, expect, test } from 'vitest';
import { dynamicalLowRank, svdTraining, trainedRankPruning } from '../../../src/compress/index.js';
import { leading, MatrixView } from '../../../src/compress/steps/matrix-view.js';
import { layerFootprint } from '../../../src/compress/steps/report.js';
import { conv, dim, pad, reshape, transpose } from '../../../src/index.js';
import { createModel, restructure, sgd } from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { driftOf, examplesFor, perceptron, residualCnn } from '../support.js';

const convolution = (shape, options) =>
  createModel(({ x }, net) => ({ y: net.conv('layer', x, { bias: false, ...options }) }), {
    inputs: { x: [dim('n', 1), ...shape] },
  });

async function split(model, scheme, rank) {
  const view = new MatrixView(model.layers[0], model.weight('layer'), scheme);
  const structure = view.structureOf(leading(view.svd(), rank));
  return { view, thin: await restructure(model, { layer: structure }, { project: false }) };
}

describe('a kernel as a matrix', () => {
  test.each([
    ['channel', [576, 64], 57, 10_240],
    ['spatial', [192, 192], 95, 6_144],
  ])("%s-wise has the papers' sizes", async (scheme, shape, lastSaving, atRank16) => {
    const model = convolution([8, 8, 64], { outputs: 64, window: 3, padding: 1 });
    const { view, thin } = await split(model, scheme, 16);
    expect([view.rows, view.columns]).toEqual(shape);
    expect([lastSaving, lastSaving + 1].map((rank) => view.parametersAt(rank) < 36_864)).toEqual([true, false]);
    expect(layerFootprint(thin, 'layer')).toMatchObject({ parameters: atRank16, multiplyAdds: 64 * atRank16 });
  });

  test('spatial-wise is a horizontal convolution and then a vertical one', async () => {
    const model = convolution([9, 8, 4], { outputs: 5, window: [3, 2], stride: [2, 3], padding: 1, dilation: [1, 2] });
    const [{ thin }, x] = [await split(model, 'spatial', 2), noise([2, 9, 8, 4])];
    const first = reshape(thin.parameters['layer.input'], [1, 2, 4, 2]);
    const second = reshape(transpose(thin.parameters['layer.output'], [1, 0, 2]), [3, 1, 2, 5]);
    const between = conv(pad(x, 1, { axis: [1, 2] }), first, { stride: [1, 3], dilation: [1, 2] });
    expectClose(thin.apply({ x }).y, conv(between, second, { stride: [2, 1] }));
  });

  test.each([[[3]], [[2, 3, 2]]])('a window of %j comes back from its SVD', (window) => {
    const model = convolution([...window, 3], { outputs: 4, window });
    const view = new MatrixView(model.layers[0], model.weight('layer'), 'spatial');
    expectClose(view.weightOf(view.svd()), model.weight('layer'));
  });
});

describe.each([
  { method: trainedRankPruning, whole: { energy: 1, format: 'spatial' } },
  { method: svdTraining, whole: { energy: 1, tuningEpochs: 0 } },
  { method: dynamicalLowRank, whole: { rank: 8, singleForward: true } },
])('$method.name', ({ method, whole }) => {
  test('leaves the outputs unchanged at full rank', async () => {
    const original = residualCnn();
    const [data, options] = [examplesFor(original, 4), { ...whole, optimizer: sgd({ learningRate: 1e-9 }) }];
    const { model } = await method(original, data, { ...options, keep: ['block.a'] });
    expect(driftOf(original, model, data)).toBeLessThan(1e-5);
    expect(model.parameters['norm.mean']).toEqual(original.parameters['norm.mean']);
  });

  test('refuses bad input before any work', async () => {
    const original = perceptron();
    const [data, quiet] = [examplesFor(original, 8), { onProgress: () => expect.unreachable() }];
    for (const [model, options, code, message] of [
      [original, { ratio: 5 }, 'argument', /ratio of 5. The best possible is 4.72/],
      [original, { format: 'depth' }, 'argument', /'channel' or 'spatial'/],

      [original.with({ frozen: ['first'] }), { layers: ['first'] }, 'argument', /its weight is frozen/],
    ])
      await expectRefusal(() => method(model, data, { ...options, ...quiet }), code, message);
  });
});

import { describe, expect, it } from 'vitest';
import { dim, einsum, mean, norm, square, tensor, toArray, variance } from '../../../src/index.js';
import {
  createModel,
  denseWeight,
  fastfoodFeatures,
  fastfoodWeight,
  fit,
  lowRankWeight,
  restructure,
  sgd,
  squaredError,
} from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { blank, expectSoundLayer, ids, shaken, trainedCount } from '../support.js';

const modelOf = (shape, layer) => createModel(({ x }, net) => ({ y: layer(net, x) }), { inputs: { x: shape } });
const denseOf = (inputs, outputs, weight = fastfoodWeight(), rest = {}) =>
  modelOf([dim('n', 3), inputs], (net, x) => net.dense('layer', x, { outputs, weight, bias: false, ...rest }));

const DERIVED = { isWholeDerived: true };

describe('fastfoodWeight', () => {
  it.each([
    [8, 8],
    [6, 19],
    [16, 5],
    [1, 3],
  ])('is sound from %i to %i', (inputs, outputs) =>
    expectSoundLayer(denseOf(inputs, outputs), noise([3, inputs]), DERIVED),
  );

  it('is sound frozen, and as a convolution', async () => {
    await expectSoundLayer(denseOf(6, 9, fastfoodWeight({ frozen: true }), { bias: true }), noise([3, 6]), DERIVED);
    const layer = (net, x) => net.conv('layer', x, { outputs: 5, window: 2, weight: fastfoodWeight() });
    await expectSoundLayer(modelOf([2, 4, 3], layer), noise([2, 4, 3]), DERIVED);
  });

  it('looks up the rows of an embedding', () => {
    const layer = (net, x) => net.embedding('layer', x, { tokens: 7, outputs: 4, weight: fastfoodWeight() });
    const [model, x] = [modelOf({ shape: [3], dtype: 'i32' }, layer), ids([3], 7)];
    const table = toArray(model.weight('layer'));
    expectClose(model.apply({ x }).y, tensor([...x.data].map((id) => table[id])));
  });

  it('gives the worked example', () => {
    const parameters = {
      'layer.b': tensor([[1, -1, 1, -1]]),
      'layer.permutation': tensor([[2, 0, 3, 1]], { dtype: 'i32' }),
      'layer.g': tensor([[1, 2, -1, 3]]),
      'layer.s': tensor([1, 1, 2, 2]),
    };
    const model = denseOf(4, 4, fastfoodWeight(), { std: 2 }).with({ parameters });
    expect(toArray(model.apply({ x: tensor([[1, 2, 3, 4]]) }).y)).toEqual([[30, -22, -76, 60]]);
  });

  it('equals its formula, padded and stacked', () => {
    const model = shaken(denseOf(6, 19, fastfoodWeight(), { std: Math.sqrt(8) }));
    const [b, order, g, s] = ['b', 'permutation', 'g', 's'].map((name) => model.parameters[`layer.${name}`].data);
    const h = (i, j) => (-1) ** [...(i & j & 7).toString(2)].filter((bit) => bit === '1').length;
    const block = (output) => Array.from({ length: 8 }, (_, at) => (output & ~7) + at);
    const entry = (j, i) =>
      s[i] * b[(i & ~7) + j] * block(i).reduce((sum, p) => sum + h(i, p) * g[p] * h(order[p], j), 0);
    const expected = Array.from({ length: 6 }, (_, j) => Array.from({ length: 19 }, (_, i) => entry(j, i)));
    expectClose(model.weight('layer'), tensor(expected));
    for (const start of [0, 8, 16]) expect([...order.slice(start, start + 8).sort()]).toEqual(block(start));
  });

  it('starts like a Gaussian matrix', () => {
    const weight = denseOf(64, 2048, fastfoodWeight(), { std: 0.5 }).weight('layer');
    expect(Math.sqrt(mean(square(weight)).data[0])).toBeCloseTo(0.5, 2);
    // A row's squared length over std² is chi-squared, with a variance of 2 * 64.
    expect(variance(square(norm(weight, { axis: 0 }))).data[0] / 0.5 ** 4 / 128).toBeCloseTo(1, 0.6);
  });

  it('shuffles each block, within itself and in its own way', () => {
    const { data } = denseOf(16, 32).parameters['layer.permutation'];
    const [first, second] = [0, 16].map((start) => Array.from(data.subarray(start, start + 16), (at) => at - start));
    for (const block of [first, second]) expect(block.toSorted((a, b) => a - b)).toEqual([...block.keys()]);
    expect(first).not.toEqual(second);
  });

  it.each([0, 1, 2])('drops out at place %i only while training', async (place) => {
    const [plain, x] = [denseOf(8, 8), noise([4, 8])];
    const model = denseOf(8, 8, fastfoodWeight({ dropout: [0, 0, 0].with(place, 0.5) }));
    const target = plain.apply({ x }).y;
    expectClose(model.apply({ x }).y, target);
    const loss = ({ y, target }) => squaredError(y, target);
    const { losses } = await fit(model, { x, target }, { loss, batchSize: 4, optimizer: sgd({ learningRate: 0.01 }) });
    expect(losses[0]).toBeGreaterThan(0.01);
  });

  it('refuses what it cannot do', async () => {
    await expectRefusal(() => fastfoodWeight({ rank: 2 }), 'argument', /no option 'rank'/);
    await expectRefusal(() => fastfoodWeight({ dropout: [0.5, 0.5] }), 'argument', /three of them/);
    const model = denseOf(4, 4, denseWeight());
    await expectRefusal(() => restructure(model, { layer: fastfoodWeight() }), 'argument', /project: false/);
    expect((await restructure(model, { layer: fastfoodWeight() }, { project: false })).count().parameters).toBe(12);
  });
});

describe('fastfoodFeatures', () => {
  const x = tensor([
    [1, 0, 0, 0, 0],
    [0.6, 0.8, 0, 0, 0],
  ]);
  const kernelOf = (options) => {
    const model = modelOf([2, 5], (net, x) => fastfoodFeatures(net, 'features', x, { outputs: 32768, ...options }));
    expect(trainedCount(model)).toBe(0);
    const { y } = model.apply({ x });
    return einsum('af,bf->ab', y, y);
  };
  const symmetric = (value) =>
    tensor([
      [1, value],
      [value, 1],
    ]);

  it('estimates the Gaussian kernel', () =>
    expectClose(kernelOf({ lengthScale: 0.8 }), symmetric(Math.exp(-0.8 / (2 * 0.64))), 0.03));

  it('estimates the arc-cosine kernel', () =>
    expectClose(
      kernelOf({ kernel: 'arc-cosine' }),
      symmetric((0.8 + (Math.PI - Math.acos(0.6)) * 0.6) / Math.PI),
      0.04,
    ));
});

describe('the figures of Deep Fried Convnets', () => {
  const chain = (inputs, ...layers) =>
    trainedCount(
      modelOf([1, inputs], (net, x) =>
        layers.reduce(
          (y, [outputs, weight = blank], at) => net.dense(`layer${at}`, y, { outputs, weight, bias: false }),
          x,
        ),
      ),
    );

  it('has those of LeNet', () => {
    const convolutions = 5 * 5 * 20 + 5 * 5 * 20 * 50;
    expect(convolutions + chain(800, [500], [10])).toBe(430_500);
    expect(convolutions + chain(800, [2048, fastfoodWeight()], [10])).toBe(52_124);
    expect(convolutions + chain(800, [1024, fastfoodWeight()], [10])).toBe(38_812);
  });

  it('has those of ImageNet', () => {
    expect(chain(9216, [4096], [4096], [1000])).toBe(58_621_952);
    expect(chain(9216, [16384, fastfoodWeight()], [1000])).toBe(16_433_152);
    expect(chain(9216, [32768, fastfoodWeight()], [1000])).toBe(32_866_304);
    expect(chain(9216, [32768, fastfoodWeight()], [1000, lowRankWeight({ rank: 600 })])).toBe(20_359_104);
    expect(chain(9216, [2048], [4096], [2048], [4096], [500], [1000])).toBe(46_588_192);
    expect(chain(9216, [1024], [4096], [1024], [4096], [250], [1000])).toBe(23_294_096);
  });

  it('takes a fraction of the dense work', () =>
    expect(denseOf(1024, 1024).count().multiplyAdds).toBeLessThan(1024 ** 2 / 16));
});

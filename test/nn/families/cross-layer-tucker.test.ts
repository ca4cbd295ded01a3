import { describe, expect, test } from 'vitest';
import { dim, einsum, gelu, norm, reshape, slice, sub } from '../../../src/index.js';
import { readModel, writeModel } from '../../../src/io/index.js';
import {
  blockLowRankWeight,
  createModel,
  crossLayerTuckerWeight,
  denseWeight,
  fitCrossLayerTucker,
  restructure,
} from '../../../src/nn/index.js';
import { checkGradient } from '../../../src/testing/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { blank, expectSoundLayer, shaken, trainedCount } from '../support.js';

const single = (weight, [inputs, outputs]) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs, weight, bias: false }) }), {
    inputs: { x: [dim('n', 4), inputs] },
  });
const pair = (weight, hidden = 12) =>
  createModel(
    ({ x }, net) => ({
      y: net.dense('down', gelu(net.dense('up', x, { outputs: hidden, weight })), { outputs: 4, weight }),
    }),
    { inputs: { x: [dim('n', 4), 4] } },
  );

const FORMS = [
  ['II', blockLowRankWeight, {}, 'pqxa,pqay', ['layer.left', 'layer.right']],
  [
    'II with middles',
    blockLowRankWeight,
    { middle: true },
    'pqxa,pqab,pqby',
    ['layer.left', 'layer.middle', 'layer.right'],
  ],
  ['III', crossLayerTuckerWeight, {}, 'xa,pqab,by', ['tucker.left', 'layer.cores', 'tucker.right']],
  [
    'IV',
    crossLayerTuckerWeight,
    { bankSize: 3 },
    'xa,pqc,cab,by',
    ['tucker.left', 'layer.mixing', 'tucker.bank', 'tucker.right'],
  ],
];

describe.each(FORMS)('form %s', (_, family, options, inputs, names) => {
  const weight = family({ rank: 2, blockSize: 4, ...options });

  test.each([[[8, 4]], [[7, 10]]])('is sound, and is its formula, for shape %j', async (shape) => {
    const { model, weight: whole } = await expectSoundLayer(single(weight, shape), noise([3, shape[0]]));
    const blocks = einsum(`${inputs}->pxqy`, ...names.map((name) => model.parameters[name]));
    expectClose(whole, slice(reshape(blocks, [4 * blocks.shape[0], -1]), { stop: shape }));
  });

  test('starts with the spread of the layer', () => {
    const whole = single(family({ rank: 24, blockSize: 48, ...options }), [192, 240]).weight('layer');
    expect(Math.abs(norm(whole).data[0] / Math.sqrt(240) - 1)).toBeLessThan(0.2);
  });
});

test.each([[[8, 12]], [[3, 10]]])('form II recovers a planted weight of shape %j', async (shape) => {
  const layer = blockLowRankWeight({ rank: 2, blockSize: 4, middle: true });
  const planted = shaken(single(layer, shape)).weight('layer');
  const model = await restructure(single(denseWeight(planted), shape), { layer });
  expectClose(model.weight('layer'), planted, 1e-4);
});

test.each([{}, { bankSize: 3 }])('a joint fit recovers planted layers, with %o', async (bank) => {
  const options = { rank: 2, blockSize: 4, ...bank };
  const planted = pair(crossLayerTuckerWeight(options));
  const dense = await restructure(planted, { up: denseWeight(), down: denseWeight() });
  const model = await restructure(dense, await fitCrossLayerTucker(dense, options));
  for (const name of ['up', 'down']) expectClose(readModel(writeModel(model)).weight(name), planted.weight(name), 1e-4);
  expect(trainedCount(model)).toBe(trainedCount(planted));
});

test('iterating brings a fit nearer to the weights than its start is', async () => {
  const dense = pair(undefined);
  const errorAfter = async (maxIterations: number) => {
    const model = await restructure(dense, await fitCrossLayerTucker(dense, { rank: 2, blockSize: 4, maxIterations }));
    return Math.hypot(...['up', 'down'].map((name) => norm(sub(model.weight(name), dense.weight(name))).data[0]));
  };
  expect(await errorAfter(10)).toBeLessThan(0.999 * (await errorAfter(0)));
});

test('a fit at full rank is exact with padding, and groups keep apart by name', async () => {
  const dense = pair(undefined, 10);
  const fitted = async (model, options) =>
    restructure(model, await fitCrossLayerTucker(model, { rank: 4, blockSize: 4, ...options }), { project: false });
  const half = await fitted(dense, { layers: ['up'], bankSize: 3 });
  await expectRefusal(() => fitted(half, { layers: ['down'] }), 'name', /already use 'tucker.left'/);
  const x = noise([3, 4]);
  expectClose(
    (await fitted(half, { layers: ['down'], sharedName: 'other' })).apply({ x }).y,
    dense.apply({ x }).y,
    1e-4,
  );
  expectClose((await fitted(half, {})).apply({ x }).y, dense.apply({ x }).y, 1e-4);
});

test('shared factors gather the gradients of all layers', () =>
  checkGradient(pair(crossLayerTuckerWeight({ rank: 2, blockSize: 4, bankSize: 2 })).spec, { runs: 1 }));

describe('published figures', () => {
  const tucker = (bankSize, rank) => crossLayerTuckerWeight({ rank, blockSize: 768, bankSize });

  /** The weights of BERT-base's encoder. Its 12 layers repeat their shapes, and have only the `tucker` scope in common. */
  function encoderSize(attention = blank, feedForward = blank) {
    const widths = [768, 768, 768, 768, 3072, 768];
    const network = ({ x }, net) => {
      const apply = (y, outputs, at) =>
        net.dense(`layer${at}`, y, { outputs, weight: at < 4 ? attention : feedForward, bias: false });
      return { y: widths.reduce(apply, x) };
    };
    const { parameters } = createModel(network, { inputs: { x: [1, 768] } });
    const sizes = Object.entries(parameters).map(([name, { data }]) => (/^tucker\./.test(name) ? 1 : 12) * data.length);
    return sizes.reduce((a, b) => a + b);
  }

  test.each([
    ['BERT-base', undefined, undefined, 84_934_656],
    ['II-16', ...Array(2).fill(blockLowRankWeight({ rank: 16, blockSize: 768 })), 24 * 12 * 768 * 16],
    ['III-64', ...Array(2).fill(tucker(undefined, 64)), 144 * 64 ** 2 + 2 * 768 * 64],
    ['III-64 with P', ...Array(2).fill(tucker(144, 64)), 708_864],
    ['IV-72-384', ...Array(2).fill(tucker(72, 384)), 11_217_024],
    ['IV-36-256', ...Array(2).fill(tucker(36, 256)), 2_757_696],
    ['IV-36-128', ...Array(2).fill(tucker(36, 128)), 791_616],
    ['IV-48-384 on the feed-forward', undefined, tucker(48, 384), 35_983_872],
    ['IV-24-384 on attention', tucker(24, 384), undefined, 60_753_024],
  ])('the size of %s', (_, attention, feedForward, size) => expect(encoderSize(attention, feedForward)).toBe(size));

  test('the cheapest order follows the number of tokens', () => {
    const model = single(tucker(36, 128), [768, 768]);
    expect(model.count({ batchSize: 128 }).multiplyAdds).toBe(27_852_800);
    expect(model.count({ batchSize: 4096 }).multiplyAdds).toBe(818_479_104);
  });

  test('query, key and value share their product with the left basis', () => {
    const weight = tucker(undefined, 128);
    const three = ({ x }, net) =>
      Object.fromEntries(['q', 'k', 'v'].map((name) => [name, net.dense(name, x, { outputs: 768, weight })]));
    const model = createModel(three, { inputs: { x: [1, 768] } });
    expect(model.count().multiplyAdds).toBe(4 * 768 * 128 + 3 * 128 ** 2);
  });
});

test('refuses what does not fit', async () => {
  const sizes = { rank: 2, blockSize: 4 };
  const table = ({ x }, net) => ({
    y: net.embedding('words', x, { tokens: 4, outputs: 4, weight: crossLayerTuckerWeight(sizes) }),
  });
  await expectRefusal(() => crossLayerTuckerWeight({ ...sizes, bank: 2 }), 'argument', /no option 'bank'/);
  await expectRefusal(() => blockLowRankWeight({ rank: 5, blockSize: 4 }), 'argument', /`rank`.*1 to 4/);
  await expectRefusal(() => fitCrossLayerTucker(pair(), { ...sizes, bankSize: 5 }), 'argument', /`bankSize`.*1 to 4/);
  await expectRefusal(() => fitCrossLayerTucker(pair(), { ...sizes, layers: ['upp'] }), 'name', /no layer 'upp'/);
  await expectRefusal(() => createModel(table, { inputs: { x: { shape: [2], dtype: 'i32' } } }), 'shape', /'words'/);
});

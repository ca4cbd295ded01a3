import { expect, test } from 'vitest';
import { einsum, maxPool, mean, relu, reshape } from '../../../src/index.js';
import { svd } from '../../../src/linalg/index.js';
import { createModel, ttConvWeight } from '../../../src/nn/index.js';
import { expectClose, noise } from '../../support/tensors.js';
import { errorOf, expectSpread, factorsOf, layerOf, projectionOf } from '../network-support.js';
import { blank, expectSoundLayer, trainedCount } from '../support.js';

const LAYER = [[5, 4, 6], { outputs: 7, window: 3, stride: [2, 1], padding: 1 }];
const CORES = 'input window0 window1 output';
const ranksOf = (model) => factorsOf(model, 'window0 window1 output').map(({ shape }) => shape[0]);

test('is sound, and is a train over inputs, rows, columns and outputs', async () => {
  const fresh = layerOf(ttConvWeight({ rank: [2, 4, 3] }), ...LAYER);
  const { model, weight } = await expectSoundLayer(fresh, noise([2, 5, 4, 6]));
  expectClose(weight, einsum('cp,piq,qjr,rt->ijct', ...factorsOf(model, CORES)));
});

test.each([[[5, 3]], [[3, 3, 3, 2]]])('is sound on examples of shape %j', async (shape) => {
  await expectSoundLayer(layerOf(ttConvWeight({ rank: 2 }), shape, { outputs: 3, window: 2 }), noise([2, ...shape]));
});

test('starts with the spread that is asked for', async () => {
  await expectSpread(ttConvWeight({ rank: 8 }), [4, 4, 32], { outputs: 32, window: 3 });
});

test.each([{ rank: [2, 4, 3] }, { energy: 1 - 1e-9 }, { tolerance: 1e-4 }])(
  '%j recovers a planted kernel',
  async (rule) => {
    const whole = layerOf(ttConvWeight({ rank: [2, 4, 3] }), ...LAYER).weight('layer');
    const model = await projectionOf(whole, ttConvWeight(rule), ...LAYER);
    expect(ranksOf(model)).toEqual([2, 4, 3]);
    expect(errorOf(model.weight('layer'), whole)).toBeLessThan(1e-5);
  },
);

test('each cut keeps just over its share of the energy, and the shares multiply', async () => {
  const whole = noise([3, 3, 6, 7]);
  let [rest, kept] = [einsum('ijct->cijt', whole), 1];
  const ranks = [1];
  for (const size of [6, 3, 3]) {
    const matrix = reshape(rest, [ranks.at(-1) * size, -1]);
    const squares = Array.from(svd(matrix).s.data, (value) => value ** 2);
    const share = (count) => squares.slice(0, count).reduce((a, b) => a + b) / squares.reduce((a, b) => a + b);
    const rank = 1 + squares.findIndex((_, at) => share(at + 1) > 0.6);
    rest = einsum('ir,ij->rj', svd(matrix, { rank, method: 'exact' }).u, matrix);
    kept *= share(rank);
    ranks.push(rank);
  }
  const model = await projectionOf(whole, ttConvWeight({ energy: 0.6 }), ...LAYER);
  expect(ranksOf(model)).toEqual(ranks.slice(1));
  expect(errorOf(model.weight('layer'), whole) ** 2).toBeCloseTo(1 - kept, 4);
  await expectSoundLayer(model, noise([2, 5, 4, 6]));
  const within = await projectionOf(whole, ttConvWeight({ tolerance: 0.5 }), ...LAYER);
  expect(errorOf(within.weight('layer'), whole)).toBeLessThan(0.5);
});

test('counts, and full ranks that are exact but larger', async () => {
  const wide = [[32, 32, 64], { outputs: 64, window: 3, padding: 1 }];
  const counts = layerOf(ttConvWeight({ rank: [16, 24, 16] }), ...wide).count();
  expect(counts).toMatchObject({ parameters: 4352, multiplyAdds: 4_456_448 });
  const whole = noise([3, 3, 64, 64]);
  const full = await projectionOf(whole, ttConvWeight({ energy: 1 }), ...wide);
  expect([ranksOf(full), trainedCount(full)]).toEqual([[64, 192, 64], 81_920]);
  expect(errorOf(full.weight('layer'), whole)).toBeLessThan(1e-5);
});

/** A shortcut has no parameters and no products, so a plain stack counts the same as a ResNet. */
function stackCounts(stages, { pool, bias = false }) {
  const network = ({ x }, net) => {
    let y = x;
    for (const [stage, widths] of stages.entries()) {
      if (pool && stage > 0) y = pool(y);
      for (const [at, outputs] of widths.entries()) {
        const stride = !pool && stage > 0 && at === 0 ? 2 : 1;
        y = net.conv(`conv${stage}_${at}`, y, { outputs, window: 3, padding: 1, stride, bias, weight: blank });
        y = relu(net.batchNorm(`norm${stage}_${at}`, y));
      }
    }
    return { logits: net.dense('classes', relu(mean(y, { axis: [1, 2] })), { outputs: 10 }) };
  };
  return createModel(network, { inputs: { x: [1, 32, 32, 3] } }).count();
}

const times = (count, width) => Array(count).fill(width);
const shallow = [];

/** Each further layer of a stage costs the same, so any depth follows from the counts with 1 and 2 layers a stage. */
function resNet(depth) {
  for (const count of [1, 2].slice(shallow.length))
    shallow.push(stackCounts([times(count + 1, 16), times(count, 32), times(count, 64)], {}));
  const [one, two] = shallow;
  return Object.fromEntries(Object.keys(one).map((key) => [key, one[key] + (depth - 1) * (two[key] - one[key])]));
}

const vgg = () =>
  stackCounts([times(2, 64), times(2, 128), times(4, 256), times(4, 512), times(4, 512)], {
    pool: (y) => maxPool(y, 2),
  });
const small = () =>
  stackCounts([times(2, 64), times(2, 128), times(2, 128)], { pool: (y) => maxPool(y, 2), bias: true });

test.each([
  ['ResNet-56', () => resNet(18), 853_018, 125_485_696, 64 * 8 * 8],
  ['ResNet-32', () => resNet(10), 461_232 + 650 + 2 * 1136, 68_862_592, 64 * 8 * 8],
  ['ResNet-110', () => resNet(36), 1_727_962, 252_887_680, 64 * 8 * 8],
  ['VGG-19', vgg, 20_035_018, 398_136_320, 512 * 2 * 2],
  ['the small CNN', small, 557_898, 115_016_960, 128 * 8 * 8],
])('the baseline %s', (_, build, parameters, ofLayers, ofPooling) => {
  // A mean sums its terms at two scales.
  expect(build()).toMatchObject({ parameters, multiplyAdds: ofLayers + 2 * ofPooling });
});

test.each([
  [() => ttConvWeight({}), /exactly one of/],
  [() => ttConvWeight({ rank: 2, energy: 0.5 }), /exactly one of/],
  [() => ttConvWeight({ energy: 55 }), /from 0 to 1/],
  [() => ttConvWeight({ tau: 0.5 }), /no option 'tau'/],
  [() => layerOf(ttConvWeight({ energy: 0.5 }), ...LAYER), /'layer'.*trained kernel/],
])('refuses %#', (call, message) => {
  expect(call).toThrow(message);
});

test('refuses to project a dense layer', async () => {
  await expect(projectionOf(noise([4, 4]), ttConvWeight({ energy: 0.5 }), [4], { outputs: 4 })).rejects.toThrow(
    /'layer' needs a convolution/,
  );
});

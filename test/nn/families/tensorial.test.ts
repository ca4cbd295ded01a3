import { describe, expect, test } from 'vitest';
import { ttMatrix } from '../../../src/decompose/index.js';
import { einsum, reshape, slice, tensor, zeros } from '../../../src/index.js';
import {
  cpConvWeight,
  createModel,
  denseWeight,
  factorizedWeight,
  lowRankWeight,
  reshapedCpWeight,
  reshapedTtWeight,
  reshapedTuckerWeight,
  ttConvWeight,
  tuckerConvWeight,
} from '../../../src/nn/index.js';
import { expectClose, noise } from '../../support/tensors.js';
import { errorOf, expectSpread, factorsOf, layerOf, projectionOf } from '../network-support.js';
import { expectSoundLayer, ids, trainedCount } from '../support.js';

const DENSE = [[12], { outputs: 8 }];
const CONV = [[5, 4, 12], { outputs: 8, window: [3, 2], stride: 2, padding: 1 }];
const PAIRS = 'channels0 channels1 channels2';
const MODES = 'input0 input1 input2 core output0 output1 output2';

describe.each([
  ['low-rank dense', lowRankWeight, DENSE, 'sr,rt->st', 'input output'],
  ['SVD convolution', lowRankWeight, CONV, 'hsr,rwt->hwst', 'input output'],
  ['CP convolution', cpConvWeight, CONV, 'sr,hwr,tr->hwst', 'input window output'],
  ['Tucker convolution', tuckerConvWeight, CONV, 'sp,hwpq,tq->hwst', 'input core output'],
  ['mCP dense', reshapedCpWeight, DENSE, 'air,bjr,ckr->abcijk', PAIRS],
  ['mTK dense', reshapedTuckerWeight, DENSE, 'ad,be,cf,defuvz,iu,jv,kz->abcijk', MODES],
  ['mTT dense', reshapedTtWeight, DENSE, 'aip,pbjq,qck->abcijk', PAIRS],
  ['mCP convolution', reshapedCpWeight, CONV, 'air,bjr,ckr,hwr->hwabcijk', `${PAIRS} window`],
  ['mTK convolution', reshapedTuckerWeight, CONV, 'ad,be,cf,hwdefuvz,iu,jv,kz->hwabcijk', MODES],
  ['mTT convolution', reshapedTtWeight, CONV, 'aip,pbjq,qckr,rhw->hwabcijk', `${PAIRS} window`],
])('%s', (_, family, [shape, options], formula, names) => {
  const fresh = () => layerOf(family({ rank: 2 }), shape, options);

  test('is sound, and is its formula', async () => {
    const { model, weight } = await expectSoundLayer(fresh(), noise([2, ...shape]));
    expectClose(weight, reshape(einsum(formula, ...factorsOf(model, names)), model.layers[0].shape));
  });

  test('starts with the spread that is asked for', async () => {
    await expectSpread(family({ rank: 5 }), [...shape.slice(0, -1), 125], { ...options, outputs: 64 });
  });

  test('recovers a planted weight', async () => {
    const whole = fresh().weight('layer');
    const model = await projectionOf(whole, family({ rank: 2 }), shape, options);
    expect(errorOf(model.weight('layer'), whole)).toBeLessThan(1e-4);
    expect(trainedCount(model)).toBe(trainedCount(fresh()));
  });
});

describe('counts, in the best order', () => {
  const wide = { conv: [[8, 8, 64], { outputs: 64, window: 3, padding: 1 }], dense: [[512], { outputs: 512 }] };
  test.each([
    ['full', 'conv', denseWeight(), 36_864, 2_359_296],
    ['SVD', 'conv', lowRankWeight({ ratio: 10 }), 3456, 221_184],
    ['CP', 'conv', cpConvWeight({ ratio: 10 }), 3562, 227_968],
    ['Tucker', 'conv', tuckerConvWeight({ ratio: 10 }), 3556, 227_584],
    ['TT', 'conv', ttConvWeight({ ratio: 10 }), 3584, 229_376],
    // The kernel is rebuilt from two pairs of factors, whose products have no sums and so are not counted.
    ['mCP', 'conv', reshapedCpWeight({ ratio: 10 }), 3648, 4_744_192 - 64 * 16 * (16 + 9)],
    ['mTT', 'conv', reshapedTtWeight({ rank: 10 }), 3450, 2_169_920],
    ['mTK', 'conv', reshapedTuckerWeight({ ratio: 10 }), 624, 65_536],
    ['mCP', 'dense', reshapedCpWeight({ ratio: 100 }), 2496, 159_744],
    ['mTT', 'dense', reshapedTtWeight({ ratio: 100 }), 2240, 143_360],
    ['mTK', 'dense', reshapedTuckerWeight({ ratio: 100 }), 873, 5385],
  ])('%s %s', (_, kind, weight, parameters, multiplyAdds) => {
    expect(layerOf(weight, ...wide[kind]).count()).toMatchObject({ parameters, multiplyAdds });
  });

  test('a ratio spends nothing on ranks that the shape cannot use', () => {
    expect(factorsOf(layerOf(reshapedTtWeight({ ratio: 10 }), ...wide.conv), 'window')[0].shape).toEqual([9, 3, 3]);
  });

  test('padded weights and those of many factors are not rebuilt', () => {
    expect(layerOf(reshapedTtWeight({ rank: 2 }), [509], { outputs: 509 }).count().multiplyAdds).toBeLessThan(40_000);
    const many = layerOf(reshapedTuckerWeight({ rank: 2, split: 5 }), [1024], { outputs: 1024 });
    expect(many.count().multiplyAdds).toBeLessThan(20_000);
  });
});

test('a periodic vector of 9 is 6 numbers', async () => {
  const whole = reshape(tensor([1, 2, 3, 1, 2, 3, 1, 2, 3]), [9, 1]);
  const model = await projectionOf(whole, reshapedCpWeight({ rank: 1, split: 2 }), [9], { outputs: 1 });
  expect(model.count().parameters).toBe(6);
  expectClose(model.weight('layer'), whole, 1e-5);
});

test('sizes without factors are padded', async () => {
  const model = layerOf(reshapedTtWeight({ rank: 2, split: 2 }), [7], { outputs: 5 });
  await expectSoundLayer(model, noise([2, 7]));
  const padded = reshape(einsum('aip,pbj->abij', ...factorsOf(model, 'channels0 channels1')), [8, 6]);
  expectClose(model.weight('layer'), slice(padded, { stop: [7, 5] }));
  const [shape, options, whole] = [[4, 7], { outputs: 5, window: 2 }, noise([2, 7, 5])];
  const full = await projectionOf(whole, reshapedTtWeight({ rank: 99, split: 2 }), shape, options);
  expectClose(full.weight('layer'), whole, 1e-4);
  await expectSoundLayer(full, noise([2, ...shape]));
});

test('groups, dilation and embeddings', async () => {
  for (const weight of [cpConvWeight({ rank: 2 }), reshapedCpWeight({ rank: 2, split: 2 })]) {
    const grouped = layerOf(weight, [4, 4, 10], { outputs: 6, window: 2, groups: 2, dilation: 2 });
    await expectSoundLayer(grouped, noise([2, 4, 4, 10]));
  }
  const options = { tokens: 11, outputs: 4, weight: reshapedTtWeight({ rank: 2, split: 2 }) };
  const table = createModel(({ x }, net) => ({ y: net.embedding('layer', x, options) }), {
    inputs: { x: { shape: [3], dtype: 'i32' } },
  });
  expect(table.apply({ x: ids([3], 11) }).y.shape).toEqual([3, 4]);
});

test('a weight of zeros projects to zeros', async () => {
  const model = await projectionOf(zeros([12, 8]), lowRankWeight({ rank: 2 }), ...DENSE);
  expectClose(model.weight('layer'), zeros([12, 8]));
});

test('any Factorized is a weight', async () => {
  const start = await ttMatrix(noise([12, 8]), { rank: 2 });
  const model = layerOf(factorizedWeight(start), ...DENSE);
  expectClose(model.weight('layer'), start.toTensor());
  await expectSoundLayer(model, noise([2, 12]));
});

test.each([
  [() => lowRankWeight({}), /exactly one of `rank` and `ratio`/],
  [() => lowRankWeight({ rank: 0 }), /rank/],
  [() => lowRankWeight({ rank: 'evbmf' }), /rank/],
  [() => reshapedTtWeight({ rank: 2, spilt: 2 }), /no option 'spilt'/],
  [() => factorizedWeight(noise([2, 2])), /takes a Factorized/],
  [() => layerOf(lowRankWeight({ ratio: 50 }), ...DENSE), /'layer' cannot reach a ratio of 50 on shape \[12, 8\]/],
  [() => layerOf(cpConvWeight({ rank: 2 }), ...DENSE), /'layer' needs a convolution/],
  [() => layerOf(tuckerConvWeight({ rank: [1, 2, 3] }), ...CONV), /'layer'.*a list of 2/],
  [() => layerOf(reshapedCpWeight({ rank: 2, split: 1 }), ...DENSE), /'layer'.*two parts or more/],
])('refuses %#', (call, message) => {
  expect(call).toThrow(message);
});

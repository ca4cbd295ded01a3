import { describe, expect, test } from 'vitest';
import { tt } from '../../../src/decompose/index.js';
import { dim, gather, norm, reshape, sub, tensor, ttChain } from '../../../src/index.js';
import {
  adam,
  createModel,
  denseWeight,
  fit,
  frequentTokens,
  restructure,
  sparseTtWeight,
  squaredError,
} from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { expectSoundLayer, ids, shaken, trainedCount } from '../support.js';

const dense = (weight, [inputs, outputs], seed = 0) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs, weight, bias: false }) }), {
    inputs: { x: [dim('n', 4), inputs] },
    seed,
  });
const embedding = (weight, [tokens, outputs]) =>
  createModel(({ x }, net) => ({ y: net.embedding('layer', x, { tokens, outputs, weight }) }), {
    inputs: { x: { shape: [dim('n', 4), 3], dtype: 'i32' } },
  });
const projected = (weight, options, make = dense) =>
  restructure(make(denseWeight(weight), weight.shape), { layer: sparseTtWeight(options) });
const coresOf = ({ parameters }) =>
  Object.keys(parameters).flatMap((name) => (/core/.test(name) ? parameters[name] : []));
const sparseCount = (model) => coresOf(model).reduce((rest, { data }) => rest - data.length, trainedCount(model));

const MASKS = { plain: { density: 0 }, unstructured: { density: 0.4 }, '2:4': { mask: '2:4' }, rows: { rows: [9, 2] } };

describe.each(Object.entries(MASKS))('%s', (name, mask) => {
  const weight = sparseTtWeight({ rank: 2, split: 2, ...mask });

  test('is a sound dense layer, with padding', () => expectSoundLayer(dense(weight, [11, 7]), noise([3, 11])));

  test('is a sound embedding', () => expectSoundLayer(embedding(weight, [11, 7]), ids([8, 3], 11)));

  test('projects to the train, with the entries that the mask picks made exact', async () => {
    const original = noise([14, 6]);
    const train = (await tt(original, { rank: 2, split: 2 })).toTensor();
    const errors = sub(original, train).data.map(Math.abs);
    const larger = (at, isRival) => errors.filter((error, k) => isRival(k) && error > errors[at]).length;
    const isKept = {
      plain: () => false,
      unstructured: (at) => larger(at, () => true) < 34,
      '2:4': (at) => larger(at, (k) => k % 6 === at % 6 && Math.floor(k / 24) === Math.floor(at / 24)) < 2,
      rows: (at) => [9, 2].includes(Math.floor(at / 6)),
    }[name];
    const model = await projected(original, { rank: 2, split: 2, ...mask });
    const data = train.data.map((value, at) => (isKept(at) ? original.data[at] : value));
    expectClose(model.weight('layer'), { data, shape: [14, 6] });
    expect(sparseCount(model)).toBe(errors.filter((_, at) => isKept(at)).length);
  });
});

test('the whole weight is the chain of the cores, inputs first, plus the values at their places', () => {
  const model = shaken(dense(sparseTtWeight({ rank: 3, density: 0.3 }), [24, 8]));
  const cores = [0, 1, 2, 3, 4, 5].map((at) => model.parameters[`layer.core${at}`]);
  expect(cores.map(({ shape }) => shape[1])).toEqual([2, 3, 4, 2, 2, 2]);
  const expected = reshape(ttChain(cores), [24, 8]);
  for (const piece of ['sparse', 'singles']) {
    const [values, rows, columns] = ['values', 'rows', 'columns'].map(
      (key) => model.parameters[`layer.${piece}.${key}`],
    );
    for (const [at, value] of values.data.entries())
      expected.data[rows.data[at] * 8 + columns.data[Math.floor(at / values.shape[1])]] += value;
  }
  expectClose(model.weight('layer'), expected);
});

test('starts with the spread of the layer', () => {
  const weights = [0, 1, 2, 3].map((seed) => dense(sparseTtWeight({ rank: 12 }), [256, 216], seed).weight('layer'));
  const variance = weights.reduce((sum, weight) => sum + norm(weight).data[0] ** 2, 0) / (4 * 256 * 216);
  expect(Math.abs(Math.sqrt(variance * 256) - 1)).toBeLessThan(0.3);
});

test('recovers a planted train, and meets a tolerance or a ratio', async () => {
  const planted = dense(sparseTtWeight({ rank: 2 }), [24, 16]).weight('layer');
  expectClose((await projected(planted, { rank: 2 })).weight('layer'), planted, 1e-4);
  const original = noise([24, 16]);
  const error = (model) => norm(sub(model.weight('layer'), original)).data[0] / norm(original).data[0];
  const plain = error(await projected(original, { tolerance: 0.75, density: 0 }));
  expect(plain).toBeLessThanOrEqual(0.75);
  expect(error(await projected(original, { tolerance: 0.75 }))).toBeLessThan(plain);
  const options = { ratio: 2, density: 0.2 };
  for (const model of [await projected(original, options), dense(sparseTtWeight(options), [24, 16])])
    expect(trainedCount(model)).toBeLessThanOrEqual(192);
});

test('an embedding keeps its frequent tokens exact, and refuses an id of the padding', async () => {
  const rows = frequentTokens(tensor([7, 3, 7, 5, 3, 7, 1], { dtype: 'i32' }), 3);
  expect(rows).toEqual([7, 3, 1]);
  const original = noise([11, 7]);
  const model = await projected(original, { rank: 1, split: 2, rows }, embedding);
  const x = tensor([rows], { dtype: 'i32' });
  expectClose(model.apply({ x }).y, gather(original, x));
  expect(() => model.apply({ x: tensor([[0, 11, 0]], { dtype: 'i32' }) })).toThrow();
});

test('training moves the values and leaves the mask', async () => {
  const start = await projected(noise([12, 6]), { rank: 2, split: 2, mask: '2:4' });
  const data = { x: noise([16, 12]), target: noise([16, 6], 2) };
  const loss = ({ y, target }) => squaredError(y, target);
  const { model, losses } = await fit(start, data, {
    loss,
    optimizer: adam({ learningRate: 0.02 }),
    epochs: 20,
    batchSize: 16,
  });
  expect(losses.at(-1)).toBeLessThan(losses[0] / 2);
  expect(model.frozen).toEqual(['layer.sparse.rows']);
  expect(model.parameters['layer.sparse.values']).not.toEqual(start.parameters['layer.sparse.values']);
});

describe('published figures', () => {
  test('a 768 x 3072 train has 59,712 entries, and costs 227,328 multiply-adds', () => {
    const counts = dense(sparseTtWeight({ rank: [1, 8, 32, 64, 32, 16, 1], density: 0 }), [768, 3072]).count();
    expect(counts.parameters).toBe(59_712);
    expect(counts.multiplyAdds).toBe(227_328);
  });

  test('the masks add their density to the size and the cost, and their indices to the bytes', () => {
    const [plain, largest, half] = [{ density: 0 }, {}, { mask: '2:4' }].map((mask) =>
      dense(sparseTtWeight({ rank: 8, ...mask }), [768, 768]).count(),
    );
    expect(largest.parameters - plain.parameters).toBe(Math.round(0.05 * 768 ** 2));
    expect(73 * (half.parameters - plain.parameters)).toBe(21_528_576);
    expect(73 * (half.multiplyAdds - plain.multiplyAdds)).toBe(21_528_576);
    expect(half.bytes - plain.bytes).toBe((4 + 2 / 8) * (768 ** 2 / 2));
  });

  test.each([
    [1000, 30_522, 0.0328],
    [50, 30_522, 0.00164],
    [10_000, 128_256, 0.078],
  ])('%i rows of %i have a density of %f', (count, tokens, density) => {
    const rows = Array.from({ length: count }, (_, row) => row);
    const kept = sparseCount(embedding(sparseTtWeight({ rank: 2, rows }), [tokens, 8]));
    expect(Number((kept / (8 * tokens)).toPrecision(3))).toBe(density);
  });
});

test.each([
  [{ rank: 2, densty: 1 }, 'argument', /no option 'densty'/],
  [{}, 'argument', /exactly one of/],
  [{ rank: 2, density: 2 }, 'argument', /from 0 to 1/],
  [{ rank: 2, mask: '2:4', density: 0.1 }, 'argument', /left out/],
  [{ rank: 2, mask: 'rows' }, 'argument', /list of row numbers/],
  [{ rank: 2, rows: [8] }, 'shape', /'layer'.*holds 8/],
  [{ ratio: 2, mask: '2:4' }, 'shape', /'layer'.*no room/],
  [{ tolerance: 0.5 }, 'argument', /'layer' has no weight yet/],
])('refuses %o', (options, code, message) =>
  expectRefusal(() => dense(sparseTtWeight(options), [8, 8]), code, message),
);

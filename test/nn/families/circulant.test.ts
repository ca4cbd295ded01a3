import { describe, expect, it } from 'vitest';
import {
  add,
  dim,
  einsum,
  gather,
  mean,
  mul,
  randomNormal,
  reshape,
  slice,
  square,
  sub,
  tensor,
  toArray,
} from '../../../src/index.js';
import { readModel, writeModel } from '../../../src/io/index.js';
import { singularValues } from '../../../src/linalg/index.js';
import {
  binaryCosines,
  binaryEmbeddingWeight,
  blockCirculantWeight,
  blockToeplitzWeight,
  createModel,
  denseWeight,
  fixedDisplacementWeight,
  isotropicCodes,
  isotropyOf,
  permutedDiagonalWeight,
  restructure,
} from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { expectSoundLayer, ids, trainedCount } from '../support.js';

const modelOf = (shape, layer) => createModel(({ x }, net) => ({ y: layer(net, x) }), { inputs: { x: shape } });
const denseOf = (inputs, outputs, weight, rest = {}) =>
  modelOf([dim('n', 3), inputs], (net, x) => net.dense('layer', x, { outputs, weight, bias: false, ...rest }));
const convOf = (shape, options) => modelOf(shape, (net, x) => net.conv('layer', x, { bias: false, ...options }));
const embeddingOf = (tokens, outputs, weight) =>
  modelOf({ shape: [3], dtype: 'i32' }, (net, x) => net.embedding('layer', x, { tokens, outputs, weight }));
const matrix = (rows, columns, entry) =>
  tensor(Array.from({ length: rows }, (_, row) => Array.from({ length: columns }, (_, column) => entry(row, column))));
const spreadOf = (model) => Math.sqrt(mean(square(model.weight('layer'))).data[0]);
const projected = async (weight, structure) =>
  (await restructure(denseOf(...weight.shape, denseWeight(weight)), { layer: structure })).weight('layer');

const shifted = (values, u, v, offset) => (v === (u + offset) % 3 ? values[u] : 0);
/** With blocks of 3: the entry at `(u, v)` of a block, from its numbers, its position and its stored offset. */
const FAMILIES = [
  ['circulant', blockCirculantWeight, (values, u, v) => values[(u - v + 3) % 3]],
  ['Toeplitz', blockToeplitzWeight, (values, u, v) => values[u - v + 2]],
  ['natural diagonal', permutedDiagonalWeight, shifted],
  ['any diagonal', (options) => permutedDiagonalWeight({ ...options, offsets: 'best' }), shifted],
];

describe.each(FAMILIES)('%s blocks', (_, family, entry) => {
  const weight = family({ blockSize: 3 });

  it('are sound in a dense layer', () => expectSoundLayer(denseOf(5, 7, weight), noise([3, 5])));

  it('are sound in a convolution', () =>
    expectSoundLayer(
      convOf([1, 4, 3, 5], { outputs: 4, window: 2, stride: [2, 1], padding: 1, weight }),
      noise([1, 4, 3, 5]),
    ));

  it('equal their formula, and project onto themselves', async () => {
    const model = denseOf(5, 7, weight);
    const values = toArray(model.parameters['layer.diagonals']);
    const expected = matrix(5, 7, (input, output) => {
      const [i, j] = [Math.floor(output / 3), Math.floor(input / 3)];
      return entry(
        values[i][j],
        output % 3,
        input % 3,
        model.parameters['layer.offsets']?.data[2 * i + j] ?? 2 * i + j,
      );
    });
    expectClose(model.weight('layer'), expected);
    expectClose(await projected(expected, weight), expected);
  });

  it('start with the spread asked for', () =>
    expect(spreadOf(denseOf(96, 96, weight, { std: 0.5 }))).toBeCloseTo(0.5, 1.4));
});

describe('block weights', () => {
  it('give the worked example', () => {
    const model = denseOf(4, 4, blockCirculantWeight()).with({
      parameters: { 'layer.diagonals': tensor([[[1, 2, 3, 4]]]) },
    });
    expectClose(model.apply({ x: tensor([[1, 0, -1, 2]]) }).y, tensor([[2, 4, 10, 4]]));
  });

  it.each([1, 2])('are sound with a real spectrum, and %i groups', (groups) => {
    const weight = blockCirculantWeight({ blockSize: 2 });
    return expectSoundLayer(convOf([2, 4, 4], { outputs: 6, window: 2, groups, weight }), noise([2, 4, 4]));
  });

  it('project to the nearest circulant weight, not counting the padding', async () => {
    const found = await projected(
      tensor([
        [1, 2],
        [4, 3],
        [5, 6],
      ]),
      blockCirculantWeight({ blockSize: 2 }),
    );
    expectClose(
      found,
      tensor([
        [2, 3],
        [3, 2],
        [5, 6],
      ]),
    );
  });

  it('project a kernel tap by tap', async () => {
    for (const [, family] of FAMILIES) {
      const model = convOf([1, 3, 3, 4], { outputs: 4, window: 2, weight: family({ blockSize: 2 }) });
      expectClose(
        (await restructure(model, { layer: family({ blockSize: 2 }) })).weight('layer'),
        model.weight('layer'),
      );
    }
  });

  it('refuse bad options', async () => {
    await expectRefusal(() => blockCirculantWeight({ size: 2 }), 'argument', /no option 'size'/);
    await expectRefusal(() => blockToeplitzWeight({ blockSize: 0 }), 'argument', /blockSize/);
    await expectRefusal(() => permutedDiagonalWeight({}), 'argument', /blockSize/);
    await expectRefusal(() => permutedDiagonalWeight({ blockSize: 2, offsets: 'any' }), 'argument', /offsets/);
  });
});

describe('fixedDisplacementWeight', () => {
  const [a, b] = [matrix(3, 3, (u, v) => Number(u === (v + 1) % 3)), mul(noise([3, 3]), 0.4)];
  const weight = () => fixedDisplacementWeight({ rank: 2, operators: [a, b] });

  it('is sound', () => expectSoundLayer(denseOf(3, 5, weight()), noise([3, 3])));

  it('solves its equation, has its spread, and projects onto itself', async () => {
    const model = denseOf(3, 6, weight(), { std: 0.5 });
    const blocks = einsum('viu->iuv', reshape(model.weight('layer'), [3, 2, 3]));
    const product = einsum('tijur,tijvr->iuv', model.parameters['layer.left'], model.parameters['layer.right']);
    expectClose(sub(blocks, einsum('ux,ixy,yv->iuv', a, blocks, b)), product);
    expect(spreadOf(model)).toBeCloseTo(0.5);
    expectClose(await projected(model.weight('layer'), weight()), model.weight('layer'));
  });

  it('refuses an operator without a period', () =>
    expectRefusal(
      () => fixedDisplacementWeight({ rank: 1, operators: [b, a] }),
      'argument',
      /multiple of the identity/,
    ));
});

describe('binary embeddings', () => {
  // The first column dwarfs the others.
  const table = add(mul(randomNormal([200, 12]), tensor([20, ...Array(11).fill(1)])), 3);
  const signsOf = (codes) => embeddingOf(200, codes.bits, binaryEmbeddingWeight({ codes })).weight('layer');

  it.each([12, 9])('lower the loss, and read back as %i signs', async (bits) => {
    const codes = await isotropicCodes(table, { bits, directions: 1, iterations: 8 });
    for (const [at, loss] of codes.losses.slice(1).entries()) expect(loss).toBeLessThan(codes.losses[at] + 1e-6);
    expect(codes.losses.at(-1)).toBeLessThan(codes.losses[0]);
    const signs = signsOf(codes);
    expectClose(
      signs,
      matrix(200, bits, (row, bit) => ((codes.packed.data[2 * row + (bit >> 3)] >> (bit & 7)) & 1 ? 1 : -1)),
    );
    expectClose(binaryCosines(codes, 5), mul(einsum('nb,mb->n', signs, slice(signs, { start: 5, stop: 6 })), 1 / bits));
  });

  it('even out the spectrum', async () => {
    const top = async (directions) =>
      singularValues(signsOf(await isotropicCodes(table, { bits: 9, directions, iterations: 8 }))).data[0];
    expect(await top(1)).toBeLessThan((await top(0)) / 2);
    expect(
      isotropyOf(
        tensor([
          [2, 0],
          [-2, 0],
          [0, 1],
          [0, -1],
        ]),
      ),
    ).toBeCloseTo(5 / 8);
  });

  it('replace a table, and survive saving', async () => {
    const dense = embeddingOf(200, 12, denseWeight(table));
    const model = await restructure(dense, { layer: binaryEmbeddingWeight({ iterations: 2 }) });
    const [x, expected] = [ids([3], 200), signsOf(await isotropicCodes(table, { iterations: 2 }))];
    const kernel = await readModel(writeModel(model)).compile({ rebuildWeights: false });
    expectClose(kernel.runSync({ x }).y, gather(expected, x), 0);
  });

  it('refuse sizes that do not fit', async () => {
    await expectRefusal(() => isotropicCodes(table, { bits: 11 }), 'argument', /`directions`.* 0 to 1/);
    const codes = await isotropicCodes(table, { iterations: 0 });
    await expectRefusal(() => embeddingOf(200, 10, binaryEmbeddingWeight({ codes })), 'shape', /'layer'.*\[200, 12\]/);
  });
});

describe('the figures of the thesis', () => {
  const total = (models) => models.reduce((sum, model) => sum + trainedCount(model), 0);
  const kernelOf = (window, inputs, outputs, weight) =>
    convOf([1, window, window, inputs], { outputs, window, weight });
  const diagonal = (blockSize) => permutedDiagonalWeight({ blockSize });

  it('has the permuted-diagonal AlexNet and LeNet-5', () => {
    const layers = [
      [9216, 4096, 10],
      [4096, 4096, 10],
      [4096, 1000, 4],
    ];
    expect(total(layers.map(([inputs, outputs, size]) => denseOf(inputs, outputs, diagonal(size))))).toBe(6_485_200);
    const small = [
      kernelOf(5, 1, 20),
      kernelOf(5, 20, 50, diagonal(4)),
      denseOf(800, 500, diagonal(100)),
      denseOf(500, 10, diagonal(100)),
    ];
    // The thesis has 10,800: it does not pad 50 outputs to 52, nor 10 to 100.
    expect(total(small)).toBe(10_800 + 250 + 450);
  });

  it('has an eighth of the multiply-adds with blocks of 8', () =>
    expect(denseOf(512, 256, diagonal(8)).count()).toMatchObject({ parameters: 16_384, multiplyAdds: 16_384 }));

  it('has the circulant AlexNet', () => {
    const shapes = [
      [11, 3, 64],
      [5, 64, 192],
      [3, 192, 384],
      [3, 384, 384],
      [3, 384, 256],
    ];
    const weights = (...sizes) =>
      total(shapes.map((shape, at) => kernelOf(...shape, blockCirculantWeight({ blockSize: sizes[at] }))));
    expect([weights(1, 2, 2, 2, 2), weights(1, 2, 2, 4, 2), weights(1, 2, 4, 2, 2)]).toEqual([
      1_614_528, 1_282_752, 1_448_640,
    ]);
  });

  it.each([
    [32, 16.25],
    [64, 32.25],
    [128, 64.25],
  ])('has the Toeplitz LSTM with blocks of %i', (blockSize, ratio) => {
    const weight = blockToeplitzWeight({ blockSize });
    const model = modelOf([1, 256], (net, x) => net.lstm('cell', x, { outputs: 128, weight }).hidden);
    expect((256 * 512) / (trainedCount(model) - 512)).toBeCloseTo(ratio);
  });

  it.each([
    [300, 38],
    [150, 19],
    [75, 10],
  ])('keeps %i bits in %i bytes', (bits, bytes) =>
    expect(embeddingOf(10, bits, binaryEmbeddingWeight()).count().bytes).toBe(10 * bytes),
  );
});

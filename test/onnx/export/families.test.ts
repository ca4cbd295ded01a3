/** Every family of weights and every method of compression, exported and run in onnxruntime. */
import { describe, expect, test } from 'vitest';
import * as compress from '../../../src/compress/index.js';
import { dim, mul, tensor } from '../../../src/index.js';
import { readOnnx, writeOnnx } from '../../../src/io/index.js';
import * as nn from '../../../src/nn/index.js';
import { encodeOnnx } from '../../../src/onnx/file.js';
import { examplesFor, residualCnn } from '../../compress/support.js';
import { layerOf } from '../../nn/network-support.js';
import { ids, shaken } from '../../nn/support.js';
import { noise } from '../../support/tensors.js';
import { expectExported, exported, operatorsOf } from './support.js';

const {
  binaryEmbeddingWeight,
  blockCirculantWeight,
  blockLowRankWeight,
  blockToeplitzWeight,
  cpConvWeight,
  createModel,
  lowRankWeight,
  reshapedTtWeight,
  sparseTtWeight,
  tuckerConvWeight,
} = nn;

const shift = tensor(
  Array.from({ length: 256 }, (_, at) => Number(Math.floor(at / 16) === (at + 1) % 16)),
  [16, 16],
);

const ADAPTERS = {
  LoRA: nn.loraWeight({ rank: 2 }),
  VeRA: nn.veraWeight({ rank: 3 }),
  HiRA: nn.hiraWeight({ rank: 2 }),
  TeRA: nn.teraWeight({ outputSplit: [4, 4] }),
};

const FOR_ALL = {
  dense: nn.denseWeight(),
  'low rank': lowRankWeight({ rank: 3 }),
  'reshaped CP': nn.reshapedCpWeight({ rank: 3, split: 2 }),
  'reshaped Tucker': nn.reshapedTuckerWeight({ rank: 2, split: 2 }),
  'reshaped TT': reshapedTtWeight({ rank: 2, split: 2 }),
  circulant: blockCirculantWeight(),
  'block circulant': blockCirculantWeight({ blockSize: 4 }),
  'block Toeplitz': blockToeplitzWeight({ blockSize: 4 }),
  'permuted diagonal': nn.permutedDiagonalWeight({ blockSize: 4 }),
  Fastfood: nn.fastfoodWeight(),
  'Toeplitz-like': nn.toeplitzLikeWeight({ rank: 2 }),
};

const FOR_DENSE = {
  ...FOR_ALL,
  ...ADAPTERS,
  'Hankel-like': nn.hankelLikeWeight({ rank: 2 }),
  'Vandermonde-like': nn.vandermondeLikeWeight({ rank: 2 }),
  subdiagonal: nn.subdiagonalDisplacementWeight({ rank: 1 }),
  tridiagonal: nn.tridiagonalDisplacementWeight({ rank: 1 }),
  'fixed displacement': nn.fixedDisplacementWeight({ rank: 2, operators: [shift, mul(noise([16, 16]), 0.1)] }),
  'block low rank': blockLowRankWeight({ rank: 2, blockSize: 8, middle: true }),
  'cross-layer Tucker': nn.crossLayerTuckerWeight({ rank: 2, blockSize: 8, bankSize: 2 }),
  'sparse TT': sparseTtWeight({ rank: 2, split: 2, density: 0.2 }),
  'sparse TT with 2:4': sparseTtWeight({ rank: 2, split: 2, mask: '2:4' }),
};

const FOR_CONV = {
  ...FOR_ALL,
  CP: cpConvWeight({ rank: 3 }),
  Tucker: tuckerConvWeight({ rank: 3 }),
  TT: nn.ttConvWeight({ rank: 3 }),
};

const FOR_EMBEDDING = {
  dense: nn.denseWeight(),
  'low rank': lowRankWeight({ rank: 3 }),
  TT: reshapedTtWeight({ rank: 2, split: 2 }),
  binary: binaryEmbeddingWeight(),
  'sparse TT with rows': sparseTtWeight({ rank: 2, rows: [1, 5] }),
};

test.each(Object.entries(FOR_DENSE))('a dense layer that is %s', (_, weight) =>
  expectExported(shaken(layerOf(weight, [16], { outputs: 16 })), { x: noise([3, 16]) }, { x: noise([1, 16]) }),
);

test.each(Object.entries(FOR_CONV))('a convolution that is %s', async (_, weight) => {
  const model = layerOf(weight, [dim('h', 6), 5, 8], { outputs: 8, window: 3, padding: 1, stride: [2, 1] });
  await expectExported(shaken(model), { x: noise([3, 7, 5, 8]) });
});

test.each(Object.entries(FOR_EMBEDDING))('an embedding that is %s', (_, weight) => {
  const model = createModel(({ x }, net) => ({ y: net.embedding('layer', x, { tokens: 24, outputs: 8, weight }) }), {
    inputs: { x: { shape: [dim('n', 2), 3], dtype: 'i32' } },
  });
  return expectExported(shaken(model), { x: ids([4, 3], 24) });
});

test.each(
  [
    [nn.kroneckerPooling, { size: 4, groups: 2, damping: {} }],
    [nn.bilinearPooling, { triangle: true }],
    [nn.pcaPooling, { size: 3 }],
    [nn.progressivePooling, { size: 3 }],
    [nn.randomMaclaurinPooling, { outputs: 5 }],
    [nn.fastfoodFeatures, { outputs: 8 }],
  ].map(([layer, options]) => [layer.name, layer, options]),
)('%s', (_, layer, options) => {
  const model = createModel(({ x }, net) => ({ y: layer(net, 'layer', x, options) }), {
    inputs: { x: [dim('n', 2), 3, 3, 8] },
  });
  return expectExported(shaken(model), { x: noise([3, 3, 3, 8]) });
});

test.each(Object.entries(ADAPTERS))('%s, once merged, is one MatMul', async (_, layer) => {
  const adapted = shaken(await nn.restructure(layerOf(nn.denseWeight(), [16], { outputs: 16 }), { layer }));
  const merged = await nn.mergeAdapters(adapted);
  expect(operatorsOf(await expectExported(merged, { x: noise([3, 16]) }))).toEqual(['MatMul']);
});

describe('factors stay factors', () => {
  const image = [16, 16, 64];
  const window = { outputs: 64, window: 3, padding: 1 };

  test.each([
    ['low rank', layerOf(lowRankWeight({ rank: 8 }), [256], { outputs: 256 }), 'MatMul MatMul'],
    ['Tucker', layerOf(tuckerConvWeight({ rank: 8 }), image, window), 'Conv Conv Conv'],
    ['CP', layerOf(cpConvWeight({ rank: 8 }), image, window), 'Conv Conv Conv'],
    ['TT', layerOf(reshapedTtWeight({ rank: 4, split: 3 }), [512], { outputs: 512 }), 'MatMul MatMul MatMul'],
  ])('%s', (_, model, products) => {
    const steps = operatorsOf(exported(model)).filter((op) => !/Reshape|Transpose/.test(op));
    expect(steps.map((op) => op.replace(/Conv|MatMul/, 'product'))).toEqual(products.split(' ').map(() => 'product'));
    expect(writeOnnx(model).length).toBeLessThan(model.count().bytes + 1000);
  });
});

const METHODS = [
  [compress.tensorialNetwork, { weight: lowRankWeight({ ratio: 2 }), epochs: 1 }],
  [compress.multiStageCompression, { ratio: 1.5, rounds: 1, maxIterations: 1 }],
  [compress.quantizationAwareCp, { layerRatio: 2, maxIterations: 1, start: 'random' }],
  [compress.trainedRankPruning, { ratio: 1.5 }],
  [compress.svdTraining, { ratio: 1.5, tuningEpochs: 0 }],
  [compress.neuronReconstruction, { ratio: 1.2 }],
  [compress.principalComponentNetwork, { rank: 2 }],
  [compress.dynamicalLowRank, { ratio: 1.5, singleForward: true }],
  [compress.elasticCompression, { ratio: 2, bits: 4, penalties: { augmentation: 0, drift: 0 } }],
];

test.each(METHODS.map((row) => [row[0].name, ...row]))('%s, from a file to a file', async (_, method, options) => {
  const built = residualCnn();
  const { x } = examplesFor(built, 16);
  const original = { ...exported(built), metadataProps: [{ key: Uint8Array.of(107), value: Uint8Array.of(118) }] };
  const { model } = await method(readOnnx(encodeOnnx(original)), { x }, options);
  const { graph, metadataProps } = await expectExported(model, { x });
  expect([graph.input, graph.output, metadataProps]).toEqual([
    original.graph.input,
    original.graph.output,
    original.metadataProps,
  ]);
});

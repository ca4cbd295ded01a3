import { expect, test } from 'vitest';
import { add, matmul, mul, round, toStored } from '../../../src/index.js';
import { readOnnx, writeOnnx } from '../../../src/io/index.js';
import {
  blockCirculantWeight,
  blockLowRankWeight,
  cpConvWeight,
  denseWeight,
  lowRankWeight,
  reshapedCpWeight,
  reshapedTtWeight,
  reshapedTuckerWeight,
  restructure,
  ttConvWeight,
  tuckerConvWeight,
} from '../../../src/nn/index.js';
import { withStored } from '../../../src/nn/stored.js';
import { decodeOnnx, encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { classifier, random } from '../../compress/onnx/models.js';
import { modelOf, runInOnnxRuntime } from '../support.js';
import { expectSame } from './support.js';

const exported = (model, options?) => decodeOnnx(writeOnnx(model, options));

async function expectExported(model, given) {
  const proto = exported(model);
  const kernel = await model.compile({ backend: 'reference', rebuildWeights: false });
  expectSame(await runInOnnxRuntime(proto, given), await kernel.run(given));
  return proto;
}

/** The general exporter writes another opset. */
const OPSET = 12;
const isPatched = (proto) => proto.opsetImport[0].version === OPSET;
const inputs = { image: random([1, 1, 9, 9]) };
const file = encodeOnnx(classifier({ opset: OPSET }));

test('an unchanged import gives its file back, unless an option asks for another', () => {
  expect(writeOnnx(readOnnx(file))).toEqual(file);
  expect(isPatched(exported(readOnnx(file), { batchSize: 1 }))).toBe(false);
  const open = encodeOnnx(classifier({ opset: OPSET, batch: 'n' }));
  expect(writeOnnx(readOnnx(open))).toEqual(open);
  expect(isPatched(exported(readOnnx(open, { dims: { n: 2 } })))).toBe(false);
});

test('new values, factors and stored weights go into the original graph', async () => {
  const model = readOnnx(file);
  const moved = model.with({ parameters: { 'conv.bias': add(model.parameters['conv.bias'], 0.5) } });
  const small = await restructure(moved, {
    conv: tuckerConvWeight({ rank: [1, 3] }),
    hidden: lowRankWeight({ rank: 3 }),
    head: denseWeight(),
  });
  const factor = small.layers[1].parameters[0];
  const stored = withStored(small, new Map([[factor, toStored(small.parameters[factor], 'f16')]]));
  const turned = await restructure(moved, { hidden: denseWeight(random([294, 20], 0.1)) }, { project: false });
  for (const each of [moved, small, stored, turned]) expect(isPatched(await expectExported(each, inputs))).toBe(true);
  expect(writeOnnx(stored).length).toBeLessThan(file.length / 4);
});

test('a 1 x 1 convolution keeps its graph too', async () => {
  const source = modelOf({
    opset: OPSET,
    inputs: { x: ['n', 8, 3, 3] },
    nodes: [makeNode('Conv', ['x', 'c.weight'], ['y'])],
    initializers: { 'c.weight': random([12, 8, 1, 1]) },
  });
  const small = await restructure(readOnnx(encodeOnnx(source)), { c: lowRankWeight({ rank: 2 }) });
  expect(isPatched(await expectExported(small, { x: random([2, 8, 3, 3]) }))).toBe(true);
});

test.each([
  [reshapedTtWeight({ rank: 3, split: 2 }), ['c', 'd']],
  [reshapedTuckerWeight({ rank: 2, split: 2 }), ['c', 'd']],
  [reshapedCpWeight({ rank: 2, split: 2 }), ['c', 'd']],
  [ttConvWeight({ rank: 2 }), ['c']],
  [cpConvWeight({ rank: 2 }), ['c']],
  [blockLowRankWeight({ rank: 2, blockSize: 8 }), ['d']],
])('$name factors stay right under strides and padding', async (structure, names) => {
  const source = modelOf({
    opset: OPSET,
    inputs: { x: ['n', 16, 4, 4] },
    nodes: [
      makeNode('Conv', ['x', 'c.weight'], ['a'], { strides: [2, 2], pads: [1, 0, 1, 1] }),
      makeNode('Flatten', ['a'], ['b']),
      makeNode('Gemm', ['b', 'd.weight'], ['y'], { transB: 1 }),
    ],
    initializers: { 'c.weight': random([16, 16, 3, 3]), 'd.weight': random([16, 64]) },
  });
  const structures = Object.fromEntries(names.map((name) => [name, structure]));
  const small = await restructure(readOnnx(encodeOnnx(source)), structures, { project: false });
  // The blocks' places are indices that two factors share and that are not summed.
  expect(isPatched(await expectExported(small, { x: random([2, 16, 4, 4]) }))).toBe(!structure.name.includes('block'));
});

test('anything else is written anew', async () => {
  const model = readOnnx(file);
  const rounding = {
    name: 'rounded inputs',
    create(scope, layer) {
      const { whole } = denseWeight().create(scope, layer);
      return { whole, multiply: (x) => matmul(round(mul(x, 2)), whole) };
    },
  };
  const others = [
    await restructure(model, { hidden: blockCirculantWeight({ blockSize: 2 }) }),
    await restructure(model, { head: rounding }, { project: false }),
    withStored(model, new Map([['conv.bias', toStored(model.parameters['conv.bias'], 'f16')]])),
  ];
  for (const each of others) expect(isPatched(await expectExported(each, inputs))).toBe(false);
});

test('a weight with another reader, or a scaled one, stays right', async () => {
  const shared = modelOf({
    inputs: { x: [6, 6] },
    nodes: [makeNode('MatMul', ['x', 'w'], ['y']), makeNode('Add', ['y', 'w'], ['z'])],
    initializers: { w: random([6, 6]) },
  });
  const scaled = modelOf({
    inputs: { x: ['n', 6] },
    nodes: [makeNode('Gemm', ['x', 'w'], ['y'], { alpha: { float: 3 }, transB: 1 })],
    initializers: { w: random([6, 6]) },
  });
  for (const source of [shared, scaled]) {
    const model = readOnnx(encodeOnnx(source));
    const small = await restructure(model, { [model.layers[0].name]: lowRankWeight({ rank: 2 }) });
    await expectExported(small, { x: random([6, 6]) });
  }
});

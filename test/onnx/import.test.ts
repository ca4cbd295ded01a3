import { readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { EinloomError, mul, sum, tensor, transpose } from '../../src/index.js';
import { readModel, readNpy, readOnnx, writeModel, writeNpy } from '../../src/io/index.js';
import { denseWeight, fit, predict, restructure, sgd } from '../../src/nn/index.js';
import { rows } from '../../src/nn/predict.js';
import { encodeOnnx } from '../../src/onnx/file.js';
import { importOnnx } from '../../src/onnx/import/import.js';
import { OPERATORS, RUNTIME_OPERATORS } from '../../src/onnx/import/operators/index.js';
import { makeAttribute, makeNode } from '../../src/onnx/nodes.js';
import { ATTRIBUTE, FUNCTION } from '../../src/onnx/schema.js';
import { encodeTensor } from '../../src/onnx/tensors.js';
import { create } from '../../src/onnx/wire.js';
import { Folder } from '../cli/support.js';
import { expectClose, noise } from '../support/tensors.js';
import { CASES } from './cases.js';
import { mutated } from './mutations.js';
import { residualCnn, traced, transformer } from './networks.js';
import { expectAgreement, modelOf, runInOnnxRuntime } from './support.js';

const read = (proto, options?) => readOnnx(encodeOnnx(proto), options);
const reference = { backend: 'reference' };
const integers = (values) => tensor(values, { dtype: 'i32' });
const images = noise([3, 3, 6, 6]);
const text = {
  ids: { data: Int32Array.of(3, 10, 0, 7, 1, 1, 4, 9, 2, 0), shape: [2, 5] },
  mask: integers([1, 0].map((last) => [1, 1, 1, last, last])),
};
const single = (op, inputs, attributes?, sketch?) =>
  modelOf({ nodes: [makeNode(op, Object.keys(inputs), ['y'], attributes)], inputs, ...sketch });

describe('operators', () => {
  test.each(CASES)('$title agrees with onnxruntime', ({ proto, given }) => expectAgreement(read(proto), proto, given));

  test('a 64-bit result that is too large for i32 is exact', () => {
    const inputs = { a: { type: 'int64', shape: [2] }, b: { type: 'int64', shape: [2] } };
    const proto = single('Mul', inputs);
    return expectAgreement(read(proto), proto, { a: integers([100_001, -3]), b: integers([100_003, 2 ** 30]) });
  });

  test('each has a case, and is in the manual', () => {
    const names = [...Object.keys(OPERATORS), ...Object.keys(RUNTIME_OPERATORS).map((name) => `ms.${name}`)].sort();
    expect([...new Set(CASES.map(({ op }) => op))].sort()).toEqual(names);
    const manual = readFileSync(new URL('../../docs/files.md', import.meta.url), 'utf8');
    expect(names.filter((name) => !new RegExp(`\\b${name.replace('ms.', '')}\\b`).test(manual))).toEqual([]);
  });

  test('all that is unsupported is named at once, but not what no output needs', () => {
    const nodes = [
      makeNode('NonZero', ['x'], ['dead']),
      makeNode('Det', ['x'], ['a']),
      { ...makeNode('Relu', ['a'], ['b']), domain: 'com.example' },
      makeNode('Resize', ['b'], ['c'], { antialias: 1, sharpness: 2 }),
      makeNode('MaxPool', ['c'], ['d', 'places'], { kernel_shape: [2] }),
      makeNode('constructor', ['places'], ['y']),
    ];
    const all =
      'Det; com.example.Relu; Resize with antialias = 1; Resize with the attribute sharpness; output 2 of MaxPool; constructor.';
    expect(() => read(modelOf({ nodes, inputs: { x: [1, 1, 4] } }))).toThrow(`cannot import: ${all}`);
    for (const opset of [6, 99])
      expect(() => read(single('Relu', { x: [1] }, {}, { opset }))).toThrow(`operator set ${opset}`);
    const inputs = { x: [4], shape: { type: 'int64', shape: [2] } };
    expect(() => read(single('Reshape', inputs))).toThrow(
      "Reshape 'y' cannot be imported. It needs the values of 'shape'",
    );
  });

  test('functions are inlined with their attributes, and endless ones refused', async () => {
    const call = (input, output, attributes?) => ({
      ...makeNode('Leak', [input], [output], attributes),
      domain: 'local',
    });
    const alpha = create(ATTRIBUTE, { name: 'alpha', refAttrName: 'slope', type: 1 });
    const proto = modelOf({ nodes: [call('x', 'a', { slope: { float: 0.5 } }), call('a', 'y')], inputs: { x: [2] } });
    const body = { ...makeNode('LeakyRelu', ['in'], ['out']), attribute: [alpha] };
    const attributeProto = [makeAttribute('slope', { float: 0.25 })];
    proto.functions.push(
      create(FUNCTION, { name: 'Leak', domain: 'local', input: ['in'], output: ['out'], node: [body], attributeProto }),
    );
    expect((await predict(read(proto), { x: tensor([-8, 8]) }, reference)).y).toEqual(tensor([-1, 8]));
    proto.functions[0].node = [call('in', 'out')];
    expect(() => read(proto)).toThrow('nest more than 32 deep');
  });
});

describe('networks', () => {
  test('a residual CNN agrees with onnxruntime, and has its layers', async () => {
    const proto = residualCnn('n');
    const model = read(proto);
    await expectAgreement(readModel(writeModel(model)), proto, { x: images }, 'wasm');
    expect(model.layers.map(({ name, uses, parameters }) => [name, uses, ...parameters])).toEqual([
      ['stem', 1, 'stem.weight'],
      ['/Conv_4', 2, 'onnx_Conv_12'],
      ['fc', 1, 'fc.weight'],
    ]);
    expect(model.frozen).toEqual(['bn.running_mean', 'bn.running_var']);
  });

  test('a transformer block agrees with onnxruntime, and stops where its positions do', async () => {
    const proto = transformer('batch');
    const model = read(proto);
    await expectAgreement(model, proto, text, 'wasm');
    expect(model.layers.map(({ kind }) => kind)).toEqual(['embedding', 'embedding', ...new Array(7).fill('dense')]);
    const ids = integers([new Array(9).fill(1)]);
    await expect(predict(model, { ids, mask: ids }, reference)).rejects.toThrow(/position 8 in 'the slice .* size 8/);
  });

  test.each([
    [residualCnn, { x: images }],
    [transformer, text],
  ])('a batch of 1 is opened, and gives the result of each example alone (%#)', async (network, data) => {
    const { logits } = await predict(read(network(1)), data, reference);
    const second = Object.entries(data).map(([name, value]) => [name, rows(value, 1, 2)]);
    expectClose(rows(logits, 1, 2), (await runInOnnxRuntime(network(1), Object.fromEntries(second))).logits);
  });

  test('an opened batch is not mixed by a node that works along axis 0, and can be left closed', async () => {
    const proto = single('Softmax', { x: [1, 2] }, { axis: 0 });
    expect([...(await predict(read(proto), { x: noise([2, 2]) }, reference)).y.data]).toEqual([1, 1, 1, 1]);
    expect(read(proto, { openBatch: false }).spec).toMatch('input x[1, 2]');
  });

  test.each([
    [residualCnn(1), { x: images }],
    [transformer('batch'), text],
  ])('restructuring one layer changes no other, shared or tied (%#)', async (proto, data) => {
    const model = read(proto);
    const { logits } = await predict(model, data, reference);
    for (const { name, shape } of [model.layers[0], model.layers[1], model.layers.at(-1)]) {
      const same = await restructure(model, { [name]: denseWeight() });
      expectClose((await predict(same, data, reference)).logits, logits);
      const other = await restructure(model, { [name]: denseWeight(noise(shape)) }, { project: false });
      const weights = ({ layers }) => layers.map((layer) => `${layer.name}:weight`);
      const [before, after] = await Promise.all(
        [model, other].map(async (each) => (await each.compile({ ...reference, outputs: weights(each) })).run(data)),
      );
      expect(weights(model).filter((each) => `${before[each].data}` !== `${after[each].data}`)).toEqual([
        `${name}:weight`,
      ]);
    }
  });

  test('trained parameters go straight back into the file', async () => {
    const proto = residualCnn('n');
    const { model, origins } = importOnnx(proto);
    const loss = ({ logits }) => sum(mul(logits, logits));
    const optimizer = sgd({ learningRate: 1e-4 });
    const { model: tuned, losses } = await fit(model, { x: images }, { ...reference, loss, optimizer, epochs: 2 });
    expect(losses[1]).toBeLessThan(losses[0]);
    const changed = Object.keys(model.parameters).filter(
      (name) => `${model.parameters[name].data}` !== `${tuned.parameters[name].data}`,
    );
    expect(changed).toHaveLength(7);
    proto.graph.initializer = [...origins].map(([own, { name }]) => encodeTensor(name, tuned.parameters[own]));
    await expectAgreement(tuned, proto, { x: images });
  });

  test("any value can be read in the file's layout, and a layer's input with its channels last", async () => {
    const proto = residualCnn(1);
    const { input } = proto.graph.node.findLast(({ opType }) => opType === 'Conv');
    const { model, activationNames } = importOnnx(proto, { expose: [input[0], 'x'] });
    const outputs = [...activationNames.values(), '/Conv_4:input2'];
    const [value, x, own] = Object.values(await predict(model, { x: images }, { ...reference, outputs }));
    expect([transpose(value, [0, 2, 3, 1]), x]).toEqual([own, images]);
  });

  test('a quantised weight stays small, and is a layer', () => {
    const levels = encodeTensor('', { data: [0, 255, 128, 3], shape: [2, 2] }, 'uint8');
    const build = (op) => ({ y: op('MatMul', ['x', op('DequantizeLinear', [levels, tensor([0.5, 2])])]) });
    const model = read(traced(build, { inputs: { x: ['n', 2] } }));
    expect(model.count()).toMatchObject({ parameters: 0, bytes: 12 });
    expect([...model.weight(model.layers[0].name).data]).toEqual([0, 510, 64, 6]);
  });
});

describe('names and sizes', () => {
  test.each(['__proto__', 'constructor', 'a b"\n*/', 'fc:weight'])('%j can name anything', async (name) => {
    for (const role of ['input', 'weight', 'output', 'size']) {
      const [x, w, y, n] = ['input', 'weight', 'output', 'size'].map((each) => (each === role ? name : each));
      const build = (op, weight) => ({ [y]: op('MatMul', [op('Add', [x, weight('fc.bias', 2)]), weight(w, 2, 2)]) });
      const model = readModel(writeModel(read(traced(build, { inputs: { [x]: [n, 2] } }))));
      expect(Object.entries(await predict(model, { [x]: noise([3, 2]) }, reference))).toMatchObject([
        [y, { shape: [3, 2] }],
      ]);
    }
  });

  test('an open size is planned for a value that the model can run on', async () => {
    const model = read(single('MaxPool', { x: [1, 1, 'width'] }, { kernel_shape: [100] }));
    const { y } = await predict(readModel(writeModel(model)), { x: noise([2, 1, 102]) }, reference);
    expect(y.shape).toEqual([2, 1, 3]);
    const { spec } = read(single('MaxPool', { x: ['n', 1, 'width'] }, { kernel_shape: [33] }));
    expect(spec).toMatch(/n ~ 32.*width ~ 128/s);
  });

  test('a size that cannot stay open is asked for', () => {
    const proto = single('Squeeze', { x: [2, 1, 'width'] });
    expect(() => read(proto)).toThrow(/Squeeze 'y' cannot be imported.*`dims`.*'width'/);
    expect(read(proto, { dims: { width: 7 } }).spec).toMatch('input x[2, 1, 7]');
    expect(() => read(proto, { dims: { widht: 7 } })).toThrow("Did you mean 'width'?");
    expect(() => read(proto, { dims: { width: 0.5 } })).toThrow('must be a whole number');
  });
});

test('a mutated file gives a model or an EinloomError', () => {
  const random = createRandom(Number(process.env.FC_SEED ?? 1));
  const protos = [...CASES.map(({ proto }) => proto), ...new Array(5).fill([residualCnn(1), transformer('n')]).flat()];
  const outcomes = Array.from({ length: 400 }, (_, at) => {
    try {
      return readOnnx(mutated(protos[at % protos.length], random)) && 'model';
    } catch (error) {
      if (error instanceof EinloomError) return error.code;
      throw error;
    }
  });
  expect(outcomes).toEqual(expect.arrayContaining(['model', 'file', 'shape', 'unsupported']));
});

test('the command runs and compiles a model, and explains it with no kernel that only transposes', async () => {
  const proto = residualCnn('n');
  proto.graph.node.at(-1).output = ['/fc/out:0'];
  proto.graph.output[0].name = '/fc/out:0';
  const folder = new Folder({ 'cnn.onnx': encodeOnnx(proto), 'images.npy': writeNpy(images) });
  const [expected] = Object.values(await runInOnnxRuntime(proto, { x: images }));
  folder.einloom('run', 'cnn.onnx', 'images.npy', '--out', '.');
  expectClose(readNpy(folder.read('_fc_out_0.npy')), expected);
  folder.einloom('compile', 'cnn.onnx', '--dim', 'n=3', '--out', '.');
  const { load } = await import(pathToFileURL(`${folder.path}/cnn.js`).href);
  expectClose((await load({ weights: folder.read('cnn.weights') })).runSync({ x: images })['/fc/out:0'], expected);
  const [, perRun] = folder.einloom('explain', 'cnn.onnx', '--batch-size', '4').split('Kernels of each run');
  expect(perRun).toMatch('sum[');
  expect(perRun).not.toMatch(/= \S+\[[\w, ]*\]$/m);
});

/** What the files of `writeOnnx` look like, and what they keep. */
import { describe, expect, test } from 'vitest';
import * as e from '../../../src/index.js';
import { readModel, readOnnx, writeModel, writeOnnx } from '../../../src/io/index.js';
import {
  createModel,
  denseWeight,
  fit,
  lowRankWeight,
  restructure,
  sgd,
  sparseTtWeight,
  squaredError,
} from '../../../src/nn/index.js';
import { encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode, makeValueInfo } from '../../../src/onnx/nodes.js';
import { encodeTensor } from '../../../src/onnx/tensors.js';
import { layerOf } from '../../nn/network-support.js';
import { ids, shaken } from '../../nn/support.js';
import { expectRefusal, noise } from '../../support/tensors.js';
import { residualCnn, transformer } from '../networks.js';
import { modelOf, runInOnnxRuntime } from '../support.js';
import { expectExported, expectSame, exported, operatorsOf } from './support.js';

const n = e.dim('n', 2);
const t = e.dim('t', 4);
const read = (proto, options?) => readOnnx(encodeOnnx(proto), options);

/** A saved model has its program and the file's header, but not the file's nodes. */
const saved = (model) => readModel(writeModel(model));

describe('operators that a reader would expect', () => {
  const conv = (net, x, options?) => net.conv('conv', x, { outputs: 4, window: 3, padding: 1, ...options });
  const kernel = (net) => net.parameter('kernel', noise([3, 3, 2, 4]));

  test.each([
    [
      'Conv BatchNormalization Relu MaxPool',
      (x, net) => e.maxPool(e.relu(net.batchNorm('norm', conv(net, x))), 3, { padding: 1 }),
    ],
    [
      'Conv Conv Add',
      (x, net) => ((y) => e.add(y, net.conv('point', y, { outputs: 4, window: 1 })))(conv(net, x, { groups: 4 })),
    ],
    ['ConvTranspose', (x, net) => e.convTranspose(x, kernel(net), { stride: 2, padding: 1 })],
    ['Conv AveragePool', (x, net) => e.avgPool(conv(net, x), 3, { padding: 1, countIncludePad: false })],
    ['Conv GlobalAveragePool Reshape', (x, net) => e.mean(conv(net, x), { axis: [1, 2], keepDims: true })],
    ['LayerNormalization', (x, net) => net.layerNorm('norm', x)],
    ['Pow ReduceMean Add Sqrt Div Mul', (x, net) => net.rmsNorm('norm', x)],
    ['Softmax LogSoftmax', (x) => e.logSoftmax(e.softmax(x, { axis: 1 }))],
    ['ReduceL2 Max Div', (x) => e.l2Normalize(x)],
    ['ReduceMean Sub Pow ReduceMean Reshape', (x) => e.variance(x, { axis: [1, 2, 3] })],
    ['Sigmoid Mul Softplus Clip', (x) => e.clamp(e.softplus(e.silu(x)), 0, 1)],
    ['Tanh Concat', (x) => e.concat([x, e.tanh(x)], { axis: 1 })],
  ])('%s', async (operators, build) => {
    const model = shaken(createModel(({ x }, net) => ({ y: build(x, net) }), { inputs: { x: [n, t, 6, 4] } }));
    const found = operatorsOf(await expectExported(model, { x: noise([3, 5, 6, 4]) }));
    expect(found.filter((op) => op !== 'Transpose').join(' ')).toBe(operators);
    expect(found.filter((op) => op === 'Transpose').length).toBeLessThanOrEqual(2);
    expect(operatorsOf(exported(saved(model)))).toEqual(found);
  });

  test.each([1, 'n'])('an imported network with a batch of %s has no transposes', async (batch) => {
    const proto = await expectExported(saved(read(residualCnn(batch))), { x: noise([1, 3, 6, 6]) });
    expect(operatorsOf(proto).join(' ')).toBe(
      'Conv BatchNormalization Relu MaxPool Conv Relu Conv Add Relu Reshape MatMul Add',
    );
  });

  test('an imported transformer', async () => {
    const inputs = {
      ids: ids([2, 5], 11),
      mask: e.tensor(
        [
          [1, 1, 1, 1, 1],
          [1, 1, 1, 0, 0],
        ],
        { dtype: 'i32' },
      ),
    };
    const proto = await expectExported(saved(read(transformer('n'))), inputs);
    expect(operatorsOf(proto)).toEqual(expect.arrayContaining(['LayerNormalization', 'Softmax']));
  });

  test('of two networks that an input chooses between, one runs', async () => {
    const network = ({ x, choice }, net) => {
      const [a, b] = ['a', 'b'].map((name) => e.relu(net.dense(name, x, { outputs: 3 })));
      return { y: e.where(choice, a, b), z: e.where(choice, e.neg(a), e.exp(b)) };
    };
    const runs = [0, 1].map((choice) => ({ x: noise([2, 4]), choice: e.tensor(choice) }));
    const { graph } = await expectExported(createModel(network, { inputs: { x: [n, 4], choice: [] } }), ...runs);
    expect(graph.node.map(({ opType }) => opType)).toEqual(['Cast', 'If']);
  });
});

describe('layers', () => {
  test('attention with grouped keys, rotations and masks, at any length', () => {
    const network = ({ tokens, mask }, net) => {
      const x = net.dropout('drop', net.embedding('words', tokens, { tokens: 9, outputs: 8 }), 0.5);
      const mixed = net.attention('attention', x, { heads: 4, keyHeads: 2, causal: true, rotary: 100, mask });
      return { logits: e.einsum('btd,vd->btv', e.gelu(mixed), net.weight('words')) };
    };
    const model = createModel(network, { inputs: { tokens: { shape: [n, t], dtype: 'i32' }, mask: [n, t] } });
    const runs = [
      [2, 5],
      [1, 1],
      [3, 2],
    ].map((shape) => ({ tokens: ids(shape, 9), mask: e.less(noise(shape), 0.3) }));
    return expectExported(shaken(model), ...runs);
  });

  test.each(['lstmSequence', 'gruSequence'])('%s, with a factored weight, is one Scan', async (layer) => {
    const options = { outputs: 8, weight: lowRankWeight({ rank: 2 }) };
    const model = createModel(({ x }, net) => ({ y: net[layer]('cell', x, options).sequence }), {
      inputs: { x: [n, t, 6] },
    });
    const proto = await expectExported(shaken(model), { x: noise([3, 7, 6]) }, { x: noise([1, 1, 6]) });
    expect(operatorsOf(proto).filter((op) => op === 'Scan')).toHaveLength(1);
  });

  test('an empty batch', () =>
    expectExported(layerOf(lowRankWeight({ rank: 2 }), [6], { outputs: 5 }), { x: e.zeros([0, 6]) }));

  test('a sparse layer, which would run slowly, has its weight computed by the graph', async () => {
    const model = shaken(layerOf(sparseTtWeight({ rank: 2, density: 0.3 }), [320], { outputs: 320 }));
    const onInput = (options) => exported(model, options).graph.node.filter(({ input }) => input.includes('x'));
    await expectExported(model, { x: noise([2, 320]) });
    expect(onInput({})).toMatchObject([{ opType: 'MatMul', output: ['y'] }]);
    expect(onInput({ rebuildWeights: false }).map(({ opType }) => opType)).toContain('Gather');
    expect(writeOnnx(model).length).toBeLessThan(model.count().bytes);
  });

  test('a lookup outside its axis stops a run', async () => {
    const model = createModel(({ x, at }) => ({ y: e.takeAlongAxis(x, at, { axis: 1 }) }), {
      inputs: { x: [2, 3], at: { shape: [2, 1], dtype: 'i32' } },
    });
    const inputsWith = (first) => ({ x: noise([2, 3]), at: e.tensor([[first], [0]], { dtype: 'i32' }) });
    const proto = await expectExported(model, inputsWith(2));
    await expect(runInOnnxRuntime(proto, inputsWith(3))).rejects.toThrow(/out of data bounds/);
  });
});

describe('weights stay small', () => {
  const weight = noise([64, 64]);
  const x = noise([2, 64]);
  const withWeight = (value) =>
    createModel(({ x }, net) => ({ y: e.matmul(x, net.parameter('w', value)) }), { inputs: { x: [n, 64] } });

  test.each(['f16', 'bf16', 'i8', 'i6', 'i4'])('in %s', async (dtype) => {
    const stored =
      dtype[0] === 'i' ? { ...e.toStored(e.mul(weight, 7), dtype), scale: noise([2, 64]) } : e.toStored(weight, dtype);
    const model = withWeight(stored);
    await expectExported(model, { x });
    expect(writeOnnx(model).length).toBeLessThan(model.count().bytes + 800);
  });

  test.each(['f16', 'bf16'])('in f32 that %s holds exactly', async (dtype) => {
    const model = withWeight(e.cast(e.toStored(weight, dtype), 'f32'));
    await expectExported(model, { x });
    expect(writeOnnx(model).length).toBeLessThan(2 * 64 * 64 + 300);
  });

  test('when they are read in two layouts', async () => {
    const network = ({ x }, net) => ({ y: e.matmul(net.dense('a', x, { outputs: 64 }), e.transpose(net.weight('a'))) });
    const model = createModel(network, { inputs: { x: [n, 64] } });
    await expectExported(model, { x });
    expect(writeOnnx(model).length).toBeLessThan(model.count().bytes + 400);
  });
});

describe('an imported model', () => {
  const text = (words) => new TextEncoder().encode(words);
  const field = (number, words) => Uint8Array.of(8 * number + 2, words.length, ...text(words));
  const original = modelOf({
    nodes: [
      makeNode('Gather', ['table', 'ids:0'], ['rows']),
      makeNode('Add', ['rows', '_0'], ['sum']),
      makeNode('MatMul', ['sum', 'fc.weight'], ['scores']),
      makeNode('ArgMax', ['scores'], ['best'], { axis: 1, keepdims: 0 }),
    ],
    inputs: { _0: { type: 'float16', shape: ['batch', 4] }, unused: [3], 'ids:0': { type: 'int64', shape: ['batch'] } },
    initializers: {
      table: encodeTensor('', noise([5, 4]), 'float16'),
      'fc.weight': encodeTensor('', noise([4, 6]), 'float16'),
    },
  });
  original.graph.output = [
    makeValueInfo('best', 'int64', ['batch']),
    makeValueInfo('scores', 'float16', ['batch', 'classes']),
  ];
  original.graph.input[0].unknown = [field(3, 'An input.')];
  original.graph.unknown = [field(10, 'A graph.')];
  original.metadataProps = [{ key: text('character'), value: text('字') }];
  // The producer, its version, the domain, the model's version and the doc string.
  original.unknown = [
    field(2, 'maker'),
    field(3, '1.2'),
    field(4, 'org.example'),
    Uint8Array.of(40, 7),
    field(6, 'A model.'),
  ];
  const inputs = { _0: e.cast(e.toStored(noise([2, 4]), 'f16'), 'f32'), unused: noise([3]), 'ids:0': ids([2], 5) };
  const headerOf = ({ graph: { name, input, output, unknown }, metadataProps, ...rest }) => [
    name,
    input,
    output,
    unknown,
    metadataProps,
    rest.unknown,
  ];

  test('keeps its inputs, outputs and metadata, whatever is done to it', async () => {
    const model = read(original);
    const factored = await restructure(model, { fc: lowRankWeight({ rank: 4 }) });
    const dense = await restructure(factored, { fc: denseWeight() });
    for (const changed of [saved(model), factored, saved(factored), dense.with({ frozen: [] })]) {
      const proto = exported(changed);
      expect(headerOf(proto)).toEqual(headerOf(original));
      expectSame(await runInOnnxRuntime(proto, inputs), model.apply(inputs), 2e-3);
    }
  });

  test('keeps them through training', async () => {
    const proto = { ...residualCnn('n'), metadataProps: original.metadataProps };
    const loss = ({ logits, wanted }) => squaredError(logits, wanted);
    const data = { x: noise([4, 3, 6, 6]), wanted: noise([4, 4]) };
    const { model } = await fit(read(proto), data, {
      loss,
      optimizer: sgd({ learningRate: 0.01 }),
      backend: 'reference',
    });
    const written = await expectExported(model, { x: data.x });
    expect([written.graph.input, written.metadataProps]).toEqual([proto.graph.input, proto.metadataProps]);
  });

  test('has the sizes and loses the inputs that were fixed when it was read', () => {
    const { graph } = exported(saved(read(original, { dims: { batch: 2 }, fixedInputs: { 'ids:0': [1, 2] } })));
    expect(graph.input).toMatchObject([makeValueInfo('_0', 'float16', [2, 4]), { name: 'unused' }]);
    expect(graph.output).toEqual([
      makeValueInfo('best', 'int64', [2]),
      makeValueInfo('scores', 'float16', [2, 'classes']),
    ]);
  });

  test('keeps an input that is also an output', () => {
    const proto = modelOf({ nodes: [makeNode('Neg', ['x'], ['y'])], inputs: { x: { type: 'float16', shape: [2] } } });
    proto.graph.output = [makeValueInfo('y', 'float16', [2]), ...proto.graph.input];
    expect(exported(saved(read(proto))).graph.output).toEqual(proto.graph.output);
  });

  test('keeps a batch of 1', () => {
    expect(exported(saved(read(residualCnn(1)))).graph.input).toEqual(residualCnn(1).graph.input);
  });
});

describe('inputs and outputs', () => {
  const model = createModel(
    ({ x }, net) => {
      const y = net.dense('fc', e.cast(x, 'f32'), { outputs: 3 });
      return { y, again: y, best: e.argmax(y, { axis: 1 }), ones: e.tensor([1, 1]) };
    },
    { inputs: { x: { shape: [n, 4], dtype: 'u8' } } },
  );

  test('have the types and the open sizes of a model that was built here', async () => {
    const { graph } = await expectExported(model, { x: e.toStored(e.tensor([[0, 255, 3, 9]]), 'u8') });
    expect(graph.input).toEqual([makeValueInfo('x', 'uint8', ['n', 4])]);
    expect(graph.output.slice(1, 3)).toEqual([
      makeValueInfo('again', 'float32', ['n', 3]),
      makeValueInfo('best', 'int32', ['n']),
    ]);
  });

  test('may be activations', () => {
    expect(exported(model, { outputs: ['fc:product'] }).graph.output).toEqual([
      makeValueInfo('fc:product', 'float32', ['n', 3]),
    ]);
  });

  test('the same model gives the same bytes', () => expect(writeOnnx(model)).toEqual(writeOnnx(model)));

  test('mistakes are named', async () => {
    await expectRefusal(() => writeOnnx({}), 'argument', /writeOnnx takes a model/);
    await expectRefusal(() => writeOnnx(model, { opset: 9 }), 'argument', /no option 'opset'/);
    await expectRefusal(() => writeOnnx(model, { outputs: ['fc:prod'] }), 'name', /no output or activation 'fc:prod'/);
    await expectRefusal(() => writeOnnx(model, { batchSize: 0 }), 'argument', /batchSize/);
    for (const outputs of [[], 'y', ['y', 'y']])
      await expectRefusal(() => writeOnnx(model, { outputs }), 'argument', /`outputs` must be a list/);
    const shadowed = createModel(({ x }) => ({ x: e.relu(x) }), { inputs: { x: [2] } });
    await expectRefusal(() => writeOnnx(shadowed), 'name', /an input and an output named 'x'/);
  });
});

import { describe, expect, test } from 'vitest';
import { concat, mul, sum, tensor, transpose } from '../../src/index.js';
import { readModel, readNpy, readOnnx, writeModel, writeNpy } from '../../src/io/index.js';
import { fit, predict, sgd } from '../../src/nn/index.js';
import { encodeOnnx } from '../../src/onnx/file.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { encodeTensor } from '../../src/onnx/tensors.js';
import { Folder } from '../cli/support.js';
import { expectClose, noise } from '../support/tensors.js';
import { expectAgreement, graphOf, int64, modelOf, runInOnnxRuntime } from './support.js';

const read = (proto, options?) => readOnnx(encodeOnnx(proto), options);
const run = async (model, inputs, backend = 'reference') => (await model.compile({ backend })).run(inputs);
const integer = (value) => tensor(value, { dtype: 'i32' });
const INTEGER = { type: 'int64', shape: [] };
const BOOLEAN = { type: 'bool', shape: [] };

/** From `'y z = Op a b'`. */
function node(text, attributes?) {
  const [outputs, [op, ...inputs]] = text.split(' = ').map((side) => side.split(' '));
  return makeNode(
    op,
    inputs.map((name) => (name === '_' ? '' : name)),
    outputs,
    attributes,
  );
}

const branches = (yes, no) => ({ then_branch: graphOf({ nodes: [yes] }), else_branch: graphOf({ nodes: [no] }) });

/** Takes one of two branches, by whether `k` is below 3. */
const choice = (yes, no, x: (number | string)[] = [3]) =>
  modelOf({
    nodes: [node('c = Less k three'), node('y = If c', branches(yes, no))],
    inputs: { x, k: INTEGER },
    initializers: { three: int64(3), zero: int64(0), first: int64([0]) },
  });

describe('If', () => {
  const x = tensor([4, 5, 6]);

  test.each([1, 7])('a lookup in the branch that is not taken does not stop the run (%i)', (k) => {
    const proto = choice(node('a = Gather x k'), node('b = Gather x zero'));
    return expectAgreement(read(proto), proto, { x, k: integer(k) }, 'wasm');
  });

  test('a branch that cannot work on these shapes stops only the run that takes it', async () => {
    const model = readModel(writeModel(read(choice(node('a = Neg x'), node('b = Squeeze x first')))));
    expect((await run(model, { x, k: integer(0) }, 'wasm')).y).toEqual(tensor([-4, -5, -6]));
    await expect(run(model, { x, k: integer(3) }, 'wasm')).rejects.toThrow(/If .y. takes the one branch that fits/);
  });

  test('branches of two shapes need a fixed input', async () => {
    const proto = choice(node('a = Neg x'), node('b = Unsqueeze x first'));
    expect(() => read(proto)).toThrow(/shapes \[3\] and \[1, 3\].*--fix/);
    const model = read(proto, { fixedInputs: { k: 5 } });
    expect(model.inputs).toEqual(['x']);
    expect((await run(model, { x })).y).toEqual(tensor([[4, 5, 6]]));
    const folder = new Folder({ 'm.onnx': encodeOnnx(proto), 'x.npy': writeNpy(x) });
    folder.einloom('run', 'm.onnx', 'x.npy', '--fix', 'k=1', '--out', '.');
    expect(readNpy(folder.read('y.npy'))).toEqual(tensor([-4, -5, -6]));
  });

  test.each([
    [{ kk: 1 }, "no input 'kk' to fix. Did you mean 'k'?"],
    [{ k: 0.5 }, 'which int64 cannot hold'],
    [{ k: [1, 2] }, 'must have shape [], but has shape [2]'],
    [{ x: tensor([[1, 2, 3]]) }, 'must have shape [3], but has shape [1, 3]'],
    [{ k: '1' }, "The fixed input 'k'"],
  ])('a fixed input is checked: %j', (fixedInputs, message) =>
    expect(() => read(choice(node('a = Neg x'), node('b = Abs x')), { fixedInputs })).toThrow(message),
  );

  test("PyTorch's squeeze of an open axis is assumed to happen, and checked", async () => {
    const squeeze = node('y = If c', branches(node('a = Squeeze x first'), node('b = Identity x')));
    const nodes = [node('n = Shape x', { end: 1 }), node('c = Equal n one'), squeeze];
    const model = read(
      modelOf({ nodes, inputs: { x: ['n', 2] }, initializers: { one: int64([1]), first: int64([0]) } }),
    );
    expect((await run(model, { x: tensor([[1, 2]]) })).y).toEqual(tensor([1, 2]));
    await expect(run(model, { x: noise([2, 2]) })).rejects.toThrow('the check that If');
  });
});

describe('Loop', () => {
  /** Adds up the rows of `x` while the sum is below `limit`. */
  function summing(outputs) {
    const nodes = ['row = Gather x step', 'next = Add total row', 'on = Less next limit', 'seen = Neg next'];
    const inputs = { step: INTEGER, was: BOOLEAN, total: [] };
    const body = graphOf({ nodes: nodes.map((text) => node(text)), inputs, outputs: ['on', 'next', 'seen'] });
    return modelOf({
      nodes: [node('n = Size x'), node('y all = Loop n start zero', { body })],
      inputs: { x: ['n'], limit: [], start: BOOLEAN },
      initializers: { zero: tensor(0) },
      outputs,
    });
  }
  const given = (limit, start = 1) => ({ x: tensor([1, 2, 3, 4]), limit: tensor(limit), start: integer(start) });

  test.each([given(2), given(99), given(99, 0)])('of an open length ends where its condition says (%#)', (inputs) =>
    expectAgreement(read(summing(['y'])), summing(['y']), inputs, 'wasm'),
  );

  test('whose state grows is written out, if its end is known', async () => {
    const nodes = [node('next = Concat list x', { axis: 0 }), node('on = Less step two')];
    const body = graphOf({ nodes, inputs: { step: INTEGER, was: BOOLEAN, list: ['k'] }, outputs: ['on', 'next'] });
    const growing = (start) =>
      modelOf({
        nodes: [node('y = Loop _ start x', { body })],
        inputs: { x: [2], ...(!start && { start: BOOLEAN }) },
        initializers: { two: int64(2), ...(start && { start }) },
      });
    const proto = growing(encodeTensor('', tensor(1), 'bool'));
    await expectAgreement(read(proto), proto, { x: noise([2]) });
    expect(() => read(growing(undefined))).toThrow('A loop with no trip count');
  });

  test('with stacked outputs must take all its steps', async () => {
    const proto = summing(['y', 'all']);
    await expectAgreement(read(proto), proto, given(7));
    await expect(run(read(proto), given(2))).rejects.toThrow('takes all its steps');
  });
});

describe('recurrent operators', () => {
  const initializers = { w: noise([2, 12, 4], 1), r: noise([2, 12, 3], 2) };
  const lstm = (inputs, layout = 0) =>
    modelOf({
      nodes: [node('y h c = LSTM x w r _ _ state', { hidden_size: 3, direction: 'bidirectional', layout })],
      inputs,
      initializers,
    });
  const proto = lstm({ x: ['t', 'n', 4], state: [2, 'other', 3] });
  const inputs = { x: noise([6, 2, 4]), state: noise([2, 2, 3]) };

  test('the batches of two inputs are tied, and a saved model keeps its loops', async () => {
    const model = readModel(writeModel(read(proto)));
    expect(model.spec).toMatch('input state[2, n, 3]');
    await expectAgreement(model, proto, inputs, 'wasm');
  });

  test('the batch may come first', async () => {
    const { y, c } = await runInOnnxRuntime(proto, inputs);
    const swapped = (value) => transpose(value, [1, 0, 2]);
    const model = read(lstm({ x: ['n', 't', 4], state: ['n', 2, 3] }, 1));
    const found = await predict(
      model,
      { x: swapped(inputs.x), state: swapped(inputs.state) },
      { backend: 'reference' },
    );
    expectClose(found.y, transpose(y, [2, 0, 1, 3]));
    expectClose(found.c, swapped(c));
  });

  test('an opened batch takes each example through its own loop and branch', async () => {
    const recurring = node('y h = LSTM x w r', { hidden_size: 3, direction: 'bidirectional' });
    const nodes = [
      recurring,
      node('m = ReduceMean x'),
      node('c = Less m zero'),
      node('z = If c', branches(node('a = Neg y'), node('b = Abs y'))),
    ];
    const single = modelOf({ nodes, inputs: { x: [1, 1, 4] }, initializers: { ...initializers, zero: tensor(0) } });
    const examples = [tensor([[[1, 2, 3, 4]]]), tensor([[[-1, -2, 0, 1]]])];
    const first = await runInOnnxRuntime(single, { x: examples[0] });
    const second = await runInOnnxRuntime(single, { x: examples[1] });
    expectClose((await run(read(single), { x: concat(examples) }, 'wasm')).z, concat([first.z, second.z]));
  });

  test('their weights train', async () => {
    const model = read(lstm({ x: ['n', 3, 4], state: ['n', 2, 3] }, 1));
    const data = { x: noise([2, 3, 4]), state: inputs.state };
    const options = { loss: ({ y }) => sum(mul(y, y)), optimizer: sgd({ learningRate: 0.01 }), epochs: 2 };
    const { model: tuned, losses } = await fit(model, data, { ...options, backend: 'reference' });
    expect(losses[1]).toBeLessThan(losses[0]);
    for (const name of ['w', 'r']) expect(tuned.parameters[name]).not.toEqual(initializers[name]);
  });
});

describe('an integer product', () => {
  const levels = (shape) => ({ data: new Int32Array(301).fill(255), shape });
  const sketch = {
    inputs: { a: { type: 'uint8', shape: [1, 301] } },
    initializers: { b: encodeTensor('', levels([301, 1]), 'uint8') },
  };

  test('is exact beyond 2^24', async () => {
    const model = read(modelOf({ nodes: [node('y = MatMulInteger a b')], ...sketch }));
    expect([...(await run(model, { a: levels([1, 301]) }, 'wasm')).y.data]).toEqual([301 * 255 * 255]);
  });

  test('needs no f64 if it is only cast to f32, and keeps its weight in bytes', () => {
    const model = read(modelOf({ nodes: [node('p = MatMulInteger a b'), node('y = Cast p', { to: 1 })], ...sketch }));
    expect(model.spec).not.toMatch('f64');
    expect(model.count().bytes).toBe(301);
  });
});

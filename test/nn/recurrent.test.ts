import { expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import {
  blockCirculantWeight,
  createModel,
  denseWeight,
  fit,
  lowRankWeight,
  predict,
  restructure,
  sgd,
} from '../../src/nn/index.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { modelOf, runInOnnxRuntime } from '../onnx/support.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';
import { shaken } from './support.js';

const reference = { backend: 'reference' };
const OPEN = [e.dim('n', 2), e.dim('t', 3), 4];
const x = noise([2, 3, 4]);
const single = (layer, shape = OPEN) => createModel(({ x }, net) => ({ y: layer(net, x) }), { inputs: { x: shape } });
const outputOf = async (model, options = reference) => (await predict(model, { x }, options)).y;

test('an LSTM over a sequence is its steps in turn, with the same parameters', async () => {
  const whole = shaken(single((net, x) => net.lstmSequence('a', x, { outputs: 3 }).sequence));
  const stepwise = (net, x) => {
    const states = [];
    for (const start of [0, 1, 2])
      states.push(net.lstm('a', e.slice(x, { axis: 1, start, stop: start + 1 }), { outputs: 3, state: states.at(-1) }));
    return e.concat(
      states.map(({ hidden }) => hidden),
      { axis: 1 },
    );
  };
  const expected = await outputOf(single(stepwise, [2, 3, 4]).with({ parameters: whole.parameters }));
  expectClose(await outputOf(readModel(writeModel(whole)), { backend: 'wasm' }), expected);
});

test('a GRU backwards, from a state and under a mask, agrees with onnxruntime', async () => {
  const layers = ({ x, state, mask }, net) => net.gruSequence('a', x, { outputs: 2, state, mask, reverse: true });
  const model = shaken(createModel(layers, { inputs: { x: OPEN, state: [OPEN[0], 2], mask: OPEN.slice(0, 2) } }));
  const own = (name) => model.parameters[`a.${name}`];
  // ONNX has the update gate before the reset gate.
  const reordered = (gates) => e.gather(gates, e.tensor([2, 3, 0, 1, 4, 5], { dtype: 'i32' }));
  const [w, r] = ['input', 'recurrent'].map((name) => e.stack([reordered(e.transpose(own(`${name}.weight`)))]));
  const b = e.stack([e.concat([reordered(own('input.bias')), e.zeros([4]), own('candidateBias')])]);
  const settings = { hidden_size: 2, direction: 'reverse', linear_before_reset: 1 };
  const proto = modelOf({
    nodes: [makeNode('GRU', ['x', 'w', 'r', 'b', 'lengths', 'state'], ['y', 'h'], settings)],
    inputs: { x: [3, 2, 4], lengths: { type: 'int32', shape: [2] }, state: [1, 2, 2] },
    initializers: { w, r, b },
  });
  const state = noise([2, 2]);
  const given = { x: e.transpose(x, [1, 0, 2]), lengths: e.tensor([3, 2]), state: e.stack([state]) };
  const { y, h } = await runInOnnxRuntime(proto, given);
  const found = await predict(model, { x, state, mask: e.reshape(e.tensor([1, 1, 1, 1, 1, 0]), [2, 3]) }, reference);
  expectClose(found.sequence, e.transpose(e.reshape(y, [3, 2, 2]), [1, 0, 2]));
  expectClose(found.state, e.reshape(h, [2, 2]));
});

test('a shared layer with structured weights trains, and is restructured in both its uses', async () => {
  const options = {
    outputs: 4,
    weight: lowRankWeight({ rank: 2 }),
    recurrentWeight: blockCirculantWeight({ blockSize: 4 }),
  };
  const twice = (net, x) => {
    const { state } = net.lstmSequence('a', x, options);
    return net.lstmSequence('a', x, { ...options, state }).sequence;
  };
  const start = single(twice);
  const loss = ({ y }) => e.sum(e.square(y));
  const { model, losses } = await fit(
    start,
    { x },
    { ...reference, loss, optimizer: sgd({ learningRate: 0.05 }), epochs: 2 },
  );
  expect(losses[1]).toBeLessThan(losses[0]);
  const { parameters } = model.layers.find(({ name }) => name === 'a.recurrent');
  expect(model.parameters[parameters[0]]).not.toEqual(start.parameters[parameters[0]]);
  const dense = await restructure(model, { 'a.recurrent': denseWeight() });
  expect(Object.keys(dense.parameters).filter((name) => name.startsWith('a.recurrent'))).toEqual([
    'a.recurrent.weight',
  ]);
  expectClose(await outputOf(dense), await outputOf(model));
});

test('the input of the recurrent layer is the state before each step', async () => {
  const model = single((net, x) => net.gruSequence('a', x, { outputs: 2 }).sequence);
  const found = await predict(model, { x }, { ...reference, outputs: ['y', 'a.recurrent:input'] });
  expectClose(found['a.recurrent:input'], e.pad(e.slice(found.y, { axis: 1, stop: 2 }), [[1, 0]], { axis: [1] }));
});

test.each([
  [(net, x) => net.gruSequence('a', e.sum(x, { axis: 1 }), { outputs: 2 }), 'shape', /needs \[batch, position/],
  [(net, x) => net.gruSequence('a', x, { outputs: 2, state: x }), 'shape', /state of 'a' must have shape \[n, 2\]/],
  [(net, x) => net.gruSequence('a', x, { outputs: 2, mask: x }), 'shape', /mask of 'a' must have shape \[n, t\]/],
  [(net, x) => net.lstmSequence('a', x, { outputs: 2, state: x }), 'argument', /needs a traced value/],
])('a sequence layer refuses what does not fit (%#)', (layer, code, message) =>
  expectRefusal(() => single((net, x) => layer(net, x).sequence), code, message),
);

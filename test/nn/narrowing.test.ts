import { expect, test } from 'vitest';
import {
  add,
  concat,
  dim,
  layerNorm,
  maxPool,
  mean,
  mul,
  relu,
  reshape,
  sigmoid,
  silu,
  slice,
  square,
  tensor,
  toStored,
  transpose,
} from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import { createModel, denseWeight, fastfoodWeight, fit, lowRankWeight, sgd } from '../../src/nn/index.js';
import { Channels } from '../../src/nn/narrowing/channels.js';
import { expectClose, noise } from '../support/tensors.js';
import { ids, shaken } from './support.js';

const modelOf = (shape, build, dtype = 'f32') =>
  shaken(
    createModel(({ x }, net) => ({ y: net.dense('last', build(x, net), { outputs: 3 }) }), {
      inputs: { x: { shape: [dim('n', 4), ...shape], dtype } },
    }),
  );
const flat = (x) => reshape(x, [x.shape[0], -1]);
const conv = (net, name, x, outputs, options) => net.conv(name, x, { outputs, window: 3, padding: 1, ...options });

/** Drops the units of these outputs. The oracle is the whole model, with zeros wherever a layer reads one of them. */
function narrowed(model, outputs) {
  const channels = new Channels(model);
  const doomed = Object.entries(outputs).flatMap(([name, positions]) => {
    const units = channels.unitsOf(
      model.layers.find((layer) => layer.name === name),
      'product',
    );
    return positions.map((at) => units[at]);
  });
  const reads = channels.readers.map((layer) => [layer.name, channels.remaining(layer, 'input', new Set(doomed))]);
  const zeroed = reads
    .filter(([, kept], at) => kept.length < channels.readers[at].inputs)
    .map(([name, kept]) => {
      const weight = model.parameters[`${name}.weight`];
      const mask = Array.from({ length: weight.shape.at(-2) }, (_, at) => [Number(kept.includes(at))]);
      return [`${name}.weight`, mul(weight, tensor(mask))];
    });
  return {
    small: channels.without(channels.unread(new Map(reads))),
    oracle: model.with({ parameters: Object.fromEntries(zeroed) }),
  };
}

const outputOf = async (model, x) => (await model.compile({ backend: 'reference' })).runSync({ x }).y;
const shapesOf = (model) =>
  Object.fromEntries(model.layers.map(({ name, inputs, outputs }) => [name, `${inputs} ${outputs}`]));

test.each([
  [
    'a residual sum, pooling and a flatten',
    [4, 4, 2],
    (x, net) => {
      const stem = relu(conv(net, 'stem', x, 5));
      return flat(maxPool(add(stem, conv(net, 'b', relu(conv(net, 'a', stem, 4)), 5)), 3, { stride: 2, padding: 1 }));
    },
    { b: [0, 3], a: [1] },
    { stem: '2 3', a: '3 3', b: '3 3', last: '12 3' },
  ],
  [
    'a flatten with channels first',
    [3, 2],
    (x, net) => flat(transpose(conv(net, 'a', x, 4), [0, 2, 1])),
    { a: [2] },
    { a: '2 3', last: '9 3' },
  ],
  [
    'a join with the input',
    [2],
    (x, net) => concat([net.dense('a', x, { outputs: 4 }), x, net.dense('b', x, { outputs: 3 })], { axis: 1 }),
    { a: [0, 2], b: [1] },
    { a: '2 2', b: '2 2', last: '6 3' },
  ],
  [
    'a gate cut from the same layer',
    [2],
    (x, net) => {
      const both = net.dense('a', x, { outputs: 8 });
      return mul(silu(slice(both, { axis: 1, stop: 4 })), slice(both, { axis: 1, start: 4 }));
    },
    { a: [1] },
    { a: '2 6', last: '3 3' },
  ],
  [
    'a depthwise convolution, a constant, and squeeze and excitation',
    [3, 2],
    (x, net) => {
      const y = conv(net, 'depthwise', mul(conv(net, 'a', x, 4), tensor([1, 2, 3, 4])), 8, { groups: 4 });
      return mean(mul(y, sigmoid(net.dense('gate', mean(y, { axis: 1, keepDims: true }), { outputs: 8 }))), {
        axis: 1,
      });
    },
    { a: [1] },
    { a: '2 3', depthwise: '1 6', gate: '6 6', last: '6 3' },
  ],
  [
    'the steps of an LSTM',
    [2],
    (x, net) => net.lstm('cell', x, { outputs: 4, state: net.lstm('cell', x, { outputs: 4 }) }).hidden,
    { 'cell.input': [2] },
    { 'cell.input': '2 12', 'cell.recurrent': '3 12', last: '3 3' },
  ],
  [
    'a low-rank weight',
    [4],
    (x, net) => net.dense('a', x, { outputs: 5, weight: lowRankWeight({ rank: 2 }) }),
    { a: [4] },
    { a: '4 4', last: '4 3' },
  ],
  [
    'a weight in f16',
    [4],
    (x, net) => net.dense('a', x, { outputs: 5, weight: denseWeight(toStored(noise([4, 5]), 'f16')) }),
    { a: [0] },
    { a: '4 4', last: '4 3' },
  ],
])('channels disappear through %s', async (_, shape, build, outputs, shapes) => {
  const [original, x] = [modelOf(shape, build), noise([2, ...shape])];
  // A loaded model has other nodes for the same program.
  for (const model of [original, readModel(writeModel(original))]) {
    const { small, oracle } = narrowed(model, outputs);
    expect(shapesOf(small)).toEqual(shapes);
    expectClose(await outputOf(readModel(writeModel(small)), x), await outputOf(oracle, x));
  }
});

test('an embedding loses columns', async () => {
  const { small, oracle } = narrowed(
    modelOf([2], (x, net) => flat(net.embedding('a', x, { tokens: 5, outputs: 4 })), 'i32'),
    { a: [1] },
  );
  expect(shapesOf(small)).toEqual({ a: '5 3', last: '6 3' });
  expectClose(await outputOf(small, ids([3, 2], 5)), await outputOf(oracle, ids([3, 2], 5)));
});

test('a narrowed model trains as the whole one, with its dropout and running statistics', async () => {
  const model = modelOf([3, 2], (x, net) =>
    net.dropout('drop', flat(relu(net.batchNorm('norm', conv(net, 'a', x, 4)))), 0.4),
  );
  const { small, oracle } = narrowed(model, { a: [0] });
  const options = { loss: ({ y }) => mean(square(y)), optimizer: sgd({ learningRate: 0.1 }), backend: 'reference' };
  const [found, expected] = await Promise.all(
    [small, oracle].map((start) => fit(start, { x: noise([4, 3, 2]) }, options)),
  );
  expect(found.losses[0]).toBeCloseTo(expected.losses[0], 5);
  for (const name of ['a.weight', 'norm.scale', 'norm.mean', 'norm.variance'])
    expectClose(found.model.parameters[name], slice(expected.model.parameters[name], { axis: -1, start: 1 }));
});

test.each([
  ['a', /mixed outside a layer/, (x, net) => layerNorm(net.dense('a', x, { outputs: 4 }))],
  ['a.value', /attention heads/, (x, net) => net.attention('a', x, { heads: 2 })],
  ['a', /come from the input 'x'/, (x, net) => add(x, net.dense('a', x, { outputs: 4 }))],
  ['a', /split into groups/, (x, net) => conv(net, 'b', conv(net, 'a', x, 4), 4, { groups: 2 })],
  [
    'a',
    /meet 'a', whose weight is Fastfood|split into groups/,
    (x, net) => net.dense('a', x, { outputs: 4, weight: fastfoodWeight() }),
  ],
  ['last', /reach the output 'y'/, (x) => x],
])('the outputs of %s stay: %s', (name, reason, build) => {
  const model = modelOf([2, 4], build);
  const channels = new Channels(model);
  for (const unit of channels.unitsOf(
    model.layers.find((layer) => layer.name === name),
    'product',
  ))
    expect(channels.obstacleTo(unit)).toMatch(reason);
});

test('a branch that nothing reads keeps one channel', () => {
  const model = modelOf([2], (x, net) =>
    concat(
      ['a', 'b'].map((name) => net.dense(name, x, { outputs: 3 })),
      { axis: 1 },
    ),
  );
  expect(shapesOf(narrowed(model, { a: [0, 1, 2] }).small)).toEqual({ a: '2 1', b: '2 3', last: '4 3' });
});

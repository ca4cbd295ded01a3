import { describe, expect, test } from 'vitest';
import * as e from '../../src/index.js';
import {
  createModel,
  crossEntropy,
  denseWeight,
  distillation,
  fit,
  lowRankWeight,
  predict,
  restructure,
  sgd,
  squaredError,
} from '../../src/nn/index.js';
import { checkGradient, checkKernel } from '../../src/testing/index.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';
import { expectSoundLayer, ids, shaken } from './support.js';

const n = e.dim('n', 4);
const single = (shape, layer) => createModel(({ x }, net) => ({ y: layer(net, x) }), { inputs: { x: shape } });
const sigmoid = (value) => 1 / (1 + Math.exp(-value));

describe('layers with a weight', () => {
  test('dense', () =>
    expectSoundLayer(
      single([n, 5], (net, x) => net.dense('layer', x, { outputs: 3 })),
      noise([2, 5]),
    ));

  test('conv', () => {
    const options = { outputs: 4, window: [3, 2], stride: 2, padding: 'same', groups: 2 };
    return expectSoundLayer(
      single([n, 5, 5, 6], (net, x) => net.conv('layer', x, options)),
      noise([2, 5, 5, 6]),
    );
  });

  test('embedding', () => {
    const model = single({ shape: [n, 3], dtype: 'i32' }, (net, x) =>
      net.embedding('layer', x, { tokens: 7, outputs: 4 }),
    );
    return expectSoundLayer(model, ids([2, 3], 7));
  });

  test('a structure with an algorithm of its own', () => {
    const weight = {
      name: 'shift',
      create: (scope) => ({ multiply: (x) => e.mul(e.roll(x, 1, { axis: -1 }), scope.parameter('gain', e.ones([6]))) }),
    };
    return expectSoundLayer(
      single([n, 6], (net, x) => net.dense('layer', x, { outputs: 6, weight })),
      noise([3, 6]),
    );
  });

  test('start with the spread that keeps a signal as it is, from the seed and the name alone', () => {
    const build = (names, seed) =>
      createModel(({ x }, net) => ({ y: names.reduce((h, name) => net.dense(name, h, { outputs: 100 }), x) }), {
        inputs: { x: [n, 100] },
        seed,
      });
    const weight = build(['a'], 1).weight('a');
    expect(e.variance(weight).data[0]).toBeCloseTo(0.01, 3);
    expect(build(['b', 'a'], 1).weight('a')).toEqual(weight);
    expect(build(['a'], 2).weight('a')).not.toEqual(weight);
  });

  test('a name used twice shares a layer, and a name misused is refused', async () => {
    const twice = (second) =>
      single([n, 3], (net, x) => net.dense('same', net.dense('same', x, { outputs: 3 }), { outputs: second }));
    expect([twice(3).count(), twice(3).layers[0].uses]).toEqual([
      { parameters: 12, frozen: 0, bytes: 48, multiplyAdds: 18 },
      2,
    ]);
    await expectRefusal(() => twice(4), 'name', /'same' is already another layer/);
    await expectRefusal(
      () => twice(3).apply({ x: noise([1, 4]) }),
      'shape',
      /'x' must have shape \[n, 3\], but has shape \[1, 4\]/,
    );
    await expectRefusal(() => twice(3).compile({ outputs: ['same:imput'] }), 'name', /Did you mean 'same:input'/);
  });
});

test('attention can be shared, and exposes the weights of each use', () => {
  const attend = (net, x) => net.attention('same', x, { heads: 2 });
  const [once, x] = [single([n, 3, 4], attend), noise([2, 3, 4])];
  const twice = single([n, 3, 4], (net, x) => attend(net, attend(net, x)));
  const second = once.apply({ x: once.apply({ x }).y }, { outputs: ['y', 'same.weights'] });
  const found = twice.apply({ x }, { outputs: ['y', 'same.weights2'] });
  expectClose(found.y, second.y);
  expectClose(found['same.weights2'], second['same.weights']);
});

test.each([
  [(net, x) => net.attention('a', x, { heads: 2, rotary: true }), 'argument', /`rotary` must be a base/],
  [(net, x) => net.batchNorm('a', x, { momentum: 9 }), 'argument', /`momentum` must be from 0 to 1/],
  [(net, x) => net.batchNorm('a', x, { epsilon: -1 }), 'argument', /`epsilon`/],
  [(net, x) => net.lstm('a', x, { outputs: 0.5 }).hidden, 'argument', /`outputs`.* is 0.5/],
  [(net, x) => net.dense('a', x, { outputs: 4, bias: 'false' }), 'argument', /`bias` must be true or false/],
  [
    (net, x) => net.dense('a', net.dense('a', x, { outputs: 4, weight: lowRankWeight({ rank: 1 }) }), { outputs: 4 }),
    'name',
    /'a' is already another layer/,
  ],
])('a layer refuses options that would give other numbers than were meant (%#)', (layer, code, message) =>
  expectRefusal(() => single([n, 3, 4], layer), code, message),
);

test('attention with shared key heads, rotary positions and a causal mask follows its definition', async () => {
  const model = shaken(
    single([n, e.dim('t', 3), 8], (net, x) =>
      net.attention('a', x, { heads: 4, keyHeads: 2, causal: true, rotary: 100, bias: false }),
    ),
  );
  const x = noise([1, 5, 8]);
  const [q, k, v] = ['query', 'key', 'value'].map((name) => e.toArray(e.matmul(x, model.weight(`a.${name}`)))[0]);
  const turned = (row, head, at) => {
    const [a, b] = row.slice(2 * head, 2 * head + 2);
    return [a * Math.cos(at) - b * Math.sin(at), a * Math.sin(at) + b * Math.cos(at)];
  };
  const mixed = q.map((row, at) =>
    [0, 1, 2, 3].flatMap((head) => {
      const [own, keys] = [
        turned(row, head, at),
        k.slice(0, at + 1).map((key, place) => turned(key, head >> 1, place)),
      ];
      const weights = keys.map(([a, b]) => Math.exp((own[0] * a + own[1] * b) / Math.SQRT2));
      const total = weights.reduce((a, b) => a + b);
      return [0, 1].map((part) =>
        weights.reduce((sum, weight, place) => sum + (weight / total) * v[place][(head & 2) + part], 0),
      );
    }),
  );
  const expected = e.matmul(e.tensor([mixed]), model.weight('a.output'));
  expectClose(model.apply({ x }).y, expected);
  expectClose((await (await model.compile()).run({ x })).y, expected);
  await checkGradient(model.spec, { runs: 1 });
});

test('an LSTM follows its definition over two steps', () => {
  const model = shaken(
    single(
      [n, 1],
      (net, x) => net.lstm('cell', e.neg(x), { outputs: 1, state: net.lstm('cell', x, { outputs: 1 }) }).hidden,
    ),
  );
  const [w, u, b] = ['input.weight', 'recurrent.weight', 'input.bias'].map(
    (name) => model.parameters[`cell.${name}`].data,
  );
  let [hidden, cell] = [0, 0];
  for (const x of [0.7, -0.7]) {
    const [admit, forget, candidate, emit] = [0, 1, 2, 3].map((gate) => x * w[gate] + hidden * u[gate] + b[gate]);
    cell = sigmoid(forget + 1) * cell + sigmoid(admit) * Math.tanh(candidate);
    hidden = sigmoid(emit) * Math.tanh(cell);
  }
  expect(model.apply({ x: e.tensor([[0.7]]) }).y.data[0]).toBeCloseTo(hidden, 6);
});

test('layer and RMS norm scale the ops', () => {
  const model = shaken(
    createModel(({ x }, net) => ({ a: net.layerNorm('a', x), b: net.rmsNorm('b', x) }), { inputs: { x: [n, 6] } }),
  );
  const [x, { parameters }] = [noise([3, 6]), model];
  expectClose(model.apply({ x }).a, e.add(e.mul(e.layerNorm(x), parameters['a.scale']), parameters['a.bias']));
  expectClose(model.apply({ x }).b, e.mul(e.rmsNorm(x), parameters['b.scale']));
});

test('attention ignores masked keys, and gives zeros where all are masked', () => {
  const attend = (mask) => (net, x) => net.attention('a', x, { heads: 2, bias: false, mask });
  const inputs = { x: [n, 3, 4], mask: [n, 3] };
  const model = createModel(({ x, mask }, net) => ({ y: attend(mask)(net, x) }), { inputs });
  const plain = single([n, 2, 4], attend(undefined)).with({ parameters: model.parameters });
  const x = noise([2, 3, 4]);
  const { y } = model.apply({
    x,
    mask: e.tensor([
      [1, 1, 0],
      [0, 0, 0],
    ]),
  });
  expectClose(e.slice(y, { stop: [1, 2] }), plain.apply({ x: e.slice(x, { stop: [1, 2] }) }).y);
  expectClose(e.slice(y, { start: 1 }), e.zeros([1, 3, 4]));
  expectRefusal(() => single([n, 3, 4], attend(e.ones([3]))), 'shape', /needs a mask of shape \[n, 3\] or/);
});

test.each([
  [1e6, 1],
  [0, 1e18],
])('batch norm trains on data with a mean of %s and a width of %s', async (mean, width) => {
  const x = e.add(e.mul(noise([512, 3]), width), mean);
  const model = single([n, 3], (net, input) => net.batchNorm('norm', input));
  const loss = ({ y }) => e.add(e.mean(e.square(y)), e.norm(e.mean(y, { axis: 0 })));
  const { losses } = await fit(model, { x }, { loss, optimizer: sgd({ learningRate: 0 }), epochs: 1, batchSize: 512 });
  expect(losses[0]).toBeCloseTo(1, 3);
});

test("batch norm trains on the batch's statistics, and predicts with the running ones", async () => {
  const x = e.add(e.mul(noise([32, 5, 3]), e.tensor([1, 2, 3])), 4);
  const model = single([n, 5, 3], (net, input) => net.batchNorm('norm', input, { momentum: 0.5 }));
  const { model: trained, losses } = await fit(
    model,
    { x },
    { loss: ({ y }) => e.mean(e.square(y)), optimizer: sgd({ learningRate: 0 }), epochs: 30 },
  );
  expect(losses[0]).toBeCloseTo(1, 3);
  expectClose(trained.parameters['norm.mean'], e.mean(x, { axis: [0, 1] }));
  expectClose(trained.parameters['norm.variance'], e.variance(x, { axis: [0, 1] }));
  expectClose((await predict(trained, { x }, { batchSize: 5 })).y, e.layerNorm(x, { axis: [0, 1] }), 1e-4);
});

test('dropout drops independently, anew on each step, and only while training', async () => {
  const model = single([n, 100], (net, x) => net.dropout('drop', e.mul(x, net.parameter('gain', e.ones([100]))), 0.25));
  const x = e.ones([400, 100]);
  const measure = async (loss) =>
    (await fit(model, { x }, { loss, optimizer: sgd({ learningRate: 0 }), batchSize: 400, epochs: 3 })).losses;
  const kept = await measure(({ y }) => e.mean(e.sign(y)));
  const pairs = await Promise.all([0, 1].map((axis) => measure(({ y }) => e.mean(e.mul(y, e.roll(y, 1, { axis }))))));
  expect(new Set(kept).size).toBe(3);
  for (const share of kept) expect(Math.abs(share - 0.75)).toBeLessThan(0.01);
  for (const product of pairs.flat()) expect(Math.abs(product - 1)).toBeLessThan(0.03);
  expect(model.apply({ x }).y).toEqual(x);
  await checkKernel(model.spec, { runs: 2 });
});

test('losses follow their definitions', async () => {
  const logits = e.tensor([
    [0, Math.log(3)],
    [0, 0],
  ]);
  const expected = (Math.log(4 / 3) + Math.log(2)) / 2;
  expect(crossEntropy(logits, e.tensor([1, 0], { dtype: 'i32' })).data[0]).toBeCloseTo(expected, 6);
  expect(
    crossEntropy(
      logits,
      e.tensor([
        [0, 1],
        [1, 0],
      ]),
    ).data[0],
  ).toBeCloseTo(expected, 6);
  expect(squaredError(e.tensor([1, 2]), e.tensor([0, 5])).data[0]).toBe(5);
  const divergence = 0.5 * Math.log(0.5 / 0.25) + 0.5 * Math.log(0.5 / 0.75);
  expect(distillation(e.mul(logits, 2), e.zeros([2, 2]), { temperature: 2 }).data[0]).toBeCloseTo(
    (4 * divergence) / 2,
    6,
  );
  await expectRefusal(() => crossEntropy(logits, e.tensor([1, 2], { dtype: 'i32' })), 'index', /position 2/);
  await expectRefusal(() => squaredError(e.zeros([3, 1]), e.zeros([3])), 'shape', /\[3, 1\].*\[3\]/);
});

describe('restructure', () => {
  const tied = shaken(
    createModel(
      ({ x }, net) => {
        const h = net.dense(
          'mix',
          e.tanh(net.dense('mix', net.embedding('words', x, { tokens: 9, outputs: 4 }), { outputs: 4 })),
          { outputs: 4 },
        );
        return { y: e.matmul(h, e.transpose(net.weight('words'))) };
      },
      { inputs: { x: { shape: [n], dtype: 'i32' } } },
    ),
  );
  const halves = (initial) => ({
    name: 'halves',
    create: (scope, { shape }) => ({ whole: e.mul(scope.parameter('half', initial ?? e.zeros(shape)), 2) }),
    project: (weight) => halves(e.mul(weight, 0.5)),
  });

  test('reaches every use of a weight, and drops the old parameters', async () => {
    const [model, x] = [await restructure(tied, { words: halves(), mix: halves() }), ids([5], 9)];
    expect(Object.keys(model.parameters).sort()).toEqual(['mix.bias', 'mix.half', 'words.half']);
    expect(model.layers.map(({ structure, parameters }) => [structure, parameters])).toEqual([
      ['halves', ['words.half']],
      ['halves', ['mix.half']],
    ]);
    expectClose(model.apply({ x }).y, tied.apply({ x }).y);
    expectClose((await restructure(model, { mix: denseWeight() })).parameters['mix.weight'], tied.weight('mix'));
    expect((await restructure(tied, { words: halves() }, { project: false })).apply({ x }).y).toEqual(e.zeros([5, 9]));
  });

  test('takes a stored weight, which is then frozen', async () => {
    const stored = { ...e.toStored(e.mul(tied.weight('mix'), 50), 'i8'), scale: e.tensor(0.02) };
    const [model, x] = [await restructure(tied, { mix: denseWeight(stored) }, { project: false }), ids([5], 9)];
    expect(model.frozen).toEqual(['mix.weight']);
    expectClose((await predict(model, { x })).y, tied.apply({ x }).y, 0.05);
  });
});

import { expect, test } from 'vitest';
import { neuronReconstruction } from '../../../src/compress/index.js';
import { fromMoments, fromRows, leastSquares } from '../../../src/compress/methods/neuron-reconstruction/design.js';
import { Lasso } from '../../../src/compress/methods/neuron-reconstruction/lasso.js';
import { ownRegressions } from '../../../src/compress/methods/neuron-reconstruction/regression.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import {
  cast,
  concat,
  dim,
  div,
  eye,
  gather,
  matmul,
  maxPool,
  mean,
  mul,
  norm,
  ones,
  relu,
  reshape,
  slice,
  square,
  sub,
  tensor,
  toArray,
  transpose,
  zeros,
} from '../../../src/index.js';
import { lstsq } from '../../../src/linalg/index.js';
import { createModel, lowRankWeight, restructure } from '../../../src/nn/index.js';
import { expectClose, expectRefusal } from '../../support/tensors.js';
import { driftOf, examplesFor, perceptron, residualCnn } from '../support.js';

const original = perceptron();
const [data, others] = [examplesFor(original, 256), examplesFor(original, 256, 2)];
const ranksOf = ({ layers }) => Object.fromEntries(layers.map(({ name, ranks }) => [name, ranks.join(' ')]));
const ids = (values) => tensor(values, { dtype: 'i32' });

const groups = Array.from({ length: 6 }, (_, at) => [2 * at, 2 * at + 1]);
const [regression] = await ownRegressions(
  original,
  [{ layer: original.layers[0], groups, isCentred: false }],
  data,
  {},
);
const targets = matmul(data.x, original.weight('first'));

test('both solvers reach the optimum, which the conditions on the raw data confirm', async () => {
  const objectives = [];
  for (const options of [{}, { solver: 'reweighted' }]) {
    const lasso = new Lasso(regression, options);
    const { survivors, objective } = await lasso.solve(0.05);
    const weight = await lasso.weight();
    const residual = sub(targets, matmul(data.x, weight));
    const normsOf = (matrix) => toArray(norm(reshape(matrix, [6, -1]), { axis: 1 }));
    const [sizes, slopes] = [normsOf(weight), normsOf(mul(matmul(transpose(data.x), residual), 1 / 256))];
    const penalty = 0.05 * lasso.limit;
    expect(sizes.filter(Boolean).length).toBe(survivors);
    expect(survivors).toBeLessThan(6);
    for (const [at, size] of sizes.entries())
      if (size > 0) expect(slopes[at] / penalty).toBeCloseTo(1, 1);
      else expect(slopes[at]).toBeLessThan(penalty);
    expect(objective / (norm(residual).data[0] ** 2 / 512 + penalty * sizes.reduce((a, b) => a + b))).toBeCloseTo(1, 2);
    objectives.push(objective);
  }
  expect(objectives[0] / objectives[1]).toBeCloseTo(1, 2);
});

test('reweighting alone comes near the optimum, and all groups vanish just from the limit', async () => {
  const [fista, reweighted] = [{}, { solver: 'reweighted', maxIterations: 1 }].map(
    (options) => new Lasso(regression, options),
  );
  expect((await reweighted.solve(0.05)).objective).toBeLessThan(1.02 * (await fista.solve(0.05)).objective);
  expect((await fista.solve(1.01)).survivors).toBe(0);
  expect((await fista.solve(0.95)).survivors).toBe(1);
});

test('FISTA keeps its bound on the objective after k steps', async () => {
  const converged = new Lasso(regression, {});
  const { objective: least } = await converged.solve(0.05);
  const scale = 2 * 1.05 * regression.design.curvature() * norm(await converged.weight()).data[0] ** 2;
  for (const steps of [4, 16]) {
    const { objective } = await new Lasso(regression, { maxIterations: steps }).solve(0.05);
    expect(objective - least).toBeLessThan(scale / steps ** 2);
  }
});

test('the losses along an order are those of separate least squares', () => {
  const part = gather(data.x, ids([4, 5, 0, 1]), { axis: 1 });
  const expected = norm(sub(targets, matmul(part, lstsq(part, targets)))).data[0] ** 2 / 256;
  const order = [2, 0, 1, 3, 4, 5].map((at) => groups[at]);
  expect(regression.design.losses(order, regression.weight)[1] / expected).toBeCloseTo(1, 3);
});

test('fewer rows than inputs give the same problem without a Gram matrix', async () => {
  const [x, { weight }] = [slice(data.x, { stop: 4 }), regression];
  const y = matmul(x, weight);
  const designs = [
    fromRows(x, y),
    fromMoments(
      4,
      ...[x, y].map((side) => div(matmul(transpose(cast(x, 'f64')), side), 4)),
      mean(square(y), { axis: 0 }),
    ),
  ];
  for (const inputs of [
    [0, 3],
    [0, 1, 2, 5, 7, 9],
  ])
    expectClose(...designs.map((design) => leastSquares(design, inputs, weight)), 1e-4);
  const solutions = await Promise.all(designs.map((design) => new Lasso({ ...regression, design }, {}).solve(0.1)));
  expect(solutions[0].objective / solutions[1].objective).toBeCloseTo(1, 2);
});

test('a debiased layer is the least squares fit of its inputs and a constant, and beats the shrunk one', async () => {
  const options = { inputWidths: { first: 5 } };
  const { model, report } = await neuronReconstruction(original, data, options);
  const design = concat([gather(data.x, model.parameters['first.kept'], { axis: 1 }), ones([256, 1])], { axis: 1 });
  const { 'first:output': exact } = original.apply({ x: data.x }, { outputs: ['first:output'] });
  const best = lstsq(design, exact);
  expectClose(concat([model.weight('first'), reshape(model.parameters['first.bias'], [1, 16])]), best, 1e-3);
  expect(report.errorOf).toBe('output');
  expect(report.layers).toMatchObject([{ name: 'first', format: 'gathered', after: { parameters: 5 * 16 + 5 } }]);
  expect(report.layers[0].error).toBeCloseTo(relativeError(exact, matmul(design, best)), 4);
  const shrunk = await neuronReconstruction(original, data, { ...options, debias: false, refitBias: false });
  expect(driftOf(original, shrunk.model, others)).toBeGreaterThan(driftOf(original, model, others));
  expect(shrunk.model.parameters['first.bias']).toEqual(original.parameters['first.bias']);
});

test('widths leave r0 r1 + r1 r2 + r2 h2 weights, and top-down chaining fits a layer to its real input', async () => {
  const inputWidths = { first: 5, second: 10, classes: 5 };
  const { model, report } = await neuronReconstruction(original, data, { inputWidths, chaining: 'topDown' });
  expect(ranksOf(report)).toEqual({ first: '5 10', second: '10 5', classes: '5 4' });
  expect(model.count()).toMatchObject({ parameters: 5 * 10 + 10 * 5 + 5 * 4 + 10 + 5 + 4, frozen: 5 });
  const { 'classes:input': input, logits } = model.apply({ x: data.x }, { outputs: ['classes:input', 'logits'] });
  const design = concat([input, ones([256, 1])], { axis: 1 });
  expectClose(logits, matmul(design, lstsq(design, original.apply({ x: data.x }).logits)), 0.01);
});

test('inputs are chosen by what they add on the data, and not by the size of their weights', async () => {
  const model = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 1 }) }), {
    inputs: { x: [dim('n', 16), 12] },
  });
  // The weights grow by 1.2 from each input to the next, and the inputs shrink by 0.7.
  const weight = tensor(Array.from({ length: 12 }, (_, at) => [1.2 ** at]));
  const result = await neuronReconstruction(model.with({ parameters: { 'layer.weight': weight } }), data, {
    inputWidths: 2,
  });
  expect(toArray(result.model.parameters['layer.kept'])).toEqual([0, 1]);
});

test('bottom-up chaining ignores the outputs that have gone', async () => {
  const network = ({ x }, net) => ({
    logits: net.dense('last', net.dense('copy', x, { outputs: 12 }), { outputs: 1 }),
  });
  const parameters = { 'copy.weight': eye(12), 'last.weight': slice(eye(12), { axis: 1, start: 5, stop: 6 }) };
  const model = createModel(network, { inputs: { x: [dim('n', 16), 12] } }).with({ parameters });
  const keptBy = async (chaining) =>
    toArray((await neuronReconstruction(model, data, { inputWidths: 1, chaining })).model.parameters['copy.kept']);
  // The first input is the largest, but only the sixth is used.
  expect([await keptBy('parallel'), await keptBy('bottomUp')]).toEqual([[0], [5]]);
});

test('at full width nothing changes, and dead or copied neurons go without loss', async () => {
  const whole = await neuronReconstruction(original, data, { penalty: 0 });
  expect(driftOf(original, whole.model, others)).toBe(0);
  expect(whole.report.skipped).toContainEqual({ name: 'second', reason: 'it keeps all its inputs' });
  const copies = ids(Array.from({ length: 16 }, (_, at) => at % 8));
  const bias = tensor([-1e3, ...Array(7).fill(0.1)]);
  const parameters = {
    'first.weight': gather(original.weight('first'), copies, { axis: 1 }),
    'first.bias': gather(bias, copies),
  };
  const redundant = original.with({ parameters });
  const { model } = await neuronReconstruction(redundant, data, { inputWidths: { second: 7 } });
  expect(model.layers[0].outputs).toBe(7);
  expect(driftOf(redundant, model, others)).toBeLessThan(1e-3);
});

test('fewer examples than inputs are enough to meet a ratio', async () => {
  const few = { x: slice(data.x, { stop: 12 }) };
  const { model, report } = await neuronReconstruction(original, few, { ratio: 1.1, layers: ['classes'] });
  // A neuron of `second` costs 16 + 1 + 4 of the 548 parameters.
  expect(ranksOf(report)).toEqual({ second: '16 13', classes: '13 4' });
  expect(driftOf(original, model, others)).toBeLessThan(0.2);
});

test('a residual network meets a ratio, and can be compressed again', async () => {
  const cnn = residualCnn();
  const images = examplesFor(cnn, 64);
  const { model, report } = await neuronReconstruction(cnn, images, { ratio: 2 });
  expect(report.before.parameters / report.after.parameters).toBeGreaterThanOrEqual(2);
  expect(report.before.parameters / report.after.parameters).toBeLessThan(2.5);

  const again = await neuronReconstruction(model, images, { inputWidths: { classes: 1 }, keep: ['stem'] });
  expect(again.report.layers).toMatchObject([{ name: 'classes', format: 'gathered', ranks: [1, 4] }]);
  expect(again.model.parameters['stem.weight']).toEqual(model.parameters['stem.weight']);
});

test('the sizes of the networks in the report', () => {
  const weight = { name: 'dense', create: (scope, { shape }) => ({ whole: scope.parameter('weight', zeros(shape)) }) };
  // A convolution is its outputs, its options, and the window of a pooling after it.
  const sizeOf = (shape, convolutions, widths) => {
    const network = ({ x }, net) => {
      const maps = convolutions.reduce((y, [outputs, options, pool = 1], at) => {
        return maxPool(net.conv(`conv${at}`, y, { outputs, weight, ...options }), pool, { stride: Math.min(pool, 2) });
      }, x);
      return {
        y: widths.reduce((y, outputs, at) => net.dense(`dense${at}`, y, { outputs, weight }), reshape(maps, [1, -1])),
      };
    };
    const { parameters } = createModel(network, { inputs: { x: [1, ...shape] } });
    return Object.values(parameters).reduce((total, { data }) => total + data.length, 0);
  };
  const same = (window) => ({ window, padding: 'same' });
  const alexNet = [
    [64, { window: 11, stride: 4, padding: 2 }, 3],
    [192, same(5), 3],
    [384, same(3)],
    [256, same(3)],
    [256, same(3), 3],
  ];
  expect(sizeOf([784], [], [300, 100, 10])).toBe(266_610);
  expect(
    sizeOf(
      [28, 28, 1],
      [20, 50].map((outputs) => [outputs, { window: 5 }, 2]),
      [500, 10],
    ),
  ).toBe(431_080);
  expect(sizeOf([224, 224, 3], alexNet, [4096, 4096, 1000])).toBe(61_100_840);
});

test('layers that cannot be refitted are listed with the reason', async () => {
  const network = ({ x }, net) => {
    const hidden = net.dense('rank', relu(net.dense('tied', x, { outputs: 12 })), { outputs: 12 });
    return { logits: net.dense('plain', matmul(hidden, net.weight('tied')), { outputs: 4 }) };
  };
  const model = await restructure(createModel(network, { inputs: { x: [dim('n', 16), 12] } }), {
    rank: lowRankWeight({ rank: 3 }),
  });
  const { report } = await neuronReconstruction(model, data, { inputWidths: 5 });
  expect(report.skipped).toEqual([
    { name: 'tied', reason: 'its weight is tied to another' },
    { name: 'rank', reason: expect.stringMatching(/its weight is already/) },
  ]);
});

test.each([
  [{ ratio: 100 }, 'argument', /cannot reach a ratio of 100. The best possible is 42.15/],
  [{ ratio: 2, penalty: 0.1 }, 'argument', /`penalty` or `ratio`, but not both/],
  [{ penalty: { first: 1 } }, 'argument', /`penalty.first` must be/],
  [{ inputWidths: { frist: 3 } }, 'name', /no such layer.*'first'/],
  [{ batchSize: 0 }, 'argument', /batchSize/],
])('%j is refused before any work', (options, code, message) =>
  expectRefusal(
    () => neuronReconstruction(original, data, { ...options, onProgress: () => expect.unreachable() }),
    code,
    message,
  ),
);

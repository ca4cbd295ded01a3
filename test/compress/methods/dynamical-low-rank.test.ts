import { expect, onTestFinished, test, vi } from 'vitest';
import { dynamicalLowRank } from '../../../src/compress/index.js';
import { MatrixView } from '../../../src/compress/steps/matrix-view.js';
import { add, concat, dim, einsum, matmul, mul, relu, sub, tanh, transpose, zeros } from '../../../src/index.js';
import { hinted, product } from '../../../src/ir/size.js';
import { qr, singularValues, svd } from '../../../src/linalg/index.js';
import { adam, createModel, DivergedError, sgd, squaredError } from '../../../src/nn/index.js';
import { shaken } from '../../nn/support.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { matrixProblem, withSpectrum } from '../matrix-support.js';
import { driftOf, examplesFor, perceptron } from '../support.js';

const SHAPE = [20, 15];
const TARGET = withSpectrum(SHAPE, [4, 3, 2, 1], 2);
const optimizer = sgd({ learningRate: 0.5 });

/** Descends `|W - TARGET|² / 2`. */
function descend(values, options) {
  const { model, data, loss } = matrixProblem(withSpectrum(SHAPE, values), TARGET);
  return dynamicalLowRank(model, data, { loss, optimizer, rank: values.length, ...options });
}

test.each([2, 8])('from rank %i it finds the rank and the matrix', async (rank) => {
  const { model, history } = await descend(Array(rank).fill(1), { tolerance: 0.1, epochs: 60 });
  expect(history.layer.at(-1)).toBe(4);
  expectClose(model.weight('layer'), TARGET);
});

test.each([false, true])("a step is the thesis's, written out densely (adaptive: %s)", async (isAdaptive) => {
  const start = withSpectrum(SHAPE, [2, 1, 0.5]);
  const { u, vt } = svd(start, { rank: 3 });
  const stepped = (w) => sub(w, mul(sub(w, TARGET), 0.5));
  const basis = (moved, old) => qr(isAdaptive ? concat([moved, old], { axis: 1 }) : moved).q;
  const u1 = basis(einsum('ij,rj->ir', stepped(start), vt), u);
  const v1 = basis(einsum('ij,ir->jr', stepped(start), u), transpose(vt));
  const projected = (w) => einsum('ip,kp,kl,lq,jq->ij', u1, u1, w, v1, v1);
  const { model } = await descend([2, 1, 0.5], isAdaptive ? { tolerance: 0 } : {});
  expectClose(model.weight('layer'), projected(stepped(projected(start))));
});

test('without a gradient the bases move nothing', async () => {
  const { model, data, loss } = matrixProblem(TARGET);
  const result = await dynamicalLowRank(model, data, { loss, optimizer: sgd({ learningRate: 0 }), epochs: 3 });
  expect(result.history.layer).toEqual([4, 4, 4]);
  expectClose(result.model.weight('layer'), TARGET);
});

test('an absolute tolerance drops values by their own size', async () => {
  const { model } = await descend([3, 3, 3, 3], {
    absoluteTolerance: 1.1,
    epochs: 40,
    optimizer: sgd({ learningRate: 1 }),
  });
  expect([...singularValues(model.weight('layer')).data.slice(0, 4)]).toEqual(
    [4, 3, 2, 0].map((x) => expect.closeTo(x, 3)),
  );
});

test('momentum follows the bases, so that at full rank the steps are the dense ones', async () => {
  const [start, target] = [noise([4, 4]), noise([4, 4], 2)];
  const { model, data, loss } = matrixProblem(start, target);
  const heavy = sgd({ learningRate: 0.1, momentum: 0.5 });
  const result = await dynamicalLowRank(model, data, { loss, optimizer: heavy, tolerance: 0, epochs: 2 });
  // The steps are 0.1 and 0.1 * (0.9 + 0.5) of the first gradient.
  expectClose(result.model.weight('layer'), sub(start, mul(sub(start, target), 0.24)));
});

test('below full rank, each of the three velocities is the projection of a dense one', async () => {
  const start = withSpectrum(SHAPE, [2, 1, 0.5]);
  const faster = (velocity, w) => add(mul(velocity, 0.9), sub(w, TARGET));
  const moved = (w, velocity) => sub(w, mul(velocity, 0.5));
  const inRows = (u, w) => einsum('ip,kp,kj->ij', u, u, w);
  const inColumns = (v, w) => einsum('il,lq,jq->ij', w, v, v);
  function stepped(old) {
    const k = inColumns(old.v, faster(old.k, old.w));
    const l = inRows(old.u, faster(old.l, old.w));
    const u = qr(matmul(moved(old.w, k), old.v)).q;
    const v = qr(matmul(transpose(moved(old.w, l)), old.u)).q;
    const w = inRows(u, inColumns(v, old.w));
    const s = inRows(u, inColumns(v, faster(old.s, w)));
    return { w: moved(w, s), u, v, k, l, s };
  }
  const { u, vt } = svd(start, { rank: 3 });
  const rest = zeros(SHAPE);
  const expected = stepped(stepped({ w: start, u, v: transpose(vt), k: rest, l: rest, s: rest }));
  const { model } = await descend([2, 1, 0.5], { optimizer: sgd({ learningRate: 0.5, momentum: 0.9 }), epochs: 2 });
  expectClose(model.weight('layer'), expected.w);
});

test('one pass gives what two do, with shared, tied, dense and convolutional layers', async () => {
  const network = ({ x }, net) => {
    const map = net.conv('conv', x, { outputs: 6, window: 3, stride: 2, padding: 1 });
    const twice = net.dense('shared', tanh(net.dense('shared', tanh(map), { outputs: 6 })), { outputs: 6 });
    return { y: net.dense('last', add(twice, matmul(map, net.weight('shared'))), { outputs: 2 }) };
  };
  const original = shaken(createModel(network, { inputs: { x: [dim('n', 8), 5, 3] } }));
  const data = { x: noise([8, 5, 3]), target: noise([8, 3, 2], 2) };
  const loss = ({ y, target }) => squaredError(y, target);
  const options = { loss, optimizer: sgd({ learningRate: 0.1 }), rank: 1, tolerance: 0.001, keep: ['last'], epochs: 3 };
  const [two, one] = [
    await dynamicalLowRank(original, data, options),
    await dynamicalLowRank(original, data, { ...options, singleForward: true }),
  ];
  expect(one.history).toEqual(two.history);
  expect(two.history.shared.at(-1)).toBeGreaterThan(1);
  expectClose(one.model.apply({ x: data.x }).y, two.model.apply({ x: data.x }).y, 1e-4);
});

test('changing ranks compiles nothing, and a large weight is never formed', async () => {
  const network = ({ x }, net) => ({ y: relu(net.dense('layer', x, { outputs: 200 })) });
  const model = createModel(network, { inputs: { x: [dim('n', 16), 300] } });
  const plans = vi.spyOn(await import('../../../src/codegen/cpu/plan.js'), 'planCpu');
  onTestFinished(() => plans.mockRestore());
  const counts = [];
  const { history } = await dynamicalLowRank(
    model,
    { x: noise([16, 300]) },
    {
      rank: 24,
      tolerance: 0.25,
      epochs: 12,
      loss: ({ y }) => squaredError(y, mul(y, 0)),
      onProgress: ({ done }) => counts.push(done > 1 && plans.mock.calls.length),
    },
  );
  expect(new Set(history.layer).size).toBeGreaterThan(4);
  expect(new Set(counts.filter(Boolean)).size).toBe(1);
  const steps = plans.mock.results
    .map(({ value }) => value.schedule)
    .filter(({ inputs }) => inputs.some(({ name }) => name === 'layer:core'));
  const stored = steps.flatMap(({ nests }) => nests.map(({ store }) => hinted(product(store.buffer.shape))));
  expect([steps.length, Math.max(...stored) < (300 * 200) / 4]).toEqual([2, true]);
});

test('fixed and adaptive layers mix, and tuning the cores helps', async () => {
  const original = perceptron();
  const [data, others] = [examplesFor(original, 256), examplesFor(original, 256, 2)];
  const options = { rank: { first: 3, second: 6 }, tolerance: 0.5, fixedLayers: ['first'], keep: ['classes'] };
  const plain = await dynamicalLowRank(original, data, { ...options, optimizer: adam({ learningRate: 0.02 }) });
  const { model, history } = await dynamicalLowRank(original, data, {
    ...options,
    optimizer: adam({ learningRate: 0.02 }),
    tuningEpochs: 20,
  });
  expect([history.first, history.second.at(-1) < 6]).toEqual([[3, 3, 3, 3], true]);
  expect(model.parameters['classes.weight']).toEqual(plain.model.parameters['classes.weight']);
  expect(driftOf(original, model, others)).toBeLessThan(0.95 * driftOf(original, plain.model, others));
});

test("LeNet5 has the thesis's 430,500 weights, and 29,260 at ranks 8, 8 and 15", () => {
  const countAt = (ranks) =>
    [
      [5, 5, 1, 20],
      [5, 5, 20, 50],
      [800, 500],
      [500, 10],
    ].reduce((total, shape, at) => {
      const [inputs, outputs] = shape.slice(-2);
      return (
        total +
        new MatrixView({ window: shape.slice(0, -2), inputs, outputs }, zeros(shape)).parametersAt(
          ranks[at] ?? Infinity,
        )
      );
    }, 0);
  expect([[], [10, 23, 62], [8, 8, 15], [2, 2, 3]].map(countAt)).toEqual([430_500, 98_700, 29_260, 10_090]);
});

test('a divergence hands back a model of the last good factors', async () => {
  const error = await descend([2, 1], { optimizer: sgd({ learningRate: 3e38 }), epochs: 5 }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(DivergedError);
  expectClose(error.model.weight('layer'), withSpectrum(SHAPE, [2, 1]));
});

test.each([
  [{ rank: 2, ratio: 2 }, /`rank` or `ratio`, but not both/],
  [{ rank: { first: 2 } }, /no entry for 'second'/],
  [{ rank: { first: 0 } }, /`rank.first` must be/],
  [{ tolerance: 1 }, /`tolerance`/],
  [{ optimizer: { ...optimizer, slots: ['history'] } }, /cannot carry the 'history'/],
])('refuses %j', (options, message) =>
  expectRefusal(() => dynamicalLowRank(perceptron(), examplesFor(perceptron()), options), 'argument', message),
);

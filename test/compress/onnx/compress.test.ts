import { expect, test } from 'vitest';
import { type CompressedOnnx, compressOnnx } from '../../../src/compress/index.js';
import { precisionsOf } from '../../../src/compress/methods/search/precision.js';
import { Drafts } from '../../../src/compress/onnx/drafts.js';
import { weightsModel } from '../../../src/compress/onnx/model.js';
import { allocate, frontier } from '../../../src/compress/steps/allocate.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import { regrouped, unsplit } from '../../../src/decompose/regrouping/form.js';
import { RankEstimator } from '../../../src/decompose/regrouping/rank-estimator.js';
import { cpFormsOver, formsOver } from '../../../src/decompose/regrouping/regroup.js';
import { rounded } from '../../../src/decompose/rounding.js';
import { matmul } from '../../../src/index.js';
import { singularValues } from '../../../src/linalg/index.js';
import { factoredStructure } from '../../../src/nn/factored.js';
import { restructure } from '../../../src/nn/index.js';
import { findWeights, inFileLayout } from '../../../src/onnx/export/source/weights.js';
import { decodeOnnx, encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { encodeTensor } from '../../../src/onnx/tensors.js';
import { modelOf, runInOnnxRuntime } from '../../onnx/support.js';
import { classifier, dense, errorOf, planted, random } from './models.js';
import { CASES, modelFor } from './nodes.js';

test('a sample tells the effective rank', () => {
  const tensor = matmul(random([300, 12]), random([12, 400]));
  const squares = Array.from(singularValues(tensor).data, (value) => value ** 2);
  const exact = squares.reduce((a, b) => a + b) ** 2 / squares.reduce((a, b) => a + b ** 2, 0);
  const modes = unsplit({ tensor, inputAxis: 0, outputAxis: 1, hints: [] });
  expect(new RankEstimator(tensor, 0).effectiveRank(modes, ['i0'], 400)).toBeCloseTo(exact, 3);
  expect(Math.abs(new RankEstimator(tensor, 0).effectiveRank(modes, ['i0'], 96) / exact - 1)).toBeLessThan(0.15);
});

test('the budget goes where it saves most, and the rest to what still fits', () => {
  const offers = (...pairs) => frontier(pairs.map(([bytes, cost]) => ({ bytes, cost })));
  const layers = [offers([1, 9], [5, 8.9], [6, 9.5], [10, 0]), offers([1, 2], [3, 1.5], [20, 0])];
  expect(offers([1, 1], [2, 1 - 1e-13])).toHaveLength(1);
  const bytesAt = (budget) => allocate(layers, budget).map(({ bytes }) => bytes);
  expect([0, 9, 11, 15, 30].map(bytesAt)).toEqual([
    [1, 1],
    [5, 3],
    [10, 1],
    [10, 3],
    [10, 20],
  ]);
});

test('it finds a Kronecker product with no hint, which the plain SVD cannot', async () => {
  const model = dense(
    planted(
      'ab,cd->acbd',
      [
        [5, 7],
        [12, 6],
      ],
      [60, 42],
    ),
  );
  const [file, inputs] = [encodeOnnx(model), { x: random([3, 60]) }];
  const { bytes, report } = await compressOnnx(file, { ratio: 10 });
  expect(report.layers[0]).toMatchObject({
    format: 'kronecker-sum',
    grouping: 'in 5 x out 7 | in 12 x out 6',
    rebuilt: false,
  });
  expect(report.layers[0].after.multiplyAdds).toBe(Math.min(60 * 6 + 6 * 35, 60 * 7 + 7 * 72));
  expect(await errorOf(model, bytes, inputs)).toBeLessThan(1e-5);
  const plain = await compressOnnx(file, { ratio: 10, method: 'svd', bits: 32 });
  expect(plain.report.layers[0].error).toBeGreaterThan(0.8);
});

test('the ratio is met, and what is kept or unknown stays byte for byte', async () => {
  const model = classifier();
  const custom = { ...makeNode('Mystery', ['classes'], ['verdict']), domain: 'example' };
  model.graph.node.push(custom);
  model.graph.output = [{ name: 'verdict' }];
  // A documentation string, on the model and on the node that is replaced.
  model.unknown = model.graph.node[3].unknown = [Uint8Array.of(0x32, 2, 104, 105)];
  const file = encodeOnnx(model);
  const { bytes, report } = await compressOnnx(file, { ratio: 8, keep: ['/conv', 'head'], method: 'low-rank' });
  expect([bytes.length <= file.length / 8, report.ratio]).toEqual([true, file.length / bytes.length]);
  expect(report.layers).toMatchObject([{ name: 'hidden.weight', error: expect.closeTo(0, 4) }]);
  const [before, after] = [file, bytes].map((each) => decodeOnnx(each));
  expect({ ...after, graph: 0 }).toEqual({ ...before, graph: 0 });
  expect(after.graph.initializer).toEqual(
    expect.arrayContaining(before.graph.initializer.filter(({ name }) => name !== 'hidden.weight')),
  );
  expect(after.graph.node).toEqual(expect.arrayContaining(before.graph.node.toSpliced(3, 1)));
  expect(after.graph.node.find(({ output }) => output[0] === 'd').unknown).toEqual(model.unknown);
  const calibration = random([30, 1, 9, 9]);
  await expect(compressOnnx(file, { ratio: 8, calibration })).rejects.toThrow(
    /example\.Mystery.*Leave out the calibration/,
  );
});

test('calibration keeps what the inputs use, and distilling helps on inputs that it never saw', async () => {
  // Of 64 directions of the inputs, six are used, and the file has room for a rank of 4.
  const [directions, w] = [random([6, 64]), random([64, 32], 0.1)];
  const inputsOf = (count) => matmul(random([count, 6]), directions);
  const model = dense(w, [makeNode('Tanh', ['y'], ['z'])]);
  const [file, inputs, calibration] = [encodeOnnx(model), { x: inputsOf(50) }, inputsOf(160)];
  const errors = [];
  let last: CompressedOnnx;
  for (const options of [{}, { calibration, epochs: 0 }, { calibration, epochs: 30 }]) {
    last = await compressOnnx(file, { ratio: 12, bits: 8, method: 'svd', ...options });
    expect(last.bytes.length).toBeLessThanOrEqual(file.length / 12);
    errors.push(await errorOf(model, last.bytes, inputs));
  }
  const [blind, weighed, distilled] = errors;
  expect([weighed < 0.7 * blind, distilled < weighed], String(errors)).toEqual([true, true]);
  expect(last.report.calibration).toMatchObject({
    inputs: { fitted: 128, choosing: 16, heldBack: 16 },
    distilled: true,
  });
  expect(Math.abs(last.report.calibration.error / distilled - 1)).toBeLessThan(0.3);
});

test('an embedding is factorized or rounded, and a table with infinities is kept', async () => {
  const table = matmul(random([101, 3]), random([3, 29]));
  const mask = { data: new Float32Array(101).fill(-Infinity, 100), shape: [101, 1] };
  const model = modelOf({
    inputs: { ids: { type: 'int64', shape: ['n', 2] } },
    nodes: [
      makeNode('Gather', ['table', 'ids'], ['rows']),
      makeNode('Gather', ['mask', 'ids'], ['bias']),
      makeNode('Add', ['rows', 'bias'], ['y']),
    ],
    initializers: { table, mask },
  });
  const ids = (...values) => ({ data: Int32Array.from(values), shape: [values.length / 2, 2] });
  const { bytes, report } = await compressOnnx(encodeOnnx(model), { ratio: 4, method: 'svd' });
  expect(report.layers).toMatchObject([{ operator: 'Gather', ranks: [3], rebuilt: false }]);
  expect([report.before.multiplyAdds, report.after.multiplyAdds]).toEqual([0, 2 * 3 * 29]);
  expect(String(report)).toMatch(/'mask' is not compressed.*needs more arithmetic than the original, to expand/s);
  expect(await errorOf(model, bytes, { ids: ids(0, 99, -2, 7) })).toBeLessThan(1e-5);
  const calibration = ids(1, 101, 2, 101, 3, 101);
  await expect(compressOnnx(encodeOnnx(model), { ratio: 4, method: 'svd', calibration })).rejects.toThrow('an id that');

  model.graph.initializer[0] = encodeTensor('table', random([101, 29]));
  const rounded = await compressOnnx(encodeOnnx(model), { ratio: 3, bits: 8, method: 'svd' });
  expect(rounded.report.layers).toMatchObject([{ format: 'whole', bits: 8 }]);
  expect(await errorOf(model, rounded.bytes, { ids: ids(0, 99, -2, 7) })).toBeLessThan(0.02);
});

test('calibration does not give up a weight that acts only through a choice', async () => {
  const model = modelOf({
    inputs: { x: ['n', 64] },
    nodes: [
      makeNode('MatMul', ['x', 'w'], ['y']),
      makeNode('MatMul', ['x', 'gate'], ['scores']),
      makeNode('Greater', ['scores', 'y'], ['open']),
    ],
    outputs: ['y', 'open'],
    initializers: { w: random([64, 32]), gate: matmul(random([64, 4]), random([4, 32])) },
  });
  const options = { ratio: 3, method: 'svd', bits: 32, calibration: random([30, 64]), epochs: 0 } as const;
  expect((await compressOnnx(encodeOnnx(model), options)).report.layers[1].error).toBeLessThan(1e-4);
});

test('the best ratio that a refusal names can be had', async () => {
  const file = encodeOnnx(dense(random([60, 42])));
  const refusal = await compressOnnx(file, { ratio: 1000, method: 'tt' }).catch((error) => error.message);
  const best = Number(/The best possible is ([\d.]+)\./.exec(refusal)[1]);
  expect((await compressOnnx(file, { ratio: best, method: 'tt' })).report.ratio).toBeGreaterThanOrEqual(best);
  await expect(compressOnnx(file, { ratio: best + 0.01, method: 'tt' })).rejects.toThrow('Cannot reach');
});

test('names stay text in the page, and arithmetic that may not fold is reported', async () => {
  const name = '<script>\u001b';
  const nodes = [makeNode('MatMul', ['x', name], ['y']), makeNode('Relu', [name], ['z'])];
  const model = modelOf({
    inputs: { x: [1, 60] },
    nodes,
    outputs: ['y', 'z'],
    initializers: { [name]: random([60, 42]) },
  });
  const { report } = await compressOnnx(encodeOnnx(model), { ratio: 3, method: 'svd', bits: 32 });
  expect(report.toHtml('<b>')).not.toMatch(/<script|<b>|NaN|undefined|https?:/);
  expect(String(report)).toMatch(/'<script>\?' has .*rebuilt.*needs more arithmetic than the original/s);
});

test.each([
  [{ ratio: 0.5 }, '`ratio` must be a number from 1 up'],
  [{ bits: 5 }, '`bits` must be 32, 16, 8, 6 or 4'],
  [{ ratio: undefined }, 'needs a goal'],
  [{ maxError: 2 }, '`maxError` must be a number above 0 and below 1'],
  [{ speedup: 500 }, /Cannot reach that speedup\. The best possible is \d/],
  [{ keep: ['hiden.weight'] }, "Did you mean 'hidden.weight'?"],
  [{ keep: ['conv', 'hidden', 'head'] }, 'nothing to compress'],
  [{ calibration: random([30, 9, 9]) }, 'must have shape [examples, 1, 9, 9]'],
  [{ calibration: random([2, 1, 9, 9]) }, 'needs 3 examples or more'],
  [{ calibration: { data: new Float32Array(243).fill(Number.NaN, 81), shape: [3, 1, 9, 9] } }, 'example 1 holds NaN'],
  [{ signal: AbortSignal.abort(new Error('stopped')) }, 'stopped'],
])('refusal %#', async (options, message) => {
  await expect(compressOnnx(encodeOnnx(classifier()), { ratio: 4, ...options })).rejects.toThrow(message);
});

/** With EINLOOM_ALL_FORMS, every form over three regroupings, which takes minutes. Otherwise two, that differ by case. */
function formsFor(layer, at, isCoarse) {
  const cuts = [
    [[48], [36]],
    [[4, 12], [36]],
    [
      [6, 8],
      [4, 9],
    ],
  ].map(([inputs, outputs]) => regrouped(layer, inputs, outputs));
  const over = (modes) => [...formsOver(layer, [modes]), ...cpFormsOver(layer, modes)];
  if (process.env.EINLOOM_ALL_FORMS) return cuts.slice(0, isCoarse ? 2 : 3).flatMap(over);
  const [coarse, fine] = [over(cuts[0]), over(cuts[isCoarse ? 0 : 1 + (at % 2)])];
  return [coarse[at % coarse.length], fine.at(-1 - ((at >> 1) % 2) * (at % fine.length))];
}

test.each(Object.entries(CASES).map(([name, sketch], at) => [name, sketch, at]))(
  'factors give what their product gives in onnxruntime: %s',
  async (_, sketch, at) => {
    const [x, c] = [random(sketch.x), sketch.c && random(sketch.c)];
    const model = modelFor(sketch, random(sketch.w), c);
    const bits = at % 3 === 0 ? 8 : 32;
    const chosen = findWeights(model);
    const weights = weightsModel(chosen, []);
    const file = { proto: model, size: 0, weights: chosen, chosen, skipped: [], biases: [], shapes: new Map() };
    const drafts = new Drafts(file, weights);
    const [weight] = drafts.weights;
    for (const form of formsFor(weight, at, sketch.isCoarse)) {
      const choice = { form, ranks: form.bonds.map((_, bond) => 2 + bond), bits };
      const factors = precisionsOf(weight, choice).map((precision) => rounded(random(precision.shape), precision));
      const structure = factoredStructure('factors', { diagram: form, factors });
      const small = await restructure(weights, { weight0: structure }, { project: false });
      const bytes = encodeOnnx(drafts.write(small, [choice]).model);
      expect(bytes.length).toBe(drafts.measure([choice]));
      const { y } = await runInOnnxRuntime(decodeOnnx(bytes), { x });
      const whole = inFileLayout(chosen[0], small.weight('weight0'));
      const exact = await runInOnnxRuntime(modelFor(sketch, whole, c), { x });
      const tolerance = sketch.type ? 3e-3 : 1e-5;
      expect(relativeError(exact.y, y), JSON.stringify(form.sites)).toBeLessThan(tolerance);
    }
  },
);

import { expect, test } from 'vitest';
import { compressOnnx } from '../../../src/compress/index.js';
import { PUBLISHED } from '../../../src/compress/onnx/methods.js';
import { splitExamples } from '../../../src/compress/steps/fidelity.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import { argmax, matmul, randomUniform, tensor } from '../../../src/index.js';
import { SIZED_FAMILIES } from '../../../src/nn/families/sized.js';
import { decodeOnnx, encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { decodeTensor } from '../../../src/onnx/tensors.js';
import { modelOf, runInOnnxRuntime } from '../../onnx/support.js';
import { dense, errorOf, planted, random } from './models.js';

const lowRank = (rows, columns) =>
  planted(
    'ar,rb->ab',
    [
      [rows, 3],
      [3, columns],
    ],
    [rows, columns],
    0.1,
  );
const head = [makeNode('Tanh', ['a'], ['b']), makeNode('MatMul', ['b', 'head'], ['y'])];

const SOURCES = {
  dense: {
    model: modelOf({
      inputs: { x: ['n', 96] },
      nodes: [makeNode('MatMul', ['x', 'w'], ['a']), ...head],
      initializers: { w: lowRank(96, 128), head: random([128, 4], 0.2) },
    }),
    x: random([80, 96]),
  },
  conv: {
    model: modelOf({
      inputs: { x: ['n', 24, 3, 3] },
      nodes: [makeNode('Conv', ['x', 'w'], ['y'])],
      initializers: { w: { ...lowRank(24, 216), shape: [24, 24, 3, 3] } },
    }),
    x: random([80, 24, 3, 3]),
  },
  embedding: {
    model: modelOf({
      inputs: { x: { shape: ['n'], type: 'int32' } },
      nodes: [makeNode('Gather', ['w', 'x'], ['a']), ...head],
      initializers: { w: random([200, 32]), head: random([32, 4], 0.2) },
    }),
    x: randomUniform([80], { high: 200, dtype: 'i32' }),
  },
};

const { model, x } = SOURCES.dense;
const file = encodeOnnx(model);
const quick = { ratio: 2, calibration: x, epochs: 1 };
const outputOf = async (bytes, inputs) => (await runInOnnxRuntime(decodeOnnx(bytes), { x: inputs })).y;

test.each([PUBLISHED, SIZED_FAMILIES].flatMap(Object.keys))(
  '%s meets the ratio, and reports what its file does',
  async (method) => {
    const source = SOURCES[SIZED_FAMILIES[method]?.kinds[0] ?? 'dense'];
    const original = encodeOnnx(source.model);
    const { bytes, report } = await compressOnnx(original, { ...quick, method, calibration: source.x });
    expect(bytes.length).toBeLessThanOrEqual(original.length / 2);
    expect(report.after.bytes).toBe(bytes.length);
    expect(report.layers[0].after.bytes).toBeLessThan(report.layers[0].before.bytes / 2);
    const { heldBack } = splitExamples({ x: source.x }, report.calibration.inputs.heldBack, 0);
    expect(await errorOf(source.model, bytes, heldBack)).toBeCloseTo(report.calibration.error, 3);
    expect(report.toHtml()).toContain(report.layers[0].format);
  },
);

test('bits count in the ratio, and what is kept does not change', async () => {
  const steps = new Set();
  const options = { ...quick, ratio: 6, bits: 8, keep: ['head'], onProgress: ({ step }) => steps.add(step) };
  const { bytes, report } = await compressOnnx(file, { ...options, method: 'trained-rank-pruning' });
  expect(report.ratio).toBeGreaterThanOrEqual(6);
  expect(report.layers).toMatchObject([{ name: 'w', bits: 8 }]);
  expect(await errorOf(model, bytes, { x })).toBeLessThan(0.1);
  const headOf = ({ graph }) => decodeTensor(graph.initializer.find(({ name }) => name === 'head'));
  expect(headOf(decodeOnnx(bytes))).toEqual(headOf(model));
  expect([...steps]).toEqual(['factorizing', 'distilling']);
});

test('a family needs no inputs, and says when it has ruined the model', async () => {
  const { report } = await compressOnnx(file, { ratio: 4, method: 'circulant-and-permuted-diagonal' });
  expect(report.madeUp.error).toBeGreaterThan(0.5);
  expect(report.warnings).toHaveLength(1);
  expect(report.rounding.fidelity.error).toBeLessThan(0.02);
});

test.each(['svd-training', 'block-circulant'])('%s refuses a ratio early, with one that it reaches', async (method) => {
  const onProgress = () => expect.unreachable();
  const error = await compressOnnx(file, { ...quick, method, ratio: 500, onProgress }).catch((cause) => cause);
  const best = Number(/cannot reach a ratio of 500\. The best possible is ([\d.]+)\./.exec(error.message)[1]);
  const { report } = await compressOnnx(file, { ...quick, method, ratio: best });
  expect(report.ratio).toBeGreaterThanOrEqual(best);
  expect(report.ratio).toBeLessThan(1.3 * best);
});

test.each([undefined, 'svd-training'])('with method %s, labels count for more than the original', async (method) => {
  const original = encodeOnnx(dense(random([16, 64], 0.05)));
  const inputs = random([400, 16]);
  const labels = argmax(matmul(inputs, random([16, 2])), { axis: -1 });
  const options = { method, ratio: 2, bits: 32, calibration: inputs, labels, epochs: 30 };
  const { bytes, report } = await compressOnnx(original, options);
  const found = argmax(await outputOf(bytes, inputs), { axis: -1 }).data;
  expect(found.filter((choice, at) => choice === labels.data[at]).length).toBeGreaterThan(320);
  expect(report.calibration.accuracy.before).toBeLessThan(0.2);
  expect(report.calibration.accuracy.after).toBeGreaterThan(0.75);
  expect(report.warnings).toEqual([]);
  expect(String(report)).toMatch(/the accuracy goes from/);
});

test('float labels are targets for the first output', async () => {
  const inputs = random([400, 32]);
  const labels = matmul(inputs, lowRank(32, 32));
  const original = encodeOnnx(dense(lowRank(32, 32)));
  const options = { method: 'dynamical-low-rank', ratio: 2, calibration: inputs, labels, epochs: 30 };
  const { bytes, report } = await compressOnnx(original, options);
  expect(relativeError(labels, await outputOf(bytes, inputs))).toBeLessThan(0.3);
  expect(report.calibration.targetError.before).toBeGreaterThan(1);
  expect(report.calibration.targetError.after).toBeLessThan(0.3);
});

test('it can be canceled', async () => {
  const controller = new AbortController();
  const options = { ...quick, signal: controller.signal, onProgress: () => controller.abort(new Error('enough')) };
  await expect(compressOnnx(file, { ...options, method: 'reshaped-tt' })).rejects.toThrow('enough');
});

const classes = (count, value) => tensor(Array(count).fill(value));

test.each([
  [{ method: 'svd-trainig' }, /Did you mean 'svd-training'/],
  [{ method: 'tera-adapters' }, /adds parameters/],
  [{ method: 'kronecker-bilinear-pooling' }, /replaces no weight/],
  [{ method: 'svd-training', maxError: 0.1 }, /only for a `ratio`/],
  [{ method: 'fastfood', speedup: 2 }, /only for a `ratio`/],
  [{ method: 'fastfood', calibration: undefined, epochs: undefined }, /needs `calibration`/],
  [{ method: 'fastfood', epochs: 0 }, /must be trained/],
  [{ method: 'quantization-aware-cp', bits: 16 }, /must be 8, 6 or 4/],
  [{ method: 'tt-convolution' }, /the family is for conv layers/],
  [{ labels: classes(80, 0), calibration: undefined, epochs: undefined }, /`labels` need the inputs/],
  [{ labels: classes(79, 0) }, /79 labels for 80 calibration inputs/],
  [{ labels: classes(80, 4), method: 'svd-training' }, /classes from 0 to 3, but example 0 has 4/],
  [{ labels: classes(80, 0.5) }, /classes from 0 to 3/],
  [{ labels: random([80, 5]) }, /must have shape \[80\] as classes/],
])('bad options are refused: %#', async (options, message) => {
  await expect(compressOnnx(file, { ...quick, ...options })).rejects.toThrow(message);
});

/** Precision in the search, its other goals, and what its report says. */
import { expect, test } from 'vitest';
import { compressModel, compressOnnx } from '../../../src/compress/index.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import { abs, add, dim, matmul, relu } from '../../../src/index.js';
import { writeOnnx } from '../../../src/io/index.js';
import { createModel } from '../../../src/nn/index.js';
import { decodeOnnx, encodeOnnx } from '../../../src/onnx/file.js';
import { makeNode } from '../../../src/onnx/nodes.js';
import { encodeTensor } from '../../../src/onnx/tensors.js';
import { int64, modelOf, runInOnnxRuntime } from '../../onnx/support.js';
import { dense, errorOf, random } from './models.js';

/** Inputs that lie near a few directions, as real ones do. */
function correlated(size, rank) {
  const directions = random([rank, size]);
  return (count) => add(matmul(random([count, rank]), directions), random([count, size], 0.1));
}

test.each([
  [1.9, 16, 3e-4],
  [3.5, 8, 0.008],
  [4.6, 6, 0.03],
  [6.5, 4, 0.12],
])('a weight of full rank is rounded and not cut: ratio %f', async (ratio, bits, most) => {
  const model = dense(random([96, 96]));
  const { bytes, report } = await compressOnnx(encodeOnnx(model), { ratio, method: 'svd' });
  expect(report.layers).toMatchObject([{ format: 'whole', bits }]);
  expect(report.ratio).toBeGreaterThanOrEqual(ratio);
  const error = await errorOf(model, bytes, { x: random([40, 96]) });
  expect([error < most, report.warnings]).toEqual([true, []]);
  expect(report.madeUp.error / error).toBeCloseTo(1, 0);
});

test('ranks and bits work together, and blocks contain an outlier', async () => {
  const low = dense(matmul(random([128, 16]), random([16, 128])));
  const both = await compressOnnx(encodeOnnx(low), { ratio: 13, method: 'svd' });
  expect(both.report.layers).toMatchObject([{ format: 'svd', ranks: [16], bits: 8 }]);
  expect(await errorOf(low, both.bytes, { x: random([9, 128]) })).toBeLessThan(0.02);

  const w = random([256, 64]);
  for (let column = 0; column < 64; column++)
    for (const row of [0, 1, 2]) w.data[64 * ((row + 4 * column) % 256) + column] *= 12;
  const [tight, roomy] = await Promise.all(
    [7.5, 6.5].map((ratio) => compressOnnx(encodeOnnx(dense(w)), { ratio, bits: 4, method: 'svd' })),
  );
  expect(roomy.report.layers[0].error).toBeLessThan(0.7 * tight.report.layers[0].error);
});

test('with calibration, rounding compensates its own error', async () => {
  const [model, inputsOf] = [dense(random([80, 64])), correlated(80, 8)];
  const errors = [];
  for (const options of [{}, { calibration: inputsOf(300), epochs: 0 }]) {
    const { bytes, report } = await compressOnnx(encodeOnnx(model), {
      ratio: 1,
      bits: 4,
      method: 'tucker',
      ...options,
    });
    expect(report.layers).toMatchObject([{ format: 'whole', bits: 4 }]);
    errors.push(await errorOf(model, bytes, { x: inputsOf(100) }));
  }
  expect(errors[1]).toBeLessThan(0.5 * errors[0]);
});

test('rounding also compensates along the outputs, of which the next layer reads few directions', async () => {
  const nodes = [makeNode('MatMul', ['x', 'w'], ['a']), makeNode('MatMul', ['a', 'narrow'], ['y'])];
  const initializers = { w: random([48, 96]), narrow: random([96, 4]) };
  const model = modelOf({ inputs: { x: ['n', 48] }, nodes, initializers });
  const errors = [];
  for (const options of [{}, { calibration: random([600, 48]), epochs: 0 }]) {
    const { bytes } = await compressOnnx(encodeOnnx(model), {
      ratio: 1,
      bits: 4,
      method: 'tucker',
      keep: ['narrow'],
      ...options,
    });
    errors.push(await errorOf(model, bytes, { x: random([100, 48]) }));
  }
  expect(errors[1]).toBeLessThan(0.5 * errors[0]);
});

test('maxError gives a small file that is within it, and speedup fewer multiply-adds', async () => {
  const model = dense(add(matmul(random([64, 6]), random([6, 48])), random([64, 48], 0.1)));
  const [file, x] = [encodeOnnx(model), random([200, 64])];
  const ratios = [];
  for (const maxError of [0.01, 0.1]) {
    const { bytes, report } = await compressOnnx(file, { maxError, method: 'svd' });
    expect(await errorOf(model, bytes, { x })).toBeLessThan(1.1 * maxError);
    ratios.push(report.ratio);
  }
  expect([ratios[0] > 3, ratios[1] > 9], String(ratios)).toEqual([true, true]);
  await expect(compressOnnx(file, { maxError: 0.001, ratio: 6, method: 'svd' })).rejects.toThrow(
    "Cannot keep the outputs' error",
  );

  const { report } = await compressOnnx(file, { speedup: 4, method: 'svd' });
  expect(report.layers).toMatchObject([{ ranks: [6], rebuilt: false, after: { multiplyAdds: 6 * (64 + 48) } }]);
});

test('a ruined model gets a warning, beside what rounding would reach', async () => {
  const model = modelOf({
    inputs: { x: ['n', 12, 48] },
    nodes: [makeNode('MatMul', ['x', 'w'], ['scores']), makeNode('Softmax', ['scores'], ['y'])],
    initializers: { w: random([48, 40]) },
  });
  const options = { ratio: 1.5, bits: 32, method: 'svd' } as const;
  const blind = (await compressOnnx(encodeOnnx(model), options)).report;
  expect(String(blind)).toMatch(/only on made-up inputs.*Rounding alone.* 3\.\d\d times smaller: .*probably ruined/s);
  expect(blind.rounding.fidelity.error).toBeLessThan(0.01);
  expect(blind.toHtml()).toMatch(/<h1>[^<]*<\/h1>\n<p class="warning">Warning/);

  const x = random([200, 12, 48]);
  const { bytes, report } = await compressOnnx(encodeOnnx(model), {
    ratio: 5.5,
    calibration: x,
    epochs: 0,
    method: 'svd',
  });
  const choicesOf = async (own) => {
    const { data } = (await runInOnnxRuntime(own, { x })).y;
    return Array.from({ length: 2400 }, (_, row) =>
      data.indexOf(Math.max(...data.subarray(40 * row, 40 * row + 40)), 40 * row),
    );
  };
  const [exact, near] = [await choicesOf(model), await choicesOf(decodeOnnx(bytes))];
  const whole = Array.from({ length: 200 }, (_, at) =>
    exact.slice(12 * at, 12 * at + 12).every((top, k) => top === near[12 * at + k]),
  );
  expect(Math.abs(report.calibration.exampleAgreement - whole.filter(Boolean).length / 200)).toBeLessThan(0.2);
  expect(report.calibration.exampleAgreement).toBeLessThan(report.calibration.agreement - 0.3);
});

test('a model that cannot be run says so, and is still warned about', async () => {
  const model = dense(random([60, 42]), [{ ...makeNode('Mystery', ['y'], ['z']), domain: 'example' }]);
  const { report } = await compressOnnx(encodeOnnx(model), { ratio: 3, bits: 32, method: 'svd' });
  expect(String(report)).toMatch(/could not be run.*example\.Mystery.*probably ruined: a weight's/s);
  await expect(compressOnnx(encodeOnnx(model), { maxError: 0.1 })).rejects.toThrow('needs a model that can be run');
});

test('an image of open size is not made up at sizes that no memory holds', async () => {
  const nodes = [makeNode('Conv', ['x', 'w'], ['y']), { ...makeNode('Mystery', ['y'], ['z']), domain: 'example' }];
  const model = modelOf({ inputs: { x: ['n', 8, 'h', 'w'] }, nodes, initializers: { w: random([32, 8, 3, 3]) } });
  const { report } = await compressOnnx(encodeOnnx(model), { ratio: 3, method: 'svd' });
  expect(String(report)).toMatch(/could not be run.*example\.Mystery/);
});

test('recurrent weights are compressed, also behind slices, with a state and a setting among the inputs', async () => {
  const model = modelOf({
    inputs: { x: ['n', 32], state: [2, 'n', 24], gain: [] },
    nodes: [
      ...[0, 1].map((half) => makeNode('Slice', ['recurrent', `from${half}`, `to${half}`], [`half${half}`])),
      makeNode('Concat', ['half1', 'half0'], ['gates'], { axis: 0 }),
      makeNode('Unsqueeze', ['gates', 'from0'], ['r']),
      makeNode('Mul', ['x', 'gain'], ['loud']),
      makeNode('Unsqueeze', ['loud', 'from0'], ['steps']),
      makeNode('Split', ['state'], ['h', 'c'], { axis: 0 }),
      makeNode('LSTM', ['steps', 'w', 'r', '', '', 'h', 'c'], ['y'], { hidden_size: 24 }),
    ],
    initializers: {
      ...{ w: random([1, 96, 32], 0.2), recurrent: random([96, 24], 0.2) },
      ...{ from0: int64([0]), to0: int64([48]), from1: int64([48]), to1: int64([96]) },
    },
  });
  const inputsOf = (count) => ({
    x: random([count, 32]),
    state: random([2, count, 24]),
    gain: { data: Float32Array.of(0.5), shape: [] },
  });
  for (const options of [{}, { calibration: inputsOf(40), epochs: 1 }]) {
    const { bytes, report } = await compressOnnx(encodeOnnx(model), { ratio: 3, method: 'svd', ...options });
    expect(report.layers.map(({ operator }) => operator)).toEqual(['LSTM', 'LSTM']);
    expect((report.calibration ?? report.madeUp).error).toBeLessThan(0.02);
    expect(await errorOf(model, bytes, inputsOf(5))).toBeLessThan(0.02);
  }
});

test('batch norms are folded where that frees room, but not into a layer that is kept', async () => {
  const norm = (name) => ['scale', 'bias', 'mean', 'variance'].map((part) => `${name}.${part}`);
  const constant = (name, values) => makeNode('Constant', [], [name], { value: encodeTensor(name, values) });
  const model = modelOf({
    inputs: { x: ['n', 32, 3, 3] },
    nodes: [
      ...[...norm('one'), ...norm('two')].map((name) => constant(name, add(abs(random([32])), 0.3))),
      makeNode('Conv', ['x', 'first', 'offsets'], ['a']),
      makeNode('BatchNormalization', ['a', ...norm('one')], ['b'], { epsilon: { float: 0.2 } }),
      { ...makeNode('Conv', ['b', 'second'], ['c']), unknown: [Uint8Array.of(0x32, 2, 104, 105)] },
      makeNode('BatchNormalization', ['c', ...norm('two')], ['y']),
    ],
    initializers: { first: random([32, 32, 3, 3]), offsets: random([32]), second: random([32, 32, 1, 1]) },
  });
  const options = { ratio: 2.5, method: 'svd', keep: ['second'], strip: true } as const;
  const { bytes, report } = await compressOnnx(encodeOnnx(model), options);
  const { node } = decodeOnnx(bytes).graph;
  expect(node.filter(({ opType }) => opType === 'BatchNormalization').map(({ output }) => output[0])).toEqual(['y']);
  expect(node.flatMap(({ unknown = [] }) => unknown)).toEqual([]);
  expect(String(report)).toContain('batch norms were folded');
  expect(await errorOf(model, bytes, { x: random([4, 32, 3, 3]) })).toBeLessThan(0.01);
});

test('compressModel does the same to a model, and its result can be written', async () => {
  const network = ({ x }, net) => ({
    y: net.dense('last', relu(net.dense('first', x, { outputs: 64 })), { outputs: 8 }),
  });
  const model = createModel(network, { inputs: { x: [dim('n', 16), 96] } });
  const inputsOf = correlated(96, 5);
  const options = { ratio: 8, speedup: 2, keep: ['last'], epochs: 10, method: 'svd' } as const;
  const { model: small, report, calibration } = await compressModel(model, { x: inputsOf(200) }, options);
  expect(small.count().bytes).toBeLessThanOrEqual(model.count().bytes / 8);
  expect(report.after.multiplyAdds).toBeLessThanOrEqual(report.before.multiplyAdds / 2);
  expect([small.parameters['last.weight'], small.parameters['last.bias']]).toEqual([
    model.parameters['last.weight'],
    model.parameters['last.bias'],
  ]);
  const x = inputsOf(50);
  const { y } = await runInOnnxRuntime(decodeOnnx(writeOnnx(small)), { x });
  const error = relativeError(model.apply({ x }).y, y);
  expect([error < 0.15, calibration.error / error]).toEqual([true, expect.closeTo(1, 0)]);
  await expect(compressModel(model, undefined, { maxError: 0.1 })).rejects.toThrow('needs data for `maxError`');
});

/** Everything that takes `backend: 'native'` really runs on it, and gives what WASM gives. */
import { afterEach, beforeEach, expect, type MockInstance, test, vi } from 'vitest';
import { native } from '#native';
import { compressOnnx, svdTraining } from '../../../src/compress/index.js';
import * as decompose from '../../../src/decompose/index.js';
import * as e from '../../../src/index.js';
import { readNpy, readTensors, writeNpy } from '../../../src/io/index.js';
import * as linalg from '../../../src/linalg/index.js';
import { adam, createModel, crossEntropy, fit, predict } from '../../../src/nn/index.js';
import { encodeOnnx } from '../../../src/onnx/file.js';
import { onBackend } from '../../../src/runtime/eager.js';
import { Folder } from '../../cli/support.js';
import { classifier } from '../../compress/onnx/models.js';
import { IS_THOROUGH } from '../../support/effort.js';
import { describeNative } from '../../support/native.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';

const on = { backend: 'native' } as const;

describeNative('the callers of the native back end', () => {
  let spies: Record<string, MockInstance>;
  const started = (): number => spies.start.mock.calls.length + spies.startNow.mock.calls.length;
  beforeEach(() => {
    spies = { start: vi.spyOn(native, 'start'), startNow: vi.spyOn(native, 'startNow') };
  });
  afterEach(() => vi.restoreAllMocks());

  test('einsum compiles once, and keeps its kernel apart from that of WASM', () => {
    const [a, b] = [noise([5, 7]), noise([7, 3], 2)];
    const expected = e.einsum('ij,jk,->ik', a, b, 0.3);
    expect(started()).toBe(0);
    for (let call = 0; call < 2; call++) expectClose(e.einsum('ij,jk,->ik', a, b, 0.3, on), expected);
    expect(started()).toBe(1);
  });

  test('einsum takes stored and factorized operands, and threads', () => {
    const w = { ...e.toStored(e.round(e.mul(noise([7, 4]), 7)), 'i4'), scale: noise([1, 4], 3) };
    const x = new decompose.Factorized('ir,rj->ij', [noise([5, 2]), noise([2, 7], 2)]);
    expectClose(e.einsum('ij,jk->ik', x, w, { ...on, threads: 2 }), e.einsum('ij,jk->ik', x, w));
    expect(spies.startNow.mock.calls.map(([, , threads]) => threads)).toEqual([2]);
  });

  test('a plan runs where its run says, or else where it was told to', async () => {
    const operands = [noise([32, 32]), noise([32, 32], 2), noise([32, 32], 3)];
    const shapes = operands.map(({ shape }) => shape);
    const options = { memoryLimit: 16_000 };
    const sliced = e.plan('ij,jk,kl->il', shapes, { ...options, ...on });
    const expected = sliced.runSync(operands, { backend: 'wasm' });
    expect([sliced.slices > 1, started()]).toEqual([true, 0]);
    expectClose(await e.plan(sliced.toJSON()).run(operands, on), expected);
    expect(started()).toBeGreaterThan(0);
    const calls = vi.spyOn(Object.getPrototypeOf(spies.startNow.mock.results[0].value), 'run');
    expectClose(sliced.runSync(operands), expected);
    expectClose(e.einsum('ij,jk,kl->il', ...operands, { ...options, ...on }), expected);
    expect(calls).toHaveBeenCalledTimes(2 * sliced.slices);
  });

  test('bad options are refused', async () => {
    const x = noise([3, 3]);
    const callers = [
      (options) => e.einsum('ij->', x, options),
      (options) => e.plan('ij->', [x.shape]).run([x], options),
      (options) => decompose.tt(x, { rank: 1, ...options }),
      (options) => linalg.svd(x, options),
    ];
    for (const call of callers) {
      await expectRefusal(() => call({ backend: 'webgpu' }), 'argument', /`backend` must be 'wasm' or 'native'/);
      await expectRefusal(() => call({ threads: 2 }), 'argument', /only the 'native' back end/);
      for (const threads of [0, 1.5, 257]) await expectRefusal(() => call({ ...on, threads }), 'argument', /`threads`/);
    }
  });

  test('a scope reaches across awaits, but not small ops, callbacks or other work', async () => {
    const [small, large] = [noise([9, 9]), noise([170, 170])];
    const seen = [];
    const onProgress = () => seen.push(native.threadsInScope());
    const scoped = onBackend({ ...on, onProgress }, async (rest) => {
      await new Promise((resolve) => setTimeout(resolve, 5));
      rest.onProgress();
      e.matmul(small, small);
      seen.push(started());
      return e.matmul(large, large);
    });
    await Promise.resolve();
    const expected = e.matmul(large, large);
    expectClose(await scoped, expected);
    expect([seen, started(), native.threadsInScope()]).toEqual([[undefined, 0], 1, undefined]);
  });

  test('each decomposition and factorisation opens a scope, and agrees with WASM', async () => {
    const within = vi.spyOn(native, 'within');
    const x = noise([4, 4], 1, 'f64');
    const fitted = (fit, given) => async (options) => (await fit(given, { rank: 1, ...options })).toTensor();
    const { cp, tucker, tt, ttMatrix, tensorRing, kroneckerSum, lowRank } = decompose;
    const callers = [
      ...[cp, tucker, tt, ttMatrix, tensorRing, kroneckerSum, lowRank].map((format) => fitted(format, x)),
      fitted(decompose.ttRound, await decompose.tt(x, { rank: 2 })),
      fitted((given, options) => decompose.fitNetwork('ir,rj->ij', given, options), x),
      (options) => e.cast(decompose.quantize(x, options), 'f32'),
      (options) => linalg.svd(x, options).u,
      (options) => linalg.eigh(e.add(x, e.transpose(x)), options).vectors,
      (options) => linalg.pinv(x, options),
      (options) => linalg.lstsq(x, x, options),
      (options) => linalg.solveTriangular(e.eye(4, { dtype: 'f64' }), x, options),
    ];
    for (const call of callers) expectClose(await call(on), await call({}));
    expect(within).toHaveBeenCalledTimes(callers.length);
  });

  test("a decomposition's products run natively", async () => {
    // Smaller matrices are factored without kernels. Those for two threads are not the ones that later tests count.
    const x = noise([120, 100]);
    const [found, expected] = [
      await decompose.lowRank(x, { rank: 5, ...on, threads: 2 }),
      await decompose.lowRank(x, { rank: 5 }),
    ];
    expectClose(found.toTensor(), expected.toTensor());
    expect(started()).toBeGreaterThan(0);
  });

  const x = noise([32, 8]);
  const data = { x, labels: e.cast(e.greater(e.sum(x, { axis: 1 }), 0), 'i32') };
  const loss = ({ logits, labels }) => crossEntropy(logits, labels);
  const untrained = () =>
    createModel(({ x }, net) => ({ logits: net.dense('classes', x, { outputs: 2 }) }), {
      inputs: { x: [e.dim('n', 16), 8] },
    });

  test('a model trains and predicts', async () => {
    const logitsOn = async (target) => {
      const { model } = await fit(untrained(), data, { loss, optimizer: adam(), epochs: 3, ...target });
      return (await predict(model, { x }, target)).logits;
    };
    expectClose(await logitsOn(on), await logitsOn({}));
    expect(started()).toBe(2);
  });

  test.runIf(IS_THOROUGH)('the compression methods', async () => {
    await svdTraining(untrained(), data, { loss, epochs: 1, ...on });
    expect(started()).toBeGreaterThan(0);
    spies.startNow.mockClear();
    const { report } = await compressOnnx(encodeOnnx(classifier()), { ratio: 4, ...on });
    expect([report.ratio >= 4, spies.startNow.mock.calls.length > 0]).toEqual([true, true]);
  });

  test('the commands', () => {
    const x = noise([40, 30]);
    const spec = 'dim i = 40, j = 30\ninput x[i, j]\noutput y[i] = x[i, j]';
    const folder = new Folder({ 'sum.tn': spec, 'x.npy': writeNpy(x), 'm.onnx': encodeOnnx(classifier()) });
    const lines = [
      'run sum.tn x=x.npy --out out',
      'decompose x.npy --format low-rank --rank 5 --out x.safetensors',
      'check sum.tn --runs 1',
      'compress m.onnx --ratio 2 --out small.onnx',
    ].map((line) => `${line} --backend native --threads 2`.split(' '));
    const tried = IS_THOROUGH ? lines : lines.slice(0, 2);
    for (const line of tried) folder.einloom(...line);
    expectClose(readNpy(folder.read('out/y.npy')), e.sum(x, { axis: 1 }));
    expect(decompose.unpackFactorized(readTensors(folder.read('x.safetensors'))).get('x').ranks).toEqual([5]);
    vi.stubEnv('CC', 'no-such-compiler');
    for (const line of tried) folder.expectRefusal(line, "error: The 'native' back end needs a C compiler");
    vi.unstubAllEnvs();
  });
});

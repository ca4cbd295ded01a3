import { expect, test, vi } from 'vitest';
import * as e from '../../src/index.js';
import { checkKernel, networks } from '../../src/testing/index.js';
import { testBackend } from '../support/backend.js';
import { cases } from '../support/effort.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { LARGE, products } from '../support/programs.js';
import { ar, expectClose, expectRefusal, noise } from '../support/tensors.js';

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);
const on = { backend: 'webgpu', device };
const EVERYTHING = { indexMaps: true, elementwise: true, open: true, stored: true };
const DOUBLE = 'dim n ~ 4\ninput x[n]\noutput y[n] = 2 * x[n]';
const [STORAGE, COPY_DST] = [128, 8];

/** The device, seen with other limits or methods. */
function disguised(changes) {
  return new Proxy(device, {
    get: (target, key) => changes[key] ?? (typeof target[key] === 'function' ? target[key].bind(target) : target[key]),
  });
}

function limited(lowered) {
  return disguised({ limits: new Proxy(device.limits, { get: (limits, key) => lowered[key] ?? limits[key] }) });
}

describeUnless(missing, 'the webgpu back end', () => {
  testBackend(() => on);

  test.each([
    ['networks', networks({ maxOperands: 6 }), 40],
    ['index maps, functions, open sizes and stored weights', networks(EVERYTHING), 50],
    ['gradients', networks({ ...EVERYTHING, gradients: true, maxPoints: 10_000 }), 25],
    ['complex networks', networks({ ...EVERYTHING, dtype: 'c64' }), 15],
    ['products', products, 12],
  ])('agrees with the reference on random %s', (_, specs, runs) => checkKernel(specs, { runs: cases(runs), ...on }));

  test('agrees with the reference on NaN and infinity', () =>
    checkKernel(networks(), { runs: cases(25), nonFinite: true, ...on }));

  test.each(Object.entries(LARGE))('agrees with the reference on %s', (_, spec) =>
    checkKernel(spec, { runs: 1, ...on }),
  );

  test('a long sum does not stall at 2^24, however short it was planned to be', async () => {
    const kernel = await e.compile('dim n ~ 2\ninput x[n]\noutput y[] = x[n]', on);
    expect((await kernel.run({ x: e.ones([20_000_000]) })).y.data[0]).toBe(20_000_000);
  });

  test('more than 65,535 workgroups write every element', async () => {
    const { y } = await (await e.compile(DOUBLE, on)).run({ x: e.ones([70_000 * 64 + 1]) });
    expect(y.data.findIndex((value) => value !== 2)).toBe(-1);
  });

  test('an intermediate too large to bind is made in blocks, and an input too large is refused', async () => {
    const small = { ...on, device: limited({ maxStorageBufferBindingSize: 2 ** 16 }) };
    const spec =
      'dim n = 120, i = 8, h = 500, o = 8\ninput x[n, i]\nparam a[i, h], b[h, o]\noutput y[n, o] = relu(x[n, i] * a[i, h]) * b[h, o]';
    await checkKernel(spec, { runs: 1, ...small });
    await expectRefusal(
      async () => (await e.compile(DOUBLE, small)).run({ x: e.ones([20_000]) }),
      'memory',
      /'x'.*binds at most 64 KiB/,
    );
  });

  test('keeps within few bindings and little workgroup memory', () => {
    const lowered = {
      maxStorageBuffersPerShaderStage: 4,
      maxComputeWorkgroupStorageSize: 2048,
      maxComputeInvocationsPerWorkgroup: 64,
    };
    return checkKernel(networks({ maxOperands: 8, elementwise: true }), {
      runs: cases(25),
      ...on,
      device: limited(lowered),
    });
  });

  test("tensors stay in the caller's buffers, with one submission a run and nothing made twice", async () => {
    const buffer = () => ({ buffer: device.createBuffer({ size: 64, usage: STORAGE | COPY_DST }), shape: [4] });
    const [x, y, kernel] = [buffer(), buffer(), await e.compile(DOUBLE, on)];
    device.queue.writeBuffer(x.buffer, 0, ar(4).data);
    expect((await kernel.run({ x }, { out: { y } })).y).toBe(y);
    const spies = [
      [device.queue, 'submit'],
      ...['createBindGroup', 'createBuffer', 'createComputePipelineAsync'].map((name) => [device, name]),
    ].map(([owner, name]) => vi.spyOn(owner, name));
    await kernel.run({ x }, { out: { y } });
    expect(spies.map((spy) => spy.mock.calls.length)).toEqual([1, 0, 0, 0]);
    vi.restoreAllMocks();
    expect(e.toArray((await kernel.run({ x: y })).y)).toEqual([0, 4, 8, 12]);
    await expectRefusal(() => kernel.run({ x }, { out: { y: x } }), 'argument', /buffer of its own/);
    await expectRefusal(() => kernel.run({ x: { ...x, shape: [17] } }), 'shape', /68 bytes/);
    x.buffer.destroy();
    await expectRefusal(() => kernel.run({ x }), 'device', /destroyed/);
  });

  test('runs that overlap keep their own results', async () => {
    const kernel = await e.compile(DOUBLE, on);
    const inputs = [3, 900, 40, 5].map((n) => noise([n], n));
    const results = await Promise.all(inputs.map((x) => kernel.run({ x })));
    for (const [at, x] of inputs.entries()) expectClose(results[at].y, e.mul(x, 2));
  });

  test('a shader error rejects with its cause', () => {
    const createShaderModule = ({ code }) =>
      device.createShaderModule({ code: code.replace('let group', 'let 1group') });
    return expectRefusal(
      () => e.compile(DOUBLE, { ...on, device: disguised({ createShaderModule }) }),
      'device',
      /refused.*1group/s,
    );
  });

  test('running out of memory rejects, and the next run works', async () => {
    // No software adapter can be filled, so its report is forged: the second scope popped is the one for memory.
    let [pops, failsAt] = [0, -1];
    const popErrorScope = () =>
      pops++ === failsAt ? device.popErrorScope().then(() => ({ message: 'no room' })) : device.popErrorScope();
    const kernel = await e.compile(DOUBLE, { ...on, device: disguised({ popErrorScope }) });
    failsAt = pops + 1;
    await expectRefusal(() => kernel.run({ x: ar(4) }), 'memory', /out of memory: no room/);
    expect(e.toArray((await kernel.run({ x: ar(2) })).y)).toEqual([0, 2]);
  });

  test('a device destroyed while a read is pending rejects, and a new one then works', async () => {
    const kernel = await e.compile(DOUBLE, { backend: 'webgpu' });
    const pending = kernel.run({ x: e.ones([1_000_000]) });
    kernel.device.destroy();
    await expectRefusal(() => pending, 'device', /device was destroyed/);
    await expectRefusal(() => kernel.run({ x: ar(2) }), 'device', /device was destroyed/);
    expect(e.toArray((await (await e.compile(DOUBLE, { backend: 'webgpu' })).run({ x: ar(2) })).y)).toEqual([0, 2]);
  });

  test('f64 and runSync are refused', async () => {
    await expectRefusal(() => e.compile('input x[2]: f64\noutput y = x', on), 'dtype', /no f64.*'x'/);
    await expectRefusal(async () => (await e.compile(DOUBLE, on)).runSync({ x: ar(2) }), 'unsupported', /await/);
  });

  test('autotune gives tiles that can be saved and used', async () => {
    const spec = 'dim i = 40, j = 36, k = 20\ninput a[i, k], b[k, j]\noutput y[i, j] = a[i, k] * b[k, j]';
    const onProgress = vi.fn();
    const tuning = JSON.parse(JSON.stringify(await e.autotune(spec, { device, onProgress })));
    expect(Object.keys(tuning.tiles)).toEqual(['1x40x36x20']);
    expect(onProgress).toHaveBeenLastCalledWith({ done: 5, total: 5 });
    tuning.tiles['1x40x36x20'] = { threads: [3, 5], each: [3, 1], depth: 7 };
    const createShaderModule = vi.fn((descriptor) => device.createShaderModule(descriptor));
    await checkKernel(spec, {
      runs: 1,
      compile: (text) => e.compile(text, { ...on, tuning, device: disguised({ createShaderModule }) }),
    });
    expect(createShaderModule.mock.calls[0][0].code).toContain('@workgroup_size(15,');
    await expectRefusal(
      () => e.compile(spec, { ...on, tuning: { version: 1, tiles: { a: { depth: '1; evil' } } } }),
      'argument',
      /autotune/,
    );
  });
});

test('no adapter gives an error that says what to do', async () => {
  vi.resetModules();
  vi.stubGlobal('navigator', { gpu: { requestAdapter: async () => null } });
  const { compile } = await import('../../src/index.js');
  await expect(compile(DOUBLE, { backend: 'webgpu' })).rejects.toThrow(/no adapter.*driver.*'wasm'/);
  vi.unstubAllGlobals();
});

import { expect, test, vi } from 'vitest';
import { writeWgsl } from '../../src/codegen/wgsl/generate.js';
import * as e from '../../src/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { hinted } from '../../src/ir/size.js';
import { planModule } from '../../src/runtime/standalone/build.js';
import { GpuExecutable } from '../../src/runtime/webgpu/executable.js';
import { MAX_SUBMISSION_WORK } from '../../src/runtime/webgpu/submissions.js';
import { checkKernel, networks } from '../../src/testing/index.js';
import { testBackend } from '../support/backend.js';
import { cases } from '../support/effort.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { HAZARDS } from '../support/hazards.js';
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

function placed({ data, shape }) {
  const buffer = device.createBuffer({ size: data.byteLength, usage: STORAGE | COPY_DST });
  device.queue.writeBuffer(buffer, 0, data);
  return { buffer, shape };
}

const moduleOf = (spec) => writeWgsl(planModule(parseSpec(spec), { target: 'wgsl' }));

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

  test.each([
    [
      'a window that is known to hang over its edge',
      'dim n = 4096, p = 4\ninput x[n, p], w[p]\noutput y[n] = x[n, p] * w[p - 1]',
    ],
    [
      'a cycle of an open length, from before its start',
      'dim n ~ 5, p = 4\ninput x[n], w[p]\noutput y[] = x[(p - 2) % n] * w[p]',
    ],
    ['an open number of tiny matrices', LARGE['tiny matrices'].replace('= 30011', '~ 3001')],
  ])('agrees with the reference on %s', async (_, spec) => {
    const program = parseSpec(spec);
    const inputs = Object.fromEntries(
      program.inputs.map(({ name, shape }, at) => [name, noise(shape.map(hinted), at)]),
    );
    const [found, expected] = await Promise.all(
      [on, { backend: 'reference' }].map(async (options) => (await e.compile(spec, options)).run(inputs)),
    );
    expectClose(found.y, expected.y);
  });

  test.each(Object.entries(HAZARDS))('%s', (_, check) => check(device));

  test('a module planned for no device in particular runs in compatibility mode', async () => {
    const modest = await requestDevice({ featureLevel: 'compatibility' });
    expect(modest.limits.maxComputeInvocationsPerWorkgroup).toBe(128);
    const { code, manifest } = moduleOf('dim i = 4, j = 4096\ninput x[i, j]\noutput y[i] = x[i, j]');
    const executable = await GpuExecutable.create(modest, code, manifest);
    expect(await executable.run([e.ones([4, 4096]).data], new Map(), [undefined])).toEqual([
      new Float32Array(4).fill(4096),
    ]);
    modest.destroy();
  });

  test('sums that a workgroup shares use subgroups on a device that has them', async () => {
    const own = await requestDevice({ features: ['subgroups'] });
    const createShaderModule = vi.spyOn(own, 'createShaderModule');
    const spec =
      'dim i = 12, k ~ 2048\ninput w[i, k], x[k]\noutput y[i] = w[i, k] * x[k]\noutput top[i] = max[k](w[i, k])';
    await checkKernel(spec, { runs: 1, backend: 'webgpu', device: own });
    expect(createShaderModule.mock.calls.some(([{ code }]) => code.includes('subgroupAdd'))).toBe(
      own.features.has('subgroups'),
    );
    own.destroy();
  });

  test('long work goes in several submissions, in which each workgroup runs once', async () => {
    const { code, manifest } = moduleOf(
      'dim n = 1000, v = 3\ninput ids[n]: i32, x[v]\nlet s[] = x[ids[n]]\noutput counts = grad(s, x)',
    );
    const dispatches = manifest.dispatches.map((dispatch) => ({ ...dispatch, work: 5 * MAX_SUBMISSION_WORK }));
    const executable = await GpuExecutable.create(device, code, { ...manifest, dispatches });
    executable.bind([]);
    const submit = vi.spyOn(device.queue, 'submit');
    const ids = Int32Array.from({ length: 1000 }, (_, at) => at % 3);
    expect(await executable.run([ids, new Float32Array(3)], new Map(), [undefined])).toEqual([
      Float32Array.of(334, 333, 333),
    ]);
    expect(submit.mock.calls.length).toBeGreaterThan(5);
    submit.mockRestore();
  });

  test('runs on the device map nothing', async () => {
    const kernel = await e.compile(DOUBLE, on);
    const x = placed(ar(4));
    const y = placed(e.zeros([4]));
    const mapAsync = vi.spyOn(Object.getPrototypeOf(x.buffer), 'mapAsync');
    for (let run = 0; run < 150; run++) await kernel.run({ x }, { out: { y } });
    expect(mapAsync).not.toHaveBeenCalled();
    expect(e.toArray((await kernel.run({ x: y })).y)).toEqual([0, 4, 8, 12]);
    expect(mapAsync).toHaveBeenCalledOnce();
    mapAsync.mockRestore();
  });

  test("runs of any sizes are recorded in the caller's encoder, and happen when it is submitted", async () => {
    const spec =
      'dim n ~ 4\ninput x[n]\nstate seen[]\nlet total[] = x[n]\noutput y[n] = x[n] * total[]\nupdate seen[] = seen[] + total[]';
    const [kernel, reader] = await Promise.all([e.compile(spec, on), e.compile(DOUBLE, on)]);
    const encoder = device.createCommandEncoder();
    const results = [3, 700, 5].map((n) => {
      const y = placed(e.zeros([n]));
      kernel.encode(encoder, { x: placed(e.ones([n])) }, { y });
      return y;
    });
    expect(e.toArray((await kernel.getState()).seen)).toBe(0);
    device.queue.submit([encoder.finish()]);
    expect(e.toArray((await kernel.getState()).seen)).toBe(708);
    for (const y of results) expect((await reader.run({ x: y })).y).toEqual(e.mul(e.ones(y.shape), 2 * y.shape[0]));
    const [x, y] = [ar(3), results[0]];
    await expectRefusal(
      async () => kernel.encode(device.createCommandEncoder(), { x }, { y }),
      'argument',
      /Input 'x'.*buffer, shape/,
    );
    await expectRefusal(
      async () => kernel.encode(device.createCommandEncoder(), { x: y }, {}),
      'argument',
      /Output 'y'/,
    );
    await expectRefusal(async () => kernel.encode({ x }, { y }), 'argument', /needs a GPUCommandEncoder/);
  });

  test('a lookup that fails in a recorded run stops the state, and the next call that waits reports it', async () => {
    const spec = 'input id[]: i32\nparam table[3]\nstate total[]\nupdate total[] = total[] + table[id[]]';
    const kernel = await e.compile(spec, { ...on, params: { table: ar(3) } });
    const id = (value) => e.tensor(value, { dtype: 'i32' });
    for (const waiting of [() => kernel.getState(), () => kernel.run({ id: id(1) })]) {
      const encoder = device.createCommandEncoder();
      for (const value of [2, 7, 1]) kernel.encode(encoder, { id: placed(id(value)) }, {});
      await kernel.getState();
      device.queue.submit([encoder.finish()]);
      await expectRefusal(waiting, 'index', /7 in 'id'/);
    }
    await kernel.run({ id: id(1) });
    expect(e.toArray((await kernel.getState()).total)).toBe(5);
  });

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
    const [x, y] = [0, 1].map(() => ({ buffer: kernel.device.createBuffer({ size: 8, usage: STORAGE }), shape: [2] }));
    await expectRefusal(() => kernel.run({ x }, { out: { y } }), 'device', /device was destroyed/);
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

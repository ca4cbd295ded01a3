import { afterEach, describe, expect, test, vi } from 'vitest';
import * as e from '../../src/index.js';
import { MAX_VARIANTS } from '../../src/runtime/variants.js';
import { WasmExecutable } from '../../src/runtime/wasm/executable.js';
import { GpuExecutable } from '../../src/runtime/webgpu/executable.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { expectRefusal } from '../support/tensors.js';

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

afterEach(() => {
  vi.restoreAllMocks();
  vi.unstubAllGlobals();
});

const WIDTH = 64;
const random = (rows: number, seed = 0) => e.randomNormal([rows, WIDTH], { seed });

/** Short sequences call for (x x^T) x, and long ones for x (x^T x). */
function attention(hint: number, options: object, w = random(WIDTH, 1)) {
  return e.compile(
    ({ x, w, total }) => ({
      y: e.einsum('td,sd,se->te', x, x, x),
      z: e.matmul(total, w),
      total: e.add(total, e.sum(x, { axis: 0 })),
    }),
    { inputs: { x: [e.dim('n', hint), WIDTH] }, params: { w }, state: { total: e.ones([WIDTH]) }, ...options },
  );
}

function expectNear(found: e.Tensor, expected: e.Tensor): void {
  expect(found.shape).toEqual(expected.shape);
  expect(e.norm(e.sub(found, expected)).data[0]).toBeLessThanOrEqual(1e-4 * e.norm(expected).data[0]);
}

const cubed = (x: e.Tensor): e.Tensor => e.matmul(x, e.matmul(e.transpose(x), x));

function testVariants(options: object, tooLong: number, spyOnBuilds: () => { mock: { calls: unknown[] } }): void {
  /** How many variants an action adds. Eager ops compile too, so it must run none. */
  async function added(action: () => unknown): Promise<number> {
    const { mock } = spyOnBuilds();
    const before = mock.calls.length;
    await action();
    return mock.calls.length - before;
  }

  // A software adapter takes a second to compile each plan.
  const slow = test.runIf(!('device' in options) || process.env.EINLOOM_THOROUGH);

  slow.each([
    ['above', 8, 600],
    ['below', 4096, 12],
  ])('plans once more for sizes far %s the hint', async (_, hint, size) => {
    const kernel = await attention(hint, options);
    const inputs = [size, size + 1, size].map((rows) => ({ x: random(rows) }));
    const results = [];
    expect(await added(async () => results.push(...(await Promise.all(inputs.map((x) => kernel.run(x))))))).toBe(1);
    for (const [at, { x }] of inputs.entries()) expectNear(results[at].y, cubed(x));
  });

  slow('keeps its plan near the hint, and wherever the order is still good', async () => {
    const kernel = await attention(256, options);
    for (const x of [256, 200, 300, 100, 600, 0].map((rows) => random(rows))) {
      expect(await added(() => kernel.run({ x }))).toBe(0);
    }
  });

  test('runs a size at which the first order does not fit in memory', async () => {
    const kernel = await attention(8, options);
    const { y } = await kernel.run({ x: e.ones([tooLong, WIDTH]) });
    expect([y.data[0], y.data.at(-1)]).toEqual([tooLong * WIDTH, tooLong * WIDTH]);
  });

  test('carries params and state from plan to plan, with calls that do not wait', async () => {
    const weights = [1, 2, 3].map((seed) => random(WIDTH, seed));
    const script = async (kernel: e.Kernel) => {
      const pending = [];
      for (const [at, rows] of [8, 300, 8, 300, 300, 8, 8, 300].entries()) {
        if (at % 3 === 2) {
          const w = structuredClone(weights[(at + 1) / 3]);
          kernel.setParams({ w });
          w.data.fill(Number.NaN);
        }
        if (at === 4) kernel.setState({ total: e.arange(WIDTH) });
        pending.push(kernel.run({ x: random(rows, at) }).then(({ z }) => z));
        pending.push(kernel.getState().then(({ total }) => total));
      }
      return Promise.all(pending);
    };
    const expected = await script(await attention(300, {}, weights[0]));
    const found = await script(await attention(8, options, weights[0]));
    for (const [at, tensor] of found.entries()) expectNear(tensor, expected[at]);
  });
}

describe('on WASM', () => testVariants({}, 40_000, () => vi.spyOn(WasmExecutable, 'startNow')));

describe('with threads', () => {
  testVariants({ threads: 2 }, 40_000, () => vi.spyOn(WasmExecutable, 'startNow'));

  test('a new plan has the running workers at once', async () => {
    const x = random(2000);
    const expected = (await attention(2000, { threads: 2 })).runSync({ x });
    const kernel = await attention(2, { threads: 2 });
    for (let run = 0; run < 5; run++) expectNear(kernel.runSync({ x }).y, expected.y);
    expect(kernel.threads).toEqual({ count: 2 });
  });
});

describeUnless(missing, 'on WebGPU', () =>
  testVariants({ backend: 'webgpu', device }, 6000, () => vi.spyOn(GpuExecutable, 'createNow')),
);

test('a kernel keeps a bounded number of plans, and frees them all', async () => {
  // Each chain has its own open size, so every combination of long and short has its own order.
  const names = ['a', 'b', 'c', 'd'];
  const inputs = Object.fromEntries(names.map((name) => [name, [e.dim(name, 2), 16]]));
  const chains = (values) =>
    Object.fromEntries(names.map((n) => [n, e.einsum('td,sd,se->te', ...Array(3).fill(values[n]))]));
  const [short, long] = [e.ones([2, 16]), e.ones([2000, 16])];
  const kernel = await e.compile(chains, { inputs });
  const started = vi.spyOn(WasmExecutable, 'startNow');
  const disposed = vi.spyOn(WasmExecutable.prototype, 'dispose');
  for (const name of [...names, ...names]) {
    const results = kernel.runSync({ a: short, b: short, c: short, d: short, [name]: long });
    expect(results[name].data[0]).toBe(32_000);
    expect(1 + started.mock.calls.length - disposed.mock.calls.length).toBeLessThanOrEqual(MAX_VARIANTS);
  }
  expect(started.mock.calls.length).toBeGreaterThanOrEqual(MAX_VARIANTS);
  kernel.dispose();
  expect(disposed).toHaveBeenCalledTimes(1 + started.mock.calls.length);
});

test('where the engine will not compile synchronously, the new plan comes later', async () => {
  const kernel = await attention(8, {});
  const x = random(600);
  const expected = cubed(x);
  const construct = () => {
    throw new RangeError('too large');
  };
  const started = vi.spyOn(WasmExecutable, 'start');
  vi.stubGlobal(
    'WebAssembly',
    Object.create(WebAssembly, { Module: { value: new Proxy(WebAssembly.Module, { construct }) } }),
  );
  const { y } = kernel.runSync({ x });
  await vi.waitFor(() => expect(started).toHaveResolved());
  expect(kernel.runSync({ x: { data: new Float32Array(40_000 * WIDTH), shape: [40_000, WIDTH] } }).y.data[0]).toBe(0);
  vi.unstubAllGlobals();
  expectNear(y, expected);
});

test('when no order fits, the error names the tensor that is largest at these sizes', async () => {
  const kernel = await e.compile(({ x }) => ({ y: e.matmul(e.softmax(e.matmul(x, e.transpose(x))), x) }), {
    inputs: { x: [e.dim('n', 8), WIDTH] },
  });
  const message = /\[40000, 40000\].*\[n, n\] with n = 40000.*hint n ~ 8/;
  await expectRefusal(() => kernel.runSync({ x: e.zeros([40_000, WIDTH]) }), 'memory', message);
});

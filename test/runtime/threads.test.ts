import { execFileSync } from 'node:child_process';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { compile, tensor } from '../../src/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { Governor } from '../../src/runtime/governor.js';
import { Overlap } from '../../src/runtime/wasm/overlap.js';
import { Pool } from '../../src/runtime/wasm/pool.js';
import { samplesFor, sampleValues } from '../../src/testing/samples.js';
import { LARGE } from '../support/programs.js';
import { expectRefusal, noise } from '../support/tensors.js';

const PRODUCT =
  'dim i ~ 301, j = 203, k = 1500\ninput a[i, k]\nparam b[k, j]\noutput y[i, j] = tanh(a[i, k] * b[k, j])';

/** Sums with few results, whose blocks are shared out, and copies that overlap with the work. */
const SHARED = {
  'a dot product': 'dim i = 1000003\ninput a[i], b[i]\noutput y[] = a[i] * b[i]',
  'a Gram matrix in f64':
    'dim k = 30011, i = 7, j = 9\ninput a[k, i]: f64, b[k, j]: f64\noutput y[i, j] = sin(a[k, i] * b[k, j])',
  'an MTTKRP': `dim i = 40, j = 35, k = 15, l = 30, r = 10
input x[i, j, k, l], a[i, r], b[j, r], c[l, r]\noutput y[k, r] = x[i, j, k, l] * a[i, r] * b[j, r] * c[l, r]`,
  'a transposition': 'dim i = 701, j = 903\ninput x[i, j]\noutput y[j, i] = 2 * x[i, j]',
  'an open batch':
    'dim n ~ 1201, i = 24, j = 24, k = 24\ninput a[n, i, k], b[n, k, j]\noutput y[n, i, j] = a[n, i, k] * b[n, k, j]',
};

async function runOn(spec, threads) {
  const program = parseSpec(spec);
  const samples = sampleValues(program, { seed: 1, dims: new Map() });
  const kernel = await compile(spec, { params: samplesFor(program, samples, 'param'), threads });
  // Other inputs each time, so that a task which started before its input had arrived would show.
  const inputsFor = (seed) => samplesFor(program, sampleValues(program, { seed, dims: new Map() }), 'input');
  const runs = [1, 2, 3].map((seed) => Object.values(kernel.runSync(inputsFor(seed))));
  kernel.dispose();
  return { threads: kernel.threads, bytes: Buffer.concat(runs.flat().map(({ data }) => Buffer.from(data.buffer))) };
}

afterEach(() => vi.unstubAllGlobals());

describe('threads', () => {
  test.each(Object.entries({ 'a product': PRODUCT, ...SHARED, ...LARGE }))(
    'give the same bits as one thread on %s',
    async (_, spec) => {
      const one = await runOn(spec, 1);
      for (const count of [2, 3]) {
        const many = await runOn(spec, count);
        expect(many.threads).toEqual({ count });
        expect(many.bytes.equals(one.bytes)).toBe(true);
      }
    },
  );

  test('may write a result over an input', async () => {
    const kernel = await compile('dim i = 700, j = 700\ninput x[i, j]\noutput y[j, i] = x[i, j]', { threads: 2 });
    const x = noise([700, 700]);
    const { y } = kernel.runSync({ x });
    expect(Buffer.from(kernel.runSync({ x }, { out: { y: x } }).y.data.buffer).equals(Buffer.from(y.data.buffer))).toBe(
      true,
    );
  });

  test('are left out of small work, with the reason', async () => {
    expect((await runOn('input x[4]\noutput y = x', 2)).threads).toEqual({
      count: 1,
      reason: expect.stringMatching(/gains/),
    });
  });

  test('are left out on a page that is not isolated, with the reason', async () => {
    vi.stubGlobal('crossOriginIsolated', false);
    const found = await runOn(PRODUCT, 2);
    expect(found.threads).toEqual({ count: 1, reason: expect.stringMatching(/Cross-Origin-Opener-Policy/) });
    expect(found.bytes.equals((await runOn(PRODUCT, 1)).bytes)).toBe(true);
  });

  test('report a bad lookup in any task, and then go on', async () => {
    const spec =
      'dim n = 4000, v = 50, d = 256\ninput ids[n]: i32\nparam table[v, d]\noutput y[n, d] = exp(table[ids[n], d])';
    const kernel = await compile(spec, { params: { table: noise([50, 256]) }, threads: 2 });
    const ids = tensor(new Int32Array(4000));
    for (const at of [0, 1700, 3999]) {
      await expectRefusal(
        () => kernel.runSync({ ids: { ...ids, data: ids.data.with(at, 50) } }),
        'index',
        /50 in 'ids'/,
      );
    }
    expect([kernel.threads.count, kernel.runSync({ ids }).y.shape]).toEqual([2, [4000, 256]]);
  });

  test("a worker's own failure rejects the call", async () => {
    // The workers' module has no steps, so each task that one takes throws there, and only there.
    const empty = new WebAssembly.Module(Uint8Array.of(0, 0x61, 0x73, 0x6d, 1, 0, 0, 0));
    const team = await new Pool(new WebAssembly.Memory({ initial: 1, maximum: 1, shared: true })).team(empty, 2);
    const slowly = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
    await expectRefusal(
      () => team.share(0, 500, slowly, [0, 0, 0, 0], new Overlap([], [], 1, 500)),
      'device',
      /worker thread failed/,
    );
  });

  test('do not keep a process alive', () => {
    const script = `import { compile, zeros } from 'einloom';
      const kernel = await compile(${JSON.stringify(PRODUCT)}, { params: { b: zeros([1500, 203]) }, threads: 2 });
      kernel.runSync({ a: zeros([50, 1500]) });
      console.log(kernel.threads.count);`;
    expect(String(execFileSync(process.execPath, ['--input-type=module', '-e', script], { timeout: 30_000 }))).toMatch(
      /2/,
    );
  });
});

test.each([
  [1, 2],
  [2, 1],
])('the governor settles on the quicker of %i ms shared and %i ms alone', (shared, alone) => {
  const governor = new Governor();
  let total = 0;
  for (let run = 0; run < 2000; run++) {
    const time = governor.shouldShare(1) ? shared : alone;
    governor.record(time);
    total += time;
  }
  expect(total / 2000).toBeLessThan(1.03);
});

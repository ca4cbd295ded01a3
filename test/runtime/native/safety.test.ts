/** No input crashes the process, and no use exhausts it. */
import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { freemem } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { writeC } from '../../../src/codegen/c/generate.js';
import { NATIVE_MACHINES } from '../../../src/codegen/cpu/machine.js';
import { MATH } from '../../../src/codegen/cpu/math/library.js';
import { planCpu } from '../../../src/codegen/cpu/plan.js';
import * as e from '../../../src/index.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';
import { findOrder } from '../../../src/plan/search.js';
import { loadedAddon } from '../../../src/runtime/native/addon.js';
import { kernelSource } from '../../../src/runtime/native/addon-source.js';
import { compileCNow } from '../../../src/runtime/native/compiler.js';
import { Folder, ROOT } from '../../cli/support.js';
import { IS_THOROUGH } from '../../support/effort.js';
import { describeNative } from '../../support/native.js';
import { TRAINING } from '../../support/programs.js';
import { ar, expectRefusal } from '../../support/tensors.js';

const on = { backend: 'native' } as const;
const HAS_PROC = existsSync('/proc/self/maps');
const IMPORT = `import * as e from '${pathToFileURL(join(ROOT, 'dist/index.js'))}';`;

const REVERSE = 'dim n ~ 8\ninput x[n]\noutput y[n] = x[99 - n], z[n] = 2 * x[n]';

const claiming = (data, length: number) => ({
  data: Object.defineProperty(data, 'length', { value: length }),
  shape: [length],
});

describeNative('the native back end', () => {
  test('takes no array at its word', async () => {
    const kernel = await e.compile(REVERSE, on);
    const x = ar(100);
    const detached = new Float32Array(100);
    structuredClone(detached.buffer, { transfer: [detached.buffer] });
    const liars = [
      claiming(new Float32Array(1), 100),
      claiming(detached, 100),
      claiming(Object.setPrototypeOf(new Uint8Array(100), Float32Array.prototype), 100),
      claiming(Object.create(Float32Array.prototype), 100),
    ];
    for (const liar of liars) {
      await expectRefusal(() => kernel.run({ x: liar }), 'shape', /shorter than its shape/);
      await expect(kernel.run({ x }, { out: { z: liar } })).rejects.toThrow();
    }
    await expectRefusal(() => e.einsum('i->', liars[0], on), 'shape', /shorter than its shape/);
    const bound = await e.compile('param w[100]\noutput y = w', { params: { w: x }, ...on });
    await expectRefusal(() => bound.setParams({ w: liars[0] }), 'shape', /shorter than its shape/);
  });

  test('sees a buffer that shrinks after it was checked', async () => {
    const kernel = await e.compile(REVERSE, on);
    const buffer = new ArrayBuffer(400, { maxByteLength: 400 });
    const options = {
      get out() {
        buffer.resize(4);
        return undefined;
      },
    };
    await expectRefusal(
      () => kernel.run({ x: { data: new Float32Array(buffer), shape: [100] } }, options),
      'shape',
      /resized/,
    );
  });

  test.each([
    ['a buffer', () => new ArrayBuffer(1200), (buffer) => buffer],
    ['two handles on shared memory', () => new SharedArrayBuffer(1200), structuredClone],
  ])('fills an `out` that overlaps an input in %s', async (_, allocate, alias) => {
    const kernel = await e.compile(REVERSE, on);
    for (const offset of [0, 4, 396]) {
      const buffer = allocate();
      const x = { data: new Float32Array(buffer, 0, 100), shape: [100] };
      const y = { data: new Float32Array(alias(buffer), offset, 100), shape: [100] };
      x.data.set(ar(100).data);
      const { z } = kernel.runSync({ x }, { out: { y } });
      expect([[...y.data], z]).toEqual([[...ar(100).data].reverse(), e.mul(ar(100), 2)]);
    }
  });

  test('refuses sizes past the limits or past memory, and goes on', async () => {
    const spec = 'dim n ~ 4, m ~ 4, k = n\ninput x[n, m]\nlet t[n] = x[n, m]\noutput y[n, k] = t[n] * t[k]';
    const kernel = await e.compile(spec, on);
    const empty = (n: number) => ({ x: { data: new Float32Array(0), shape: [n, 0] } });
    for (const n of [2 ** 31, 2 ** 32 + 1, 2 ** 53 - 1, 1e300])
      await expectRefusal(() => kernel.run(empty(n)), 'limit', /positions along an axis/);
    for (const n of [2 ** 24, 2 ** 31 - 1])
      await expectRefusal(() => kernel.run(empty(n)), 'memory', new RegExp(`'y', of shape \\[${n}, ${n}\\]`));
    for (const n of [-1, 0.5]) await expectRefusal(() => kernel.run(empty(n)), 'shape', /'x'/);
    expect(kernel.runSync({ x: e.ones([2, 3]) }).y).toEqual(e.full([2, 2], 9));
    const vast = 'dim i = 2000000000, j = i, k = i\ninput x[i]\noutput y[i, j, k] = x[i] * x[j] * x[k]';
    await expectRefusal(() => e.compile(vast, on), 'memory', /the machine has/);
  });

  test('names the first bad position on any number of threads, and leaves `out` alone', async () => {
    const spec = 'dim n = 20000, d = 32\ninput ids[n]: i32, table[5, d]\noutput y[n, d] = exp(table[ids[n], d])';
    const kernel = await e.compile(spec, { ...on, threads: 4 });
    expect(kernel.threads.count).toBe(4);
    const y = e.zeros([20000, 32]);
    for (const bad of [5, -1, 2 ** 31 - 1, -(2 ** 31)]) {
      const ids = { data: new Int32Array(new SharedArrayBuffer(80000)).fill(77, 9000), shape: [20000] };
      ids.data[8999] = bad;
      await expectRefusal(
        () => kernel.run({ ids, table: ar(5, 32) }, { out: { y } }),
        'index',
        new RegExp(`position ${bad} in 'ids'`),
      );
    }
    expect(y.data.some(Boolean)).toBe(false);
  });

  test('gives the compiler no text of the user', () => {
    const spec = TRAINING.replace(/\b(n|ids|table|error|loss|speed)\b/g, '"$1 MARK */"');
    const plan = planCpu(parseSpec(spec), NATIVE_MACHINES.avx2, findOrder, 2);
    expect(writeC(plan, MATH, true).text).toContain('MARK');
    expect(kernelSource(writeC(plan, MATH, false))).not.toContain('MARK');
  });

  test.runIf(HAS_PROC)('keeps only so many libraries open, and opens a kernel again when it runs', async () => {
    const kernel = await e.compile(REVERSE, on);
    const { bytes } = compileCNow('void *einloom_steps[1];');
    const mappings = (): number => readFileSync('/proc/self/maps', 'utf8').split('.tmp').length;
    const load = (from: number, to: number): number => {
      for (let at = from; at < to; at++) loadedAddon().open({ key: `copy ${at}`, bytes });
      return mappings();
    };
    const whenFull = load(0, 1100);
    expect(load(1100, IS_THOROUGH ? 4000 : 1300)).toBe(whenFull);
    expect(kernel.runSync({ x: ar(100) }).y.data[0]).toBe(99);
  });

  test('shares an empty cache among processes that start at once', async () => {
    const folder = new Folder({
      'main.js': `${IMPORT} console.log(e.einsum('i->', e.arange(5), { backend: 'native' }).data[0]);`,
    });
    const cache = join(folder.path, 'cache');
    const start = () =>
      promisify(execFile)(process.execPath, ['main.js'], {
        cwd: folder.path,
        env: { ...process.env, EINLOOM_CACHE: cache },
      });
    const results = await Promise.all(Array.from({ length: IS_THOROUGH ? 6 : 2 }, start));
    expect(new Set(results.map(({ stdout, stderr }) => stdout + stderr))).toEqual(new Set(['10\n']));
    expect(readdirSync(cache).map(({ length }) => length)).toEqual([64, 64]);
  });

  test.runIf(HAS_PROC)('leaves no thread or library behind when a worker ends, however it ends', () => {
    const main = `${IMPORT}
      import { once } from 'node:events';
      import { readdirSync, readFileSync } from 'node:fs';
      import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
      const threads = () => readdirSync('/proc/self/task').length;
      if (isMainThread) {
        const before = threads();
        for (const ending of ['return', 'exit', 'terminate']) {
          const worker = new Worker(new URL(import.meta.url), { workerData: ending });
          const exited = once(worker, 'exit');
          const [during] = await once(worker, 'message');
          if (ending === 'terminate') worker.terminate();
          await exited;
          console.log(during - before, threads() - before, readFileSync('/proc/self/maps', 'utf8').includes('.tmp'));
        }
      } else {
        const kernel = await e.compile('dim n = 1000000\\ninput x[n]\\noutput y[n] = exp(x[n])', { backend: 'native', threads: 3 });
        const x = e.zeros([1000000]);
        kernel.runSync({ x });
        parentPort.postMessage(threads());
        if (workerData === 'exit') process.exit();
        while (workerData === 'terminate') kernel.runSync({ x });
      }`;
    expect(new Folder({ 'main.js': main }).node('main.js')).toBe('3 0 false\n'.repeat(3));
  });

  // Pages that are never written take no memory, so only the result does.
  test.runIf(IS_THOROUGH && freemem() > 6 * 2 ** 30)('reads and writes tensors past 4 GiB, without slices', () => {
    const columns = 2 ** 15;
    const rows = columns + 1;
    const x = { data: new Float32Array(rows * columns), shape: [rows, columns] };
    x.data[x.data.length - 1] = 3;
    const sums = e.einsum('ij->i', x, { ...on, threads: 2 });
    expect([sums.data[0], sums.data[rows - 1]]).toEqual([0, 3]);
    const { data } = e.einsum('i,j->ij', sums, e.arange(columns), on);
    expect([data[columns - 1], data[data.length - 1]]).toEqual([0, 3 * (columns - 1)]);
  });
});

/** How long `compile` takes on the native back end: with an empty cache, and again from the cache. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';
import { median } from '../measure.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';

const REPEATS = 5;

async function timeCompile(library, job, { inputs, constants: params }) {
  const start = performance.now();
  const kernel = await library.compile((tensors) => job.einloom(library, tensors), {
    inputs,
    params,
    backend: 'native',
  });
  const milliseconds = performance.now() - start;
  kernel.dispose();
  return milliseconds;
}

export async function run({ select }) {
  const library = await loadEinloom();
  const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  process.env.EINLOOM_CACHE = folder;
  const rows = [];
  for (const job of select(WORKLOADS.map(einsumJob))) {
    const tensors = job.tensors();
    const times = [];
    while (times.length <= REPEATS) times.push(await timeCompile(library, job, tensors));
    rows.push({ name: job.name, firstMs: times[0], cachedMs: median(times.slice(1)) });
  }
  rmSync(folder, { recursive: true });
  const cells = rows.map((row) => [row.name, figure(row.firstMs, 0), figure(row.cachedMs, 1)]);
  printTable(['ms', 'first', 'from the cache'], cells);
  return { failed: false, rows };
}

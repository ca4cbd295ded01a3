/** The workloads on WebGPU: what can be counted of their shaders, and their speed beside jax-js on the same adapter. */
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { COMMAND } from '../../scripts/setup.js';
import { disagreements } from '../compare.js';
import { mapValues, parseWorkload, WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';
import { median } from '../measure.js';
import { figure, geometricMean, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';

function trafficOf(workload) {
  const { terms, output, sizes } = parseWorkload(workload);
  const operands = terms.map((term, at) => `x${at}[${term}]`);
  const spec = [
    `dim ${Object.entries(sizes).map((entry) => entry.join(' = '))}`,
    ...operands.map((operand, at) => `${workload.constant.includes(at) ? 'param' : 'input'} ${operand}`),
    `output result[${output}] = ${operands.join(' * ')}`,
  ];
  const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  writeFileSync(join(folder, 'spec.tn'), spec.join('\n'));
  const json = execFileSync(process.execPath, [
    COMMAND,
    'explain',
    join(folder, 'spec.tn'),
    '--target',
    'wgsl',
    '--json',
  ]);
  rmSync(folder, { recursive: true });
  return JSON.parse(json).traffic;
}

/** Makes Dawn the process's `navigator.gpu`, where both libraries look for it. */
async function openAdapter() {
  const { create, globals } = await import('webgpu');
  Object.assign(globalThis, globals);
  globalThis.navigator ??= {};
  navigator.gpu = create([]);
  return navigator.gpu.requestAdapter({ powerPreference: 'high-performance' });
}

/** Each run uploads the inputs and reads the result back. */
async function runnersFor(job, einloom, jax) {
  const { inputs, constants } = job.tensors();
  const kernel = await einloom.compile((tensors) => job.einloom(einloom, tensors), {
    inputs,
    params: constants,
    backend: 'webgpu',
  });
  const upload = ({ data, shape }) => jax.numpy.array(data, { shape });
  const [resident, compiled] = [mapValues(constants, upload), jax.jit((tensors) => job.jax(jax, tensors))];
  return {
    einloom: async () => ({ y: (await kernel.run(inputs)).y.data }),
    'jax-js': async () => ({
      y: await compiled({ ...mapValues(resident, (array) => array.ref), ...mapValues(inputs, upload) }).y.data(),
    }),
  };
}

/** A run on a software adapter can take seconds, which is too long for benny's sampling. */
async function secondsOf(run, budget) {
  const times = [];
  for (const end = performance.now() + 1000 * budget; times.length < 2 || performance.now() < end; ) {
    const start = performance.now();
    await run();
    times.push((performance.now() - start) / 1000);
  }
  return median(times);
}

async function timeJob(job, libraries, budget) {
  const [results, seconds] = [{}, {}];
  for (const [name, run] of Object.entries(await runnersFor(job, ...libraries))) {
    results[name] = await run();
    seconds[name] = await secondsOf(run, budget);
  }
  return { seconds, ratio: seconds['jax-js'] / seconds.einloom, problems: disagreements(results) };
}

export async function run({ select, quick }) {
  const [einloom, adapter] = [await loadEinloom(), await openAdapter()];
  const jax = adapter && Number.parseInt(process.versions.node, 10) >= 24 && (await import('@jax-js/jax'));
  if (jax) await jax.init('webgpu').then(() => jax.defaultDevice('webgpu'));
  const rows = [];
  for (const workload of select(WORKLOADS)) {
    const timed = jax ? await timeJob(einsumJob(workload), [einloom, jax], quick ? 0.1 : 1) : { problems: [] };
    rows.push({ name: workload.name, ...trafficOf(workload), ...timed });
  }
  const cells = ({
    name,
    dispatches,
    fewestWorkgroups,
    bytes,
    flops,
    transactions,
    coalescing,
    bankConflicts,
    seconds,
    ratio,
  }) => [
    name,
    String(dispatches),
    figure(fewestWorkgroups, 0),
    figure(bytes / 1e6, 2),
    figure(flops / bytes, 1),
    figure(transactions / 1e3, 1),
    figure(100 * coalescing, 0, '%'),
    figure(bankConflicts / 1e3, 1),
    ...['einloom', 'jax-js'].map((engine) => figure(1000 * seconds?.[engine], 2)),
    figure(ratio, 2, 'x'),
  ];
  const counted = ['dispatches', 'workgroups', 'MB moved', 'FLOP/byte', 'k transactions', 'coalesced', 'k conflicts'];
  printTable(['', ...counted, 'einloom, ms', 'jax-js, ms', 'ratio'], rows.map(cells));
  if (!jax) console.log('Nothing was timed: that needs an adapter, and Node 24 for jax-js.');
  else
    console.log(
      `Adapter: ${adapter.info.description}. Geometric mean: ${figure(geometricMean(rows.map((row) => row.ratio)), 2, 'x')}.`,
    );
  if (adapter?.info.isFallbackAdapter) console.log('This is a software adapter. Its times say nothing about a GPU.');
  for (const { name, problems } of rows) for (const problem of problems) console.error(`${name}: ${problem}`);
  return { failed: rows.some((row) => row.problems.length > 0), adapter: adapter?.info.description, rows };
}

/** What einloom costs beyond the arithmetic: planning and compiling on a first call, and dispatch on a cached one. */
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { randomOperands, WORKLOADS } from '../data.js';
import { measure, median } from '../measure.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';

const FIRST_CALL = fileURLToPath(new URL('../first-call.js', import.meta.url));

function measureFirstCall({ name }, processes) {
  const launch = () => JSON.parse(execFileSync(process.execPath, [...process.execArgv, FIRST_CALL, name]));
  const samples = Array.from({ length: processes }, launch);
  const [firstMs, steadyMs] = ['firstMs', 'steadyMs'].map((key) => median(samples.map((sample) => sample[key])));
  return { name, firstMs, steadyMs, overheadMs: firstMs - steadyMs };
}

async function measureCachedCall(einsum, quick) {
  const [a, b] = randomOperands({ name: 'cached', shapes: Array(2).fill([4, 4]) });
  const runs = { cached: () => einsum('ij,jk->ik', a, b) };
  const { cached } = await measure('cached einsum', runs, { seconds: quick ? 0.3 : 2, rounds: 1 });
  return cached * 1e6;
}

export async function run({ select, quick }) {
  const workloads = select(WORKLOADS);
  const { einsum } = await loadEinloom();
  const rows = workloads.map((workload) => measureFirstCall(workload, quick ? 1 : 5));
  const cachedMicroseconds = await measureCachedCall(einsum, quick);
  printTable(
    ['ms, median', 'first call', 'steady call', 'difference'],
    rows.map((row) => [row.name, figure(row.firstMs, 1), figure(row.steadyMs, 2), figure(row.overheadMs, 1)]),
  );
  const [worst] = rows.toSorted((a, b) => b.overheadMs - a.overheadMs);
  console.log(`Largest difference: ${figure(worst.overheadMs, 1)} ms on ${worst.name}.`);
  console.log(`A cached einsum on 4x4 matrices: ${figure(cachedMicroseconds, 2)} microseconds.`);
  return { failed: false, rows, cachedMicroseconds };
}

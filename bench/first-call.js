/** Run in a fresh process with a workload's name: prints the milliseconds of its first `einsum` and of a steady one. */
import { einsum } from '../dist/index.js';
import { randomOperands, WORKLOADS } from './data.js';

const STEADY_MS = 200;

const workload = WORKLOADS.find(({ name }) => name === process.argv[2]);
const operands = randomOperands(workload);

function timeCall() {
  const start = performance.now();
  einsum(workload.expr, ...operands);
  return performance.now() - start;
}

const firstMs = timeCall();
const later = [];
const end = performance.now() + STEADY_MS;
while (later.length < 4 || performance.now() < end) later.push(timeCall());
// The earlier half is warm-up.
const steady = later.slice(later.length >> 1).sort((a, b) => a - b);
console.log(JSON.stringify({ firstMs, steadyMs: steady[steady.length >> 1] }));

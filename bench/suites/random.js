/** A seeded sample of contractions that nothing was tuned for: 1 to 6 operands, odd sizes, 1e4 to 1e9 FLOPs. */
import { compare } from '../compare.js';
import { einsumJob } from '../einsum-job.js';
import { randomWorkloads } from '../random-workloads.js';
import { loadEinloom } from '../setup.js';

const COUNT = 200;

export async function run(options) {
  const { plan } = await loadEinloom();
  // jax-js can take minutes on a network, so it gets only one or two operands.
  const job = (workload) => ({
    ...einsumJob(workload),
    without: workload.shapes.length > 2 ? ['jax-js'] : [],
  });
  return compare(randomWorkloads(COUNT, plan, process.env.BENCH_SEED).map(job), options);
}

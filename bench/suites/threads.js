/** Each workload on one thread and on two. */
import { WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

export async function run(options) {
  const library = await loadEinloom();
  const cases = WORKLOADS.map(einsumJob).map((job) => {
    const on = (threads) => runner(library, (tensors) => job.einloom(library, tensors), job.tensors(), { threads });
    return { ...job, prepare: async () => ({ 'one thread': await on(1), 'two threads': await on(2) }) };
  });
  return compareVariants(cases, { 'speed-up': ['one thread', 'two threads'] }, options);
}

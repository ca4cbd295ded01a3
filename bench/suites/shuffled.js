/** Contractions with shuffled axes, as a share of the rate of a square matrix product of the same type. Both fill `out`. */
import { contraction, HIGH_ORDER, TCCG } from '../contractions.js';
import { einsumJob } from '../einsum-job.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const SQUARE = 768;

export async function run(options) {
  const library = await loadEinloom();
  const prepare = async (workload) => {
    const job = einsumJob(workload);
    const settings = { reuse: true, backend: options.backend };
    return {
      ...(await runner(library, (tensors) => job.einloom(library, tensors), job.tensors(), settings)),
      work: job.flops,
    };
  };
  const workloads = [
    contraction('size-40', 'fbea,ecfd->dcba', () => 40),
    ...HIGH_ORDER.filter(({ group }) => group === 'compute-bound'),
    ...TCCG,
  ];
  const cases = workloads.map((workload) => ({
    ...workload,
    prepare: async () => ({
      square: await prepare(contraction('', 'ij,jk->ik', () => SQUARE, workload.dtype)),
      shuffled: await prepare(workload),
    }),
  }));
  return compareVariants(cases, { rate: ['square', 'shuffled'] }, options);
}

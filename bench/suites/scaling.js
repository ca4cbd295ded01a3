/** Each workload that has a batch axis, at its own size and at ten times that. */
import { parseWorkload, WORKLOADS } from '../data.js';
import { einsumJob } from '../einsum-job.js';
import { figure, printTable } from '../report.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

/** The batch is the first axis of the first operand, if the result has it too. */
function tenfold(workload) {
  const { terms, output } = parseWorkload(workload);
  const batch = terms[0][0];
  const shapes = workload.shapes.map((shape, at) =>
    shape.map((size, axis) => (terms[at][axis] === batch ? 10 * size : size)),
  );
  return output.includes(batch) ? [{ ...workload, larger: { ...workload, shapes } }] : [];
}

export async function run(options) {
  const library = await loadEinloom();
  const workloads = options.select(WORKLOADS.flatMap(tenfold));
  const prepare = (workload, reuse) => {
    const job = einsumJob(workload);
    return runner(library, (tensors) => job.einloom(library, tensors), job.tensors(), { reuse });
  };
  const cases = workloads.map((workload) => ({
    ...workload,
    prepare: async () => ({
      '1x': await prepare(workload),
      '10x': await prepare(workload.larger),
      '1x, out': await prepare(workload, true),
      '10x, out': await prepare(workload.larger, true),
    }),
  }));
  const report = await compareVariants(cases, { time: ['10x', '1x'], 'time, out': ['10x, out', '1x, out'] }, options);
  const bytes = ({ expr, shapes }) => library.plan(expr, shapes).peakBytes;
  const memory = workloads.map((workload) => ({
    name: workload.name,
    ratio: bytes(workload.larger) / bytes(workload),
  }));
  printTable(
    ['', 'memory'],
    memory.map(({ name, ratio }) => [name, figure(ratio, 2, 'x')]),
  );
  return { ...report, memory };
}

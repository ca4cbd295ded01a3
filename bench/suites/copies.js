/** Contractions that only move memory, against a plain copy of each of their operands and of their result. */
import { withShapes } from '../contractions.js';
import { einsumJob } from '../einsum-job.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const WORKLOADS = [
  withShapes('copies', 'ij,->ji', [[1500, 1500], []]),
  withShapes('copies', 'abcd,->dcab', [[30, 40, 35, 50], []]),
  withShapes('copies', 'bdca,ab->dbc', [
    [2, 4865, 70, 8],
    [8, 2],
  ]),
  withShapes('copies', 'dcba,dc->bda', [
    [15, 237, 4, 277],
    [15, 237],
  ]),
];

function copying(tensors) {
  const targets = tensors.map(({ data }) => data.slice());
  const run = () => {
    for (const [at, { data }] of tensors.entries()) targets[at].set(data);
  };
  return { run, dispose() {} };
}

export async function run(options) {
  const library = await loadEinloom();
  const cases = WORKLOADS.map(einsumJob).map((job) => ({
    ...job,
    async prepare() {
      const tensors = job.tensors();
      const settings = { reuse: true, backend: options.backend };
      const einloom = await runner(library, (values) => job.einloom(library, values), tensors, settings);
      return { einloom, copy: copying([...Object.values(tensors.inputs), einloom.run().y]) };
    },
  }));
  return compareVariants(cases, { time: ['einloom', 'copy'] }, options);
}

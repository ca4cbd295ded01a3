import { mapValues } from '../data.js';
import { loadEinloom } from '../setup.js';

async function prepare(library, job, { inputs, constants }) {
  const kernel = await library.compile((tensors) => job.einloom(library, tensors), {
    inputs: mapValues(inputs, ({ shape }) => shape),
    params: constants,
  });
  return { run: () => mapValues(kernel.runSync(inputs), ({ data }) => data), dispose: () => kernel.dispose() };
}

export const einloom = {
  name: 'einloom',
  role: 'subject',
  form: 'einloom',
  load: async () => prepare.bind(null, await loadEinloom()),
};

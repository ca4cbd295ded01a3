import { mapValues } from '../data.js';
import { loadEinloom } from '../setup.js';

async function prepare(library, backend, job, { inputs, constants }) {
  const kernel = await library.compile((tensors) => job.einloom(library, tensors), {
    inputs,
    params: constants,
    backend,
  });
  return { run: () => mapValues(kernel.runSync(inputs), ({ data }) => data), dispose: () => kernel.dispose() };
}

export const einloom = {
  name: 'einloom',
  role: 'subject',
  form: 'einloom',
  load: async () => prepare.bind(null, await loadEinloom(), 'wasm'),
};

export const einloomNative = {
  name: 'einloom-native',
  role: 'native subject',
  form: 'einloom',
  async whyUnavailable() {
    const { compile } = await loadEinloom();
    return compile('input x[1]\noutput y = x', { backend: 'native' }).then(
      () => undefined,
      ({ message }) => message,
    );
  },
  load: async () => prepare.bind(null, await loadEinloom(), 'native'),
};

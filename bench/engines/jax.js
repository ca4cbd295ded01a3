import { mapValues } from '../data.js';

function prepare(library, job, { inputs, constants }) {
  const upload = ({ data, shape }) => library.numpy.array(data, { shape });
  const resident = mapValues(constants, upload);
  const compiled = library.jit((tensors) => job.jax(library, tensors));
  return {
    run() {
      // A call consumes its arguments, so each constant lends a reference.
      const tensors = { ...mapValues(resident, (array) => array.ref), ...mapValues(inputs, upload) };
      return mapValues(compiled(tensors), (array) => array.dataSync());
    },
    dispose() {
      for (const owned of [compiled, ...Object.values(resident)]) owned.dispose();
    },
  };
}

export const jax = {
  name: 'jax-js',
  role: 'wasm',
  form: 'jax',
  whyUnavailable: () =>
    Number.parseInt(process.versions.node, 10) < 24 && 'it needs Node 24. Try: npx -y -p node@24 npm run bench',
  async load() {
    const library = await import('@jax-js/jax');
    await library.init('wasm');
    library.defaultDevice('wasm');
    return prepare.bind(null, library);
  },
};

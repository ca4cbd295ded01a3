/** Matrix products in each semiring against the ordinary one. `log, far` has values so far apart that it goes term by term. */
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const FAR = 1000;

export async function run(options) {
  const library = await loadEinloom();
  const prepare = (size, semiring, scale = 1) => {
    const [a, b] = [0, 1].map((seed) => library.mul(library.randomUniform([size, size], { seed }), scale));
    const product = (values) => ({ y: library.einsum('ij,jk->ik', values.a, values.b, { semiring }) });
    return runner(library, product, { inputs: { a, b } }, { backend: options.backend, reuse: true });
  };
  const cases = [128, 512].map((size) => ({
    name: `square-${size}`,
    prepare: async () => ({
      ordinary: await prepare(size),
      'max-plus': await prepare(size, 'max-plus'),
      log: await prepare(size, 'log'),
      'log, far': await prepare(size, 'log', FAR),
    }),
  }));
  const ratios = ['max-plus', 'log', 'log, far'].map((name) => [`${name} / ordinary`, [name, 'ordinary']]);
  return compareVariants(cases, Object.fromEntries(ratios), options);
}

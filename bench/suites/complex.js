/**
 * Complex products against real ones of the same shapes. A complex multiply-add is four real ones, so the ratio is 1 when
 * both run at one rate.
 */
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const REAL_PER_COMPLEX = 4;

const PRODUCTS = [
  ['square-512', 'mk,kn->mn', { m: 512, k: 512, n: 512 }],
  ['transposed-256', 'mk,nk->mn', { m: 256, k: 256, n: 256 }],
  ['wide', 'mk,kn->mn', { m: 32, k: 128, n: 2048 }],
  ['deep', 'mk,kn->mn', { m: 32, k: 4096, n: 32 }],
  ['shuffled', 'abcde,cfeg->afbgd', { a: 8, b: 8, c: 16, d: 8, e: 16, f: 8, g: 16 }],
  ['gate', 'akb,kn->anb', { a: 128, k: 4, n: 4, b: 256 }],
  ['batch-16', 'bmk,bkn->bmn', { b: 256, m: 16, k: 16, n: 16 }],
  ['matrix-vector', 'mk,k->m', { m: 512, k: 512 }],
  ['inner', 'i,i->', { i: 2 ** 17 }],
  ['elementwise', 'i,i->i', { i: 2 ** 16 }],
];

export async function run(options) {
  const library = await loadEinloom();
  const prepare = (expression, sizes, dtype, backend) => {
    const terms = expression.split('->')[0].split(',');
    const shapes = terms.map((term) => [...term].map((index) => sizes[index]));
    const [a, b] = shapes.map((shape, seed) => library.randomNormal(shape, { dtype, seed }));
    const product = (values) => ({ y: library.einsum(expression, values.a, values.b) });
    return runner(library, product, { inputs: { a, b } }, { backend, reuse: true });
  };
  const repeated = ({ run, dispose }) => ({
    run: () => {
      for (let count = 0; count < REAL_PER_COMPLEX; count++) run();
    },
    dispose,
  });
  const cases = ['wasm', 'native'].flatMap((backend) =>
    PRODUCTS.map(([name, expression, sizes]) => ({
      name: `${name} ${backend}`,
      group: backend,
      prepare: async () => ({
        '4 x f32': repeated(await prepare(expression, sizes, 'f32', backend)),
        c64: await prepare(expression, sizes, 'c64', backend),
      }),
    })),
  );
  return compareVariants(cases, { 'of the real rate': ['4 x f32', 'c64'] }, options);
}

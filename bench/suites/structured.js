/** Structured products of width 4096 at batch 1, and then each family of layers, against einloom's own dense product. */

import { randomOperands } from '../data.js';
import { compareFamilies, FAMILIES } from '../families.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const WIDTH = 4096;
const BLOCK = 128;

export async function run(options) {
  const library = await loadEinloom();
  const { complexEinsum, hadamard, irfft, matmul, reshape, rfft, sparseMatmul, toSparse } = library;
  const shapes = [
    [1, WIDTH],
    [WIDTH, WIDTH],
    [WIDTH / BLOCK, WIDTH / BLOCK, BLOCK],
  ];
  const [x, w, columns] = randomOperands({ name: 'structured', shapes });
  const dense = (values) => matmul(values.x, values.w);
  const sparse = (keep) => {
    const { shape, ...parts } = toSparse({ ...w, data: w.data.map((value, at) => (keep(value, at) ? value : 0)) });
    return [({ x: input, ...rest }) => sparseMatmul(input, { shape, ...rest }), parts];
  };
  const circulant = (values) =>
    irfft(complexEinsum('pqk,qk->pk', rfft(values.columns), rfft(reshape(values.x, [-1, BLOCK]))));
  const forms = {
    [`block-circulant-${BLOCK}`]: () => [circulant, { columns }],
    'walsh-hadamard': () => [(values) => hadamard(values.x), {}],
    'sparse-5%': () => sparse((value) => value > 0.9),
    'sparse-2:4': () => sparse((_, at) => (Math.floor(at / WIDTH) + at) % 4 < 2),
  };
  const prepare = (fn, constants) => runner(library, (values) => ({ y: fn(values) }), { inputs: { x }, constants });
  const cases = Object.entries(forms).map(([name, form]) => ({
    name,
    prepare: async () => ({ dense: await prepare(dense, { w }), structured: await prepare(...form()) }),
  }));
  const chosen = options.select([...cases, ...FAMILIES]);
  const products = chosen.filter((each) => cases.includes(each));
  const families = chosen.filter((each) => FAMILIES.includes(each));
  return {
    failed: false,
    ...(products.length > 0 && (await compareVariants(products, { 'speed-up': ['dense', 'structured'] }, options))),
    families: families.length > 0 ? await compareFamilies(library, families, options) : [],
  };
}

/** A dense layer with its weight in each stored type, and 2:4 sparse, against the same in f32. Integers have a scale for each column. */
import { randomOperands } from '../data.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

/** What the weights are multiplied by before they are rounded. */
const RANGES = { f16: 1, bf16: 1, i8: 127, i6: 31, i4: 7 };

/** Zeroes the two smallest of every four rows in each column. */
function twoOfFour({ data, shape }) {
  const kept = data.slice();
  const width = shape[1];
  for (let start = 0; start < data.length; start += 4 * width) {
    for (let column = 0; column < width; column++) {
      const group = [0, 1, 2, 3].map((row) => start + row * width + column);
      group.sort((a, b) => Math.abs(data[a]) - Math.abs(data[b]));
      for (const at of group.slice(0, 2)) kept[at] = 0;
    }
  }
  return { data: kept, shape };
}

export async function run(options) {
  const library = await loadEinloom();
  const width = options.tiny ? 256 : 4096;
  const [w, scale] = randomOperands({
    name: 'stored',
    shapes: [
      [width, width],
      [1, width],
    ],
  });
  const dense = (values) => ({ y: library.matmul(values.x, values.w) });
  const weights = Object.entries(RANGES).map(([dtype, range]) => ({
    name: dtype,
    layer: dense,
    constants: () => ({ w: { ...library.toStored(library.mul(w, range), dtype), ...(range > 1 && { scale }) } }),
  }));
  weights.push({
    name: '2:4',
    layer: ({ x, values, positions }) => ({ y: library.sparseMatmul(x, { shape: w.shape, values, positions }) }),
    constants() {
      const { values, positions } = library.toSparse(twoOfFour(w));
      return { values, positions };
    },
  });
  const cases = [1, 64].flatMap((batch) =>
    weights.map(({ name, layer, constants }) => ({
      name: `${name}-batch-${batch}`,
      group: `batch-${batch}`,
      async prepare() {
        const [x] = randomOperands({ name: 'x', shapes: [[batch, width]] });
        const prepare = (program, given) =>
          runner(library, program, { inputs: { x }, constants: given }, { backend: options.backend });
        return { f32: await prepare(dense, { w }), stored: await prepare(layer, constants()) };
      },
    })),
  );
  return compareVariants(cases, { 'speed-up': ['f32', 'stored'] }, options);
}

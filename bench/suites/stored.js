/** A dense layer with its weight in each stored type, against the same in f32. Integers have a scale for each column. */
import { randomOperands } from '../data.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

/** What the weights are multiplied by before they are rounded. */
const RANGES = { f16: 1, bf16: 1, i8: 127, i6: 31, i4: 7 };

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
  const layer = (values) => ({ y: library.matmul(values.x, values.w) });
  const cases = [1, 64].flatMap((batch) =>
    Object.entries(RANGES).map(([dtype, range]) => ({
      name: `${dtype}-batch-${batch}`,
      group: `batch-${batch}`,
      async prepare() {
        const [x] = randomOperands({ name: 'x', shapes: [[batch, width]] });
        const stored = { ...library.toStored(library.mul(w, range), dtype), ...(range > 1 && { scale }) };
        const prepare = (weight) =>
          runner(library, layer, { inputs: { x }, constants: { w: weight } }, { backend: options.backend });
        return { f32: await prepare(w), stored: await prepare(stored) };
      },
    })),
  );
  return compareVariants(cases, { 'speed-up': ['f32', 'stored'] }, options);
}

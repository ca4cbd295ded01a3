/** An LSTM as a `scan`, against the same steps written out, forwards and with its gradients. */
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const STEPS = 32;
const SHAPES = [
  { batch: 1, width: 128 },
  { batch: 32, width: 128 },
];

export async function run(options) {
  const library = await loadEinloom();
  const { add, grad, matmul, mul, randomNormal, reshape, scan, sigmoid, slice, stack, sum, tanh, zeros } = library;
  const unrolled = (step, initial, xs) => {
    const ys = [];
    let carry = initial;
    for (let start = 0; start < STEPS; start++)
      [carry, ys[start]] = step(carry, reshape(slice(xs, { start, stop: start + 1 }), xs.shape.slice(1)));
    return [carry, stack(ys)];
  };
  const prepare = (loop, { batch, width }, trains) => {
    const lstm = ({ xs, w, u }) => {
      const step = ([h, c], x) => {
        const gates = add(matmul(x, w), matmul(h, u));
        const [i, f, g, o] = [0, 1, 2, 3].map((at) =>
          slice(gates, { axis: 1, start: at * width, stop: (at + 1) * width }),
        );
        const cell = add(mul(sigmoid(f), c), mul(sigmoid(i), tanh(g)));
        const hidden = mul(sigmoid(o), tanh(cell));
        return [[hidden, cell], hidden];
      };
      const [, ys] = loop(step, [zeros([batch, width]), zeros([batch, width])], xs);
      return trains ? grad(sum(ys), { dw: w, du: u }) : { ys };
    };
    const [w, u] = [1, 2].map((seed) => mul(randomNormal([width, 4 * width], { seed }), width ** -0.5));
    const xs = randomNormal([STEPS, batch, width]);
    const values = trains ? { inputs: { xs, w, u } } : { inputs: { xs }, constants: { w, u } };
    return runner(library, lstm, values, { backend: options.backend, reuse: true });
  };
  const cases = SHAPES.flatMap((shape) =>
    [false, true].map((trains) => ({
      name: `batch ${shape.batch}${trains ? ', gradients' : ''}`,
      prepare: async () => ({
        unrolled: await prepare(unrolled, shape, trains),
        scan: await prepare(scan, shape, trains),
      }),
    })),
  );
  return compareVariants(cases, { 'speed-up': ['unrolled', 'scan'] }, options);
}

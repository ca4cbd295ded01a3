/** What it costs to keep means and norms in range: each op and its gradient, against the formula written out. */
import { randomOperands } from '../data.js';
import { loadEinloom } from '../setup.js';
import { compareVariants, runner } from '../variants.js';

const SHAPE = [128, 768];

export async function run(options) {
  const library = await loadEinloom();
  const { add, div, erf, gelu, grad, layerNorm, mean, mul, norm, rmsNorm, rsqrt, sqrt, square, sub, sum } = library;
  const rows = { axis: -1, keepDims: true };
  const plainMean = (x) => div(sum(x, rows), SHAPE[1]);
  const plainRmsNorm = (x) => mul(x, rsqrt(add(plainMean(square(x)), 1e-5)));
  const pairs = {
    mean: [(x) => mean(x, rows), plainMean],
    norm: [(x) => norm(x, rows), (x) => sqrt(sum(square(x), rows))],
    rmsNorm: [rmsNorm, plainRmsNorm],
    layerNorm: [layerNorm, (x) => plainRmsNorm(sub(x, plainMean(x)))],
    gelu: [gelu, (x) => mul(mul(x, 0.5), add(erf(mul(x, Math.SQRT1_2)), 1))],
  };
  const [x] = randomOperands({ name: 'guards', shapes: [SHAPE] });
  const prepare = (fn) => runner(library, (values) => ({ y: fn(values.x) }), { inputs: { x } }, { reuse: true });
  const gradientOf = (fn) => (value) => grad(sum(square(fn(value))), value);
  const caseOf = (name, [op, plain]) => ({
    name,
    prepare: async () => ({ op: await prepare(op), plain: await prepare(plain) }),
  });
  const cases = Object.entries(pairs).flatMap(([name, pair]) => [
    caseOf(name, pair),
    caseOf(`${name}, gradient`, pair.map(gradientOf)),
  ]);
  return compareVariants(cases, { cost: ['op', 'plain'] }, options);
}

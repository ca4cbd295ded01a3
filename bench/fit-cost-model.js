/**
 * Times seeded batched products, without copies in or out, and fits the planner's `time` model to them.
 * It prints the constants for `FITTED` in src/plan/cost.ts. An argument sets the number of products.
 */
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';
import { ROOT } from '../scripts/setup.js';
import { seededRandom } from './data.js';

const SAMPLES = Number(process.argv[2] ?? 400);
const INTERNALS = [
  'plan/cost',
  'plan/search',
  'ir/notation/spec',
  'codegen/cpu/plan',
  'runtime/wasm/features',
  'runtime/wasm/jit',
];

const contents = INTERNALS.map((path) => `export * from './src/${path}.ts';`).join('\n');
const outfile = join(ROOT, 'node_modules/.cache/einloom-internals.mjs');
buildSync({ stdin: { contents, resolveDir: ROOT }, bundle: true, format: 'esm', outfile });
const engine = await import(pathToFileURL(outfile));
const memory = new WebAssembly.Memory({ initial: 2200, maximum: 2200 });
new Float32Array(memory.buffer).fill(0.5);

/** The least seconds of a run, with its data as near the core as it fits. */
function timeProduct([b, i, j, k], [left, right]) {
  const spec = `dim b = ${b}, i = ${i}, j = ${j}, k = ${k}\ninput x[${left}], w[${right}]\noutput y[b, i, j] = x[${left}] * w[${right}]`;
  const { bytes } = engine.generate(engine.planCpu(engine.parseSpec(spec), engine.hostMachine(), engine.findOrder));
  const { run } = new WebAssembly.Instance(new WebAssembly.Module(bytes), { env: { memory } }).exports;
  const calls = Math.ceil(1e6 / (200 + b * i * j * k));
  let least = Infinity;
  run(0, 0);
  for (const end = performance.now() + 50; performance.now() < end; ) {
    const start = performance.now();
    for (let call = 0; call < calls; call++) run(0, 0);
    least = Math.min(least, (performance.now() - start) / calls / 1000);
  }
  return least;
}

function measureSamples() {
  // The model's cycle is the time in which a large product does 8 multiply-adds.
  const cycle = timeProduct([1, 240, 256, 256], ['b, i, k', 'b, k, j']) / ((240 * 256 * 256) / 8);
  const random = seededRandom('cost model');
  const samples = [];
  while (samples.length < SAMPLES) {
    // From 256 to 64 million multiply-adds, shared unevenly between the indices, some of which are left out.
    const shares = [0.5, 0.2, 0.2, 0.15].map((absent) => (random() < absent ? 0 : random() ** 2));
    const bits = (8 + 18 * random()) / shares.reduce((sum, share) => sum + share, 1e-9);
    const [b, i, j, k] = shares.map((share) => Math.round(2 ** (bits * share)));
    const shape = {
      multiplyAdds: b * i * j * k,
      rows: i,
      columns: j,
      left: b * i * k,
      right: b * k * j,
      result: b * i * j,
    };
    if (shape.left + shape.right + shape.result > 3e7) continue;
    const layouts = [random() < 0.5 ? 'b, i, k' : 'b, k, i', random() < 0.5 ? 'b, k, j' : 'b, j, k'];
    samples.push({ shape, cycles: timeProduct([b, i, j, k], layouts) / cycle });
  }
  return samples;
}

const misfit = (samples, estimate) =>
  Math.exp(
    Math.sqrt(
      samples.reduce((sum, { shape, cycles }) => sum + Math.log(estimate(shape) / cycles) ** 2, 0) / samples.length,
    ),
  );

/** Coordinate descent on the logarithm of each constant. */
function fit(samples) {
  const errorOf = (constants) =>
    constants.smallTileLoss < 0.9 ? misfit(samples, (shape) => engine.cycles(shape, constants)) : Infinity;
  const best = { ...engine.FITTED };
  for (let step = 1.5; step > 1.005; step **= 0.95) {
    for (const name of Object.keys(best)) {
      for (const value of [best[name] * step, best[name] / step])
        if (errorOf({ ...best, [name]: value }) < errorOf(best)) best[name] = value;
    }
  }
  return Object.fromEntries(Object.entries(best).map(([name, value]) => [name, Number(value.toPrecision(2))]));
}

const samples = measureSamples();
const [training, held] = [0, 1].map((half) => samples.filter((_, at) => at % 2 === half));
const fitted = fit(training);
console.log(fitted);
const scale = Math.exp(
  training.reduce((sum, { shape, cycles }) => sum + Math.log(cycles / shape.multiplyAdds), 0) / training.length,
);
const models = {
  'multiply-adds alone': (shape) => scale * shape.multiplyAdds,
  'the present constants': (shape) => engine.cycles(shape),
  'these constants': (shape) => engine.cycles(shape, fitted),
};
console.log('Root-mean-square factor of error, on the half of the samples that was not fitted:');
for (const [name, estimate] of Object.entries(models)) console.log(`  ${name}: ${misfit(held, estimate).toFixed(2)}`);

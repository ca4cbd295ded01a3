/** Plans real tensor networks, and compares the multiply-adds with those of other planners. Needs `npm run build`. */
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { plan, randomUniform } from '../dist/index.js';

const USAGE = `Usage: node bench/networks.js NETWORKS.json [options]

  --budget MS     the time for each network (default: 10000)
  --iterations N  a fixed effort in place of the time, which gives the same figures on every machine
  --memory BYTES  slice to this limit, in f32, and show the slices
  --filter TEXT   only the networks whose name contains this
  --run           also run each that needs under 6e11 multiply-adds, in two orders, and compare
  --seed N        for the search (default: 0)

The file lists { name, inputs, output, sizes, reference: { optEinsumGreedy, cotengra, published } }.`;

const FLAGS = {
  budget: { type: 'string', default: '10000' },
  iterations: { type: 'string' },
  memory: { type: 'string' },
  filter: { type: 'string', default: '' },
  run: { type: 'boolean' },
  seed: { type: 'string', default: '0' },
};
const COLUMNS = [
  'Network',
  'Tensors',
  'opt_einsum greedy',
  'cotengra',
  'Published',
  'einloom',
  'Iterations',
  'Seconds',
];
const SLICE_COLUMNS = ['Slices', 'Overhead', 'Largest intermediate', 'Peak bytes'];

function fail(message) {
  console.error(`${message}\n\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  try {
    const { values, positionals } = parseArgs({ options: FLAGS, allowPositionals: true });
    if (positionals.length !== 1) fail('Give the path of one file of networks.');
    const effort = values.iterations
      ? { iterations: Number(values.iterations) }
      : { timeBudgetMs: Number(values.budget) };
    const numbers = { ...effort, seed: Number(values.seed), memoryLimit: Number(values.memory ?? Infinity) };
    if (Object.values(numbers).some(Number.isNaN)) fail('--budget, --iterations, --memory and --seed take numbers.');
    const networks = JSON.parse(readFileSync(positionals[0], 'utf8')).filter(({ name }) =>
      name.includes(values.filter),
    );
    if (networks.length === 0) fail(`No network has "${values.filter}" in its name.`);
    return { networks, run: values.run, options: { objective: 'flops', ...numbers } };
  } catch (error) {
    fail(error.message);
  }
}

function measure({ name, inputs, output, sizes, reference }, options) {
  const shapes = inputs.map((labels) => labels.map((label) => sizes[label]));
  const start = performance.now();
  const found = plan({ inputs, output }, shapes, options);
  const { multiplyAdds, iterations } = found;
  const seconds = (performance.now() - start) / 1000;
  const costs = [reference.optEinsumGreedy, reference.cotengra, reference.published, Math.log10(multiplyAdds)];
  const cells = [name, inputs.length, ...costs.map((cost) => cost?.toFixed(2) ?? '-'), iterations, seconds.toFixed(1)];
  if (options.memoryLimit === Infinity) return cells;
  return [...cells, found.slices, found.slicingOverhead.toFixed(2), found.largestIntermediate, found.peakBytes];
}

/** On positive f64 data, scaled so that the result stays near 1. The second order comes from another seed and objective. */
function runTwice({ name, inputs, output, sizes }) {
  const shapes = inputs.map((labels) => labels.map((label) => sizes[label]));
  const summed = [...new Set(inputs.flat())].filter((label) => !output.includes(label));
  const high = 2 * Math.exp(-summed.reduce((sum, label) => sum + Math.log(sizes[label]), 0) / inputs.length);
  const plans = ['time', 'flops'].map((objective, seed) =>
    plan({ inputs, output }, shapes, { objective, seed, dtype: 'f64', iterations: 3e6 }),
  );
  if (plans.some(({ multiplyAdds }) => multiplyAdds > 6e11)) return console.log(`${name}: too long to run`);
  const operands = shapes.map((shape, seed) => randomUniform(shape, { seed, high, dtype: 'f64' }));
  const start = performance.now();
  const sliced = ({ path }) => plan({ inputs, output }, shapes, { path, dtype: 'f64', memoryLimit: 2 ** 31 });
  const [first, second] = plans.map((found) => sliced(found).runSync(operands).data);
  const error = first.reduce((most, value, at) => Math.max(most, Math.abs(value / second[at] - 1)), 0);
  const orders = String(plans[0].path) === String(plans[1].path) ? 'the same order twice' : 'two orders';
  console.log(
    `${name}: ${orders} differ by ${error.toExponential(1)}, in ${((performance.now() - start) / 1000).toFixed(1)} s`,
  );
  if (!(error < 1e-9)) process.exitCode = 1;
}

const { networks, run, options } = readArguments();
const printRow = (cells) => console.log(`| ${cells.join(' | ')} |`);
const effort = options.iterations === undefined ? `${options.timeBudgetMs} ms` : `${options.iterations} iterations`;
const columns = options.memoryLimit < Infinity ? [...COLUMNS, ...SLICE_COLUMNS] : COLUMNS;
console.log(`log10 of the multiply-adds, with ${effort} for each network\n`);
printRow(columns);
printRow(columns.map((_, at) => (at === 0 ? '---' : '---:')));
for (const network of networks) printRow(measure(network, options));
if (run) for (const network of networks) runTwice(network);

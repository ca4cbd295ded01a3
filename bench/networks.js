/** Plans real tensor networks, and compares the multiply-adds with those of other planners. Needs `npm run build`. */
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { plan } from '../dist/index.js';

const USAGE = `Usage: node bench/networks.js NETWORKS.json [options]

  --budget MS     the time for each network (default: 10000)
  --filter TEXT   only the networks whose name contains this
  --seed N        for the search (default: 0)

The file lists { name, inputs, output, sizes, reference: { optEinsumGreedy, cotengra, published } }.`;

const FLAGS = {
  budget: { type: 'string', default: '10000' },
  filter: { type: 'string', default: '' },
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

function fail(message) {
  console.error(`${message}\n\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  try {
    const { values, positionals } = parseArgs({ options: FLAGS, allowPositionals: true });
    if (positionals.length !== 1) fail('Give the path of one file of networks.');
    const [timeBudgetMs, seed] = [Number(values.budget), Number(values.seed)];
    if (!(timeBudgetMs >= 0 && Number.isFinite(seed))) fail('--budget and --seed take numbers.');
    const networks = JSON.parse(readFileSync(positionals[0], 'utf8')).filter(({ name }) =>
      name.includes(values.filter),
    );
    if (networks.length === 0) fail(`No network has "${values.filter}" in its name.`);
    return { networks, options: { objective: 'flops', timeBudgetMs, seed } };
  } catch (error) {
    fail(error.message);
  }
}

function measure({ name, inputs, output, sizes, reference }, options) {
  const shapes = inputs.map((labels) => labels.map((label) => sizes[label]));
  const start = performance.now();
  const { multiplyAdds, iterations } = plan({ inputs, output }, shapes, options);
  const seconds = (performance.now() - start) / 1000;
  const costs = [reference.optEinsumGreedy, reference.cotengra, reference.published, Math.log10(multiplyAdds)];
  return [name, inputs.length, ...costs.map((cost) => cost?.toFixed(2) ?? '-'), iterations, seconds.toFixed(1)];
}

const { networks, options } = readArguments();
const printRow = (cells) => console.log(`| ${cells.join(' | ')} |`);
console.log(`log10 of the multiply-adds, with ${options.timeBudgetMs} ms for each network\n`);
printRow(COLUMNS);
printRow(COLUMNS.map((_, at) => (at === 0 ? '---' : '---:')));
for (const network of networks) printRow(measure(network, options));

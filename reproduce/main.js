/**
 * The command behind `npm run reproduce`. Each file in `experiments/` exports `title`, `needs` (the data that it reads)
 * and `run(context)`, which gives the rows of its table, or `{ rows, notes }`. `fair.js` makes such rows.
 */
import { readdirSync, writeFileSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { printTable } from '../bench/report.js';

const NAMES = readdirSync(new URL('experiments', import.meta.url)).map((file) => basename(file, '.js'));

const USAGE = `Usage: npm run reproduce -- NAME --data DIR [--json FILE] [--seed N] [--backend NAME]
       npm run reproduce -- NAME --quick

  NAME       ${NAMES.join(', ')}
  --data     the folder with the experiment's files; see docs/replication.md
  --seed     the first of the three seeds; 0 by default
  --backend  where models train and predict: wasm, the default, or native
  --quick    a few seconds on made-up data: it shows that the code runs, and its figures mean nothing`;

const FLAGS = {
  data: { type: 'string' },
  quick: { type: 'boolean' },
  json: { type: 'string' },
  seed: { type: 'string', default: '0' },
  backend: { type: 'string', default: 'wasm' },
};

function stop(problem) {
  console.error(`${problem}\n\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  try {
    const { values, positionals } = parseArgs({ options: FLAGS, allowPositionals: true });
    if (positionals.length !== 1 || !NAMES.includes(positionals[0])) stop('Name one experiment.');
    if (!/^\d+$/.test(values.seed)) stop('--seed takes a whole number.');
    if (!['wasm', 'native'].includes(values.backend)) stop('--backend takes wasm or native.');
    return { ...values, name: positionals[0] };
  } catch (error) {
    stop(error.message);
  }
}

// npm runs scripts in the package's root; INIT_CWD is where the user is.
const fromUser = (path) => path && resolve(process.env.INIT_CWD ?? '.', path);

const { name, data, quick = false, json, seed, backend } = readArguments();
const experiment = await import(`./experiments/${name}.js`);
if (!quick && !data) stop(`${name} needs --data with ${experiment.needs}.`);
console.log(`${experiment.title}${quick ? ' (made-up data)' : ''}`);
const start = performance.now();
try {
  const result = await experiment.run({ folder: fromUser(data), quick, seed: Number(seed), backend });
  const { rows, notes = [] } = Array.isArray(result) ? { rows: result } : result;
  const columns = [...new Set(rows.flatMap(Object.keys))];
  printTable(
    columns,
    rows.map((row) => columns.map((column) => String(row[column] ?? '-'))),
  );
  console.log([...notes, `It took ${Math.round((performance.now() - start) / 1000)} s.`].join('\n'));
  if (json) writeFileSync(fromUser(json), `${JSON.stringify({ name, quick, rows, notes }, null, 2)}\n`);
} catch (error) {
  if (error.code !== 'file') throw error;
  stop(error.message);
}

/**
 * The command behind `npm run bench`. Each file in `suites/` is a suite: it exports `run(options)`, which prints its
 * report and returns `{ failed, ...figures }`.
 */
import { readdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { basename, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { ENGINES } from './engines/index.js';
import { installPeers } from './setup.js';

const SUITES = readdirSync(new URL('suites', import.meta.url)).map((file) => basename(file, '.js'));
const ENGINE_NAMES = ENGINES.map((engine) => engine.name);

const USAGE = `Usage: npm run bench -- [options]

  --suite NAME     ${SUITES.join(', ')} (default: workloads)
  --filter REGEX   only the workloads whose name or group matches
  --engines A,B    some of ${ENGINE_NAMES.join(', ')}
  --model FILE     the .onnx file for the suite onnx
  --backend NAME   wasm or native, for the suites that measure einloom against itself (default: wasm)
  --dim NAME=SIZE  fixes an open size of that model; may be repeated
  --seconds N      the length of the job for the suite queue (default: 60)
  --json FILE      also write the figures to a file
  --quick          few samples: checks agreement, but the timings are rough
  --tiny           as --quick, and only the smallest case: shows that the suite runs

Under another Node: npx -y -p node@24 npm run bench`;

const FLAGS = {
  suite: { type: 'string', default: 'workloads' },
  filter: { type: 'string', default: '' },
  engines: { type: 'string', default: ENGINE_NAMES.join() },
  model: { type: 'string' },
  backend: { type: 'string', default: 'wasm' },
  dim: { type: 'string', multiple: true, default: [] },
  tiny: { type: 'boolean', default: false },
  seconds: { type: 'string' },
  json: { type: 'string' },
  quick: { type: 'boolean', default: false },
  help: { type: 'boolean', short: 'h' },
};

function stop(problem) {
  console.error(`${problem}\n\n${USAGE}`);
  process.exit(2);
}

function parseOptions() {
  const { values } = parseArgs({ options: FLAGS });
  const names = values.engines.split(',');
  for (const name of names) if (!ENGINE_NAMES.includes(name)) stop(`There is no engine '${name}'.`);
  if (!SUITES.includes(values.suite)) stop(`There is no suite '${values.suite}'.`);
  const pattern = new RegExp(values.filter);
  const select = (items) => {
    const selected = items.filter(({ name, group }) => pattern.test(name) || pattern.test(group));
    if (selected.length === 0) stop(`No workload matches ${pattern}.`);
    return values.tiny ? selected.toSorted((a, b) => a.flops - b.flops || 0).slice(0, 1) : selected;
  };
  return {
    ...values,
    quick: values.quick || values.tiny,
    select,
    engines: ENGINES.filter((engine) => names.includes(engine.name)),
  };
}

async function main(options) {
  installPeers();
  const machine = { node: process.version, cpu: cpus()[0]?.model };
  console.log(`Node ${machine.node}, ${machine.cpu}`);
  const suite = await import(`./suites/${options.suite}.js`);
  const results = await suite.run(options);
  if (options.json) {
    // npm runs scripts in the package's root; INIT_CWD is where the user is.
    const file = resolve(process.env.INIT_CWD ?? '.', options.json);
    writeFileSync(
      file,
      `${JSON.stringify({ suite: options.suite, quick: options.quick, ...machine, ...results }, null, 2)}\n`,
    );
  }
  if (results.failed) process.exitCode = 1;
}

let options;
try {
  options = parseOptions();
} catch (error) {
  stop(error.message);
}
if (options.help) console.log(USAGE);
else await main(options);

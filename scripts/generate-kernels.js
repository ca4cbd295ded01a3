// Writes the output of `einloom compile` for each example to kernels-generated/TARGET/, using the built command.
// It also draws the manual's diagram. With --check it writes nothing, and fails if what is there differs.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { COMMAND, ROOT } from './setup.js';

const TARGETS = ['wasm', 'wgsl'];
const EXAMPLES = join(ROOT, 'examples');
const KERNELS = 'kernels-generated';
const DIAGRAM = 'docs/diagram.svg';

const einloom = (...args) =>
  execFileSync(process.execPath, [COMMAND, ...args], { stdio: ['ignore', 'ignore', 'inherit'] });

function generate(root) {
  for (const spec of readdirSync(EXAMPLES).filter((name) => name.endsWith('.tn'))) {
    for (const target of TARGETS)
      einloom('compile', join(EXAMPLES, spec), '--target', target, '--out', join(root, KERNELS, target));
  }
  einloom('explain', join(EXAMPLES, 'tt-layer.tn'), '--svg', join(root, DIAGRAM));
}

function filesIn(root) {
  const kernels = existsSync(join(root, KERNELS)) ? readdirSync(join(root, KERNELS), { recursive: true }) : [];
  const paths = [...kernels.map((path) => join(KERNELS, path)), DIAGRAM];
  const files = paths.filter((path) => statSync(join(root, path), { throwIfNoEntry: false })?.isFile());
  return new Map(files.map((path) => [path, readFileSync(join(root, path))]));
}

function check(folder) {
  const [fresh, committed] = [filesIn(folder), filesIn(ROOT)];
  const problems = [...new Set([...fresh.keys(), ...committed.keys()])].sort().flatMap((path) => {
    if (!committed.has(path)) return `${path} is missing`;
    if (!fresh.has(path)) return `${path} belongs to no example`;
    return fresh.get(path).equals(committed.get(path)) ? [] : `${path} differs`;
  });
  if (problems.length === 0) return console.log(`The ${fresh.size} generated files are up to date.`);
  console.error(`The generated files are out of date. Run: npm run generate\n  ${problems.join('\n  ')}`);
  process.exitCode = 1;
}

function replace(folder) {
  rmSync(join(ROOT, KERNELS), { recursive: true, force: true });
  for (const path of [KERNELS, DIAGRAM]) cpSync(join(folder, path), join(ROOT, path), { recursive: true });
  console.log(`Wrote ${filesIn(ROOT).size} files: ${KERNELS}/ and ${DIAGRAM}.`);
}

const { values } = parseArgs({ options: { check: { type: 'boolean' } } });
const scratch = mkdtempSync(join(tmpdir(), 'einloom-'));
try {
  generate(scratch);
  (values.check ? check : replace)(scratch);
} finally {
  rmSync(scratch, { recursive: true });
}

// Writes the output of `einloom compile` for each example to kernels-generated/TARGET/, using the built command.
// With --check it writes nothing, and fails if what is there differs.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { COMMAND, ROOT } from './setup.js';

const TARGETS = ['wasm', 'wgsl'];
const EXAMPLES = join(ROOT, 'examples');
const COMMITTED = join(ROOT, 'kernels-generated');

function generate(folder) {
  for (const spec of readdirSync(EXAMPLES).filter((name) => name.endsWith('.tn'))) {
    for (const target of TARGETS) {
      const args = ['compile', join(EXAMPLES, spec), '--target', target, '--out', join(folder, target)];
      execFileSync(process.execPath, [COMMAND, ...args], { stdio: ['ignore', 'ignore', 'inherit'] });
    }
  }
}

function filesIn(folder) {
  const paths = existsSync(folder) ? readdirSync(folder, { recursive: true }) : [];
  const files = paths.filter((path) => statSync(join(folder, path)).isFile());
  return new Map(files.map((path) => [path, readFileSync(join(folder, path))]));
}

function check(folder) {
  const [fresh, committed] = [filesIn(folder), filesIn(COMMITTED)];
  const problems = [...new Set([...fresh.keys(), ...committed.keys()])].sort().flatMap((path) => {
    if (!committed.has(path)) return `${path} is missing`;
    if (!fresh.has(path)) return `${path} belongs to no example`;
    return fresh.get(path).equals(committed.get(path)) ? [] : `${path} differs`;
  });
  if (problems.length === 0) return console.log(`The ${fresh.size} files in kernels-generated/ are up to date.`);
  console.error(`kernels-generated/ is out of date. Run: npm run generate\n  ${problems.join('\n  ')}`);
  process.exitCode = 1;
}

function replace(folder) {
  rmSync(COMMITTED, { recursive: true, force: true });
  for (const target of TARGETS) cpSync(join(folder, target), join(COMMITTED, target), { recursive: true });
  console.log(`Wrote ${filesIn(COMMITTED).size} files to kernels-generated/.`);
}

const { values } = parseArgs({ options: { check: { type: 'boolean' } } });
const scratch = mkdtempSync(join(tmpdir(), 'einloom-'));
try {
  generate(scratch);
  (values.check ? check : replace)(scratch);
} finally {
  rmSync(scratch, { recursive: true });
}

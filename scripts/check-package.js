// Installs the committed state of this repository as users would, from a tarball and from a git URL, and uses it.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { installIfMissing, ROOT } from './setup.js';

const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
const npm = (cwd, ...args) => run(cwd, 'npm', '--loglevel=error', '--no-audit', '--no-fund', ...args);
const einloom = (cwd, ...args) => run(cwd, join(cwd, 'node_modules/.bin/einloom'), ...args);

const PROGRAM = `
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { EinloomError, einsum, ones, tensor } from 'einloom';
import { readNpy, readTensors, writeNpz } from 'einloom/io';
import { load } from './kernels/mode-products.js';

assert.equal(einsum('i,i', tensor([1, 2]), tensor([3, 4])).data[0], 11);
assert.equal(readTensors(writeNpz({ x: ones([2]) }, { compress: true })).tensors.size, 1);
assert.throws(() => readTensors(new Uint8Array()), EinloomError);
assert.deepEqual(readNpy(readFileSync('results/core.npy')).shape, [24, 24, 24]);
const [u, v, w] = Array(3).fill(ones([24, 96]));
const kernel = await load({ params: { u, v, w } });
assert.equal(kernel.runSync({ x: ones([96, 96, 96]) }).core.data[0], 96 ** 3);
`;

function useWithoutPeers(project) {
  copyFileSync(join(ROOT, 'examples/mode-products.tn'), join(project, 'mode-products.tn'));
  assert.match(einloom(project, 'explain', 'ij,jk->ik', '8x64', '64x8'), /4,096 multiply-adds/);
  einloom(project, 'run', 'mode-products.tn', '--random', '--out', 'results');
  einloom(project, 'compile', 'mode-products.tn', '--out', 'kernels');
  run(project, process.execPath, '--input-type=module', '--eval', PROGRAM);
}

/** Every entry point loads, exports something, and has declarations that pass a strict check. */
function useEntryPoints(project) {
  const installed = join(project, 'node_modules/einloom');
  const { exports, devDependencies } = JSON.parse(readFileSync(join(installed, 'package.json'), 'utf8'));
  const tools = ['fast-check', 'typescript', 'esbuild'].map((name) => `${name}@${devDependencies[name]}`);
  npm(project, 'install', ...tools);
  const entries = Object.entries(exports).filter(([, entry]) => entry.default);
  const lines = entries.map(([path, { types }], at) => {
    assert.ok(existsSync(join(installed, types)), `${types} is not in the package`);
    const name = `einloom${path.slice(1)}`;
    return `import * as entry${at} from '${name}';\nif (Object.keys(entry${at}).length === 0) throw new Error('${name} is empty');`;
  });
  writeFileSync(join(project, 'entries.ts'), lines.join('\n'));
  run(project, process.execPath, '--input-type=module', '--eval', lines.join('\n'));
  const strict = ['--strict', '--noEmit', '--module', 'nodenext', '--target', 'es2022'];
  execFileSync(join(project, 'node_modules/.bin/tsc'), [...strict, 'entries.ts'], { cwd: project, stdio: 'inherit' });
  writeFileSync(join(project, 'dot.tn'), 'dim i = 5\ninput a[i], b[i]\noutput y[] = a[i] * b[i]\n');
  einloom(project, 'check', 'dot.tn', '--runs', '2');
}

function checkInstall(project, source) {
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true, "type": "module" }');
  npm(project, 'install', source);
  useWithoutPeers(project);
  useEntryPoints(project);
}

/** Packs a clone, so that the checkout's own `dist` is left alone. */
function pack(scratch) {
  const clone = join(scratch, 'clone');
  run(scratch, 'git', 'clone', '--quiet', ROOT, clone);
  installIfMissing(clone);
  npm(clone, 'pack', '--pack-destination', scratch);
  return join(
    scratch,
    readdirSync(scratch).find((name) => name.endsWith('.tgz')),
  );
}

const scratch = mkdtempSync(join(tmpdir(), 'einloom-'));
try {
  checkInstall(join(scratch, 'from-tarball'), pack(scratch));
  console.log('The package works from a tarball.');
  checkInstall(join(scratch, 'from-git'), `git+${pathToFileURL(join(scratch, 'clone'))}`);
  console.log('The package works from a git URL.');
} finally {
  rmSync(scratch, { recursive: true, force: true });
}

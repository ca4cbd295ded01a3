// Installs the committed state of this repository as users would, from a tarball and from a git URL, and builds and
// runs the project in consumer/ against it: in Node, through strict TypeScript, and bundled for Chromium.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import {
  copyFileSync,
  cpSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as vite from 'vite';
import { launch, serve } from './browser.js';
import { ROOT } from './setup.js';

const CONSUMER = join(ROOT, 'scripts/consumer');
const ISOLATED = { 'Cross-Origin-Opener-Policy': 'same-origin', 'Cross-Origin-Embedder-Policy': 'require-corp' };
/** The oldest that the manual promises. Its DOM library has no WebGPU. */
const OLD_TYPESCRIPT = 'old-typescript@npm:typescript@~5.7.3';
const { exports, devDependencies, peerDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

function run(cwd, command, ...args) {
  const { status, stdout, error } = spawnSync(command, args, {
    cwd,
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  assert.equal(status, 0, `${[command, ...args].join(' ')} failed in ${cwd}:\n${error ?? stdout}`);
  return stdout;
}

const node = (cwd, ...args) => run(cwd, process.execPath, ...args);
const npm = (cwd, ...args) =>
  run(cwd, 'npm', '--loglevel=error', '--no-audit', '--no-fund', '--prefer-offline', ...args);
const einloom = (cwd, ...args) => run(cwd, join(cwd, 'node_modules/.bin/einloom'), ...args);
const versioned = (...names) => names.map((name) => `${name}@${devDependencies[name]}`);

/** Without `skipLibCheck`, so that the package's own declarations are checked. */
function tsc(project, flags, compiler = join(ROOT, 'node_modules/typescript')) {
  node(project, join(compiler, 'bin/tsc'), '--strict', '--target', 'es2022', ...flags.split(' '));
}

function checkEveryEntryIsUsed() {
  const sources = readdirSync(CONSUMER).map((name) => readFileSync(join(CONSUMER, name), 'utf8'));
  for (const [path, entry] of Object.entries(exports)) {
    const name = `einloom${path.slice(1)}`;
    assert.ok(
      !entry.types || new RegExp(`(from '|types=")${name}['"]`).test(sources.join()),
      `Nothing in ${CONSUMER} uses ${name}.`,
    );
  }
}

function useWithoutPeers(project) {
  npm(project, 'install', ...versioned('@types/node'), OLD_TYPESCRIPT);
  const installed = readdirSync(join(project, 'node_modules'));
  assert.deepEqual(
    Object.keys(peerDependencies).filter((name) => installed.includes(name.split('/')[0])),
    [],
  );
  assert.match(einloom(project, 'explain', 'ij,jk->ik', '8x64', '64x8', '--svg', 'a.svg'), /4,096 multiply-adds/);
  assert.match(einloom(project, 'run', 'dot.tn', '--random', '--out', 'results'), /y\.npy/);
  for (const target of ['wasm', 'wgsl', 'c'])
    einloom(project, 'compile', 'dot.tn', '--target', target, '--out', target);
  run(project, 'cc', '-Wall', '-Werror', '-fsyntax-only', 'c/dot.c');
  einloom(project, 'run', 'dot.tn', '--random', '--backend', 'native', '--out', 'results');
  tsc(project, '--module nodenext --lib es2022 --types node library.ts');
  tsc(project, '--module preserve --moduleResolution bundler --noEmit library.ts');
  node(project, 'library.js');
  tsc(project, '--module nodenext --types node typed.ts');
  node(project, 'typed.js');
  tsc(
    project,
    '--module nodenext --noEmit library.ts typed.ts untyped.ts',
    join(project, 'node_modules/old-typescript'),
  );
  tsc(project, '--module preserve --moduleResolution bundler --noEmit untyped.ts');
  assert.match(node(project, '--print', "require('einloom/package.json').name"), /^einloom$/m);
}

function useWithPeers(project) {
  npm(project, 'install', ...versioned('fast-check', 'esbuild', 'vite', '@webgpu/types'));
  einloom(project, 'check', 'dot.tn', '--runs', '2');
  tsc(project, '--module nodenext --types node checkers.ts bundle.ts');
  node(project, 'checkers.js');
  node(project, 'bundle.js');
  node(project, 'by-esbuild/node.js');
  const bundler = '--module preserve --moduleResolution bundler --allowArbitraryExtensions --noEmit';
  tsc(project, `${bundler} page.ts imported.ts bundle.ts`);
  tsc(project, `${bundler} --types node --skipLibCheck vite.config.ts`);
  tsc(project, `${bundler} --types @webgpu/types page.ts imported.ts`, join(project, 'node_modules/old-typescript'));
}

/** The page says when it is done. Any error before that is a failure. */
async function visit(browser, address) {
  const page = await browser.newPage();
  const failure = new Promise((_, reject) => {
    page.on('pageerror', reject);
    page.on('console', (message) => message.type() === 'error' && reject(new Error(`${address}: ${message.text()}`)));
  });
  const done = page.waitForEvent('console', { predicate: (message) => message.text() === 'Done.', timeout: 120_000 });
  await Promise.race([failure, Promise.all([done, page.goto(address)])]);
  await page.close();
}

async function useInBrowser(browser, root) {
  const warnings = [];
  const customLogger = {
    ...vite.createLogger('error'),
    warn: (text) => warnings.push(text),
    warnOnce: (text) => warnings.push(text),
  };
  const settings = { root, customLogger, logLevel: 'warn' };
  await vite.build({ ...settings, build: { outDir: 'by-vite', chunkSizeWarningLimit: 1500 } });
  for (const file of ['index.html', 'wasm/dot.wasm', 'wgsl/dot.wgsl'])
    copyFileSync(join(root, file), join(root, 'by-esbuild', file.split('/').at(-1)));
  const sites = await Promise.all(['by-esbuild', 'by-vite'].map((name) => serve(join(root, name), { '/': ISOLATED })));
  const development = await vite.createServer({
    ...settings,
    optimizeDeps: { entries: 'index.html' },
    server: { host: '127.0.0.1', headers: ISOLATED },
  });
  try {
    await development.listen();
    for (const address of [...sites.map(({ origin }) => origin), development.resolvedUrls.local[0]])
      await visit(browser, address);
  } finally {
    await Promise.all([...sites, development].map((server) => server.close()));
  }
  // The one about timings depends on how busy the machine is.
  assert.deepEqual(
    warnings.filter((text) => !text.includes('TIMINGS')),
    [],
  );
}

async function checkInstall(browser, project, source) {
  cpSync(CONSUMER, project, { recursive: true });
  writeFileSync(join(project, 'package.json'), '{ "private": true, "type": "module" }');
  npm(project, 'install', source);
  useWithoutPeers(project);
  useWithPeers(project);
  await useInBrowser(browser, project);
}

/** Packs a clone, so that the checkout's own `dist` is left alone. */
function pack(clone) {
  run(ROOT, 'git', 'clone', '--quiet', ROOT, clone);
  symlinkSync(join(ROOT, 'node_modules'), join(clone, 'node_modules'), 'junction');
  return join(clone, npm(clone, 'pack').trim().split('\n').at(-1));
}

checkEveryEntryIsUsed();
const [scratch, browser] = [mkdtempSync(join(tmpdir(), 'einloom-')), await launch()];
process.env.EINLOOM_CACHE = join(scratch, 'cache');
try {
  const tarball = pack(join(scratch, 'clone'));
  run(ROOT, join(ROOT, 'node_modules/.bin/publint'), '--strict', tarball);
  await checkInstall(browser, join(scratch, 'from-tarball'), tarball);
  console.log('The package passes publint, and works from a tarball.');
  await checkInstall(browser, join(scratch, 'from-git'), `git+${pathToFileURL(join(scratch, 'clone'))}`);
  console.log('The package works from a git URL.');
} finally {
  await browser.close();
  rmSync(scratch, { recursive: true, force: true });
}

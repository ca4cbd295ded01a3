// Bundles each entry point of package.json into dist/, sharing chunks so that all of them use one heap and one cache.
import { execFileSync } from 'node:child_process';
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';

const { exports, imports, bin } = JSON.parse(readFileSync('package.json', 'utf8'));
const outputs = [
  ...Object.values(exports).flatMap((entry) => entry.default ?? []),
  ...Object.values(imports['#native']),
  bin.einloom,
];
/** As an entry point it gets chunks of its own, which is what lets a bundle of `einsum` alone drop all the others. */
const CORE = 'src/ops/einsum.ts';
/** The command starts threads on this script. */
const BATCH_THREAD = 'src/cli/batch-thread.ts';

const edit = (path, change) => writeFileSync(path, change(readFileSync(path, 'utf8')));

rmSync('dist', { recursive: true, force: true });
await build({
  entryPoints: [...outputs.map((path) => path.replace('dist/', 'src/').replace(/\.js$/, '.ts')), CORE, BATCH_THREAD],
  outdir: 'dist',
  outbase: 'src',
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  format: 'esm',
  target: 'es2022',
  platform: 'neutral',
  packages: 'external',
  external: ['#native'],
  logLevel: 'warning',
});
// esbuild imports some chunks only for their side effects. They have none, and a user's bundler would warn.
for (const path of readdirSync('dist', { recursive: true }).filter((name) => name.endsWith('.js')))
  edit(join('dist', path), (code) => code.replace(/^import "\..*";\n/gm, ''));
// The hosts that generated modules carry. Each is one script that defines `host`.
await build({
  entryPoints: ['wasm', 'threads', 'webgpu'].map((flavour) => `src/runtime/standalone/${flavour}.ts`),
  outdir: 'dist/hosts',
  bundle: true,
  minify: true,
  globalName: 'host',
  target: 'es2022',
  logLevel: 'warning',
});
// Minifying drops the comments that keep a user's bundler from following Node's imports (see base/unbundled.ts).
for (const path of readdirSync('dist/hosts').map((name) => join('dist/hosts', name)))
  edit(path, (code) => code.replaceAll('import(', '$&/* @vite-ignore */ /* webpackIgnore: true */'));
chmodSync(bin.einloom, 0o755);

const typescript = dirname(createRequire(import.meta.url).resolve('typescript/package.json'));
execFileSync(process.execPath, [join(typescript, 'bin/tsc'), '--emitDeclarationOnly'], { stdio: 'inherit' });

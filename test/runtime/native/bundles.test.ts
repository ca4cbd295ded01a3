/** The built package, as Node and bundlers resolve `#native` in it. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { Folder, ROOT } from '../../cli/support.js';
import { describeNative } from '../../support/native.js';

const { exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const ENTRIES = Object.keys(exports).filter((path) => exports[path].default);

function bundle(contents: string, options): string {
  const stdin = { contents, resolveDir: ROOT };
  return buildSync({ stdin, bundle: true, write: false, format: 'esm', ...options }).outputFiles[0].text;
}

const SUM = `import { einsum } from 'einloom';
try { console.log(einsum('i->', { data: Float32Array.of(1, 2), shape: [2] }, { backend: 'native' }).data[0]); }
catch (error) { console.log(error.message); }`;

test("a browser's bundle holds nothing of the native back end, and says that it needs Node", () => {
  const all = ENTRIES.filter((path) => !['./esbuild', './vite'].includes(path)).map(
    (path, at) => `export * as entry${at} from 'einloom${path.slice(1)}';`,
  );
  const telltales = /node:child_process|node:async_hooks|napi_|EINLOOM_CACHE|vector_size|ptrdiff_t/g;
  expect(bundle(all.join('\n'), { platform: 'browser' }).match(telltales)).toBeNull();
  expect(new Set(bundle(SUM, { platform: 'node' }).match(telltales)).size).toBe(6);
  expect(new Folder({ 'main.js': bundle(SUM, { platform: 'browser' }) }).node('main.js')).toContain('needs Node');
});

test('each entry point can be the first to be imported', () => {
  const urls = ENTRIES.map((path) => pathToFileURL(join(ROOT, exports[path].default)));
  // Each worker has modules of its own.
  const main = `import { Worker } from 'node:worker_threads';
    for (const url of ${JSON.stringify(urls)}) new Worker(new URL(url));`;
  new Folder({ 'main.js': main }).node('main.js');
});

describeNative("Node's bundle", () => {
  test.each([
    ['esm', 'main.js'],
    ['cjs', 'main.cjs'],
  ])('runs native code as %s', (format, name) => {
    expect(new Folder({ [name]: bundle(SUM, { platform: 'node', format, minify: true }) }).node(name)).toBe('3\n');
  });
});

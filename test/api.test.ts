import { readFileSync } from 'node:fs';
import { relative } from 'node:path';
import { gzipSync } from 'node:zlib';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { LISTING, listing, publicApi, unexported } from '../scripts/api.js';
import { ROOT } from './cli/support.js';

// What is listed has to keep working. `npm run generate` rewrites the listing, and its diff should only add.
test('the public API is the one that is listed', () => {
  expect(listing()).toBe(readFileSync(LISTING, 'utf8'));
});

test.each(publicApi())('$title exports what it declares', async ({ file, declarations }) => {
  const values = declarations.filter(({ texts }) => /^(function|const) /.test(texts[0])).map(({ name }) => name);
  const built = await import(file);
  expect(Object.keys(built)).toEqual(expect.arrayContaining(values));
  expect(declarations.map(({ name }) => name)).toEqual(expect.arrayContaining(Object.keys(built)));
});

test('every type in a public signature can be imported from an entry point', () => {
  const types = unexported().filter(({ texts }) => !texts[0].startsWith('const '));
  expect(types.map(({ name, module }) => `${name} in ${relative(ROOT, module.path)}`)).toEqual([]);
});

test('all that has `dispose` works with `using`', () => {
  const texts = publicApi().flatMap(({ declarations }) => declarations.flatMap(({ texts }) => texts));
  const disposed = texts.filter((text) => /^ +dispose\(/m.test(text));
  expect(disposed).not.toEqual([]);
  expect(disposed.filter((text) => !/^.* extends .*\bReleasable\b/.test(text))).toEqual([]);
});

test('a bundle of einsum alone runs, and is at most 90 KB gzipped', async () => {
  const stdin = { contents: "export { einsum } from 'einloom';", resolveDir: ROOT };
  const [{ text }] = buildSync({ stdin, bundle: true, minify: true, format: 'esm', write: false }).outputFiles;
  expect(gzipSync(text).length).toBeLessThanOrEqual(90_000);
  const { einsum } = await import(`data:text/javascript;base64,${Buffer.from(text).toString('base64')}`);
  const x = { data: Float32Array.of(1, 2, 3), shape: [3] };
  expect([...einsum('[i + p], [p] -> [i]', x, x, { sizes: { i: 2 } }).data]).toEqual([14, 8]);
});

import { statSync } from 'node:fs';
import { join } from 'node:path';
import { einloomPlugin } from 'einloom/esbuild';
import { build, context } from 'esbuild';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Folder, ROOT } from './support.js';

const SPEC = 'dim n ~ 4, i = 2\ninput x[n, i]\nparam w[i]\noutput y[n] = x[n, i] * w[i]\n';
const MAIN = `import { load } from './dot.tn';
load({ params: { w: { data: Float32Array.of(10, 1), shape: [2] } } }).then((kernel) =>
  console.log(kernel.runSync({ x: { data: Float32Array.of(1, 2, 3, 4), shape: [2, 2] } }).y.data.join()));`;

const project = (spec: string | Uint8Array = SPEC) => new Folder({ 'dot.tn': spec, 'main.ts': MAIN });

const settings = (folder: Folder, options = {}, outfile = 'out.js') => ({
  absWorkingDir: folder.path,
  entryPoints: ['main.ts'],
  outfile,
  bundle: true,
  logLevel: 'silent',
  plugins: [einloomPlugin(options)],
});

test.each([
  ['out.cjs', { platform: 'node' }, {}],
  ['out.js', { platform: 'node', format: 'esm', minify: true }, { threads: 2, objective: 'flops' }],
  ['out.js', { platform: 'browser' }, {}],
])('a bundle runs with no file beside it (%#)', async (outfile, bundling, options) => {
  const folder = project(Buffer.from(`\uFEFF${SPEC}`, 'utf16le'));
  const { warnings } = await build({ ...settings(folder, options, outfile), ...bundling });
  expect([warnings, folder.node(outfile)]).toEqual([[], '12,34\n']);
});

test('the code and the declarations are those of the command', async () => {
  const folder = project();
  folder.einloom('compile', 'dot.tn', '--target', 'wgsl', '--out', 'made');
  await build(settings(folder, { target: 'wgsl', declarations: true }));
  expect(String(folder.read('out.js'))).toContain(folder.read('made/dot.wgsl').toString('base64'));
  expect(folder.read('dot.d.tn.ts')).toEqual(folder.read('made/dot.d.ts'));
});

test('TypeScript finds the declarations, which are rewritten only when they change and are ours', async () => {
  const folder = project();
  const rebuild = () => build(settings(folder, { declarations: true }));
  await rebuild();
  folder.write('wrong.ts', "import { load } from './dot.tn';\n// @ts-expect-error\nload({ params: {} });");
  const flags = ['--strict', '--noEmit', '--allowArbitraryExtensions', '--module', 'nodenext'];
  folder.node(join(ROOT, 'node_modules/typescript/bin/tsc'), ...flags, 'main.ts', 'wrong.ts');
  const { ino } = statSync(join(folder.path, 'dot.d.tn.ts'));
  await rebuild();
  expect(statSync(join(folder.path, 'dot.d.tn.ts')).ino).toBe(ino);
  folder.write('dot.d.tn.ts', '// Mine.');
  await expect(rebuild()).rejects.toThrow('not overwritten');
  expect(String(folder.read('dot.d.tn.ts'))).toBe('// Mine.');
});

test('a mistake is a message at its place, in bytes', async () => {
  const lineText = 'output σ[n] = x[n, i] * W[i]';
  const folder = project(SPEC.replace(/output.*/, lineText).replaceAll('\n', '\r\n'));
  const { errors } = await build(settings(folder)).catch((failure) => failure);
  expect(errors).toMatchObject([{ location: { file: 'dot.tn', line: 4, column: 25, lineText } }]);
  expect(errors[0].text).toMatch(/^[^\n:]*'W'[^\n]*Did you mean 'w'\?$/);
});

test('watch mode rebuilds when a wrong spec is put right', async () => {
  const folder = project('input x[');
  const counts: number[] = [];
  const options = settings(folder);
  options.plugins.push({ name: 'count', setup: ({ onEnd }) => onEnd(({ errors }) => void counts.push(errors.length)) });
  const watcher = await context(options);
  onTestFinished(() => watcher.dispose());
  await watcher.watch();
  await vi.waitFor(() => expect(counts).toEqual([1]), 20_000);
  folder.write('dot.tn', SPEC);
  await vi.waitFor(() => expect(counts.at(-1)).toBe(0), 20_000);
  expect(folder.node('out.js')).toBe('12,34\n');
});

test('a filter leaves other specs to other plugins', async () => {
  await expect(build(settings(project(), { filter: /\.gpu\.tn$/ }))).rejects.toThrow('No loader');
});

test.each([
  [{ traget: 'wgsl' }, "Did you mean 'target'?"],
  [{ target: 'webgpu' }, "'wasm' or 'wgsl'"],
  [{ target: 'wgsl', threads: 2 }, '`threads` does not apply'],
  [{ filter: '*.tn' }, 'RegExp'],
])('%j is refused', (options, message) => {
  expect(() => einloomPlugin(options)).toThrow(message);
});

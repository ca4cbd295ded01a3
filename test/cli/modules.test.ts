import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { deserialize, serialize } from 'node:v8';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { compile, ones, type Tensor } from '../../src/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { samplesFor, sampleValues } from '../../src/testing/samples.js';
import { RECURRENT } from '../support/loops.js';
import { example, Folder, ROOT } from './support.js';

/** Runs twice, so that the second run sees the state that the first left. */
const DRIVER = `
import { readFileSync, writeFileSync } from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { load } from './kernel.js';
const { inputs, ...options } = deserialize(readFileSync('given'));
const kernel = await load(options);
kernel.runSync(inputs);
const results = [await kernel.run(inputs), await kernel.getState()].flatMap(Object.entries);
writeFileSync('results', serialize({ results, threads: kernel.threads }));
`;

const ODD_NAMES = ['__proto__', '*/ throw 1 /*', "it's `x` </script>", 'say "λ" \\'];
const [PROTO, COMMENT, TEMPLATE, QUOTES] = ODD_NAMES.map((name) => JSON.stringify(name));
const ODD_SPEC = `dim ${COMMENT} ~ 3
input ${PROTO}[${COMMENT}]
param ${TEMPLATE}[]
output ${QUOTES}[${COMMENT}] = ${PROTO}[${COMMENT}] * ${TEMPLATE}[]
output ${PROTO} = ${PROTO}, ${COMMENT} = ${TEMPLATE}`;

const STORED_SPEC = `dim n ~ 5, i = 7, o = 9
input x[n, i]
param a[i, o]: f16, b[i, o]: bf16, c[i, o]: i8, d[i, o]: i4, e[i, o]: i6
output y[n, o] = x[n, i] * (a[i, o] + b[i, o] + c[i, o] / 128 + d[i, o] + e[i, o] / 4)`;

function generated(spec: string, ...flags: string[]): Folder {
  const folder = new Folder({ 'kernel.tn': spec });
  folder.einloom('compile', 'kernel.tn', '--target', 'wasm', '--out', '.', ...flags);
  return folder;
}

function expectClose(actual: Tensor, expected: Tensor, tolerance: number): void {
  expect({ ...actual, data: [] }).toEqual({ ...expected, data: [] });
  const [found, wanted] = [[...actual.data], [...expected.data]];
  const largest = (values: number[]) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  expect(largest(found.map((value, at) => value - wanted[at]))).toBeLessThanOrEqual(tolerance * largest(wanted));
}

/** Runs the module in a process of its own, and compares its outputs and state with the reference's. */
async function expectAgreement(folder: Folder, dims: Record<string, number>): Promise<{ count: number }> {
  const spec = folder.read('kernel.tn').toString();
  const program = parseSpec(spec);
  const samples = sampleValues(program, { seed: 1, dims: new Map(Object.entries(dims)) });
  const [inputs, params, state] = (['input', 'param', 'state'] as const).map((role) =>
    samplesFor(program, samples, role),
  );
  folder.write('given', serialize({ inputs, params, state }));
  folder.node('--input-type=module', '--eval', DRIVER);
  const { results, threads } = deserialize(folder.read('results'));
  const reference = await compile(spec, { params, state, backend: 'reference' });
  if (program.updates.length > 0) reference.runSync(inputs);
  const expected = [reference.runSync(inputs), await reference.getState()].flatMap(Object.entries);
  expect(results.map(([name]: string[]) => name)).toEqual(expected.map(([name]) => name));
  for (const [at, [, tensor]] of expected.entries()) expectClose(results[at][1], tensor, 1e-3);
  return threads;
}

test.each([
  ['kronecker-pooling.tn', { n: 5 }],
  ['mode-products.tn', {}],
  ['tt-layer.tn', { batch: 3 }],
  ['cp-convolution.tn', { n: 1 }],
  ['training-step.tn', { n: 7 }],
])('the module of %s agrees with the reference', async (name, dims) => {
  await expectAgreement(generated(example(name)), dims);
});

test('a module reads stored params', async () => {
  await expectAgreement(generated(STORED_SPEC), { n: 2 });
});

test('a module takes and gives complex tensors, and its types say so', async () => {
  const folder = generated(`dim n ~ 4, i = 3
input x[n, i]: c64
param w[i]: c128
state total[]: c128
output y[n] = x[n, i] * w[i]
update total[] = total + y[n]`);
  await expectAgreement(folder, { n: 5 });
  typeCheck(
    folder,
    `declare const { y }: import('./kernel.js').Outputs;\ny satisfies { dtype: 'c128'; data: Float64Array };`,
  );
});

test('a module runs loops of any length', async () => {
  await expectAgreement(generated(RECURRENT), { t: 9 });
});

test('a module runs on two threads', async () => {
  const threads = await expectAgreement(generated(example('tt-layer.tn'), '--threads', '2'), { batch: 17 });
  expect(threads).toEqual({ count: 2 });
});

test('odd names stay text, in the module and in its declarations', async () => {
  const folder = generated(ODD_SPEC);
  await expectAgreement(folder, {});
  expect(folder.read('kernel.js').toString()).not.toContain('</script>');
  const reads = [PROTO, COMMENT, QUOTES].map((name) => `results[${name}].data satisfies Float32Array;`);
  typeCheck(folder, `declare const results: import('./kernel.js').Outputs;\n${reads.join('\n')}`);
});

function typeCheck(folder: Folder, program: string): void {
  folder.write('use.ts', program);
  const flags = ['--strict', '--noEmit', '--module', 'nodenext', '--target', 'es2022'];
  folder.node(join(ROOT, 'node_modules/typescript/bin/tsc'), ...flags, 'use.ts');
}

test('the declarations carry names and types', () => {
  typeCheck(
    generated(example('training-step.tn'), '--threads', '2'),
    `import { load } from './kernel.js';
const x = { data: new Float32Array(), shape: [0] };
const labels = { data: new Int32Array(), shape: [0] };
const kernel = await load({ state: { w: x }, threads: 1 });
kernel.runSync({ x, labels, rate: x }).loss.data satisfies Float32Array;
// @ts-expect-error
kernel.runSync({ x, labels });
// @ts-expect-error
kernel.runSync({ x, labels: x, rate: x });
// @ts-expect-error
(await kernel.getState()).weights;`,
  );
});

test('a module checks what it is given', async () => {
  const folder = generated('dim n ~ 4, i = 2\ninput x[n, i]\nparam w[i]\noutput y[n] = x[n, i] * w[i]');
  const { load } = await import(pathToFileURL(join(folder.path, 'kernel.js')).href);
  const [params, source] = [{ w: ones([2]) }, folder.read('kernel.wasm')];
  await expect(load({ source })).rejects.toThrow("'w'");
  await expect(load({ params, source, thread: 2 })).rejects.toThrow("no option 'thread'");
  await expect(load({ params, source: source.subarray(1) })).rejects.toThrow('not the file that was generated');
  await expect(load({ params, source: join(folder.path, 'gone.wasm') })).rejects.toMatchObject({ code: 'file' });
  const kernel = await load({ params, source });
  expect(() => kernel.runSync({ x: ones([2, 3]) })).toThrow("Input 'x' must have shape [n, 2]");
  expect(() => kernel.runSync({ x: { data: new Float32Array(3), shape: [2, 2] } })).toThrow('its data has 3');
  expect(kernel.runSync({ x: ones([1, 2]) }).y.data).toEqual(Float32Array.of(2));
});

test('the TT layer imports nothing, and is at most 15 KB gzipped', () => {
  const folder = generated(example('tt-layer.tn'));
  expect(folder.read('kernel.js').toString()).not.toMatch(/\bimport\s*(\(\s*["'`]|[\w{*"'])|\brequire\(/);
  const sizes = ['kernel.js', 'kernel.wasm'].map((name) => gzipSync(folder.read(name)).length);
  expect(sizes[0] + sizes[1]).toBeLessThanOrEqual(15_000);
});

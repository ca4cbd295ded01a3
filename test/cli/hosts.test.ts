import { expect, test } from 'vitest';
import { ones, toArray } from '../../src/index.js';
import { writeModel } from '../../src/io/index.js';
import { createModel } from '../../src/nn/index.js';
import { Folder } from './support.js';

const SCALED = 'dim i = 2\ninput x[i]\nparam w[i]\nstate s[i]\noutput y[i] = w[i] * x[i] + s[i]\nupdate s[i] = x[i]';
const PRODUCT = 'dim i = 256, j = 256, k = 256\ninput a[i, j]\noutput y[i, k] = a[i, j] * a[j, k]';

const PRELUDE = `
import { readFileSync } from 'node:fs';
const vector = (...values) => ({ data: Float32Array.from(values), shape: [values.length] });
const failure = (action) => (async () => action())().then(() => 'no error', ({ code, message }) => code + ': ' + message);
const forbid = (owner, name, Refusal) => {
  const refuse = () => { throw new Refusal('not allowed here'); };
  owner[name] = new Proxy(owner[name], { construct: refuse, apply: refuse });
};`;

/** As on Cloudflare Workers: nothing may be compiled, there is no registry, and the module has no address. */
const WORKER = `
const compiled = (name) => new WebAssembly.Module(readFileSync(name + '.wasm'));
const [source, other] = [compiled('kernel'), compiled('other')];
const bytes = readFileSync('kernel.wasm');
for (const name of ['Module', 'compile']) forbid(WebAssembly, name, WebAssembly.CompileError);
delete globalThis.FinalizationRegistry;
const text = readFileSync('kernel.js', 'utf8').replaceAll('import.meta.url', 'undefined');
const { load } = await import('data:text/javascript;base64,' + Buffer.from(text).toString('base64'));`;

/** What a script gives to `report`, when it runs beside the module that is made from a file. */
function reported(file: string, contents: string | Uint8Array, script: string, ...flags: string[]): unknown {
  const folder = new Folder({ [file]: contents, 'other.tn': SCALED.replace('+', '-') });
  folder.einloom('compile', file, '--out', '.', ...flags);
  if (script.includes(WORKER)) folder.einloom('compile', 'other.tn', '--out', '.');
  folder.write('main.js', `${PRELUDE}\nconst report = (...values) => console.log(JSON.stringify(values));\n${script}`);
  return JSON.parse(folder.node('main.js'));
}

test('load takes a WebAssembly.Module where nothing may be compiled, and explains all else', () => {
  const script = `${WORKER}
    const params = { w: vector(2, 3) };
    const kernel = await load({ source, params });
    const wrong = [undefined, bytes, other, Promise.resolve(source)].map((source) => failure(() => load({ source, params })));
    report([...kernel.runSync({ x: vector(1, 2) }).y.data], ...(await Promise.all(wrong)));`;
  expect(reported('kernel.tn', SCALED, script)).toEqual([
    [2, 6],
    expect.stringMatching(/^file: .*no address.*`source`/),
    expect.stringMatching(/^unsupported: .*Cloudflare Workers.*`source`/),
    expect.stringMatching(/^file: The given source is not the file/),
    expect.stringMatching(/^argument: .*WebAssembly.Module, but is a Promise/),
  ]);
});

test("a model's weights can be given as an ArrayBuffer beside its module", () => {
  const model = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 2 }) }), { inputs: { x: [1, 2] } });
  const script = `${WORKER}
    const weights = new Uint8Array(readFileSync('kernel.weights'));
    const pending = load({ source, weights: weights.buffer });
    weights.fill(0);
    report([...(await pending).runSync({ x: { ...vector(1, 1), shape: [1, 2] } }).y.data]);`;
  expect(reported('kernel.safetensors', writeModel(model), script)).toEqual(
    toArray(model.apply({ x: ones([1, 2]) }).y),
  );
});

test('a module for threads runs on one, and says why, when it is given compiled', () => {
  const script = `${WORKER}
    const kernel = await load({ source });
    report(kernel.runSync({ a: { data: new Float32Array(65536).fill(1), shape: [256, 256] } }).y.data[0], kernel.threads);`;
  const threads = { count: 1, reason: expect.stringContaining('bytes') };
  expect(reported('kernel.tn', PRODUCT, script, '--threads', '2')).toEqual([256, threads]);
});

test.each([[[]], [['--threads', '2']]])('load copies at once, and compiles asynchronously, with %j', (flags) => {
  const script = `
    for (const name of ['Module', 'Instance']) forbid(WebAssembly, name, RangeError);
    const { load } = await import('./kernel.js');
    const [w, s] = [vector(2, 3), vector(10, 20)];
    const pending = load({ params: { w: { data: w.data, dims: [2] } }, state: { s } });
    for (const { data } of [w, s]) data.fill(0);
    report([...(await pending).runSync({ x: { ...vector(2, 1), stride: [-1], offset: 1 } }).y.data]);`;
  expect(reported('kernel.tn', SCALED, script, ...flags)).toEqual([[12, 26]]);
});

test('a module that runs out of memory names the intermediate and the hint', () => {
  const spec = 'dim t ~ 8, s = t, d = 64, e = 64\ninput x[t, d]\noutput y[t, e] = x[t, d] * x[s, d] * x[s, e]';
  const script = `
    const kernel = await (await import('./kernel.js')).load();
    report(await failure(() => kernel.runSync({ x: { data: new Float32Array(40000 * 64), shape: [40000, 64] } })));`;
  const message = /^memory: .*intermediate.*\[40000, 40000\].*hint t ~ 8.*Generate it with hints nearer/;
  expect(reported('kernel.tn', spec, script)).toEqual([expect.stringMatching(message)]);
});

// Names that mean something to JavaScript, TypeScript or WGSL mean nothing to einloom.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { standaloneFiles } from '../../src/codegen/standalone/module.js';
import { compile, dim, einsum, mul, ones, tensor, toArray } from '../../src/index.js';
import { readModel, readNpy, readNpz, writeModel, writeNpz } from '../../src/io/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { createModel, fit, lowRankWeight, predict, restructure, squaredError } from '../../src/nn/index.js';
import { buildModule } from '../../src/runtime/standalone/build.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { expectClose, noise } from '../support/tensors.js';
import { Folder, ROOT } from './support.js';

const NAMES = 'constructor __proto__ class fn toString then var main f32 let __ _ length λ Größe'.split(' ');
const named = (value) => Object.fromEntries(NAMES.map((name, at) => [name, value(at, name)]));
const arraysOf = (tensors) => Object.entries(tensors).map(([name, value]) => [name, toArray(value)]);

const VALUES = named((at) => tensor([at, 1]));
const DOUBLED = arraysOf(named((at) => tensor([2 * at, 2])));

/** Each name is a dim, an index, a tensor of this role, and an output. */
function specFor(role: string): string {
  const statements = (name: string): string[] => [
    `dim ${name} ${role === 'input' ? '~' : '='} 2`,
    `${role} ${name}[${name}]`,
    ...(role === 'state' ? ['output', 'update'] : ['output']).map(
      (end) => `${end} ${name}[${name}] = 2 * ${name}[${name}]`,
    ),
  ];
  return NAMES.flatMap(statements).join('\n');
}

const ROLES = ['input', 'param', 'state'];

async function expectWorking(role: string, load): Promise<void> {
  const kernel = await load({ input: {}, param: { params: VALUES }, state: { state: VALUES } }[role]);
  expect(arraysOf(await kernel.run(role === 'input' ? VALUES : {}))).toEqual(DOUBLED);
  expect(arraysOf(await kernel.getState())).toEqual(role === 'state' ? DOUBLED : []);
  kernel.dispose();
}

const FILES = { input: 'constructor', param: '__proto__', state: 'then' };

function generate(target: string): Folder {
  const hostOf = (flavour: string): string => readFileSync(join(ROOT, `dist/hosts/${flavour}.js`), 'utf8');
  const files = ROLES.flatMap((role) => [
    ...standaloneFiles({ ...buildModule(parseSpec(specFor(role)), { target }, hostOf), name: FILES[role] }),
  ]);
  return new Folder(Object.fromEntries(files));
}

const urlOf = (folder: Folder, role: string): string => pathToFileURL(join(folder.path, `${FILES[role]}.js`)).href;

async function expectWorkingModules(target: string, options = {}): Promise<void> {
  const folder = generate(target);
  for (const role of ROLES) {
    const { load } = await import(urlOf(folder, role));
    await expectWorking(role, (bound) => load({ ...bound, ...options }));
  }
  const uses = ROLES.map((role, at) => `import * as m${at} from './${FILES[role]}.js';`);
  folder.write(
    'use.ts',
    `${uses.join('\n')}
declare const all: m0.Inputs;
const results = await (await m0.load()).run(all);
${NAMES.map((name) => `results.${name}.data satisfies Float32Array;`).join('\n')}
await m1.load({ params: all });
const stateful = await m2.load({ state: { fn: all.fn } });
stateful.setState({ then: all.then });
(await stateful.run({}, { out: { λ: all.λ } })).toString.data satisfies Float32Array;
// @ts-expect-error
stateful.setState({ toString: 1 });`,
  );
  const flags = ['--strict', '--noEmit', '--module', 'nodenext', '--target', 'es2022', '--skipDefaultLibCheck'];
  folder.node(join(ROOT, 'node_modules/typescript/bin/tsc'), ...flags, 'use.ts');
}

test.each(['wasm', 'reference'])('they work in every role on %s', async (backend) => {
  for (const role of ROLES) await expectWorking(role, (bound) => compile(specFor(role), { ...bound, backend }));
});

test('they work in WASM modules and their declarations', () => expectWorkingModules('wasm'));

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

describeUnless(missing, 'odd names on WebGPU', () => {
  test('work in every role', async () => {
    for (const role of ROLES)
      await expectWorking(role, (bound) => compile(specFor(role), { ...bound, backend: 'webgpu', device }));
  });

  test('work in modules and their declarations', () => expectWorkingModules('wgsl', { device }));
});

test('they work in traced functions, expressions and sizes', async () => {
  const inputs = named((_, name) => [dim(name, 2)]);
  await expectWorking('input', () => compile((values) => named((_, name) => mul(values[name], 2)), { inputs }));
  const [shape, sizes] = [NAMES.map((_, at) => (at < 2 ? 2 : 1)), named((at) => (at < 2 ? 2 : 1))];
  expect(einsum(`[(${NAMES.join(' ')})] -> [${NAMES}]`, ones([4]), { sizes }).shape).toEqual(shape);
  expect(einsum({ inputs: [[]], output: NAMES }, tensor(1), { sizes }).shape).toEqual(shape);
});

test('they work in the files of the command', () => {
  const folder = new Folder({ 'toString.tn': specFor('input'), 'all.npz': writeNpz(VALUES) });
  expect([...readNpz(folder.read('all.npz')).keys()]).toEqual(NAMES);
  folder.einloom('run', 'toString.tn', 'all.npz', '--out', 'class');
  expect(arraysOf(named((_, name) => readNpy(folder.read(`class/${name}.npy`))))).toEqual(DOUBLED);
});

test('they work as layers and parameters, through training, restructuring and saving', async () => {
  const build = ([x, y, first, second, gain, target]) => {
    const model = createModel(
      (inputs, net) => {
        const hidden = mul(net.dense(first, inputs[x], { outputs: 2 }), net.parameter(gain, ones([2])));
        return { [y]: net.dense(second, hidden, { outputs: 2 }) };
      },
      { inputs: { [x]: [dim(x, 4), 2] } },
    );
    return { model, data: { [x]: noise([4, 2]), [target]: noise([4, 2], 2) } };
  };
  const some = [...NAMES.slice(0, 5), 'then'];
  for (const turn of some.keys()) {
    const names = some.map((_, at) => some[(at + turn) % some.length]);
    const [, y, first, , , target] = names;
    const { model, data } = build(names);
    const factorized = await restructure(model, { [first]: lowRankWeight({ rank: 1 }) }, { project: false });
    const options = { loss: (values) => squaredError(values[y], values[target]), batchSize: 4, backend: 'reference' };
    const trained = (await fit(factorized, data, options)).model;
    const saved = readModel(writeModel(trained));
    expect([saved.parameters, saved.training]).toEqual([trained.parameters, trained.training]);
    expectClose((await predict(saved, data, { backend: 'reference' }))[y], (await predict(trained, data))[y]);
  }
});

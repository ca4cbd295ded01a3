import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join, sep } from 'node:path';
import { expect, test } from 'vitest';
import { parseSpec } from '../src/ir/notation/spec.js';
import { encodeOnnx } from '../src/onnx/file.js';
import { makeNode } from '../src/onnx/nodes.js';
import { Folder, ROOT } from './cli/support.js';
import { modelOf } from './onnx/support.js';
import { execute } from './support/c-library.js';
import { IS_THOROUGH } from './support/effort.js';
import { describeUnless, requestDevice } from './support/gpu.js';
import { describeNative, describeWith } from './support/native.js';
import { noise } from './support/tensors.js';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name.replaceAll(sep, '/')}`),
];

/** The place and the text of each fence in this language. */
function fences(language: string, pages = PAGES): [string, string][] {
  return pages.flatMap((page) => {
    const text = readFileSync(join(ROOT, page), 'utf8');
    return [...text.matchAll(/^( *)```(\w*)[^\n]*\n(.*?)^\1```/gms)]
      .filter((match) => match[2] === language)
      .map((match): [string, string] => [`${page}:${text.slice(0, match.index).split('\n').length}`, match[3]]);
  });
}

/** The programs of a page share a process, which saves starting and warming one for each. In CI each also runs alone. */
const GROUPS = IS_THOROUGH
  ? fences('js').map((fence) => [fence[0], [fence]] as const)
  : PAGES.map((page) => [page, fences('js', [page])] as const).filter(([, programs]) => programs.length > 0);

const MODEL = encodeOnnx(
  modelOf({
    nodes: [makeNode('MatMul', ['x', 'hidden'], ['h']), makeNode('MatMul', ['h', 'classes'], ['y'])],
    inputs: { x: ['n', 47] },
    initializers: { hidden: noise([47, 47]), classes: noise([47, 2]) },
  }),
);

/** In an empty project that has the package installed, and the examples, their modules and an ONNX model at hand. */
function expectToRun(_, programs): void {
  const files = programs.map(([place, program]) => [`${place.replace(/\W/g, '-')}.js`, program]);
  const main = files.map(([name]) => `await import('./${name}');\n`).join('');
  const folder = new Folder({ ...Object.fromEntries(files), 'main.js': main, 'model.onnx': MODEL });
  mkdirSync(join(folder.path, 'node_modules'));
  const links = {
    'node_modules/einloom': '.',
    'node_modules/esbuild': 'node_modules/esbuild',
    'node_modules/fast-check': 'node_modules/fast-check',
    examples: 'examples',
    'kernels-generated': 'kernels-generated',
    kernels: 'kernels-generated/wasm',
  };
  for (const [link, target] of Object.entries(links))
    symlinkSync(join(ROOT, target), join(folder.path, link), 'junction');
  folder.node('main.js');
}

const needsGpu = ([place]): boolean => place.startsWith('docs/webgpu.md');

const NATIVE = 'docs/native.md';
const needsCompiler = ([place]): boolean => place.startsWith(NATIVE);

test.each(GROUPS.filter((group) => !needsGpu(group) && !needsCompiler(group)))('the programs at %s run', expectToRun);

describeNative("the manual's native programs", () => {
  test.each(GROUPS.filter(needsCompiler))('at %s run', expectToRun);
});

describeWith(['cc', 'python3'], "the manual's C library", () => {
  test('prints what the comments say, from C and from Python', () => {
    const files = readFileSync(join(ROOT, NATIVE), 'utf8').matchAll(/^```\w+ title="(.+?)"\n(.*?)^```/gms);
    const folder = new Folder(Object.fromEntries([...files].map(([, name, text]) => [name, text])));
    const lines = fences('sh', [NATIVE]).flatMap(([, text]) => text.trim().split('\n'));
    expect(lines.filter((line) => line.includes(' # '))).toHaveLength(2);
    for (const [command, expected] of lines.map((line) => line.split(' # '))) {
      const [name, ...args] = command.split(' ');
      const printed = name === 'einloom' ? folder.einloom(...args) : execute([name, ...args], { cwd: folder.path });
      if (expected) expect(String(printed).trim()).toBe(expected);
    }
  });
});

const missing = await requestDevice().then(
  (device) => device.destroy(),
  (error) => error.message,
);

describeUnless(missing, "the manual's WebGPU programs", () => {
  test.each(GROUPS.filter(needsGpu))('at %s run', expectToRun);
});

test.each(fences('tn'))('the spec at %s parses', (_, spec) => {
  expect(() => parseSpec(spec)).not.toThrow();
});

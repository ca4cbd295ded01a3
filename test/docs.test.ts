import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join, sep } from 'node:path';
import { transformSync } from 'esbuild';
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

interface Fence {
  readonly page: string;
  /** The line of the page on which the fence opens. */
  readonly line: number;
  readonly language: string;
  /** What follows the language: `title="FILE"` for a file of a walk-through, `not-run` for a program that is only type-checked. */
  readonly marks: string;
  readonly text: string;
}

const FENCES: Fence[] = PAGES.flatMap((page) => {
  const markdown = readFileSync(join(ROOT, page), 'utf8');
  return [...markdown.matchAll(/^( *)```(\w*)([^\n]*)\n(.*?)^\1```/gms)].map((match) => {
    const [, , language, marks, text] = match;
    return { page, line: markdown.slice(0, match.index).split('\n').length, language, marks, text };
  });
});

const placeOf = ({ page, line }: Fence): string => `${page}:${line}`;
const stemOf = (fence: Fence): string => placeOf(fence).replace(/\W/g, '-');
const titleOf = ({ marks }: Fence): string | undefined => marks.match(/title="(.+?)"/)?.[1];
/** With as many lines before it as on its page, so that an error has the page's line number. */
const sourceOf = ({ line, text }: Fence): string => `${'\n'.repeat(line)}${text}export {};\n`;

const PROGRAMS = FENCES.filter((fence) => ['js', 'ts'].includes(fence.language) && !titleOf(fence));
const RUNNABLE = PROGRAMS.filter(({ marks }) => !marks.includes('not-run'));

/** The programs of a page share a process, which saves starting and warming one for each. In CI each also runs alone. */
const GROUPS = IS_THOROUGH
  ? RUNNABLE.map((fence) => [placeOf(fence), [fence]] as const)
  : PAGES.map((page) => [page, RUNNABLE.filter((fence) => fence.page === page)] as const).filter(
      ([, programs]) => programs.length > 0,
    );

const MODEL = encodeOnnx(
  modelOf({
    nodes: [makeNode('MatMul', ['x', 'hidden'], ['h']), makeNode('MatMul', ['h', 'classes'], ['y'])],
    inputs: { x: ['n', 47] },
    initializers: { hidden: noise([47, 47]), classes: noise([47, 2]) },
  }),
);

/** A user's strict project. Node can run what passes it without a compiler. */
const TSCONFIG = {
  compilerOptions: {
    target: 'ES2023',
    module: 'NodeNext',
    types: ['node', '@webgpu/types'],
    strict: true,
    verbatimModuleSyntax: true,
    erasableSyntaxOnly: true,
    skipLibCheck: true,
    noEmit: true,
  },
  include: ['*.ts'],
};

/** An empty project that has the built package installed, and the examples, their modules and an ONNX model at hand. */
function createProject(files: Record<string, string>): Folder {
  const folder = new Folder({ ...files, 'model.onnx': MODEL, 'tsconfig.json': JSON.stringify(TSCONFIG) });
  const link = (path: string, target: string) => symlinkSync(join(ROOT, target), join(folder.path, path), 'junction');
  mkdirSync(join(folder.path, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules'))) {
    if (!name.startsWith('.')) link(`node_modules/${name}`, `node_modules/${name}`);
  }
  link('node_modules/einloom', '.');
  link('examples', 'examples');
  link('kernels-generated', 'kernels-generated');
  link('kernels', 'kernels-generated/wasm');
  return folder;
}

function expectToRun(_: string, programs: readonly Fence[]): void {
  const files = programs.map((fence) => [`${stemOf(fence)}.js`, transformSync(fence.text, { loader: 'ts' }).code]);
  const main = files.map(([name]) => `await import('./${name}');\n`).join('');
  createProject({ ...Object.fromEntries(files), 'main.js': main }).node('main.js');
}

test("the TypeScript examples pass a strict compiler, against the built package's types", () => {
  const programs = PROGRAMS.filter(({ language }) => language === 'ts');
  const folder = createProject(Object.fromEntries(programs.map((fence) => [`${stemOf(fence)}.ts`, sourceOf(fence)])));
  folder.node('node_modules/typescript/bin/tsc');
});

const needsGpu = ([place]): boolean => place.startsWith('docs/webgpu.md');

const NATIVE = 'docs/native.md';
const needsCompiler = ([place]): boolean => place.startsWith(NATIVE);

test.each(GROUPS.filter((group) => !needsGpu(group) && !needsCompiler(group)))('the programs at %s run', expectToRun);

describeNative("the manual's native programs", () => {
  test.each(GROUPS.filter(needsCompiler))('at %s run', expectToRun);
});

describeWith(['cc', 'python3'], "the manual's C library", () => {
  test('prints what the comments say, from C and from Python', () => {
    const fences = FENCES.filter(({ page }) => page === NATIVE);
    const folder = new Folder(Object.fromEntries(fences.filter(titleOf).map((fence) => [titleOf(fence), fence.text])));
    const lines = fences.filter(({ language }) => language === 'sh').flatMap(({ text }) => text.trim().split('\n'));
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

const SPECS = FENCES.filter(({ language }) => language === 'tn').map((fence) => [placeOf(fence), fence.text]);

test.each(SPECS)('the spec at %s parses', (_, spec) => {
  expect(() => parseSpec(spec)).not.toThrow();
});

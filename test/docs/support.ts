/** The manual's pages and their code blocks, and a project in which to try them. */

import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join, sep } from 'node:path';
import { transformSync } from 'esbuild';
import { encodeOnnx } from '../../src/onnx/file.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { Folder, ROOT } from '../cli/support.js';
import { modelOf } from '../onnx/support.js';
import { noise } from '../support/tensors.js';

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name.replaceAll(sep, '/')}`),
];

export const readPage = (page: string): string => readFileSync(join(ROOT, page), 'utf8');

export interface Fence {
  readonly page: string;
  /** The line of the page on which the fence opens. */
  readonly line: number;
  readonly language: string;
  /**
   * What follows the language. `title="FILE"` is a file of a walk-through, and `not-run` a program that is only
   * type-checked, or commands that are left out. `output` is what the commands before it print, and with `varies` its
   * numbers may differ.
   */
  readonly marks: string;
  readonly text: string;
}

export const FENCES: Fence[] = PAGES.flatMap((page) => {
  const markdown = readPage(page);
  return [...markdown.matchAll(/^( *)```(\w*)([^\n]*)\n(.*?)^\1```/gms)].map((match) => {
    const [, , language, marks, text] = match;
    return { page, line: markdown.slice(0, match.index).split('\n').length, language, marks, text };
  });
});

export const placeOf = ({ page, line }: Fence): string => `${page}:${line}`;
export const titleOf = ({ marks }: Fence): string | undefined => marks.match(/title="(.+?)"/)?.[1];

export const withoutTypes = (source: string): string => transformSync(source, { loader: 'ts' }).code;

/** What the examples know as `model.onnx`. */
export const MODEL = encodeOnnx(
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
    allowImportingTsExtensions: true,
    skipLibCheck: true,
    noEmit: true,
  },
  include: ['*.ts'],
};

/** An empty project that has the built package installed, and the examples and their modules at hand. */
export function createProject(files: Record<string, string | Uint8Array> = {}): Folder {
  const folder = new Folder({ ...files, 'tsconfig.json': JSON.stringify(TSCONFIG) });
  const link = (path: string, target: string) => symlinkSync(join(ROOT, target), join(folder.path, path), 'junction');
  mkdirSync(join(folder.path, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules'))) {
    if (!name.startsWith('.')) link(`node_modules/${name}`, `node_modules/${name}`);
  }
  link('node_modules/einloom', '.');
  link('examples', 'examples');
  link('kernels-generated', 'kernels-generated');
  // A copy, since examples also write there.
  cpSync(join(ROOT, 'kernels-generated/wasm'), join(folder.path, 'kernels'), { recursive: true });
  return folder;
}

export function expectToCompile(project: Folder): void {
  project.node('node_modules/typescript/bin/tsc');
}

import { readdirSync, readFileSync } from 'node:fs';
import { builtinModules } from 'node:module';
import { posix, sep } from 'node:path';
import { expect, test } from 'vitest';

/** Each may import only from those before it. The main entry point gathers the layers up to `ops`. */
const LAYERS = [
  'base',
  'plan',
  'ir',
  'codegen',
  'diagram',
  'runtime',
  'ops',
  'index',
  'linalg',
  'decompose',
  'nn',
  'io',
  'onnx',
  'compress',
  'testing',
  'cli',
];

const SOURCE = new URL('../src/', import.meta.url);
const FILES = (readdirSync(SOURCE, { recursive: true }) as string[])
  .map((path) => path.replaceAll(sep, '/'))
  .filter((path) => path.endsWith('.ts'));

const STATIC = /^(?:import|export)\s(?:[^;']*?\sfrom\s)?'([^']+)'/gm;
const DYNAMIC = /\bimport\('([^']+)'\)/g;

/** The entry point `einloom/io` gathers `onnx` too. */
const layerOf = (path: string): number => LAYERS.indexOf(/^io\/index\./.test(path) ? 'onnx' : path.split(/[/.]/)[0]);

function imports(pattern: RegExp): { file: string; specifier: string }[] {
  return FILES.flatMap((file) =>
    [...readFileSync(new URL(file, SOURCE), 'utf8').matchAll(pattern)].map(([, specifier]) => ({ file, specifier })),
  );
}

test('every file belongs to a layer', () => {
  expect(FILES.filter((file) => layerOf(file) < 0)).toEqual([]);
});

test('imports only point to earlier layers', () => {
  const relative = [...imports(STATIC), ...imports(DYNAMIC)].filter(({ specifier }) => specifier.startsWith('.'));
  expect(relative.length).toBeGreaterThan(FILES.length);
  const wrong = relative.filter(({ file, specifier }) => layerOf(posix.join(file, '..', specifier)) > layerOf(file));
  expect(wrong).toEqual([]);
});

/** A cycle of imports, as the files along it, if there is one. */
function findCycle(importsOf: ReadonlyMap<string, readonly string[]>): string[] | undefined {
  const cleared = new Set<string>();
  const visit = (file: string, path: readonly string[]): string[] | undefined => {
    if (path.includes(file)) return [...path.slice(path.indexOf(file)), file];
    if (cleared.has(file)) return undefined;
    for (const imported of importsOf.get(file) ?? []) {
      const cycle = visit(imported, [...path, file]);
      if (cycle) return cycle;
    }
    cleared.add(file);
    return undefined;
  };
  return [...importsOf.keys()].map((file) => visit(file, [])).find(Boolean);
}

test('no files import each other in a cycle, even for types alone', () => {
  const importsOf = new Map(FILES.map((file): [string, string[]] => [file, []]));
  for (const { file, specifier } of [...imports(STATIC), ...imports(DYNAMIC)]) {
    if (specifier.startsWith('.')) importsOf.get(file)?.push(posix.join(file, '..', specifier).replace(/js$/, 'ts'));
  }
  expect(findCycle(importsOf)).toBeUndefined();
  // `ir/node.ts` takes only types from `ir/elementwise.ts`.
  importsOf.get('ir/elementwise.ts')?.push('ir/node.ts');
  expect(findCycle(importsOf)).toContain('ir/elementwise.ts');
});

test("only the command and the native back end import Node's modules statically", () => {
  const ofNode = imports(STATIC).filter(
    ({ specifier }) => /^node:/.test(specifier) || builtinModules.includes(specifier),
  );
  expect(ofNode.filter(({ file }) => !/^(cli|runtime\/native)\//.test(file))).toEqual([]);
});

test('the native back end is reached only as #native', () => {
  const inward = imports(STATIC).filter(({ file, specifier }) =>
    posix.join(file, '..', specifier).startsWith('runtime/native/'),
  );
  expect(inward.filter(({ file }) => !file.startsWith('runtime/native/'))).toEqual([]);
});

test('the main entry point needs no other package', () => {
  const ofPackages = imports(STATIC).filter(({ specifier }) => !/^(\.|#native$|node:)/.test(specifier));
  expect(ofPackages.filter(({ file }) => layerOf(file) <= LAYERS.indexOf('index'))).toEqual([]);
});

import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Project } from './support.js';

const program = (name: string): string => readFileSync(new URL(`programs/${name}.ts`, import.meta.url), 'utf8');

const LAYER =
  'dim i = 2\ndim j = 2\ninput x[i, j]\ninput z[i]: c64\noutput y[i, j] = 2 * x[i, j]\noutput w[i] = z[i] * z[i]\n';

function withModules(names: readonly string[]): Project {
  const files = Object.fromEntries(names.map((name) => [`${name}.ts`, program(name)]));
  const project = new Project({ ...files, 'layer.tn': LAYER });
  project.einloom('compile', 'layer.tn', '--out', 'wasm');
  project.einloom('compile', 'layer.tn', '--target', 'wgsl', '--out', 'wgsl');
  return project;
}

test('programs compile in a project that has no Symbol.dispose, under the strictest options', () => {
  const options = { lib: ['ES2022', 'DOM'], noUncheckedIndexedAccess: true, noEmit: true };
  withModules(['earlier', 'flow', 'readonly']).compile(options);
});

test('`using` disposes of kernels and of generated ones', () => {
  const project = withModules(['using']);
  project.compile({ lib: ['ES2022', 'DOM', 'ESNext.Disposable'] });
  expect(project.node('using.js')).toBe('2,0,0,2 disposed\n'.repeat(3));
});

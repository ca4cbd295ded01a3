import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import * as einloom from '../../src/index.js';
import * as linalg from '../../src/linalg/index.js';
import { execute } from '../support/c-library.js';
import { describeUnless } from '../support/gpu.js';
import { createProject, expectToCompile, FENCES, readPage, withoutTypes } from './support.js';

const PAGE = 'docs/from-numpy.md';
const setUpIn = (language: string) => FENCES.find((fence) => fence.page === PAGE && fence.language === language).text;

/** The rows of the tables under a heading. */
function rowsOf(heading: string): { python: string; typescript: string }[] {
  const section = readPage(PAGE)
    .split(/^## /m)
    .find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(/^\| `(.+)` \| `(.+)` \|$/gm)].map(([, python, typescript]) => ({ python, typescript }));
}

const LIBRARIES = [
  { name: 'NumPy', imports: 'import numpy' },
  { name: 'opt_einsum', imports: 'import opt_einsum as oe' },
  { name: 'einops', imports: 'from einops import einsum, rearrange, reduce, repeat' },
].map((library) => ({ ...library, rows: rowsOf(library.name) }));

const CHAIN = "chain = 'ij,jk,lk->il'";
const SHAPES = 'shapes = [[2, 3], [3, 4], [3, 4]]';

/** Both programs print a list with the shape and the elements of each value, complex ones as two parts. */
const typescriptFor = (rows): string => `
import { ${Object.keys(einloom)}, type Tensor } from 'einloom';
import { ${Object.keys(linalg)} } from 'einloom/linalg';
${setUpIn('ts').replace(/^import .*/, '')}
const ${CHAIN};
const ${SHAPES};
const values: unknown[] = [${rows.map(({ typescript }) => typescript)}];
const tensors = values.map((value) => ('data' in Object(value) ? (value as Tensor) : tensor(value as number[])));
console.log(JSON.stringify(tensors.map(({ shape, data }) => ({ shape, data: [...data] }))));`;

const pythonFor = ({ imports, rows }): string => `
import json
${imports}
${setUpIn('python')}
${CHAIN}
${SHAPES}
def flat(value):
    return (value.ravel().view(float) if np.iscomplexobj(value) else value.ravel().astype(float)).tolist()
values = map(np.array, [${rows.map(({ python }) => python)}])
print(json.dumps([{'shape': value.shape, 'data': flat(value)} for value in values]))`;

test('every translation passes a strict compiler', () => {
  expectToCompile(createProject({ 'rows.ts': typescriptFor(LIBRARIES.flatMap(({ rows }) => rows)) }));
});

for (const library of LIBRARIES) {
  const missing = spawnSync('python3', ['-c', library.imports]).status !== 0 && `Python lacks ${library.name}`;
  const compare = () =>
    test('give the same values', () => {
      const expected = JSON.parse(String(execute(['python3', '-c', pythonFor(library)])));
      const project = createProject({ 'rows.js': withoutTypes(typescriptFor(library.rows)) });
      const actual = JSON.parse(project.node('rows.js'));
      expect(expected.length).toBeGreaterThan(0);
      for (const [at, { shape, data }] of expected.entries()) {
        const close = data.map((value) => expect.closeTo(value, 4));
        expect.soft(actual[at], library.rows[at].typescript).toEqual({ shape, data: close });
      }
    });
  describeUnless(missing, `the translations from ${library.name}`, compare, 'EINLOOM_REQUIRE_PYTHON');
}

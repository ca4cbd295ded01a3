/** The examples in the doc comments of the built declarations, which are what a user sees on hover. */
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { publicApi } from '../../scripts/api.js';
import { examplesIn } from '../../scripts/examples.js';
import { argmax } from '../../src/index.js';
import { writeNpz } from '../../src/io/npz.js';
import { ROOT } from '../cli/support.js';
import { CONFIG, FILE } from '../io/llama-support.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { noise } from '../support/tensors.js';
import { createProject, expectToCompile, MODEL, withoutTypes } from './support.js';

const EXAMPLES_FILE = writeNpz({ x: noise([64, 47]), labels: argmax(noise([64, 2]), { axis: 1 }) });

interface Example {
  readonly entry: string;
  readonly name: string;
  readonly program: string;
}

const examplesOf = ({ documented }, entry: string): string[] =>
  documented.flatMap(({ comment = '', text }) => examplesIn(comment + text, entry));

/** The names are numbered, since files that differ only in case would clash. */
const EXAMPLES: Example[] = publicApi()
  .flatMap(({ title: entry, declarations }) =>
    declarations.flatMap((each) => examplesOf(each, entry).map((program) => ({ entry, name: each.name, program }))),
  )
  .map((example, at) => ({ ...example, name: `${example.name}-${at}` }));

/** A line `EXPRESSION; // => VALUE` is a claim. A tensor stands for its nested arrays, and numbers have three decimals. */
const CLAIM = /^(.+); \/\/ => (.+)$/gm;

const RUNNER = `
import { toArray } from 'einloom';

const plain = (value) => {
  if (ArrayBuffer.isView(value?.data)) return plain(toArray(value));
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value, plain);
  return typeof value === 'number' ? String(Number(value.toFixed(3))) : value;
};
globalThis.claim = (...values) => {
  const [actual, stated] = values.map((value) => JSON.stringify(plain(value)));
  if (actual !== stated) throw new Error(\`It gives \${actual}, and says \${stated}\`.replaceAll('"', ''));
};
console.log = () => {};
for (const name of process.argv.slice(2))
  await import(\`./\${name}.js\`).catch((error) => process.stdout.write(\`\${name}: \${error.message}\\n\`));
`;

/** They share a process, in which the compiler is then warm. It prints those that fail. */
function failuresOf(examples: readonly Example[]): string {
  const files = examples.map(({ name, program }) => [
    `${name}.js`,
    withoutTypes(program.replace(CLAIM, 'claim($1, $2);')),
  ]);
  const project = createProject({
    ...Object.fromEntries(files),
    'run.js': RUNNER,
    'model.onnx': MODEL,
    'examples.npz': EXAMPLES_FILE,
  });
  project.write('elastic.safetensors', readFileSync(join(ROOT, 'test/fixtures/v1/elastic.safetensors')));
  mkdirSync(join(project.path, 'checkpoint'));
  project.write('checkpoint/config.json', JSON.stringify(CONFIG));
  project.write('checkpoint/model.safetensors', FILE);
  return project.node('run.js', ...examples.map(({ name }) => name));
}

test('the examples pass a strict compiler', () => {
  expectToCompile(createProject(Object.fromEntries(EXAMPLES.map(({ name, program }) => [`${name}.ts`, program]))));
});

test('an example that says something false fails', () => {
  const [program] = examplesIn('/**\n * @example\n * ones([2]); // => [1, 2]\n */');
  expect(failuresOf([{ entry: 'einloom', name: 'wrong', program }])).toBe('wrong: It gives [1,1], and says [1,2]\n');
});

const needsGpu = ({ program }: Example): boolean => program.includes("backend: 'webgpu'");

test.each([...new Set(EXAMPLES.map(({ entry }) => entry))])('the examples of %s give what they say', (entry) => {
  expect(failuresOf(EXAMPLES.filter((example) => example.entry === entry && !needsGpu(example)))).toBe('');
});

const missing = await requestDevice().then(
  (device) => device.destroy(),
  (error) => error.message,
);

describeUnless(missing, 'the examples for WebGPU', () => {
  test('give what they say', () => expect(failuresOf(EXAMPLES.filter(needsGpu))).toBe(''));
});

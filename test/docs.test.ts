import { expect, test } from 'vitest';
import { parseSpec } from '../src/ir/notation/spec.js';
import {
  createProject,
  expectToCompile,
  FENCES,
  type Fence,
  MODEL,
  PAGES,
  placeOf,
  titleOf,
  withoutTypes,
} from './docs/support.js';
import { IS_THOROUGH } from './support/effort.js';
import { describeUnless, requestDevice } from './support/gpu.js';
import { describeNative } from './support/native.js';

const stemOf = (fence: Fence): string => placeOf(fence).replace(/\W/g, '-');
/** With as many lines before it as on its page, so that an error has the page's line number. */
const sourceOf = ({ line, text }: Fence): string => `${'\n'.repeat(line)}${text}export {};\n`;

const PROGRAMS = FENCES.filter((fence) => fence.language === 'ts' && !titleOf(fence));
const RUNNABLE = PROGRAMS.filter(({ marks }) => !marks.includes('not-run'));

/** The programs of a page share a process, which saves starting and warming one for each. In CI each also runs alone. */
const GROUPS = IS_THOROUGH
  ? RUNNABLE.map((fence) => [placeOf(fence), [fence]] as const)
  : PAGES.map((page) => [page, RUNNABLE.filter((fence) => fence.page === page)] as const).filter(
      ([, programs]) => programs.length > 0,
    );

function expectToRun(_: string, programs: readonly Fence[]): void {
  const files = programs.map((fence) => [`${stemOf(fence)}.js`, withoutTypes(fence.text)]);
  const main = files.map(([name]) => `await import('./${name}');\n`).join('');
  createProject({ ...Object.fromEntries(files), 'main.js': main, 'model.onnx': MODEL }).node('main.js');
}

test('no example is in JavaScript', () => {
  expect(FENCES.filter(({ language }) => language === 'js').map(placeOf)).toEqual([]);
});

test("the TypeScript examples pass a strict compiler, against the built package's types", () => {
  const files = PROGRAMS.map((fence) => [`${stemOf(fence)}.ts`, sourceOf(fence)]);
  expectToCompile(createProject(Object.fromEntries(files)));
});

const needsGpu = ([place]): boolean => place.startsWith('docs/webgpu.md');

const needsCompiler = ([place]): boolean => place.startsWith('docs/native.md');

test.each(GROUPS.filter((group) => !needsGpu(group) && !needsCompiler(group)))('the programs at %s run', expectToRun);

describeNative("the manual's native programs", () => {
  test.each(GROUPS.filter(needsCompiler))('at %s run', expectToRun);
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

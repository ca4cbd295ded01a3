/** Follows the tutorials as a reader would: writes each file, runs each command, and compares what it prints. */

import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { buildSync } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { launch, NO_BROWSER, serve } from '../../scripts/browser.js';
import type { Folder } from '../cli/support.js';
import { execute } from '../support/c-library.js';
import { describeUnless } from '../support/gpu.js';
import { describeWith } from '../support/native.js';
import { createProject, expectToCompile, FENCES, type Fence, placeOf, titleOf } from './support.js';

/** Stands in for `tsx`, which the project does not depend on. */
function runTypeScript(project: Folder, file: string): string {
  const bundle = { entryPoints: [file], outfile: 'bundle.js', absWorkingDir: project.path };
  buildSync({ ...bundle, bundle: true, packages: 'external', format: 'esm' });
  return project.node('bundle.js');
}

function run(project: Folder, line: string): string {
  const [command, ...args] = line.replace(/^npx | +#.*/g, '').split(' ');
  if (command === 'tsx') return runTypeScript(project, args[0]);
  if (command === 'vite') return project.node('node_modules/vite/bin/vite.js', ...args);
  if (command === 'einloom') return project.einloom(...args);
  return String(execute([command, ...args], { cwd: project.path }));
}

/** The spaces go too, since they align the numbers. */
const withoutNumbers = (text: string): string => text.replace(/ *\d[\d.,]* */g, 'N');

/** A last line of `...` stands for the rest. */
function expectOutput(printed: string, fence: Fence): void {
  const read = fence.marks.includes('varies') ? withoutNumbers : String;
  const [shown, rest] = read(fence.text).split(/^\.\.\.$/m);
  expect(rest ? read(printed).slice(0, shown.length) : read(printed), placeOf(fence)).toBe(shown);
}

function follow(page: string): Folder {
  const project = createProject();
  let printed = '';
  for (const fence of FENCES.filter((fence) => fence.page === page && !fence.marks.includes('not-run'))) {
    const title = titleOf(fence);
    if (title) {
      mkdirSync(dirname(join(project.path, title)), { recursive: true });
      project.write(title, fence.text);
    } else if (fence.language === 'sh') {
      for (const line of fence.text.trim().split('\n')) printed = run(project, line);
    } else if (fence.marks.includes('output')) {
      expectOutput(printed, fence);
    }
  }
  return project;
}

test('a circuit and a partition function', () => {
  expectToCompile(follow('docs/tutorials/physics.md'));
}, 180_000);

const WIDTH = 320;
const HEIGHT = 240;

/** Sobel's filter in plain loops, as the gray level of each pixel. */
function edgesOf(pixels: readonly number[], gain: number): number[] {
  const brightness = (y: number, x: number): number => {
    if (y < 0 || y >= HEIGHT || x < 0 || x >= WIDTH) return 0;
    const at = 4 * (y * WIDTH + x);
    return 0.3 * pixels[at] + 0.6 * pixels[at + 1] + 0.1 * pixels[at + 2];
  };
  const column = (y: number, x: number) => brightness(y - 1, x) + 2 * brightness(y, x) + brightness(y + 1, x);
  const row = (y: number, x: number) => brightness(y, x - 1) + 2 * brightness(y, x) + brightness(y, x + 1);
  return Array.from({ length: HEIGHT * WIDTH }, (_, at) => {
    const y = Math.floor(at / WIDTH);
    const x = at % WIDTH;
    return Math.min(255, gain * Math.hypot(column(y, x + 1) - column(y, x - 1), row(y + 1, x) - row(y - 1, x)));
  });
}

describeUnless(NO_BROWSER, 'a kernel in a web page', () => {
  test('builds, and draws the edges at the gain of the slider', async () => {
    const project = follow('docs/tutorials/web-page.md');
    expectToCompile(project);
    const server = await serve(join(project.path, 'dist'));
    onTestFinished(() => server.close());
    const browser = await launch();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    await page.goto(server.origin);
    const pixelsOf = (id: string) =>
      `document.querySelector('#${id}').getContext('2d').getImageData(0, 0, 320, 240).data`;
    await page.waitForFunction(`${pixelsOf('edges')}[3] === 255`);
    await page.fill('#gain', '0.5');

    const read = async (id: string) => JSON.parse(await page.evaluate(`'[' + ${pixelsOf(id)}.join() + ']'`));
    const expected = edgesOf(await read('picture'), 0.5);
    const drawn = await read('edges');
    expect(expected.some((level) => level > 100)).toBe(true);
    expect(expected.filter((level, at) => Math.abs(level - drawn[4 * at]) > 1)).toEqual([]);
  });
});

describeWith(['cc', 'python3'], "the manual's C library", () => {
  test('prints what the page says, from C and from Python', () => {
    follow('docs/native.md');
  });
});

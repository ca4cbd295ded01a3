/** The parts of `npm run docs` that need no generator. `.ci/run` builds the whole site. */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { deadLinks } from '../site/links.js';
import { contentsOf, stageManual } from '../site/manual.js';
import { Folder } from './cli/support.js';

function treeOf(files: Record<string, string>): string {
  const { path } = new Folder({});
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), text);
  }
  return path;
}

const REPOSITORY = {
  'README.md': '[Manual](docs/README.md#start)',
  'docs/README.md': '# Manual\n\n## Start\n\n- [One](a/one.md): not [this](../README.md)\n',
  'docs/a/one.md': '[run](../../run.js), `sum[i](x)` and [a site](https://example.com/README.md)',
  'run.js': 'go();\n',
};

function stage(files: Record<string, string>): (page: string) => string {
  const root = treeOf(files);
  stageManual(root, join(root, 'pages'));
  return (page) => readFileSync(join(root, 'pages', page), 'utf8');
}

test('the navigation is the table of contents', () => {
  expect(contentsOf(treeOf(REPOSITORY))).toEqual([
    { title: 'Start', pages: [{ title: 'One', path: 'docs/a/one.md' }] },
  ]);
});

test('a linked source file gets a page, and code is left as it is', () => {
  const read = stage(REPOSITORY);
  expect(read('index.md')).toBe('[Manual](docs/index.md#start)');
  expect(read('docs/a/one.md')).toBe(REPOSITORY['docs/a/one.md'].replace('run.js', 'run.js.md'));
  expect(read('run.js.md')).toContain('js\ngo();\n');
});

test('a page that is not listed, or a link to a missing file, stops the build', () => {
  expect(() => stage({ ...REPOSITORY, 'docs/two.md': '' })).toThrow('docs/README.md does not list docs/two.md.');
  expect(() => stage({ ...REPOSITORY, 'README.md': '[x](gone.md)' })).toThrow('README.md links to gone.md');
});

test('a link is dead if its file or its heading is missing, or if it depends on the base path', () => {
  const live = ['a/', 'a/index.html#é', '#top', 'https://example.com/'];
  const dead = ['b.html', 'a/#gone', '#é', '/a/index.html'];
  const links = [...live, ...dead].map((link) => `<a class="x" href="${link}">`).join('');
  const site = treeOf({ 'index.html': `<h1 id="top">${links}`, 'a/index.html': '<h2 id="é">' });
  expect(deadLinks(site)).toEqual(dead.map((link) => `index.html: ${link}`));
});

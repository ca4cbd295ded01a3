import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseSpec } from '../src/ir/notation/spec.js';
import { Folder, ROOT } from './cli/support.js';
import { IS_THOROUGH } from './support/effort.js';

const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith('.md') && existsSync(join(ROOT, page)),
);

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

// They run in an empty project that has the package installed, and `examples` and `kernels-generated` at hand.
test.each(GROUPS)('the programs at %s run', (_, programs) => {
  const files = programs.map(([place, program]) => [`${place.replace(/\W/g, '-')}.js`, program]);
  const main = files.map(([name]) => `await import('./${name}');\n`).join('');
  const folder = new Folder({ ...Object.fromEntries(files), 'main.js': main });
  mkdirSync(join(folder.path, 'node_modules'));
  const links = {
    'node_modules/einloom': '.',
    'node_modules/esbuild': 'node_modules/esbuild',
    'node_modules/fast-check': 'node_modules/fast-check',
    examples: 'examples',
    'kernels-generated': 'kernels-generated',
  };
  for (const [link, target] of Object.entries(links))
    symlinkSync(join(ROOT, target), join(folder.path, link), 'junction');
  folder.node('main.js');
});

test.each(fences('tn'))('the spec at %s parses', (_, spec) => {
  expect(() => parseSpec(spec)).not.toThrow();
});

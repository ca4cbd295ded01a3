import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { slug } from 'github-slugger';
import { defineConfig } from 'vitepress';
import { ROOT } from '../../scripts/setup.js';
import { OUTPUT, PAGES, STAGING } from '../folders.js';
import { contentsOf } from '../manual.js';
import { ENTRY_POINTS } from '../reference.js';

/** Highlighting for the fences that hold a spec. */
const SPEC = {
  name: 'tn',
  scopeName: 'source.tn',
  patterns: [
    { match: '#.*', name: 'comment' },
    { match: '^\\s*[a-z]+(?=\\s+[\\w"]|\\s*$)', name: 'keyword' },
    { match: '\\b\\d[\\d.e]*', name: 'constant.numeric' },
    { match: '\\w+(?=\\()', name: 'entity.name.function' },
  ],
};

/** A title may hold code. The sidebar takes HTML. */
const asHtml = (title) => title.replaceAll('<', '&lt;').replace(/`(.+?)`/g, '<code>$1</code>');

const manual = contentsOf(ROOT).map(({ title, pages }) => ({
  text: asHtml(title),
  collapsed: false,
  items: pages.map((page) => ({ text: asHtml(page.title), link: `/${page.path}` })),
}));

const reference = [
  { text: 'Entry points', items: ENTRY_POINTS.map(({ name }) => ({ text: name, link: `/reference/${name}/` })) },
  { text: 'Conventions', link: '/docs/api.md' },
];

/** Vue would take `{{` for the start of an expression. */
function keepBraces(markdown) {
  for (const name of ['text', 'code_inline']) {
    const render = markdown.renderer.rules[name];
    markdown.renderer.rules[name] = (...given) => render(...given).replaceAll('{{', '{&#123;');
  }
}

/** A search for a function's name finds its page first. This runs in the browser, so it can use nothing else here. */
const boostDocument = (id) => (/\/functions\/(\w+)\.html#\1$/i.test(id) ? 3 : 1);

export default defineConfig({
  title: 'einloom',
  description: JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).description,
  base: './',
  srcDir: PAGES,
  outDir: OUTPUT,
  cacheDir: join(STAGING, 'cache'),
  // Pages are plain Markdown, and their headings have the anchors that they have on GitHub.
  markdown: {
    attrs: false,
    emoji: false,
    anchor: { slugify: (text) => slug(text) },
    languages: [SPEC],
    config: keepBraces,
  },
  head: [
    [
      'link',
      { rel: 'icon', href: `data:image/svg+xml;base64,${readFileSync(join(PAGES, 'public/icon.svg'), 'base64')}` },
    ],
  ],
  // The search index is one large file, which is fetched only by a search.
  vite: { build: { chunkSizeWarningLimit: 4000 } },
  themeConfig: {
    logo: '/icon.svg',
    search: { provider: 'local', options: { miniSearch: { searchOptions: { boostDocument } } } },
    outline: [2, 3],
    nav: [
      { text: 'Manual', link: '/docs/', activeMatch: '^/docs/' },
      { text: 'Reference', link: '/reference/', activeMatch: '^/reference/' },
      { text: 'Playground', link: '/playground/', target: '_self' },
    ],
    sidebar: { '/': manual, '/reference/': reference },
  },
});

// The Markdown of the repository as pages of the site. Paths are from the repository's root, and stay the same in the site.
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join, posix, sep } from 'node:path';

const CONTENTS = 'docs/README.md';
const IMAGE = /\.(png|svg|jpe?g|gif|webp)$/;
/** Code, in which nothing is a link; or else the path of a relative link. */
const CODE_OR_LINK = /^ *```[\s\S]*?^ *```|`[^`\n]*`|(?<=\]\()(?![a-z]+:)([^)#\s]+)/gm;

/** Any file that is not Markdown is shown on a page of its own. */
function pageOf(path) {
  if (IMAGE.test(path)) return path;
  return path.endsWith('.md') ? path.replace(/\bREADME\.md$/, 'index.md') : `${path.replace(/\/$/, '')}.md`;
}

function listingOf(root, path) {
  const source = join(root, path);
  const text = statSync(source).isDirectory() ? `${readdirSync(source).join('\n')}\n` : readFileSync(source, 'utf8');
  const language = /\.([jt]s|json|tn)$/.exec(path)?.[1] ?? 'text';
  return `---\nsearch: false\naside: false\n---\n\n# \`${path}\`\n\n~~~~~~${language}\n${text}~~~~~~\n`;
}

/** The sections of the table of contents: each `##` heading, and the link that starts each item or row under it. */
export function contentsOf(root) {
  const [, ...sections] = readFileSync(join(root, CONTENTS), 'utf8').split(/^## /m);
  return sections.map((section) => ({
    title: section.slice(0, section.indexOf('\n')),
    pages: [...section.matchAll(/^(?:[-*|]|\d+\.) \**\[(.+?)\]\((.+?)\)/gm)].map(([, title, path]) => ({
      title,
      path: pageOf(posix.join('docs', path)),
    })),
  }));
}

function checkListed(root) {
  const listed = contentsOf(root).flatMap(({ pages }) => pages.map(({ path }) => path));
  const paths = readdirSync(join(root, 'docs'), { recursive: true }).map((name) => `docs/${name.replaceAll(sep, '/')}`);
  const missing = paths.filter((path) => path.endsWith('.md') && path !== CONTENTS && !listed.includes(pageOf(path)));
  if (missing.length > 0) throw new Error(`${CONTENTS} does not list ${missing.join(', ')}.`);
}

/** Writes the README, the manual and all that they link to into the folder `pages`. */
export function stageManual(root, pages) {
  checkListed(root);
  const paths = new Set(['README.md', CONTENTS]);
  const follow = (page, link) => {
    const target = posix.join(posix.dirname(page), link);
    if (target.startsWith('..') || !existsSync(join(root, target)))
      throw new Error(`${page} links to ${link}, which is not in the repository.`);
    paths.add(target);
    return pageOf(link);
  };
  const relinked = (page) =>
    readFileSync(join(root, page), 'utf8').replace(CODE_OR_LINK, (code, link) => (link ? follow(page, link) : code));
  for (const path of paths) {
    const copy = join(pages, pageOf(path));
    mkdirSync(dirname(copy), { recursive: true });
    if (IMAGE.test(path)) cpSync(join(root, path), copy);
    else writeFileSync(copy, path.endsWith('.md') ? relinked(path) : listingOf(root, path));
  }
}

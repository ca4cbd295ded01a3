// Checks the links of the finished site. VitePress sees neither the headings that links name nor the playground's pages.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

const LINK = /<[a-z]+ [^<>]*?\b(?:href|src)="([^"]*)"/g;
const ID = /<[a-z][^<>]*? id="([^"]*)"/g;
/** A server shows this page at any depth, so no relative link can be right for it. */
const NOT_FOUND = '404.html';

const valuesIn = (html, pattern) => new Set([...html.matchAll(pattern)].map(([, value]) => value));

/** A line for each link to a file or an element that is missing, or that would be under another base path. */
export function deadLinks(folder) {
  const names = readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.html') && name !== NOT_FOUND);
  const read = (name) => readFileSync(join(folder, name), 'utf8');
  const ids = new Map(names.map((name) => [join(folder, name), valuesIn(read(name), ID)]));
  const isLive = (name, link) => {
    const { protocol, pathname, hash } = new URL(link, pathToFileURL(join(folder, name)));
    if (protocol !== 'file:') return true;
    const path = fileURLToPath(`file://${pathname.replace(/\/$/, '/index.html')}`);
    return path.startsWith(folder) && (hash ? ids.get(path)?.has(decodeURIComponent(hash.slice(1))) : existsSync(path));
  };
  return names.flatMap((name) =>
    [...valuesIn(read(name), LINK)].filter((link) => !isLive(name, link)).map((link) => `${name}: ${link}`),
  );
}

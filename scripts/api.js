// Reads the public API out of the built declarations. `node scripts/api.js` rewrites its listing.
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ROOT } from './setup.js';

export const LISTING = join(ROOT, 'test/api.txt');

const COMMENT = /^ *\/\*\*[\s\S]*?\*\/\n/gm;
/** The compiler starts each statement in the first column, and indents all that is inside it. */
const STATEMENT = /^(\/\*\*(?:(?!\*\/)[\s\S])*\*\/\n)?([a-z].*(?:\n(?:\/\*\*.*\*\/\n(?=[ '])|(?=[ })\]])).*)*)/gm;
const DECLARATION = /^(export )?(?:declare )?(?:abstract )?(?:function|const|class|interface|type) ([\w$]+)/;
const LINK = /^(?:import|export) (?:type )?(?:\*|\{(.*)\}) from '(\..*)\.js'/;

/** How the compiler names a type that it inferred, and that the file does not import. */
const INLINE_LINK = /import\(["'](\..*?)\.js["']\)\.([\w$]+)/g;

const modules = new Map();

/** A file's own declarations by name, the names that it takes from other files, and the files that it exports whole. */
function moduleAt(path) {
  if (modules.has(path)) return modules.get(path);
  const module = { path, own: new Map(), links: new Map(), exported: [], stars: [] };
  for (const [, comment, text] of readFileSync(path, 'utf8').matchAll(STATEMENT)) {
    const [link, declaration] = [LINK.exec(text), DECLARATION.exec(text)];
    const names = declaration ? [declaration[2]] : (/\{(.*)\}/.exec(text)?.[1].match(/[\w$]+(?=\s*(,|$))/g) ?? []);
    const from = link && resolve(dirname(path), `${link[2]}.d.ts`);
    if (text.startsWith('export')) module.exported.push(...names);
    if (link && !link[1]) module.stars.push(from);
    for (const name of link ? names : []) module.links.set(name, from);
    for (const [, file, name] of text.matchAll(INLINE_LINK))
      module.links.set(name, resolve(dirname(path), `${file}.d.ts`));
    if (!declaration) continue;
    const entry = module.own.get(names[0]) ?? { name: names[0], module, texts: [], documented: [] };
    entry.documented.push({ comment, text });
    entry.texts.push(
      text
        .replace(COMMENT, '')
        .replace(/^(export )?(declare )?/, '')
        .replace(/^ +(private .*|#private;)\n/gm, ''),
    );
    module.own.set(names[0], entry);
  }
  return modules.set(path, module).get(path);
}

function lookUp({ own, links, stars }, name) {
  const sources = links.has(name)
    ? [links.get(name)]
    : stars.filter((path) => exportsOf(moduleAt(path)).includes(name));
  return own.get(name) ?? (sources[0] && lookUp(moduleAt(sources[0]), name));
}

function exportsOf({ exported, stars }) {
  return [...new Set([...exported, ...stars.flatMap((path) => exportsOf(moduleAt(path)))])].sort();
}

/** The declarations that each entry point exports. */
export function publicApi() {
  const { name, exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const typed = Object.entries(exports).filter(([, entry]) => entry.default);
  return typed.map(([path, { types, default: file }]) => {
    const module = moduleAt(join(ROOT, types));
    return {
      title: name + path.slice(1),
      file: join(ROOT, file),
      declarations: exportsOf(module).map((each) => lookUp(module, each)),
    };
  });
}

/** What the exports mention, and programs therefore depend on, but which has no public name. */
export function unexported() {
  const exported = publicApi().flatMap((entry) => entry.declarations);
  const found = new Set(exported);
  for (const { module, texts } of found)
    for (const word of texts.join().match(/\b[A-Z]\w*/g) ?? []) found.add(lookUp(module, word) ?? exported[0]);
  return [...found].slice(new Set(exported).size).sort((a, b) => (a.name < b.name ? -1 : 1));
}

export function listing() {
  return [...publicApi(), { title: 'Not exported, but part of the above', declarations: unexported() }]
    .map(({ title, declarations }) => `# ${title}\n\n${declarations.flatMap(({ texts }) => texts).join('\n')}\n`)
    .join('\n');
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(LISTING, listing());

// The examples in doc comments leave out their imports, to be short on hover. The reference and the tests add them.
import { publicApi } from './api.js';

const EXAMPLE = /(?<=^ *\* @example\n)(?: *\*(?: (?!@).*)?\n)+/gm;
const COMMENT_OR_STRING = /\/\/.*|'[^'\n]*'|`[^`]*`/g;
/** A name that is neither a member nor a key. */
const NAME = /(?<![\w$]|[^.]\.)[a-zA-Z][\w$]*(?![\w$]|:)/g;
const DECLARED = /\bconst (\w+|\{.*?\}|\[.*?\]) =/g;

const MODULES = new Map([
  ['node:fs', ['readFileSync', 'writeFileSync']],
  ...publicApi().map(({ title, declarations }) => [title, declarations.map(({ name }) => name)]),
]);

/** A name that several entry points export comes from `entry`. */
function withImports(example, entry) {
  const code = example.replace(COMMENT_OR_STRING, '');
  const used = new Set(code.match(NAME));
  for (const [, pattern] of code.matchAll(DECLARED)) for (const name of pattern.match(/\w+/g)) used.delete(name);
  const isType = (name) => /^[A-Z]/.test(name) && !new RegExp(`(new|instanceof) ${name}\\b`).test(code);
  const own = MODULES.get(entry) ?? [];
  const imports = [...MODULES].flatMap(([module, exported]) => {
    const names = exported
      .filter((name) => (module === entry || !own.includes(name)) && used.delete(name))
      .map((name) => (isType(name) ? `type ${name}` : name));
    return names.length > 0 ? `import { ${names.join(', ')} } from '${module}';\n` : [];
  });
  if (used.has('fc')) imports.push("import fc from 'fast-check';\n");
  return `${imports.join('')}\n${example}`;
}

const programOf = (lines, entry) => withImports(lines.replace(/^ *\* ?/gm, ''), entry);

/** The examples in the comments of a text, as whole programs. */
export const examplesIn = (text, entry) => (text.match(EXAMPLE) ?? []).map((lines) => programOf(lines, entry));

export const completeExamples = (text, entry) =>
  text.replace(EXAMPLE, (lines) => programOf(lines, entry).replace(/.*\n/g, ' * $&'));

/** What a user sees on hover: the doc comments of the built declarations. `reference.test.ts` runs their examples. */
import { expect, test } from 'vitest';
import { publicApi } from '../../scripts/api.js';

/** One declaration, overload or member. */
interface Documented {
  readonly comment?: string;
  readonly text: string;
}

const MEMBER = /^( {4}\/\*\*(?:(?!\*\/)[\s\S])*\*\/\n)? {4}(?!private )([a-z[].*(?:\n(?: {8}| {4}[})\]]).*)*)/gim;
const INNERMOST = /<[^<>(){}[\]]*>|\{[^<>(){}[\]]*\}|\[[^<>(){}[\]]*\]|(?<=\(.*)\([^<>(){}[\]]*\)/s;

/** Those of a function or a method. Anything else has none. */
function parametersOf(text: string): string[] {
  let flat = text.replace(/\/\*\*.*?\*\/|=>/gs, '');
  while (INNERMOST.test(flat)) flat = flat.replace(INNERMOST, '');
  const list = /^[^:]*?\((.*?)\)/s.exec(flat)?.[1] ?? '';
  return [...list.matchAll(/(\w+)\??:/g)].map(([, name]) => name).filter((name) => name !== 'this');
}

/** An overload without a comment shows that of the first. */
function gapsIn(overloads: readonly Documented[], needs: { parameters: boolean; example: boolean }): string[] {
  const gaps = overloads.flatMap(({ text, comment = overloads[0].comment ?? '' }) => {
    // The parameters of a `const` are in its type, so any will do.
    const parameters = /^export declare const /.test(text) ? ['\\w+'] : parametersOf(text);
    const missing = parameters.filter((name) => !new RegExp(`@param ${name} \\S`).test(comment));
    return [
      !/^\s*\/\*\*[\s*]*[^\s*@]/.test(comment) && 'a description',
      ...(needs.parameters ? missing.map((name) => `@param ${name}`) : []),
      needs.example && !/@example\n *\* \S/.test(comment) && '@example',
    ];
  });
  return [...new Set(gaps.filter(Boolean))] as string[];
}

function membersOf(text: string): Map<string, Documented[]> {
  const members = new Map<string, Documented[]>();
  for (const [, comment, member] of text.matchAll(MEMBER)) {
    const [name] = /[^\s?]+?(?=\??[:(<;])/.exec(member);
    members.set(name, [...(members.get(name) ?? []), { comment, text: member }]);
  }
  return members;
}

/** Options need a description each, and methods their parameters too. What a user can call needs an example. */
function gapsOf(name: string, documented: readonly Documented[], isValue: boolean): string[] {
  const [{ text }] = documented;
  const [kind] = /\b(?:function|const|class|interface|type)\b/.exec(text);
  const gaps = new Map([[name, gapsIn(documented, { parameters: isValue && kind !== 'class', example: isValue })]]);
  const isOptions = name.endsWith('Options');
  for (const [member, overloads] of kind === 'class' || kind === 'interface' ? membersOf(text) : []) {
    if (isOptions || parametersOf(overloads[0].text).length > 0)
      gaps.set(`${name}.${member}`, gapsIn(overloads, { parameters: !isOptions, example: false }));
  }
  return [...gaps].flatMap(([place, lacking]) => (lacking.length > 0 ? `${place} lacks ${lacking.join(', ')}` : []));
}

test.each(publicApi())('$title explains each export', async ({ file, declarations }) => {
  const values = await import(file);
  expect(declarations.flatMap(({ name, documented }) => gapsOf(name, documented, name in values))).toEqual([]);
});

test('the check finds each kind of gap', () => {
  const text = 'export declare function f<T extends { a: 1 }>(x: (y: T) => T, options?: { z: 1 }): T;';
  const comment = '/**\n * Does it.\n * @param x One.\n * @param options Two.\n * @example\n * f();\n */\n';
  expect(gapsOf('f', [{ comment, text }, { text }], true)).toEqual([]);
  expect(gapsOf('f', [{ text }], true)).toEqual(['f lacks a description, @param x, @param options, @example']);
  const overload = { comment: '/** More. */\n', text };
  expect(gapsOf('f', [{ comment, text }, overload], true)).toEqual(['f lacks @param x, @param options, @example']);
  const members = 'export interface O {\n    /** One. */\n    a: 1;\n    b?: 2;\n    /** Three. */\n    c(d: 1): 1;\n}';
  expect(gapsOf('Options', [{ comment, text: members }], false)).toEqual(['Options.b lacks a description']);
  expect(gapsOf('O', [{ comment, text: members }], false)).toEqual(['O.c lacks @param d']);
});

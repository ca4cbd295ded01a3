import { expect, test } from 'vitest';
import { compile, einsum, tensor, toArray } from '../../../src/index.js';
import { printSpec } from '../../../src/ir/notation/print.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';
import { errorOf } from '../support.js';

const SPEC = `# Größe
dim n ~ 10, été = 2
input größe[n, été], "a b"[été]
output θ[n] = größe[n, été] * "a b"[été] / 10 - 1.5e-1 + (n <= 1) + (n != 0)
`;

const wide = (text: string): string => text.replace(/[!-~]/g, (one) => String.fromCharCode(one.charCodeAt(0) + 0xfee0));
const outsideQuotes = (change) => (text: string) =>
  text.replace(/"a b"|[^"]+/g, (part) => (part[0] === '"' ? part : change(part)));

const FORMS: Record<string, (text: string) => string> = {
  'a byte-order mark': (text) => `\uFEFF${text}`,
  'no final newline': (text) => text.trimEnd(),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'line separators': (text) => text.replaceAll('\n', '\u2028'),
  tabs: outsideQuotes((text) => text.replaceAll(' ', '\t')),
  'other spaces': outsideQuotes((text) => text.replaceAll(' ', '\u00A0\u202F\u3000')),
  'decomposed letters': (text) => text.replace('!=', '≠').normalize('NFD'),
  'invisible characters': outsideQuotes((text) =>
    text.replace(/[\p{L}\]0]|1(?=0)/gu, '$&\u200B\u00AD\u2060\u200E').replace('5e\u200B\u00AD\u2060\u200E', '5e'),
  ),
  'mathematical signs': (text) =>
    text.replace(/[-*/]|<=/g, (sign) => ({ '-': '−', '*': '×', '/': '÷', '<=': '≤' })[sign]),
  dashes: (text) => text.replaceAll('-', '—'),
  'curly quotes': (text) => text.replaceAll('"a b"', '“a b”'),
  'full-width forms': (text) => outsideQuotes(wide)(text).replaceAll('"', '＂'),
};

test.each(Object.entries(FORMS))('a spec with %s is the same program', (_, change) => {
  expect(change(SPEC)).not.toBe(SPEC);
  expect(printSpec(parseSpec(change(SPEC)))).toBe(printSpec(parseSpec(SPEC)));
});

const [m, v] = [
  tensor([
    [1, 2],
    [3, 4],
  ]),
  tensor([10, 1]),
];

test.each([
  '\uFEFFij,\u00A0j\t→ i\r\n',
  'i\u200Bj,j–>i',
  'éj,j−>e\u0301',
  wide('ij,j->i').replace('ｊ', 'j'),
  '\u200B[row, col], [co\u00ADl] ⟶ [row]\r\n',
  wide('[i,j],[1*j]->[i]'),
])('the expression %j is the same product', (expression) => {
  expect(toArray(einsum(expression, m, v))).toEqual([12, 34]);
});

test('inputs may be passed under decomposed names', async () => {
  const kernel = await compile(SPEC.normalize('NFD'), { backend: 'reference' });
  const inputs = { ['größe'.normalize('NFD')]: m, 'a b': v };
  expect(kernel.runSync(inputs)).toEqual(kernel.runSync({ größe: m, 'a b': v }));
  expect(() => kernel.runSync({ ...inputs, größe: m })).toThrow('has no input');
});

test('a name in quotes is taken exactly, and prints so', () => {
  const names = ['ｘ', 'x', 'a\u200Bb', 'e\u0301', '1×1', 'a\u2028b', '“q”', '\uFFFD'];
  const declared = names.map((name) => `${JSON.stringify(name).replace('\uFFFD', '\\ufffd')}[]`);
  const { inputs } = parseSpec(printSpec(parseSpec(`input ${declared}\noutput y = 1`)));
  expect(inputs.map(({ name }) => name)).toEqual(names);
});

test.each([
  ['Latin-1', Buffer.from('input é[]', 'latin1').toString(), 'Line 1, column 7: This text is not valid UTF-8'],
  ['Latin-1 in quotes', Buffer.from('input "é"[]', 'latin1').toString(), 'column 8: This text is not valid UTF-8'],
  ['UTF-16', Buffer.from(SPEC.slice(8), 'utf16le').toString(), 'not valid UTF-8'],
  ['a Cyrillic letter', 'input max[]\noutput y = mаx', "Did you mean 'max'? The 'а' here is U+0430."],
  ['a superscript', 'input x[]\noutput y = x[]²', 'pow(x, y)'],
  ['single quotes', 'input ‘x’[]', 'U+2018'],
  ['a terminal code', '\x1b[1mdim', "'?' (U+001B)"],
])('%s is refused by its cause', (_, spec, message) => {
  expect(errorOf(() => parseSpec(spec)).message).toContain(message);
});

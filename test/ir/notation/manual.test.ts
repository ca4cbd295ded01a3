import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { FUNCTIONS } from '../../../src/ir/functions.js';
import { printSpec } from '../../../src/ir/notation/print.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';

const manual = readFileSync(new URL('../../../docs/notation.md', import.meta.url), 'utf8');

test.each([...manual.matchAll(/```tn\n([^`]*)```/g)].map((match) => match[1]))(
  'spec %# of the manual prints stably',
  (text) => {
    const printed = printSpec(parseSpec(text));
    expect(printSpec(parseSpec(printed))).toBe(printed);
  },
);

test('the manual lists every function', () => {
  const words = new Set(manual.match(/\w+/g));
  expect(Object.keys(FUNCTIONS).filter((name) => !words.has(name))).toEqual([]);
});

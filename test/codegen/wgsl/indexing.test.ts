/** The simplified arithmetic of indices, against plain arithmetic. The text is run as JavaScript, so it is checked too. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { clamped, divide, inRange } from '../../../src/codegen/wgsl/indexing.js';
import { add, constant, rangeOf, scaled } from '../../../src/codegen/wgsl/integers.js';
import { Shader } from '../../../src/codegen/wgsl/shader.js';
import { cases } from '../../support/effort.js';

const round = fc.constantFrom(1, 2, 3, 4, 6, 8, 12, 16, 24, 64);
const term = fc.record({ factor: fc.oneof(round, fc.integer({ min: -4, max: 9 })), size: round, draw: fc.nat() });

function check(terms, offset, size) {
  const shader = new Shader({}, 1, new Set(), []);
  const values = terms.map(({ draw, size: own }) => draw % own);
  const parts = terms.map(({ factor, size: own }, at) => scaled(shader.variable(`a${at}`, own - 1), factor));
  const integer = add(constant(offset), ...parts);
  const value = terms.reduce((sum, { factor }, at) => sum + factor * values[at], offset);
  const run = (text) => {
    const script = [...shader.lines, `return ${text};`].join('\n').replace(/(\d)u\b/g, '$1');
    const names = ['i32', 'u32', 'min', ...terms.map((_, at) => `a${at}`)];
    return (
      new Function(...names, script)(
        (x) => x | 0,
        (x) => x >>> 0,
        Math.min,
        ...values,
      ) + 0
    );
  };
  const isInside = value >= 0 && value < size;
  expect(inRange(shader, integer, size).every(({ text }) => run(text))).toBe(isInside);
  if (value < 0) return;
  for (const [wanted, right] of Object.entries({ quotient: Math.floor(value / size), remainder: value % size })) {
    const result = divide(shader, wanted, integer, size);
    expect(run(shader.text(result))).toBe(right);
    expect(rangeOf(result).high).toBeGreaterThanOrEqual(right);
  }
  if (rangeOf(integer).low < 0) return;
  const near = run(shader.text(clamped(shader, integer, size)));
  expect(isInside ? near === value : near >= 0 && near < size).toBe(true);
}

test('quotients, remainders, range tests and clamps keep their values', () => {
  const size = fc.oneof(round, fc.integer({ min: 1, max: 99 }));
  fc.assert(fc.property(fc.array(term, { maxLength: 3 }), fc.integer({ min: -9, max: 70 }), size, check), {
    numRuns: cases(2000),
  });
});

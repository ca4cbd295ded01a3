import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { LIMITS } from '../../src/base/limits.js';
import { formatCount } from '../../src/base/units.js';
import { add, compile, conv, dim, einsum, ones, sum, tensor, toArray } from '../../src/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { postOrder } from '../../src/ir/program.js';
import { expectRefusal } from '../support/tensors.js';
import { errorOf, runSpec } from './support.js';

const list = <T>(length: number, item: (at: number) => T): T[] => Array.from({ length }, (_, at) => item(at));
const reading = (position: string): string => `dim i = 5\ninput x[i]\noutput y[i] = x[${position}]`;

test('the manual has the same limits', () => {
  const rows = Object.entries(LIMITS).map(([what, most]) => `| ${what} | ${formatCount(most)} |`);
  expect(readFileSync('docs/notation.md', 'utf8')).toContain(`| --: |\n${rows.join('\n')}\n\n`);
});

test.each([
  ['characters', () => parseSpec(' '.repeat(1e8 + 1))],
  ['nesting', () => parseSpec(`output y = ${'-('.repeat(5000)}1`)],
  ['terms', () => parseSpec(`output y = ${'1+'.repeat(1e6)}1`)],
  ['operations', () => postOrder([0], (at) => [at + 1])],
  ['operands', () => parseSpec(`output y = ${'2*'.repeat(50_000)}2`)],
  ['operands', () => einsum(','.repeat(50_000), ...list(50_001, () => 1))],
  ['axes', () => parseSpec(`dim i = 1\noutput y[${list(257, () => 'i')}] = 1`)],
  ['axes', () => einsum('...->', ones(list(257, () => 1)))],
  ['open dims', () => parseSpec(`dim ${list(65, (at) => `d${at} ~ 1`)}`)],
  ['open dims', () => compile(({ x }) => ({ x }), { inputs: { x: list(65, (at) => dim(`d${at}`, 1)) } })],
  ['positions', () => compile(reading('i + 4294967296'))],
  ['positions', () => compile(reading('(2000000001*i) % 5'))],
  ['positions', () => compile('dim i = 4294967298\noutput y[] = sum[i](i)')],
  ['positions', () => compile('dim i = 2147483648\noutput y[] = max[i](i)')],
  ['nesting', () => parseSpec(`output y = ${'abs('.repeat(201)}1${')'.repeat(201)}`)],
  ['positions', () => conv(ones([1, 5, 1]), ones([2, 1, 1]), { stride: 2 ** 32, padding: 2 ** 32 })],
])('refuses too many %s', (what, action) => expectRefusal(action, 'limit', what));

test('an open size that takes a position past the limit is refused when it runs', async () => {
  const kernel = await compile('dim n ~ 2\ninput x[n]\noutput y[n] = x[(1000000001*n) % 5]');
  expect(toArray(kernel.runSync({ x: tensor([1, 2, 3]) }).y)).toEqual([1, 2, 3]);
  await expectRefusal(() => kernel.runSync({ x: ones([5]) }), 'limit', 'positions');
});

test('the deepest nesting and the highest rank work', async () => {
  const kernel = await compile(
    `input x[]\nlet f = ${'abs(1 * '.repeat(200)}x${')'.repeat(200)}\noutput y = grad(f, x)`,
  );
  expect(toArray(kernel.runSync({ x: tensor(-3) }).y)).toBe(-1);
  expect(toArray(einsum('...i,...i->...', ones([...list(255, () => 1), 3]), ones([3]))).flat(256)).toEqual([3]);
});

test('an open loop that is longer than the limit is refused when it runs', async () => {
  const kernel = await compile('dim n ~ 4, m = n*n\ninput x[n]\noutput y[] = sum[m](m)');
  await expectRefusal(() => kernel.runSync({ x: ones([70_000]) }), 'limit', 'positions');
});

test('the longest axis works', async () => {
  const size = LIMITS['positions along an axis'];
  const { y } = (await compile(`dim i = ${size}\noutput y[] = sum[i](i)`)).runSync({});
  expect(y.data[0] / (size ** 2 / 2)).toBeCloseTo(1, 5);
});

test('the most open dims work', async () => {
  const kernel = await compile(({ x }) => ({ y: sum(x) }), { inputs: { x: list(64, (at) => dim(`d${at}`, 1)) } });
  expect(toArray(kernel.runSync({ x: ones(list(64, (at) => (at % 16 === 0 ? 2 : 1))) }).y)).toBe(16);
});

test('more operands than a WebAssembly function has parameters work', () => {
  const factors = list(1500, (at) => (at % 100 === 0 ? -2 : 1));
  expect(toArray(einsum(','.repeat(1499), ...factors))).toBe(-(2 ** 15));
});

describe.runIf(process.env.EINLOOM_THOROUGH)('at the limit', { timeout: 600_000 }, () => {
  test('of characters', () => expect(runSpec('output y = 1'.padEnd(LIMITS['characters in a spec']))).toEqual([1]));

  test('of operands', () => {
    const count = LIMITS['operands in one product'];
    expect(toArray(einsum(','.repeat(count - 1), ...list(count, (at) => (at % 5000 === 0 ? 2 : 1))))).toBe(1024);
  });

  test('of terms and of operations', async () => {
    const count = LIMITS['terms in one expression'];
    const kernel = await compile(`input x[]\noutput y = ${'x+'.repeat(count - 1)}x`);
    expect(toArray(kernel.runSync({ x: tensor(1) }).y)).toBe(count);
  });
});

test('very long tokens are read or refused', () => {
  expect(runSpec(`#${'é'.repeat(1e6)}\n${' '.repeat(1e6)}output y = 1.${'0'.repeat(1e6)}`)).toEqual([1]);
  const name = 'a'.repeat(50_000);
  expect(errorOf(() => parseSpec(`input ${name}[]\noutput y = ${name}b`)).code).toBe('name');
  expect(errorOf(() => parseSpec(`input "${name.repeat(250)}"[]`)).code).toBe('syntax');
});

test('more tensors than the memory plan packs at once stay apart', async () => {
  const inputs = Object.fromEntries(list(2200, (at) => [`x${at}`, tensor(list(3, (k) => at + k))]));
  const kernel = await compile((values) => ({ y: Object.values(values).reduce((a, b) => add(a, b)) }), { inputs });
  expect(toArray(kernel.runSync(inputs).y)).toEqual(list(3, (k) => 1100 * 2199 + 2200 * k));
});

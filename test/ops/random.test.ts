import { expect, test } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { randomNormal, randomUniform } from '../../src/ops/random.js';

const mean = (values: Iterable<number>) => [...values].reduce((sum, value) => sum + value) / [...values].length;

test('a seed fixes the values, and defaults to 0', () => {
  expect(randomUniform([5])).toEqual(randomUniform([5], { seed: 0 }));
  expect(randomNormal([5], { seed: 1 })).not.toEqual(randomNormal([5]));
});

test('neighbouring seeds are unrelated from the first draw', () => {
  const firsts = Array.from({ length: 10_000 }, (_, seed) => createRandom(seed)() - 0.5);
  expect(mean(firsts)).toBeCloseTo(0, 1);
  expect(Math.abs(12 * mean(firsts.slice(1).map((value, at) => value * firsts[at])))).toBeLessThan(0.04);
  expect(new Set([0, 0.5, -1, 2 ** 32, 2 ** 53].map((seed) => createRandom(seed)())).size).toBe(5);
});

test('uniform values fill their range and exclude its end', () => {
  expect(mean(randomUniform([20_000], { low: -1, high: 3 }).data)).toBeCloseTo(1, 1);
  expect(new Set(randomUniform([200], { low: -2, high: 2, dtype: 'i32' }).data)).toEqual(new Set([-2, -1, 0, 1]));
  expect(new Set(randomUniform([200], { low: 1, high: 1 + 2 ** -22 }).data)).toEqual(new Set([1, 1 + 2 ** -23]));
});

test('normal values have the moments asked for', () => {
  const standard = randomNormal([50_001], { mean: 3, std: 2, dtype: 'f64' }).data.map((value) => (value - 3) / 2);
  expect(mean(standard)).toBeCloseTo(0, 1);
  expect(mean(standard.map((value) => value ** 2))).toBeCloseTo(1, 1);
  expect(mean(standard.map((value) => value ** 4))).toBeCloseTo(3, 0);
});

test.each([
  () => randomUniform([1], { low: 1, high: 1 }),
  () => randomUniform([1], { high: 1e39 }),
  () => randomUniform([1], { high: 2.5, dtype: 'i32' }),
  () => randomUniform([1], { seed: NaN }),
  () => randomNormal([1], { std: -1 }),
  () => randomNormal([1], { dtype: 'i32' as never }),
  () => randomNormal([1], 42 as never),
])('refuses bad options %#', (make) => {
  expect(make).toThrow(expect.objectContaining({ name: 'EinloomError' }));
});

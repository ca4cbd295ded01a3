import { describe, expect, test } from 'vitest';
import {
  argsort,
  compile,
  cumsum,
  dim,
  grad,
  mul,
  randomUniform,
  sort,
  sum,
  type Tensor,
  tensor,
  topk,
} from '../../src/index.js';
import { check, expectClose, expectRefusal, random, read, tabulate, total } from './harness.js';

const SPECIAL = [Number.NaN, Infinity, -Infinity, 0, -0];

/** Few distinct values, so that most are tied, and some that are special. */
function awkward(shape: number[], Type: typeof Float32Array | typeof Float64Array = Float32Array): Tensor {
  const { data } = randomUniform(shape, { seed: shape.length });
  const pick = (u: number): number => SPECIAL[Math.floor(u * 100)] ?? Math.floor(u * 40) - 20;
  return { data: new Type(Array.from(data, pick)), shape };
}

const lineOf = (x: Tensor, at: number[], axis: number): number[] =>
  Array.from({ length: x.shape[axis] }, (_, position) => read(x, at.with(axis, position)));

const compare = (a: number, b: number): number => Number(Number.isNaN(a)) - Number(Number.isNaN(b)) || a - b || 0;

/** By JavaScript's own stable sort. */
function expectedOrder(x: Tensor, axis: number, descending: boolean, count = x.shape[axis]): Tensor {
  const orders = new Map<string, number[]>();
  return tabulate(x.shape.with(axis, count), (at) => {
    const key = at.with(axis, 0).join();
    if (!orders.has(key)) {
      const line = lineOf(x, at, axis);
      const order = [...line.keys()].sort((a, b) => (descending ? -1 : 1) * compare(line[a], line[b]));
      orders.set(key, order);
    }
    return (orders.get(key) as number[])[at[axis]];
  });
}

const valuesAt = (x: Tensor, order: Tensor, axis: number): Tensor =>
  tabulate([...order.shape], (at) => read(x, at.with(axis, read(order, at))));

describe('sort and argsort', () => {
  test.each([
    [[0], 0],
    [[1], 0],
    [[3, 37], 1],
    [[2, 131, 3], 1],
    [[300], 0],
  ])('order %j along axis %i, with ties and NaN', async (shape, axis) => {
    const x = awkward(shape);
    for (const descending of [false, true]) {
      const order = expectedOrder(x, axis, descending);
      await check((v) => argsort(v, { axis, descending }), [x], order, shape.length === 3 ? [axis] : []);
      expectClose(sort(x, { axis, descending }), valuesAt(x, order, axis));
    }
  });

  test('keep every bit of an i32', () => {
    const data = Int32Array.from({ length: 200 }, (_, at) => (at % 2 ? 2 ** 31 - at : at - 2 ** 31));
    expect(sort({ data, shape: [200] }).data).toEqual(data.toSorted());
    expect(topk({ data, shape: [200] }, 3).values.data).toEqual(data.toSorted().reverse().slice(0, 3));
  });

  test('send each cotangent back to where its element came from', () => {
    const slope = grad((x) => sum(mul(sort(x), tensor([10, 20, 30, 40]))), tensor([3, 1, 3, 2]));
    expect([...slope.data]).toEqual([30, 10, 40, 20]);
  });
});

describe('topk', () => {
  test.each([
    [[5], 0, 0],
    [[2, 9], 1, 9],
    [[1001, 2], 0, 1],
    [[2, 5003], 1, 40],
  ])('of %j along axis %i takes %i', (shape, axis, k) => {
    for (const x of [awkward(shape), random(shape), tabulate(shape, () => Number.NaN)]) {
      for (const largest of [true, false]) {
        const order = expectedOrder(x, axis, largest, k);
        const { values, indices } = topk(x, k, { axis, largest });
        expectClose(indices, order);
        expectClose(values, valuesAt(x, order, axis));
      }
    }
  });

  test('serves every length of an open axis that is long enough', async () => {
    const kernel = await compile(({ x }) => topk(x, 5), { inputs: { x: [dim('n', 1000)] } });
    for (const length of [5, 6, 64, 65, 3001]) {
      const x = awkward([length]);
      expectClose(kernel.runSync({ x }).indices, expectedOrder(x, 0, true, 5));
    }
    expectRefusal(() => kernel.runSync({ x: awkward([4]) }), /too small: a size of n - 5 would be -1/);
  });

  test('refuses more than there are', () => {
    expectRefusal(() => topk(tensor([1, 2]), 3), /topk: k is 3, but axis 0 of x \[2\] has size 2/);
    expectRefusal(() => topk(tensor([1, 2]), 0.5), /`k` must be a whole number/);
  });
});

describe('cumsum', () => {
  test.each([
    [[0], 0],
    [[2, 5], 1],
    [[2, 150, 3], 1],
  ])('of %j along axis %i', async (shape, axis) => {
    const x = random(shape);
    for (const [exclusive, reverse] of [
      [false, false],
      [true, true],
    ]) {
      const counts = (position: number, own: number): boolean =>
        position === own ? !exclusive : position > own === reverse;
      const expected = tabulate(shape, (at) => total(lineOf(x, at, axis).filter((_, k) => counts(k, at[axis]))));
      await check((v) => cumsum(v, { axis, exclusive, reverse }), [x], expected, [axis]);
    }
  });

  test('passes NaN and Infinity only forwards', () => {
    const x = tabulate([100], ([at]) => (at === 43 ? Infinity : at === 77 ? Number.NaN : 1));
    const expected = tabulate([100], ([at]) => (at < 43 ? at + 1 : at < 77 ? Infinity : Number.NaN));
    expectClose(cumsum(x), expected);
  });

  test('stays accurate along a million f32 terms', () => {
    const { data } = cumsum({ data: new Float32Array(1e6).fill(0.1), shape: [1e6] });
    const errors = Float64Array.from(data, (value, at) => Math.abs(value / ((at + 1) * Math.fround(0.1)) - 1));
    expect(errors.reduce((a, b) => Math.max(a, b))).toBeLessThan(1e-6);
  });

  test('has the reversed sums as its gradient, and keeps i32', () => {
    const weights = random([70], 1);
    const expected = tabulate([70], ([at]) => total([...weights.data.slice(at)]));
    expectClose(
      grad((x) => sum(mul(cumsum(x), weights)), random([70])),
      expected,
    );
    expect(cumsum(tensor([2 ** 24, 1, 1], { dtype: 'i32' })).data).toEqual(
      Int32Array.of(2 ** 24, 2 ** 24 + 1, 2 ** 24 + 2),
    );
  });
});

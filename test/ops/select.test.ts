import { describe, expect, test } from 'vitest';
import * as E from '../../src/index.js';
import { check, expectClose, expectRefusal, positions, random, read, tabulate } from './harness.js';

const ids = (values: number[] | number[][]): E.Tensor => E.tensor(values, { dtype: 'i32' });

describe('prod, any and all', () => {
  test('prod multiplies over fixed and open axes', async () => {
    const x = tabulate([3, 2, 201], ([i, j, k]) => 1 + Math.sin(i + 2 * j + k) / 4);
    const expected = tabulate([2], ([j]) => positions([3, 201]).reduce((p, [i, k]) => p * read(x, [i, j, k]), 1));
    await check((v) => E.prod(v, { axis: [0, 2] }), [x], expected, [2]);
    expect(E.toArray(E.prod(E.zeros([2, 0]), { axis: 1, keepDims: true }))).toEqual([[1], [1]]);
  });

  test('the gradient of prod is exact at one zero and at two', async () => {
    const x = E.tensor([
      [2, 3, 4],
      [2, 0, 4],
      [0, 3, 0],
    ]);
    const expected = E.tensor([12, 8, 6, 0, 8, 0, 0, 0, 0], [3, 3]);
    await check((v) => E.grad((u) => E.sum(E.prod(u, { axis: 1 })), v), [x], expected, [1]);
  });

  test('any and all take NaN as true, and nothing as NumPy does', () => {
    const x = E.tensor([0, 0, 0, Number.NaN, -1, 1], [3, 2]);
    expect(E.toArray(E.any(x, { axis: 1 }))).toEqual([0, 1, 1]);
    expect(E.toArray(E.all(x, { axis: 1 }))).toEqual([0, 0, 1]);
    expect([E.any, E.all].map((op) => op(E.zeros([0])).data[0])).toEqual([0, 1]);
  });
});

describe('selections', () => {
  test('takeAlongAxis broadcasts, and adds up the cotangents of repeated ids', async () => {
    const x = random([2, 4]);
    const chosen = ids([[3, 0, 3]]);
    await check(
      E.takeAlongAxis,
      [x, chosen],
      tabulate([2, 3], ([i, j]) => read(x, [i, chosen.data[j]])),
      [0],
    );
    expect([...E.grad((v) => E.sum(E.takeAlongAxis(v, chosen)), x).data]).toEqual([1, 0, 0, 2, 1, 0, 0, 2]);
    expectRefusal(() => E.takeAlongAxis(x, ids([[4]])), /4/);
    expectRefusal(() => E.takeAlongAxis(x, ids([[0], [0], [0]])), /axis 0 of ids \[3, 1\] has size 3/);
  });

  test('oneHot gives zeros for an id outside the axis', async () => {
    await check((v) => E.oneHot(v, 2), [ids([1, -1, 0, 2])], E.tensor([0, 1, 0, 0, 1, 0, 0, 0], [4, 2]), [0]);
    expect(E.oneHot(ids([1, 1]), 2, { axis: 0, dtype: 'i32' }).data).toEqual(Int32Array.of(0, 0, 1, 1));
  });

  test.each([-1, 0, 2])('tril and triu at offset %i leave no NaN outside the triangle', async (offset) => {
    const x = tabulate([2, 3, 4], ([b, i, j]) => (b === 0 ? Number.NaN : i + j + 1));
    const kept = (keeps: (above: number) => boolean) =>
      tabulate([2, 3, 4], (at) => (keeps(at[2] - at[1]) ? read(x, at) : 0));
    await check(
      (v) => E.tril(v, { offset }),
      [x],
      kept((above) => above <= offset),
      [1],
    );
    expectClose(
      E.triu(x, { offset }),
      kept((above) => above >= offset),
    );
  });
});

describe('shapes', () => {
  test('split takes a count or sizes', async () => {
    const x = E.arange(6);
    expect(E.split(x, 3).map(E.toArray).join(' ')).toBe('0,1 2,3 4,5');
    expect(E.split(x, [1, -1, 2]).map(E.toArray).join(' ')).toBe('0 1,2,3 4,5');
    await check((v) => E.split(v, [1, -1, 2])[1], [x], E.tensor([1, 2, 3]), [0]);
    expectRefusal(() => E.split(x, 4), /does not divide into 4 equal parts/);
    expectRefusal(() => E.split(x, [4, 3, -1]), /the parts add up to 7/);
  });

  test('squeeze drops only axes of size 1', () => {
    expect(E.squeeze(E.zeros([1, 2, 1])).shape).toEqual([2]);
    expect(E.squeeze(E.zeros([1, 2, 1]), { axis: -1 }).shape).toEqual([1, 2]);
    expectRefusal(() => E.squeeze(E.zeros([1, 2]), { axis: 1 }), /axis 1 of x \[1, 2\] has size 2/);
  });

  test('tile lines its repeats up with the last axes', async () => {
    const x = random([2, 3]);
    await check(
      (v) => E.tile(v, [2, 3, 2]),
      [x],
      tabulate([2, 6, 6], ([, i, j]) => read(x, [i % 2, j % 3])),
      [0],
    );
    expect(E.tile(ids([[1], [2]]), [2]).data).toEqual(Int32Array.of(1, 1, 2, 2));
  });

  // As numpy.pad([1, 2, 3], (5, 2), mode) gives them.
  test.each([
    ['reflect', [2, 1, 2, 3, 2, 1, 2, 3, 2, 1]],
    ['symmetric', [2, 3, 3, 2, 1, 1, 2, 3, 3, 2]],
    ['edge', [1, 1, 1, 1, 1, 1, 2, 3, 3, 3]],
    ['wrap', [2, 3, 1, 2, 3, 1, 2, 3, 1, 2]],
  ] as const)('pad in the mode %s', async (mode, values) => {
    const x = E.tensor([1, 2, 3]);
    await check((v) => E.pad(v, [[5, 2]], { mode }), [x], E.tensor([...values]), [0]);
    const copies = [1, 2, 3].map((value) => values.filter((other) => other === value).length);
    expect([...E.grad((v) => E.sum(E.pad(v, [[5, 2]], { mode })), x).data]).toEqual(copies);
    expect([...E.pad(E.tensor([7]), 1, { mode }).data]).toEqual([7, 7, 7]);
  });
});

test('atan2 agrees with Math.atan2 at zeros and infinities', () => {
  const values = [0, -0, 1, -2, 1e-300, Infinity, -Infinity, Number.NaN];
  const y = tabulate([8, 1], ([i]) => values[i]);
  const x = tabulate([8], ([j]) => values[j]);
  expectClose(
    E.atan2(y, x),
    tabulate([8, 8], ([i, j]) => Math.atan2(values[i], values[j])),
  );
});

test.each<[string, (x: E.Traced) => E.Traced]>([
  ['cumsum', (x) => E.cumsum(x, { exclusive: true })],
  ['prod', (x) => E.prod(E.tanh(x), { axis: 0 })],
  ['sort', (x) => E.sort(x, { descending: true })],
  ['topk', (x) => E.topk(x, 3).values],
  ['tile', (x) => E.triu(E.tile(x, [2, 2]))],
  ['split', (x) => E.mul(...(E.split(x, 2, { axis: 1 }) as [E.Traced, E.Traced]))],
])('the gradient of %s agrees with finite differences', async (_, op) => {
  const loss = (x: E.Traced): E.Traced => {
    const y = op(x);
    return E.sum(E.mul(E.sin(y), random(y.shape as number[], 1)));
  };
  const x = random([3, 20]);
  const kernel = await E.compile((v) => ({ y: loss(v.x), dx: E.grad(loss, v.x) }), { inputs: { x } });
  const step = 1e-6;
  const moved = ([i, j]: number[], by: number): number => {
    const data = x.data.with(20 * i + j, read(x, [i, j]) + by);
    return kernel.runSync({ x: { data, shape: x.shape } }).y.data[0];
  };
  const slopes = tabulate(x.shape, (at) => (moved(at, step) - moved(at, -step)) / (2 * step));
  expectClose(kernel.runSync({ x }).dx, slopes, '', 1e-6);
});

import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  add,
  arange,
  broadcastTo,
  compile,
  concat,
  diagonal,
  dim,
  flip,
  gather,
  iota,
  ones,
  pad,
  reshape,
  roll,
  scatterAdd,
  slice,
  stack,
  type Tensor,
  tensor,
  transpose,
  type Value,
} from '../../src/index.js';
import { check, expectClose, expectRefusal, random, read, sumOver, tabulate } from './harness.js';

const x = random([3, 4, 5]);
const integers = (values: number[], shape?: number[]) => tensor(Int32Array.from(values), shape);

test('reshape keeps the order', async () => {
  const grouping = fc
    .shuffledSubarray([1, 2, 2, 3, 5], { minLength: 5 })
    .chain((factors) =>
      fc
        .subarray([1, 2, 3, 4])
        .map((cuts) => [0, ...cuts].map((cut, at) => factors.slice(cut, cuts[at]).reduce((a, b) => a * b))),
    );
  const property = fc.asyncProperty(grouping, grouping, async (from, to) => {
    const source = random([2, ...from]);
    await check((v) => reshape(v, [-1, ...to]), [source], { ...source, shape: [2, ...to] }, [0]);
  });
  await fc.assert(property, { numRuns: 25 });
  await check((v) => reshape(v, [-1]), [x], { ...x, shape: [60] }, [0, 2]);
  await check((v) => reshape(reshape(pad(v, 0), [-1, 5]), [-1]), [x], { ...x, shape: [60] }, [0, 1]);
  await check((v) => reshape(v, [3, -1]), [ones([0, 2])], ones([3, 0]));
});

test('transpose, broadcastTo, flip, pad and diagonal', async () => {
  await check(
    transpose as never,
    [x],
    tabulate([5, 4, 3], (at) => read(x, at.toReversed())),
    [1],
  );
  await check(
    (v) => transpose(v, [1, -1, 0]),
    [x],
    tabulate([4, 5, 3], ([j, k, i]) => read(x, [i, j, k])),
  );
  await check((v) => broadcastTo(v, [2, 2, 2]), [tensor([[1], [2]])], tensor([1, 1, 2, 2, 1, 1, 2, 2], [2, 2, 2]));
  await check(
    (v) => flip(v, { axis: [0, -1] }),
    [x],
    tabulate(x.shape, ([i, j, k]) => read(x, [2 - i, j, 4 - k])),
    [0],
  );
  await check(
    (v) => pad(v, [1, [0, 2], [3, 0]]),
    [x],
    tabulate([5, 6, 8], ([i, j, k]) => read(x, [i - 1, j, k - 3])),
    [0, 2],
  );
  await check(
    (v) => pad(v, 1, { axis: 1 }),
    [x],
    tabulate([3, 6, 5], ([i, j, k]) => read(x, [i, j - 1, k])),
  );
  await check(
    diagonal as never,
    [x],
    tabulate([5, 3], ([k, d]) => read(x, [d, d, k])),
    [2],
  );
  await check(
    (v) => diagonal(v, { axis: [2, 1], offset: -2 }),
    [x],
    tabulate([3, 3], ([i, d]) => read(x, [i, d, d + 2])),
  );
});

test('roll', async () => {
  const expected = tabulate(x.shape, ([i, j, k]) => read(x, [(i + 2) % 3, j, (k + 2) % 5]));
  for (const open of [[], [0, 2]]) await check((v) => roll(v, [1, -7], { axis: [0, 2] }), [x], expected, open);
  await check((v) => roll(v, 1), [tensor([0, 1, 2, 3, 4, 5], [2, 3])], tensor([5, 0, 1, 2, 3, 4], [2, 3]), [0]);
});

test.each([
  [{ start: 1, stop: 5 }, [1, 2, 3, 4]],
  [{ start: -3 }, [4, 5, 6]],
  [{ start: -20, stop: 20, step: 3 }, [0, 3, 6]],
  [{ step: -1 }, [6, 5, 4, 3, 2, 1, 0]],
  [{ start: 20, stop: -20, step: -4 }, [6, 2]],
  [{ start: -2, stop: 0, step: -2 }, [5, 3, 1]],
  [{ start: 5, stop: 2 }, []],
])('slice %j is as in Python', async (options, expected) => {
  await check((v) => slice(v, options), [arange(7)], tensor(expected));
});

test('slices of several axes, and of open ones', async () => {
  const corner = tabulate([2, 3, 5], ([i, j, k]) => read(x, [i + 1, j, k]));
  await check((v) => slice(v, { start: [1, undefined], stop: [undefined, -1] }), [x], corner, [0, 1]);
  await check(
    (v) => slice(v, { axis: -1, start: -1 }),
    [x],
    tabulate([3, 4, 1], ([i, j]) => read(x, [i, j, 4])),
    [2],
  );
  await check(
    (v) => slice(v, { step: 2 }),
    [x],
    tabulate([2, 4, 5], ([i, j, k]) => read(x, [2 * i, j, k])),
    [0],
  );
});

test('a tensor that meets an open size joins the trace', async () => {
  const kernel = await compile(
    ({ v }) => ({
      head: slice(arange(9), { stop: v.shape[0] }),
      counted: add(iota(v.shape[0]), broadcastTo(1, v.shape)),
      placed: scatterAdd(ones([1]), integers([1]), v.shape[0]),
    }),
    { inputs: { v: [dim('n', 8)] } },
  );
  expect(kernel.runSync({ v: ones([3]) })).toEqual({
    head: arange(3),
    counted: tensor([1, 2, 3]),
    placed: tensor([0, 1, 0]),
  });
});

test('concat and stack', async () => {
  const parts = [2, 1, 0, 3, 1, 2].map((size, seed) => random([2, size], seed));
  const row = (i: number) => parts.flatMap((part) => [...part.data].slice(i * part.shape[1], (i + 1) * part.shape[1]));
  await check(
    (...all: Value[]) => concat(all, { axis: -1 }),
    parts,
    tabulate([2, 9], ([i, j]) => row(i)[j]),
    [1],
  );
  const pair = [x, random(x.shape, 1)];
  await check(
    (a, b) => stack([a, b], { axis: -2 }),
    pair,
    tabulate([3, 4, 2, 5], ([i, j, s, k]) => read(pair[s], [i, j, k])),
  );
  expectClose(concat([tensor([Infinity]), tensor([NaN, 1])]), tensor([Infinity, NaN, 1]));
});

test('moving integers keeps their type', () => {
  const ids = integers([1, 2, 3, 4, 5, 2 ** 30 + 1], [2, 3]);
  const results: Tensor[] = [
    reshape(ids, [3, 2]),
    pad(ids, 1),
    roll(ids, 1),
    stack([ids, ids]),
    gather(ids, integers([1])),
  ];
  for (const { data } of results) expect([data.constructor, data.includes(2 ** 30 + 1)]).toEqual([Int32Array, true]);
});

test('gather and scatterAdd', async () => {
  const ids = integers([3, 0, 3, 1], [2, 2]);
  const taken = tabulate([3, 2, 2, 5], ([i, a, b, k]) => read(x, [i, read(ids, [a, b]), k]));
  await check((v, at) => gather(v, at, { axis: 1 }), [x, ids], taken, [0, 1]);
  const added = tabulate([3, 6, 5], ([i, j, k]) =>
    sumOver([2, 2], (at) => (read(ids, at) === j ? read(taken, [i, ...at, k]) : 0)),
  );
  await check((v, at) => scatterAdd(v, at, 6, { axis: -2 }), [taken, ids], added, [0]);
});

test('errors', () => {
  expectRefusal(() => reshape(x, [7, -1]), /reshape: x \[3, 4, 5\] has 60 elements, .* a multiple of 7/);
  expectRefusal(() => reshape(x, [-1, -1]), /at most one -1/);
  expectRefusal(() => transpose(x, [1, 0]), /all axes/);
  expectRefusal(() => broadcastTo(x, [3, 4, 6]), /\[3, 4, 5\] cannot stretch to \[3, 4, 6\]/);
  expectRefusal(() => slice(x, { step: 0 }), /other than zero/);
  expectRefusal(() => pad(x, [1, 2]), /a list of 3/);
  expectRefusal(() => concat([x, ones([3, 4, 6])]), /concat: .* size 5, but axis 2 of operand 1 .* size 6/);
  expectRefusal(() => stack([]), /one tensor or more/);
  expectRefusal(() => gather(x, tensor([1])), /ids must be i32/);
  expectRefusal(() => gather(x, integers([7])), /position 7 .* size 3/);
  expectRefusal(() => scatterAdd(ones([1]), integers([-1]), 2), /position -1/);
});

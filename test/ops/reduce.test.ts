import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as ops from '../../src/index.js';
import { argmax, argmin, logSoftmax, logSumExp, norm, ones, softmax, sum, tensor } from '../../src/index.js';
import { check, expectRefusal, positions, random, read, tabulate, total } from './harness.js';

type Options = ops.ReduceOptions;
const mean = (v: number[]) => total(v) / v.length;
const squares = (v: number[]) => v.map((x) => x * x);
const variance = (v: number[]) => mean(squares(v.map((x) => x - mean(v))));
const sumExp = (v: number[]) => total(v.map(Math.exp));

const REDUCTIONS: [string, (x: ops.Value, options: Options) => ops.Value, (values: number[]) => number][] = [
  ['sum', sum, total],
  ['mean', ops.mean, mean],
  ['max', ops.max, (v) => Math.max(...v)],
  ['min', ops.min, (v) => Math.min(...v)],
  ['argmax', argmax, (v) => v.indexOf(Math.max(...v))],
  ['argmin', argmin, (v) => v.indexOf(Math.min(...v))],
  ['variance', ops.variance, variance],
  [
    'unbiased variance',
    (x, o) => ops.variance(x, { ...o, correction: 1 }),
    (v) => (variance(v) * v.length) / (v.length - 1),
  ],
  ['norm', norm, (v) => Math.hypot(...v)],
  ['1-norm', (x, o) => norm(x, { ...o, ord: 1 }), (v) => total(v.map(Math.abs))],
  ['3-norm', (x, o) => norm(x, { ...o, ord: 3 }), (v) => Math.cbrt(total(v.map((x) => Math.abs(x) ** 3)))],
  ['maximum norm', (x, o) => norm(x, { ...o, ord: Infinity }), (v) => Math.max(...v.map(Math.abs))],
  ['logSumExp', logSumExp, (v) => Math.log(sumExp(v))],
];

const NORMALIZERS = {
  softmax: (x: number, v: number[]) => Math.exp(x) / sumExp(v),
  logSoftmax: (x: number, v: number[]) => x - Math.log(sumExp(v)),
  layerNorm: (x: number, v: number[]) => (x - mean(v)) / Math.sqrt(variance(v) + 1e-5),
  rmsNorm: (x: number, v: number[]) => x / Math.sqrt(mean(squares(v)) + 1e-5),
  l2Normalize: (x: number, v: number[]) => x / Math.hypot(...v),
};

const cases = fc.array(fc.integer({ min: 1, max: 5 }), { minLength: 1, maxLength: 3 }).chain((shape) => {
  const axes = fc.subarray([...shape.keys()]);
  return fc.record({ x: fc.constant(random(shape)), axes, open: axes, keepDims: fc.boolean() });
});

/** The elements that differ from the one at `at` only along `axes`. */
function fibre(x: ops.Tensor, axes: number[], at: number[]): number[] {
  const alike = positions(x.shape).filter((other) => other.every((i, axis) => axes.includes(axis) || i === at[axis]));
  return alike.map((other) => read(x, other));
}

test.each(REDUCTIONS)('%s', async (_, op, expected) => {
  const property = fc.asyncProperty(cases, async ({ x, axes, open, keepDims }) => {
    const kept = tabulate(
      x.shape.map((size, axis) => (axes.includes(axis) ? 1 : size)),
      (at) => expected(fibre(x, axes, at)),
    );
    const shape = keepDims ? kept.shape : x.shape.filter((_, axis) => !axes.includes(axis));
    const axis = axes.map((at) => at - x.shape.length);
    await check((v) => op(v, { axis, keepDims }), [x], { ...kept, shape }, open);
  });
  await fc.assert(property, { numRuns: 10 });
});

test.each(Object.keys(NORMALIZERS) as (keyof typeof NORMALIZERS)[])('%s', async (name) => {
  const { [name]: op } = ops;
  const property = fc.asyncProperty(cases, async ({ x, axes, open }) => {
    const [axis, along] = axes.length > 0 ? [axes, axes] : [undefined, [x.shape.length - 1]];
    const expected = tabulate(x.shape, (at) => NORMALIZERS[name](read(x, at), fibre(x, along, at)));
    await check((v) => op(v, { axis }), [x], expected, open);
  });
  await fc.assert(property, { numRuns: 8 });
});

test('argmax gives the first of ties, and the first NaN', async () => {
  const x = tensor([
    [1, 3, 3, 1],
    [0, NaN, 9, NaN],
    [-Infinity, -Infinity, -Infinity, -Infinity],
  ]);
  await check((v) => argmax(v, { axis: 1 }), [x], tensor([1, 1, 0]));
  expect(argmin(x, { axis: 1 }).data).toEqual(Int32Array.of(0, 1, 0));
});

test('large and infinite logits', async () => {
  const x = tensor([1000, 1000, -Infinity]);
  await check((v) => softmax(v), [x], tensor([0.5, 0.5, 0]));
  await check((v) => logSoftmax(v), [x], tensor([-Math.LN2, -Math.LN2, -Infinity]));
  const rows = tensor([
    [-Infinity, -Infinity],
    [Infinity, 0],
    [-1000, -1000],
  ]);
  await check((v) => logSumExp(v, { axis: 1 }), [rows], tensor([-Infinity, Infinity, Math.LN2 - 1000]));
});

test('empty axes and integers', async () => {
  await check((v) => sum(v, { axis: 0 }), [ones([0, 2])], tensor([0, 0]));
  await check((v) => sum(v), [tensor(Int32Array.of(2 ** 30, 2 ** 30, 1))], tensor(Float64Array.of(2 ** 31 + 1), []));
});

test('errors', () => {
  const x = ones([2, 3]);
  expectRefusal(() => sum(x, { axis: 2 }), /sum: axis 2 is out of range .* \[2, 3\]/);
  expectRefusal(() => sum(x, { axis: [1, -1] }), /repeats/);
  expectRefusal(() => sum(x, { keepdims: true } as never), /Did you mean 'keepDims'/);
  expectRefusal(() => sum(x, 1 as never), /object of options/);
  expectRefusal(() => argmax(ones([0])), /nothing to choose/);
  expectRefusal(() => norm(x, { ord: 0 }), /`ord`/);
  expectRefusal(() => ops.layerNorm(x, { epsilon: -1 }), /`epsilon`/);
});

import { expect, test } from 'vitest';
import { format } from '../../src/ops/format.js';
import { arange, tensor, zeros } from '../../src/ops/tensor.js';

const lines = (...args: Parameters<typeof format>) => format(...args).split('\n');

test('aligns columns under the type and shape', () => {
  expect(lines(tensor([1, 2.5, -3, 40], [2, 2]))).toEqual(['f32[2, 2]', '[[ 1.0  2.5]', ' [-3.0 40.0]]']);
  expect(lines(tensor(Int32Array.of(1, 2, 3, 4), [2, 1, 2]))).toEqual(['i32[2, 1, 2]', '[[[1 2]]', '', ' [[3 4]]]']);
});

test('writes scalars, empty tensors and special values', () => {
  expect(lines(tensor(0.1))).toEqual(['f32[]', '0.1']);
  expect(lines(zeros([2, 0]))).toEqual(['f32[2, 0]', '[]']);
  expect(lines(tensor([NaN, Infinity, 0]))[1]).toBe('[     NaN Infinity        0]');
});

test('chooses digits and notation for the whole tensor', () => {
  expect(lines(tensor([Math.PI, 1]), { precision: 2 })[1]).toBe('[3.14 1.00]');
  expect(lines(tensor([1.5e-7, 2e-12]))[1]).toBe('[1.5e-07 2.0e-12]');
  expect(lines(tensor([1e20, 0]))[1]).toBe('[1e+20 0e+00]');
  expect(() => format(tensor(1), { precision: -1 })).toThrow('precision');
});

test('wraps long rows and leaves out the middle of large tensors', () => {
  expect(Math.max(...lines(arange(500)).map((line) => line.length))).toBeLessThanOrEqual(80);
  expect(lines(tensor(arange(10_000).data, [100, 100])).slice(3, 6)).toEqual([
    ' [ 200  201  202 ...  297  298  299]',
    ' ...',
    ' [9700 9701 9702 ... 9797 9798 9799]',
  ]);
  expect(lines(zeros(Array(20).fill(2))).length).toBeLessThan(1000);
});

import { expect, expectTypeOf, test } from 'vitest';
import { arange, eye, full, ones, tensor, toArray, zeros } from '../../src/ops/tensor.js';

test('takes its shape from nested values', () => {
  expect(tensor(2)).toEqual({ data: Float32Array.of(2), shape: [] });
  expect(tensor([[1, 2, 3], Uint8Array.of(4, 5, 6)])).toEqual({
    data: Float32Array.of(1, 2, 3, 4, 5, 6),
    shape: [2, 3],
  });
  expect(tensor([[], []]).shape).toEqual([2, 0]);
});

test('takes a shape, options, or both', () => {
  expect(tensor([1, 2], [2, 1]).shape).toEqual([2, 1]);
  expect(tensor([0.1], { dtype: 'f64' }).data).toEqual(Float64Array.of(0.1));
  expect(tensor([1, 2], [1, 2], { dtype: 'i32' })).toEqual({ data: Int32Array.of(1, 2), shape: [1, 2] });
});

test('shares the three native arrays and converts the others', () => {
  for (const data of [new Float32Array(4), new Float64Array(4), new Int32Array(4)]) {
    expect(tensor(data, [2, 2]).data).toBe(data);
  }
  expect(tensor(Uint8Array.of(255)).data).toEqual(Int32Array.of(255));
  expect(tensor(BigInt64Array.of(-7n)).data).toEqual(Int32Array.of(-7));
  expect(tensor(Float64Array.of(0.1), { dtype: 'f32' }).data).toEqual(Float32Array.of(0.1));
});

test('the type of the data follows the arguments', () => {
  expectTypeOf(tensor([[1]]).data).toEqualTypeOf<Float32Array>();
  expectTypeOf(tensor(new Float64Array(1), [1]).data).toEqualTypeOf<Float64Array>();
  expectTypeOf(tensor(new Uint8Array(1)).data).toEqualTypeOf<Int32Array>();
  expectTypeOf(tensor([1], { dtype: 'i32' }).data).toEqualTypeOf<Int32Array>();
  expectTypeOf(tensor(new Int32Array(1), [1], { dtype: 'f64' }).data).toEqualTypeOf<Float64Array>();
  expectTypeOf(zeros([1]).data).toEqualTypeOf<Float32Array>();
});

const cyclic: number[] = [];
cyclic.push(cyclic as never);

test.each<[() => unknown, string, string]>([
  [() => tensor([[1, 2], [3]]), 'shape', 'values[1] has length 1, but values[0] has length 2'],
  [() => tensor([[1], 2]), 'shape', 'values[1] is 2, but values[0] has length 1'],
  [() => tensor([1, [2]]), 'shape', 'values[1] has length 1, but values[0] is a number'],
  [() => tensor([[1, '2' as never]]), 'argument', 'values[0][1] must be a number, but is "2"'],
  [() => tensor(cyclic), 'argument', 'contain themselves'],
  [() => tensor([1, 2, 3], [2, 2]), 'shape', '[2, 2] needs 4 values, but was given 3'],
  [() => tensor([1], [-1]), 'shape', 'whole numbers'],
  [() => tensor([1, 1.5], { dtype: 'i32' }), 'dtype', 'values[1] is 1.5'],
  [() => tensor(Uint32Array.of(2 ** 31)), 'dtype', 'values[0] is 2147483648'],
  [() => tensor([1], { dtype: 'float32' as never }), 'dtype', '"float32"'],
  [() => zeros([1], { dtyp: 'f64' } as never), 'argument', "Did you mean 'dtype'?"],
  [() => zeros([1], 'f64' as never), 'argument', 'an object of options'],
  [() => zeros([2 ** 30, 2 ** 30]), 'memory', 'too large'],
  [() => full([1], 0.5, { dtype: 'i32' }), 'dtype', '0.5'],
  [() => toArray({ dtype: 'i8', data: Int8Array.of(1), shape: [] } as never), 'dtype', 'i8'],
])('refuses bad input %#', (make, code, message) => {
  expect(make).toThrow(expect.objectContaining({ code, message: expect.stringContaining(message) }));
});

test('makes the usual tensors', () => {
  expect(toArray(zeros([2, 0]))).toEqual([[], []]);
  expect(toArray(ones([1, 2]))).toEqual([[1, 1]]);
  expect(toArray(full([], 0.1, { dtype: 'f64' }))).toBe(0.1);
  expect([...eye(2).data]).toEqual([1, 0, 0, 1]);
  expect(arange(3, { dtype: 'i32' }).data).toEqual(Int32Array.of(0, 1, 2));
});

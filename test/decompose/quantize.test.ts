import fc from 'fast-check';
import { expect, test } from 'vitest';
import { type QuantizeOptions, quantize } from '../../src/decompose/index.js';
import { abs, cast, compile, matmul, max, mul, ones, sub, type Tensor, tensor, zeros } from '../../src/index.js';
import { distance, random } from './helpers.js';

const errorOf = (x: Tensor, options: QuantizeOptions): number => distance(cast(quantize(x, options), 'f64'), x);

test('min-max uses the whole grid', () => {
  expect(quantize(tensor([-64, 0, 1.2, 10]))).toEqual({
    dtype: 'i8',
    data: Int8Array.of(-128, 0, 2, 20),
    shape: [4],
    scale: tensor(0.5),
  });
  expect(quantize(tensor([14, -2, 4]), { bits: 4 })).toMatchObject({ dtype: 'i4', data: Uint8Array.of(0xf7, 2) });
  const sixBits = quantize(tensor([31, -32, -1, 1, -2]), { bits: 6 });
  expect(sixBits).toMatchObject({ dtype: 'i6', data: Uint8Array.of(0x1f, 0xf8, 0x07, 0x3e) });
});

test('min-max is within half a step, and least squares is no worse', () => {
  const property = fc.property(fc.constantFrom(2, 4, 6, 8), fc.nat(), (bits, seed) => {
    const x = random([6, 16], seed);
    const stored = quantize(x, { bits });
    expect(max(abs(sub(x, stored))).data[0]).toBeLessThan(0.5001 * (stored.scale as Tensor).data[0]);
    expect(errorOf(x, { bits, method: 'leastSquares' })).toBeLessThan(errorOf(x, { bits }) + 1e-7);
  });
  fc.assert(property, { numRuns: 20 });
});

test('least squares reaches the known error of a 4-bit grid on normal values', () => {
  // The best uniform grid of 16 levels leaves 0.0115 of the variance (Max, 1960). One that holds zero is a little worse.
  expect(errorOf(random([200, 200]), { bits: 4, method: 'leastSquares' }) ** 2).toBeCloseTo(0.0118, 3);
});

test('scales by channel and by block follow the magnitudes', async () => {
  const x = mul(random([4, 64]), tensor([[1], [10], [100], [0]]));
  expect(quantize(x, { axis: 0 }).scale?.shape).toEqual([4, 1]);
  expect(quantize(x, { blockSize: 16 }).scale?.shape).toEqual([4, 4]);
  expect(quantize(x, { blockSize: [2, 32] }).scale?.shape).toEqual([2, 2]);
  const errors = [{}, { axis: 0 }, { blockSize: 8 }].map((options) => errorOf(x, { bits: 4, ...options }));
  expect(errors).toEqual(errors.toSorted((a, b) => b - a));

  const w = quantize(x, { bits: 4, blockSize: 16, method: 'leastSquares' });
  const kernel = await compile(({ w }) => ({ y: matmul(w, ones([64])) }), { params: { w } });
  expect(distance(kernel.runSync({}).y, matmul(cast(w, 'f32'), ones([64])))).toBeLessThan(1e-5);
});

test('zeros and scalars survive', () => {
  for (const method of ['minMax', 'leastSquares'] as const) {
    expect(errorOf(zeros([3, 2]), { method })).toBe(0);
    expect(errorOf(tensor(3), { method })).toBeLessThan(1e-6);
  }
});

test('bad input is refused', () => {
  expect(() => quantize(tensor([1, Infinity]))).toThrow(/entry \[1\] of the tensor is Infinity/);
  expect(() => quantize(ones([4, 6]), { blockSize: 4 })).toThrow(/blocks of \[1, 4\] do not divide \[4, 6\]/);
  expect(() => quantize(ones([4, 6]), { blockSize: 2, axis: 0 })).toThrow(/`axis`/);
  expect(() => quantize(ones([4]), { bits: 9 })).toThrow(/`bits`/);
});

import { expect, test } from 'vitest';
import { fakeQuantized, gridFor, integersOn, packed } from '../../src/decompose/grid.js';
import * as e from '../../src/index.js';

const x = e.mul(e.randomNormal([4, 12]), e.tensor([[1], [1e-20], [0], [1e20]]));

test.each(['minMax', 'affine', 'leastSquares'] as const)('%s is the same in a trace as on tensors', async (method) => {
  const options = { bits: 3, block: [1, 4], method };
  const kernel = await e.compile(({ x }) => ({ y: fakeQuantized(x, gridFor(x, options)) }), { inputs: { x: x.shape } });
  const { y } = await kernel.run({ x });
  expect(y.data).toEqual(fakeQuantized(x, gridFor(x, options)).data);
  expect(y.data.every(Number.isFinite)).toBe(true);
  kernel.dispose();
});

test('packed integers stand for the fake-quantized values', () => {
  const grid = gridFor(x, { bits: 4, block: [2, 3], method: 'leastSquares' });
  expect(grid.scale.shape).toEqual([2, 4]);
  expect(e.add(packed(integersOn(x, grid), grid), 0).data).toEqual(e.add(fakeQuantized(x, grid), 0).data);
});

test('a symmetric range leaves out the least integer, and a zero point uses them all', () => {
  const values = e.tensor([-8, 0, 3]);
  const integers = (options) => [...integersOn(values, gridFor(values, { bits: 4, ...options })).data];
  expect(integers({})).toEqual([-8, 0, 3]);
  expect(integers({ isSymmetric: true })).toEqual([-7, 0, 3]);
  expect(integers({ method: 'affine' })).toEqual([-8, 3, 7]);
});

test('the gradient passes through the rounding, at the ends of the range too, and not through the choice', () => {
  const slopes = e.grad(({ x }) => e.sum(fakeQuantized(x, gridFor(x, { bits: 3, isSymmetric: true }))), {
    x: e.tensor([-3, 0.4, 3]),
  });
  expect([...slopes.x.data]).toEqual([1, 1, 1]);
});

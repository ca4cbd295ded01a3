/** Eager ops that only move elements, and those that take a number: their results, and that they compile nothing new. */
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { observePasses } from '../../src/codegen/stages.js';
import * as ops from '../../src/index.js';
import { distillation } from '../../src/nn/index.js';
import { expectClose, expectRefusal } from '../ops/harness.js';

const numbered = (shape: number[], dtype: ops.DType = 'f32'): ops.Tensor =>
  ops.tensor(ops.arange(shape.reduce((a, b) => a * b, 1) + 1, { dtype }).data.subarray(1), shape);

function compilationsIn(work: () => void): number {
  let count = 0;
  const stop = observePasses(({ pass }) => {
    if (pass === 'tracing') count++;
  });
  try {
    work();
  } finally {
    stop();
  }
  return count;
}

async function onReference(op: (x: ops.Value) => ops.Value, x: ops.Tensor): Promise<ops.Tensor> {
  const kernel = await ops.compile((values) => ({ y: op(values.x) }), { inputs: { x }, backend: 'reference' });
  return kernel.runSync({ x }).y;
}

/** Each takes an axis and two small integers. */
const MOVES: Record<string, (x, axis: number, a: number, b: number) => ops.Value> = {
  slice: (x, axis, start, stop) => ops.slice(x, { axis, start, stop }),
  'slice with a step': (x, axis, start, step) => ops.slice(x, { axis, start, step: step || 2 }),
  roll: (x, axis, a, b) => ops.roll(x, [a, b], { axis: [axis, (axis + 1) % 3] }),
  'roll of all elements': (x, _, a) => ops.roll(x, a),
  pad: (x, axis, a, b) => ops.pad(x, [[Math.abs(a), Math.abs(b)]], { axis }),
  diagonal: (x, axis, offset) => ops.diagonal(x, { axis: [axis, (axis + 1) % 3], offset }),
  reshape: (x) => ops.reshape(x, x.shape.toReversed()),
  flip: (x, axis) => ops.flip(x, { axis }),
  transpose: (x, axis) => ops.transpose(x, [(axis + 1) % 3, axis, (axis + 2) % 3]),
  broadcastTo: (x, _, a) => ops.broadcastTo(x, [Math.abs(a), ...x.shape]),
  cast: (x) => ops.cast(x, 'f32'),
  concat: (x, axis, start) => ops.concat([x, ops.slice(ops.cast(x, 'f32'), { axis, start }), x], { axis }),
  stack: (x, axis) => ops.stack([x, ops.flip(x)], { axis: axis + 1 }),
  gather: (x, axis) => ops.gather(x, ops.tensor(Int32Array.of(x.shape[axis] - 1, 0, 0), [1, 3]), { axis }),
};

test.each(Object.entries(MOVES))('%s agrees with the reference, in an array of its own', async (name, op) => {
  const size = fc.constantFrom(...(name === 'gather' ? [] : [0]), 1, 1, 2, 2, 3, 3, 5, 5, 33);
  const small = fc.integer({ min: -6, max: 6 });
  const dtype = fc.constantFrom<ops.DType>('f32', 'f64', 'i32');
  const property = fc.asyncProperty(
    fc.tuple(size, size, size),
    dtype,
    fc.nat(2),
    small,
    small,
    async (shape, type, ...numbers) => {
      const x = numbered(shape, type);
      const y = op(x, ...numbers) as ops.Tensor;
      const expected = await onReference((traced) => op(traced, ...numbers), x);
      expectClose(y, expected, '', 0);
      expect(y.data.constructor).toBe(expected.data.constructor);
      expect(y.data.buffer).not.toBe(x.data.buffer);
      expect(y.shape).not.toBe(x.shape);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 30 });
});

test('new positions compile nothing', () => {
  const x = numbered([7, 9, 40]);
  const names = Object.keys(MOVES).filter((name) => !['flip', 'transpose', 'stack'].includes(name));
  for (const name of names)
    expect(
      compilationsIn(() => MOVES[name](x, 1, 2, 5)),
      name,
    ).toBe(0);
  expect(compilationsIn(() => ops.flip(x, { axis: 0 }))).toBe(0);
});

test('a thousand operands of any kind are joined without a kernel of their own', () => {
  const half = ops.toStored(ops.tensor(2), 'f16');
  const parts = Array.from({ length: 1000 }, (_, at) => [at, half, ops.tensor(at, { dtype: 'i32' })][at % 3]);
  // One kernel expands the stored tensors.
  ops.stack([half]);
  const expected = Float32Array.from(parts, (_, at) => (at % 3 === 1 ? 2 : at));
  expect(compilationsIn(() => expect(ops.stack(parts).data).toEqual(expected))).toBe(0);
});

test('a result of a cached plan shares nothing with an earlier one', () => {
  const x = numbered([8, 8]);
  const first = ops.reshape(x, [64]);
  (first.shape as number[]).push(1);
  first.data.fill(0);
  expect(ops.reshape(x, [64])).toEqual(numbered([64]));
});

test('complex tensors move as their parts do', () => {
  const re = numbered([3, 4, 20]);
  const im = ops.neg(re);
  for (const [name, op] of Object.entries(MOVES).filter(([key]) => !['cast', 'concat'].includes(key))) {
    const [z, ...parts] = [ops.complex(re, im), re, im].map((x) => op(x, 1, 1, 3) as ops.Tensor);
    expect(z, name).toEqual(ops.complex(parts[0], parts[1]));
  }
  const mixed = ops.stack([ops.complex(re, im), re], { axis: 1 });
  expect(ops.imag(mixed)).toEqual(ops.stack([im, ops.zeros(re.shape)], { axis: 1 }));
  expect(ops.real(mixed)).toEqual(ops.stack([re, re], { axis: 1 }));
});

test('an id outside the table is refused', () => {
  for (const id of [-1, 4])
    expectRefusal(() => ops.gather(numbered([4, 40]), ops.tensor(Int32Array.of(id))), new RegExp(`${id}`));
});

test.each<[string, (x, number: number) => ops.Value]>([
  ['pow', (x, number) => ops.pow(x, number)],
  ['norm', (x, ord) => ops.norm(x, { ord, axis: 1 })],
  ['a norm below 1', (x, ord) => ops.norm(x, { ord: 1 / ord, axis: 1 })],
  ['variance', (x, correction) => ops.variance(x, { correction, axis: 1 })],
  ['layerNorm', (x, epsilon) => ops.layerNorm(x, { epsilon })],
  ['rmsNorm', (x, epsilon) => ops.rmsNorm(x, { epsilon })],
  ['l2Normalize', (x, number) => ops.l2Normalize(x, { epsilon: 5 * number })],
  ['distillation', (x, temperature) => distillation(x, ops.zeros([3, 5]), { temperature })],
])('%s has one kernel for all its numbers', async (_, op) => {
  const x = numbered([3, 5]);
  op(x, 1.5);
  const expected = await onReference((traced) => op(traced, 2.5), x);
  expect(compilationsIn(() => expectClose(op(x, 2.5) as ops.Tensor, expected, '', 1e-5))).toBe(0);
});

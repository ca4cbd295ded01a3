import { expect, test } from 'vitest';
import * as ops from '../../src/index.js';
import {
  add,
  compile,
  grad,
  jvp,
  mul,
  ones,
  pow,
  reshape,
  sin,
  sum,
  type Tensor,
  type Traced,
  tensor,
  vjp,
} from '../../src/index.js';
import { check, expectClose, expectRefusal, type Op, random, read, sumOver, tabulate } from './harness.js';

const x = random([2, 4, 3]);
const ids = tensor(Int32Array.of(1, 1, 0, 3));

const OPS: Record<string, Op> = {
  mean: (v) => ops.mean(v, { axis: 1, keepDims: true }),
  max: (v) => ops.max(v, { axis: 0 }),
  variance: (v) => ops.variance(v, { axis: [0, 2] }),
  norm: (v) => ops.norm(v, { axis: 1 }),
  logSumExp: (v) => ops.logSumExp(v, { axis: 1 }),
  softmax: (v) => ops.softmax(v),
  logSoftmax: (v) => ops.logSoftmax(v),
  layerNorm: (v) => ops.layerNorm(v),
  l2Normalize: (v) => ops.l2Normalize(v),
  reshape: (v) => reshape(v, [-1, 3, 4]),
  slice: (v) => ops.slice(v, { axis: 1, step: -2 }),
  roll: (v) => ops.roll(v, 1, { axis: 0 }),
  concat: (v) => ops.concat([v, sin(v)]),
  kron: (v) => ops.kron(v, v),
  scaling: (v) => mul(v, sum(v, { axis: 0 })),
  conv: (v) => ops.conv(v, random([3, 1, 3], 1), { stride: 2, padding: 'same', groups: 3 }),
  'conv kernel': (v) => ops.conv(random([1, 5, 4], 1), reshape(sum(v, { axis: 0 }), [1, 4, 3]), { padding: 1 }),
  convTranspose: (v) => ops.convTranspose(v, random([3, 2, 3], 1), { stride: 2 }),
  maxPool: (v) => ops.maxPool(v, 3, { stride: 1, padding: 1 }),
  avgPool: (v) => ops.avgPool(v, 2),
  gather: (v) => ops.gather(v, ids, { axis: 1 }),
  scatterAdd: (v) => ops.scatterAdd(v, ids, 5, { axis: 1 }),
};

/** The central difference of an op at `x`, along a direction. */
function difference(op: Op, direction: (at: number[]) => number): Tensor {
  const [up, down] = [1e-5, -1e-5].map((h) => op(tabulate(x.shape, (at) => read(x, at) + h * direction(at))) as Tensor);
  return tabulate(up.shape, (at) => (read(up, at) - read(down, at)) / 2e-5);
}

test.each(Object.keys(OPS))('the derivatives of %s match finite differences', async (name) => {
  const op = OPS[name];
  const loss: Op = (v) => sum(sin(op(v)));
  const gradient = grad(loss, x);
  const expected = tabulate(x.shape, (at) => difference(loss, (other) => Number(`${other}` === `${at}`)).data[0]);
  expectClose(gradient, expected, 'grad', 1e-6);
  await check((v) => grad(loss, v), [x], gradient, [0]);
  const tangent = random(x.shape, 2);
  expectClose(
    jvp(op, x, tangent) as Tensor,
    difference(op, (at) => read(tangent, at)),
    'jvp',
    1e-6,
  );
});

test('structures come back as they were given', async () => {
  const [a, b] = [tensor([1, 2]), tensor([3, 4])];
  expect(grad(([p, q]) => sum(mul(p, q)), [a, b])).toEqual([b, a]);
  expect(grad(({ data, shape }) => sum(mul(data, shape)), { data: a, shape: b })).toEqual({ data: b, shape: a });
  expect(vjp((p) => ({ u: mul(p, 2), v: sum(p) }), a, { v: 1, u: b })).toEqual(tensor([7, 9]));
  expect(jvp(({ p, q }) => [mul(p, q), p], { p: a, q: b }, { q: a, p: b })).toEqual([tensor([10, 20]), b]);
  const kernel = await compile(
    ({ p, q }) => {
      const y = mul(p, q);
      return { ...grad(sum(y), { dp: p, dq: q }), back: vjp([y], p, [a]), forward: jvp(y, [p, q], [a, a]) };
    },
    { inputs: { p: [2], q: [2] } },
  );
  expect(kernel.runSync({ p: a, q: b })).toEqual({ dp: b, dq: a, back: tensor([3, 8]), forward: tensor([4, 12]) });
});

test('an op that returns its operand passes on the summed gradient', async () => {
  const loss = (v: Traced) => sum(add(mul(reshape(v, [2]), 3), sum(v, { axis: [] })));
  const kernel = await compile(({ v }) => ({ dv: grad(loss(v), v) }), { inputs: { v: [2] } });
  expect(kernel.runSync({ v: ones([2]) }).dv).toEqual(tensor([4, 4]));
  expect(grad(loss, ones([2]))).toEqual(tensor([4, 4]));
  expect(grad(([p, q]) => sum(add(p, q)), [ones([2]), ones([2])])).toEqual([ones([2]), ones([2])]);
});

test('gradients of gradients', async () => {
  const slope = (v: Traced) => grad((u) => sum(pow(u, 4)), v);
  expectClose(
    grad((v) => sum(slope(v)), x),
    tabulate(x.shape, (at) => 12 * read(x, at) ** 2),
  );
  const direction = random(x.shape, 1);
  const curvature = tabulate([], () => sumOver(x.shape, (at) => 12 * read(x, at) ** 2 * read(direction, at)));
  await check((v, d) => sum(jvp(slope, v as Traced, d)), [x, direction], curvature);
});

test('what a function captures is not its argument', () => {
  expect(
    grad(
      (v) =>
        mul(
          v,
          grad((u) => add(v, u), v),
        ),
      5,
    ),
  ).toEqual(tensor(1));
  expect(grad((v) => grad((u) => mul(mul(v, u), u), 3), 5)).toEqual(tensor(6));
  const weights = tensor([1, 2]);
  const loss = (v: Traced) => sum(mul(v, weights));
  expect(grad(loss, ones([2]))).toEqual(tensor([1, 2]));
  weights.data[0] = 7;
  expect(grad(loss, ones([2]))).toEqual(tensor([7, 2]));
});

test('zero has finite gradients', () => {
  expect(grad((v) => ops.norm(v), ops.zeros([2]))).toEqual(ops.zeros([2]));
  expect(grad(() => 1, ones([2]))).toEqual(ops.zeros([2]));
});

test('errors', () => {
  expectRefusal(() => grad((v) => v, x), /needs a scalar/);
  expectRefusal(() => grad(sum(x) as never as Traced, x as never), /On tensors, pass a function/);
  expectRefusal(() => grad((v) => sum(v), ids), /'at' is i32/);
  expectRefusal(() => vjp((v) => [v, v], x, [x]), /cotangents must be a list of 2, but are a list of 1/);
  expectRefusal(() => jvp((v) => v, x, ones([2])), /must have shape \[2, 4, 3\], but has shape \[2\]/);
});

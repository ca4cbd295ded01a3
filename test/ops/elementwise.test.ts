import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as ops from '../../src/index.js';
import { add, cast, clamp, mul, ones, pow, tensor, where } from '../../src/index.js';
import { FUNCTIONS } from '../../src/ir/functions.js';
import { check, expectRefusal, type Op, random, read, tabulate } from './harness.js';

const named = ops as unknown as Record<string, Op>;
const { abs, sign, sqrt, floor, ceil, round, exp, expm1, log, log1p, sin, cos, tan, tanh } = Math;

const UNARY: Record<string, (x: number) => number> = {
  ...{ abs, sign, sqrt, floor, ceil, round, exp, expm1, log, log1p, sin, cos, tan, tanh },
  isNaN: (x) => Number(Number.isNaN(x)),
  neg: (x) => -x,
  rsqrt: (x) => x ** -0.5,
  square: (x) => x * x,
  reciprocal: (x) => 1 / x,
  signedSqrt: (x) => sign(x) * sqrt(abs(x)),
  roundStraightThrough: round,
  relu: (x) => Math.max(x, 0),
  sigmoid: (x) => 1 / (1 + exp(-x)),
  silu: (x) => x / (1 + exp(-x)),
  softplus: (x) => log(1 + exp(x)),
  stopGradient: (x) => x,
};

const BINARY: Record<string, (a: number, b: number) => number> = {
  add: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b) => a / b,
  pow: (a, b) => a ** b,
  atan2: Math.atan2,
  mod: (a, b) => ((a % b) + b) % b,
  maximum: Math.max,
  minimum: Math.min,
  equal: (a, b) => Number(a === b),
  notEqual: (a, b) => Number(a !== b),
  less: (a, b) => Number(a < b),
  lessEqual: (a, b) => Number(a <= b),
  greater: (a, b) => Number(a > b),
  greaterEqual: (a, b) => Number(a >= b),
};

test('every function of the notation is an op, but the noise and the parts of other formulas', () => {
  expect(Object.keys(FUNCTIONS).filter((name) => !(name in ops))).toEqual([
    'erfc',
    'binade',
    'withGradient',
    'withCotangent',
    'hash',
  ]);
});

test.each(Object.keys(UNARY))('%s', async (name) => {
  const x = random([7]);
  await check(
    named[name],
    [x],
    tabulate([7], (at) => UNARY[name](read(x, at))),
    [0],
  );
});

test('erf and gelu', async () => {
  await check(ops.erf, [tensor([-1, 0.5])], tensor([-0.8427008, 0.5204999]));
  await check(ops.gelu, [tensor([-1, 2])], tensor([-0.1586553, 1.9544997]));
});

test.each(Object.keys(BINARY))('%s broadcasts', async (name) => {
  const pair = fc.array(fc.tuple(fc.integer({ min: 1, max: 4 }), fc.nat(2)), { maxLength: 3 });
  const property = fc.asyncProperty(pair, fc.nat(2), async (axes, dropped) => {
    const [left, right] = [1, 2].map((side) => axes.map(([size, stretched]) => (stretched === side ? 1 : size)));
    const [a, b] = [random(left), random(right.slice(dropped), 1)];
    const shape = left.map((size, axis) => (axis < dropped ? size : Math.max(size, right[axis])));
    const element = (x: ops.Tensor, at: number[]) =>
      read(
        x,
        at.slice(at.length - x.shape.length).map((i, axis) => i % x.shape[axis]),
      );
    await check(
      named[name],
      [a, b],
      tabulate(shape, (at) => BINARY[name](element(a, at), element(b, at))),
    );
  });
  await fc.assert(property, { numRuns: 5 });
});

test('numbers are operands, and each call gets its own', async () => {
  const x = random([3, 2]);
  for (const k of [2, -3, 0.1]) {
    await check(
      (v) => mul(k, v),
      [x],
      tabulate([3, 2], (at) => k * read(x, at)),
      [0],
    );
    await check(
      (v) => pow(v, k),
      [x],
      tabulate([3, 2], (at) => read(x, at) ** k),
    );
  }
  await check(
    (v, high) => clamp(v, 0, high),
    [
      tensor([
        [-1, 5],
        [9, 1],
      ]),
      tensor([3, 4]),
    ],
    tensor([
      [0, 4],
      [3, 1],
    ]),
    [0],
  );
});

test('where takes its type from the branches', async () => {
  const condition = tensor([[1e-300], [0]], { dtype: 'f64' });
  await check(
    (c, a) => where(c, a, -Infinity),
    [condition, tensor([1, 2])],
    tensor([
      [1, 2],
      [-Infinity, -Infinity],
    ]),
  );
  expect(where(condition, ones([2]), 0).data).toBeInstanceOf(Float32Array);
  expect(where(tensor([1, 0]), tensor(Int32Array.of(2 ** 30 + 1)), tensor(Int32Array.of(7))).data).toEqual(
    Int32Array.of(2 ** 30 + 1, 7),
  );
});

test('cast', () => {
  const x = tensor([-1.7, 2.9]);
  expect(cast(x, 'i32').data).toEqual(Int32Array.of(-1, 2));
  expect(cast(0.1, 'f64').data).toEqual(Float64Array.of(0.1));
  expect(cast(x, 'f32')).toEqual(x);
  expect(cast(x, 'f32').data).not.toBe(x.data);
});

test('errors', () => {
  expectRefusal(() => add(ones([2, 3]), ones([4])), /add: axis 1 of operand 0 \[2, 3\] has size 3, but .* size 4/);
  expectRefusal(() => cast(ones([2]), 'f16' as never), /cast: `dtype`/);
});

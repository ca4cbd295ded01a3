import fc from 'fast-check';
import { Tensor as OrtTensor } from 'onnxruntime-web';
import { describe, expect, test } from 'vitest';
import { checkTensor } from '../../src/base/tensor.js';
import * as decompose from '../../src/decompose/index.js';
import * as core from '../../src/index.js';
import { compile, einsum, randomNormal, type Tensor, type TensorLike, tensor, toArray } from '../../src/index.js';
import * as io from '../../src/io/index.js';
import * as linalg from '../../src/linalg/index.js';
import * as nn from '../../src/nn/index.js';
import { expectRefusal } from '../support/tensors.js';

const matrix = core.add(randomNormal([4, 4]), core.mul(core.eye(4), 8));
const transposed = core.transpose(matrix).data;

/** The same matrix, as each library would hold it. */
const FORMS: Record<string, () => TensorLike> = {
  'a transposed scijs view': () => ({ data: transposed.slice(), shape: [4, 4], stride: [1, 4], offset: 0 }),
  'a flipped stdlib view': () => ({ data: matrix.data.toReversed(), shape: [4, 4], strides: [-4, -1], offset: 15 }),
  'a later part of its data': () => ({ data: Float32Array.of(7, ...matrix.data, 7), shape: [4, 4], offset: 1 }),
  'a Fortran array': () => ({ data: transposed.slice(), shape: [4, 4], fortranOrder: true }),
  'an onnxruntime tensor': () => new OrtTensor('float32', matrix.data.slice() as Float32Array, [4, 4]),
};

const square = () =>
  nn.createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 4 }) }), { inputs: { x: [4, 4] } });

const DOORS: Record<string, (x: TensorLike) => unknown> = {
  einsum: (x) => einsum('ij->i', x),
  'einsum in slices': (x) => einsum('ij,jk->ik', x, x, { memoryLimit: 1000 }),
  plan: (x) => core.plan('ij->i', [[4, 4]]).run([x]),
  concat: (x) => core.concat([x, x]),
  tensor: (x) => tensor(x),
  toStored: (x) => core.toStored(x, 'f16'),
  scale: (x) => core.mul({ ...core.toStored(matrix, 'i8'), scale: x as Tensor }, 1),
  grad: (x) => core.grad((v) => core.sum(core.square(v)), x),
  kernel: async (x) => {
    const kernel = await compile(({ a, w, s }) => ({ y: core.matmul(core.matmul(a, w), x), s: core.add(s, a), x }), {
      inputs: { a: x },
      params: { w: x },
      state: { s: x },
    });
    const first = [kernel.runSync({ a: x }), await kernel.getState()];
    kernel.setParams({ w: x });
    kernel.setState({ s: x });
    return [first, await kernel.run({ a: x }), await kernel.getState()];
  },
  svd: (x) => linalg.svd(x),
  solve: (x) => linalg.solve(x, x),
  lstsq: (x) => linalg.lstsq(x, x),
  lowRank: async (x) => (await decompose.lowRank(x, { rank: 2 })).factors,
  tt: async (x) => (await decompose.tt(x, { rank: 2 })).factors,
  cp: async (x) => (await decompose.cp(x, { rank: 1, maxIterations: 2 })).factors,
  tucker: async (x) => (await decompose.tucker(x, { rank: 2 })).factors,
  fitNetwork: async (x) => (await decompose.fitNetwork('ir,rj->ij', x, { rank: 1, maxIterations: 2 })).factors,
  quantize: (x) => decompose.quantize(x),
  Factorized: (x) => new decompose.Factorized('ij,jk->ik', [x, x] as Tensor[]).toTensor(),
  packFactorized: (x) => decompose.packFactorized(new Map([['x', x]])),
  writeNpz: (x) => io.writeNpz({ x }),
  writeSafetensors: (x) => io.writeSafetensors({ x }),
  predict: (x) => nn.predict(square(), { x }),
  apply: (x) => square().apply({ x }),
  with: (x) =>
    square()
      .with({ parameters: { 'layer.weight': x } })
      .weight('layer'),
  parameter: (x) => nn.createModel((_, net) => ({ y: net.parameter('w', x) }), { inputs: { x: [1] } }).parameters,
  fit: async (x) => (await nn.fit(square(), { x }, { loss: ({ y }) => core.sum(core.square(y)) })).losses,
};

describe.each(Object.entries(FORMS))('%s', (_, form) => {
  test.each(Object.entries(DOORS))('is read by %s', async (_, door) => {
    expect(await door(form())).toEqual(await door(matrix));
  });

  test('is read by every op that takes one or two matrices', () => {
    const outcome = (op: (...values: unknown[]) => unknown, values: unknown[]): unknown => {
      try {
        return op(...values);
      } catch {
        return undefined;
      }
    };
    const ops = Object.entries(core).filter(([name]) => !/^(compile|autotune|EinloomError)$/.test(name));
    let tried = 0;
    for (const [name, op] of ops as [string, (...values: unknown[]) => unknown][]) {
      for (const count of [1, 2]) {
        const expected = outcome(op, Array(count).fill(matrix));
        if (expected === undefined || typeof expected === 'function') continue;
        expect(outcome(op, Array.from({ length: count }, form)), name).toEqual(expected);
        tried++;
      }
    }
    expect(tried).toBeGreaterThan(50);
  });

  test('is refused where it has not been converted', () =>
    expectRefusal(() => checkTensor(form(), 'It'), 'argument', 'Convert it with tensor'));
});

test('any view gives the elements that its strides name', () => {
  const axes = fc.array(fc.tuple(fc.integer({ min: 0, max: 3 }), fc.integer({ min: -5, max: 5 })), { maxLength: 4 });
  const data = Int32Array.from({ length: 100 }, (_, at) => at);
  const positions = (rest: [number, number][], start: number): unknown =>
    rest.length === 0
      ? start
      : Array.from({ length: rest[0][0] }, (_, at) => positions(rest.slice(1), start + at * rest[0][1]));
  fc.assert(
    fc.property(axes, (drawn) => {
      const view = { data, shape: drawn.map(([size]) => size), stride: drawn.map(([, step]) => step), offset: 50 };
      expect(toArray(view)).toEqual(positions(drawn, 50));
    }),
    { seed: 1 },
  );
});

test.each([
  [{ shape: [4, 4], strides: [16, 4] }, /position 60.*not bytes/],
  [{ shape: [4, 4], stride: [-4, 1], offset: 0 }, /position -12/],
  [{ shape: [4, 4], stride: [1], offset: 0 }, /each of its 2 axes/],
  [{ shape: [2, 4], strides: [4, 1] }, /no `offset`/],
  [{ shape: [2, 4], offset: 0.5 }, /whole number/],
  [{ dims: [5, 4] }, /needs 20 values/],
])('a view that is not sound is refused: %j', (layout, message) =>
  expectRefusal(() => einsum('ij->', { data: matrix.data, ...layout }), 'shape', message),
);

test("onnxruntime's 64-bit ids are read if they fit", async () => {
  const ids = (...values: bigint[]) => new OrtTensor('int64', BigInt64Array.from(values), [values.length]);
  expect(toArray(core.gather(tensor([5, 6, 7]), ids(2n, 0n)))).toEqual([7, 5]);
  await expectRefusal(() => core.gather(matrix, ids(2n ** 32n)), 'dtype', 'i32 cannot hold');
});

test('`out` is filled in place, or refused', async () => {
  const kernel = await compile(({ x }) => ({ y: core.neg(x) }), { inputs: { x: [2, 2] } });
  const x = tensor([1, 2, 3, 4], [2, 2]);
  const part = { data: new Float32Array(6), shape: [2, 2], stride: [2, 1], offset: 1 };
  const ort = new OrtTensor('float32', new Float32Array(4), [2, 2]);
  for (const y of [part, ort]) kernel.runSync({ x }, { out: { y } });
  expect([...part.data]).toEqual([0, -1, -2, -3, -4, 0]);
  expect([...ort.data]).toEqual([-1, -2, -3, -4]);
  const y = { ...part, stride: [1, 2] };
  await expectRefusal(() => kernel.runSync({ x }, { out: { y } }), 'argument', 'must be contiguous');
});

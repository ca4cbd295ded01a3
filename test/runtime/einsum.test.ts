import { describe, expect, test } from 'vitest';
import { compile, einsum, ones, plan, tanh, tensor, toArray, zeros } from '../../src/index.js';
import { ar, expectClose, expectRefusal, noise } from '../support/tensors.js';

describe('cases that other engines have got wrong', () => {
  test.each([
    ['i...k,k...j->i...j', [ar(2, 1, 3), ar(3, 2)], [[[10, 13]], [[28, 40]]]],
    ['iij->i', [ar(2, 2, 4)], [6, 54]],
    [
      'aB',
      [ar(2, 3)],
      [
        [0, 3],
        [1, 4],
        [2, 5],
      ],
    ],
    ['i,->i', [tensor([1, 2, 3]), 2], [2, 4, 6]],
    ['i,->i', [tensor([1, 2, 3]), tensor(2)], [2, 4, 6]],
    ['i->i', [{ data: Float32Array.of(9, 1, 2).subarray(1), shape: [2] }], [1, 2]],
  ])('%s', (expression, operands, expected) => {
    expect(toArray(einsum(expression, ...operands))).toEqual(expected);
  });

  test('an empty sum is zero, whatever the memory held', () => {
    einsum('ij,jk->ik', ones([4, 4]), ones([4, 4]));
    expect(einsum('ij,jk->ik', zeros([4, 0]), zeros([0, 4]))).toEqual(zeros([4, 4]));
  });

  test('a chain of 61 matrices', () => {
    const inputs = Array.from({ length: 61 }, (_, at) => [at, at + 1]);
    const shear = tensor([
      [1, 1],
      [0, 1],
    ]);
    expect(toArray(einsum({ inputs, output: [0, 61] }, ...inputs.map(() => shear)))).toEqual([
      [1, 61],
      [0, 1],
    ]);
  });

  test('spaces are ignored', () => {
    expect(einsum('i, jk -> ijk', ones([5]), ones([2, 6])).shape).toEqual([5, 2, 6]);
  });

  test('a long sum in f32 does not stall at 2^24', () => {
    const x = ones([20_000_000, 2]);
    expect(toArray(einsum('ij->j', x))).toEqual([20_000_000, 20_000_000]);
    expect(toArray(einsum('ij,ij->', x, x))).toBe(40_000_000);
  });

  test('many small operands', () => {
    const expression = 'a,c,d,db,ab,cb,ac,cd,ad,b->dbc';
    const shapes = expression
      .split('->')[0]
      .split(',')
      .map((term) => [...term].map(() => 2));
    expect([...einsum(expression, ...shapes.map((shape) => ones(shape))).data]).toEqual(Array(8).fill(2));
    expect(plan(expression, shapes).optimal).toBe(true);
  });

  test('a batch index is not multiplied out', () => {
    expect(
      plan('ac,abc->cb', [
        [2, 2000],
        [2, 2, 2000],
      ]).multiplyAdds,
    ).toBe(8000);
  });

  test('a result outlives the growth of memory', () => {
    const kept = einsum('ij->ji', ar(2, 2));
    einsum('i,j->ij', ones([7000]), ones([7000]));
    expect(toArray(kept)).toEqual([
      [0, 2],
      [1, 3],
    ]);
  });

  test('tensors above 2 GiB', async () => {
    // The memory is reserved and never touched: an input of this size is never given.
    const { heapFor } = await import('../../src/runtime/wasm/heap.js');
    const owner = {};
    const block = heapFor(false).allocate(2.5 * 2 ** 30, owner);
    const [x, w] = [noise([70, 90], 1), noise([90, 3000], 2)];
    const results = await Promise.all(
      ['wasm', 'reference'].map(async (backend) => {
        const kernel = await compile((v) => ({ y: einsum('ij,jk->ki', v.x, v.w) }), {
          inputs: { x },
          params: { w },
          backend,
        });
        return kernel.runSync({ x }).y;
      }),
    );
    heapFor(false).free(block);
    expectClose(...results);
  });

  test('tanh saturates', () => {
    expect(toArray(tanh(tensor([44, 100, -1000])))).toEqual([1, 1, -1]);
  });

  test('NaN and infinity reach just the results that depend on them', () => {
    const x = ones([5, 7]);
    [x.data[0], x.data[34]] = [Number.NaN, Infinity];
    expect(toArray(einsum('ij,j->i', x, ones([7])))).toEqual([Number.NaN, 7, 7, 7, Infinity]);
  });
});

describe('bad input', () => {
  test.each([
    ['a malformed expression', () => einsum('ij,j$->i', ones([2, 3]), ones([3])), 'syntax', /column 5.*'\$'/s],
    [
      'sizes that disagree',
      () => einsum('ij,jk', ones([2, 3]), ones([4, 5])),
      'shape',
      /'j'.*3 in operand 0.*4 in operand 1/,
    ],
    [
      'data of the wrong length',
      () => einsum('ij', { data: new Float32Array(5), shape: [2, 3] }),
      'shape',
      /Operand 0.*6.*5/,
    ],
    ['a plain array', () => einsum('i', [1, 2]), 'argument', /Operand 0 must be a tensor/],
    ['a misspelt option', () => einsum('i', ones([2]), { size: {} }), 'argument', /Did you mean 'sizes'/],
    [
      'a result too large',
      () => einsum('i,j->ij', ones([1e5]), ones([1e5])),
      'memory',
      /37\.3 GiB.*\[100000, 100000\]/,
    ],
  ])('%s is refused, and the next call works', async (_, action, code, message) => {
    await expectRefusal(action, code, message);
    expect(toArray(einsum('i,i', tensor([1, 2]), tensor([3, 4])))).toBe(11);
  });
});

test('f64 and f32 are kept apart, and mixed to f64', () => {
  const [wide, narrow] = [tensor([1 + 2 ** -40], { dtype: 'f64' }), tensor([1])];
  expect(einsum('i,i', narrow, narrow).data).toBeInstanceOf(Float32Array);
  expect(toArray(einsum('i,i', wide, narrow))).toBe(1 + 2 ** -40);
});

test('more shapes than the cache holds', () => {
  const sizes = Array.from({ length: 530 }, (_, at) => at + 1);
  // By then the last few are still cached, and the first have been dropped.
  for (const size of [...sizes, ...sizes.slice(-10), ...sizes.slice(0, 30)])
    expect(toArray(einsum('i->', ones([size])))).toBe(size);
});

import { describe, expect, test } from 'vitest';
import {
  entriesAt,
  type Factorized,
  packFactorized,
  tt,
  ttAdd,
  ttApply,
  ttCross,
  ttDot,
  ttMatrix,
  ttMul,
  ttNorm,
  ttRound,
  ttScale,
  tucker,
  unpackFactorized,
} from '../../src/decompose/index.js';
import {
  add,
  complex,
  conj,
  einsum,
  full,
  matmul,
  mul,
  norm,
  reshape,
  type Tensor,
  tensor,
  ttChain,
  ttMatrixChain,
} from '../../src/index.js';
import { Folder, ROOT } from '../cli/support.js';
import { IS_THOROUGH } from '../support/effort.js';
import { distance, random, randomComplex, refusal, shapesFrom } from './helpers.js';

const f64 = (values: number[]): Tensor => tensor(values, { dtype: 'f64' });
const expectSame = (found: Tensor, expected: Tensor) => expect(distance(found, expected)).toBeLessThan(1e-12);
const log10Of = ({ data, logScale }: Tensor & { logScale: number }): number =>
  Math.log10(data[0]) + logScale / Math.LN10;
const flat = (count: number, size: number, value: number, dtype: 'f32' | 'f64' = 'f64'): Tensor[] =>
  Array(count).fill(full([1, size, 1], value, { dtype }));

describe.each([
  { kind: 'real', make: random },
  { kind: 'complex', make: randomComplex },
])('on $kind trains', ({ kind, make }) => {
  const a = shapesFrom('1,3,2 2,4,2 2,2,1').map((shape, at) => make(shape, at));
  const b = shapesFrom('1,3,3 3,4,2 2,2,1').map((shape, at) => make(shape, 10 + at));
  const x = ttChain(a);
  const y = ttChain(b);

  test('arithmetic agrees with that of whole tensors', async () => {
    expect(ttAdd(a, b).ranks).toEqual([1, 5, 4, 1]);
    expectSame(ttAdd(a, b).toTensor(), add(x, y));
    expectSame(ttMul(a, b).toTensor(), mul(x, y));
    expectSame(ttScale(a, -3).toTensor(), mul(x, -3));
    expectSame(ttScale(a, complex(0, 2)).toTensor(), mul(x, complex(0, 2)));
    expectSame(ttDot(a, b), einsum('ijk,ijk->', kind === 'real' ? x : conj(x), y));
    expectSame(ttNorm(a), norm(x));
    const rounded = await ttRound(ttAdd(a, a), { tolerance: 1e-12 });
    expect(rounded.ranks).toEqual([1, 2, 2, 1]);
    expectSame(rounded.toTensor(), mul(x, 2));
    const entries = entriesAt(a, [[2, 3, 1]]);
    expect([...entries.data]).toEqual(
      [...x.data.slice(-entries.data.length)].map((value) => expect.closeTo(value, 12)),
    );
  });

  test('a TT-matrix applies to a train and to another', () => {
    const cores = shapesFrom('1,2,3,2 2,2,4,2 2,3,2,1').map((shape, at) => make(shape, 20 + at));
    const matrix = ttMatrixChain(cores);
    expectSame(ttApply(cores, a).toTensor(), reshape(matmul(matrix, reshape(x, [24])), [2, 2, 3]));
    const transposed = cores.map((core) => einsum('aijb->ajib', core));
    expectSame(ttApply(cores, transposed).toTensor(), einsum('ij,kj->ik', matrix, matrix));
  });
});

test('the padding of split axes counts for nothing', async () => {
  const scrambled = (train: Factorized) => train.withFactors(train.factors.map(({ shape }, at) => random(shape, at)));
  const matrix = scrambled(await ttMatrix(random([7, 10]), { rank: 2, split: shapesFrom('2,2,2 2,3,2') }));
  const vector = scrambled(await tt(random([10]), { rank: 2, split: [[2, 3, 2]] }));
  expectSame(ttNorm(matrix), norm(matrix.toTensor()));
  expectSame(ttDot(vector, vector), einsum('i,i->', vector.toTensor(), vector.toTensor()));
  expectSame(ttApply(matrix, vector).toTensor(), matmul(matrix.toTensor(), vector.toTensor()));
  const positions = shapesFrom('6,9 3,4');
  for (const value of [matrix, await tucker(matrix, { rank: 2 })]) {
    const { data } = value.toTensor();
    expectSame(entriesAt(value, positions), f64([data[69], data[34]]));
  }
});

test.each([
  [600, 16, 0.25, 'f64'],
  [250, 400, 0.05, 'f64'],
  [600, 16, 1, 'f64'],
  [100, 10, 0.1, 'f32'],
  [100, 10, 1, 'f32'],
] as const)('ttRound keeps %i cores of %i times %f in %s', async (count, size, value, dtype) => {
  const { factors, error } = await ttRound(flat(count, size, value, dtype), { rank: 1 });
  const logNorm = factors.reduce((total, { data }) => total + Math.log10(Math.hypot(...data)), 0);
  expect(logNorm).toBeCloseTo(count * Math.log10(Math.sqrt(size) * value), 4);
  expect(error).toBe(0);
});

test('numbers beyond the range of f64 are rescaled, or refused', async () => {
  const ones = flat(400, 100, 1);
  expect(() => ttNorm(ones)).toThrow(/near 1e400.*rescale/);
  const size = ttNorm(ones, { rescale: true });
  expect(log10Of(size)).toBeCloseTo(400, 9);
  expect(log10Of(ttDot(ones, ttMul(ones, flat(400, 100, 1e-5)), { rescale: true }))).toBeCloseTo(-1200, 9);
  const unit = ttScale(ones, { data: Float64Array.of(1 / size.data[0]), shape: [], logScale: -size.logScale });
  expect(ttNorm(unit).data[0]).toBeCloseTo(1, 9);
  expect(log10Of(entriesAt(unit, [Array(400).fill(7)], { rescale: true }))).toBeCloseTo(-400, 9);
  expect((await ttRound(ttAdd(unit, unit), { ratio: 2 })).ranks).toEqual(Array(401).fill(1));
});

test('a term is kept that is 1e-500 of another halfway along', async () => {
  const diagonal = (small: number) => tensor([[[small, 0]], [[0, 1]]], { dtype: 'f64' });
  const middle = [1e-10, 1e10].flatMap((small) => Array(50).fill(diagonal(small)));
  const cores = [full([1, 1, 2], 1), ...middle, full([2, 1, 1], 1)];
  const position = cores.map(() => 0);
  expect(ttNorm(cores).data[0]).toBeCloseTo(2, 12);
  expect(ttDot(cores, cores).data[0]).toBeCloseTo(4, 12);
  expect(entriesAt(await ttRound(cores, { rank: 1 }), [position]).data[0]).toBeCloseTo(2, 12);
  expect(entriesAt(cores, [position]).data[0]).toBeCloseTo(2, 12);
});

test('a TT-matrix with too many rows to count is a value too, and can be saved', async () => {
  const flip = Array(100).fill(tensor([0, 1, 1, 0], [1, 2, 2, 1]));
  const twice = await ttRound(ttAdd(flip, flip), { tolerance: 1e-12 });
  const saved = unpackFactorized(packFactorized(new Map([['twice', twice]]))).get('twice') as Factorized;
  const state = Array(100).fill(tensor([1, 0], [1, 2, 1]));
  expectSame(entriesAt(ttApply(saved, state), [Array(100).fill(1), Array(100).fill(0)]), f64([2, 0]));
});

test('trains that do not fit are refused', () => {
  expect(() => ttAdd(flat(2, 3, 1), flat(3, 3, 1))).toThrow(refusal('shape', /2 and 3 cores/));
  expect(() => ttDot(flat(2, 3, 1), flat(2, 4, 1))).toThrow(refusal('shape', /core 0 has shape \[1, 3, 1\]/));
  expect(() => ttApply(flat(2, 3, 1), flat(2, 3, 1))).toThrow(refusal('shape', /a TT-matrix/));
  expect(() => ttNorm([random([1, 2, 2]), random([3, 2, 1])])).toThrow(refusal('shape', /rank 2 that core 0/));
  expect(() => ttScale(flat(2, 3, 1), Number.NaN)).toThrow(refusal('argument', /factor is NaN/));
  expect(() => entriesAt(flat(2, 3, 1), [[0]])).toThrow(refusal('shape', /2 numbers each/));
  expect(() => entriesAt(flat(2, 3, 1), [[0, 0.5]])).toThrow(refusal('argument', /0.5 on axis 1/));
});

describe('ttCross', () => {
  const total = (position: number[]): number => position.reduce((a, b) => a + b);

  test('takes complex values as pairs, also among plain numbers', async () => {
    // 1 / (1 + sum + i position[0]), which is real where the first index is 0.
    const fn = (position: number[]): number | [number, number] => {
      const real = 1 + total(position);
      const squared = real ** 2 + position[0] ** 2;
      return position[0] === 0 ? 1 / real : [real / squared, -position[0] / squared];
    };
    const shape = [6, 6, 6, 6];
    const pairs = Array.from({ length: 6 ** 4 }, (_, at) =>
      [fn([...at.toString(6).padStart(4, '0')].map(Number)), 0].flat().slice(0, 2),
    );
    const train = await ttCross(fn, shape, { tolerance: 1e-6 });
    expect(train.converged).toBe(true);
    expect(distance(train.toTensor(), { dtype: 'c128', data: Float64Array.from(pairs.flat()), shape })).toBeLessThan(
      1e-6,
    );
    await expect(ttCross(() => [1, Infinity], [2], { rank: 1 })).rejects.toEqual(
      refusal('argument', /gave \[1, Infinity\]/),
    );
  });

  test('finds a plane wave, which has rank 1, on 60 axes', async () => {
    const wave = (position: number[]): [number, number] => [Math.cos(total(position)), Math.sin(total(position))];
    const train = await ttCross(wave, Array(60).fill(3), { tolerance: 1e-9 });
    expect(train).toMatchObject({ ranks: Array(61).fill(1), converged: true });
    const [real, imaginary] = entriesAt(train, [Array(60).fill(2)]).data;
    expect(Math.hypot(real - Math.cos(120), imaginary - Math.sin(120))).toBeLessThan(1e-9);
  });

  test('finds the sine of a sum, which has rank 2, on 100 axes', async () => {
    const train = await ttCross((position) => Math.sin(0.3 * total(position)), Array(100).fill(4), { tolerance: 1e-9 });
    expect(train).toMatchObject({ ranks: [1, ...Array(99).fill(2), 1], converged: true });
    // The sum of all entries is the imaginary part of a power of a geometric series.
    const sum = (Math.sin(0.6) / Math.sin(0.15)) ** 100 * Math.sin(45);
    expect(ttDot(train, flat(100, 4, 1)).data[0] / sum).toBeCloseTo(1, 6);
  });

  test('meets a tolerance or a rank, and estimates its error', async () => {
    const shape = [6, 7, 5, 6, 4];
    const fn = ([a, b, c, d, e]: number[]): number => 1 / (1 + a + 2 * b + c * c + Math.sqrt(d + e));
    const positionOf = (at: number) =>
      [840, 120, 24, 4, 1].map((stride, axis) => Math.floor(at / stride) % shape[axis]);
    const whole = reshape(f64(Array.from({ length: 5040 }, (_, at) => fn(positionOf(at)))), shape);
    const close = await ttCross(fn, shape, { tolerance: 1e-5 });
    expect(close.converged).toBe(true);
    expect(distance(close.toTensor(), whole)).toBeLessThan(1e-5);
    const rough = await ttCross(fn, shape, { rank: 2 });
    expect(rough).toMatchObject({ ranks: [1, 2, 2, 2, 2, 1], converged: true });
    expect(rough.error / distance(rough.toTensor(), whole)).toBeCloseTo(1, 1);
  });

  test('claims nothing for a function that it never saw, and can be shown where to look', async () => {
    const needle = (position: number[]): number => Number(position.every((at) => at === 3));
    const shape = Array(20).fill(5);
    expect(await ttCross(needle, shape, { tolerance: 0.1, maxIterations: 3 })).toMatchObject({
      error: Number.NaN,
      converged: false,
    });
    expect(ttNorm(await ttCross(needle, shape, { rank: 1, start: Array(20).fill(3) })).data[0]).toBeCloseTo(1, 12);
    await expect(ttCross(() => Number.NaN, [2], { rank: 1 })).rejects.toEqual(refusal('argument', /gave NaN/));
  });
});

test('the DMRG example finds the ground energy of the Ising chain', () => {
  const sites = IS_THOROUGH ? 50 : 12;
  const printed = new Folder({}).node(`${ROOT}/examples/dmrg.js`, String(sites));
  const energy = Number(/^energy +(\S+)/m.exec(printed)?.[1]);
  expect(energy).toBeCloseTo(1 - 1 / Math.sin(Math.PI / (4 * sites + 2)), 7);
});

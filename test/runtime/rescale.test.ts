import { describe, expect, test } from 'vitest';
import { createRandom } from '../../src/base/random.js';
import { tt } from '../../src/decompose/index.js';
import { compile, einsum, plan, tensor, toStored } from '../../src/index.js';
import { range } from '../plan/networks.js';
import { cases } from '../support/effort.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const times = ({ data, shape }, factor) => ({ data: data.map((value) => value * factor), shape });
const unscaled = ({ data, shape, logScale }, logFactor = 0) =>
  times({ data: Float64Array.from(data), shape }, Math.exp(logScale - logFactor));

/** A grid of spins with couplings of random sign: a label for each spin, and a matrix for each bond. */
function spinGlass(width, length, beta) {
  const random = createRandom(1);
  const bonds = range(width * length).flatMap((spin) =>
    [spin % width > 0 ? spin - 1 : -1, spin - width]
      .filter((other) => other >= 0)
      .map((other) => ({ other, spin, coupling: random() < 0.5 ? beta : -beta })),
  );
  const matrixOf = ({ coupling }) => [1, -1].map((s) => [1, -1].map((t) => Math.exp(coupling * s * t)));
  const operands = (dtype) => bonds.map((bond) => tensor(matrixOf(bond), { dtype }));
  return { bonds, expression: { inputs: bonds.map(({ other, spin }) => [other, spin]), output: [] }, operands };
}

/** The transfer matrix, a spin at a time. A state has a bit for the newest spin of each column. */
function logPartitionFunction(width, length, bonds) {
  let weights = new Float64Array(2 ** width).fill(1, 0, 1);
  let logScale = 0;
  for (const spin of range(width * length)) {
    const own = bonds.filter((bond) => bond.spin === spin);
    const next = new Float64Array(2 ** width);
    const bit = 1 << (spin % width);
    for (let state = 0; state < weights.length; state++) {
      let field = 0;
      for (const { other, coupling } of own) field += state & (1 << (other % width)) ? coupling : -coupling;
      next[state | bit] += weights[state] * Math.exp(field);
      next[state & ~bit] += weights[state] * Math.exp(-field);
    }
    const total = next.reduce((sum, weight) => sum + weight);
    weights = next.map((weight) => weight / total);
    logScale += Math.log(total);
  }
  return logScale;
}

const logOf = ({ data, logScale }) => Math.log(data[0]) + logScale;

describe('the partition function of a spin glass', () => {
  const length = cases(40);
  test(`of 12 by ${length} spins agrees with the transfer matrix`, () => {
    const { bonds, expression, operands } = spinGlass(12, length, 152 / length);
    const expected = logPartitionFunction(12, length, bonds);
    expect(expected).toBeGreaterThan(3 * Math.log(Number.MAX_VALUE));
    expect(logOf(einsum(expression, ...operands('f64'), { rescale: true }))).toBeCloseTo(expected, 9);
  }, 60_000);

  test.each([{}, { memoryLimit: 5000 }, { backend: 'native', memoryLimit: 5000 }])('in f32, with %o', (options) => {
    const { bonds, expression, operands } = spinGlass(4, 4, 6);
    expect(einsum(expression, ...operands('f32')).data[0]).toBe(Infinity);
    const found = einsum(expression, ...operands('f32'), { ...options, rescale: true });
    expect(logOf(found)).toBeCloseTo(logPartitionFunction(4, 4, bonds), 4);
  });
});

describe('rescale', () => {
  test('takes integers that are only moved', () => {
    const found = einsum('ij->ji', tensor([1, 2, 3, 5], [2, 2], { dtype: 'i32' }), { rescale: true });
    expect([...found.data].map((value) => value * 2 ** Math.round(found.logScale / Math.LN2))).toEqual([1, 3, 2, 5]);
  });

  test.each([
    ['ij,jk,kl->il', '[[3, 4], [4, 5], [5, 2]]', {}],
    ['iij,k,->ki', '[[3, 3, 4], [5], []]', {}],
    ['ij->ij', '[[3, 4]]', {}],
    ['[x + h - 1, c], [h, c, o], [o] -> [x]', '[[9, 2], [3, 2, 4], [4]]', { x: 9 }],
    ['[i], [j], [j] -> [i + j]', '[[5], [3], [3]]', {}],
  ])('of %s gives the same digits at any magnitude', (expression, shapes, sizes) => {
    const operands = JSON.parse(shapes).map((shape, seed) => noise(shape, seed));
    const [plain, ...others] = [0, 120, -100].map((exponent) => {
      const found = einsum(expression, ...operands.map((x) => times(x, 2 ** exponent)), { sizes, rescale: true });
      expectClose(unscaled(found, operands.length * exponent * Math.LN2), einsum(expression, ...operands, { sizes }));
      return found.data;
    });
    expect(others).toEqual([plain, plain]);
  });

  test('takes numbers, stored and factorized operands, and one operand twice', async () => {
    const x = noise([4, 5, 6]);
    const train = await tt(x, { rank: 3 });
    const operands = [train, train, toStored(noise([6]), 'f16'), 1e30];
    expectClose(
      unscaled(einsum('ijk,ljk,k,->il', ...operands, { rescale: true })),
      einsum('ijk,ljk,k,->il', ...operands),
    );
  });

  test('leaves zeros, subnormals, empty tensors and what is not finite', () => {
    const scaled = (...values) => einsum('i,->i', tensor(values), 4, { rescale: true });
    expect(scaled(0, 0)).toEqual({ ...tensor([0, 0]), logScale: 0 });
    expect(scaled()).toEqual({ ...tensor([]), logScale: 0 });
    expect(scaled(2 ** -149)).toEqual({ ...tensor([1]), logScale: -147 * Math.LN2 });
    expect([...unscaled(scaled(Infinity, Number.NaN, 3)).data]).toEqual([Infinity, Number.NaN, 12]);
  });

  test('recovers from a step whose result is tiny, and makes no second copy of an intermediate', () => {
    const operands = [
      tensor([1, 1e-36]),
      tensor([
        [0, 0, 0],
        [1, 2, 3],
      ]),
      tensor(1e-30),
    ];
    const found = einsum('i,ij,->j', ...operands, { rescale: true, path: JSON.parse('[[0, 1], [0, 1]]') });
    expectClose(unscaled(found), { data: [1e-66, 2e-66, 3e-66], shape: [3] });
    const options = { path: JSON.parse('[[0, 1], [0, 2], [0, 1]]'), rescale: true };
    const { peakBytes } = plan('ik,jk,jl,il->', JSON.parse('[[900, 8], [900, 8], [900, 8], [900, 8]]'), options);
    expect(peakBytes / (4 * 900 * 900)).toBeLessThan(1.2);
  });

  describe('across slices', () => {
    const sliced = (expression) =>
      plan({ ...plan(expression, [[4], [4], [4]], { rescale: true }).toJSON(), blocks: [['i', 1]] });
    const tiny = tensor([1e30, 3e-30, 1e30, 4e-30]);
    const operands = [tiny, tiny, tensor([0, 1, 0, 1])];

    test('a slice of zeros does not hide smaller ones', () => {
      expectClose(unscaled(sliced('i,i,i->').runSync(operands)), { data: [25e-60], shape: [] });
    });

    test('blocks of the result come to one scale', () => {
      expectClose(unscaled(sliced('i,i,i->i').runSync(operands)), { data: [0, 9e-60, 0, 16e-60], shape: [4] });
    });

    test('a part needs its logScale', async () => {
      const p = sliced('i,i,i->');
      const parts = range(4).map((slice) => ({ ...p.runSlice(slice, operands), logScale: undefined }));
      await expectRefusal(() => p.combine(parts), 'argument', /Part 0 must have the `logScale`/);
    });
  });

  test('is a flag, and not for traced values', async () => {
    await expectRefusal(() => einsum('i->', noise([2]), { rescale: 1 }), 'argument', /rescale/);
    await expectRefusal(() => plan('i->', [[2]], { rescale: 'yes' }), 'argument', /rescale/);
    const traced = ({ x }) => einsum('i->', x, { rescale: true });
    await expectRefusal(() => compile(traced, { inputs: { x: [2] } }), 'argument', /rescale/);
  });
});

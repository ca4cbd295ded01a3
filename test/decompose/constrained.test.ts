import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  type ConstraintOptions,
  cp,
  cpComponents,
  cpMatch,
  entriesAt,
  fitNetwork,
  lowRank,
  quantize,
  tensorRing,
  tt,
  ttMatrix,
  tucker,
} from '../../src/decompose/index.js';
import * as ops from '../../src/index.js';
import { bestAssignment } from '../../src/linalg/assignment.js';
import { IS_THOROUGH } from '../support/effort.js';
import {
  distance,
  expectOrthonormalColumns,
  noisy,
  normOf,
  planted,
  random,
  randomComplex,
  randomFactors,
  refusal,
  shapesFrom,
} from './helpers.js';

const { add, einsum, mul, relu, where } = ops;
const CP = 'ir,jr,kr->ijk';
const CP_SHAPES = shapesFrom('14,3 15,3 16,3');

const maskOf = (shape: number[], density: number) => ops.less(ops.randomUniform(shape, { seed: 5 }), density);
const least = (factors: readonly ops.Tensor[]): number => Math.min(...factors.map((factor) => ops.min(factor).data[0]));

describe.each([
  { name: 'cp', fit: cp, expression: CP, shapes: CP_SHAPES, rank: 3 },
  {
    name: 'tucker',
    fit: tucker,
    expression: 'pqr,ip,jq,kr->ijk',
    shapes: shapesFrom('2,3,2 14,2 15,3 16,2'),
    rank: [2, 3, 2],
  },
  { name: 'tt', fit: tt, expression: 'aib,bjc,ckd->ijk', shapes: shapesFrom('1,14,2 2,15,2 2,16,1'), rank: 2 },
  { name: 'lowRank', fit: lowRank, expression: 'ir,rj->ij', shapes: shapesFrom('70,2 2,80'), rank: 2 },
])('$name', ({ fit, expression, shapes, rank }) => {
  const factors = randomFactors(shapes);
  const x = einsum(expression, ...factors);
  const mask = maskOf(x.shape, 0.2);

  test('fills in four fifths of a planted tensor, whatever they hold', async () => {
    const found = await fit(where(mask, x, Number.NaN), { rank, mask });
    expect(found.converged).toBe(true);
    expect(distance(found.toTensor(), x)).toBeLessThan(1e-5);
    expect((await fit(where(mask, x, 1e30), { rank, mask })).factors).toEqual(found.factors);
  });

  test('takes noise out, and measures its error on the known entries', async () => {
    const data = noisy(x, 0.1);
    const found = await fit(data, { rank, mask });
    expect(distance(found.toTensor(), x)).toBeLessThan(0.08);
    expect(found.error).toBeCloseTo(distance(mul(found.toTensor(), mask), mul(data, mask)), 12);
    expect(found.history.at(-1)).toBeCloseTo(found.error, 9);
  });

  test('finds non-negative factors, also with gaps', async () => {
    const positive = einsum(expression, ...factors.map((factor) => relu(add(factor, 0.5))));
    for (const options of [{}, { mask: maskOf(x.shape, 0.5) }]) {
      const found = await fit(positive, { rank, nonNegative: true, ...options });
      expect(least(found.factors)).toBeGreaterThanOrEqual(0);
      expect(distance(found.toTensor(), positive)).toBeLessThan(1e-3);
    }
  });

  test('starts from given factors, and leaves fixed ones as they are', async () => {
    expect((await fit(x, { init: factors, maxIterations: 0 })).error).toBeLessThan(1e-12);
    const init = factors.map((factor, at) => (at === 0 ? undefined : factor));
    const found = await fit(mul(x, 7), { init, fixed: [...factors.keys()].slice(1) });
    expect(found.factors.slice(1)).toEqual(factors.slice(1));
    expect(distance(found.factors[0], mul(factors[0], 7))).toBeLessThan(1e-5);
  });

  test('fits complex tensors, also with gaps', async () => {
    const z = einsum(expression, ...shapes.map(randomComplex));
    const found = await fit(ops.cast(z, 'c64'), { rank });
    expect(found.factors).toEqual(shapes.map((shape) => expect.objectContaining({ dtype: 'c64', shape })));
    expect(distance(found.toTensor(), z)).toBeLessThan(1e-5);
    const rough = await fit(z, { rank: 1 });
    expect(rough.error).toBeCloseTo(distance(rough.toTensor(), z), 12);
    expect(distance((await fit(z, { rank, mask })).toTensor(), z)).toBeLessThan(1e-5);
  });
});

test('a masked fit meets a tolerance or a ratio, and keeps its orthonormal form', async () => {
  const x = planted(CP, CP_SHAPES);
  const mask = maskOf(x.shape, 0.5);
  const found = await tucker(x, { tolerance: 1e-3, mask });
  expect(found).toMatchObject({ ranks: [3, 3, 3], converged: true });
  for (const basis of found.factors.slice(1)) expectOrthonormalColumns(basis);
  expect((await tt(x, { ratio: 20, mask, maxIterations: 2 })).parameters).toBeLessThanOrEqual(x.data.length / 20);
  expect(await tucker(x, { rank: 2, mask: ops.ones([1, 1, 16]) })).toEqual(await tucker(x, { rank: 2 }));
});

test('split and padded formats take a mask too', async () => {
  const x = ops.outer(
    ops.exp(mul(ops.arange(13, { dtype: 'f64' }), 0.1)),
    ops.reshape(ops.outer(random([2]), random([4], 1)), [8]),
  );
  const mask = maskOf(x.shape, 0.8);
  expect(distance((await ttMatrix(x, { rank: 1, mask })).toTensor(), x)).toBeLessThan(1e-5);
  expect(distance((await tensorRing(x, { rank: 1, mask })).toTensor(), x)).toBeLessThan(1e-5);
});

test('with no ridge, a masked fit is a least-squares one: its residual is orthogonal to the factors', async () => {
  const x = noisy(planted('ir,rj->ij', shapesFrom('30,2 2,40')), 0.3);
  const mask = maskOf(x.shape, 0.5);
  const slopeWith = async (ridge?: number) => {
    const fit = await lowRank(x, { rank: 2, mask, ridge });
    return normOf(einsum('ij,ij,rj->ir', mask, ops.sub(x, fit), fit.factors[1])) / normOf(x);
  };
  expect(await slopeWith(0)).toBeLessThan(1e-3);
  expect(await slopeWith()).toBeGreaterThan(1e-2);
});

test('cp takes a list of entries, of a tensor far too large to form', async () => {
  // The entries lie in 30 slices along each axis. The whole would take 8 TB.
  const factors = randomFactors(shapesFrom('30,2 30,2 30,2'));
  const picks = Array.from(ops.randomUniform([3 * 2200], { seed: 1 }).data, (value) => Math.floor(30 * value));
  const rows = Array.from({ length: 2200 }, (_, at) => picks.slice(3 * at, 3 * at + 3));
  const whole = einsum(CP, ...factors).data;
  const values = rows.map(([i, j, k]) => whole[900 * i + 30 * j + k]);
  const positions = rows.map((row) => row.map((at) => 333 * at));
  const fit = await cp(
    { shape: [1e4, 1e4, 1e4], positions: positions.slice(200), values: values.slice(200) },
    { rank: 2 },
  );
  expect(fit.error).toBeLessThan(1e-6);
  const unseen = ops.tensor(values.slice(0, 200), { dtype: 'f64' });
  expect(distance(entriesAt(fit, positions.slice(0, 200)), unseen)).toBeLessThan(1e-5);
});

test('the components of a CP tensor serve as that tensor, in cpMatch and as a start', async () => {
  const factors = randomFactors(CP_SHAPES);
  const components = cpComponents(factors);
  expect(cpMatch(components, factors).score).toBeCloseTo(1, 12);
  expect((await cp(einsum(CP, ...factors), { init: components, maxIterations: 1 })).error).toBeLessThan(1e-7);
});

test('only cp takes a list of entries, and the others say so', async () => {
  const known = { shape: [2, 2], positions: [[0, 0]], values: [1] };
  await expect(tucker(known as never, { rank: 1 })).rejects.toEqual(refusal('argument', /Only cp takes a list/));
});

describe('cp with little more than two known entries for each parameter', () => {
  const fitOf = async (seed: number) => {
    const x = planted(CP, shapesFrom('12,2 12,2 12,2'), seed);
    const fit = await cp(x, { rank: 2, mask: ops.less(ops.randomUniform(x.shape, { seed: seed + 7 }), 0.1) });
    return { fit, gap: distance(fit.toTensor(), x) };
  };

  test.each([8, 11])('is not held at an error by its own ridge, seed %i', async (seed) => {
    const { fit, gap } = await fitOf(seed);
    expect(fit.converged).toBe(true);
    expect(gap).toBeLessThan(1e-5);
  });

  test.each([1, 6])('does not call a false minimum converged, seed %i', async (seed) => {
    const { fit, gap } = await fitOf(seed);
    expect(fit.converged).toBe(gap < 1e-5);
  });
});

test('cp finds exact tensors of six axes, and does not call a stall converged', async () => {
  const sixAxes = (seed: number) =>
    einsum('ar,br,cr,dr,er,fr->abcdef', ...[0, 1, 2, 3, 4, 5].map((axis) => random([4, 3], seed + axis)));
  for (let seed = 56; seed < (IS_THOROUGH ? 1056 : 136); seed += 10) {
    expect((await cp(sixAxes(seed), { rank: 3, correction: false })).error).toBeLessThan(1e-6);
  }
  for (let maxIterations = 1; maxIterations < 40; maxIterations += IS_THOROUGH ? 1 : 4) {
    const { error, converged } = await cp(sixAxes(56), { rank: 3, maxIterations, correction: false });
    expect(converged).toBe(error < 2e-7);
  }
});

test('only the factors that are named are non-negative, and the error never rises', async () => {
  const [a, b, c] = randomFactors(CP_SHAPES);
  const { factors, error, history } = await cp(einsum(CP, ops.abs(a), b, c), { rank: 3, nonNegative: [0] });
  expect(error).toBeLessThan(1e-5);
  expect(factors.map((factor) => least([factor]) >= 0)).toEqual([true, false, false]);
  expect(history).toEqual(history.toSorted((x, y) => y - x));
});

test('components have unit columns, descend, and do not depend on order, sign or scale', () => {
  const factors = randomFactors(CP_SHAPES);
  const components = cpComponents(factors);
  const { weights } = components;
  expect(distance(einsum(`r,${CP}`, weights, ...components.factors), einsum(CP, ...factors))).toBeLessThan(1e-14);
  expect([...weights.data]).toEqual([...weights.data].sort((a, b) => b - a));
  for (const factor of components.factors)
    expect(distance(ops.norm(factor, { axis: 0 }), ops.ones([3]))).toBeLessThan(1e-14);

  const order = ops.tensor([2, 0, 1], { dtype: 'i32' });
  const disguised = factors.map((factor, at) =>
    mul(ops.gather(factor, order, { axis: 1 }), [-4, 1e200, -0.25e-200][at]),
  );
  for (const [at, factor] of cpComponents(disguised).factors.entries()) {
    expect(distance(factor, components.factors[at])).toBeLessThan(1e-14);
  }
  expect(cpMatch(factors, disguised)).toEqual({ score: expect.closeTo(1, 12), order: [1, 2, 0] });
  expect(cpMatch(factors, factors.with(0, mul(factors[0], 2))).score).toBeCloseTo(0.5, 12);
  const fewer = factors.map((factor) => ops.slice(factor, { axis: 1, start: 1 }));
  expect(cpMatch(factors, fewer)).toEqual({ score: expect.closeTo(2 / 3, 12), order: [-1, 0, 1] });
});

test('the pairing of terms is the best of all', () => {
  const best = (scores: number[][], taken: number[] = []): number => {
    if (taken.length === scores.length) return 0;
    const choices = [-1, ...scores[0].keys()].filter((column) => column < 0 || !taken.includes(column));
    return Math.max(...choices.map((column) => (scores[taken.length][column] ?? 0) + best(scores, [...taken, column])));
  };
  const tables = fc
    .integer({ min: 1, max: 5 })
    .chain((width) =>
      fc.array(fc.array(fc.nat(9), { minLength: width, maxLength: width }), { minLength: 1, maxLength: 5 }),
    );
  const property = fc.property(tables, (scores) => {
    const order = bestAssignment(scores);
    expect(new Set(order.filter((column) => column >= 0)).size).toBe(Math.min(scores.length, scores[0].length));
    expect(order.reduce((total, column, row) => total + (scores[row][column] ?? 0), 0)).toBe(best(scores));
  });
  fc.assert(property, { seed: 1 });
});

test('bad masks, starts and lists are refused', async () => {
  const x = random([4, 5]);
  const [a, b] = randomFactors(shapesFrom('4,2 5,2'));
  const cases: [ConstraintOptions, string, RegExp][] = [
    [{ rank: 1, mask: ops.ones([5]) }, 'shape', /mask has shape \[5\]/],
    [{ rank: 1, mask: ops.zeros([4, 5]) }, 'argument', /no entry is known/],
    [{ rank: 1, ridge: -1 }, 'argument', /`ridge`/],
    [{ rank: 1, nonNegative: [2] }, 'argument', /from 0 to 1/],
    [{ rank: 1, fixed: [0] }, 'argument', /`init` must give it/],
    [{ init: [a, b], fixed: [0, 1] }, 'argument', /not all/],
    [{ init: [a] }, 'argument', /with 2 factors/],
    [{ init: [a, a] }, 'shape', /factor 1 of `init` must have shape \[5, 2\]/],
    [{ init: [a, b], rank: 3 }, 'shape', /\[4, 3\]/],
    [{ init: [a, b], nonNegative: true }, 'argument', /negative entry/],
    [{ init: [undefined, undefined] }, 'argument', /needs `rank`/],
  ];
  for (const [options, code, message] of cases) await expect(cp(x, options)).rejects.toEqual(refusal(code, message));
  await expect(cp(ops.log(x), { rank: 1, mask: ops.ones([4, 5]) })).rejects.toThrow(/is NaN/);
  const list = { shape: [4, 5], positions: [[3, 4]], values: [1] };
  await expect(cp({ ...list, positions: [[3, 5]] }, { rank: 1 })).rejects.toThrow(/position 0 has 5 on axis 1/);
  await expect(cp({ ...list, values: [1, 2] }, { rank: 1 })).rejects.toThrow(/one value for each/);
  const z = randomComplex([4, 5]);
  await expect(cp(z, { rank: 1, nonNegative: true })).rejects.toEqual(refusal('dtype', /must be real/));
  await expect(fitNetwork('ir,jr->ij', z, { rank: 1 })).rejects.toEqual(refusal('dtype', /must be real/));
  expect(() => quantize(z)).toThrow(/must be real/);
});

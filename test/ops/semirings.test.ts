import { describe, expect, test } from 'vitest';
import { WASM_PORTABLE } from '../../src/codegen/cpu/machine.js';
import { peakBytes, planCpu } from '../../src/codegen/cpu/plan.js';
import { workOf } from '../../src/codegen/loop-nest.js';
import * as e from '../../src/index.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { SEMIRINGS } from '../../src/ir/semiring.js';
import { findOrder } from '../../src/plan/search.js';
import { trace } from '../../src/runtime/trace/trace.js';
import { checkGradient, checkKernel } from '../../src/testing/index.js';
import { SEMIRING_PRODUCTS } from '../support/loops.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const total = (terms) => terms.reduce((a, b) => a + b, 0);

function logSum(terms) {
  const peak = Math.max(...terms);
  return Number.isFinite(peak) ? peak + Math.log(total(terms.map((term) => Math.exp(term - peak)))) : peak;
}

const RINGS = {
  'max-plus': { sum: (terms) => Math.max(...terms), product: total, zero: -Infinity },
  'min-plus': { sum: (terms) => Math.min(...terms), product: total, zero: Infinity },
  'max-times': {
    sum: (terms) => Math.max(0, ...terms),
    product: (factors) => factors.reduce((a, b) => a * b),
    zero: 0,
  },
  log: { sum: logSum, product: total, zero: -Infinity },
};

function* points(sizes) {
  const names = Object.keys(sizes);
  for (let number = 0; number < names.reduce((count, name) => count * sizes[name], 1); number++) {
    let rest = number;
    const point = {};
    for (const name of names) {
      point[name] = rest % sizes[name];
      rest = Math.floor(rest / sizes[name]);
    }
    yield point;
  }
}

function offsetIn(shape, positions) {
  if (positions.some((position, axis) => position < 0 || position >= shape[axis])) return -1;
  return positions.reduce((offset, position, axis) => offset * shape[axis] + position, 0);
}

/** `at` gives the positions in each operand, and then in the result, for one value of each index. */
function bruteForce(semiring, { sizes, at, shape }, operands) {
  const { sum, product, zero } = RINGS[semiring];
  const terms = Array.from({ length: shape.reduce((a, b) => a * b, 1) }, () => []);
  for (const point of points(sizes)) {
    const positions = at(point);
    const factors = operands.map((operand, k) => operand.data[offsetIn(operand.shape, positions[k])] ?? zero);
    terms[offsetIn(shape, positions.at(-1))]?.push(product(factors));
  }
  return terms.map(sum);
}

function expectNumbers(found, expected, tolerance) {
  expect(found.length).toBe(expected.length);
  const isNear = (value, at) =>
    Object.is(found[at] + 0, value + 0) ||
    (Math.abs(found[at] - value) <= tolerance * (1 + Math.abs(value)) && Number.isFinite(value));
  const at = Array.from(expected).findIndex((value, k) => !isNear(value, k));
  expect(at, `${found[at]} should be ${expected[at]}`).toBe(-1);
}

// biome-ignore format: a table
const CASES = [
  { expression: 'ij,jk,kl,li,jm->k', shapes: [[2, 3], [3, 4], [4, 3], [3, 2], [3, 2]], shape: [4], sizes: { i: 2, j: 3, k: 4, l: 3, m: 2 }, at: ({ i, j, k, l, m }) => [[i, j], [j, k], [k, l], [l, i], [j, m], [k]] },
  { expression: '[i, i, j], [j] -> [i, i + 0]', shapes: [[3, 3, 2], [2]], shape: [3, 3], sizes: { i: 3, j: 2 }, at: ({ i, j }) => [[i, i, j], [j], [i, i]] },
  { expression: '[x + h - 1], [h] -> [x]', shapes: [[6], [3]], shape: [6], sizes: { x: 6, h: 3 }, at: ({ x, h }) => [[x + h - 1], [h], [x]] },
  { expression: '[i], [j] -> [2*i + j]', shapes: [[4], [3]], shape: [9], sizes: { i: 4, j: 3 }, at: ({ i, j }) => [[i], [j], [2 * i + j]] },
  { expression: '[i], [j] -> [3*i + 2*j]', shapes: [[3], [3]], shape: [11], sizes: { i: 3, j: 3 }, at: ({ i, j }) => [[i], [j], [3 * i + 2 * j]] },
  { expression: '[(i - j) % 5], [j, k] -> [(k i)]', shapes: [[5], [5, 2]], shape: [10], sizes: { i: 5, j: 5, k: 2 }, at: ({ i, j, k }) => [[(i - j + 5) % 5], [j, k], [5 * k + i]] },
  { expression: '[i] -> [i + 1 : 5]', shapes: [[2]], shape: [5], sizes: { i: 2 }, at: ({ i }) => [[i], [i + 1]] },
  { expression: 'ij,jk->ik', shapes: [[2, 0], [0, 2]], shape: [2, 2], sizes: { i: 2, j: 0, k: 2 }, at: () => [] },
];

describe.each(Object.keys(RINGS))('%s', (semiring) => {
  const sample = (shape, seed) =>
    semiring === 'max-times' ? e.abs(noise(shape, seed, 'f64')) : noise(shape, seed, 'f64');

  test.each(CASES)('$expression is as by brute force', async (example) => {
    const operands = example.shapes.map((shape, at) => sample(shape, at + 1));
    const expected = bruteForce(semiring, example, operands);
    expectNumbers(e.einsum(example.expression, ...operands, { semiring }).data, expected, 1e-12);
    const inputs = { ...operands };
    const fn = (v) => ({ y: e.einsum(example.expression, ...Object.values(v), { semiring }) });
    const reprinted = await e.compile(printSpec(trace(fn, { inputs })), { backend: 'reference' });
    expectNumbers((await reprinted.run(inputs)).y.data, expected, 1e-12);
  });

  test('a sliced plan, saved and restored, gives the same', () => {
    const shapes = [
      [12, 13],
      [13, 14],
      [14, 15],
      [15, 12, 9],
    ];
    const operands = shapes.map((shape, at) => sample(shape, at));
    const whole = e.plan('[i, j], [j, k], [k, l], [l, i, m] -> [2 * m]', shapes, { semiring, dtype: 'f64' });
    const sliced = e.plan('[i, j], [j, k], [k, l], [l, i, m] -> [2 * m]', shapes, {
      semiring,
      dtype: 'f64',
      memoryLimit: whole.peakBytes / 3,
    });
    expect(sliced.slices).toBeGreaterThan(2);
    expectNumbers(
      e.plan(JSON.parse(JSON.stringify(sliced))).runSync(operands).data,
      whole.runSync(operands).data,
      1e-12,
    );
  });

  test('gradients are those of finite differences', () => {
    const body = ['exp(a[i + h, j])', 'exp(b[h, j, k])', 'exp(c[k])'].join(semiring === 'max-times' ? ' * ' : ' + ');
    const declarations = 'dim i = 4, h = 3, j = 3, k = 2\ninput a[i + h - 1, j], b[h, j, k], c[k]';
    return checkGradient(`${declarations}\noutput y[i] = ${SEMIRINGS[semiring].word}[h, j, k](${body})`, { runs: 2 });
  });

  test('it does not merge with the ordinary products around it', async () => {
    const [a, b, v] = [sample([20, 20], 1), sample([20, 20], 2), sample([20], 3)];
    const nested = ({ a, b, v }) => ({
      y: e.matmul(
        e.einsum('ij,jk->ik', e.matmul(a, a), e.pad(e.slice(b, { axis: 1, stop: 18 }), [0, 1]), { semiring }),
        v,
      ),
    });
    expectClose(
      (await (await e.compile(nested, { inputs: { a, b, v } })).run({ a, b, v })).y,
      nested({ a, b, v }).y,
      1e-12,
    );
  });
});

describe('a large product in the log semiring', () => {
  const SIZE = 24;
  const example = {
    sizes: { i: SIZE, j: SIZE, k: SIZE },
    shape: [SIZE, SIZE],
    at: ({ i, j, k }) => [
      [i, j],
      [j, k],
      [i, k],
    ],
  };
  const fn = ({ a, b }) => {
    const y = e.einsum('ij,jk->ik', a, b, { semiring: 'log' });
    return { y, da: e.vjp(y, a, e.full([SIZE, SIZE], -1e-20, { dtype: a.dtype })) };
  };

  test.each([
    ['f32', 2e-6],
    ['f64', 1e-13],
  ])('is right in %s for any range, and for infinities', async (dtype, tolerance) => {
    const shape = [SIZE, SIZE];
    const kernel = await e.compile(fn, { inputs: { a: { shape, dtype }, b: { shape, dtype } } });
    for (const [scale, masked] of [
      [1, 0],
      [60, 0],
      [5000, 0],
      [1, 0.8],
      [200, 0.8],
      [1e30, 0.3],
      [1, 0],
    ]) {
      const [a, b] = [1, 2].map((seed) => {
        const isMasked = e.less(e.randomUniform(shape, { seed, dtype }), masked);
        return e.where(isMasked, -Infinity, e.mul(noise(shape, seed + 2, dtype), scale));
      });
      const { y, da } = kernel.runSync({ a, b });
      const expected = bruteForce('log', example, [a, b]);
      expectNumbers(y.data, expected, tolerance * Math.min(scale, 60));
      // The weights of each possible result add up to 1.
      const possible = Array.from(
        { length: SIZE },
        (_, row) => expected.slice(row * SIZE, (row + 1) * SIZE).filter(Number.isFinite).length,
      );
      expectNumbers(e.mul(e.sum(da, { axis: 1 }), -1e20).data, possible, 10 * tolerance);
    }
    const [a, b] = [1, 2].map((seed) => noise(shape, seed, dtype));
    a.data[0] = Infinity;
    a.data[SIZE] = Number.NaN;
    b.data[1] = -Infinity;
    expectNumbers(kernel.runSync({ a, b }).y.data, bruteForce('log', example, [a, b]), tolerance);
  });

  test('is an ordinary product unless a run needs more, and never stores its terms', () => {
    const plan = planCpu(
      trace(
        ({ a, b }) => {
          const y = e.einsum('ij,jk->ik', a, b, { semiring: 'log' });
          return { y, ...e.vjp(y, { da: a, db: b }, a) };
        },
        { inputs: { a: [256, 256], b: [256, 256] } },
      ),
      WASM_PORTABLE,
      findOrder,
    );
    const always = plan.schedule.nests.filter((nest) => workOf(nest) === 256 ** 3 && !nest.condition);
    expect(always.map(({ reduction }) => `${reduction.op} ${reduction.body.op}`)).toEqual(Array(3).fill('sum mul'));
    expect(peakBytes(plan)).toBeLessThan(30 * 4 * 256 ** 2);
  });
});

test('all the marginals of a long ring cost a few times its partition function', () => {
  const count = 60;
  const inputs = Object.fromEntries(Array.from({ length: count }, (_, at) => [`x${at}`, [6, 6]]));
  const network = { inputs: Array.from({ length: count }, (_, at) => [at, (at + 1) % count]), output: [] };
  const work = (results) => {
    const program = trace((v) => results(e.einsum(network, ...Object.values(v), { semiring: 'log' }), v), { inputs });
    return total(planCpu(program, WASM_PORTABLE, findOrder).schedule.nests.map(workOf));
  };
  expect(work((y, v) => ({ y, ...e.grad(y, { ...v }) })) / work((y) => ({ y }))).toBeLessThan(2.5);
});

test('tiles of every shape agree with the reference', () => checkKernel(SEMIRING_PRODUCTS, { runs: 2 }));

test('specs print their semirings, and read them back', () => {
  const printed = printSpec(parseSpec(SEMIRING_PRODUCTS));
  expect(printed).toContain('output most[i, l] = maxPlus[j, k](a[i, j] + b[j, k] + c[k, l])');
  expect(printSpec(parseSpec(printed))).toBe(printed);
});

test('an index that no operand has counts its terms', async () => {
  const kernel = await e.compile('dim n = 8\ninput x[]\noutput y[] = logSumExp[n](x)');
  expect(kernel.runSync({ x: e.tensor(1) }).y.data[0]).toBeCloseTo(1 + Math.log(8), 5);
});

test('max-times takes no negative factor, and bad options are named', async () => {
  const x = e.tensor([1, -2]);
  expect(e.toArray(e.einsum('i,i->', x, x, { semiring: 'max-times' }))).toBeNaN();
  await expectRefusal(() => e.einsum('i->', x, { semiring: 'tropical' }), 'argument', /must be 'max-plus' or/);
  await expectRefusal(() => e.plan('i->', [[2]], { semiring: 'log', rescale: true }), 'argument', /does not apply/);
});

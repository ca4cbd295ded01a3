import { describe, expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { expectRefusal } from '../support/tensors.js';

/** Small whole numbers, so that sums are exact and very many assignments tie. */
const scores = (shape, seed) => e.cast(e.randomUniform(shape, { seed, low: 1, high: 4, dtype: 'i32' }), 'f32');

const TERMS = ['bij', 'jk', 'kl', 'lmi', 'jm', 'n'];
const SIZES = { b: 6, i: 9, j: 10, k: 11, l: 12, m: 7, n: 1 };
const EXPRESSION = `${TERMS}->b`;
const SHAPES = TERMS.map((term) => [...term].map((index) => SIZES[index]));
const OPERANDS = SHAPES.map(scores);

/** The product of the operands at the positions found for each `b`. */
function attained(semiring, positions) {
  return Array.from({ length: SIZES.b }, (_, b) => {
    const factors = TERMS.map((term, at) => {
      const offset = [...term].reduce(
        (sum, index) => sum * SIZES[index] + (index === 'b' ? b : positions[index].data[b]),
        0,
      );
      return OPERANDS[at].data[offset];
    });
    return factors.reduce((x, y) => (semiring === 'max-times' ? x * y : x + y));
  });
}

describe.each(['max-plus', 'min-plus', 'max-times'])('%s', (semiring) => {
  function expectBest({ value, positions }) {
    expect(value).toEqual(e.einsum(EXPRESSION, ...OPERANDS, { semiring }));
    expect(Object.keys(positions)).toEqual([...'ijklmn']);
    expect(attained(semiring, positions)).toEqual([...value.data]);
  }

  test('the positions attain the value, despite ties', () =>
    expectBest(e.bestAssignment(EXPRESSION, ...OPERANDS, { semiring })));

  test.runIf(semiring !== 'max-times')('so they do with a sliced plan', () => {
    const memoryLimit = e.plan(EXPRESSION, SHAPES, { semiring }).peakBytes / 2;
    const sliced = e.plan(EXPRESSION, SHAPES, { semiring, memoryLimit });
    expect(sliced.slices).toBeGreaterThan(1);
    expectBest(e.bestAssignment(sliced, ...OPERANDS));
  });
});

test('where every position of a spin is as good as the other, it still gives one whole state', () => {
  const unlike = e.tensor([
    [0, 1],
    [1, 0],
  ]);
  const { value, positions } = e.bestAssignment('ab,bc,cd,da->', unlike, unlike, unlike, unlike);
  expect(e.toArray(value)).toBe(4);
  expect(['0101', '1010']).toContain([...'abcd'].map((index) => positions[index].data[0]).join(''));
});

test('it works on traced values, with an open size and a window', async () => {
  const kernel = await e.compile(
    ({ x, k }) => {
      const { value, positions } = e.bestAssignment('[i + h - 1], [h] -> [i]', x, k);
      return { value, h: positions.h };
    },
    { inputs: { x: [e.dim('n', 8)], k: [3] } },
  );
  const { value, h } = kernel.runSync({ x: e.tensor([-5, -9, -1, -7]), k: e.tensor([0, 1, 0]) });
  expect([e.toArray(value), e.toArray(h)]).toEqual([
    [-4, -1, 0, -1],
    [1, 2, 1, 0],
  ]);
});

test('an index of many that are assigned at once is found too', () => {
  const x = e.zeros(Array(8).fill(2));
  x.data[0b10110101] = 1;
  const { positions } = e.bestAssignment('abcdefgh,abcdefg->', x, e.zeros(Array(7).fill(2)));
  expect([...'abcdefgh'].map((index) => positions[index].data[0]).join('')).toBe('10110101');
});

test('mistakes are named', async () => {
  const x = e.ones([2, 2]);
  await expectRefusal(() => e.bestAssignment('ij->', x, { semiring: 'log' }), 'argument', /must be 'max-plus' or/);
  await expectRefusal(() => e.bestAssignment('ij->ji', x), 'argument', /an index to sum/);
  await expectRefusal(() => e.bestAssignment('ij->ij', x), 'argument', /an index to sum/);
  await expectRefusal(() => e.bestAssignment('ij->i', e.ones([2, 0])), 'shape', /no position to choose for 'j'/);
  await expectRefusal(() => e.bestAssignment(e.plan('ij->', [[2, 2]]), x), 'argument', /a plan whose `semiring`/);
  await expectRefusal(
    () => e.bestAssignment(e.plan('ij->', [[2, 3]], { semiring: 'max-plus' }), x),
    'shape',
    /Operand 0/,
  );
});

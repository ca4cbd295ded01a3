import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { Factorized, lowRank } from '../../src/decompose/index.js';
import * as e from '../../src/index.js';
import { createModel, lowRankWeight } from '../../src/nn/index.js';

test('a model prints as a table of its layers', () => {
  const model = createModel(
    ({ ids }, net) => {
      const words = net.layerNorm('norm', net.embedding('words', ids, { tokens: 100, outputs: 16 }));
      return { y: net.dense('out', words, { outputs: 10, weight: lowRankWeight({ rank: 2 }) }) };
    },
    { inputs: { ids: { shape: [e.dim('n', 1)], dtype: 'i32' } } },
  ).with({ frozen: ['words'] });
  expect(String(model)).toBe(`Model: ids [n] i32 -> y [n, 10]
  Layer    Kind       Weight     Structure  Output   Parameters
  words    embedding  [100, 16]  dense      [n, 16]       1,600
  out      dense      [16, 10]   low-rank   [n, 10]          62
  (other)                                                    32
  1,694 parameters (1,600 frozen) in 6.62 KiB`);
  expect(inspect(model)).toBe(String(model));
  expect(inspect([model], { depth: 0 })).toBe('[ [Model] ]');
});

test('long formulas for open sizes stay out of the table', () => {
  const model = createModel(({ x }, net) => ({ y: net.conv('conv', x, { outputs: 2, window: 3, stride: 2 }) }), {
    inputs: { x: [e.dim('n', 1), e.dim('height', 9), 9, 1] },
  });
  expect(String(model)).toMatch(/conv .* \[n, \?, 4, 2\] +20\n/);
});

test('a factorized tensor prints its factors, its size and its error', async () => {
  const fitted = await lowRank(e.tensor([4, 0, 0, 0, 3, 0], [2, 3]), { rank: 1 });
  expect(String(fitted)).toBe(`Factorized: lowRank of shape [2, 3], ranks [1]
  expression: ${fitted.expression}
  factors: [2, 1] f32, [1, 3] f32
  5 parameters in 20 bytes, for 6 elements
  relative error 0.600`);
  expect(inspect(fitted)).toBe(String(fitted));
  const own = new Factorized({ inputs: [[0], [1]], output: [0, 1] }, [e.ones([2]), e.toStored(e.ones([4]), 'f16')]);
  expect(String(own)).toBe(`Factorized: network of shape [2, 4], ranks []
  expression: [0], [1] -> [0, 1]
  factors: [2] f32, [4] f16
  6 parameters in 16 bytes, for 8 elements`);
});

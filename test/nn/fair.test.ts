import { dim } from 'einloom';
import { createModel, DivergedError } from 'einloom/nn';
import { expect, test } from 'vitest';
import { Comparison, rounded, withValidation } from '../../reproduce/fair.js';

const dense = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 8 }) }), {
  inputs: { x: [dim('n', 4), 32] },
});

/** Runs a rival whose scores are `scoresOf(trial)`, and gives its row and its trials. */
async function compared(scoresOf, isHigherBetter = true) {
  const scores = new Map();
  const trials = [];
  const metric = { name: 'score', digits: 1, isHigherBetter, of: (model, data) => scores.get(model)[data] };
  const comparison = new Comparison({ seed: 5 }, { metric, validation: 'validation', test: 'test' });
  const rival = (trial) => {
    const model = dense.with({});
    trials.push([trial.seed, trial.learningRate]);
    scores.set(model, scoresOf(trial));
    return model;
  };
  await comparison.add('rival', rival, { rate: 0.003 });
  return { row: comparison.rows[0], trials };
}

test('validation data chooses the rate in three tries, and three seeds are scored on the test data', async () => {
  const { row, trials } = await compared(({ seed, learningRate }) => ({
    validation: -Math.abs(learningRate - 0.01),
    test: seed - 100 * learningRate,
  }));
  expect(trials).toEqual([
    [5, 0.003],
    [5, 0.01],
    [5, 0.03],
    [6, 0.01],
    [7, 0.01],
  ]);
  expect(row).toMatchObject({ score: '5.0 ± 1.0', rate: '0.01', parameters: 264 });
});

test('a rate that diverges loses, and one at the edge of the search is marked', async () => {
  const { row } = await compared(({ learningRate }) => {
    if (learningRate > 0.003) throw new DivergedError('The loss is NaN.', dense);
    return { validation: learningRate, test: 1 };
  }, false);
  expect(row.rate).toBe('0.001*');
});

test('validation examples are not among those for training', () => {
  const { train, validation } = withValidation({ x: { data: Float32Array.of(1, 2, 3), shape: [3] } }, 1);
  expect([[...train.x.data], [...validation.x.data]]).toEqual([[1, 2], [3]]);
});

test('rounding counts integers, scales and biases, and leaves each output few values', () => {
  expect(rounded(dense).bytes).toBe(32 * 8 + 4 * 8 + 4 * 8);
  const column = rounded(dense, 2)
    .model.weight('layer')
    .data.filter((_, at) => at % 8 === 0);
  expect(new Set(column).size).toBeOneOf([3, 4]);
});

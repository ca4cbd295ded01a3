import { describe, expect, test } from 'vitest';
import { multiStageCompression } from '../../../src/compress/index.js';
import { firstState } from '../../../src/compress/methods/multi-stage-compression/index.js';
import { loweringOf } from '../../../src/compress/methods/multi-stage-compression/lowering.js';
import { fixedRateRanks, sizeOf, weakened } from '../../../src/compress/methods/multi-stage-compression/ranks.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import { cpRound } from '../../../src/decompose/cp-round.js';
import { lowRank, tucker } from '../../../src/decompose/index.js';
import { add, concat, dim, einsum, matmul, mul, randomNormal, slice, square, sum } from '../../../src/index.js';
import { fittedStructure } from '../../../src/nn/families/network.js';
import { adam, createModel, denseWeight, restructure, sgd } from '../../../src/nn/index.js';
import { shaken } from '../../nn/support.js';
import { matrixProblem, withSpectrum } from '../matrix-support.js';
import { driftOf, examplesFor, perceptron, residualCnn } from '../support.js';

const still = adam({ learningRate: 1e-9 });

describe("the paper's figures", () => {
  const convolution = (inputs, outputs) => ({ window: [3, 3], inputs, outputs, shape: [3, 3, inputs, outputs] });
  function roundsOf(inputs, outputs, ratio, count, format) {
    let stage = firstState(convolution(inputs, outputs), format);
    return Array.from({ length: count }, () => {
      stage = { ...stage, ranks: fixedRateRanks(stage, ratio) };
      return stage;
    });
  }
  const ranksOf = (...args) => roundsOf(...args).map(({ ranks }) => [...new Set(ranks)].join('x'));

  test.each([
    [64, 64, 1.4, '47 34 25'],
    [128, 128, 1.4, '94 69 51'],
    [256, 256, 1.4, '189 140 103'],
    [64, 64, 1.77, '41 26 16 10'],
    [64, 128, 1.77, '45x72 28x44 17x27 10x16'],
    [128, 128, 1.77, '83 53 34 22'],
    [256, 256, 1.77, '166 107 69 44'],
    [512, 512, 1.77, '332 215 139 90'],
  ])('%i to %i channels at a rate of %f', (inputs, outputs, ratio, ranks) => {
    expect(ranksOf(inputs, outputs, ratio, ranks.split(' ').length).join(' ')).toBe(ranks);
  });

  test("VGG-16's convolutions after four rounds", () => {
    const channels = [3, 64, 64, 128, 128, 256, 256, 256, 512, 512, 512, 512, 512, 512];
    const sides = [224, 224, 112, 112, 56, 56, 56, 28, 28, 28, 14, 14, 14];
    const last = sides.map((_, at) => roundsOf(channels[at], channels[at + 1], 1.77, 4)[3]);
    const costOf = (stages) => stages.reduce((total, stage, at) => total + sizeOf(stage) * sides[at] ** 2, 0);
    const dense = last.map((stage) => ({ ...stage, ranks: undefined }));
    expect([last[4].ranks, last[7].ranks, sizeOf(last[1])]).toEqual([[22, 35], [46, 73], 2180]);
    expect([costOf(dense), costOf(last.with(0, dense[0]))]).toEqual([15_346_630_656, 1_100_498_448]);
  });

  test("ResNet-50's bottlenecks after three rounds", () => {
    const millions = [64, 128, 256].map((width) => {
      const middle = sizeOf(roundsOf(width, width, 1.4, 3)[2]);
      return (((8 * width ** 2 + middle) * (3584 / width) ** 2) / 1e6).toFixed(2);
    });
    expect(millions).toEqual(['130.44', '131.35', '131.81']);
  });

  test('the rank of CP, and the weakened estimate', () => {
    expect(ranksOf(64, 64, 2, 2, 'cp')).toEqual(['134', '67']);
    const rule = { weakening: 0.7, minRank: 21 };
    expect([weakened(64, 10, rule), weakened(20, 3, rule), weakened(64, 0, rule)]).toEqual([26, 20, 64]);
  });
});

describe('later rounds', () => {
  const factorized = async (model, stage, ranks) => {
    const fit = await loweringOf(model, stage).to(ranks, { maxIterations: 20 });
    const structure = fittedStructure(stage.network.title, stage.network, fit);
    return restructure(model, { [stage.layer.name]: structure }, { project: false });
  };

  test.each([
    ['block.a', [8, 8], [4, 4], (weight) => tucker(weight, { rank: 4, axis: [2, 3], maxIterations: 20 })],
    ['classes', [4], [2], (weight) => lowRank(weight, { rank: 2 })],
  ])(
    'of %s equal a decomposition of the rebuilt weight, and full rank loses nothing',
    async (name, full, lower, fit) => {
      const original = residualCnn();
      const stage = firstState(original.layers.find((layer) => layer.name === name));
      const whole = await factorized(original, stage, full);
      expect(driftOf(original, whole, examplesFor(original, 16))).toBeLessThan(1e-5);
      const tuned = shaken(whole);
      const lowered = await factorized(tuned, { ...stage, ranks: full }, lower);
      expect(relativeError((await fit(tuned.weight(name))).toTensor(), lowered.weight(name))).toBeLessThan(1e-3);
    },
  );

  test('of CP merge repeated terms, in a tensor of 64 billion entries', async () => {
    const terms = [1, 2, 3].map((seed) => randomNormal([4000, 2], { seed }));
    const { factors } = await cpRound(
      terms.map((factor) => concat([factor, mul(factor, 0.5)], { axis: 1 })),
      2,
      { maxIterations: 30 },
    );
    const corner = (all) => einsum('ir,jr,kr->ijk', ...all.map((factor) => slice(factor, { stop: 5 })));
    expect(relativeError(mul(corner(terms), 1.125), corner(factors))).toBeLessThan(1e-3);
  });
});

test('EVBMF closes in on a planted rank, keeps the outputs, and stops when the ranks do', async () => {
  const signal = matmul(randomNormal([64, 3], { seed: 1 }), randomNormal([3, 32], { seed: 2 }));
  const weight = denseWeight(add(signal, randomNormal([64, 32], { seed: 3, std: 1e-3 })));
  const original = createModel(({ x }, net) => ({ logits: net.dense('layer', x, { outputs: 32, weight }) }), {
    inputs: { x: [dim('n', 16), 64] },
  });
  const [data, options] = [examplesFor(original, 16), { rule: 'evbmf', optimizer: still }];
  const { model, rounds, stoppedBy } = await multiStageCompression(original, data, { ...options, minRank: 8 });
  expect([rounds.map(({ ranks }) => ranks.layer[0]), stoppedBy]).toEqual([[11, 5], 'ranks']);
  expect(driftOf(original, model, data)).toBeLessThan(2e-3);
  const mild = await multiStageCompression(original, data, { ...options, weakening: 0.1, rounds: 1 });
  expect(mild).toMatchObject({ stoppedBy: 'rounds', report: { layers: [{ format: 'dense', ranks: [29] }] } });
});

test('each round cuts what the round before has tuned, and the last tuning is kept', async () => {
  // The loss wants only the third component. Cut before it is tuned, the weight keeps the first instead.
  const target = withSpectrum([12, 12], [0, 0, 2.5, 0]);
  const { model, data, loss } = matrixProblem(withSpectrum([12, 12], [4, 3, 2, 1]), target);
  const options = { layers: ['layer'], roundRatio: 2, loss, optimizer: sgd({ learningRate: 0.05 }), epochs: 30 };
  const twice = await multiStageCompression(model, data, { ...options, rounds: 2 });
  expect(twice.rounds.map(({ ranks }) => ranks.layer)).toEqual([[3], [1]]);
  expect(relativeError(target, twice.model.weight('layer'))).toBeLessThan(1e-3);
  const once = await multiStageCompression(model, data, { ...options, rounds: 1 });
  expect(relativeError(target, once.model.weight('layer'))).toBeLessThan(0.3);
});

test('it reaches a ratio in its rounds', async () => {
  const original = residualCnn();
  const data = examplesFor(original, 16);
  const options = { ratio: 1.35, rounds: 2, maxIterations: 2, keep: ['block.a'] };
  const { model, report, rounds, stoppedBy } = await multiStageCompression(original, data, options);
  expect([rounds.length, stoppedBy]).toEqual([2, 'ratio']);
  expect(report.before.parameters / report.after.parameters).toBeCloseTo(rounds[1].ratio);
  expect([rounds[0].ratio < 1.35, rounds[1].ratio >= 1.35]).toEqual([true, true]);
  expect(report.skipped.map(({ name }) => name)).toEqual(['stem', 'block.a', 'classes']);
  expect(model.parameters['block.a.weight']).toEqual(original.parameters['block.a.weight']);
});

test("CP follows its rate, and tuning on the caller's loss repeats until that stalls", async () => {
  const original = createModel(({ x }, net) => ({ y: net.conv('layer', x, { outputs: 4, window: 3 }) }), {
    inputs: { x: [dim('n', 16), 4, 4] },
  });
  let stretches = 0;
  const loss = ({ y }) => {
    stretches++;
    return sum(square(y));
  };
  const options = { format: 'cp', roundRatio: 2, ratio: 3, maxIterations: 2, minImprovement: 0.1 };
  const data = { x: randomNormal([16, 4, 4]) };
  const { rounds } = await multiStageCompression(original, data, { ...options, loss, optimizer: still });
  expect(rounds.map(({ ranks }) => ranks.layer)).toEqual([[2], [1]]);
  // The check before the work traces the loss too.
  expect(stretches).toBe(1 + 4);
});

test.each([
  [{ ratio: 100 }, /cannot reach a ratio of 100. The best possible is 3.42/],
  [{ ratio: 2, rule: 'evbmf' }, /The best possible is 1\./],
  [{ rule: 'evbmf', format: 'cp' }, /needs the format 'tucker'/],
  [{ weakening: 0.5 }, /`weakening` does not apply/],
  [{ roundRatio: 1 }, /`roundRatio` must be a number above 1/],
])('refuses %o before any work', async (options, message) => {
  const [original, onProgress] = [perceptron(), () => expect.unreachable()];
  await expect(multiStageCompression(original, examplesFor(original), { ...options, onProgress })).rejects.toThrow(
    message,
  );
});

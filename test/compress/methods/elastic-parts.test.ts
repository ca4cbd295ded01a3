import { expect, test } from 'vitest';
import { createRandom } from '../../../src/base/random.js';
import { chainOf, gainBounds } from '../../../src/compress/methods/elastic-budgeted-compression/bound.js';
import { firstController, proposals } from '../../../src/compress/methods/elastic-budgeted-compression/controller.js';
import {
  diagramOf,
  factorize,
  factorized,
} from '../../../src/compress/methods/elastic-budgeted-compression/formats.js';
import { gumbel, softMasks } from '../../../src/compress/methods/elastic-budgeted-compression/masks.js';
import { policyOf } from '../../../src/compress/methods/elastic-budgeted-compression/policy.js';
import { firstScales } from '../../../src/compress/methods/elastic-budgeted-compression/quantizer.js';
import { designOf, ProfileSpace } from '../../../src/compress/methods/elastic-budgeted-compression/space.js';
import { monotone, withinDrift } from '../../../src/compress/methods/elastic-budgeted-compression/strategies.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import { fakeQuantized } from '../../../src/decompose/grid.js';
import {
  add,
  arange,
  compile,
  dim,
  full,
  grad,
  maxPool,
  mul,
  norm,
  ones,
  relu,
  reshape,
  slice,
  sub,
  sum,
  tanh,
  tensor,
  transpose,
} from '../../../src/index.js';
import { nonNegativeLstsq } from '../../../src/linalg/non-negative.js';
import { createModel } from '../../../src/nn/index.js';
import { expectClose, noise } from '../../support/tensors.js';

const modelOf = (shape, fn) =>
  createModel(({ x }, net) => ({ y: fn(x, net) }), { inputs: { x: [dim('n', 4), ...shape] } });

function costOf(model, ranks) {
  const layers = [{ name: 'layer', format: ranks.length > 1 ? 'tucker' : 'lowRank', ranks: [ranks] }];
  const design = { groups: [{ layers, settings: [{ level: 0, bits: 8 }] }], perChannel: false, extraOuterBit: false };
  return new ProfileSpace(model, design).layers[0].costs[0];
}

test("costs follow the paper's formulas, with three scales more", () => {
  const dense = costOf(
    modelOf([768], (x, net) => net.dense('layer', x, { outputs: 768 })),
    [128],
  );
  // A singular value takes a multiplication and no addition.
  expect([2 * dense.multiplyAdds - 128, dense.bytes - 12]).toEqual([393_344, 196_736]);
  const conv = costOf(
    modelOf([14, 14, 256], (x, net) => net.conv('layer', x, { outputs: 256, window: 3, padding: 1 })),
    [64, 64],
  );
  expect([2 * conv.multiplyAdds, conv.bytes - 12]).toEqual([27_295_744, 69_632]);
});

test("an attention layer's projections share a group, and bits can follow the rank", () => {
  const model = modelOf([5, 32], (x, net) =>
    net.dense('value', net.attention('mix', x, { heads: 4, keyHeads: 2 }), { outputs: 8 }),
  );
  const { groups } = designOf(model, model.layers, {
    bits: (rank) => Math.min(8, Math.floor(1.5 * Math.log(rank) + 1)),
  });
  expect(groups.map(({ layers }) => layers.map(({ name }) => name))).toEqual([
    ['mix.query', 'mix.key', 'mix.value', 'mix.output'],
    ['value'],
  ]);
  const [{ layers, settings }] = groups;
  expect(layers.slice(0, 2).map(({ ranks }) => ranks.flat())).toEqual([
    [8, 16, 24, 32],
    [8, 8, 16, 16],
  ]);
  expect(settings.map(({ bits }) => bits)).toEqual([4, 5, 5, 6]);
});

test('at full rank the SVD of a 1 x 1 convolution is its weight', async () => {
  const model = modelOf([6, 4], (x, net) => net.conv('layer', x, { outputs: 5, window: 1 }));
  const [{ format, ranks }] = designOf(model, model.layers, {}).groups[0].layers;
  const [weight, diagram] = [model.weight('layer'), diagramOf(model.layers[0], format)];
  expect([format, ranks]).toEqual(['lowRank', [[4]]]);
  expectClose(factorized(diagram, await factorize(weight, diagram, ranks, {})).toTensor(), weight);
});

test('each step of a CP weight improves on the one before', async () => {
  const model = modelOf([6, 4], (x, net) => net.conv('layer', x, { outputs: 5, window: 3 }));
  const [weight, diagram] = [model.weight('layer'), diagramOf(model.layers[0], 'cp')];
  const [input, core, output] = await factorize(weight, diagram, [[2], [4]], {});
  const leading = [slice(input, { axis: 1, stop: 2 }), slice(core, { axis: 1, stop: 2 }), slice(output, { stop: 2 })];
  const [half, whole] = [leading, [input, core, output]].map((factors) =>
    relativeError(weight, factorized(diagram, factors).toTensor()),
  );
  expect(half).toBeLessThan(0.8);
  expect(whole).toBeLessThan(0.8 * half);
});

test('fake quantization has the straight-through and the learned-scale gradients', () => {
  const [x, scale] = [tensor([0.2, -0.8, 1.6, 2.4, -9]), full([5], 0.5)];
  const slopes = grad((at) => sum(fakeQuantized(at.x, { bits: 3, isSymmetric: true, scale: at.scale })), { x, scale });
  expectClose(slopes.x, tensor([1, 1, 1, 0, 0]));
  expectClose(slopes.scale, tensor([-0.4, -0.4, -0.2, 3, -3]));
});

test('scales start from a percentile of each channel', () => {
  const scales = firstScales(reshape(arange(200), [100, 2]), { bits: [4, 8], perChannel: true }, 99);
  expectClose(scales, tensor([7, 127].map((most) => [196, 197].map((peak) => Math.log(peak / most)))));
});

test('a soft mask keeps its rank, and hardens to the leading components', () => {
  const [soft, hard] = [2, 0.01].map((temperature) => softMasks([3, 8], temperature, createRandom(1)).data);
  expect(soft.slice(0, 8).filter((value) => value > 0.5)).toHaveLength(3);
  expect(soft.slice(0, 8).every((value) => value > 0 && value < 1)).toBe(true);
  expect([...hard]).toEqual([1, 1, 1, 0, 0, 0, 0, 0, ...ones([8]).data]);
});

const SETTINGS = [0, 1, 2].flatMap((level) => [4, 8].map((bits) => ({ level, bits })));
const GROUPS = [{ settings: SETTINGS }, { settings: SETTINGS }];

test('profiles that break monotonicity are dropped, and a large term moves to a safer setting', () => {
  expect(
    monotone(GROUPS, [
      [0, 0],
      [1, 5],
      [2, 0],
      [2, 2],
      [4, 3],
    ]),
  ).toEqual([
    [0, 0],
    [2, 0],
    [2, 2],
    [4, 3],
  ]);
  const tables = {
    costs: [0, 1].map(() => [1, 2, 3, 4, 5, 6]),
    errors: [
      [81, 64, 49, 4, 1, 0],
      [1, 1, 1, 1, 1, 1],
    ],
  };
  expect(withinDrift(GROUPS, tables, [0, 0], 3)).toEqual([3, 0]);
});

test.each(['linearized', 'straightThrough', 'reinforce'])(
  '%s teaches the controller where a budget does most good',
  async (estimator) => {
    const [random, table] = [
      createRandom(1),
      (term) => tensor([0, 1].map((group) => SETTINGS.map((setting) => term(setting, group)))),
    ];
    // Both groups cost the same, and only the first matters.
    const errors = table(({ level }, group) => (group === 0 ? 0.1 ** level : 0.01));
    const fixed = {
      errors,
      costs: table(({ level }) => level + 1),
      budgets: tensor([0.5, 0.5]),
      limits: tensor([4, 4]),
      applied: tensor([1, 0]),
    };
    const draw = { ...fixed, traffic: tensor(1), temperature: tensor(1), isControlled: tensor(1) };
    const state = firstController(GROUPS);
    const descent = (given) => {
      const policy = policyOf(GROUPS, given, given, estimator);
      const divergence = sum(mul(policy.picks, given.errors));
      const slopes = grad(
        add(add(divergence, policy.divergenceLoss(divergence)), mul(policy.budget, 0.5)),
        Object.keys(state).map((name) => given[name]),
      );
      return Object.fromEntries(Object.keys(state).map((name, at) => [name, sub(given[name], mul(slopes[at], 0.005))]));
    };
    const kernel = await compile(descent, { inputs: { gumbels: [2, 6] }, params: draw, state });
    for (let step = 0; step < 500; step++) kernel.runSync({ gumbels: table(() => gumbel(random)) });
    const levelsOf = (tensors) => proposals(GROUPS, tensors, 1)[24].map((at) => SETTINGS[at].level);
    expect([levelsOf(state), levelsOf(await kernel.getState())]).toEqual([
      [1, 1],
      [2, 0],
    ]);
  },
);

test('only a plain ReLU chain is taken for one', () => {
  const chainWith = (between, treated = ['a', 'b']) => {
    const model = modelOf([4, 4], (x, net) =>
      net.dense('b', between(net.dense('a', tanh(x), { outputs: 4 }), net, x), { outputs: 2 }),
    );
    return chainOf(
      model,
      model.layers.filter(({ name }) => treated.includes(name)),
      ['y'],
    )?.map(({ name }) => name);
  };
  expect(chainWith((h, net) => reshape(net.dropout('drop', relu(h), 0.5), [h.shape[0], 16]))).toEqual(['b', 'a']);
  expect(chainWith((h, net) => net.dense('kept', h, { outputs: 4 }))).toEqual(['b', 'kept', 'a']);
  expect(chainWith(tanh, ['b'])).toEqual(['b']);
  const others = [
    tanh,
    (h) => mul(h, 2),
    (h) => add(h, relu(h)),
    (h) => maxPool(h, 2, { stride: 1 }),
    (h) => transpose(h, [1, 0, 2]),
    (h, net) => net.batchNorm('norm', h),
    (h, net) => net.dense('a', h, { outputs: 4 }),
  ];
  expect(others.map((between) => chainWith(between))).toEqual(others.map(() => undefined));
});

test.each([
  [1, 1],
  [2, 1],
  [2, 2],
])('the bound holds, and is nearly met, through windows of stride %i and dilation %i', (stride, dilation) => {
  const model = modelOf([200, 1], (x, net) =>
    net.conv('b', relu(net.dense('a', x, { outputs: 1 })), { outputs: 1, window: 4, stride, dilation }),
  );
  const [whole, rough] = [1, 2].map((value) =>
    model.with({ parameters: { 'a.weight': full([1, 1], value), 'b.weight': ones([4, 1, 1]) } }),
  );
  // It lies on the elements that the windows read.
  const x = tensor([Array.from({ length: 200 }, (_, at) => [Number(at % dilation === 0)])]);
  const bound = gainBounds(whole, rough, chainOf(whole, whole.layers, ['y'])).get('a') * norm(x).data[0];
  const share = norm(sub(whole.apply({ x }).y, rough.apply({ x }).y)).data[0] / bound;
  expect(share).toBeLessThanOrEqual(1);
  expect(share).toBeGreaterThan(0.95);
});

test.each([1, 2, 3, 4, 5])('non-negative least squares meets the conditions of optimality, seed %i', (seed) => {
  const [values, b] = [noise([9, 7], seed).data, [...noise([9], seed + 10).data]];
  const a = b.map((_, row) => [...values.subarray(7 * row, 7 * row + 7)].map((value, at) => (value + 0.5) * 10 ** at));
  const x = nonNegativeLstsq(a, b);
  const residual = a.map((row, at) => row.reduce((rest, value, k) => rest - value * x[k], b[at]));
  for (const [at, value] of x.entries()) {
    const slope = a.reduce((total, row, k) => total + row[at] * residual[k], 0) / 10 ** at;
    expect(value).toBeGreaterThanOrEqual(0);
    expect(value > 0 ? Math.abs(slope) : slope).toBeLessThan(1e-8);
  }
});

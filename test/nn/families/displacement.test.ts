import { describe, expect, it } from 'vitest';
import { add, dim, matmul, mul, norm, relu, sub, tensor, toArray } from '../../../src/index.js';
import {
  createModel,
  denseWeight,
  hankelLikeWeight,
  restructure,
  subdiagonalDisplacementWeight,
  toeplitzLikeWeight,
  tridiagonalDisplacementWeight,
  vandermondeLikeWeight,
} from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { blank, expectSoundLayer, trainedCount } from '../support.js';

const layerOf = (weight, inputs, outputs = inputs, seed = 0) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs, weight, bias: false }) }), {
    inputs: { x: [dim('n', 2), inputs] },
    seed,
  });

const shift = (corner) => (v) => v.map((_, i) => (i === 0 ? corner : 1) * v.at(i - 1));
const links = (v, a) => v.map((_, i) => a[i] * v.at(i - 1));
const band = (v, a) => v.map((_, i) => a[i][0] * v.at(i - 1) + a[i][1] * v[i] + a[i][2] * v[(i + 1) % v.length]);
const diagonal = (v, a) => v.map((value, i) => a[i] * value);

const CLASSES = {
  subdiagonal: { make: subdiagonalDisplacementWeight, input: links, output: links },
  shortcut: {
    make: (options) => subdiagonalDisplacementWeight({ ...options, shortcut: true }),
    input: links,
    output: links,
  },
  tridiagonal: { make: tridiagonalDisplacementWeight, input: band, output: band },
  toeplitz: { make: toeplitzLikeWeight, input: shift(-1), output: shift(1) },
  hankel: { make: hankelLikeWeight, input: shift(-1), output: shift(1), isReversed: true },
  vandermonde: { make: vandermondeLikeWeight, input: shift(0), output: diagonal },
};

/** The definition, one power at a time. */
function explicit(model, family) {
  const { inputs, outputs } = model.layers[0];
  const [blocks, rank, n] = model.parameters['layer.inputGenerators'].shape;
  const values = Object.fromEntries(Object.entries(model.parameters).map(([name, value]) => [name, toArray(value)]));
  const read = (name) => values[`layer.${name}`];
  const columns = (side, g, s) => {
    const [found, operator] = [[read(`${side}Generators`)[g][s]], read(`${side}Operator`)?.[g]];
    while (found.length < n) found.push(family[side](found.at(-1), operator));
    return found;
  };
  const [data, across] = [new Float64Array(inputs * outputs), Math.ceil(outputs / n)];
  for (let term = 0; term < blocks * rank; term++) {
    const g = Math.floor(term / rank);
    const [from, to] = ['input', 'output'].map((side) => columns(side, g, term % rank));
    const [top, left] = [n * Math.floor(g / across), n * (g % across)];
    for (let k = 0; k < n; k++)
      for (let j = 0; j < Math.min(n, inputs - top); j++)
        for (let i = 0; i < Math.min(n, outputs - left); i++)
          data[(top + j) * outputs + left + i] += from[k][j] * to[k][family.isReversed ? n - 1 - i : i];
  }
  return { data, shape: [inputs, outputs] };
}

/** The whole weight and the fast product share no code, so each is checked. */
function expectDefinition(model, family) {
  const expected = explicit(model, family);
  expectClose(model.weight('layer'), expected, 1e-4);
  const x = noise([2, expected.shape[0]]);
  expectClose(model.apply({ x }).y, matmul(x, expected), 1e-4);
}

/** Operators away from their start, corners included. */
function withMovedOperators(model, by) {
  const moved = Object.entries(model.parameters).map(([name, value], at) => {
    if (!name.endsWith('Operator')) return [name, value];
    const next = add(value, mul(noise(value.shape, at + 1), by));
    next.data[0] = 0.7;
    return [name, next];
  });
  return model.with({ parameters: Object.fromEntries(moved) });
}

const projected = (weight, structure) =>
  restructure(layerOf(denseWeight(weight), ...weight.shape), { layer: structure });
const matrixOf = (n, entry) =>
  tensor(Array.from({ length: n }, (_, j) => Array.from({ length: n }, (_, i) => entry(j, i))));

describe.each(Object.entries(CLASSES))('%s', (name, family) => {
  it('is sound', async () => {
    const options = name === 'vandermonde' ? { rank: 2, frozen: false } : { rank: name === 'subdiagonal' ? 1 : 2 };
    await expectSoundLayer(layerOf(family.make(options), 3, 2), noise([2, 3]), {
      isWholeDerived: name === 'tridiagonal',
    });
  });

  it('equals its definition on a padded grid', () => {
    const model = withMovedOperators(layerOf(family.make({ rank: 2, blockSize: 7 }), 12, 17), 0.2);
    expectDefinition(model, family);
  });

  it.each([
    [13, 3],
    [3, 13],
  ])('equals its definition at %i by %i, where most of each block is cut off', (inputs, outputs) => {
    const model = withMovedOperators(layerOf(family.make({ rank: 2 }), inputs, outputs), 0.2);
    expectClose(model.weight('layer'), explicit(model, family), 1e-4);
  });

  it('starts with the spread that the layer asks for', () => {
    const weight = explicit(layerOf(family.make({ rank: 32, blockSize: 16 }), 72, 56), family);
    expect(Math.abs(Math.hypot(...weight.data) / Math.sqrt(56) - 1)).toBeLessThan(0.1);
  });

  it('projects a planted weight exactly', async () => {
    const structure = family.make({ rank: 2, blockSize: 7 });
    const sizes = ['toeplitz', 'hankel'].includes(name) ? [7, 14] : [12, 17];
    const { data, shape } = explicit(layerOf(structure, ...sizes, 5), family);
    const planted = { data: Float32Array.from(data), shape };
    expectClose(explicit(await projected(planted, structure), family), planted, 1e-4);
  });
});

describe('low displacement rank', () => {
  it('joins several levels of runs, with a link of zero', async () => {
    const model = withMovedOperators(layerOf(subdiagonalDisplacementWeight({ rank: 1 }), 150), 0.05);
    model.parameters['layer.inputOperator'].data[70] = 0;
    expectDefinition(model, CLASSES.subdiagonal);
  });

  it.each([4, 5])('gives a tridiagonal weight of rank %i, on either side of the switch to doubling', (rank) => {
    const model = withMovedOperators(layerOf(tridiagonalDisplacementWeight({ rank, blockSize: 11 }), 9, 14), 0.2);
    expectClose(model.weight('layer'), explicit(model, CLASSES.tridiagonal), 1e-4);
  });

  it('gives the worked example, and NaN where the shortcut would divide by zero', () => {
    const parameters = {
      'layer.outputOperator': tensor([[0, 2, 3, 4]]),
      'layer.inputOperator': tensor([[0, 1, -1, 2]]),
      'layer.outputGenerators': tensor([[[1, 2, 3, 4]]]),
      'layer.inputGenerators': tensor([[[1, 0, -1, 2]]]),
    };
    const run = (name, changes) =>
      layerOf(CLASSES[name].make({ rank: 1 }), 4)
        .with({ parameters: { ...parameters, ...changes } })
        .apply({ x: tensor([[1, 1, 1, 1]]) }).y;
    for (const name of ['subdiagonal', 'shortcut']) expectClose(run(name), tensor([[2, 2, -6, -76]]));
    for (const link of [0, 1e-5])
      expect(run('shortcut', { 'layer.inputOperator': tensor([[0, 1, link, 2]]) }).data.every(Number.isNaN)).toBe(true);
  });

  it('holds Toeplitz and Hankel matrices at rank 2, and any matrix at full rank', async () => {
    const { data } = noise([13]);
    for (const [name, rank, weight] of [
      ['toeplitz', 2, matrixOf(7, (j, i) => data[6 + i - j])],
      ['hankel', 2, matrixOf(7, (j, i) => data[i + j])],
      ['tridiagonal', 8, noise([7, 7])],
    ])
      expectClose(explicit(await projected(weight, CLASSES[name].make({ rank })), CLASSES[name]), weight, 1e-4);
  });

  it('never projects to something further away than zero', async () => {
    const weight = noise([24, 24]);
    const model = await projected(weight, toeplitzLikeWeight({ rank: 1 }));
    expect(norm(sub(explicit(model, CLASSES.toeplitz), weight)).data[0]).toBeLessThan(norm(weight).data[0]);
  });

  it('serves a convolution', async () => {
    const weight = toeplitzLikeWeight({ rank: 1, blockSize: 4 });
    const model = createModel(({ x }, net) => ({ y: net.conv('layer', x, { outputs: 4, window: 3, weight }) }), {
      inputs: { x: [2, 5, 2] },
    });
    await expectSoundLayer(model, noise([2, 5, 2]), { isWholeDerived: true });
  });

  it('has the published numbers of parameters', () => {
    const count = (weight, n, classes) =>
      trainedCount(
        createModel(
          ({ x }, net) => ({
            y: net.dense('classes', relu(net.dense('layer', x, { outputs: n, weight, bias: false })), {
              outputs: classes,
            }),
          }),
          { inputs: { x: [1, n] } },
        ),
      );
    expect(count(blank, 784, 10)).toBe(622506);
    expect(count(blank, 784, 2)).toBe(616226);
    expect(count(tridiagonalDisplacementWeight({ rank: 1 }), 784, 10)).toBe(14122);
    expect(count(toeplitzLikeWeight({ rank: 4 }), 1024, 10)).toBe(18442);
    expect(count(hankelLikeWeight({ rank: 4 }), 1024, 6)).toBe(14342);
    expect(count(vandermondeLikeWeight({ rank: 4 }), 784, 10)).toBe(14122);
    expect(count(subdiagonalDisplacementWeight({ rank: 1 }), 784, 10)).toBe(10986);
    expect(count(CLASSES.shortcut.make({ rank: 16 }), 784, 10)).toBe(34506);
    const gates = layerOf(CLASSES.shortcut.make({ rank: 24, blockSize: 128 }), 128, 512);
    expect(trainedCount(gates)).toBe(25600);
    const wide = (make, ...layers) =>
      layers.reduce((total, options) => total + trainedCount(layerOf(make(options), 3072)), 0);
    const [grid, last] = [{ rank: 16, blockSize: 1024 }, { rank: 16 }];
    expect(wide(toeplitzLikeWeight, grid, last)).toBe(393216);
    expect(wide(subdiagonalDisplacementWeight, grid, last)).toBe(417792);
    expect(wide(subdiagonalDisplacementWeight, { rank: 48 }, last)).toBe(405504);
  });

  it('multiplies in near-linear time', () => {
    const [small, large] = [1024, 8192].map(
      (n) => layerOf(subdiagonalDisplacementWeight({ rank: 1 }), n).count().multiplyAdds,
    );
    expect(large / small).toBeLessThan(8 * (13 / 10) ** 2);
    expect(large).toBeLessThan(8192 ** 2 / 2);
  });

  it('refuses bad options', async () => {
    await expectRefusal(() => toeplitzLikeWeight({}), 'argument', /rank/);
    await expectRefusal(() => hankelLikeWeight({ rank: 1, blockSize: 0 }), 'argument', /blockSize/);
    await expectRefusal(() => tridiagonalDisplacementWeight({ rank: 1, shortcut: true }), 'argument', /no option/);
    await expectRefusal(() => vandermondeLikeWeight({ rank: 1, frozen: 1 }), 'argument', /true or false/);
  });
});

import { expect } from 'vitest';
import { dim, norm, sub, zeros } from '../../src/index.js';
import { createModel, denseWeight, restructure } from '../../src/nn/index.js';

/** One layer without a bias. `shape` is that of an example, and a `window` makes it a convolution. */
export function layerOf(weight, shape, options, seed = 0) {
  const kind = options.window ? 'conv' : 'dense';
  return createModel(({ x }, net) => ({ y: net[kind]('layer', x, { ...options, weight, bias: false }) }), {
    inputs: { x: [dim('n', 2), ...shape] },
    seed,
  });
}

export const factorsOf = (model, names) => names.split(' ').map((name) => model.parameters[`layer.${name}`]);

export const errorOf = (found, wanted) => norm(sub(found, wanted)).data[0] / norm(wanted).data[0];

/** The model whose layer is the projection of this weight. */
export const projectionOf = (whole, weight, shape, options) =>
  restructure(layerOf(denseWeight(whole), shape, options), { layer: weight });

/** The spread of a product of small factors varies from seed to seed, so this averages over some. */
export async function expectSpread(weight, shape, options) {
  const models = Array.from({ length: 8 }, (_, seed) => layerOf(weight, shape, { ...options, std: 0.05 }, seed));
  // Each model would compile a kernel of its own, so the first one's is given the parameters of each.
  const kernel = await models[0].compile({ outputs: ['layer:weight'] });
  const x = zeros([1, ...shape]);
  const squares = models.map(({ parameters }) => {
    kernel.setParams(parameters);
    const whole = kernel.runSync({ x })['layer:weight'];
    return norm(whole).data[0] ** 2 / whole.data.length;
  });
  const spread = Math.sqrt(squares.reduce((a, b) => a + b) / squares.length);
  expect(spread / 0.05).toBeGreaterThan(0.7);
  expect(spread / 0.05).toBeLessThan(1.3);
}

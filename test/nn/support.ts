import { expect } from 'vitest';
import { conv, gather, matmul, randomUniform } from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import { checkGradient } from '../../src/testing/index.js';
import { expectClose, noise } from '../support/tensors.js';

/** A model whose float parameters are all random, so that a factor which starts at zero hides nothing. */
export function shaken(model, seed = 1) {
  const trained = Object.entries(model.parameters).filter(([name]) => !model.frozen.includes(name));
  const moved = ({ data, shape }, at) => ({
    shape,
    data: noise(shape, seed + at).data.map((value, k) => data[k] + 0.2 * value),
  });
  return model.with({ parameters: Object.fromEntries(trained.map(([name, value], at) => [name, moved(value, at)])) });
}

/**
 * What every structure must do in a model whose input is `x` and whose one layer is `layer`: equal the plain op on its
 * whole weight, have the gradient that finite differences give, and survive saving.
 */
export async function expectSoundLayer(fresh, x, tolerance = 1e-4) {
  const model = shaken(fresh);
  const [{ kind, options }, weight] = [model.layers[0], model.weight('layer')];
  const expected =
    kind === 'conv' ? conv(x, weight, options) : kind === 'embedding' ? gather(weight, x) : matmul(x, weight);
  for (const [variant, rebuildWeights] of [
    [model, false],
    [readModel(writeModel(model)), false],
    [model, true],
  ]) {
    const kernel = await variant.compile({ outputs: ['layer:product'], rebuildWeights });
    expectClose(kernel.runSync({ x })['layer:product'], expected, tolerance);
  }
  expect(model.count().parameters).toBeGreaterThan(0);
  await checkGradient(model.spec, { runs: 1 });
}

export const ids = (shape, tokens, seed = 1) => randomUniform(shape, { seed, high: tokens, dtype: 'i32' });

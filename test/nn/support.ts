import { expect } from 'vitest';
import { conv, gather, matmul, randomUniform, zeros } from '../../src/index.js';
import { readModel, writeModel } from '../../src/io/index.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { denseWeight } from '../../src/nn/index.js';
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

/** As `count().parameters`, which also plans the model. */
export const trainedCount = ({ parameters, frozen }) =>
  Object.entries(parameters).reduce((total, [name, { data }]) => total + (frozen.includes(name) ? 0 : data.length), 0);

/** The spec of a model with only these of its outputs and activations. */
function specOf({ contents: { program } }, ...names) {
  return printSpec({ ...program, outputs: program.outputs.filter(({ name }) => names.includes(name)) });
}

/**
 * What every structure must do in a model whose input is `x` and whose one layer is `layer`: equal the plain op on its
 * whole weight, have the gradient that finite differences give, and survive saving. It gives the shaken model and its
 * weight. With `isWholeDerived`, that weight is the layer applied to an identity, and has no gradient of its own to check.
 */
export async function expectSoundLayer(fresh, x, { isWholeDerived = false } = {}) {
  const model = shaken(fresh);
  const [{ kind, options, hasAlgorithm }, weight] = [model.layers[0], model.weight('layer')];
  const expected =
    kind === 'conv' ? conv(x, weight, options) : kind === 'embedding' ? gather(weight, x) : matmul(x, weight);
  const variants = [
    [model, { rebuildWeights: false }],
    [readModel(writeModel(model)), { rebuildWeights: false, backend: 'reference' }],
    // Without an algorithm of its own, the layer is the same program either way.
    ...(hasAlgorithm ? [[model, { rebuildWeights: true }]] : []),
  ];
  for (const [variant, settings] of variants) {
    const kernel = await variant.compile({ outputs: ['layer:product'], ...settings });
    expectClose(kernel.runSync({ x })['layer:product'], expected, 1e-4);
  }
  expect(trainedCount(model)).toBeGreaterThan(0);
  await checkGradient(specOf(model, ...model.outputs, ...(isWholeDerived ? [] : ['layer:weight'])), { runs: 1 });
  return { model, weight };
}

/** A dense weight of zeros, for counting: drawing a large one is slow. */
export const blank = { name: 'blank', create: (scope, layer) => denseWeight(zeros(layer.shape)).create(scope, layer) };

export const ids = (shape, tokens, seed = 1) => randomUniform(shape, { seed, high: tokens, dtype: 'i32' });

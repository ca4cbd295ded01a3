import { expect, test } from 'vitest';
import { dynamicalLowRank } from '../../src/compress/index.js';
import { concat, dim, eye, square, sub, sum } from '../../src/index.js';
import { createModel, denseWeight, sgd } from '../../src/nn/index.js';
import { expectClose, noise } from '../support/tensors.js';

test('a model of more layers than there are open sizes trains each of them alike', async () => {
  const names = Array.from({ length: 34 }, (_, at) => `layer${at}`);
  const layer = { outputs: 4, bias: false, weight: denseWeight(noise([6, 4])) };
  const network = ({ x }, net) => ({
    y: concat(
      names.map((name) => net.dense(name, x, layer)),
      { axis: 1 },
    ),
  });
  const original = createModel(network, { inputs: { x: [dim('n', 6), 6] } });
  const data = {
    x: eye(6),
    target: concat(
      names.map(() => noise([6, 4], 2)),
      { axis: 1 },
    ),
  };
  const { model, history } = await dynamicalLowRank(original, data, {
    loss: ({ y, target }) => sum(square(sub(y, target))),
    optimizer: sgd({ learningRate: 0.2 }),
    rank: 1,
    tolerance: 0.1,
    fixedLayers: ['layer1', 'layer32'],
    // From the second step the doubled basis is dependent here, so rounding picks a part of it.
    epochs: 1,
  });
  expect(history.layer33.at(-1)).toBeGreaterThan(1);
  expectClose(model.weight('layer33'), model.weight('layer0'), 1e-3);
  expectClose(model.weight('layer32'), model.weight('layer1'), 1e-3);
});

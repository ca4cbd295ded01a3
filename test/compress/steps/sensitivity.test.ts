import { expect, test } from 'vitest';
import { measureMetrics } from '../../../src/compress/steps/sensitivity.js';
import { wholeModes } from '../../../src/decompose/diagram.js';
import { add, dim, einsum, matmul, mul, norm, randomNormal, sub, tanh } from '../../../src/index.js';
import { createModel } from '../../../src/nn/index.js';

test('a metric predicts what a change of a weight does to the outputs', async () => {
  const network = ({ x }, net) => {
    net.dense('unused', x, { outputs: 3 });
    return { y: net.dense('last', tanh(net.dense('first', x, { outputs: 12 })), { outputs: 8 }) };
  };
  const model = createModel(network, { inputs: { x: [dim('n', 8), 16] } });
  const directions = randomNormal([3, 16], { seed: 1, std: 0.5 });
  const data = { x: matmul(randomNormal([512, 3], { seed: 2 }), directions) };
  const wanted = model.layers.map((layer) => ({ layer, modes: wholeModes(layer.shape) }));
  const [unused, metric] = await measureMetrics(model, data, wanted, {});
  expect(unused).toBeUndefined();
  const exact = model.apply(data).y;
  // The second change lies along the directions that the inputs use, and does several times the harm for its size.
  const along = einsum('di,do->io', directions, randomNormal([3, 12], { seed: 4 }));
  for (const change of [randomNormal([16, 12], { seed: 3 }), along]) {
    const small = mul(change, 0.01);
    const near = model.with({ parameters: { 'first.weight': add(model.weight('first'), small) } }).apply(data).y;
    const real = (norm(sub(near, exact)).data[0] / norm(exact).data[0]) ** 2;
    const predicted = metric.scale * norm(metric.whitened(small)).data[0] ** 2;
    expect(Math.abs(Math.log(predicted / real))).toBeLessThan(0.4);
  }
});

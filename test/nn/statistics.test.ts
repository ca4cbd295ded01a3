import { expect, test } from 'vitest';
import { add, cast, dim, div, einsum, matmul, mean, reshape, slice, sub, sum } from '../../src/index.js';
import { createModel } from '../../src/nn/index.js';
import { momentsOf } from '../../src/nn/moments.js';
import { activationsAt, featureRows, gram, sumOverBatches, weightRows } from '../../src/nn/statistics.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const denseModel = (batch) =>
  createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 2 }) }), { inputs: { x: [batch, 3] } });

test('sums cover a last short batch, unless the batch size is fixed', async () => {
  const [x, done] = [noise([10, 3]), []];
  const measure = (inputs) => ({ gram: gram(inputs.x) });
  const open = await sumOverBatches(denseModel(dim('n', 4)), { x }, measure, {
    batchSize: 4,
    onProgress: (now) => done.push(now.done),
  });
  expectClose(open.gram, einsum('ni,nj->ij', x, x));
  expect(open.gram.data).toBeInstanceOf(Float64Array);
  expect(done).toEqual([4, 8, 10]);
  const whole = slice(x, { stop: 8 });
  expectClose((await sumOverBatches(denseModel(4), { x }, measure, {})).gram, einsum('ni,nj->ij', whole, whole));
});

test.each([
  [[7], { window: 3, stride: 2, padding: 'same' }],
  [[5, 6], { window: [2, 3], dilation: [2, 1], padding: [[1, 0], 2] }],
  [[3, 3, 3], { window: 2 }],
])("a convolution's rows times its weight are its product, in each use: %j", async (spatial, options) => {
  const apply = (x, net) => net.conv('layer', x, { outputs: 2, ...options });
  const model = createModel(({ x }, net) => ({ y: apply(apply(x, net), net) }), {
    inputs: { x: [dim('n', 2), ...spatial, 2] },
  });
  const [[layer], weight] = [model.layers, reshape(model.weight('layer'), [-1, 2])];
  const measure = (inputs) => ({
    found: matmul(weightRows(activationsAt(model, inputs, layer, 'input')[1], layer), weight),
    expected: featureRows(model.apply(inputs).y),
  });
  const { found, expected } = await sumOverBatches(model, { x: noise([2, ...spatial, 2]) }, measure, {});
  expectClose(found, expected);
});

test('a covariance survives a large mean', async () => {
  const x = add(noise([100, 3]), 1e4);
  const [moments] = await momentsOf(denseModel(dim('n', 4)), { x }, [(inputs) => [inputs.x]], {});
  const centre = mean(cast(x, 'f64'), { axis: 0 });
  expect(moments.count).toBe(100);
  expectClose(moments.mean, centre, 1e-9);
  expectClose(moments.covariance, div(einsum('ni,nj->ij', sub(x, centre), sub(x, centre)), 100));
});

test('activations that overflow are named, and a pass can be cancelled', async () => {
  const [model, x] = [denseModel(dim('n', 4)), div(noise([8, 3]), 1e-30)];
  await expectRefusal(() => momentsOf(model, { x }, [(inputs) => [inputs.x]], {}), 'argument', /too large/);
  const pass = sumOverBatches(model, { x }, (inputs) => ({ total: sum(inputs.x) }), {
    signal: AbortSignal.abort('stop'),
  });
  await expect(pass).rejects.toBe('stop');
});

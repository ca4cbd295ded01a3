import { expect, test } from 'vitest';
import { principalComponentNetwork } from '../../../src/compress/index.js';
import {
  abs,
  add,
  dim,
  div,
  einsum,
  gather,
  matmul,
  mean,
  mul,
  randomNormal,
  relu,
  reshape,
  slice,
  sub,
  sum,
  tensor,
  toArray,
} from '../../../src/index.js';
import { eigh, qr } from '../../../src/linalg/index.js';
import { adam, createModel, crossEntropy } from '../../../src/nn/index.js';
import { shaken } from '../../nn/support.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { driftOf, examplesFor, perceptron, residualCnn } from '../support.js';

const transform = (model, data, options) => principalComponentNetwork(model, data, { epochs: 0, ...options });
const original = perceptron();
const data = examplesFor(original, 256);

/** The textbook's analysis of an activation. */
function analysed(model, { x }, name) {
  const [values] = Object.values(model.apply({ x }, { outputs: [name] }));
  const rows = reshape(values, [-1, values.shape.at(-1)]);
  const centred = sub(rows, mean(rows, { axis: 0 }));
  return eigh(div(einsum('ni,nj->ij', centred, centred), rows.shape[0] - 1));
}

const best = (scores, count) =>
  tensor(
    [...scores.data.keys()]
      .sort((a, b) => scores.data[b] - scores.data[a])
      .slice(0, count)
      .sort((a, b) => a - b),
    { dtype: 'i32' },
  );

test.each([
  [[6], { window: 4, stride: 2, padding: 'same' }],
  [[5, 4], { window: [3, 2], dilation: [1, 2], padding: [[2, 0], 1] }],
])(
  'with all directions, a shared layer without a bias is unchanged, borders included: %j',
  async (spatial, options) => {
    const apply = (x, net) => relu(net.conv('layer', x, { outputs: 3, bias: false, ...options }));
    const model = shaken(
      createModel(({ x }, net) => ({ logits: apply(apply(x, net), net) }), {
        inputs: { x: [dim('n', 8), ...spatial, 3] },
      }),
    );
    const x = add(noise([8, ...spatial, 3]), 2);
    const result = await transform(model, { x }, { rank: { layer: 3 } });
    expect(driftOf(model, result.model, { x })).toBeLessThan(1e-5);
    expect(result.report.layers[0].error).toBeLessThan(1e-5);
    expect(Object.keys(result.model.parameters).sort()).toEqual([
      'layer.basis',
      'layer.bias',
      'layer.mean',
      'layer.weight',
    ]);
    expect(result.model.frozen).toEqual(['layer.mean', 'layer.basis']);
  },
);

test('a threshold or an energy sets the width, and the report counts the basis', async () => {
  const variances = toArray(analysed(original, data, 'first:input').values);
  const { model, report, effectiveWidths } = await transform(original, data, { minVariance: 0.3 });
  const width = variances.filter((variance) => variance > 0.3).length;
  expect(effectiveWidths.first).toBe(width);
  expect(model.layers[0]).toMatchObject({ inputs: width, outputs: 16 });
  expect(report.layers[0].after).toMatchObject({
    parameters: width * 16 + 12 * width + 12,
    multiplyAdds: width * (12 + 16),
  });
  const share = (count) => variances.slice(0, count).reduce((a, b) => a + b) / variances.reduce((a, b) => a + b);
  const other = await transform(original, data, { energy: (share(9) + share(10)) / 2, layers: ['first'] });
  expect(other.report.skipped).toContainEqual({
    name: 'first',
    reason: 'it would be no smaller with a basis of width 10',
  });
});

test("the report counts the projection of a convolution's border", async () => {
  const cnn = residualCnn();
  const { report } = await transform(cnn, examplesFor(cnn, 8), { rank: { 'block.a': 2 } });
  // The 4 x 4 map is padded to 6 x 6.
  expect(report.layers[0].after.multiplyAdds).toBe(36 * 8 * 2 + 16 * 9 * 2 * 8);
});

test('a wide input gives the same directions from few rows as from many, whatever its mean', async () => {
  const model = createModel(({ x }, net) => ({ logits: net.dense('wide', x, { outputs: 8 }) }), {
    inputs: { x: [dim('n', 64), 520] },
  });
  const directions = qr(noise([520, 3])).q;
  for (const [count, options] of [
    [64, { minVariance: 0.1 }],
    [576, { rank: 3 }],
  ]) {
    const x = add(
      einsum('nk,k,mk->nm', randomNormal([count, 3]), tensor([3, 2, 1]), directions),
      add(mul(noise([count, 520]), 0.01), 0.5),
    );
    const basis = (await transform(model, { x }, options)).model.parameters['wide.basis'];
    expect(basis.shape).toEqual([520, 3]);
    expectClose(matmul(basis, einsum('me,mk->ek', basis, directions)), directions, 0.05);
  }
});

test('a residual stage keeps the channels that its readers score highest, also through a flatten', async () => {
  const cnn = residualCnn();
  const images = examplesFor(cnn, 64);
  const scoreIn = (name, stop) =>
    sum(reshape(abs(slice(analysed(cnn, images, name).vectors, { axis: 1, stop })), [-1, 8, stop]), { axis: [0, 2] });
  const kept = best(add(scoreIn('block.a:input', 3), scoreIn('classes:input', 4)), 5);
  const { model, report } = await transform(cnn, images, {
    rank: { 'block.a': 3, classes: 4 },
    outputWidths: { 'block.b': 5 },
  });
  expect(report.layers.map(({ format, ranks }) => `${format} ${ranks}`)).toEqual([
    'narrowed 3,5',
    'projected 3,8',
    'narrowed 8,5',
    'projected 4,4',
  ]);
  expect(model.parameters['stem.weight']).toEqual(gather(cnn.parameters['stem.weight'], kept, { axis: -1 }));
  expect(model.parameters['norm.scale']).toEqual(gather(cnn.parameters['norm.scale'], kept));
  expect(model.parameters['classes.basis'].shape).toEqual([20, 4]);
});

test('a least score prunes, and training then recovers with the bases frozen', async () => {
  const scores = sum(abs(slice(analysed(original, data, 'second:input').vectors, { axis: 1, stop: 4 })), { axis: 1 });
  const options = { rank: { second: 4 }, minScore: 0.6 };
  const { model: start } = await transform(original, data, options);
  const kept = best(scores, scores.data.filter((score) => score >= 0.6).length);
  expect(kept.shape[0]).toBeLessThan(16);
  expect(start.parameters['first.bias']).toEqual(gather(original.parameters['first.bias'], kept));
  const { model } = await transform(original, data, {
    ...options,
    epochs: 20,
    optimizer: adam({ learningRate: 0.01 }),
  });
  expect(driftOf(original, model, data)).toBeLessThan(0.7 * driftOf(original, start, data));
  expect(model.parameters['second.basis']).toEqual(start.parameters['second.basis']);
  const loss = ({ logits, labels }) => crossEntropy(logits, labels);
  const again = await principalComponentNetwork(model, data, { rank: { second: 2 }, samples: 64, loss });
  expect(again.model.parameters['second.basis2'].shape).toEqual([4, 2]);
});

test.each([
  [{ outputWidths: { classes: 2 } }, /'classes' cannot be pruned: they reach the output 'logits'/],
  [{ rank: { stem: 2 }, outputWidths: { 'block.a': 2 } }, /read by 'block.b', whose input is not projected/],
  [{ outputWidths: { stem: 2, 'block.b': 3 } }, /'stem' and 'block.b' share their outputs/],
  [{ outputWidths: { 'block.b': 3 }, keep: ['stem'] }, /'stem', which is in `keep`/],
  [{ rank: 2, energy: 0.9 }, /only one of/],
  [{ rank: 0 }, /`rank` must be/],
])('%j is refused before any work', (options, message) => {
  const attempt = () =>
    principalComponentNetwork(
      residualCnn(),
      { x: noise([4, 8, 8, 3]) },
      { ...options, onProgress: () => expect.unreachable() },
    );
  return expectRefusal(attempt, 'argument', message);
});

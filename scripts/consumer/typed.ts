// What TypeScript should know: element types, `readonly` shapes, `using`, and the names of metrics.
import { argmax, dim, einsum, type NestedArray, randomNormal, relu, tensor, toArray } from 'einloom';
import { lowRank } from 'einloom/decompose';
import { accuracy, createModel, crossEntropy, fit } from 'einloom/nn';
import { expect, expectValues } from './expect.js';
import { load } from './wasm/dot.js';

const shape = [2, 2] as const;
const x = { data: Float32Array.of(1, -2, 3, 4), shape };
const data: Float32Array = einsum('ij,jk->ik', x, x).data;
const row: NestedArray = toArray(x)[0];
expect('Types', data[0] === -5 && String(row) === '1,-2');

const loading = load({ params: { w: tensor([10, 1]) } });
{
  using generated = await loading;
  expectValues('An op into a module', generated.runSync({ x: relu(x) }).y, [10, 34]);
}
const refusal = await (await loading).run({ x }).catch((error) => error.code);
expect('using', refusal === 'disposed');

const points = randomNormal([8, 2]);
const examples = { x: points, labels: argmax(points, { axis: 1 }) };
const untrained = createModel(({ x }, net) => ({ logits: net.dense('classes', x, { outputs: 2 }) }), {
  inputs: { x: [dim('n', 8), 2] },
});
const { model, validation } = await fit(untrained, examples, {
  loss: ({ logits, labels }) => crossEntropy(logits, labels),
  metrics: { accuracy: ({ logits, labels }) => accuracy(logits, labels) },
  validation: examples,
  onProgress: ({ metrics }) => expect('Progress', typeof metrics?.accuracy === 'number'),
});
expect('Validation', validation.metrics.accuracy.length === 1);
// @ts-expect-error: there is no such metric.
validation.metrics.recall;
expect('Printing', /classes +dense/.test(String(model)) && /ranks \[1\]/.test(String(await lowRank(x, { rank: 1 }))));

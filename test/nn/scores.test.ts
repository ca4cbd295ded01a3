import { describe, expect, test } from 'vitest';
import * as e from '../../src/index.js';
import { accuracy, createModel, crossEntropy, fit, predict, sgd } from '../../src/nn/index.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { expectRefusal, noise } from '../support/tensors.js';

const labeled = (count: number) => {
  const x = noise([count, 3]);
  return { x, labels: e.argmax(x, { axis: 1 }) };
};
const data = labeled(32);
/** One whole batch, and five examples more. */
const validation = labeled(21);

const classifier = (batch = e.dim('n', 16)) =>
  createModel(
    ({ x }, net) => {
      const hidden = net.dropout('drop', net.batchNorm('norm', net.dense('hidden', x, { outputs: 6 })), 0.5);
      return { logits: net.dense('classes', hidden, { outputs: 3 }) };
    },
    { inputs: { x: [batch, 3] } },
  );
const loss = ({ logits, labels }) => crossEntropy(logits, labels);
const metrics = { accuracy: ({ logits, labels }) => accuracy(logits, labels), loss };
const options = { loss, batchSize: 16, optimizer: sgd({ learningRate: 0.5 }) };

/** By plain JavaScript, from the model's predictions. */
async function scoresOf(model) {
  const rows = e.toArray((await predict(model, validation)).logits) as number[][];
  const labels = validation.labels.data;
  const mean = (value) => rows.reduce((sum, row, at) => sum + value(row, row[labels[at]]), 0) / rows.length;
  return {
    loss: mean((row, own) => Math.log(row.reduce((sum, logit) => sum + Math.exp(logit - own), 0))),
    accuracy: mean((row, own) => Number(own === Math.max(...row))),
  };
}

async function expectScores({ validation }, epoch: number, model): Promise<void> {
  const expected = await scoresOf(model);
  expect(validation.losses[epoch]).toBeCloseTo(expected.loss, 4);
  expect(validation.metrics.accuracy[epoch]).toBeCloseTo(expected.accuracy, 6);
}

test('validation scores every example after each epoch, as the model then predicts', async () => {
  const model = classifier().with({ frozen: ['hidden'] });
  const result = await fit(model, data, { ...options, epochs: 2, metrics, validation });
  await expectScores(result, 0, (await fit(model, data, options)).model);
  await expectScores(result, 1, result.model);
});

const device = await requestDevice().catch((error) => error);
describeUnless(device instanceof Error && device.message, 'scores on WebGPU', () => {
  test('are those of the predictions', async () => {
    const model = createModel(({ x }, net) => ({ logits: net.dense('classes', x, { outputs: 3 }) }), {
      inputs: { x: [e.dim('n', 32), 3] },
    });
    const result = await fit(model, data, { loss, metrics, validation, backend: 'webgpu', device });
    await expectScores(result, 0, result.model);
  });
});

test('progress has the metrics of each batch, the result their means, and training is as without them', async () => {
  const steps = [];
  const onProgress = (step) => steps.push(step);
  const result = await fit(classifier(), data, { ...options, epochs: 2, metrics, validation, onProgress });
  expect(steps.map((step) => step.validation?.loss)).toEqual(
    result.validation.losses.flatMap((each) => [undefined, each]),
  );
  expect(result.metrics.accuracy[1]).toBe((steps[2].metrics.accuracy + steps[3].metrics.accuracy) / 2);
  expect(result.metrics.loss).toEqual(result.losses);
  const plain = await fit(classifier(), data, { ...options, epochs: 2 });
  expect(plain.losses).toEqual(result.losses.map((each) => expect.closeTo(each, 5)));
  expect([plain.metrics, plain.validation]).toEqual([{}, { losses: [], metrics: {} }]);
});

test('accuracy takes labels or probabilities', () => {
  const logits = e.tensor([2, 1, 0, 3, 5, 4, 1, 2], [4, 2]);
  const labels = e.tensor([0, 1, 1, 1], { dtype: 'i32' });
  expect([labels, e.oneHot(labels, 2)].map((targets) => accuracy(logits, targets).data[0])).toEqual([0.75, 0.75]);
});

describe('before any step, fit refuses', () => {
  const onProgress = () => expect.unreachable();
  test.each([
    [{ validation: { x: validation.x } }, 'name', /In `validation`: `loss` reads 'labels'/],
    [{ validation: { ...validation, x: noise([21, 4]) } }, 'shape', /In `validation`: .*'x' must have shape/],
    [{ validation: 0.2 }, 'argument', /In `validation`: The data must be an object of tensors/],
    [{ metrics: ['accuracy'] }, 'argument', /`metrics` must be an object .*accuracy\(logits, labels\)/],
    [{ metrics: { top: 'accuracy' } }, 'argument', /`metrics.top` must be a function/],
    [{ metrics: { all: ({ logits }) => logits } }, 'shape', /The metric 'all' must give a traced scalar/],
  ])('%#', (more, code, message) =>
    expectRefusal(() => fit(classifier(), data, { ...options, onProgress, ...more }), code, message),
  );

  test('examples that a fixed batch size would leave out', () =>
    expectRefusal(
      () => fit(classifier(16), data, { ...options, validation }),
      'shape',
      /exactly 16, but there are 21/,
    ));
});

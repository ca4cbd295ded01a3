import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import * as e from '../../src/index.js';
import { readModel, readSafetensors, writeModel, writeSafetensors } from '../../src/io/index.js';
import {
  adam,
  adamW,
  cosineSchedule,
  createModel,
  crossEntropy,
  DivergedError,
  denseWeight,
  distillation,
  fit,
  predict,
  restructure,
  sgd,
  squaredError,
  stepSchedule,
} from '../../src/nn/index.js';
import { describeUnless, requestDevice } from '../support/gpu.js';
import { expectClose, expectRefusal, noise } from '../support/tensors.js';

const x = noise([256, 2]);
/** Which of two opposite pairs of quadrants a point is in. */
const labels = e.cast(
  e.greater(e.einsum('n,n->n', ...[0, 1].map((at) => e.gather(x, e.tensor(at, { dtype: 'i32' }), { axis: 1 }))), 0),
  'i32',
);
const loss = (values) => crossEntropy(values.logits, values.labels);

const classifier = (seed = 0) =>
  createModel(
    (inputs, net) => {
      const hidden = e.relu(net.batchNorm('norm', net.dense('hidden', inputs.x, { outputs: 24, bias: false })));
      return {
        logits: net.dense('classes', net.dropout('drop', net.expose('features', hidden), 0.05), { outputs: 2 }),
      };
    },
    { inputs: { x: [e.dim('n', 32), 2] }, seed },
  );

async function accuracy(model) {
  const { logits } = await predict(model, { x });
  return e.mean(e.equal(e.argmax(logits, { axis: 1 }), labels)).data[0];
}

/** Minimises w² from 1. */
const bowl = createModel((inputs, net) => ({ y: e.mul(inputs.x, net.parameter('w', e.tensor(1))) }), {
  inputs: { x: [e.dim('n', 1)] },
});
const descend = (optimizer, epochs, more = {}) =>
  fit(bowl, { x: e.ones([1]) }, { loss: ({ y }) => e.sum(e.square(y)), optimizer, epochs, ...more });

describe('optimizers follow their papers', () => {
  const adamStep = (decoupled) => (w, memory, t) => {
    const slope = 2 * w + (decoupled ? 0 : 0.5 * w);
    memory.mean = 0.9 * (memory.mean ?? 0) + 0.1 * slope;
    memory.square = 0.999 * (memory.square ?? 0) + 0.001 * slope * slope;
    return (
      w * (decoupled ? 1 - 0.1 * 0.5 : 1) -
      (0.1 * memory.mean) / (1 - 0.9 ** t) / (Math.sqrt(memory.square / (1 - 0.999 ** t)) + 1e-8)
    );
  };
  const momentumStep = (w, memory, t) => {
    memory.velocity = 0.9 * (memory.velocity ?? 0) + 2.5 * w;
    return w - (t > 3 ? 0.01 : 0.1) * memory.velocity;
  };

  test.each([
    [sgd({ learningRate: stepSchedule(0.1, { every: 3 }), momentum: 0.9, weightDecay: 0.5 }), momentumStep],
    [adam({ learningRate: 0.1, weightDecay: 0.5 }), adamStep(false)],
    [adamW({ learningRate: 0.1, weightDecay: 0.5 }), adamStep(true)],
  ])('$name', async (optimizer, step) => {
    const memory = {};
    const expected = [1, 2, 3, 4, 5, 6].reduce((w, t) => step(w, memory, t), 1);
    expect((await descend(optimizer, 6)).model.parameters.w.data[0]).toBeCloseTo(expected, 5);
  });

  test.each([
    [0.5, 0.9],
    [Infinity, 0.64],
  ])('with clipping at %d', async (maxGradientNorm, expected) => {
    const { model } = await descend(sgd({ learningRate: 0.1 }), 2, { maxGradientNorm });
    expect(model.parameters.w.data[0]).toBeCloseTo(expected, 6);
  });

  test('cosineSchedule', () => {
    expect([0, 1, 2, 6, 10, 99].map(cosineSchedule(4, { steps: 10, warmup: 2, least: 1 }))).toEqual([
      2, 4, 4, 2.5, 1, 1,
    ]);
  });
});

describe('fit', () => {
  const options = { loss, optimizer: adam({ learningRate: 0.03 }), batchSize: 32 };

  test('learns, reports progress, and leaves its model as it was', async () => {
    const [model, seen] = [classifier(), []];
    const before = structuredClone(model.parameters);
    const result = await fit(
      model,
      { x, labels },
      { ...options, epochs: 25, onProgress: (progress) => seen.push(progress) },
    );
    expect(await accuracy(result.model)).toBeGreaterThan(0.95);
    expect([seen.length, seen.at(-1), result.losses.length]).toEqual([
      200,
      { done: 200, total: 200, epoch: 24, loss: expect.any(Number) },
      25,
    ]);
    expect(model.parameters).toEqual(before);
  });

  test('goes on from a saved model exactly where it left off', async () => {
    const whole = await fit(classifier(), { x, labels }, { ...options, epochs: 3 });
    const first = await fit(classifier(), { x, labels }, options);
    const rest = await fit(readModel(writeModel(first.model)), { x, labels }, { ...options, epochs: 2 });
    expect(rest.model.training.step).toBe(24);
    for (const [name, value] of Object.entries(whole.model.parameters))
      expectClose(rest.model.parameters[name], value, 1e-5);
  });

  test('leaves frozen parameters alone, and learns from a teacher and from activations', async () => {
    const teacher = (await fit(classifier(), { x, labels }, { ...options, epochs: 25 })).model;
    const student = classifier(1).with({ frozen: ['hidden'] });
    const taught = (values, parameters) =>
      e.add(
        distillation(values.logits, teacher.apply({ x: values.x }).logits),
        e.mul(1e-4, e.add(e.mean(values.features), e.norm(parameters['classes.weight']))),
      );
    const { model } = await fit(student, { x }, { ...options, loss: taught, epochs: 25 });
    expect(model.parameters['hidden.weight']).toEqual(student.parameters['hidden.weight']);
    expect(await accuracy(model)).toBeGreaterThan(0.9);
  });

  test('stops at a loss that is not finite, and keeps the last good parameters', async () => {
    // Each step multiplies w by -1.125, so w² overflows at step 378, after the first checkpoints.
    const error = await descend(sgd({ learningRate: 1.0625 }), 1000).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(DivergedError);
    expect(error).toMatchObject({ code: 'diverged', message: expect.stringMatching(/Infinity at step 378 of 1000/) });
    expect(error.model.parameters.w.data[0] / 1.125 ** 376).toBeCloseTo(1, 3);
    const last = await descend(sgd({ learningRate: 3e38 }), 1).catch((thrown) => thrown);
    expect([last.message, last.model.parameters.w.data[0]]).toEqual([expect.stringMatching(/'w' is not finite/), 1]);
  });

  test('can be cancelled', async () => {
    const controller = new AbortController();
    await expect(
      descend(sgd(), 1e6, { signal: controller.signal, onProgress: () => controller.abort(new Error('enough')) }),
    ).rejects.toThrow('enough');
  });

  test.each([
    [{ labels }, {}, 'name', /no 'x'/],
    [{ x, labels: e.slice(labels, { stop: 9 }) }, {}, 'shape', /'x' has 256 examples, but 'labels' has 9/],
    [{ x: noise([256, 3]), labels }, {}, 'shape', /'x' must have shape \[n, 2\]/],
    [{ x, labels: e.cast(e.add(labels, 1), 'i32') }, {}, 'index', /position 2 in 'labels'/],
    [{ x, logits: x }, {}, 'name', /both have a 'logits'/],
    [{ x }, { loss: ({ logits }) => logits }, 'shape', /scalar, but gave shape \[32, 2\]/],
    [{ x, labels }, { epoch: 2 }, 'argument', /Did you mean 'epochs'/],
  ])('refuses bad input (%#)', (data, more, code, message) =>
    expectRefusal(() => fit(classifier(), data, { ...options, ...more }), code, message),
  );
});

describe('a saved model', () => {
  const edited = (changes) => {
    const { tensors, metadata } = readSafetensors(writeModel(classifier()));
    return writeSafetensors(tensors, { metadata: new Map([...metadata, ...Object.entries(changes)]) });
  };

  test('loads whole', () => {
    const model = classifier().with({ frozen: ['classes.bias'] });
    const { inputs, outputs, activations, parameters, frozen, layers, spec } = model;
    expect(readModel(writeModel(model))).toMatchObject({ inputs, outputs, activations, parameters, frozen, layers });
    expect(readModel(writeModel(model)).spec).toBe(spec);
  });

  test.each([
    [{ 'einloom.model.version': '2' }, /m.safetensors is a model of format version 2.*Update/],
    [{ 'einloom.model': '{' }, /damaged/],
    [{ 'einloom.model.spec': 'input x[2]\noutput y = x' }, /damaged/],
  ])('is refused by name when it is newer or damaged (%#)', (changes, message) =>
    expectRefusal(() => readModel(edited(changes), { name: 'm.safetensors' }), 'file', message),
  );

  test('compiles to a module that carries its weights', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const { model: trained } = await fit(classifier(), { x, labels }, { loss });
    const stored = { ...e.toStored(e.mul(trained.weight('classes'), 10), 'i4'), scale: e.full([1, 2], 0.1) };
    const model = await restructure(trained, { classes: denseWeight(stored) }, { project: false });
    writeFileSync(join(folder, 'model.safetensors'), writeModel(model));
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    execFileSync(process.execPath, ['dist/cli/main.js', 'compile', join(folder, 'model.safetensors'), '--out', folder]);
    const script = `import { load } from './model.js';
      console.log(JSON.stringify([...(await load()).runSync({ x: { data: Float32Array.of(0.5, -1), shape: [1, 2] } }).logits.data]));`;
    const data = JSON.parse(execFileSync(process.execPath, ['--input-type=module', '-e', script], { cwd: folder }));
    expectClose({ data, shape: [1, 2] }, model.apply({ x: e.tensor([[0.5, -1]]) }).logits);
  });
});

const [device, missing] = await requestDevice().then(
  (found) => [found],
  (error) => [undefined, error.message],
);

describeUnless(missing, 'training on WebGPU', () => {
  test('takes the same steps as on WASM', async () => {
    const [wasm, webgpu] = await Promise.all(
      [{}, { backend: 'webgpu', device }].map((on) =>
        fit(classifier(), { x, labels }, { loss, optimizer: sgd({ momentum: 0.9 }), ...on }),
      ),
    );
    for (const [name, value] of Object.entries(wasm.model.parameters))
      expectClose(webgpu.model.parameters[name], value, 1e-4);
  });
});

test('a model of a fixed batch size trains and predicts in batches of that size', async () => {
  const model = createModel(({ x }, net) => ({ y: net.dense('layer', x, { outputs: 1 }) }), { inputs: { x: [2, 3] } });
  const [x, target] = [noise([6, 3]), noise([6, 1])];
  const trained = await fit(model, { x, target }, { loss: ({ y, target }) => squaredError(y, target) });
  expect(trained.model.training.step).toBe(3);
  expectClose((await predict(model, { x })).y, e.matmul(x, model.weight('layer')));
  await expectRefusal(() => predict(model, { x: noise([5, 3]) }), 'shape', /exactly 2, but there are 5 examples/);
  await expectRefusal(() => predict(trained, { x }), 'argument', /predict takes a model/);
});

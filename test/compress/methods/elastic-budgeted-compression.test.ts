import { describe, expect, test } from 'vitest';
import { elasticCompression, readElasticCheckpoint, writeElasticCheckpoint } from '../../../src/compress/index.js';
import { firstController, proposals } from '../../../src/compress/methods/elastic-budgeted-compression/controller.js';
import { errorTable } from '../../../src/compress/methods/elastic-budgeted-compression/drift.js';
import { relativeError } from '../../../src/compress/steps/report.js';
import { dim, log, mean, mul, norm, sub, sum, tensor, zeros } from '../../../src/index.js';
import { readSafetensors, writeModel, writeSafetensors } from '../../../src/io/index.js';
import { singularValues } from '../../../src/linalg/index.js';
import { adam, createModel, distillation, lowRankWeight, restructure, sgd } from '../../../src/nn/index.js';
import { expectClose, expectRefusal, noise } from '../../support/tensors.js';
import { matrixProblem, withSpectrum } from '../matrix-support.js';
import { driftOf, examplesFor, perceptron, residualCnn } from '../support.js';

const original = perceptron();
const [data, others] = [examplesFor(original, 256), examplesFor(original, 256, 2)];
const OPTIONS = { keep: ['classes'], rankMultiple: 2, batchSize: 32 };

const distances = (full, model, { x }) =>
  norm(sub(full.apply({ x }).logits, model.apply({ x }).logits), { axis: 1 }).data;
const rms = (values) => Math.hypot(...values) / Math.sqrt(values.length);

describe('a trained checkpoint', async () => {
  const trained = await elasticCompression(original, data, { ...OPTIONS, epochs: 30, ratio: 2 });
  const { checkpoint } = trained;
  const profiles = checkpoint.profiles();

  test('gives a packed model within the ratio', () => {
    const { model, report, profile } = trained;
    expect(report.before.bytes).toBe(original.count().bytes);
    expect(report.before.bytes / report.after.bytes).toBeGreaterThanOrEqual(2);
    expect(report.after).toMatchObject({
      bytes: profile.bytes,
      multiplyAdds: expect.toSatisfy((count) => count <= profile.multiplyAdds),
    });
    for (const { name, bits, ranks } of report.layers)
      expect(model.parameters[`${name}.factor2`]).toMatchObject({ dtype: `i${bits}`, shape: [ranks[0], 16] });
    expect(String(report)).toContain("'classes' is not compressed");
  });

  test('keeps its outer factors orthonormal, and its outputs near the original', () => {
    for (const name of ['first.factor0', 'second.factor2'])
      for (const value of singularValues(checkpoint.model.parameters[name]).data) expect(value).toBeCloseTo(1, 5);
    expect(driftOf(original, checkpoint.model, others)).toBeLessThan(0.1);
  });

  test.each(['bytes', 'multiplyAdds'])('has monotone profiles of %s', (resource) => {
    const rising = checkpoint.profiles({ resource });
    expect(rising.length).toBeGreaterThan(8);
    for (const [at, next] of rising.slice(1).entries()) {
      expect(next[resource]).toBeGreaterThanOrEqual(rising[at][resource]);
      expect(next.driftEstimate).toBeLessThan(rising[at].driftEstimate);
      const falls = ({ ranks, bits }, k) =>
        ranks[0] < rising[at].layers[k].ranks[0] || bits < rising[at].layers[k].bits;
      expect(next.layers.filter(falls)).toEqual([]);
    }
  });

  test('has baselines that vary only what they may', () => {
    const settings = (strategy) => checkpoint.profiles({ strategy }).map(({ layers }) => layers);
    expect(
      new Set(
        settings('rankOnly')
          .flat()
          .map(({ bits }) => bits),
      ),
    ).toEqual(new Set([8]));
    expect(
      new Set(
        settings('bitsOnly')
          .flat()
          .map(({ ranks }) => ranks[0]),
      ),
    ).toEqual(new Set([12, 16]));
    expect(settings('uniform').every(([first, second]) => first.bits === second.bits)).toBe(true);
    expect(settings('greedy')[0].flatMap(({ ranks, bits }) => [ranks[0], bits])).toEqual([2, 4, 2, 4]);
  });

  test('takes the least drift within a size, and the least size within a drift', async () => {
    const middle = profiles[profiles.length >> 1];
    expect((await checkpoint.select({ bytes: middle.bytes })).profile).toMatchObject(middle);
    const { profile } = await checkpoint.select({ drift: middle.driftEstimate });
    expect(profile.driftEstimate).toBeLessThanOrEqual(middle.driftEstimate);
    expect(profile.bytes).toBeLessThanOrEqual(middle.bytes);
    await expectRefusal(
      () => checkpoint.select({ bytes: 10 }),
      'argument',
      new RegExp(`within 10.* ${profiles[0].bytes}`),
    );
    await expectRefusal(() => checkpoint.select({ bytes: middle.bytes, drift: 1e-9 }), 'argument', /`drift` within/);
    await expectRefusal(() => checkpoint.select({ milliseconds: 1 }), 'argument', /timed/);
    await expectRefusal(() => checkpoint.select({ byte: 1 }), 'argument', /bytes/);
  });

  test('bounds the drift of a ReLU chain, for each example and over the calibration', async () => {
    for (const { bytes } of [profiles[0], trained.profile]) {
      const { model, profile } = await checkpoint.select({ bytes });
      const { estimate, bound } = await checkpoint.drifts(profile, others);
      const real = distances(checkpoint.model, model, others);
      expect(real.filter((value, at) => !(value <= bound.data[at]))).toHaveLength(0);
      expect(rms(distances(checkpoint.model, model, data))).toBeLessThan(profile.driftBound);
      expect(rms(estimate.data) / profile.driftEstimate).toBeCloseTo(1, 0);
      expect(profile.driftEstimate).toBeLessThan(profile.driftBound);
      expect(profile.driftEstimate).toBeLessThan(3 * rms(real));
    }
  });

  test('fits the latency of a device, and saves and loads whole', async () => {
    const measure = (model) => {
      const { 'first.factor0': first, 'second.factor0': second } = model.parameters;
      return 0.5 + 0.2 * first.shape[1] + 0.03 * second.shape[1];
    };
    const timed = await checkpoint.timed(data, { measure, samples: 5 });
    const bytes = writeElasticCheckpoint(timed);
    const loaded = readElasticCheckpoint(bytes);
    expect(loaded.profiles({ resource: 'milliseconds' })).toEqual(timed.profiles({ resource: 'milliseconds' }));
    const [own, copy] = await Promise.all([timed, loaded].map((each) => each.select({ milliseconds: 2 })));
    expect(copy.model.parameters).toEqual(own.model.parameters);
    expect(copy.profile).toEqual(own.profile);
    expect(String(copy.report)).toBe(String(own.report));
    expect(own.profile.milliseconds).toBeCloseTo(measure(own.model), 5);
    expect(own.profile.milliseconds).toBeLessThanOrEqual(2);
    expect(checkpoint.latency).toBeUndefined();
    await expectRefusal(() => checkpoint.timed(data, { measure: () => Number.NaN }), 'argument', /`measure`/);
  });

  test('is refused when its file is newer, damaged or something else', async () => {
    const changed = (change) => {
      const { tensors, metadata } = readSafetensors(writeElasticCheckpoint(checkpoint));
      change(tensors, metadata);
      return () => readElasticCheckpoint(writeSafetensors(tensors, { metadata }));
    };
    const edited = (from, to) =>
      changed((_, text) => text.set('einloom.elastic', text.get('einloom.elastic').replace(from, to)));
    await expectRefusal(
      changed((_, text) => text.set('einloom.elastic.version', '2')),
      'file',
      /version 2/,
    );
    await expectRefusal(
      changed((all) => all.delete('elastic:controller:bits')),
      'file',
      /controller:bits/,
    );
    await expectRefusal(
      changed((all) => all.set('elastic:scales:first.factor0', zeros([2]))),
      'file',
      /first.factor0/,
    );
    await expectRefusal(edited('"bits":8', '"bits":9'), 'file', /menus/);
    await expectRefusal(edited('"errors":[[', '"errors":[[null,'), 'file', /norms/);
    await expectRefusal(edited('{', ''), 'file', /damaged/);
    await expectRefusal(() => readElasticCheckpoint(writeModel(original)), 'file', /no elastic checkpoint/);
  });

  test('diverges less at its least ranks and bits than truncation does in floats', async () => {
    const { model } = await checkpoint.select({ bytes: profiles[0].bytes });
    const weight = lowRankWeight({ rank: 2 });
    const truncated = await restructure(original, { first: weight, second: weight });
    const [logits, ...rest] = [original, model, truncated].map((each) => each.apply({ x: others.x }).logits);
    const [own, plain] = rest.map((found) => distillation(found, logits).data[0]);
    expect(own).toBeLessThan(0.8 * plain);
  });

  test('has a controller that trades error for bytes better than it did at first', () => {
    const { space, tensors, norms } = checkpoint.contents;
    const errors = errorTable(space, norms);
    const errorWithin = (weights, bytes) =>
      Math.min(
        ...[space.least, ...proposals(space.groups, weights, 1)]
          .filter((choice) => space.cost(choice, 'bytes') <= bytes)
          .map((choice) => errors[0][choice[0]] + errors[1][choice[1]]),
      );
    const gains = profiles.map(
      ({ bytes }) => errorWithin(tensors, bytes) / errorWithin(firstController(space.groups), bytes),
    );
    expect(mean(log(tensor(gains))).data[0]).toBeLessThan(-0.1);
  });
});

test('the drift estimate of each profile is near its real drift', async () => {
  const network = ({ x }, net) => ({ y: net.dense('last', net.dense('first', x, { outputs: 4 }), { outputs: 3 }) });
  const parameters = {
    'first.weight': withSpectrum([6, 4], [8, 6, 3, 0.5]),
    'last.weight': withSpectrum([4, 3], [5, 1, 0.5], 2),
  };
  const linear = createModel(network, { inputs: { x: [dim('n', 16), 6] } }).with({ parameters });
  const x = mul(noise([16, 6]), 3);
  const still = { optimizer: sgd({ learningRate: 0 }), penalties: { augmentation: 0, drift: 0 } };
  const { checkpoint } = await elasticCompression(
    linear,
    { x },
    { ...still, keep: ['last'], rankMultiple: 2, bits: 8 },
  );
  expect(checkpoint.profiles().map(({ layers }) => layers[0].ranks)).toEqual([[2], [4]]);
  for (const { bytes, driftEstimate, layers } of checkpoint.profiles()) {
    const real = await checkpoint
      .select({ bytes })
      .then(({ model }) => sub(model.apply({ x }).y, linear.apply({ x }).y));
    expect(Math.abs(Math.log(driftEstimate / rms(norm(real, { axis: 1 }).data)))).toBeLessThan(Math.log(1.5));
    expect(layers[0].gain * rms(norm(x, { axis: 1 }).data)).toBeCloseTo(driftEstimate, 3);
  }
});

test.each(['distillation', 'augmentation', 'drift'])('the %s term trains the factors by itself', async (term) => {
  const { model, data } = matrixProblem(withSpectrum([6, 4], [8, 6, 3, 0.5]));
  const { checkpoint } = await elasticCompression(model, data, {
    loss: ({ y }) => mul(sum(y), 0),
    penalties: { distillation: 0, augmentation: 0, drift: 0, [term]: 1 },
    optimizer: sgd({ learningRate: 0.1 }),
    epochs: 8,
    // At full rank, only rounding sets the compressed view apart.
    ...(term === 'drift' ? { rankMultiple: 1 } : { rankMultiple: 4, bits: 2 }),
  });
  expect(relativeError(model.weight('layer'), checkpoint.model.weight('layer'))).toBeGreaterThan(1e-3);
});

test('a residual network is unchanged at full rank, has no bound, and can correct its biases', async () => {
  const cnn = residualCnn();
  const examples = examplesFor(cnn, 16);
  const still = { optimizer: adam({ learningRate: 1e-8 }), penalties: { augmentation: 0, drift: 0 } };
  const options = { ...still, layers: ['stem'], rankMultiple: 2, bits: 4, perChannel: false, correctBias: true };
  const { checkpoint } = await elasticCompression(cnn, examples, options);
  expect(driftOf(cnn, checkpoint.model, examples)).toBeLessThan(1e-4);
  const { model, profile, report } = await checkpoint.select({ bytes: checkpoint.profiles()[0].bytes });
  expect(report.layers).toMatchObject([{ format: 'tucker', ranks: [2, 2], bits: 4 }]);
  expect(report.after.bytes).toBe(profile.bytes);
  expect(profile.driftBound).toBeUndefined();
  const [found, expected] = [model, checkpoint.model].map((each) =>
    mean(each.apply({ x: examples.x }, { outputs: ['stem:output'] })['stem:output'], { axis: [0, 1, 2] }),
  );
  expectClose(found, expected, 1e-4);
});

test('bad input is refused before any work', async () => {
  const refused = (options, message) =>
    expect(elasticCompression(original, data, { ...options, onProgress: () => expect.unreachable() })).rejects.toThrow(
      message,
    );

  await refused({ bits: [4, 16] }, /`bits`/);
  await refused({ bits: [] }, /`bits`/);
  await refused({ bits: (rank) => 8 - (rank >> 2), rankMultiple: 2 }, /never falls/);
  await refused({ logits: 'scores' }, /'scores'/);
  await refused({ penalties: { drift: -1 } }, /penalties.drift/);
});

import * as compress from 'einloom/compress';
import { reshapedTtWeight } from 'einloom/nn';
import { cnnExperiment, createCnn } from '../compressed-cnn.js';
import { part, rounded } from '../fair.js';
import { NEEDS_IMAGES } from '../images.js';
import { truncatedLike } from '../trained-ranks.js';

export const title = 'All the compression methods on one network, at equal bytes';
export const needs = NEEDS_IMAGES;

/** How many times fewer bytes the results have, and the widths of an ordinary network that has as few in int8. */
const SIZES = [
  { ratio: 12, widths: { channels: [10, 20, 16], hidden: 35 } },
  { ratio: 24, widths: { channels: [8, 12, 12], hidden: 23 } },
];
const EXAMPLES = 9600;
const EPOCHS = 4;
const CALIBRATION = 1024;
/** About what a model in int8 spends on biases and scales. */
const FLOAT_BYTES = 1200;

/**
 * The methods that give floats, as `[name, data needed, call, first rate]`. `call(model, ratio, trial)` takes a ratio
 * of parameters. Each that trains makes `EPOCHS` passes over the data in all.
 */
function floatMethods({ tuning, tuningOptions }) {
  const inputs = { x: tuning.x };
  const few = part(inputs, { stop: CALIBRATION });
  const training =
    (method, options, epochs = EPOCHS) =>
    (model, ratio, trial) =>
      method(model, tuning, { ...tuningOptions(method.name, { ...trial, epochs }), ratio, ...options });
  const tensorial = (model, ratio, trial) => {
    const { loss: _, ...options } = tuningOptions('tensorialNetwork', trial);
    return compress.tensorialNetwork(model, inputs, {
      ...options,
      ratio,
      weight: reshapedTtWeight,
      learning: 'endToEnd',
    });
  };
  const reconstruction = (model, ratio, { seed, backend }) =>
    compress.neuronReconstruction(model, few, { ratio, chaining: 'topDown', seed, backend });
  return [
    ['multi-stage', 'labels', training(compress.multiStageCompression, { rounds: 2 }, EPOCHS / 2), 0.003],
    ['trained rank pruning', 'labels', training(compress.trainedRankPruning), 0.003],
    ['SVD training', 'labels', training(compress.svdTraining, {}, EPOCHS / 2), 0.01],
    ['dynamical low-rank', 'labels', training(compress.dynamicalLowRank), 0.003],
    ['principal components', 'labels', training(compress.principalComponentNetwork, { samples: 1000 }), 0.003],
    ['tensorial network', 'inputs', tensorial, 0.003],
    ['neuron reconstruction', 'inputs', reconstruction],
  ];
}

export async function run(context) {
  const experiment = await cnnExperiment(context, { tuning: EXAMPLES, epochs: EPOCHS });
  const { comparison, dense, control, tuning, tuningOptions, pretrained, tune } = experiment;
  await comparison.add('dense, int4', (trial) => rounded(control(trial).model, 4));
  const { parameters, bytes } = (await dense(context)).count();
  // One checkpoint serves all sizes.
  const checkpoints = new Map();
  const elastic = async (trial) => {
    const key = `${trial.seed} ${trial.learningRate}`;
    const options = { ...tuningOptions('elasticCompression', trial), rankMultiple: 2 };
    if (!checkpoints.has(key))
      checkpoints.set(key, await compress.elasticCompression(await dense(trial), tuning, options));
    return checkpoints.get(key).checkpoint;
  };

  for (const { ratio, widths } of context.quick ? SIZES.slice(-1) : SIZES) {
    const add = (name, needs, rival, rate) =>
      comparison.add(name, async (trial) => ({ ...(await rival(trial)), needs, ratio }), { rate });
    const addRounded = (name, needs, rival, rate) =>
      add(
        name,
        needs,
        async (trial) => {
          const { model, report } = await rival(trial);
          return { ...rounded(model), report };
        },
        rate,
      );
    const addTuned = (name, start) =>
      addRounded(name, 'labels', async (trial) => ({ model: await tune(await start(trial), trial) }), 0.003);
    const fewer = parameters / (bytes / ratio - FLOAT_BYTES);
    const results = {};
    for (const [name, needs, call, rate] of floatMethods(experiment).slice(context.quick ? -1 : 0))
      results[name] = await addRounded(name, needs, async (trial) => call(await dense(trial), fewer, trial), rate);
    await addTuned('neuron reconstruction, then trained', (trial) => results['neuron reconstruction'](trial).model);
    await addTuned(
      'a narrow network, from scratch',
      pretrained((seed) => createCnn(widths, seed)),
    );
    if (context.quick) break;
    await addTuned('SVD, then trained', async (trial) =>
      truncatedLike(results['dynamical low-rank'](trial), await dense(trial)),
    );
    await add('quantization-aware CP', 'inputs', async (trial) => {
      const few = part({ x: tuning.x }, { stop: CALIBRATION });
      return compress.quantizationAwareCp(await dense(trial), few, { ratio, maxIterations: 20, ...trial });
    });
    await add('elastic', 'labels', async (trial) => (await elastic(trial)).select({ ratio }), 0.001);
  }
  return { rows: comparison.rows, notes: [experiment.protocol, 'Methods that give floats are then rounded to int8.'] };
}

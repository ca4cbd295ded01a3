import { randomNormal, zeros } from 'einloom';
import { principalComponentNetwork } from 'einloom/compress';
import { cnnExperiment, createCnn, WIDE } from '../compressed-cnn.js';
import { oncePerSeed } from '../fair.js';
import { NEEDS_IMAGES } from '../images.js';

export const title = 'A CNN moved to its principal components early in training';
export const needs = NEEDS_IMAGES;

/** The images that are seen, once each, before the transform and after it. */
const SIZES = { training: 6400, tuning: 25_600 };
const SAMPLES = 1000;
const PRUNED = { conv1: 12, conv2: 40, conv3: 32, hidden: 80 };
const RANKS = { conv2: 6, conv3: 20, hidden: 48, classes: 20 };
/** An ordinary network that stores about as many numbers as the pruned one, with its bases. */
const AS_SMALL = { channels: [12, 32, 28], hidden: 60 };

/** The same shapes with fresh numbers. The bases, which nothing has found, are random and train too. */
function fromScratch(model, seed) {
  const fresh = Object.entries(model.parameters).map(([name, { shape }], at) => {
    const std = shape.slice(0, -1).reduce((a, b) => a * b, 1) ** -0.5;
    return [name, shape.length > 1 ? randomNormal(shape, { seed: 100 * seed + at, std }) : zeros(shape)];
  });
  return model.with({
    parameters: Object.fromEntries(fresh),
    frozen: model.frozen.filter((name) => name.endsWith('.mean')),
  });
}

/** How many directions of each layer's input have the paper's least variance. */
async function effectiveWidthsOf(model, data) {
  const options = { minVariance: 0.1, samples: SAMPLES, epochs: 0, keep: ['conv1'] };
  return Object.values((await principalComponentNetwork(model, data, options)).effectiveWidths).join(', ');
}

export async function run(context) {
  const experiment = await cnnExperiment(context, { widths: WIDE, ...SIZES });
  const { comparison, dense, control, training, tuning, tuningOptions, pretrain, tune } = experiment;
  const addTransformed = (name, widths) => {
    const rival = async (trial) => {
      const options = { ...tuningOptions(name, trial), samples: SAMPLES, rank: RANKS, ...widths };
      return principalComponentNetwork(await dense(trial), tuning, options);
    };
    return comparison.add(name, rival, { rate: 0.003 });
  };
  const addFromScratch = (name, create) => {
    const start = oncePerSeed((trial) => pretrain(create(trial), trial));
    return comparison.add(name, async (trial) => tune(await start(trial), trial), { rate: 0.003 });
  };
  const pruned = await addTransformed('PCN, projected and pruned', { outputWidths: PRUNED });
  if (context.quick) return comparison.rows;
  await addTransformed('PCN, projected only');
  await addFromScratch("the pruned PCN's shape, from scratch", (trial) => fromScratch(pruned(trial).model, trial.seed));
  await addFromScratch('a narrow network, from scratch', ({ seed }) => createCnn(AS_SMALL, seed));
  const early = await effectiveWidthsOf(await dense(context), training);
  const late = await effectiveWidthsOf(control(context).model, training);
  return {
    rows: comparison.rows,
    notes: [
      experiment.protocol,
      `Of 16, 64, 1024 and 128 input directions, ${early} have a variance above 0.1 at the transform, and ${late} at the end.`,
    ],
  };
}

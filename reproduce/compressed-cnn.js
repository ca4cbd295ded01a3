/** A small convolutional network, and the steps that the experiments which compress it share. */
import { relu, reshape } from 'einloom';
import { createModel } from 'einloom/nn';
import { Comparison, oncePerSeed, part, withValidation } from './fair.js';
import { ACCURACY, classifierOptions, IMAGE_INPUTS, loadImages, trainClassifier } from './images.js';

const [TRAINING, TUNING] = [30_000, 12_000];

const VALIDATION = 5000;
/** The examples of a batch, and of each part of the made-up data. */
const BATCH = 64;

export const WIDE = { channels: [16, 64, 64], hidden: 128 };
export const NARROW = { channels: [8, 32, 32], hidden: 64 };

function network({ x }, net, { hidden, channels = [16, 64, 64] }) {
  let y = x;
  for (const [at, outputs] of channels.entries())
    y = relu(net.conv(`conv${at + 1}`, y, { outputs, window: 3, stride: 2, padding: 1 }));
  y = reshape(y, [x.shape[0], 4 * 4 * channels[2]]);
  if (hidden) y = relu(net.dense('hidden', y, { outputs: hidden }));
  return { logits: net.dense('classes', y, { outputs: 10 }) };
}

/** Convolutions `conv1` to `conv3` of these `channels`, and the dense layers `hidden` and `classes`. */
export const createCnn = (widths, seed) =>
  createModel((inputs, net) => network(inputs, net, widths), { inputs: IMAGE_INPUTS, seed });

/**
 * A `comparison` of classifiers, and their data. A network first trains for one epoch on the `training` images, and
 * each rival then has `epochs` on the `tuning` images, which are others. Both options are counts.
 */
export function classifierExperiment(context, { training = TRAINING, tuning = TUNING, epochs = 1 } = {}) {
  const { train: all, test } = loadImages(context);
  const [first, second, held] = context.quick ? [BATCH, BATCH, BATCH] : [training, tuning, VALIDATION];
  const { train, validation } = withValidation(all, held);
  const data = { training: part(train, { stop: first }), tuning: part(train, { start: first, stop: first + second }) };
  const pretrain = (model, { seed, backend }) => trainClassifier('Training', model, data.training, { seed, backend });
  return {
    ...data,
    test,
    comparison: new Comparison(context, { metric: ACCURACY, validation, test }),
    pretrain,
    /** The network that `create(seed)` makes, after its first training, as a function of the trial. */
    pretrained: (create) => oncePerSeed((trial) => pretrain(create(trial.seed), trial)),
    /** A rival's options for `fit`, or for a method that trains. One that trains in stretches gives their `epochs`. */
    tuningOptions: (title, trial) => classifierOptions(title, data.tuning, { epochs, ...trial }),
    tune: (model, trial) => trainClassifier('Tuning', model, data.tuning, { epochs, ...trial }),
    protocol: `A network trains for one epoch on ${first} images. Rivals that train have ${epochs} more on ${second} others.`,
  };
}

/** The same for compressing a CNN of these `widths`, `dense(trial)`. The table begins with the controls. */
export async function cnnExperiment(context, { widths = NARROW, ...sizes } = {}) {
  const experiment = classifierExperiment(context, sizes);
  const dense = experiment.pretrained((seed) => createCnn(widths, seed));
  const train = sizes.epochs === 0 ? undefined : experiment.tune;
  const control = await experiment.comparison.addControls(dense, { train, rate: 0.003 });
  return { ...experiment, dense, control };
}

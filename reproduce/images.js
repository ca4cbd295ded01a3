/** MNIST and Fashion-MNIST, which share a format, and the usual way to train and score a classifier of them. */
import { add, argmax, dim, EinloomError, equal, gather, mean, randomNormal, randomUniform } from 'einloom';
import { adam, cosineSchedule, crossEntropy, fit, predict } from 'einloom/nn';
import { Comparison, part, withValidation } from './fair.js';
import { readData } from './files.js';
import { progressBar } from './measure.js';

export const NEEDS_IMAGES = 'the four idx files of MNIST or Fashion-MNIST';

const VALIDATION = 2000;

/** The inputs of a classifier, whose output is `logits`. */
export const IMAGE_INPUTS = { x: [dim('n', 64), 28, 28, 1] };

function readIdx(folder, name, shape) {
  const bytes = readData(folder, name);
  const [start, each] = [4 + 4 * (shape.length + 1), shape.reduce((a, b) => a * b, 1)];
  if (bytes.length > start && bytes.length === start + each * bytes.readUInt32BE(4)) return bytes.subarray(start);
  throw new EinloomError('file', `${name} is not an idx file of ${shape.length > 0 ? '28 x 28 images' : 'labels'}.`);
}

function readSplit(folder, prefix) {
  const pixels = readIdx(folder, `${prefix}-images-idx3-ubyte`, [28, 28]);
  const labels = Int32Array.from(readIdx(folder, `${prefix}-labels-idx1-ubyte`, []));
  const data = new Float32Array(pixels).map((pixel) => pixel / 127.5 - 0.5);
  return { x: { data, shape: [labels.length, 28, 28, 1] }, labels: { data: labels, shape: [labels.length] } };
}

/** Ten random pictures, with noise. */
function madeUp(count, seed) {
  const labels = randomUniform([count], { seed, high: 10, dtype: 'i32' });
  return {
    x: add(
      gather(randomNormal([10, 28, 28, 1], { std: 0.3 }), labels),
      randomNormal([count, 28, 28, 1], { seed, std: 0.3 }),
    ),
    labels,
  };
}

/** `{ train, test }`, each with `x` and `labels`. */
export function loadImages({ folder, quick }) {
  return quick
    ? { train: madeUp(256, 1), test: madeUp(128, 2) }
    : { train: readSplit(folder, 'train'), test: readSplit(folder, 't10k') };
}

/** Options for `fit`: Adam on the cross-entropy, with a rate that falls along a cosine. Other options are passed on. */
export function classifierOptions(title, data, { epochs = 1, batchSize = 64, learningRate = 0.003, ...options } = {}) {
  const steps = epochs * Math.max(1, Math.floor(data.labels.shape[0] / batchSize));
  const optimizer = adam({ learningRate: cosineSchedule(learningRate, { steps, warmup: Math.floor(steps / 50) }) });
  const loss = ({ logits, labels }) => crossEntropy(logits, labels);
  return { loss, optimizer, epochs, batchSize, onProgress: progressBar(title), ...options };
}

export async function trainClassifier(title, model, data, options) {
  return (await fit(model.with({}), data, classifierOptions(title, data, options))).model;
}

/** In percent, as the metric of a `Comparison`. */
export const ACCURACY = {
  name: 'accuracy',
  digits: 1,
  isHigherBetter: true,
  async of(model, data, options) {
    const { logits } = await predict(model, data, { outputs: ['logits'], ...options });
    return 100 * mean(equal(argmax(logits, { axis: 1 }), data.labels)).data[0];
  },
};

export const accuracyOf = async (model, data) => `${(await ACCURACY.of(model, data)).toFixed(2)}%`;

/**
 * A `comparison` of classifiers that train from the start, and `train(model, trial, options)`, for `epochs` on the first
 * `examples` images. The last images of the training set choose the rate.
 */
export function freshExperiment(context, { examples, epochs }, images = loadImages(context)) {
  const { train, validation } = withValidation(images.train, context.quick ? 64 : VALIDATION);
  const training = part(train, { stop: examples });
  const passes = context.quick ? 1 : epochs;
  return {
    training,
    comparison: new Comparison(context, { metric: ACCURACY, validation, test: images.test }),
    train: (model, trial, options) =>
      trainClassifier('Training', model, training, { epochs: passes, ...trial, ...options }),
    protocol: `Each model trains on ${passes} x ${training.labels.shape[0]} images; ${validation.labels.shape[0]} others choose the rate.`,
  };
}

import { avgPool, relu, reshape } from 'einloom';
import {
  cosineSchedule,
  createModel,
  denseWeight,
  lowRankWeight,
  sgd,
  subdiagonalDisplacementWeight,
  toeplitzLikeWeight,
  tridiagonalDisplacementWeight,
} from 'einloom/nn';
import { noisy, rotated } from '../digits.js';
import { part, rounded } from '../fair.js';
import { freshExperiment, IMAGE_INPUTS, loadImages, NEEDS_IMAGES } from '../images.js';

export const title = 'One square hidden layer of low displacement rank, on noisy and rotated digits';
export const needs = NEEDS_IMAGES;

const SIZES = { examples: 10_000, epochs: 2 };
/** Those that train, and those that choose the rate. */
const IMAGES = 12_000;
const TEST = 5000;
const BATCH = 50;
/** Images are 14 x 14, where the paper has 28 x 28, which keeps LDR-TD quick to train. */
const SHRINK = 2;

const TASKS = {
  noisy,
  'rotated and noisy': (data, seed) => noisy(rotated(data, seed), seed),
};

/** All have 8 parameters for each unit. Each has the rate that its search starts from. */
const SMALL = {
  'LDR-TD, rank 1': { weight: tridiagonalDisplacementWeight({ rank: 1 }), rate: 0.01 },
  'LDR-SD, rank 3': { weight: subdiagonalDisplacementWeight({ rank: 3 }), rate: 0.01 },
  'Toeplitz-like, rank 4': { weight: toeplitzLikeWeight({ rank: 4 }), rate: 0.03 },
  'low-rank, rank 4': { weight: lowRankWeight({ rank: 4 }), rate: 0.03 },
};

function network(weight, seed, quick) {
  const layers = ({ x }, net) => {
    const pixels = avgPool(x, quick ? 7 : SHRINK);
    const size = pixels.shape[1] ** 2;
    const hidden = net.dense('hidden', reshape(pixels, [x.shape[0], size]), { outputs: size, weight, bias: false });
    return { logits: net.dense('classes', relu(hidden), { outputs: 10 }) };
  };
  return createModel(layers, { inputs: IMAGE_INPUTS, seed });
}

async function compare(context, images) {
  const { comparison, training, train, protocol } = freshExperiment(context, SIZES, images);
  const steps = SIZES.epochs * Math.floor(training.labels.shape[0] / BATCH);
  const rivalOf = (weight) => (trial) => {
    const optimizer = sgd({ learningRate: cosineSchedule(trial.learningRate, { steps }), momentum: 0.9 });
    return train(network(weight, trial.seed, context.quick), trial, { optimizer, batchSize: BATCH });
  };
  const dense = await comparison.add('dense', rivalOf(denseWeight()), { rate: 0.1 });
  await comparison.add('dense, int8', (trial) => rounded(dense(trial).model));
  for (const [name, { weight, rate }] of Object.entries(SMALL)) await comparison.add(name, rivalOf(weight), { rate });
  return { rows: comparison.rows, protocol };
}

export async function run(context) {
  const { train, test } = loadImages(context);
  const rows = [];
  const notes = new Set(['The optimizer is SGD with momentum 0.9, on batches of 50, as in the paper.']);
  for (const [digits, change] of Object.entries(TASKS).slice(context.quick ? -1 : 0)) {
    const images = { train: change(part(train, { stop: IMAGES }), 1), test: change(part(test, { stop: TEST }), 2) };
    const result = await compare(context, images);
    rows.push(...result.rows.map((row) => ({ digits, ...row })));
    notes.add(result.protocol);
  }
  return { rows, notes: [...notes] };
}

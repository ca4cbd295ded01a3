import { einsum, relu, reshape, slice, tensor } from 'einloom';
import { dynamicalLowRank } from 'einloom/compress';
import { svd } from 'einloom/linalg';
import { createModel, lowRankWeight, restructure, sgd } from 'einloom/nn';
import { classifierOptions, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { rowOf } from '../trained-ranks.js';

export const title = 'Dynamical low-rank training from random weights';
export const needs = NEEDS_IMAGES;

const [EXAMPLES, FIRST_RANK, STIFF_RANK] = [30_000, 32, 20];
const LAYERS = ['first', 'second'];

function network({ x }, net) {
  const first = relu(net.dense('first', reshape(x, [x.shape[0], 784]), { outputs: 256 }));
  return { logits: net.dense('classes', relu(net.dense('second', first, { outputs: 128 })), { outputs: 10 }) };
}

/** The model with weights of a low rank, whose singular values fall from the largest by powers of `base`. */
function withFallingSpectrum(model, base) {
  const weights = LAYERS.map((name) => {
    const { u, s, vt } = svd(model.weight(name), { rank: STIFF_RANK });
    const values = tensor(Array.from(s.data, (_, at) => s.data[0] / base ** at));
    return [`${name}.weight`, einsum('ir,r,rj->ij', u, values, vt)];
  });
  return model.with({ parameters: Object.fromEntries(weights) });
}

export async function run({ seed, ...source }) {
  const { train, test } = loadImages(source);
  const data = { x: slice(train.x, { stop: EXAMPLES }), labels: slice(train.labels, { stop: EXAMPLES }) };
  const untrained = createModel(network, { inputs: IMAGE_INPUTS, seed });
  const rows = [];
  const add = async (name, result) => rows.push(await rowOf(name, result, test));
  const addDynamical = async (name, model, options) =>
    add(name, await dynamicalLowRank(model, data, classifierOptions(name, data, { layers: LAYERS, seed, ...options })));

  await add('dense', { model: await trainClassifier('dense', untrained, data, { seed }) });
  const adaptive = { rank: FIRST_RANK, learningRate: 0.015 };
  for (const tolerance of source.quick ? [0.2] : [0.09, 0.2, 0.45])
    await addDynamical(`tolerance ${tolerance}`, untrained, { ...adaptive, tolerance });
  await addDynamical('tolerance 0.45, S tuned', untrained, { ...adaptive, tolerance: 0.45, tuningEpochs: 1 });

  const plain = { optimizer: sgd({ learningRate: 0.05 }), batchSize: 128, seed };
  for (const base of source.quick ? [10] : [2, 10]) {
    const [start, weight] = [withFallingSpectrum(untrained, base), lowRankWeight({ rank: STIFF_RANK })];
    await addDynamical(`powers of ${base}: fixed rank`, start, { ...plain, rank: STIFF_RANK });
    const pair = await restructure(start, Object.fromEntries(LAYERS.map((name) => [name, weight])));
    await add(`powers of ${base}: A B^T`, { model: await trainClassifier('A B^T', pair, data, plain) });
  }
  return {
    rows,
    notes: [
      `A 784-256-128-10 network, whose last layer stays dense, trains for one epoch on ${EXAMPLES} images.`,
      `The adaptive rows start at rank ${FIRST_RANK} and use Adam at 5 times the dense rate. The last rows have rank ${STIFF_RANK} and use plain SGD.`,
    ],
  };
}

import { einsum, relu, reshape, tensor } from 'einloom';
import { dynamicalLowRank } from 'einloom/compress';
import { svd } from 'einloom/linalg';
import { createModel, fit, lowRankWeight, restructure, sgd } from 'einloom/nn';
import { classifierExperiment } from '../compressed-cnn.js';
import { rounded } from '../fair.js';
import { IMAGE_INPUTS, NEEDS_IMAGES } from '../images.js';
import { withRanks } from '../trained-ranks.js';

export const title = 'Dynamical low-rank training from random weights';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 12_800;
const FIRST_RANK = 32;
const FIXED_RANK = 20;
const LAYERS = ['first', 'second'];

function network({ x }, net) {
  const first = relu(net.dense('first', reshape(x, [x.shape[0], 784]), { outputs: 256 }));
  return { logits: net.dense('classes', relu(net.dense('second', first, { outputs: 128 })), { outputs: 10 }) };
}

/** The model with weights of a low rank, whose singular values fall from the largest by powers of `base`. */
function withFallingSpectrum(model, base) {
  const weights = LAYERS.map((name) => {
    const { u, s, vt } = svd(model.weight(name), { rank: FIXED_RANK });
    const values = tensor(Array.from(s.data, (_, at) => s.data[0] / base ** at));
    return [`${name}.weight`, einsum('ir,r,rj->ij', u, values, vt)];
  });
  return model.with({ parameters: Object.fromEntries(weights) });
}

export async function run(context) {
  const { comparison, tuning: data, tuningOptions, tune } = classifierExperiment(context, { tuning: EXAMPLES });
  const untrained = ({ seed }) => createModel(network, { inputs: IMAGE_INPUTS, seed });
  const dynamical = async (model, options) =>
    withRanks(await dynamicalLowRank(model, data, { layers: LAYERS, ...options }));

  const dense = await comparison.add('dense', (trial) => tune(untrained(trial), trial), { rate: 0.003 });
  await comparison.add('dense, int8', (trial) => rounded(dense(trial).model));
  for (const tolerance of context.quick ? [0.2] : [0.09, 0.2, 0.45]) {
    const name = `tolerance ${tolerance}`;
    const rival = (trial) =>
      dynamical(untrained(trial), { ...tuningOptions(name, trial), rank: FIRST_RANK, tolerance });
    await comparison.add(name, rival, { rate: 0.01 });
  }

  /** The method at a fixed rank, and two plain factors, from the same `start` and with the same `options`. */
  async function addPair(name, start, options, rate) {
    const fixed = (trial) => dynamical(start(trial), { ...options(trial), rank: FIXED_RANK });
    const pairs = Object.fromEntries(LAYERS.map((layer) => [layer, lowRankWeight({ rank: FIXED_RANK })]));
    const plain = async (trial) => (await fit(await restructure(start(trial), pairs), data, options(trial))).model;
    await comparison.add(`${name}: fixed rank`, fixed, { rate });
    await comparison.add(`${name}: A B^T`, plain, { rate });
  }
  const withAdam = (trial) => tuningOptions('Training', trial);
  const withSgd = (trial) => ({ ...withAdam(trial), optimizer: sgd({ learningRate: trial.learningRate }) });
  if (!context.quick) await addPair('Adam', untrained, withAdam, 0.003);
  for (const base of context.quick ? [10] : [2, 10])
    await addPair(`SGD, powers of ${base}`, (trial) => withFallingSpectrum(untrained(trial), base), withSgd, 0.03);
  return {
    rows: comparison.rows,
    notes: [
      `A 784-256-128-10 network, whose last layer stays dense, trains for one epoch on ${EXAMPLES} images.`,
      `The adaptive rows start at rank ${FIRST_RANK}, and use Adam. The pairs have rank ${FIXED_RANK}.`,
    ],
  };
}

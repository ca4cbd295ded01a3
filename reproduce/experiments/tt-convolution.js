import { einsum } from 'einloom';
import { Factorized, tt } from 'einloom/decompose';
import { factorizedWeight, restructure, ttConvWeight } from 'einloom/nn';
import { cnnExperiment } from '../compressed-cnn.js';
import { oncePerSeed } from '../fair.js';
import { NEEDS_IMAGES } from '../images.js';

export const title = 'TT convolutions with automatic ranks in a small CNN';
export const needs = NEEDS_IMAGES;

const LAYERS = ['conv2', 'conv3'];
/** Without a hidden dense layer, so that the convolutions are most of the model, as in the paper. */
const WIDTHS = { channels: [16, 64, 64] };

/** The ratio at which the paper's small CNN loses nothing. */
const RATIO = 3.06;

const forLayers = async (make) =>
  Object.fromEntries(await Promise.all(LAYERS.map(async (name) => [name, await make(name)])));

/** The train over outputs, inputs, rows and columns, in that order. */
async function unpermuted(kernel, ratio) {
  const { factors } = await tt(einsum('ijct->tcij', kernel), { ratio });
  return factorizedWeight(new Factorized('atp,pcq,qir,rjb->ijct', factors));
}

const sizeOf = ({ parameters }, names = Object.keys(parameters)) =>
  names.reduce((total, name) => total + parameters[name].data.length, 0);

function ratioOf(model, name) {
  const { parameters, window, inputs, outputs } = model.layers.find((layer) => layer.name === name);
  return Math.max(1, (window[0] * window[1] * inputs * outputs) / sizeOf(model, parameters));
}

/** The model with the largest energy, to within a 128th, at which the whole is this many times smaller. */
async function atRatio(dense, ratio) {
  let best = { energy: 0 };
  for (let step = 1 / 2; step >= 1 / 128; step /= 2) {
    const energy = best.energy + step;
    const model = await restructure(dense, await forLayers(() => ttConvWeight({ energy })));
    if (ratio * sizeOf(model) <= sizeOf(dense)) best = { energy, model };
  }
  return best;
}

export async function run(context) {
  const { comparison, dense, tune, protocol } = await cnnExperiment(context, { widths: WIDTHS });
  const start = oncePerSeed(async (trial) => atRatio(await dense(trial), RATIO));
  const permuted = async (trial) => {
    const { model, energy } = await start(trial);
    return { model: await tune(model, trial), energy };
  };
  const plain = async (trial) => {
    const original = await dense(trial);
    const { model } = await start(trial);
    const structures = await forLayers((name) => unpermuted(original.weight(name), ratioOf(model, name)));
    return tune(await restructure(original, structures), trial);
  };
  await comparison.add('TT', permuted, { rate: 0.001 });
  await comparison.add('unpermuted TT', plain, { rate: 0.001 });
  const sizes = `TT makes the model ${RATIO} times smaller. The unpermuted one has, layer by layer, at most its parameters.`;
  return { rows: comparison.rows, notes: [protocol, sizes] };
}

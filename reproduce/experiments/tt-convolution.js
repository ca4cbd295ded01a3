import { einsum } from 'einloom';
import { Factorized, tt } from 'einloom/decompose';
import { factorizedWeight, reshapedTtWeight, ttConvWeight } from 'einloom/nn';
import { PROTOCOL, trainedCnn } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';

export const title = 'TT convolutions with automatic ranks in a small CNN';
export const needs = NEEDS_IMAGES;

const LAYERS = ['conv2', 'conv3'];

const forLayers = async (make) =>
  Object.fromEntries(await Promise.all(LAYERS.map(async (name) => [name, await make(name)])));

function ratioOf(model, name) {
  const { parameters, window, inputs, outputs } = model.layers.find((layer) => layer.name === name);
  const size = parameters.reduce((total, factor) => total + model.parameters[factor].data.length, 0);
  return Math.max(1, (window[0] * window[1] * inputs * outputs) / size);
}

/** The train over outputs, inputs, rows and columns, in that order. */
async function unpermuted(kernel, ratio) {
  const { factors } = await tt(einsum('ijct->tcij', kernel), { ratio });
  return factorizedWeight(new Factorized('atp,pcq,qir,rjb->ijct', factors));
}

function ranksOf({ parameters }, layer) {
  return ['window0', 'window1', 'output'].map((core) => parameters[`${layer}.${core}`].shape[0]).join(', ');
}

export async function run(context) {
  const { dense, compress, rowOf } = await trainedCnn(context);
  const [rows, notes] = [[await rowOf('dense', dense)], [PROTOCOL]];
  const models = new Map();
  for (const energy of context.quick ? [0.6] : [0.8, 0.6, 0.5]) {
    const model = await compress(await forLayers(() => ttConvWeight({ energy })));
    models.set(energy, model);
    rows.push(await rowOf(`TT, energy ${energy}`, model));
    notes.push(`Ranks at ${energy}: ${LAYERS.map((name) => `(${ranksOf(model, name)})`).join(' and ')}.`);
  }
  const plain = await forLayers((name) => unpermuted(dense.weight(name), ratioOf(models.get(0.6), name)));
  rows.push(await rowOf('unpermuted TT', await compress(plain)));
  if (!context.quick) {
    const reshaped = await forLayers((name) => reshapedTtWeight({ ratio: ratioOf(models.get(0.6), name) }));
    rows.push(await rowOf('mTT, random start', await compress(reshaped, { project: false })));
  }
  return { rows, notes: [...notes, 'The baselines have, layer by layer, at most the parameters of energy 0.6.'] };
}

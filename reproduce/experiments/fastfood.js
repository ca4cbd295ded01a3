import { maxPool, relu, reshape } from 'einloom';
import { createModel, fastfoodWeight, lowRankWeight } from 'einloom/nn';
import { rounded } from '../fair.js';
import { freshExperiment, IMAGE_INPUTS, NEEDS_IMAGES } from '../images.js';

export const title = 'Deep fried LeNet: Fastfood in place of the hidden dense layer';
export const needs = NEEDS_IMAGES;

const DENSE = { outputs: 500 };

/** The last is as large as the first. */
const SMALL = {
  'adaptive Fastfood 1024': { outputs: 1024, weight: fastfoodWeight() },
  'frozen Fastfood 1024': { outputs: 1024, weight: fastfoodWeight({ frozen: true }) },
  'rank 7': { ...DENSE, weight: lowRankWeight({ rank: 7 }) },
};

function leNet(hidden, seed) {
  const layers = ({ x }, net) => {
    const first = maxPool(net.conv('first', x, { outputs: 20, window: 5 }), 2);
    const second = maxPool(net.conv('second', first, { outputs: 50, window: 5 }), 2);
    const features = relu(net.dense('hidden', reshape(second, [x.shape[0], 800]), hidden));
    return { logits: net.dense('classes', net.dropout('dropout', features, 0.25), { outputs: 10 }) };
  };
  return createModel(layers, { inputs: IMAGE_INPUTS, seed });
}

export async function run(context) {
  const { comparison, train, protocol } = freshExperiment(context, { examples: 8000, epochs: 1 });
  const add = (name, hidden) =>
    comparison.add(name, (trial) => train(leNet(hidden, trial.seed), trial), { rate: 0.003 });
  const dense = await add('dense 500', DENSE);
  await comparison.add('dense 500, int8', (trial) => rounded(dense(trial).model));
  for (const [name, hidden] of Object.entries(SMALL)) await add(name, hidden);
  return { rows: comparison.rows, notes: [protocol, 'Each network trains whole, with convolutions of its own.'] };
}

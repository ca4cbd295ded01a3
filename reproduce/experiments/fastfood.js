import { dim, maxPool, relu, reshape, slice } from 'einloom';
import { createModel, fastfoodWeight, lowRankWeight, predict, restructure } from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { latencyOf } from '../measure.js';

export const title = 'Deep fried LeNet: Fastfood in place of the hidden dense layer';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 30000;
const EPOCHS = 4;
const DENSE = { outputs: 500 };

function convolutions(net, x) {
  const first = maxPool(net.conv('first', x, { outputs: 20, window: 5 }), 2);
  const second = maxPool(net.conv('second', first, { outputs: 50, window: 5 }), 2);
  return net.expose('features', reshape(second, [x.shape[0], 800]));
}

function classifier(net, features, hidden) {
  const dropped = net.dropout('dropout', relu(net.dense('hidden', features, hidden)), 0.25);
  return { logits: net.dense('classes', dropped, { outputs: 10 }) };
}

const leNetOf = (hidden, seed) =>
  createModel(({ x }, net) => classifier(net, convolutions(net, x), hidden), { inputs: IMAGE_INPUTS, seed });

const headOf = (hidden, seed) =>
  createModel(({ x }, net) => classifier(net, x, hidden), { inputs: { x: [dim('n', 64), 800] }, seed });

async function featuresOf(model, data) {
  return { x: (await predict(model, data, { outputs: ['features'] })).features, labels: data.labels };
}

export async function run({ seed, ...source }) {
  const { train: all, test } = loadImages(source);
  const images = { x: slice(all.x, { stop: EXAMPLES }), labels: slice(all.labels, { stop: EXAMPLES }) };
  const leNet = await trainClassifier('LeNet', leNetOf(DENSE, seed), images, { seed });
  const [train, held] = [await featuresOf(leNet, images), await featuresOf(leNet, test)];
  const filters = Object.fromEntries(
    Object.entries(leNet.parameters).filter(([name]) => /^(first|second)\./.test(name)),
  );
  const rows = [];
  const add = async (name, hidden, { start = headOf(hidden, seed), learningRate } = {}) => {
    const epochs = source.quick ? 1 : EPOCHS;
    const head = await trainClassifier(name, start, train, { epochs, learningRate, seed });
    const whole = leNetOf(hidden, seed).with({ parameters: { ...filters, ...head.parameters } });
    rows.push({
      model: name,
      accuracy: await accuracyOf(head, held),
      parameters: whole.count().parameters,
      'ms, batch 1': await latencyOf(whole, test),
    });
    return head;
  };
  const dense = await add('dense 500', DENSE);
  for (const outputs of source.quick ? [1024] : [1024, 2048]) {
    await add(`adaptive Fastfood ${outputs}`, { outputs, weight: fastfoodWeight() });
    await add(`frozen Fastfood ${outputs}`, { outputs, weight: fastfoodWeight({ frozen: true }) });
  }
  // A quarter of the full rank, and the rank that is as large as adaptive Fastfood 1024.
  for (const rank of source.quick ? [7] : [125, 7]) {
    const weight = lowRankWeight({ rank });
    const start = await restructure(dense, { hidden: weight });
    await add(`SVD rank ${rank}, fine-tuned`, { ...DENSE, weight }, { start, learningRate: 0.001 });
  }
  const notes = [
    `All rows share the convolutions of a dense LeNet, trained for 1 epoch on ${train.labels.shape[0]} images.`,
    `The layers above them train for ${EPOCHS} epochs on those images; the SVD rows start from the dense row.`,
    'Parameters are those that were trained, with the convolutions and the biases.',
  ];
  return { rows, notes };
}

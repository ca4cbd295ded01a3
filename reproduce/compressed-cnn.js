/** A small convolutional network, and the steps that the experiments which compress it share. */
import { relu, reshape, slice } from 'einloom';
import { createModel, restructure } from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, trainClassifier } from './images.js';
import { latencyOf, progressBar } from './measure.js';

const [TRAINING, TUNING] = [30_000, 12_000];

export const PROTOCOL =
  `The dense network trains for one epoch on ${TRAINING} training images. ` +
  `Every row, the dense one too, is then tuned on the labels of ${TUNING} others, once each.`;

const part = ({ x, labels }, range) => ({ x: slice(x, range), labels: slice(labels, range) });

function network({ x }, net, { hidden, channels = [16, 64, 64] }) {
  let y = x;
  for (const [at, outputs] of channels.entries())
    y = relu(net.conv(`conv${at + 1}`, y, { outputs, window: 3, stride: 2, padding: 1 }));
  y = reshape(y, [x.shape[0], 4 * 4 * channels[2]]);
  if (hidden) y = relu(net.dense('hidden', y, { outputs: hidden }));
  return { logits: net.dense('classes', y, { outputs: 10 }) };
}

/**
 * Trains `conv1` to `conv3` of these `channels`, a dense layer `hidden` of that width if there is one, and `classes`.
 * `compress` takes what `restructure` does after the model, and `rowOf` tunes and scores a model.
 */
export async function trainedCnn({ seed, ...source }, widths = {}) {
  const { train, test } = loadImages(source);
  const [first, second] = source.quick
    ? [train, part(train, { stop: 64 })]
    : [part(train, { stop: TRAINING }), part(train, { start: TRAINING, stop: TRAINING + TUNING })];
  const untrained = createModel((inputs, net) => network(inputs, net, widths), { inputs: IMAGE_INPUTS, seed });
  const dense = await trainClassifier('Training', untrained, first, { seed });
  const compress = (structures, options) =>
    restructure(dense, structures, { seed, onProgress: progressBar('Decomposing'), ...options });
  async function rowOf(name, start) {
    const model = await trainClassifier(`Tuning ${name}`, start, second, { seed });
    const { parameters, multiplyAdds } = model.count();
    return {
      model: name,
      'before tuning': await accuracyOf(start, test),
      accuracy: await accuracyOf(model, test),
      parameters,
      'multiply-adds': multiplyAdds,
      'ms, batch 1': await latencyOf(model, test),
    };
  }
  return { untrained, dense, compress, rowOf, training: first, tuning: second, test };
}

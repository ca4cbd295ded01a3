import { relu, reshape } from 'einloom';
import { createModel } from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { latencyOf } from '../measure.js';

export const title = 'A dense 784-256-10 network';
export const needs = NEEDS_IMAGES;

export async function run({ seed, ...source }) {
  const { train, test } = loadImages(source);
  const start = performance.now();
  const network = ({ x }, net) => {
    const hidden = relu(net.dense('hidden', reshape(x, [x.shape[0], 784]), { outputs: 256 }));
    return { logits: net.dense('classes', hidden, { outputs: 10 }) };
  };
  const model = await trainClassifier('Training', createModel(network, { inputs: IMAGE_INPUTS, seed }), train, {
    epochs: 5,
    seed,
  });
  const seconds = ((performance.now() - start) / 1000).toFixed(1);
  const { parameters } = model.count();
  return [
    {
      model: 'dense',
      accuracy: await accuracyOf(model, test),
      parameters,
      'ms, batch 1': await latencyOf(model, test),
      's to train': seconds,
    },
  ];
}

import { dim, mean, mul, randomNormal, relu, reshape, slice } from 'einloom';
import {
  bilinearPooling,
  createModel,
  kroneckerPooling,
  pcaPooling,
  predict,
  randomMaclaurinPooling,
} from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES, trainClassifier } from '../images.js';
import { latencyOf } from '../measure.js';

export const title = 'Bilinear pooling of the features of a small convolutional network';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 20_000;
const MAP = [5, 5, 64];
const SIZE = 24;
const VGG = { map: [28, 28, 512], size: 96, groups: 32 };

function backbone({ x }, net) {
  const first = relu(net.conv('first', x, { outputs: 16, window: 5, stride: 2, padding: 'same' }));
  const second = relu(net.conv('second', first, { outputs: 32, window: 3, stride: 2, padding: 'same' }));
  const features = net.expose('features', relu(net.conv('third', second, { outputs: MAP[2], window: 3 })));
  return { logits: net.dense('classes', reshape(features, [x.shape[0], -1]), { outputs: 10 }) };
}

/** A pooled vector has unit length; this gives its entries the unit spread that a dense layer expects. */
const bilinear = (pooling, options) => (net, x) => {
  const pooled = pooling(net, 'pool', x, options);
  return mul(pooled, Math.sqrt(pooled.shape[1]));
};

const poolings = (sample) => ({
  'dense, no pooling': (_, x) => reshape(x, [x.shape[0], -1]),
  average: (_, x) => mean(x, { axis: [1, 2] }),
  'full bilinear': bilinear(bilinearPooling),
  'Random Maclaurin': bilinear(randomMaclaurinPooling, { outputs: SIZE ** 2 }),
  PCA: bilinear(pcaPooling, { size: SIZE, sample }),
  Kronecker: bilinear(kroneckerPooling, { size: SIZE, groups: 8 }),
});

async function featureSets(source, seed) {
  const { train: all, test } = loadImages(source);
  const train = { x: slice(all.x, { stop: EXAMPLES }), labels: slice(all.labels, { stop: EXAMPLES }) };
  const model = await trainClassifier('Backbone', createModel(backbone, { inputs: IMAGE_INPUTS, seed }), train, {
    epochs: 2,
    seed,
  });
  const featuresOf = async (data) => ({
    x: (await predict(model, data, { outputs: ['features'] })).features,
    labels: data.labels,
  });
  return { train: await featuresOf(train), test: await featuresOf(test) };
}

/** The pooling alone, as the paper counts it. */
async function measureAtVgg(pooling, options) {
  const model = createModel(({ x }, net) => ({ y: pooling(net, 'pool', x, { ...options, normalize: false }) }), {
    inputs: { x: [dim('n', 1), ...VGG.map] },
  });
  const { parameters, frozen, multiplyAdds } = model.count();
  const milliseconds = await latencyOf(model, { x: randomNormal([1, ...VGG.map]) });
  const [numbers, flops] = [parameters + frozen, 2 * multiplyAdds].map((count) => count.toLocaleString('en-US'));
  return { milliseconds, text: `${numbers} parameters, ${flops} FLOPs and ${milliseconds} ms` };
}

async function speedNotes() {
  const kronecker = await measureAtVgg(kroneckerPooling, { size: VGG.size, groups: VGG.groups });
  const random = await measureAtVgg(randomMaclaurinPooling, { outputs: VGG.size ** 2 });
  return [
    `At the paper's VGG-16 setting, for one image, Kronecker pooling has ${kronecker.text}.`,
    `Random Maclaurin, in the planner's order, has ${random.text}.`,
    `Kronecker pooling is ${(random.milliseconds / kronecker.milliseconds).toFixed(1)}x as fast; the paper has 29x.`,
  ];
}

export async function run({ seed, ...source }) {
  const { train, test } = await featureSets(source, seed);
  const rows = [];
  for (const [name, pool] of Object.entries(poolings(slice(train.x, { stop: 1000 })))) {
    const head = ({ x }, net) => ({ logits: net.dense('classes', pool(net, x), { outputs: 10 }) });
    const model = await trainClassifier(
      name,
      createModel(head, { inputs: { x: [dim('n', 64), ...MAP] }, seed }),
      train,
      { epochs: 4, learningRate: 0.01, seed },
    );
    const { parameters, frozen } = model.count();
    const [{ inputs, outputs }] = model.layers;
    rows.push({
      model: name,
      accuracy: await accuracyOf(model, test),
      parameters: parameters + frozen,
      'of them, pooling': parameters + frozen - (inputs + 1) * outputs,
      'pooled size': inputs,
      'ms, batch 1': await latencyOf(model, test),
    });
  }
  const setting = `Each head trains for 4 epochs on frozen ${MAP.join(' x ')} features of ${train.labels.shape[0]} images. Parameters and times are the head's.`;
  return { rows, notes: [setting, ...(await speedNotes())] };
}

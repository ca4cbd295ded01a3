import { randomNormal, relu, reshape, slice, zeros } from 'einloom';
import { principalComponentNetwork } from 'einloom/compress';
import { adam, cosineSchedule, createModel, crossEntropy, fit } from 'einloom/nn';
import { accuracyOf, IMAGE_INPUTS, loadImages, NEEDS_IMAGES } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'A CNN moved to its principal components early in training';
export const needs = NEEDS_IMAGES;

/** The training is in parts of this many images, each seen once. The network is transformed after the first. */
const [PART, PARTS, BATCH, RATE] = [10_000, 5, 64, 0.003];
const SAMPLES = 1000;
const WIDE = { conv1: 16, conv2: 64, conv3: 64, hidden: 128 };
const PRUNED = { conv1: 12, conv2: 40, conv3: 32, hidden: 80 };
const RANKS = { conv2: 6, conv3: 20, hidden: 48, classes: 20 };

const loss = ({ logits, labels }) => crossEntropy(logits, labels);

function network(widths, seed) {
  const build = ({ x }, net) => {
    const conv = (y, name) => relu(net.conv(name, y, { outputs: widths[name], window: 3, stride: 2, padding: 1 }));
    const features = reshape(['conv1', 'conv2', 'conv3'].reduce(conv, x), [x.shape[0], -1]);
    return {
      logits: net.dense('classes', relu(net.dense('hidden', features, { outputs: widths.hidden })), { outputs: 10 }),
    };
  };
  return createModel(build, { inputs: IMAGE_INPUTS, seed });
}

/** The same shapes with fresh numbers. The bases, which nothing has found, are random and train too. */
function fromScratch(model, seed) {
  const fresh = Object.entries(model.parameters).map(([name, { shape }], at) => {
    const std = shape.slice(0, -1).reduce((a, b) => a * b, 1) ** -0.5;
    return [name, shape.length > 1 ? randomNormal(shape, { seed: 100 * seed + at, std }) : zeros(shape)];
  });
  return model.with({
    parameters: Object.fromEntries(fresh),
    frozen: model.frozen.filter((name) => name.endsWith('.mean')),
  });
}

export async function run({ seed, ...source }) {
  const { train, test } = loadImages(source);
  const [part, parts] = source.quick ? [BATCH, 2] : [PART, PARTS];
  const images = (start, stop) => ({
    x: slice(train.x, { start, stop }),
    labels: slice(train.labels, { start, stop }),
  });
  const [early, late] = [images(0, part), images(part, parts * part)];
  const schedule = cosineSchedule(RATE, { steps: Math.floor((parts * part) / BATCH), warmup: 1 });
  // Every row restarts Adam after the first part, as a transformed network must, and goes on along one schedule.
  const training = (title, data) => {
    const skipped = data === early ? 0 : Math.floor(part / BATCH);
    return {
      loss,
      seed,
      optimizer: adam({ learningRate: (step) => schedule(skipped + step) }),
      onProgress: progressBar(title),
    };
  };
  const trained = async (title, model, data) => (await fit(model.with({}), data, training(title, data))).model;
  const rows = [];
  const score = async (name, model) => {
    const { parameters, frozen, multiplyAdds } = model.count();
    rows.push({
      model: name,
      accuracy: await accuracyOf(model, test),
      parameters,
      'with frozen': parameters + frozen,
      'multiply-adds': multiplyAdds,
    });
    return model;
  };
  const transform = async (name, options) =>
    score(
      name,
      (await principalComponentNetwork(start, late, { samples: SAMPLES, ...options, ...training(name, late) })).model,
    );
  const anew = async (name, model) => score(name, await trained(name, await trained(name, model, early), late));

  const start = await score('parent, at the transform', await trained('parent', network(WIDE, seed), early));
  const small = await transform('PCN, projected and pruned', { rank: RANKS, outputWidths: PRUNED });
  if (source.quick) return rows;
  await transform('PCN, projected only', { rank: RANKS });
  const parent = await score('parent', await trained('parent', start, late));
  await anew('pruned PCN shape, from scratch', fromScratch(small, seed));
  const widthsOf = async (model) => {
    const { effectiveWidths } = await principalComponentNetwork(model, early, {
      minVariance: 0.1,
      samples: SAMPLES,
      epochs: 0,
      keep: ['conv1'],
    });
    return Object.values(effectiveWidths).join(', ');
  };
  return {
    rows,
    notes: [
      `Each network sees ${parts * part} training images once, and is transformed after ${part}.`,
      `Of 16, 64, 1024 and 128 input directions, ${await widthsOf(start)} have a variance above 0.1 at the transform, and ${await widthsOf(parent)} in the trained parent.`,
    ],
  };
}

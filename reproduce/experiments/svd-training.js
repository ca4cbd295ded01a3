import { randomNormal } from 'einloom';
import { svdTraining } from 'einloom/compress';
import { crossEntropy } from 'einloom/nn';
import { NEEDS_IMAGES, trainClassifier } from '../images.js';
import { progressBar } from '../measure.js';
import { LAYERS, narrowCnn, rowOf } from '../trained-ranks.js';

export const title = 'SVD training: its penalties, and the same thin network from random weights';
export const needs = NEEDS_IMAGES;

const [EPOCHS, TUNING_EPOCHS, RATIO] = [5, 2, 5];

const VARIANTS = [
  ['Hoyer', { sparsityPenalty: 0.05 }],
  ['L1', { sparsity: 'l1', sparsityPenalty: 0.005 }],
  ['Hoyer, no orthogonality', { sparsityPenalty: 0.05, orthogonalityPenalty: 0 }],
  ['Hoyer, spatial-wise', { sparsityPenalty: 0.05, format: 'spatial' }],
];

/** The thin network before any training. Its factors give each weight the usual spread. */
function afresh({ model, report }, untrained, seed) {
  const parameters = Object.entries(model.parameters).map(([name, { shape }], at) => {
    const layer = model.layers.find((each) => each.parameters.includes(name));
    const rank = report.layers.find((each) => each.name === layer?.name)?.ranks[0];
    return [
      name,
      untrained.parameters[name] ?? randomNormal(shape, { seed: seed + at, std: (layer.std ** 2 / rank) ** 0.25 }),
    ];
  });
  return model.with({ parameters: Object.fromEntries(parameters) });
}

export async function run(context) {
  const { untrained, dense, training, tuning, test } = await narrowCnn(context);
  const { quick, seed } = context;
  const epochs = EPOCHS + TUNING_EPOCHS;
  const longer = await trainClassifier('Training on', dense, tuning, { epochs, learningRate: 0.01, seed });
  const [rows, results] = [[await rowOf('dense', { model: longer }, test)], []];
  for (const [name, options] of quick ? VARIANTS.slice(0, 1) : VARIANTS) {
    const result = await svdTraining(dense, tuning, {
      loss: ({ logits, labels }) => crossEntropy(logits, labels),
      layers: LAYERS,
      ratio: RATIO,
      epochs: EPOCHS,
      tuningEpochs: TUNING_EPOCHS,
      seed,
      onProgress: progressBar(name),
      ...options,
    });
    results.push(result);
    rows.push(await rowOf(name, result, test));
  }
  const first = await trainClassifier('From random weights', afresh(results[0], untrained, seed), training, { seed });
  const model = await trainClassifier('Training on', first, tuning, { epochs, learningRate: 0.01, seed });
  rows.push(await rowOf("Hoyer's ranks, from random weights", { ...results[0], model }, test));
  return {
    rows,
    notes: [
      `A network trained for one epoch goes on for ${EPOCHS} on other images, is pruned to a ratio of ${RATIO}, and is tuned for ${TUNING_EPOCHS}.`,
      'The dense network and the one from random weights see the same images as often.',
    ],
  };
}

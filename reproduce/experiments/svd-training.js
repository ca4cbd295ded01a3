import { randomNormal } from 'einloom';
import { svdTraining } from 'einloom/compress';
import { cnnExperiment, createCnn, NARROW } from '../compressed-cnn.js';
import { oncePerSeed } from '../fair.js';
import { NEEDS_IMAGES } from '../images.js';
import { LAYERS, truncatedLike, withRanks } from '../trained-ranks.js';

export const title = 'SVD training: its penalties, and the same thin network trained plainly';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 9600;
/** Half of them come before the pruning. */
const EPOCHS = 4;
const RATIO = 5;

const VARIANTS = [
  ['Hoyer', { sparsityPenalty: 0.05 }],
  ['L1', { sparsity: 'l1', sparsityPenalty: 0.005 }],
  ['Hoyer, no orthogonality', { sparsityPenalty: 0.05, orthogonalityPenalty: 0 }],
  ['Hoyer, spatial-wise', { sparsityPenalty: 0.05, format: 'spatial' }],
];

/** The thin network before any training. Its factors give each weight the usual spread. */
function afresh({ model, report }, seed) {
  const untrained = createCnn(NARROW, seed);
  const parameters = Object.entries(model.parameters).map(([name, { shape }], at) => {
    const layer = model.layers.find((each) => each.parameters.includes(name));
    const rank = report.layers.find((each) => each.name === layer?.name)?.ranks[0];
    return [
      name,
      untrained.parameters[name] ??
        randomNormal(shape, { seed: 100 * seed + at, std: (layer.std ** 2 / rank) ** 0.25 }),
    ];
  });
  return model.with({ parameters: Object.fromEntries(parameters) });
}

export async function run(context) {
  const experiment = await cnnExperiment(context, { tuning: EXAMPLES, epochs: EPOCHS });
  const { comparison, dense, tuning, tuningOptions, pretrain, tune } = experiment;
  const results = [];
  for (const [name, variant] of context.quick ? VARIANTS.slice(0, 1) : VARIANTS) {
    const rival = async (trial) => {
      const options = {
        ...tuningOptions(name, { ...trial, epochs: EPOCHS / 2 }),
        layers: LAYERS,
        ratio: RATIO,
        ...variant,
      };
      return withRanks(await svdTraining(await dense(trial), tuning, options));
    };
    results.push(await comparison.add(name, rival, { rate: 0.01 }));
  }
  const [hoyer] = results;
  const starts = {
    'truncated, then trained': async (trial) => truncatedLike(hoyer(trial), await dense(trial)),
    'from random weights': oncePerSeed((trial) => pretrain(afresh(hoyer(trial), trial.seed), trial)),
  };
  for (const [name, start] of Object.entries(starts))
    await comparison.add(name, async (trial) => tune(await start(trial), trial), { rate: 0.003 });
  return { rows: comparison.rows, notes: [experiment.protocol, "The last two rows have the ranks of Hoyer's."] };
}

import { trainedRankPruning } from 'einloom/compress';
import { cnnExperiment } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';
import { LAYERS, truncatedLike, withRanks } from '../trained-ranks.js';

export const title = 'Trained rank pruning against truncation';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 9600;
const EPOCHS = 4;
const RATIO = 5;
const NUCLEAR_PENALTY = 0.003;

export async function run(context) {
  const experiment = await cnnExperiment(context, { tuning: EXAMPLES, epochs: EPOCHS });
  const { comparison, dense, control, tuning, tuningOptions, tune } = experiment;
  for (const format of context.quick ? ['spatial'] : ['channel', 'spatial']) {
    const add = (name, rival, rate) => comparison.add(`${format}: ${name}`, rival, { rate });
    const pruning = (nuclearPenalty) => async (trial) => {
      const options = { ...tuningOptions('Pruning', trial), layers: LAYERS, ratio: RATIO, format, nuclearPenalty };
      return withRanks(await trainedRankPruning(await dense(trial), tuning, options));
    };
    const pruned = await add('TRP', pruning(0), 0.003);
    await add('TRP, nuclear term', pruning(NUCLEAR_PENALTY), 0.003);
    const truncated = (model, trial) => truncatedLike(pruned(trial), model, format);
    await add('trained, then truncated', (trial) => truncated(control(trial).model, trial));
    await add(
      'truncated, then trained',
      async (trial) => tune(await truncated(await dense(trial), trial), trial),
      0.003,
    );
  }
  return { rows: comparison.rows, notes: [experiment.protocol, 'The truncations have the ranks of plain TRP.'] };
}

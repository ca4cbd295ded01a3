import { multiStageCompression } from 'einloom/compress';
import { cnnExperiment } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';

export const title = 'Several rounds of compression against one';
export const needs = NEEDS_IMAGES;

const EXAMPLES = 9600;
const EPOCHS = 3;
/** The share of the way to its estimate that EVBMF leaves in each of three rounds. */
const LEFT = 0.3;

/** The options for so many rounds. One round of EVBMF goes as far toward its estimate as three would. */
const VARIANTS = [
  ['Tucker-2, 5x', () => ({ ratio: 5 })],
  ['Tucker-2, 15x', () => ({ ratio: 15 })],
  ['CP, 15x', () => ({ format: 'cp', ratio: 15 })],
  ['Tucker-2, EVBMF', (rounds) => ({ rule: 'evbmf', weakening: 1 - LEFT ** (EPOCHS / rounds), minRank: 1 })],
];

export async function run(context) {
  const experiment = await cnnExperiment(context, { tuning: EXAMPLES, epochs: EPOCHS });
  const { comparison, dense, tuning, tuningOptions } = experiment;
  for (const [name, optionsFor] of context.quick ? VARIANTS.slice(0, 1) : VARIANTS) {
    for (const rounds of context.quick ? [1] : [EPOCHS, 1]) {
      const rival = async (trial) => {
        const options = {
          ...tuningOptions(name, { ...trial, epochs: EPOCHS / rounds }),
          ...optionsFor(rounds),
          rounds,
        };
        const result = await multiStageCompression(await dense(trial), tuning, options);
        return { model: result.model, rounds: result.rounds.length };
      };
      await comparison.add(name, rival, { rate: 0.003 });
    }
  }
  return { rows: comparison.rows, notes: [experiment.protocol] };
}

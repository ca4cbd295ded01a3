import { slice } from 'einloom';
import { multiStageCompression } from 'einloom/compress';
import { adam, cosineSchedule, crossEntropy } from 'einloom/nn';
import { trainedCnn } from '../compressed-cnn.js';
import { accuracyOf, loadImages, NEEDS_IMAGES } from '../images.js';
import { progressBar } from '../measure.js';

export const title = 'Several rounds of compression against one';
export const needs = NEEDS_IMAGES;

const [EXAMPLES, EPOCHS, BATCH] = [6400, 3, 64];

const loss = ({ logits, labels }) => crossEntropy(logits, labels);

const VARIANTS = [
  ['Tucker-2, 10x', { ratio: 10 }],
  ['Tucker-2, 30x', { ratio: 30 }],
  ['CP, 30x', { format: 'cp', ratio: 30 }],
  ['Tucker-2, EVBMF', { rule: 'evbmf' }],
];

/** The settings for three rounds and for one. One round of EVBMF goes as far towards its estimate as three would. */
function schedulesFor({ rule }) {
  const weakening = (rounds) => (rule === 'evbmf' ? { weakening: 1 - 0.3 ** (EPOCHS / rounds), minRank: 1 } : {});
  return [EPOCHS, 1].map((rounds) => ({ rounds, epochs: EPOCHS / rounds, ...weakening(rounds) }));
}

export async function run(context) {
  const { quick, seed } = context;
  const [{ dense }, { train, test }] = [await trainedCnn(context, { hidden: 128 }), loadImages(context)];
  const count = quick ? BATCH : EXAMPLES;
  const data = { x: slice(train.x, { start: -count }), labels: slice(train.labels, { start: -count }) };
  const rowOf = async (model) => {
    const { parameters, multiplyAdds } = model.count();
    return { accuracy: await accuracyOf(model, test), parameters, 'multiply-adds': multiplyAdds };
  };
  const rows = [{ model: 'dense', rounds: 0, ...(await rowOf(dense)) }];
  for (const [name, options] of quick ? VARIANTS.slice(0, 1) : VARIANTS) {
    for (const schedule of schedulesFor(options).slice(quick ? 1 : 0)) {
      const steps = (schedule.epochs * count) / BATCH;
      const optimizer = adam({ learningRate: cosineSchedule(0.003, { steps }) });
      const tuning = { loss, optimizer, batchSize: BATCH, seed, onProgress: progressBar(name) };
      const { model, rounds } = await multiStageCompression(dense, data, { ...options, ...schedule, ...tuning });
      rows.push({ model: name, rounds: rounds.length, ...(await rowOf(model)) });
    }
  }
  const notes = [
    `Every compressed row has ${EPOCHS} epochs in all on the labels of ${count} training images that the dense network did not see.`,
  ];
  return { rows, notes };
}

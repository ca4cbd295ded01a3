import { argmax, equal, mean, norm, sub, tensor } from 'einloom';
import { elasticCompression, writeElasticCheckpoint } from 'einloom/compress';
import { lstsq } from 'einloom/linalg';
import { crossEntropy, predict } from 'einloom/nn';
import { trainedCnn } from '../compressed-cnn.js';
import { NEEDS_IMAGES } from '../images.js';
import { latencyOf, progressBar } from '../measure.js';

export const title = 'One elastic checkpoint under several budgets';
export const needs = NEEDS_IMAGES;

const RATIOS = [6, 12, 25, 40];
const STRATEGIES = {
  controller: 'controller',
  greedy: 'greedy',
  uniform: 'uniform',
  'rank alone': 'rankOnly',
  'bits alone': 'bitsOnly',
};

const average = (values) => values.reduce((total, value) => total + value, 0) / values.length;
const percent = (share, digits = 2) => `${(100 * share).toFixed(digits)}%`;

function correlation(a, b) {
  const [x, y] = [a, b].map((values) => sub(tensor(values), average(values)));
  return (
    (average(Array.from(x.data, (value, at) => value * y.data[at])) * a.length) / (norm(x).data[0] * norm(y).data[0])
  );
}

async function scoreOf(model, test) {
  const { logits } = await predict(model, test);
  return { logits, accuracy: percent(mean(equal(argmax(logits, { axis: 1 }), test.labels)).data[0]) };
}

/** Each run has `real`, `estimate` and `bound`, for every test image. */
function driftNotes(runs) {
  const [real, estimate, bound] = ['real', 'estimate', 'bound'].map((key) => runs.flatMap((run) => run[key]));
  const against = (figures) =>
    `on ${percent(average(real.map((value, at) => Number(value <= figures[at]))))} of the images ` +
    `(by ${(average(figures) / average(real)).toFixed(0)} times on average)`;
  const within = average(runs.map((run) => correlation(run.real, run.estimate)));
  const across = correlation(...['real', 'estimate'].map((key) => runs.map((run) => average(run[key]))));
  return [
    `Under the controller, the real drift is below the estimate ${against(estimate)}, and below the bound ${against(bound)}.`,
    `Its correlation with the estimate is ${correlation(real, estimate).toFixed(2)} over all images and budgets, ` +
      `${within.toFixed(2)} within a budget, and ${across.toFixed(2)} between the budgets' means.`,
  ];
}

/** Fits the latency model and a line in the multiply-adds to the same random profiles, and tries both on others. */
async function latencyNote(checkpoint, data, models) {
  const samples = [];
  const measure = async (model) => {
    samples.push({ work: model.count().multiplyAdds, time: await latencyOf(model, data) });
    return samples.at(-1).time;
  };
  const timed = await checkpoint.timed(data, { measure, onProgress: progressBar('Timing') });
  const rows = samples.map(({ work, time }) => [1 / time, work / time]);
  const [overhead, price] = lstsq(tensor(rows, { dtype: 'f64' }), tensor(rows.map(() => 1))).data;
  const [profiles, errors] = [timed.profiles({ resource: 'milliseconds' }), []];
  for (let at = 0; at < models; at++) {
    const { milliseconds } = profiles[Math.floor(((at + 0.5) * profiles.length) / models)];
    const { model, report, profile } = await timed.select({ milliseconds });
    const time = await latencyOf(model, data);
    errors.push(
      [profile.milliseconds, overhead + price * report.after.multiplyAdds].map((guess) => Math.abs(guess / time - 1)),
    );
  }
  const [own, plain] = [0, 1].map((at) => percent(average(errors.map((pair) => pair[at])), 1));
  return `Fitted to ${samples.length} random profiles at batch 1, the latency model errs by ${own} on ${models} others, and multiply-adds alone by ${plain}.`;
}

export async function run(context) {
  const { quick, seed } = context;
  const { dense, tuning: data, test } = await trainedCnn(context, { hidden: 128 });
  const { checkpoint } = await elasticCompression(dense, data, {
    loss: ({ logits, labels }) => crossEntropy(logits, labels),
    seed,
    onProgress: progressBar('Training the checkpoint'),
    ...(quick && { layers: ['hidden'], penalties: { augmentation: 0, drift: 0 } }),
  });
  const [rows, runs, full] = [[], [], await scoreOf(checkpoint.model, test)];
  for (const [name, model] of Object.entries({ dense, 'full checkpoint': checkpoint.model })) {
    const { parameters, bytes } = model.count();
    rows.push({ budget: name, parameters, bytes, controller: (await scoreOf(model, test)).accuracy });
  }
  for (const ratio of quick ? [2, 3] : RATIOS) {
    const [row, bytes] = [{ budget: `${ratio}x smaller` }, Math.floor(dense.count().bytes / ratio)];
    for (const [name, strategy] of Object.entries(STRATEGIES).slice(0, quick ? 1 : undefined)) {
      if (checkpoint.profiles({ strategy })[0].bytes > bytes) continue;
      const { model, report, profile } = await checkpoint.select({ bytes }, { strategy });
      const { logits, accuracy } = await scoreOf(model, test);
      row[name] = accuracy;
      if (strategy !== 'controller') continue;
      Object.assign(row, { parameters: report.after.parameters, bytes: report.after.bytes });
      const figures = {
        real: norm(sub(logits, full.logits), { axis: 1 }),
        ...(await checkpoint.drifts(profile, test)),
      };
      runs.push(Object.fromEntries(Object.entries(figures).map(([key, value]) => [key, [...value.data]])));
    }
    rows.push(row);
  }
  const notes = [
    `The checkpoint trains once on ${data.labels.shape[0]} images, and its file has ${writeElasticCheckpoint(checkpoint).length} bytes. ` +
      "Parameters and bytes are of the controller's model, and a dash is a budget out of reach.",
    ...driftNotes(runs),
    ...(quick ? [] : [await latencyNote(checkpoint, data, 8)]),
  ];
  return { rows, notes };
}

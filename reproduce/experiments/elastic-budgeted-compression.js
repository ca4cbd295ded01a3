import { norm, sub, tensor } from 'einloom';
import { elasticCompression } from 'einloom/compress';
import { lstsq } from 'einloom/linalg';
import { predict } from 'einloom/nn';
import { cnnExperiment } from '../compressed-cnn.js';
import { average, rounded } from '../fair.js';
import { NEEDS_IMAGES } from '../images.js';
import { latencyOf, progressBar } from '../measure.js';

export const title = 'One elastic checkpoint under several budgets';
export const needs = NEEDS_IMAGES;

const RATIOS = [6, 12, 24];
/** The budget whose model chooses the learning rate. */
const CHOOSING_RATIO = 12;
const STRATEGIES = {
  controller: 'controller',
  greedy: 'greedy',
  uniform: 'uniform',
  'rank alone': 'rankOnly',
  'bits alone': 'bitsOnly',
};

const percent = (share, digits = 2) => `${(100 * share).toFixed(digits)}%`;

function correlation(a, b) {
  const [x, y] = [a, b].map((values) => sub(tensor(values), average(values)));
  return (
    (average(Array.from(x.data, (value, at) => value * y.data[at])) * a.length) / (norm(x).data[0] * norm(y).data[0])
  );
}

/** For each image: how far a selected model's logits are from the full model's, and the checkpoint's figures for that. */
async function driftsOf(checkpoint, { model, profile }, data, backend) {
  const full = await predict(checkpoint.model, data, { backend });
  const { logits } = await predict(model, data, { backend });
  const figures = { real: norm(sub(logits, full.logits), { axis: 1 }), ...(await checkpoint.drifts(profile, data)) };
  return Object.fromEntries(Object.entries(figures).map(([key, value]) => [key, [...value.data]]));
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
  const { quick, backend } = context;
  const { comparison, dense, control, tuning, test, tuningOptions, protocol } = await cnnExperiment(context);
  await comparison.add('dense, int4', (trial) => rounded(control(trial).model, 4));
  const training = async (trial) => {
    const briefly = quick && { layers: ['hidden'], penalties: { augmentation: 0, drift: 0 } };
    const options = {
      ...tuningOptions('Training the checkpoint', trial),
      rankMultiple: 2,
      ratio: quick ? 2 : CHOOSING_RATIO,
      ...briefly,
    };
    return elasticCompression(await dense(trial), tuning, options);
  };
  const trained = await comparison.add('as trained', training, { rate: 0.001 });
  await comparison.add('full checkpoint', (trial) => trained(trial).checkpoint.model);
  const { checkpoint, report } = trained(context);
  const runs = [];
  for (const ratio of quick ? [2, 3] : RATIOS) {
    for (const [name, strategy] of Object.entries(STRATEGIES).slice(0, quick ? 1 : undefined)) {
      if (checkpoint.profiles({ strategy })[0].bytes > report.before.bytes / ratio) continue;
      const selecting = (trial) => trained(trial).checkpoint.select({ ratio }, { strategy });
      const selected = await comparison.add(`${ratio}x: ${name}`, selecting);
      if (strategy === 'controller') runs.push(await driftsOf(checkpoint, selected(context), test, backend));
    }
  }
  const notes = [
    protocol,
    'A strategy that cannot reach a budget has no row. The figures below are for the first seed.',
    ...driftNotes(runs),
    ...(quick ? [] : [await latencyNote(checkpoint, tuning, 8)]),
  ];
  return { rows: comparison.rows, notes };
}

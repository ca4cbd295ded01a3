/** Training on labels in place of the original's outputs. They are classes, or targets for the first signal. */

import { type Data, exampleCount } from '../../nn/batches.js';
import { scoresName } from '../../nn/layer.js';
import { accuracy, crossEntropy, squaredError } from '../../nn/losses.js';
import type { Model } from '../../nn/model.js';
import { type PassOptions, sumOverBatches, TINY } from '../../nn/statistics.js';
import type { Loss } from '../../nn/step.js';
import { mul, square, sub } from '../../ops/elementwise.js';
import { sum } from '../../ops/reduce.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { distill } from './distill.js';
import { signalsOf } from './signals.js';

/** Their name in the data, which no input of a file has. */
export const LABELS = ':labels';

/** Labels that are all met on a few examples still ask for this relative change of the outputs. */
const MIN_ERROR = 0.01;

/** Whether labels are classes, or their probabilities. */
const areClasses = (model: Model, data: Data): boolean =>
  data[LABELS].data instanceof Int32Array || signalsOf(model)[0].endsWith(scoresName(''));

/** Nothing for data without labels. */
export function labelLoss(model: Model, data: Data): Loss | undefined {
  if (!data[LABELS]) return undefined;
  const [signal] = signalsOf(model);
  const distance = areClasses(model, data) ? crossEntropy : squaredError;
  return (values) => distance(values[signal], values[LABELS]);
}

/** The accuracy of each model, or else its relative error. */
async function gradesOf(models: readonly Model[], data: Data, options: PassOptions): Promise<number[]> {
  const [signal] = signalsOf(models[0]);
  const isAccuracy = areClasses(models[0], data);
  const measure = (inputs: Record<string, Traced>, { labels }: Record<string, Traced>): Record<string, Traced> => {
    const terms = models.map((model) => {
      const y = model.apply(inputs, { outputs: [signal] })[signal];
      return isAccuracy ? mul(accuracy(y, labels), y.shape[0] as number) : sum(square(sub(y, labels)));
    });
    return { ...Object.fromEntries(terms.entries()), ...(!isAccuracy && { size: sum(square(labels)) }) };
  };
  const sums = await sumOverBatches(models[0], data, measure, options, { labels: data[LABELS] });
  const totals = models.map((_, at) => sums[at].data[0]);
  return totals.map((total) =>
    isAccuracy ? total / exampleCount(data) : Math.sqrt(total / (sums.size.data[0] + TINY)),
  );
}

/** `distill`, but on the labels if the examples have those. It too gives the student back unless that did better. */
export const learn: typeof distill = async (original, student, parts, options) => {
  const loss = labelLoss(original, parts.fitted);
  if (!loss) return distill(original, student, parts, options);
  const passes = { batchSize: parts.batchSize, signal: options.signal };
  const isAccuracy = areClasses(original, parts.fitted);
  const [old] = await gradesOf([student], parts.choosing, passes);
  const lossError = Math.max(MIN_ERROR, isAccuracy ? Math.sqrt(Math.max(0, 1 - old)) : old);
  const trained = await distill(original, student, parts, { ...options, loss, lossError });
  const [now] = await gradesOf([trained.model], parts.choosing, passes);
  const isBetter = isAccuracy ? now >= old : now <= old;
  const model = isBetter ? trained.model : student;
  const report = isBetter
    ? trained.report
    : { ...trained.report, ...trained.report.beforeDistilling, distilled: false };
  const [before, after] = await gradesOf([original, model], parts.heldBack, passes);
  return { model, report: { ...report, [isAccuracy ? 'accuracy' : 'targetError']: { before, after } } };
};

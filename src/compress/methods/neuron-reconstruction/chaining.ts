/** Fitting the layers one after another, each with what the strategy lets it know of those before. */

import { type ProgressOptions, progressReporter } from '../../../base/progress.js';
import type { Data } from '../../../nn/batches.js';
import type { Channels } from '../../../nn/narrowing/channels.js';
import type { PassOptions } from '../../../nn/statistics.js';
import { tensor } from '../../../ops/tensor.js';
import { choose, type Goal } from './choice.js';
import { fitOf, type LayerFit, readsOf, withZeros } from './fits.js';
import type { LassoOptions } from './lasso.js';
import { crossRegression, type Regression, type Subject } from './regression.js';

/** All that stays the same from one layer to the next. */
export interface Reconstruction {
  readonly channels: Channels;
  readonly subjects: readonly Subject[];
  /** Of each subject in the original. Top-down chaining makes its own. */
  readonly regressions: readonly Regression[];
  readonly data: Data;
  readonly options: PassOptions & LassoOptions & { chaining?: string; debias?: boolean; seed?: number };
}

async function regressionAfter(
  reconstruction: Reconstruction,
  fits: readonly LayerFit[],
  subject: Subject,
): Promise<Regression> {
  const { channels, subjects, regressions, data, options } = reconstruction;
  if (options.chaining === 'topDown') {
    const quietly = { ...options, onProgress: undefined };
    return crossRegression(channels.model, withZeros(channels.model, fits), subject, data, quietly);
  }
  const regression = regressions[subjects.indexOf(subject)];
  if (options.chaining !== 'bottomUp') return regression;
  const left = new Set(channels.remaining(subject.layer, 'product', channels.unread(readsOf(fits))));
  return {
    ...regression,
    mask: tensor(Array.from({ length: subject.layer.outputs }, (_, at) => Number(left.has(at)))),
  };
}

/** Fits each layer to its goal. One that is to stay as it is gets no fit. */
export async function fitLayers(
  reconstruction: Reconstruction,
  goals: ReadonlyMap<string, Goal>,
  progress: ProgressOptions,
): Promise<LayerFit[]> {
  const { subjects, options } = reconstruction;
  const fits: LayerFit[] = [];
  const report = progressReporter(subjects.length, progress);
  for (const [done, subject] of (options.chaining === 'bottomUp' ? subjects.toReversed() : subjects).entries()) {
    const regression = await regressionAfter(reconstruction, fits, subject);
    const choice = await choose(regression, goals.get(subject.layer.name) as Goal, options);
    // Top-down, even a layer that keeps all its inputs makes up for some of the error before it.
    const makesUp = options.chaining === 'topDown' && fits.length > 0;
    if (makesUp || choice.groups.length < subject.groups.length) fits.push(fitOf(subject, regression, choice));
    await report(done + 1);
  }
  return fits;
}

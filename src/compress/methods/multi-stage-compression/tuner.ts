/** The tuning that ends each round. */

import type { ProgressOptions } from '../../../base/progress.js';
import type { Data } from '../../../nn/batches.js';
import type { FitProgress } from '../../../nn/fit.js';
import type { Model } from '../../../nn/model.js';
import { layersNamed, type SelectionOptions } from '../../steps/selection.js';
import { fineTune, fitOptionsOf, type TuningOptions } from '../../steps/tuning.js';

/** How `multiStageCompression` trains after each round. */
export interface RoundTuningOptions extends TuningOptions {
  /** With this, each round repeats its `epochs` of tuning until their mean loss falls by less than this share. */
  minImprovement?: number;
}

type Tuner<M> = (model: M, progress: ProgressOptions) => Promise<{ model: M; loss: number }>;

/** Trains everything but the weights of the layers in `keep`. Each stretch of `epochs` has a seed of its own. */
export function tunerFor<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: Data,
  options: RoundTuningOptions & SelectionOptions,
): Tuner<Model<Input, Output>> {
  const training = fitOptionsOf(original, data, options);
  const { minImprovement } = options;
  const fixed = layersNamed(original, options.keep ?? [], 'keep').flatMap(({ parameters }) => parameters);
  let seed = options.seed ?? 0;
  return async (start, { onProgress: report }) => {
    const trained = Object.keys(start.parameters).filter((name) => !fixed.includes(name));
    const manner = { isPredicting: options.loss === undefined, trained };
    let model = start;
    let previous = Infinity;
    for (let left = 1; ; left /= 2) {
      let loss = 0;
      const onProgress = ({ done, total, loss: own }: FitProgress): void => {
        loss += own / total;
        // The number of repeats is not known, so each counts as half of what is left.
        report?.(minImprovement ? { done: 1 - left + (left * done) / total / 2, total: 1 } : { done, total });
      };
      model = await fineTune(model, data, { ...training, seed: seed++, onProgress }, manner);
      if (!minImprovement || !(previous - loss > minImprovement * Math.abs(loss))) return { model, loss };
      previous = loss;
    }
  };
}

/**
 * Trained rank pruning (Xu, Li, Zhang, Wen, Wang, Qi, Chen, Lin and Xiong, 2018).
 *
 * The weights train whole, but every few steps each is replaced by its truncated SVD, and a penalty on its nuclear
 * norm (the sum of its singular values) favours low ranks. At the end a weight already has a low rank, so splitting
 * it into two thin layers loses almost nothing.
 */

import { checkCount } from '../../../base/options.js';
import type { Tensor } from '../../../base/tensor.js';
import { EPSILON } from '../../../linalg/arguments.js';
import type { ReadonlyData } from '../../../nn/batches.js';
import type { Hook, Tensors } from '../../../nn/hook.js';
import type { Model } from '../../../nn/model.js';
import { denseWeight } from '../../../nn/structure.js';
import { mul } from '../../../ops/elementwise.js';
import { sum } from '../../../ops/reduce.js';
import { zeros } from '../../../ops/tensor.js';
import { addAll } from '../../../ops/totals.js';
import { checkEnergy, checkStrength, countFrom } from '../../steps/checks.js';
import { leading, type MatrixView, type Triplets } from '../../steps/matrix-view.js';
import {
  RankTraining,
  type TrainedRankOptions,
  type TrainedRankResult,
  type Truncation,
} from '../../steps/trained-ranks.js';
import { fineTune } from '../../steps/tuning.js';

/** The options of `trainedRankPruning`. */
export interface TrainedRankPruningOptions extends TrainedRankOptions {
  /** The share of each layer's squared singular values that every truncation keeps; 0.98 by default. */
  energy?: number;
  /** The steps from one truncation to the next; 20 by default. */
  interval?: number;
  /** The weight in the loss of the layers' nuclear norms; 0.0003 by default. */
  nuclearPenalty?: number;
  /**
   * The steps for which that penalty's gradient is reused, at most `interval`, which is the default. Each costs an
   * SVD.
   */
  nuclearInterval?: number;
}

const SIGNATURE = {
  caller: 'trainedRankPruning',
  checks: { energy: checkEnergy, interval: countFrom(1), nuclearPenalty: checkStrength },
  others: ['nuclearInterval'],
  exclusive: [['energy', 'ratio']],
};
const ENERGY = 0.98;
const INTERVAL = 20;
const NUCLEAR_PENALTY = 3e-4;
/** A `ratio` is reached step by step over this share of the training, so that no one truncation does much harm. */
const RAMP = 0.5;

const weightName = ({ name }: MatrixView): string => `${name}.weight`;
const subgradientName = ({ name }: MatrixView): string => `${name}:subgradient`;

/** A subgradient of the nuclear norm: `U V^T`, over the singular values that exceed the weight's rounding errors. */
function subgradient(view: MatrixView, triplets: Triplets): Tensor {
  const noise = triplets.values[0] * EPSILON[view.dtype] * Math.sqrt(view.fullRank);
  const values = triplets.values.map((value) => Number(value > noise));
  return view.weightOf(leading({ ...triplets, values }, Math.max(1, values.lastIndexOf(1) + 1)));
}

/** The hook that truncates the weights. It records the ranks of each truncation in `rankHistory`. */
function pruningHook(
  views: readonly MatrixView[],
  truncate: Truncation,
  { interval = INTERVAL, nuclearPenalty = NUCLEAR_PENALTY, nuclearInterval = interval }: TrainedRankPruningOptions,
  rankHistory: number[][],
): Hook {
  const each = (nameOf: (view: MatrixView) => string, valueFor: (view: MatrixView, at: number) => Tensor): Tensors =>
    Object.fromEntries(views.map((view, at) => [nameOf(view), valueFor(view, at)]));
  const nuclear: Omit<Hook, 'step'> = {
    state: each(subgradientName, ({ weight, dtype }) => zeros(weight.shape, { dtype })),
    // Its product with its own subgradient is a weight's nuclear norm.
    penalty: ({ values, parameters }) =>
      addAll(
        views.map((view) => mul(sum(mul(parameters[weightName(view)], values[subgradientName(view)])), nuclearPenalty)),
      ),
  };
  return {
    ...(nuclearPenalty > 0 && nuclear),
    async step({ number, total, read, write, descend }) {
      const since = number % interval;
      if (since === 0 || (nuclearPenalty > 0 && since % nuclearInterval === 0)) {
        const weights = await read();
        let spectra = views.map((view) => view.svd(weights[weightName(view)]));
        if (since === 0) {
          spectra = truncate(spectra, Math.min(1, (number + interval) / (RAMP * total)));
          rankHistory[number / interval] = spectra.map(({ values }) => values.length);
          write(each(weightName, (view, at) => view.weightOf(spectra[at])));
        }
        if (nuclearPenalty > 0) write(each(subgradientName, (view, at) => subgradient(view, spectra[at])));
      }
      await descend();
    },
  };
}

/**
 * Trains the model with dense weights, and keeps replacing each by its truncated SVD. The layers then split into two
 * thin ones with no more tuning. `history` has the ranks of every truncation.
 * @param original The model, which is not changed.
 * @param data The model's inputs, and the targets that the loss reads.
 * @param options The `loss`, and the `energy` that each truncation keeps.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const result = await trainedRankPruning(model, data, { loss: ({ y, labels }) => crossEntropy(y, labels) });
 */
export async function trainedRankPruning<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: TrainedRankPruningOptions = {},
): Promise<TrainedRankResult<Input, Output>> {
  const work = new RankTraining(SIGNATURE, original, data, options);
  checkCount(options.nuclearInterval, 1, 'nuclearInterval', options.interval ?? INTERVAL);
  const truncate = await work.truncationFor(original, options.energy ?? ENERGY);
  const rankHistory: number[][] = [];
  const dense = await work.restructured(original, ({ weight }) => denseWeight(weight));
  const hook = pruningHook(work.views, truncate, options, rankHistory);
  const model = await fineTune(dense, work.data, work.training, { isPredicting: work.isPredicting, hook });
  const last = truncate(work.views.map((view) => view.svd(model.weight(view.name))));
  const history = work.historyOf([...rankHistory, last.map(({ values }) => values.length)]);
  return { ...(await work.result('trained-rank-pruning', model, last)), history };
}

/** The options of `elasticCompression`, and their checks. */

import { checkFlag, checkOptions } from '../../../base/options.js';
import { refuse } from '../../../ops/arguments.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { checkEnergy, checkNumber, checkStrength, countFrom, type MethodSignature, oneOf } from '../../steps/checks.js';
import type { SelectionOptions } from '../../steps/selection.js';
import { TUNING_OPTIONS, type TuningOptions } from '../../steps/tuning.js';

/** The weights of the terms that join the full model's loss. Zero leaves a term out. */
export interface ElasticPenalties {
  /** Of the compressed model's divergence from the full one; 1 by default. */
  distillation?: number;
  /** Of the same on augmented inputs; 0.2 by default. */
  augmentation?: number;
  /** Of the drift estimate's excess over `driftLimit`; 0.05 by default. */
  drift?: number;
  /** Of the controller's distance from its budget; 0.5 by default. */
  budget?: number;
  /** Of any fall in rank or bits as the budget grows; 0.1 by default. */
  monotonicity?: number;
}

/** The options of `elasticCompression`. */
export interface ElasticCompressionOptions extends SelectionOptions, TuningOptions {
  /** How many times fewer bytes the whole resulting `model` has. By default it is the checkpoint's largest profile. */
  ratio?: number;
  /** The format of a convolution that is larger than 1 x 1; `tucker` by default. Other layers take the SVD. */
  format?: 'tucker' | 'cp';
  /** The share of each full rank that the checkpoint keeps; 1 by default. */
  maxRankShare?: number;
  /** Ranks are rounded up to multiples of this, to fill the kernels' tiles; 8 by default. */
  rankMultiple?: number;
  /** The widths to choose from, from 2 to 8; `[4, 6, 8]` by default. A rising function ties the width to the rank. */
  bits?: number | readonly number[] | ((rank: number) => number);
  /** Whether the outer factors take one bit more than the core, up to 8; false by default. */
  extraOuterBit?: boolean;
  /** Whether each output channel of a factor has a scale of its own; true by default. */
  perChannel?: boolean;
  /** The percentile of a factor's magnitudes that its scales start from; 100 by default. */
  percentile?: number;
  /** Whether training rounds at random, without bias; false by default. */
  stochasticRounding?: boolean;
  /** Whether a selected model's biases make up for each layer's mean error; false by default. */
  correctBias?: boolean;
  /**
   * The output that holds logits; `logits` by default, if there is one. Without it, outputs are compared by squared
   * error.
   */
  logits?: string;
  /** The weights of the loss's terms. */
  penalties?: ElasticPenalties;
  /** The drift estimate below which training has no penalty for it; 0.1 by default. */
  driftLimit?: number;
  /**
   * Gives other values for some inputs. `noise` gives uniform numbers in [0, 1), new on each step. By default, float
   * inputs get noise of a tenth of their spread.
   */
  augment?(inputs: Record<string, Traced>, noise: (shape: Traced['shape']) => Traced): Record<string, Traced>;
  /** The law of the ranks that training tries before the controller takes over: `uniform`, or Beta(0.75, 0.75). */
  sampling?: 'uniform' | 'beta';
  /**
   * How the controller learns the divergence of its choices. `linearized`, the default, takes it to first order for all
   * of them at once. `straightThrough` Gumbel-softmax and `reinforce` see one profile a step, and learn more slowly.
   */
  estimator?: 'linearized' | 'straightThrough' | 'reinforce';
}

export const CALLER = 'elasticCompression';

export const PENALTIES = { distillation: 1, augmentation: 0.2, drift: 0.05, budget: 0.5, monotonicity: 0.1 };

export const SIGNATURE: MethodSignature = {
  caller: CALLER,
  checks: {
    format: oneOf('tucker', 'cp'),
    maxRankShare: checkEnergy,
    rankMultiple: countFrom(1),
    extraOuterBit: checkFlag,
    perChannel: checkFlag,
    percentile: (value, name) => checkNumber(value, name, 'from 50 to 100', (share) => share >= 50 && share <= 100),
    stochasticRounding: checkFlag,
    correctBias: checkFlag,
    penalties(penalties = {}) {
      checkOptions(penalties, Object.keys(PENALTIES), '`penalties`');
      for (const [name, weight] of Object.entries(penalties as object)) checkStrength(weight, `penalties.${name}`);
    },
    driftLimit: (value, name) => checkNumber(value, name, 'above 0', (limit) => limit > 0),
    augment: (value, name) =>
      value === undefined || typeof value === 'function' || refuse(CALLER, name, 'a function', value),
    sampling: oneOf('uniform', 'beta'),
    estimator: oneOf('linearized', 'straightThrough', 'reinforce'),
  },
  others: ['bits', 'logits', ...TUNING_OPTIONS],
};

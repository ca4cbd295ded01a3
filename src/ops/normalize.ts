/** Ops that rescale a tensor along some axes and keep its shape. */

import type { DType } from '../base/dtype.js';
import { checkFlag } from '../base/options.js';
import { checkReal, map } from '../ir/build.js';
import type { Node } from '../ir/node.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Promoted } from '../runtime/trace/result-types.js';
import { type Axes, keyFor, keyWithout, liftWithNumber, type NumberSetting, nonNegative } from './arguments.js';
import { Reduction } from './reduction.js';

/** The options of `softmax` and `logSoftmax`. */
export interface SoftmaxOptions {
  /** The axes to normalize over; the last by default. */
  axis?: Axes;
  /** For `softmax` and `logSoftmax` alone: gives probabilities of 0, and not NaN, to a row that is all -Infinity. */
  zeroIfMasked?: boolean;
}

/** The options of `layerNorm`, `rmsNorm` and `l2Normalize`. */
export interface NormalizeOptions extends SoftmaxOptions {
  /** Keeps the divisor from being zero; 1e-5 by default, and 1e-12 for `l2Normalize`. */
  epsilon?: number;
}

function along<T extends Value, D extends DType>(
  op: string,
  x: T,
  options: SoftmaxOptions,
  build: (over: Reduction, x: Node) => Node,
): Result<T, D> {
  const key = keyFor(op, options, ['axis', 'zeroIfMasked']);
  return lift(key, [x], (node) => {
    checkReal(op, [node]);
    return build(new Reduction(op, node.shape, options.axis ?? -1), node);
  });
}

function zeroesMasked({ zeroIfMasked }: SoftmaxOptions): boolean {
  checkFlag(zeroIfMasked, 'zeroIfMasked');
  return Boolean(zeroIfMasked);
}

/**
 * Turns scores into probabilities: `exp(x) / sum(exp(x))`, without overflow. An element of -Infinity gets 0.
 *
 * @param x The scores.
 * @param options The `axis` or axes to normalize over, which is the last by default.
 * @example
 * softmax(tensor([0, Math.log(3)])); // => [0.25, 0.75]
 */
export function softmax<T extends Value>(x: T, options: SoftmaxOptions = {}): Result<T, Promoted<[T]>> {
  const build = (over: Reduction, node: Node): Node => {
    const weights = map('exp', over.shifted(node));
    const total = over.sum(weights);
    return map('div', weights, over.spread(zeroesMasked(options) ? map('where', total, total, 1) : total));
  };
  return along('softmax', x, options, build);
}

/**
 * The logarithm of `softmax`, which stays accurate where that underflows or rounds to 1.
 *
 * @param x The scores.
 * @param options The `axis` or axes to normalize over, which is the last by default.
 * @example
 * logSoftmax(tensor([0, 1000])); // => [-1000, 0]
 */
export function logSoftmax<T extends Value>(x: T, options: SoftmaxOptions = {}): Result<T, Promoted<[T]>> {
  const build = (over: Reduction, node: Node): Node => {
    const logits = over.anchored(node);
    return map('sub', logits, over.spread(over.logTotal(logits, zeroesMasked(options) ? 0 : -Infinity)));
  };
  return along('logSoftmax', x, options, build);
}

const DEFAULT_EPSILON = 1e-5;
const L2_EPSILON = 1e-12;

function withEpsilon<T extends Value, D extends DType>(
  op: string,
  x: T,
  options: NormalizeOptions,
  build: (over: Reduction, x: Node, epsilon: NumberSetting) => Node,
  fallback = DEFAULT_EPSILON,
): Result<T, D> {
  const key = keyWithout('epsilon', op, options, ['axis']);
  const given = nonNegative(op, 'epsilon', options.epsilon ?? fallback);
  return liftWithNumber(key, [x], given, (epsilon, node) => {
    if (op !== 'l2Normalize') checkReal(op, [node]);
    return build(new Reduction(op, node.shape, options.axis ?? -1), node, epsilon);
  });
}

/**
 * Scales to a mean of 0 and a variance of 1: `(x - mean) / sqrt(variance + epsilon)`. Apply a weight and a bias with
 * `mul` and `add`.
 *
 * @param x The features.
 * @param options The `axis` or axes to normalize over, which is the last by default, and `epsilon`, 1e-5 by default.
 * @example
 * layerNorm(tensor([10, 20])); // => [-1, 1]
 */
export function layerNorm<T extends Value>(x: T, options: NormalizeOptions = {}): Result<T, Promoted<[T]>> {
  return withEpsilon('layerNorm', x, options, (over, node, epsilon) => over.standardized(node, epsilon).values);
}

/**
 * Scales to a mean square of 1: `x / sqrt(mean(x * x) + epsilon)`. Apply a weight with `mul`.
 *
 * @param x The features.
 * @param options The `axis` or axes to normalize over, which is the last by default, and `epsilon`, 1e-5 by default.
 * @example
 * rmsNorm(tensor([1, 7])); // => [0.2, 1.4]
 */
export function rmsNorm<T extends Value>(x: T, options: NormalizeOptions = {}): Result<T, Promoted<[T]>> {
  return withEpsilon('rmsNorm', x, options, (over, node, epsilon) => over.unitRms(node, epsilon));
}

/**
 * Scales to a length of 1: `x / maximum(norm(x), epsilon)`.
 *
 * @param x The vectors.
 * @param options The `axis` or axes to normalize over, which is the last by default, and `epsilon`, 1e-12 by default.
 * @example
 * l2Normalize(tensor([3, 4])); // => [0.6, 0.8]
 */
export function l2Normalize<T extends Value>(x: T, options: NormalizeOptions = {}): Result<T, Promoted<[T]>> {
  return withEpsilon('l2Normalize', x, options, (over, node, epsilon) => over.unitNorm(node, 2, epsilon), L2_EPSILON);
}

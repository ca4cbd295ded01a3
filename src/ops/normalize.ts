/** Ops that rescale a tensor along some axes and keep its shape. */
import { map } from '../ir/build.js';
import { FUNCTIONS } from '../ir/functions.js';
import type { Node } from '../ir/node.js';
import { lift, type Result, type Value } from '../runtime/lift.js';
import { type Axes, keyFor, nonNegative } from './arguments.js';
import { Reduction } from './reduction.js';

/** The options of `softmax` and `logSoftmax`. */
export interface SoftmaxOptions {
  /** The axes to normalise over; the last by default. */
  axis?: Axes;
}

/** The options of `layerNorm`, `rmsNorm` and `l2Normalize`. */
export interface NormalizeOptions extends SoftmaxOptions {
  /** Keeps the divisor from being zero; 1e-5 by default, and 1e-12 for `l2Normalize`. */
  epsilon?: number;
}

function along<T extends Value>(
  op: string,
  x: T,
  options: SoftmaxOptions,
  build: (over: Reduction, x: Node) => Node,
  extra: readonly string[] = [],
): Result<T> {
  const key = keyFor(op, options, ['axis', ...extra]);
  return lift(key, [x], (node) => build(new Reduction(op, node.shape, options.axis ?? -1), node));
}

function shifted(over: Reduction, x: Node): Node {
  return map('sub', x, over.spread(over.shift(x)));
}

/** `exp(x) / sum(exp(x))`, without overflow. An element of -Infinity gets 0. */
export function softmax<T extends Value>(x: T, options: SoftmaxOptions = {}): Result<T> {
  return along('softmax', x, options, (over, node) => {
    const weights = map('exp', shifted(over, node));
    return map('div', weights, over.spread(over.sum(weights)));
  });
}

/** The logarithm of `softmax`, which stays accurate where that underflows. */
export function logSoftmax<T extends Value>(x: T, options: SoftmaxOptions = {}): Result<T> {
  return along('logSoftmax', x, options, (over, node) => {
    const logits = shifted(over, node);
    return map('sub', logits, over.spread(map('log', over.sum(map('exp', logits)))));
  });
}

function unitMeanSquare(op: string, over: Reduction, x: Node, { epsilon = 1e-5 }: NormalizeOptions): Node {
  const meanSquare = map('add', over.mean(FUNCTIONS.square.build(x)), nonNegative(op, 'epsilon', epsilon));
  return map('mul', x, over.spread(FUNCTIONS.rsqrt.build(meanSquare)));
}

/** `(x - mean) / sqrt(variance + epsilon)`, with 1e-5 by default. Apply a weight and a bias with `mul` and `add`. */
export function layerNorm<T extends Value>(x: T, options: NormalizeOptions = {}): Result<T> {
  const build = (over: Reduction, node: Node): Node => unitMeanSquare('layerNorm', over, over.centred(node), options);
  return along('layerNorm', x, options, build, ['epsilon']);
}

/** `x / sqrt(mean(x * x) + epsilon)`, with 1e-5 by default. Apply a weight with `mul`. */
export function rmsNorm<T extends Value>(x: T, options: NormalizeOptions = {}): Result<T> {
  return along('rmsNorm', x, options, (over, node) => unitMeanSquare('rmsNorm', over, node, options), ['epsilon']);
}

/** `x / maximum(norm(x), epsilon)`, with 1e-12 by default. */
export function l2Normalize<T extends Value>(x: T, options: NormalizeOptions = {}): Result<T> {
  const build = (over: Reduction, node: Node): Node => {
    const epsilon = nonNegative('l2Normalize', 'epsilon', options.epsilon ?? 1e-12);
    return map('div', node, over.spread(map('maximum', over.norm(node, 2), epsilon)));
  };
  return along('l2Normalize', x, options, build, ['epsilon']);
}

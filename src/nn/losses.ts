/** Losses. Each is an op, and gives the mean over its examples. */

import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkOptions } from '../base/options.js';
import type { TensorOf } from '../base/tensor.js';
import { checkReal, gather } from '../ir/build.js';
import { indicesFor, plain } from '../ir/index-map.js';
import { formatShape, type Size, sameShape } from '../ir/size.js';
import { liftWithNumber } from '../ops/arguments.js';
import {
  abs,
  add,
  cast,
  div,
  equal,
  exp,
  expm1,
  less,
  mul,
  neg,
  stopGradient,
  sub,
  where,
} from '../ops/elementwise.js';
import { integerAdvice } from '../ops/lookup.js';
import { logSoftmax } from '../ops/normalize.js';
import { argmax, mean, sum } from '../ops/reduce.js';
import { Reduction } from '../ops/reduction.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import type { Promoted, PromotedApart, RealOf } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';

/**
 * Lifts a loss into an op, which may take a `number`. The targets must have exactly `shapeFor`, since `[n, 1]` would
 * broadcast against `[n]`.
 */
function loss<T extends Value, D extends DType = DType>(
  key: string,
  values: readonly T[],
  shapeFor: (a: Traced, b: Traced) => readonly Size[],
  build: (a: Traced, b: Traced, setting: Traced | number) => Traced,
  number = 0,
): Result<T, D> {
  return liftWithNumber(key, values, number, (setting, ...nodes) => {
    if (key !== 'squaredError') checkReal(key, nodes);
    const [a, b] = nodes.map((node) => new Traced(node));
    if (sameShape(b.shape, shapeFor(a, b)))
      return build(a, b, typeof setting === 'number' ? setting : new Traced(setting)).node;
    const shapes = `${formatShape(shapeFor(a, b))} for predictions of shape ${formatShape(a.shape)}, but was given ${formatShape(b.shape)}`;
    throw new EinloomError('shape', `${key} needs targets of shape ${shapes}.`);
  });
}

/** Targets are i32 labels, or else probabilities of the classes. Refuses the one in the type of the other. */
function targetShape(op: string, logits: Traced, targets: Traced): readonly Size[] {
  const ofLabels = logits.shape.slice(0, -1);
  const areLabels = targets.dtype === 'i32';
  const shape = areLabels ? ofLabels : logits.shape;
  const has = (sizes: readonly Size[]): boolean => sameShape(targets.shape, sizes);
  if (has(shape)) return shape;
  const given = `${op}: targets of shape ${formatShape(targets.shape)}`;
  if (has(ofLabels))
    throw new EinloomError(
      'shape',
      `${given} are labels, which must be i32, but are ${targets.dtype}. ${integerAdvice('labels')}`,
    );
  if (has([...ofLabels, 1])) {
    const fix = areLabels ? 'squeeze(labels, { axis: -1 })' : "cast(squeeze(labels, { axis: -1 }), 'i32')";
    throw new EinloomError(
      'shape',
      `${given} are labels, which must be i32 of shape ${formatShape(ofLabels)}. Use ${fix}.`,
    );
  }
  if (!has(logits.shape)) return shape;
  const fix = "Use cast(targets, 'f32'), or give labels: argmax(targets, { axis: -1 })";
  throw new EinloomError('shape', `${given} are one-hot, which must be floats, but are i32. ${fix}.`);
}

/** `weights * logs`, in which a weight of 0 cancels an infinite logarithm: that of a masked class. */
function weighted(weights: Traced, logs: Traced): Traced {
  const isVoid = where(weights, 0, equal(abs(logs), Infinity));
  return mul(weights, where(isVoid, 0, logs));
}

/**
 * The usual loss for a classifier: the mean over the examples of minus the log of the probability of the right class.
 *
 * @param logits Scores before the softmax, with the classes on the last axis.
 * @param targets i32 labels, without that axis, or else probabilities.
 * @example
 * crossEntropy(tensor([[0, 0]]), tensor([1], { dtype: 'i32' })); // => 0.693
 */
export function crossEntropy<A extends Value, B extends Value>(
  logits: A,
  targets: B,
): Result<A | B, Promoted<[TensorOf<Promoted<[A]>>, B]>> {
  const shapeFor = (a: Traced, b: Traced): readonly Size[] => targetShape('crossEntropy', a, b);
  return loss('crossEntropy', [logits, targets], shapeFor, (a, b) => {
    if (b.dtype !== 'i32') return neg(mean(sum(weighted(b, logSoftmax(a)), { axis: -1 })));
    const indices = indicesFor(b.shape);
    const { node } = logSoftmax(a);
    node.label = 'logits';
    return neg(
      mean(new Traced(gather(node, [...indices.map(plain), { node: b.node, axes: indices.map(plain) }], indices))),
    );
  });
}

/**
 * The share of the examples whose greatest logit is that of their class. It is a metric for `fit`, and has no gradient.
 *
 * @param logits Scores with the classes along the last axis.
 * @param targets i32 labels, without that axis, or else probabilities, of which the greatest counts.
 * @example
 * accuracy(tensor([[2, 1], [0, 3]]), tensor([0, 0], { dtype: 'i32' })); // => 0.5
 */
export function accuracy<A extends Value, B extends Value>(logits: A, targets: B): Result<A | B, 'f32'> {
  const shapeFor = (a: Traced, b: Traced): readonly Size[] => targetShape('accuracy', a, b);
  const classesOf = (scores: Traced): Traced => argmax(scores, { axis: -1 });
  return loss('accuracy', [logits, targets], shapeFor, (a, b) =>
    mean(cast(equal(classesOf(a), b.dtype === 'i32' ? b : classesOf(b)), 'f32')),
  );
}

/**
 * The usual loss for regression: the mean of `abs(predictions - targets)` squared, over all elements.
 *
 * @param predictions What the model gave.
 * @param targets What it should have given.
 * @example
 * squaredError(tensor([1, 2]), tensor([1, 4])); // => 2
 */
export function squaredError<A extends Value, B extends Value>(
  predictions: A,
  targets: B,
): Result<A | B, RealOf<Promoted<[A, B]>>> {
  return loss(
    'squaredError',
    [predictions, targets],
    (a) => a.shape,
    (a, b) => new Traced(new Reduction('squaredError', a.shape, undefined).meanSquare(sub(a, b).node)),
  );
}

/** Log-probabilities at a temperature. The maximum is subtracted first, to keep large logits apart. */
function softened({ node, shape }: Traced, temperature: Traced | number): Traced {
  if (temperature === 1) return logSoftmax(new Traced(node));
  return logSoftmax(div(new Traced(new Reduction('distillation', shape, -1).shifted(node)), temperature));
}

/**
 * `p log(p / q) + q - p` for each class, from the logarithms. The last two terms sum to 0 over the classes, and with
 * them no term is negative, so nothing cancels when the two distributions are close.
 */
function divergences(logP: Traced, logQ: Traced): Traced {
  const p = exp(logP);
  const gap = sub(logP, logQ);
  const near = mul(p, add(gap, expm1(neg(gap))));
  const far = add(where(p, mul(p, gap), 0), sub(exp(logQ), p));
  return where(less(abs(gap), 1), near, far);
}

/**
 * A loss that teaches one model to imitate another: the Kullback-Leibler divergence of the student's softened classes
 * from the teacher's, times the temperature squared, which keeps the gradient's size.
 *
 * @param student Logits, with the classes on the last axis.
 * @param teacher Logits of the same shape. They get no gradient.
 * @param options `temperature` divides both, and is 1 by default.
 * @example
 * distillation(tensor([[0, 0]]), tensor([[2, 0]])); // => 0.328
 */
export function distillation<A extends Value, B extends Value>(
  student: A,
  teacher: B,
  options: { temperature?: number } = {},
): Result<A | B, PromotedApart<[A, B]>> {
  checkOptions(options, ['temperature'], 'distillation');
  const { temperature = 1 } = options;
  if (!(temperature > 0 && temperature < Infinity))
    throw new EinloomError('argument', `\`temperature\` must be above 0, but is ${temperature}.`);
  return loss(
    'distillation',
    [student, teacher],
    (a) => a.shape,
    (a, b, heat) => {
      const [own, taught] = [a, stopGradient(b)].map((logits) => softened(logits, heat));
      return mul(
        mean(sum(divergences(taught, own), { axis: -1 })),
        typeof heat === 'number' ? heat ** 2 : mul(heat, heat),
      );
    },
    temperature,
  );
}

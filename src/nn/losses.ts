/** Losses. Each is an op, and gives the mean over its examples. */
import { indicesFor, plain } from '../ir/axis.js';
import { gather } from '../ir/build.js';
import { EinloomError } from '../ir/errors.js';
import { checkOptions } from '../ir/options.js';
import { formatShape, type Size, sameShape } from '../ir/size.js';
import { div, exp, mul, neg, square, stopGradient, sub } from '../ops/elementwise.js';
import { logSoftmax } from '../ops/normalize.js';
import { mean, sum } from '../ops/reduce.js';
import { lift, type Result, type Value } from '../runtime/lift.js';
import { Traced } from '../runtime/traced.js';

/** Broadcasting `[n, 1]` against `[n]` is the classic way to train on nonsense, so shapes must agree. */
function loss<T extends Value>(
  key: string,
  values: readonly T[],
  shapeFor: (a: Traced, b: Traced) => readonly Size[],
  build: (a: Traced, b: Traced) => Traced,
): Result<T> {
  return lift(key, values, (...nodes) => {
    const [a, b] = nodes.map((node) => new Traced(node));
    if (sameShape(b.shape, shapeFor(a, b))) return build(a, b).node;
    const shapes = `${formatShape(shapeFor(a, b))} for predictions of shape ${formatShape(a.shape)}, but was given ${formatShape(b.shape)}`;
    throw new EinloomError('shape', `${key.split(' ')[0]} needs targets of shape ${shapes}.`);
  });
}

/** Classes are the last axis of `logits`. `targets` are i32 labels, without that axis, or else probabilities. */
export function crossEntropy<A extends Value, B extends Value>(logits: A, targets: B): Result<A | B> {
  const shapeFor = (a: Traced, b: Traced): readonly Size[] => (b.dtype === 'i32' ? a.shape.slice(0, -1) : a.shape);
  return loss<A | B>('crossEntropy', [logits, targets], shapeFor, (a, b) => {
    if (b.dtype !== 'i32') return neg(mean(sum(mul(b, logSoftmax(a)), { axis: -1 })));
    const [indices, { node }] = [indicesFor(b.shape), logSoftmax(a)];
    node.label = 'logits';
    return neg(
      mean(new Traced(gather(node, [...indices.map(plain), { node: b.node, axes: indices.map(plain) }], indices))),
    );
  });
}

/** The mean over all elements. */
export function squaredError<A extends Value, B extends Value>(predictions: A, targets: B): Result<A | B> {
  return loss<A | B>(
    'squaredError',
    [predictions, targets],
    (a) => a.shape,
    (a, b) => mean(square(sub(a, b))),
  );
}

/**
 * The Kullback-Leibler divergence of a student's softened classes from its teacher's, times the temperature squared,
 * which keeps the gradient's size. Both are logits, and the teacher gets no gradient. `temperature` is 1 by default.
 */
export function distillation<A extends Value, B extends Value>(
  student: A,
  teacher: B,
  options: { temperature?: number } = {},
): Result<A | B> {
  checkOptions(options, ['temperature'], 'distillation');
  const { temperature = 1 } = options;
  if (!(temperature > 0 && temperature < Infinity))
    throw new EinloomError('argument', `\`temperature\` must be above 0, but is ${temperature}.`);
  return loss<A | B>(
    `distillation ${temperature}`,
    [student, teacher],
    (a) => a.shape,
    (a, b) => {
      const [own, taught] = [a, stopGradient(b)].map((logits) => logSoftmax(div(logits, temperature)));
      return mul(mean(sum(mul(exp(taught), sub(taught, own)), { axis: -1 })), temperature ** 2);
    },
  );
}

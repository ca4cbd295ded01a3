/**
 * Adam for a trained model that is already near its goal. Plain Adam moves every parameter alike, which upsets the few
 * that the outputs depend on most long before it helps the rest. The mean square of the gradient tells the curvature
 * of the loss, so dividing by its root once more gives all parameters the same effect on the outputs.
 */

import { elementCount } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import type { InputNode } from '../../ir/node.js';
import { norm } from '../../linalg/vector.js';
import { add, div, expm1, minimum, mul, neg, sqrt } from '../../ops/elementwise.js';
import { mean } from '../../ops/reduce.js';
import type { Model } from '../model.js';
import { adam, type Optimizer, type Schedule } from '../optimizers.js';
import { TINY } from '../statistics.js';

const BETA2 = 0.99;
/** This share of a tensor's mean curvature is added to that of each entry. */
const DAMPING = 0.1;
/** At a learning rate of 1, no entry moves by more than this many times the size of its tensor's entries. */
const MAX_STEP = 3;
/** The size that a tensor of zeros is taken to have. */
const DEFAULT_SIZE = 0.01;

/** The learning rate is about the relative change of the outputs in one step. `error` is their relative error now. */
export function curvedAdam({ parameters, frozen }: Model, learningRate: Schedule, error: number): Optimizer {
  const plain = adam({ learningRate, beta2: BETA2, epsilon: 1e-14 });
  const counts = Object.entries(parameters).map(([name, { shape }]) =>
    frozen.includes(name) ? 0 : elementCount(shape),
  );
  const share = error / Math.sqrt(sumOf(counts));
  return {
    ...plain,
    update(old, gradient, now) {
      const values = Float64Array.from(parameters[(old.parameter.node as InputNode).name].data);
      const size = norm(values) / Math.sqrt(values.length) || DEFAULT_SIZE;
      const [, squares] = plain.update(old, gradient, now).slots;
      const filled = neg(expm1(mul(add(now.step, 1), Math.log(BETA2))));
      const curvature = div(add(squares, mul(mean(squares), DAMPING)), filled);
      const step = minimum(div(share, sqrt(add(curvature, TINY))), MAX_STEP * size);
      return plain.update(old, gradient, { ...now, rate: mul(now.rate, step) });
    },
  };
}

/** The controller within a step of training: the profile that it picks, and the terms that it learns from. */

import type { TracedValues } from '../../../nn/hook.js';
import { TINY } from '../../../nn/statistics.js';
import { einsum } from '../../../ops/einsum.js';
import {
  add,
  div,
  equal,
  exp,
  log,
  maximum,
  mul,
  neg,
  relu,
  square,
  stopGradient,
  sub,
} from '../../../ops/elementwise.js';
import { logSoftmax, softmax } from '../../../ops/normalize.js';
import { matmul } from '../../../ops/products.js';
import { iota } from '../../../ops/rearrange.js';
import { argmax, mean, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { forecastOf, logitsOf, targetsOf } from './controller.js';
import type { ElasticCompressionOptions } from './options.js';
import type { Draw } from './sampling.js';
import type { LayerGroup } from './space.js';

export interface Policy {
  /** `[group, setting]`, one-hot: the profile under which the model runs. */
  readonly picks: Traced;
  /** These need no run of the model, so every step has them for several budgets. `errors` has one for each. */
  readonly errors: Traced;
  readonly budget: Traced;
  readonly monotonicity: Traced;
  /** The term that teaches the controller to lower the divergence, given the divergence under its `picks`. */
  divergenceLoss(divergence: Traced): Traced;
}

/** A budget that is missed by this much, in the logarithm, costs the whole weight of its penalty. */
const BUDGET_SLACK = 0.2;
/** A divergence below this is no longer worth lowering. */
const MIN_DIVERGENCE = 1e-4;
const FORECAST_WEIGHT = 0.01;

const falls = (target: Traced): Traced =>
  sum(relu(sub(slice(target, { stop: -1 }), slice(target, { start: 1 }))), { axis: 1 });

/** Each estimator follows the logarithm of the divergence, so that a loose budget teaches as much as a tight one. */
export function policyOf(
  groups: readonly LayerGroup[],
  parameters: TracedValues,
  draw: Draw<Traced>,
  estimator: ElasticCompressionOptions['estimator'] = 'linearized',
): Policy {
  const targets = targetsOf(groups, parameters, draw.budgets, draw.traffic);
  const allLogits = logitsOf(groups, targets);
  const chances = softmax(allLogits);
  const logits = einsum('b,bme->me', draw.applied, allLogits);
  const expected = (table: Traced): Traced => einsum('bme,me->b', chances, table);
  const scores = add(logits, draw.gumbels);
  const picks = equal(reshape(argmax(scores, { axis: 1 }), [-1, 1]), iota(scores.shape[1]));
  const shared = {
    picks,
    errors: expected(draw.errors),
    budget: mean(square(div(log(div(expected(draw.costs), draw.limits)), BUDGET_SLACK))),
    monotonicity: mean(add(falls(targets.level), falls(targets.bits))),
  };
  if (estimator === 'linearized') return { ...shared, divergenceLoss: () => mean(log(maximum(shared.errors, TINY))) };

  const forecast = matmul(draw.applied, forecastOf(parameters, draw.budgets, draw.traffic));
  const divergenceLoss = (divergence: Traced): Traced => {
    const advantage = sub(stopGradient(log(add(divergence, MIN_DIVERGENCE))), forecast);
    const forecastLoss = mul(square(advantage), FORECAST_WEIGHT);
    const policyGradient = (): Traced => mul(stopGradient(advantage), sum(mul(picks, logSoftmax(logits))));
    return mul(estimator === 'reinforce' ? add(forecastLoss, policyGradient()) : forecastLoss, draw.isControlled);
  };
  if (estimator === 'reinforce') return { ...shared, divergenceLoss };
  const soft = softmax(div(scores, draw.temperature));
  const gain = stopGradient(exp(neg(maximum(forecast, Math.log(MIN_DIVERGENCE)))));
  return { ...shared, divergenceLoss, picks: add(picks, mul(sub(soft, stopGradient(soft)), gain)) };
}

/** The controller within a step of training: the profile that it picks, and the terms that it learns from. */
import type { TracedValues } from '../../../nn/hook.js';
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
import { aimsOf, forecastOf, logitsOf } from './controller.js';
import type { Menu } from './menus.js';
import type { ElasticCompressionOptions } from './options.js';
import type { Draw } from './sampling.js';

export interface Policy {
  /** `[menu, entry]`, one-hot: the profile under which the model runs. */
  readonly picks: Traced;
  /** These need no run of the model, so every step has them for a whole ladder of budgets. `drifts` has one for each. */
  readonly drifts: Traced;
  readonly budget: Traced;
  readonly monotonicity: Traced;
  /** What teaches it to lower the divergence, given that of its `picks`. */
  lesson(divergence: Traced): Traced;
}

/** A budget that is missed by this much, in the logarithm, costs the whole weight of its penalty. */
const BUDGET_SLACK = 0.2;
/** A divergence below this is no longer worth lowering. */
const MIN_DIVERGENCE = 1e-4;
const FORECAST_WEIGHT = 0.01;

const falls = (aim: Traced): Traced => sum(relu(sub(slice(aim, { stop: -1 }), slice(aim, { start: 1 }))), { axis: 1 });

/** Each estimator follows the logarithm of the divergence, so that a loose budget teaches as much as a tight one. */
export function policyOf(
  menus: readonly Menu[],
  parameters: TracedValues,
  draw: Draw<Traced>,
  estimator: ElasticCompressionOptions['estimator'] = 'linearized',
): Policy {
  const aims = aimsOf(menus, parameters, draw.budgets, draw.traffic);
  const ladder = logitsOf(menus, aims);
  const [chances, logits] = [softmax(ladder), einsum('b,bme->me', draw.applied, ladder)];
  const expected = (table: Traced): Traced => einsum('bme,me->b', chances, table);
  const scores = add(logits, draw.gumbels);
  const picks = equal(reshape(argmax(scores, { axis: 1 }), [-1, 1]), iota(scores.shape[1]));
  const shared = {
    picks,
    drifts: expected(draw.drifts),
    budget: mean(square(div(log(div(expected(draw.costs), draw.limits)), BUDGET_SLACK))),
    monotonicity: mean(add(falls(aims.level), falls(aims.bits))),
  };
  if (estimator === 'linearized') return { ...shared, lesson: () => mean(log(maximum(expected(draw.errors), 1e-30))) };

  const forecast = matmul(draw.applied, forecastOf(parameters, draw.budgets, draw.traffic));
  const lesson = (divergence: Traced): Traced => {
    const surprise = sub(stopGradient(log(add(divergence, MIN_DIVERGENCE))), forecast);
    const miss = mul(square(surprise), FORECAST_WEIGHT);
    const blame = (): Traced => mul(stopGradient(surprise), sum(mul(picks, logSoftmax(logits))));
    return mul(estimator === 'reinforce' ? add(miss, blame()) : miss, draw.isControlled);
  };
  if (estimator === 'reinforce') return { ...shared, lesson };
  const soft = softmax(div(scores, draw.temperature));
  const gain = stopGradient(exp(neg(maximum(forecast, Math.log(MIN_DIVERGENCE)))));
  return { ...shared, lesson, picks: add(picks, mul(sub(soft, stopGradient(soft)), gain)) };
}

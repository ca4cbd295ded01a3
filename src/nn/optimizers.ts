/** Optimizers, and schedules for their learning rates. */
import { EinloomError } from '../base/errors.js';
import { checkCount, checkOptions } from '../base/options.js';
import { describeValue } from '../base/tensor.js';
import { add, div, expm1, mul, neg, sqrt, square, sub } from '../ops/elementwise.js';
import type { Traced } from '../runtime/trace/traced.js';

/** The learning rate of each step, counted from 0 over all the training that a model has had with this optimizer. */
export type Schedule = (step: number) => number;

/** One parameter with its optimizer's tensors, before or after a step. */
export interface Update {
  /** Its value. */
  readonly parameter: Traced;
  /** The optimizer's own tensors for this parameter, in the order of their names. They start as zeros. */
  readonly slots: readonly Traced[];
}

/** A rule for updating parameters, which `fit` traces into its kernel. */
export interface Optimizer {
  /** A model's training state is taken up again only by an optimizer of the same name. */
  readonly name: string;
  /** The names of the tensors that it keeps for each parameter. */
  readonly slots: readonly string[];
  /** A constant, or a function of the step. */
  readonly learningRate: number | Schedule;
  /**
   * Traces one step for one parameter, and gives its new value and slots.
   *
   * @param old The parameter and its slots before the step.
   * @param gradient That of the loss, for this parameter.
   * @param now The learning `rate`, and the `step`, which counts from 0. Both are scalars.
   */
  update(old: Update, gradient: Traced, now: { readonly rate: Traced; readonly step: Traced }): Update;
}

/** The options of `sgd`. */
export interface SgdOptions {
  /** 0.01 by default. */
  learningRate?: number | Schedule;
  /** 0 by default. */
  momentum?: number;
  /** Times the parameter, it is added to the gradient; 0 by default. */
  weightDecay?: number;
}

/** The options of `adam` and `adamW`. */
export interface AdamOptions {
  /** 0.001 by default. */
  learningRate?: number | Schedule;
  /** How slowly the mean of the gradient moves; 0.9 by default. */
  beta1?: number;
  /** How slowly its mean square moves; 0.999 by default. */
  beta2?: number;
  /** 1e-8 by default. */
  epsilon?: number;
  /**
   * For `adam` it joins the gradient, and is 0 by default. For `adamW` it shrinks the parameter itself, and is 0.01.
   */
  weightDecay?: number;
}

function checkRanges(values: Readonly<Record<string, unknown>>, below = Infinity): void {
  for (const [name, value] of Object.entries(values)) {
    const isInRange = typeof value === 'number' && value >= 0 && value < below;
    const isSchedule = name === 'learningRate' && typeof value === 'function';
    if (isInRange || isSchedule) continue;
    const range = below < Infinity ? `from 0 up to ${below}` : 'from 0 up';
    throw new EinloomError('argument', `\`${name}\` must be a number ${range}, but is ${describeValue(value)}.`);
  }
}

const decayed = (gradient: Traced, parameter: Traced, decay: number): Traced =>
  decay > 0 ? add(gradient, mul(parameter, decay)) : gradient;

/**
 * The optimizer of stochastic gradient descent: `velocity = momentum * velocity + gradient`.
 *
 * @param options The `learningRate`, the `momentum` and the `weightDecay`.
 * @example
 * const optimizer = sgd({ learningRate: 0.1, momentum: 0.9 }); // for `fit`
 */
export function sgd(options: SgdOptions = {}): Optimizer {
  checkOptions(options, ['learningRate', 'momentum', 'weightDecay'], 'sgd');
  const { learningRate = 0.01, momentum = 0, weightDecay = 0 } = options;
  checkRanges({ learningRate, weightDecay });
  checkRanges({ momentum }, 1);
  return {
    name: 'sgd',
    slots: momentum > 0 ? ['velocity'] : [],
    learningRate,
    update({ parameter, slots: old }, gradient, { rate }) {
      const direction = decayed(gradient, parameter, weightDecay);
      const slots = old.map((velocity) => add(mul(velocity, momentum), direction));
      return { parameter: sub(parameter, mul(slots[0] ?? direction, rate)), slots };
    },
  };
}

function adaptive(name: 'adam' | 'adamW', options: AdamOptions): Optimizer {
  checkOptions(options, ['learningRate', 'beta1', 'beta2', 'epsilon', 'weightDecay'], name);
  const {
    learningRate = 0.001,
    beta1 = 0.9,
    beta2 = 0.999,
    epsilon = 1e-8,
    weightDecay = name === 'adam' ? 0 : 0.01,
  } = options;
  checkRanges({ learningRate, epsilon, weightDecay });
  checkRanges({ beta1, beta2 }, 1);
  const movingAverage = (old: Traced, value: Traced, beta: number): Traced => add(old, mul(sub(value, old), 1 - beta));
  // 1 - beta^t, which cancels badly in f32 when it is written so.
  const biasCorrection = (beta: number, step: Traced): Traced =>
    neg(expm1(mul(add(step, 1), Math.log(Math.max(beta, 1e-30)))));
  return {
    name,
    slots: ['mean', 'meanSquare'],
    learningRate,
    update({ parameter, slots }, gradient, { rate, step }) {
      const direction = decayed(gradient, parameter, name === 'adam' ? weightDecay : 0);
      const mean = movingAverage(slots[0], direction, beta1);
      const meanSquare = movingAverage(slots[1], square(direction), beta2);
      // The corrections for starting at zero go into two scalars, which leaves one root and one division an element.
      const root = sqrt(biasCorrection(beta2, step));
      const change = mul(
        div(mean, add(sqrt(meanSquare), mul(root, epsilon))),
        div(mul(rate, root), biasCorrection(beta1, step)),
      );
      const shrunk = name === 'adamW' ? mul(parameter, sub(1, mul(rate, weightDecay))) : parameter;
      return { parameter: sub(shrunk, change), slots: [mean, meanSquare] };
    },
  };
}

/**
 * The Adam optimizer (Kingma and Ba), which scales each parameter's step by the recent size of its gradient.
 *
 * @param options The `learningRate`, and how slowly the averages move.
 * @example
 * const optimizer = adam({ learningRate: 0.01 }); // for `fit`
 */
export function adam(options: AdamOptions = {}): Optimizer {
  return adaptive('adam', options);
}

/**
 * The Adam optimizer with decoupled weight decay (Loshchilov and Hutter).
 *
 * @param options As for `adam`. `weightDecay` shrinks the parameter itself.
 * @example
 * const optimizer = adamW({ learningRate: 0.001, weightDecay: 0.05 }); // for `fit`
 */
export function adamW(options: AdamOptions = {}): Optimizer {
  return adaptive('adamW', options);
}

/**
 * A learning rate that rises evenly, then falls along a cosine, and then stays. Give it to an optimizer as
 * `learningRate`.
 *
 * @param peak The highest rate.
 * @param options It reaches `peak` after `warmup` steps, and `least` at step `steps`. `warmup` and `least` are 0 by
 *   default.
 * @example
 * const learningRate = cosineSchedule(0.1, { steps: 100 });
 * [0, 50, 100].map(learningRate); // => [0.1, 0.05, 0]
 */
export function cosineSchedule(peak: number, options: { steps: number; warmup?: number; least?: number }): Schedule {
  checkOptions(options, ['steps', 'warmup', 'least'], 'cosineSchedule');
  const { steps, warmup = 0, least = 0 } = options;
  checkRanges({ peak, least });
  checkCount(steps ?? null, 1, 'steps');
  checkCount(warmup, 0, 'warmup', steps - 1);
  return (step) => {
    const fallen = Math.min(1, (step - warmup) / (steps - warmup));
    return step < warmup
      ? (peak * (step + 1)) / warmup
      : least + ((peak - least) * (1 + Math.cos(Math.PI * fallen))) / 2;
  };
}

/**
 * A learning rate that drops at regular intervals. Give it to an optimizer as `learningRate`.
 *
 * @param first The rate at the start.
 * @param options It is multiplied by `factor`, 0.1 by default, after `every` so many steps.
 * @example
 * const learningRate = stepSchedule(1, { every: 10, factor: 0.5 });
 * [0, 10, 20].map(learningRate); // => [1, 0.5, 0.25]
 */
export function stepSchedule(first: number, options: { every: number; factor?: number }): Schedule {
  checkOptions(options, ['every', 'factor'], 'stepSchedule');
  const { every, factor = 0.1 } = options;
  checkRanges({ first, factor });
  checkCount(every ?? null, 1, 'every');
  return (step) => first * factor ** Math.floor(step / every);
}

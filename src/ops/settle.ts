import type { FloatType } from '../ir/dtype.js';
import { EinloomError } from '../ir/errors.js';
import type { Expression } from '../ir/notation/einsum.js';
import { checkChoice, checkOptions } from '../ir/options.js';
import { checkShape, describeValue } from '../ir/tensor.js';
import type { Objective, Order } from '../plan/network.js';
import type { Path } from '../plan/path.js';
import { findOrder, orderFromPath } from '../plan/search.js';
import { Contraction, type Job, type Problem, problemOf, withinMemory } from '../runtime/contraction.js';

export interface PlanOptions {
  /** The sizes of indices that the shapes leave open, such as the members of a group. */
  sizes?: Record<string, number>;
  /** The type that the contraction is computed in; `f32` by default. */
  dtype?: FloatType;
  /** `flops` minimises multiply-adds. `time`, the default, also charges for memory traffic and badly filled tiles. */
  objective?: Objective;
  /** The search returns its best order by this time. */
  timeBudgetMs?: number;
  /** The most effort to spend on a large network. With a seed, it gives the same order on every machine. */
  iterations?: number;
  /** For the randomised search of large networks; 0 by default. */
  seed?: number;
  /** An order to use without searching, as `numpy.einsum_path` and opt_einsum give it. */
  path?: Path;
  /** The most bytes that a run may use beside the operands and the result. It is met by slicing. */
  memoryLimit?: number;
}

export const PLAN_OPTIONS = ['sizes', 'objective', 'timeBudgetMs', 'iterations', 'seed', 'path', 'memoryLimit'];

export function checkedProblem({ expression, shapes, sizes, dtype }: Job): Problem {
  if (!Array.isArray(shapes)) {
    throw new EinloomError('argument', `plan takes a list of shapes, but was given ${describeValue(shapes)}.`);
  }
  for (const [at, shape] of shapes.entries()) checkShape(shape, `Operand ${at}`);
  checkChoice(dtype, ['f32', 'f64'], 'dtype');
  const problem = problemOf({ expression, shapes, sizes, dtype });
  return { ...problem, job: JSON.parse(JSON.stringify(problem.job)) };
}

export function settle(
  expression: Expression,
  shapes: Job['shapes'],
  options: PlanOptions,
): Pick<Order, 'optimal' | 'iterations'> & { contraction: Contraction } {
  const start = performance.now();
  checkOptions(options, [...PLAN_OPTIONS, 'dtype'], 'plan');
  const { sizes, dtype = 'f32', objective, seed, iterations, timeBudgetMs, path, memoryLimit = Infinity } = options;
  checkChoice(objective, ['time', 'flops'], 'objective');
  if (typeof memoryLimit !== 'number' || !(memoryLimit >= 0)) {
    throw new EinloomError(
      'argument',
      `\`memoryLimit\` must be a number of bytes, but is ${describeValue(memoryLimit)}.`,
    );
  }
  const problem = checkedProblem({ expression, shapes, sizes, dtype });
  const { network } = problem.labelled;
  // Reading the expression is on the budget too, and so is as much again for making the plan from the order.
  const left =
    (timeBudgetMs as number) > 0
      ? Math.max(0, (timeBudgetMs as number) - 2 * (performance.now() - start))
      : timeBudgetMs;
  const order = path
    ? orderFromPath(network, path)
    : findOrder(network, { objective, seed, iterations, timeBudgetMs: left });
  const whole = new Contraction(problem, order);
  const effort = path || timeBudgetMs !== undefined ? 0 : iterations;
  const fitted =
    memoryLimit < Infinity ? withinMemory(whole, memoryLimit, { objective, seed, iterations: effort }) : whole;
  return { contraction: fitted, optimal: order.optimal && fitted === whole, iterations: order.iterations };
}

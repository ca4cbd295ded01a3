import type { Planner } from '../codegen/order.js';
import { EinloomError } from '../ir/errors.js';
import type { Node } from '../ir/node.js';
import { buildEinsum, type Expression } from '../ir/notation/einsum.js';
import { checkChoice, checkOptions } from '../ir/options.js';
import { findOrder, followPath } from '../plan/search.js';
import { applyWith, isComposite, isTracing, NO_MATH, type Result, type Value } from '../runtime/lift.js';
import { Traced } from '../runtime/traced.js';
import type { PlanOptions } from './plan.js';

/** On traced values only `sizes` applies, since `compile` plans the whole program. */
export type EinsumOptions = Omit<PlanOptions, 'dtype' | 'memoryLimit'>;

export const EINSUM_OPTIONS = ['sizes', 'objective', 'timeBudgetMs', 'iterations', 'seed', 'path'];

const SLICING = 'plan(expression, shapes, { memoryLimit }).run(operands) works in slices.';

function isOptions(value: unknown): value is EinsumOptions {
  if (typeof value !== 'object' || value === null || 'data' in value || 'shape' in value) return false;
  return !(value instanceof Traced || Array.isArray(value) || ArrayBuffer.isView(value));
}

function plannerFor(options: EinsumOptions, operands: readonly Value[]): Planner {
  if ('memoryLimit' in options) throw new EinloomError('argument', `einsum has no memory limit, but ${SLICING}`);
  checkOptions(options, isTracing(operands) ? ['sizes'] : EINSUM_OPTIONS, 'einsum');
  checkChoice(options.objective, ['time', 'flops'], 'objective');
  const { path } = options;
  if (!path) return (network) => findOrder(network, options);
  // A path refers to the operands as written, which a factorized or a scaled operand replaces by its factors.
  if (!operands.some((operand) => isComposite(operand) || Object(operand).scale))
    return followPath(path, operands.length);
  throw new EinloomError(
    'argument',
    'einsum takes no `path` with a factorized or scaled operand. Pass its factors as operands.',
  );
}

/** Multiplies the operands and sums over the indices that the result lacks, in the best order. */
export function einsum<T extends Value[]>(expression: Expression, ...operands: T): Result<T[number]>;
export function einsum<T extends Value[]>(
  expression: Expression,
  ...operands: [...T, EinsumOptions]
): Result<T[number]>;
export function einsum(expression: Expression, ...args: (Value | EinsumOptions)[]): Result<Value> {
  const options = isOptions(args[args.length - 1]) ? (args.pop() as EinsumOptions) : undefined;
  const operands = args as Value[];
  const planner = options && plannerFor(options, operands);
  const key =
    typeof expression === 'string' && !options ? `=${expression}` : `einsum${JSON.stringify([expression, options])}`;
  const build = (...nodes: Node[]): Node[] => [buildEinsum(expression, nodes, options?.sizes)];
  try {
    return applyWith(NO_MATH, { key, build, planner }, operands)[0];
  } catch (error) {
    if (!(error instanceof EinloomError && error.code === 'memory' && operands.length > 2)) throw error;
    throw new EinloomError('memory', `${error.message} If the operands and the result fit, ${SLICING}`);
  }
}

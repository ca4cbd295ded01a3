import { buildEinsum, type Expression } from '../ir/notation/einsum.js';
import { checkChoice, checkOptions } from '../ir/options.js';
import type { Objective } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import { apply, type Result, type Value } from '../runtime/lift.js';
import { Traced } from '../runtime/traced.js';

export interface EinsumOptions {
  /** The sizes of indices that the operands' shapes leave open, such as the members of a group. */
  sizes?: Record<string, number>;
  /** What the order of contractions should minimise; `time` by default. */
  objective?: Objective;
}

function isOptions(value: unknown): value is EinsumOptions {
  if (typeof value !== 'object' || value === null || 'data' in value || 'shape' in value) return false;
  return !(value instanceof Traced || Array.isArray(value) || ArrayBuffer.isView(value));
}

/** Multiplies the operands and sums over the indices that the result lacks, in the best order. */
export function einsum<T extends Value[]>(expression: Expression, ...operands: T): Result<T[number]>;
export function einsum<T extends Value[]>(
  expression: Expression,
  ...operands: [...T, EinsumOptions]
): Result<T[number]>;
export function einsum(expression: Expression, ...operands: (Value | EinsumOptions)[]): Result<Value> {
  const options = isOptions(operands[operands.length - 1]) ? (operands.pop() as EinsumOptions) : undefined;
  if (options) {
    checkOptions(options, ['sizes', 'objective'], 'einsum');
    checkChoice(options.objective, ['time', 'flops'], 'objective');
  }
  const isBare = typeof expression === 'string' && !options;
  return apply(
    {
      key: isBare ? `=${expression}` : `einsum${JSON.stringify([expression, options])}`,
      build: (...nodes) => [buildEinsum(expression, nodes, options?.sizes)],
      planner: (network) => findOrder(network, { objective: options?.objective }),
    },
    operands as Value[],
  )[0];
}

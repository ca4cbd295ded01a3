import { ARRAYS, BYTES, promote } from '../ir/dtype.js';
import { EinloomError } from '../ir/errors.js';
import type { Node } from '../ir/node.js';
import { buildEinsum, type Expression } from '../ir/notation/einsum.js';
import { checkChoice, checkOptions } from '../ir/options.js';
import { formatShape } from '../ir/size.js';
import { checkTensor, elementCount, type Tensor } from '../ir/tensor.js';
import { formatBytes } from '../ir/units.js';
import { findOrder } from '../plan/search.js';
import { BoundedCache } from '../runtime/cache.js';
import { type Contraction, problemOf } from '../runtime/contraction.js';
import { applyWith, expand, isComposite, isTracing, NO_MATH, type Result, type Value } from '../runtime/lift.js';
import { canSlice } from '../runtime/slices.js';
import { Traced } from '../runtime/traced.js';
import { MAX_HEAP_BYTES } from '../runtime/wasm/heap.js';
import { PLAN_OPTIONS, type PlanOptions, settle } from './settle.js';

/** On traced values only `sizes` applies, since `compile` plans the whole program. */
export type EinsumOptions = Omit<PlanOptions, 'dtype'>;

/** What a contraction that is too large for WebAssembly is sliced down to. The heap never shrinks, so it is modest. */
const SLICED_BYTES = 1 << 30;

const plans = new BoundedCache<Contraction>(64);

function isOptions(value: unknown): value is EinsumOptions {
  if (typeof value !== 'object' || value === null || 'data' in value || 'shape' in value) return false;
  return !(value instanceof Traced || Array.isArray(value) || ArrayBuffer.isView(value));
}

/** A path and slices refer to the operands as written, which a factorized operand replaces by its factors. */
function plannedOnFactors(expression: Expression, values: readonly Value[], options: EinsumOptions): Tensor {
  const { sizes, path, memoryLimit, ...search } = options;
  if (path !== undefined || memoryLimit !== undefined) {
    const problem = `einsum takes no \`${path === undefined ? 'memoryLimit' : 'path'}\` with a factorized operand`;
    throw new EinloomError('argument', `${problem}. Pass its factors as operands.`);
  }
  checkChoice(search.objective, ['time', 'flops'], 'objective');
  const key = `einsum${JSON.stringify([expression, options])}`;
  const build = (...nodes: Node[]): Node[] => [buildEinsum(expression, nodes, sizes)];
  return applyWith(NO_MATH, { key, build, planner: (network) => findOrder(network, search) }, values)[0] as Tensor;
}

/** As `plan` would, on plain tensors. */
function planned(expression: Expression, values: readonly Value[], options: EinsumOptions): Tensor {
  if (values.some(isComposite)) return plannedOnFactors(expression, values, options);
  const dtype = promote(
    values.flatMap((value, at) => (typeof value === 'number' ? [] : checkTensor(value, `Operand ${at}`))),
  );
  const operands = values.map((value): Tensor => {
    if (typeof value === 'number') return { data: ARRAYS[dtype].of(value), shape: [] };
    return (value as Tensor).data.BYTES_PER_ELEMENT < 4 ? expand(value as Tensor) : (value as Tensor);
  });
  const shapes = operands.map(({ shape }) => shape);
  const key = JSON.stringify([expression, shapes, dtype, options]);
  const found = plans.get(key) ?? plans.add(key, settle(expression, shapes, { ...options, dtype }).contraction, 1);
  return found.run(operands);
}

/** Slicing helps when the operands and the result fit in memory, and only the intermediates do not. */
function sliced(expression: Expression, values: readonly Value[], options: EinsumOptions, error: EinloomError): Tensor {
  const shapes = values.map((value) => (typeof value === 'number' ? [] : (value.shape as number[])));
  const { node } = problemOf({ expression, shapes, sizes: options.sizes, dtype: 'f32' });
  const dtype = promote(values.flatMap((value) => (typeof value === 'number' ? [] : checkTensor(value, ''))));
  const bytes = elementCount(node.shape as number[]) * BYTES[dtype];
  if (bytes > MAX_HEAP_BYTES) {
    const result = `The result, of shape ${formatShape(node.shape)}, needs ${formatBytes(bytes)}`;
    throw new EinloomError('memory', `${result}, but a tensor can have at most 4 GiB.`);
  }
  if (!canSlice(node)) throw error;
  return planned(expression, values, {
    ...options,
    memoryLimit: Math.min(SLICED_BYTES, options.memoryLimit ?? Infinity),
  });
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
  if (options) checkOptions(options, isTracing(operands) ? ['sizes'] : PLAN_OPTIONS, 'einsum');
  const key =
    typeof expression === 'string' && !options ? `=${expression}` : `einsum${JSON.stringify([expression, options])}`;
  try {
    if (options && Object.keys(options).some((name) => name !== 'sizes')) return planned(expression, operands, options);
    return applyWith(
      NO_MATH,
      { key, build: (...nodes) => [buildEinsum(expression, nodes, options?.sizes)] },
      operands,
    )[0];
  } catch (error) {
    const isTooLarge = error instanceof EinloomError && error.code === 'memory' && !isTracing(operands);
    if (!isTooLarge || operands.some(isComposite) || (options?.memoryLimit ?? Infinity) <= SLICED_BYTES) throw error;
    return sliced(expression, operands, options ?? {}, error);
  }
}

import { BoundedCache } from '../base/cache.js';
import { ARRAYS, BYTES, isStoredType, resultType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice, checkFlag, checkOptions } from '../base/options.js';
import { checkAnyTensor, elementCount, type Tensor } from '../base/tensor.js';
import { formatBytes } from '../base/units.js';
import type { Planner } from '../codegen/order/order.js';
import type { Node } from '../ir/node.js';
import { buildEinsumIn, type Expression } from '../ir/notation/einsum.js';
import { formatShape } from '../ir/size.js';
import { findOrder, followPath } from '../plan/search.js';
import { checkBackendOptions } from '../runtime/eager.js';
import { exponentOf, type RescaledTensor, rescaling, withLogScale } from '../runtime/rescale.js';
import { type ContractionJob, labelJob } from '../runtime/slices/contraction.js';
import { checkSemiring } from '../runtime/slices/saved.js';
import { canSlice } from '../runtime/slices/slicing.js';
import {
  applyWith,
  expand,
  isComposite,
  isTracing,
  LOG_MATH,
  NO_MATH,
  nativeValues,
  type Operation,
  type Result,
  type Value,
} from '../runtime/trace/lift.js';
import type { Contracted, Promoted, ResultTensor } from '../runtime/trace/result-types.js';
import { Traced } from '../runtime/trace/traced.js';
import { MAX_HEAP_BYTES } from '../runtime/wasm/heap.js';
import { EINSUM_OPTIONS, type Plan, type PlanOptions, plan } from './plan.js';

/** On traced values only `sizes` and `semiring` apply, since `compile` plans the whole program. */
export type EinsumOptions = Omit<PlanOptions, 'dtype'>;

/** What a contraction that is too large for WebAssembly is sliced down to. The heap never shrinks, so it is modest. */
const SLICED_BYTES = 2 ** 30;

const slicedPlans = new BoundedCache<Plan>(64);

export function isOptions(value: unknown): value is EinsumOptions {
  if (typeof value !== 'object' || value === null || 'data' in value || 'shape' in value || 'then' in value)
    return false;
  return !(value instanceof Traced || Array.isArray(value) || ArrayBuffer.isView(value));
}

function plannerFor(options: EinsumOptions, operands: readonly Value[]): Planner {
  checkOptions(options, isTracing(operands) ? ['sizes', 'semiring'] : EINSUM_OPTIONS, 'einsum');
  checkChoice(options.objective, ['time', 'flops'], 'objective');
  checkFlag(options.rescale, 'rescale');
  checkSemiring(options);
  checkBackendOptions(options);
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

/** The operands as plain tensors, which is what slices are cut from, and the type that they are contracted in. */
export function plainOperands(given: readonly Value[]): { operands: Tensor[]; dtype: ContractionJob['dtype'] } {
  const values = nativeValues(given);
  if (values.some(isComposite)) {
    const problem = 'einsum takes no `memoryLimit` with a factorized operand';
    throw new EinloomError('argument', `${problem}. Pass its factors as operands.`);
  }
  const types = values.map((value, at) =>
    typeof value === 'number' ? undefined : checkAnyTensor(value, `Operand ${at}`),
  );
  const dtype = resultType(types.filter((type) => type !== undefined));
  const operands = values.map((value, at): Tensor => {
    if (typeof value === 'number') return { data: ARRAYS[dtype].of(value), shape: [] };
    return isStoredType(types[at] ?? dtype) ? expand(value as Tensor) : (value as Tensor);
  });
  return { operands, dtype };
}

/** Runs the einsum as `plan` would, in as many slices as `options.memoryLimit` needs. */
function runSliced(expression: Expression, values: readonly Value[], options: EinsumOptions): Tensor {
  const { operands, dtype } = plainOperands(values);
  const shapes = operands.map(({ shape }) => shape);
  // JSON writes both NaN, which is refused, and Infinity as null.
  const key = JSON.stringify([expression, shapes, dtype, options, String(options.memoryLimit)]);
  const found = slicedPlans.get(key) ?? slicedPlans.add(key, plan(expression, shapes, { ...options, dtype }), 1);
  return found.runSync(operands);
}

function runRescaled(operation: Operation, values: readonly Value[]): RescaledTensor {
  const [result, ...units] = applyWith(NO_MATH, rescaling(operation), values) as Tensor[];
  return withLogScale({ ...result, exponent: exponentOf(units) });
}

/** Whether slices would get round a lack of memory. Refuses a result that is itself too large. */
function gainsFromSlicing(expression: Expression, values: readonly Value[], sizes: ContractionJob['sizes']): boolean {
  if (isTracing(values) || values.some(isComposite)) return false;
  const { operands, dtype } = plainOperands(values);
  const { node } = labelJob({ expression, shapes: operands.map(({ shape }) => shape), sizes, dtype });
  const bytes = elementCount(node.shape as number[]) * BYTES[dtype];
  if (bytes <= MAX_HEAP_BYTES) return canSlice(node);
  const result = `The result needs ${formatBytes(bytes)} for its shape ${formatShape(node.shape)}`;
  throw new EinloomError('memory', `${result}, but WebAssembly has 4 GiB. Compute it in parts.`);
}

/**
 * Multiplies tensors and sums over the indices that the result lacks, as NumPy's `einsum` does. It plans the order of
 * the products, compiles a kernel, and keeps that for the next call.
 *
 * A product of many tensors can leave the range of its type, and then gives Infinity, NaN or 0. With `rescale: true` it
 * does not, and its value is `data * exp(logScale)`.
 *
 * @param expression Names the axes of each operand and of the result: `'ij,jk->ik'`, `'[row, k], [k] -> [row]'` or
 *   `{ inputs: [[0, 1], [1]], output: [0] }`.
 * @param operands The tensors, and then any options, such as `memoryLimit`, `semiring` or `rescale`.
 * @example
 * const a = tensor([[1, 2], [3, 4]]);
 * einsum('ij,jk->ik', a, a); // => [[7, 10], [15, 22]]
 * einsum('ii->', a); // => 5
 * einsum('ij,jk->ik', a, a, { semiring: 'min-plus' }); // => [[2, 3], [4, 5]]
 */
export function einsum<T extends Value[]>(expression: Expression, ...operands: T): Result<T[number], Contracted<T>>;
export function einsum<T extends Value[]>(
  expression: Expression,
  ...operands: [...T, EinsumOptions & { rescale: true }]
): RescaledTensor & ResultTensor<Promoted<T>>;
export function einsum(expression: Expression, ...operands: TensorLike[]): Tensor;
export function einsum<T extends Value[]>(
  expression: Expression,
  ...operands: [...T, EinsumOptions]
): Result<T[number], Contracted<T>>;
export function einsum(expression: Expression, ...args: (Value | TensorLike | EinsumOptions)[]): Result<Value> {
  const options = isOptions(args[args.length - 1]) ? (args.pop() as EinsumOptions) : undefined;
  const operands = args as Value[];
  const planner = options && plannerFor(options, operands);
  const key =
    typeof expression === 'string' && !options ? `=${expression}` : `einsum${JSON.stringify([expression, options])}`;
  const build = (...nodes: Node[]): Node[] => [buildEinsumIn(options?.semiring, expression, nodes, options?.sizes)];
  const limit = options?.memoryLimit;
  try {
    if (options && limit !== undefined && limit !== Infinity) return runSliced(expression, operands, options);
    const operation = { key, build, planner, on: options };
    return options?.rescale ? runRescaled(operation, operands) : applyWith(LOG_MATH, operation, operands)[0];
  } catch (error) {
    const isTooLarge = error instanceof EinloomError && error.code === 'memory' && (limit ?? Infinity) > SLICED_BYTES;
    if (!isTooLarge || options?.backend === 'native' || !gainsFromSlicing(expression, operands, options?.sizes))
      throw error;
    return runSliced(expression, operands, { ...options, memoryLimit: SLICED_BYTES });
  }
}

/** Makes one function over nodes into an op: it extends the trace on traced values, and runs at once on tensors. */

import { BoundedCache } from '../../base/cache.js';
import { ARRAYS, type DType, type ElementType, isStoredType, promote } from '../../base/dtype.js';
import { asTensor, type Native } from '../../base/foreign.js';
import {
  checkAnyTensor,
  isForeign,
  type ReadonlyStoredTensor,
  type ReadonlyTensor,
  type StoredTensor,
  type Tensor,
  tensorOf,
} from '../../base/tensor.js';
import type { MathLibrary } from '../../codegen/cpu/emit/elementwise.js';
import { exp } from '../../codegen/cpu/math/exponential.js';
import { MATH } from '../../codegen/cpu/math/library.js';
import { log } from '../../codegen/cpu/math/logarithm.js';
import type { Planner } from '../../codegen/order/order.js';
import { cast, constant, copyIfOlder, input, nodeCount, scalar } from '../../ir/build.js';
import type { InputNode, Node } from '../../ir/node.js';
import type { Program } from '../../ir/program.js';
import { findOrder } from '../../plan/search.js';
import type { CpuExecutable, Data } from '../backend.js';
import { NO_DIMS, scaleOf } from '../checks.js';
import { type BackendOptions, backendKey, startNow } from '../eager.js';
import { Composite } from './composite.js';
import type { ResultTensor } from './result-types.js';
import { scaled } from './scales.js';
import { Traced } from './traced.js';

/** What ops accept. A number is a scalar that takes the float type of the tensors beside it. */
export type Value = Tensor | StoredTensor | ReadonlyTensor | ReadonlyStoredTensor | Traced | Composite | number;

/** The factors of a factorized operand. Any other operand is its own. */
export type FactorsOf<T> = T extends Composite<infer F> ? F : T;

/**
 * What an op gives for arguments of the types `T`: a traced value if any of them is one, or else a tensor of the element
 * type `D`.
 */
export type Result<T, D extends DType = DType> = [Extract<FactorsOf<T>, Traced>] extends [never]
  ? ResultTensor<D>
  : [Traced | Tensor] extends [FactorsOf<T>]
    ? Traced | ResultTensor<D>
    : // The second adds nothing to the first, but lets generic code write `add(a, b) as T`.
      Traced | Extract<T, Traced>;

type Concrete = Tensor | StoredTensor | number;

export interface Operation {
  /** Identifies `build`: calls with equal keys, shapes and types share one kernel. */
  readonly key: string;
  /** Not called for a kernel that is cached. */
  build(...nodes: Node[]): readonly Node[];
  readonly planner?: Planner;
  /** A pass over the whole program, for a run on tensors. */
  transform?(program: Program): Program;
  /** Where it runs on tensors. The options have been checked. */
  readonly on?: BackendOptions;
}

interface Compiled {
  readonly executable: CpuExecutable;
  /** The type of the operands that are numbers. */
  readonly float: DType;
  readonly results: readonly Pick<Node, 'shape' | 'dtype'>[];
}

/** The cache holds 512 kernels, and fewer when they keep large constants. */
const KERNEL_WEIGHT = 1 << 17;
const kernels = new BoundedCache<Compiled>(512 * KERNEL_WEIGHT, ({ executable }) => executable.dispose());

const titleOf = (at: number): string => `Operand ${at}`;
const TITLES = Array.from({ length: 16 }, (_, at) => titleOf(at));

/** The values, with the tensors of other libraries made plain. */
export function nativeValues(values: readonly Value[]): readonly Native<Value>[] {
  if (!values.some(isForeign)) return values as readonly Native<Value>[];
  return values.map((value, at) => asTensor(value, titleOf(at)));
}

function typeOf(value: Value, at: number): ElementType | undefined {
  if (typeof value === 'number') return undefined;
  return value instanceof Traced ? value.dtype : checkAnyTensor(value, TITLES[at] ?? titleOf(at));
}

function numberType(types: readonly (ElementType | undefined)[]): DType {
  return promote(types.filter((type) => type !== undefined));
}

export const isComposite = (value: unknown): value is Composite => value instanceof Composite;

const factorsOf = (value: Value): readonly Value[] => (isComposite(value) ? value.factors : [value]);

/** A node for each value, from the nodes of all their factors. */
function assembled(values: readonly Value[], factors: readonly Node[]): Node[] {
  const rest = [...factors];
  return values.map((value) => {
    const own = rest.splice(0, factorsOf(value).length);
    return isComposite(value) ? value.build(own) : own[0];
  });
}

/** The same operation, taking the factors of each composite value in its place. */
function onFactors(operation: Operation, values: readonly Value[]): Operation {
  const key = operation.key + JSON.stringify(values.map((value) => (isComposite(value) ? value.key : '')));
  const { open } = values.find(isComposite) as Composite;
  const build = (...factors: Node[]): Node[] => {
    const nodes = assembled(values, factors);
    // An identity gives its factor back, which may be a contraction whose gradient is wanted.
    const networks = nodes.filter((node) => node.kind === 'contract' && !factors.includes(node));
    return open(operation.build(...nodes), nodes, new Set(networks));
  };
  return { ...operation, key, build };
}

/** The values of a stored tensor. */
export const expand = (value: Tensor | StoredTensor): Tensor =>
  applyWith(NO_MATH, { key: 'expand', build: (node) => [node] }, [value])[0];

/** The nodes for values inside a trace. A tensor becomes a constant. */
export function nodesFor(given: readonly Value[]): Node[] {
  const values = nativeValues(given);
  if (values.some(isComposite)) return assembled(values, nodesFor(values.flatMap(factorsOf)));
  const types = values.map(typeOf);
  const float = numberType(types);
  return values.map((value, at) => {
    if (value instanceof Traced) return value.node;
    if (typeof value === 'number') return scalar(value, float);
    const isStored = isStoredType(types[at] as ElementType);
    const { data, shape } = (isStored ? expand(value as StoredTensor) : value) as Tensor;
    return constant(data, [...shape], isStored ? 'f32' : (types[at] as DType));
  });
}

/** The program that an operation is on these values. */
function programFor(operation: Operation, values: readonly Concrete[]): Program {
  const types = values.map(typeOf);
  const float = numberType(types);
  const inputs: InputNode[] = [];
  const declare = (name: string, shape: readonly number[], dtype: ElementType): Node => {
    inputs.push(input(name, [...shape], dtype));
    return inputs[inputs.length - 1];
  };
  const nodes = values.map((value, at) => {
    if (typeof value === 'number') return declare(`operand ${at}`, [], float);
    const node = declare(`operand ${at}`, value.shape, types[at] as ElementType);
    if (!isStoredType(node.dtype)) return node;
    const scale = scaleOf(value, titleOf(at));
    return scale ? scaled(node, declare(`scale ${at}`, scale.shape, 'f32')) : cast(node, 'f32');
  });
  return programOn(operation, inputs, nodes);
}

/** The program that an operation is on `operands`, which are made from `inputs`. */
export function programOn(operation: Operation, inputs: InputNode[], operands: readonly Node[] = inputs): Program {
  const results = operation.build(...operands);
  const outputs = results.map((node, at) => ({ name: at === 0 ? 'result' : `result ${at}`, node }));
  const program = { inputs, outputs, updates: [] };
  return operation.transform?.(program) ?? program;
}

function compileOperation(math: MathLibrary, key: string, operation: Operation, values: readonly Concrete[]): Compiled {
  const program = programFor(operation, values);
  const executable = startNow(math, program, operation.planner ?? findOrder, operation.on);
  executable.bind([]);
  const results = program.outputs.map(({ node: { shape, dtype } }) => ({ shape, dtype }));
  const float = numberType(values.map(typeOf));
  return kernels.add(key, { executable, float, results }, KERNEL_WEIGHT + executable.residentBytes);
}

function runNow(math: MathLibrary, operation: Operation, values: readonly Concrete[]): Tensor[] {
  let key = backendKey(operation.on) + operation.key;
  const inputs: (Data | number)[] = [];
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (typeof value === 'number') {
      key += '|';
      inputs.push(value);
      continue;
    }
    const dtype = typeOf(value, at) as ElementType;
    key += `|${dtype}`;
    for (const size of value.shape) key += `,${size}`;
    inputs.push(value.data);
    const scale = isStoredType(dtype) ? scaleOf(value, titleOf(at)) : undefined;
    if (!scale) continue;
    key += `*${scale.shape}`;
    inputs.push(scale.data);
  }
  const { executable, float, results } = kernels.get(key) ?? compileOperation(math, key, operation, values);
  const arrays = inputs.map((data) => (typeof data === 'number' ? ARRAYS[float].of(data) : data));
  return executable
    .run(arrays, NO_DIMS)
    .map((data, at) => tensorOf(results[at].dtype, data, results[at].shape.slice() as number[]));
}

export function isTracing(values: readonly unknown[]): boolean {
  return values.some((value) => value instanceof Traced || (isComposite(value) && isTracing(value.factors)));
}

const isConcrete = (value: Value): boolean => !(value instanceof Traced || value instanceof Composite);

/** For an operation that only contracts. */
export const NO_MATH: MathLibrary = {};

/** For one that may also contract in the `log` semiring. */
export const LOG_MATH: MathLibrary = { exp, log };

export function applyWith<T extends Value>(math: MathLibrary, operation: Operation, values: readonly T[]): Result<T>[] {
  if (values.every(isConcrete)) return runNow(math, operation, nativeValues(values) as Concrete[]) as Result<T>[];
  if (values.some(isComposite))
    return applyWith(math, onFactors(operation, values), values.flatMap(factorsOf)) as Result<T>[];
  const firstId = nodeCount();
  return operation.build(...nodesFor(values)).map((node) => new Traced(copyIfOlder(node, firstId))) as Result<T>[];
}

/** For an operation with any number of results. */
export function apply<T extends Value>(operation: Operation, values: readonly T[]): Result<T>[] {
  return applyWith(MATH, operation, values);
}

/** `key` must name the op and hold every option that `build` uses. */
export function lift<T extends Value, D extends DType = DType>(
  key: string,
  values: readonly T[],
  build: (...nodes: Node[]) => Node,
): Result<T, D> {
  return apply({ key, build: (...nodes) => [build(...nodes)] }, values)[0] as Result<T, D>;
}

/** Runs a function of ops as one cached kernel, so that nothing is made between them. `key` is as for `lift`. */
export function fused(
  key: string,
  values: readonly (Tensor | Composite<Tensor> | number)[],
  fn: (...values: Traced[]) => Traced[],
): Tensor[] {
  return apply(
    { key, build: (...nodes) => fn(...nodes.map((node) => new Traced(node))).map(({ node }) => node) },
    values,
  );
}

/** Makes tensors from JavaScript values, and turns them back. */

import type { DType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import { checkShape, describeValue, dtypeOf, elementCount, type Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { blank, checkElement, readPlainTensor, type TensorOf, type TensorOptions } from './elements.js';

type IntegerArray =
  | Int8Array
  | Uint8Array
  | Uint8ClampedArray
  | Int16Array
  | Uint16Array
  | Int32Array
  | Uint32Array
  | BigInt64Array
  | BigUint64Array;

/** A number, a typed array, or arrays of either nested to any depth. */
export type TensorValues = number | Float32Array | Float64Array | IntegerArray | readonly TensorValues[];

/** A number, or arrays of numbers nested to any depth. */
export type NestedArray = number | NestedArray[];

type NaturalType<Values> = Values extends Float64Array ? 'f64' : Values extends IntegerArray ? 'i32' : 'f32';

function isList(value: unknown): value is ArrayLike<unknown> {
  return Array.isArray(value) || (ArrayBuffer.isView(value) && 'length' in value);
}

const hasData = (value: unknown): value is TensorLike => typeof value === 'object' && value !== null && 'data' in value;

function naturalType(values: unknown): DType {
  const isInteger = ArrayBuffer.isView(values) && /int/i.test((values as Uint8Array)[Symbol.toStringTag]);
  return dtypeOf(values) ?? (isInteger ? 'i32' : 'f32');
}

/** The shape that the first element at each depth implies. */
function leadingShape(values: unknown): number[] {
  const lists = new Set<ArrayLike<unknown>>();
  for (let list = values; isList(list); list = list[0]) {
    if (lists.has(list)) throw new EinloomError('argument', 'The values of a tensor must not contain themselves.');
    lists.add(list);
  }
  return [...lists].map((list) => list.length);
}

/** Copies nested values in row-major order, checking them against the shape of `target`. */
function flattenInto(target: Tensor, values: unknown, dtype: DType): void {
  const { data, shape } = target;
  const path: number[] = [];
  const where = (): string => `values${path.map((at) => `[${at}]`).join('')}`;
  let filled = 0;
  const visit = (value: unknown): void => {
    const depth = path.length;
    if (depth === shape.length && !isList(value)) {
      data[filled++] = checkElement(value, dtype, where);
      return;
    }
    if (!isList(value) || value.length !== shape[depth]) {
      const found = isList(value) ? `has length ${value.length}` : `is ${describeValue(value)}`;
      const first = `values${'[0]'.repeat(depth)} ${depth < shape.length ? `has length ${shape[depth]}` : 'is a number'}`;
      throw new EinloomError('shape', `The values are ragged: ${where()} ${found}, but ${first}.`);
    }
    for (path.push(0); path[depth] < value.length; path[depth]++) visit(value[path[depth]]);
    path.pop();
  };
  visit(values);
}

function fromValues(values: TensorValues, dtype: DType): Tensor {
  const shape = leadingShape(values);
  if (dtypeOf(values) === dtype) return { data: values as Tensor['data'], shape };
  const result = blank(shape, dtype, 'tensor');
  flattenInto(result, values, dtype);
  return result;
}

/**
 * Makes a tensor from a number, nested arrays or a typed array. With `shape`, the values fill it in row-major order.
 *
 * Numbers become f32 unless `dtype` says otherwise. A Float32Array, Float64Array or Int32Array keeps its type and is
 * shared, not copied. Other arrays of integers become i32.
 *
 * @example
 * tensor([[1, 2], [3, 4]]);
 * tensor([1, 2, 3, 4], [2, 2], { dtype: 'f64' });
 */
export function tensor<Values extends TensorValues, D extends DType = NaturalType<Values>>(
  values: Values,
  shape?: readonly number[],
  options?: TensorOptions<D>,
): TensorOf<NoInfer<D>>;
/** Makes a tensor of a given type, with the shape of its values. */
export function tensor<Values extends TensorValues, D extends DType = NaturalType<Values>>(
  values: Values,
  options: TensorOptions<D>,
): TensorOf<NoInfer<D>>;
/** A plain tensor from one of another library. It shares the data if that is in row-major order. */
export function tensor(values: TensorLike, options?: TensorOptions): Tensor;
export function tensor(
  values: TensorValues | TensorLike,
  shape?: readonly number[] | TensorOptions,
  options?: TensorOptions,
): Tensor {
  if (hasData(values)) {
    const plain = readPlainTensor(values, 'The argument of tensor').tensor;
    if (Array.isArray(shape)) return tensor(plain.data, shape, options);
    return tensor(plain.data, plain.shape, options ?? (shape as TensorOptions | undefined));
  }
  if (options === undefined && typeof shape === 'object' && !isList(shape)) return tensor(values, undefined, shape);
  checkOptions(options ?? {}, ['dtype'], 'tensor');
  const result = fromValues(values, options?.dtype ?? naturalType(values));
  if (shape === undefined) return result;
  checkShape(shape, 'tensor');
  if (elementCount(shape) === result.data.length) return { data: result.data, shape: [...shape] };
  const needs = `A tensor of shape ${formatShape(shape)} needs ${elementCount(shape)} values`;
  throw new EinloomError('shape', `${needs}, but was given ${result.data.length}.`);
}

function create<D extends DType>(shape: readonly number[], options: TensorOptions<D>, caller: string): TensorOf<D> {
  checkOptions(options, ['dtype'], caller);
  return blank(shape, options.dtype, caller);
}

/** A tensor of zeros, f32 by default. */
export function zeros<D extends DType = 'f32'>(
  shape: readonly number[],
  options: TensorOptions<D> = {},
): TensorOf<NoInfer<D>> {
  return create(shape, options, 'zeros');
}

/** A tensor of ones, f32 by default. */
export function ones<D extends DType = 'f32'>(
  shape: readonly number[],
  options: TensorOptions<D> = {},
): TensorOf<NoInfer<D>> {
  const result = create(shape, options, 'ones');
  result.data.fill(1);
  return result;
}

/** A tensor with one value throughout, f32 by default. */
export function full<D extends DType = 'f32'>(
  shape: readonly number[],
  value: number,
  options: TensorOptions<D> = {},
): TensorOf<NoInfer<D>> {
  const result = create(shape, options, 'full');
  result.data.fill(checkElement(value, options.dtype, () => 'The value for full'));
  return result;
}

/** The identity matrix with `n` rows, f32 by default. */
export function eye<D extends DType = 'f32'>(n: number, options: TensorOptions<D> = {}): TensorOf<NoInfer<D>> {
  const result = create([n, n], options, 'eye');
  for (let row = 0; row < n; row++) result.data[row * (n + 1)] = 1;
  return result;
}

/** The vector 0, 1, ..., `n - 1`, f32 by default. */
export function arange<D extends DType = 'f32'>(n: number, options: TensorOptions<D> = {}): TensorOf<NoInfer<D>> {
  const result = create([n], options, 'arange');
  for (let at = 0; at < n; at++) result.data[at] = at;
  return result;
}

/** The values as nested arrays; for a scalar, the number itself. */
export function toArray(value: TensorLike): NestedArray {
  const { tensor: plain } = readPlainTensor(value, 'The argument of toArray');
  let next = 0;
  const nest = (depth: number): NestedArray =>
    depth === plain.shape.length
      ? plain.data[next++]
      : Array.from({ length: plain.shape[depth] }, () => nest(depth + 1));
  return nest(0);
}

/** Makes tensors from JavaScript values, and turns them back. */

import { ARRAYS, arrayLength, type ComplexType, type DType, isComplexType, realTypeOf } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import {
  checkShape,
  describeValue,
  dtypeOf,
  elementCount,
  notReal,
  type Tensor,
  type TensorOf,
  tensorOf,
} from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import type { Preserved, ResultTensor } from '../runtime/trace/result-types.js';
import { blank, checkElement, readRealOrComplex, type TensorOptions } from './elements.js';

/** The typed arrays that `tensor` turns into i32. */
export type IntegerArray =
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

/**
 * A number, or arrays of numbers nested to any depth. A tensor's rank is not in its type, so either may be indexed. A
 * number then gives `undefined`, as an array does past its end.
 */
export type NestedArray = (number & { readonly [at: number]: NestedArray }) | NestedArray[];

/** The element type that `tensor` gives these values when no `dtype` is named. */
export type NaturalDType<Values> = Values extends Float64Array ? 'f64' : Values extends IntegerArray ? 'i32' : 'f32';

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

/** The shape of the complex numbers whose parts are these values: flat in a typed array, and otherwise innermost pairs. */
function complexShape(values: TensorValues, { data, shape }: Tensor): number[] {
  if (ArrayBuffer.isView(values) && data.length % 2 === 0) return [data.length / 2];
  if (shape.at(-1) === 2) return shape.slice(0, -1);
  if (data.length === 0) return shape;
  const rule = 'Complex values must be pairs, [re, im], or a typed array with the two parts by turns';
  const found = `but these have shape ${formatShape(shape)}`;
  throw new EinloomError('shape', `${rule}, ${found}. To make real numbers complex, use cast(x, 'c64').`);
}

/** The values of a tensor as `tensor` takes them for `dtype`. */
function valuesAs(dtype: DType, { data }: Tensor, own: DType): TensorValues {
  if (isComplexType(own) === isComplexType(dtype)) return data;
  if (isComplexType(own)) throw notReal(`A value that is to become ${dtype}`, own);
  const parts = new ARRAYS[dtype as ComplexType](2 * data.length);
  for (let at = 0; at < data.length; at++) parts[2 * at] = data[at];
  return parts;
}

/**
 * Makes a tensor from a number, nested arrays or a typed array.
 *
 * Numbers become f32 unless `dtype` says otherwise. A Float32Array, Float64Array or Int32Array keeps its type and is
 * shared, not copied. Other arrays of integers become i32.
 *
 * @param values The elements. For `c64` and `c128`, each is two values: its real part and its imaginary part.
 * @param shape That of the result, which the values fill in row-major order. By default it is their own.
 * @param options `dtype` is the element type.
 * @example
 * tensor([[1, 2], [3, 4]]).shape; // => [2, 2]
 * tensor(Float32Array.of(1, 2, 3, 4), [2, 2]); // => [[1, 2], [3, 4]]
 */
export function tensor<Values extends TensorValues, D extends DType = NaturalDType<Values>>(
  values: Values,
  shape?: readonly number[],
  options?: TensorOptions<D>,
): TensorOf<NoInfer<D>>;
/**
 * Makes a tensor of a given type, with the shape of its values.
 *
 * @param values A number, nested arrays or a typed array. For `c64` and `c128`, each element is a pair `[re, im]`.
 * @param options `dtype` is the element type.
 * @example
 * const labels = tensor([2, 0, 1], { dtype: 'i32' });
 * tensor([[1, 0], [0, -1]], { dtype: 'c128' }).shape; // => [2]
 */
export function tensor<Values extends TensorValues, D extends DType = NaturalDType<Values>>(
  values: Values,
  options: TensorOptions<D>,
): TensorOf<NoInfer<D>>;
/**
 * A plain tensor from one of another library. It shares the data if that is in row-major order.
 *
 * @param values An object with `data`, and `shape` or `dims`. It may have strides.
 * @param options `dtype` is the element type.
 * @example
 * tensor({ data: Float32Array.of(1, 2, 3, 4), dims: [2, 2] }); // => [[1, 2], [3, 4]]
 */
export function tensor<T extends TensorLike, D extends DType = Preserved<[T]>>(
  values: T,
  options?: TensorOptions<D>,
): ResultTensor<NoInfer<D>>;
export function tensor(
  values: TensorValues | TensorLike,
  shape?: readonly number[] | TensorOptions,
  options?: TensorOptions,
): Tensor {
  if (options === undefined && typeof shape === 'object' && !isList(shape))
    return tensor(values as TensorValues, undefined, shape);
  checkOptions(options ?? {}, ['dtype'], 'tensor');
  if (hasData(values)) {
    const { tensor: plain, dtype: own } = readRealOrComplex(values, 'The argument of tensor');
    const dtype = options?.dtype ?? own;
    return tensor(valuesAs(dtype, plain, own), Array.isArray(shape) ? shape : plain.shape, { dtype });
  }
  const dtype = options?.dtype ?? naturalType(values);
  const result = fromValues(values, realTypeOf(dtype));
  if (shape === undefined)
    return isComplexType(dtype) ? tensorOf(dtype, result.data, complexShape(values, result)) : result;
  checkShape(shape, 'tensor');
  const length = arrayLength(dtype, elementCount(shape));
  if (length === result.data.length) return tensorOf(dtype, result.data, [...shape]);
  const needs = `A tensor of shape ${formatShape(shape)} needs ${length} values${isComplexType(dtype) ? ', two for each element' : ''}`;
  throw new EinloomError('shape', `${needs}, but was given ${result.data.length}.`);
}

/** How far apart the elements of a tensor lie in its data. */
const widthOf = ({ dtype = 'f32' }: TensorOptions): number => arrayLength(dtype, 1);

function filledWith<T extends Tensor>(result: T, value: number, width: number): T {
  if (width === 1) result.data.fill(value);
  else for (let at = 0; at < result.data.length; at += width) result.data[at] = value;
  return result;
}

function create<D extends DType>(shape: readonly number[], options: TensorOptions<D>, caller: string): TensorOf<D> {
  checkOptions(options, ['dtype'], caller);
  return blank(shape, options.dtype, caller);
}

/**
 * A tensor of zeros, f32 by default.
 *
 * @param shape The size of each axis.
 * @param options `dtype` is the element type.
 * @example
 * zeros([2, 3]); // => [[0, 0, 0], [0, 0, 0]]
 */
export function zeros<D extends DType = 'f32'>(
  shape: readonly number[],
  options: TensorOptions<D> = {},
): TensorOf<NoInfer<D>> {
  return create(shape, options, 'zeros');
}

/**
 * A tensor of ones, f32 by default.
 *
 * @param shape The size of each axis.
 * @param options `dtype` is the element type.
 * @example
 * ones([3]); // => [1, 1, 1]
 */
export function ones<D extends DType = 'f32'>(
  shape: readonly number[],
  options: TensorOptions<D> = {},
): TensorOf<NoInfer<D>> {
  return filledWith(create(shape, options, 'ones'), 1, widthOf(options));
}

/**
 * A tensor with one value throughout, f32 by default.
 *
 * @param shape The size of each axis.
 * @param value That of every element.
 * @param options `dtype` is the element type.
 * @example
 * full([2], 7); // => [7, 7]
 */
export function full<D extends DType = 'f32'>(
  shape: readonly number[],
  value: number,
  options: TensorOptions<D> = {},
): TensorOf<NoInfer<D>> {
  const result = create(shape, options, 'full');
  const element = checkElement(value, options.dtype, () => 'The value for full');
  return filledWith(result, element, widthOf(options));
}

/**
 * The identity matrix, f32 by default.
 *
 * @param n The number of rows, and of columns.
 * @param options `dtype` is the element type.
 * @example
 * eye(2); // => [[1, 0], [0, 1]]
 */
export function eye<D extends DType = 'f32'>(n: number, options: TensorOptions<D> = {}): TensorOf<NoInfer<D>> {
  const result = create([n, n], options, 'eye');
  const step = (n + 1) * widthOf(options);
  for (let row = 0; row < n; row++) result.data[row * step] = 1;
  return result;
}

/**
 * The vector 0, 1, ..., `n - 1`, f32 by default.
 *
 * @param n The length.
 * @param options `dtype` is the element type.
 * @example
 * arange(4); // => [0, 1, 2, 3]
 */
export function arange<D extends DType = 'f32'>(n: number, options: TensorOptions<D> = {}): TensorOf<NoInfer<D>> {
  const result = create([n], options, 'arange');
  const width = widthOf(options);
  for (let at = 0; at < n; at++) result.data[at * width] = at;
  return result;
}

/**
 * The values as nested arrays; for a scalar, the number itself. A complex element is a pair, `[re, im]`.
 *
 * @param value The tensor.
 * @example
 * toArray(tensor([1, 2, 3, 4], [2, 2])); // => [[1, 2], [3, 4]]
 */
export function toArray(value: TensorLike): NestedArray {
  const { tensor: plain, dtype } = readRealOrComplex(value, 'The argument of toArray');
  const shape = isComplexType(dtype) ? [...plain.shape, 2] : plain.shape;
  let next = 0;
  const nest = (depth: number): NestedArray =>
    depth === shape.length
      ? (plain.data[next++] as NestedArray)
      : Array.from({ length: shape[depth] }, () => nest(depth + 1));
  return nest(0);
}

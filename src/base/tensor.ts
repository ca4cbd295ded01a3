/** A tensor is plain data: a typed array and a shape. This file checks, copies and allocates them. */

import {
  ARRAYS,
  arrayLength,
  type ComplexType,
  type DType,
  type ElementType,
  isComplexType,
  isStoredType,
  type StoredType,
} from './dtype.js';
import { EinloomError } from './errors.js';
import { formatList } from './units.js';

/** The arrays that hold the elements of a tensor. */
export type TensorData = Float32Array | Float64Array | Int32Array;

/** Plain data in row-major order. Any object of this form is a tensor. */
export interface Tensor<Data extends TensorData = TensorData> {
  /** The elements, with the last axis running fastest. */
  data: Data;
  /** The size of each axis. It is empty for a scalar. */
  shape: number[];
}

/** Complex numbers. `data` has the real and the imaginary part of each by turns, and `shape` has no axis for those. */
export interface ComplexTensor<Data extends Float32Array | Float64Array = Float32Array | Float64Array>
  extends Tensor<Data> {
  /** `c64` over a Float32Array, and `c128` over a Float64Array. */
  dtype: Data extends Float32Array ? 'c64' : 'c128';
}

/** The tensor that holds elements of the type `D`. */
export type TensorOf<D extends DType> = [D] extends [ComplexType]
  ? ComplexTensor<{ c64: Float32Array; c128: Float64Array }[D]>
  : Tensor<{ f32: Float32Array; f64: Float64Array; i32: Int32Array; c64: Float32Array; c128: Float64Array }[D]>;

/** A tensor that is only read, so that its shape may be `readonly`, as `as const` makes it. */
export interface ReadonlyTensor<Data extends TensorData = TensorData> {
  /** The elements, with the last axis running fastest. */
  readonly data: Data;
  /** The size of each axis. It is empty for a scalar. */
  readonly shape: readonly number[];
}

/** A weight in a compact type. Its value is `data`, decoded, times `scale`. */
export interface StoredTensor {
  /** The compact type. */
  dtype: StoredType;
  /** Bit patterns for `f16` and `bf16`. For `i6` and `i4`, two's complement, packed from the lowest bit up. */
  data: Uint16Array | Int8Array | Uint8Array;
  /** The size of each axis. */
  shape: number[];
  /**
   * A scalar, or an f32 tensor of the same rank whose sizes divide those of `shape`. Each entry scales one block, so
   * `[rows, 1]` is a scale for each row, and `[rows, columns / 32]` one for each run of 32.
   */
  scale?: Tensor;
}

/** A `StoredTensor` that is only read, so that its shapes may be `readonly`. */
export interface ReadonlyStoredTensor {
  /** The compact type. */
  readonly dtype: StoredType;
  /** The encoded elements, in row-major order. */
  readonly data: StoredTensor['data'];
  /** The size of each axis. */
  readonly shape: readonly number[];
  /** What the decoded elements are multiplied by, as for a `StoredTensor`. */
  readonly scale?: ReadonlyTensor;
}

/** The fields by which other libraries say how a tensor lies in its data. `foreign.ts` reads them. */
export interface Foreign {
  readonly data: ArrayBufferView;
  readonly shape?: unknown;
  readonly dims?: unknown;
  readonly stride?: unknown;
  readonly strides?: unknown;
  readonly offset?: unknown;
  readonly order?: unknown;
  readonly fortranOrder?: unknown;
}

/** Whether a value is a tensor that `data` and `shape` alone do not describe. */
export function isForeign(value: unknown): value is Foreign {
  if (typeof value !== 'object' || value === null) return false;
  const { shape, dims, stride, strides, offset, order, fortranOrder } = value as Foreign;
  const hasLayout = (stride ?? strides ?? offset ?? order) !== undefined || fortranOrder === true;
  return (hasLayout || (shape === undefined && dims !== undefined)) && ArrayBuffer.isView((value as Foreign).data);
}

/** Node's `Buffer` has a `slice` of its own, which does not copy. */
export function copyData<Data extends TensorData | StoredTensor['data']>(data: Data): Data {
  return Uint8Array.prototype.slice.call(data) as Data;
}

/** A copy that later changes to the tensor do not reach. */
export function copyOf(tensor: Tensor): Tensor {
  return tensorOf(typeOfTensor(tensor), copyData(tensor.data), [...tensor.shape]);
}

export function isComplexTensor(value: unknown): value is ComplexTensor {
  return isComplexType((value as ComplexTensor | undefined)?.dtype);
}

/** Only a complex tensor names its type. That of a real one follows from its data. */
export function tensorOf(dtype: ElementType, data: TensorData, shape: number[]): Tensor {
  return isComplexType(dtype) ? ({ dtype, data, shape } as ComplexTensor) : { data, shape };
}

/** The element type of a tensor that has been checked. */
export function typeOfTensor(tensor: Tensor): DType {
  return isComplexTensor(tensor) ? tensor.dtype : (dtypeOf(tensor.data) as DType);
}

export function elementCount(shape: readonly number[]): number {
  let count = 1;
  for (const size of shape) count *= size;
  return count;
}

/** The element type of a typed array, also when it comes from another realm. */
export function dtypeOf(data: unknown): Exclude<DType, ComplexType> | undefined {
  if (data instanceof Float32Array) return 'f32';
  const tag = ArrayBuffer.isView(data) ? (data as Uint8Array)[Symbol.toStringTag] : '';
  return (['f32', 'f64', 'i32'] as const).find((dtype) => ARRAYS[dtype].name === tag);
}

/** What a value is, in a few words, for an error message. */
export function describeValue(value: unknown): string {
  if (value === null || value === undefined || typeof value === 'number' || typeof value === 'boolean')
    return String(value);
  if (typeof value === 'string') return JSON.stringify(value);
  const { data, shape, node } = Object(value);
  if (Array.isArray(shape) && node) return 'a traced value';
  if (Array.isArray(shape) && ArrayBuffer.isView(data)) return `a tensor of shape [${shape.join(', ')}]`;
  // A compiler may put an underscore before the name of a class that refers to itself.
  const kind = typeof value === 'object' ? value.constructor?.name?.replace(/^_/, '') || 'Object' : typeof value;
  return `${/^[aeio]/i.test(kind) ? 'an' : 'a'} ${kind}`;
}

/** `what` names the owner of the shape at the start of a sentence, as in `Operand 2` or `Input 'x'`. */
export function checkShape(shape: unknown, what: string): asserts shape is number[] {
  if (Array.isArray(shape) && Array.from(shape).every((size) => Number.isSafeInteger(size) && size >= 0)) return;
  const found = Array.isArray(shape) ? `[${shape.map(describeValue).join(', ')}]` : describeValue(shape);
  throw new EinloomError('shape', `${what} needs a shape of whole numbers from 0 up, but has ${found}.`);
}

/** The type of a stored or a complex tensor, which its data alone does not tell. */
function namedTypeOf({ dtype, data }: Partial<StoredTensor | ComplexTensor>, what: string): ElementType | undefined {
  if (!dtype || !(isStoredType(dtype) || isComplexType(dtype))) return undefined;
  if (data?.[Symbol.toStringTag] === ARRAYS[dtype].name) return dtype;
  throw new EinloomError(
    'dtype',
    `${what} is ${dtype}, which is held in ${ARRAYS[dtype].name}, but its data is ${describeValue(data)}.`,
  );
}

/** How to get a tensor from a value that is none. */
function remedyFor(value: unknown): string {
  const { toTensor, then, node, buffer, shape, selection } = Object(value);
  if (typeof toTensor === 'function') return 'Rebuild it with toTensor().';
  if (typeof then === 'function') return 'Await it first.';
  if (node && shape) return 'It has no data yet: return it from the function, and use what the kernel gives.';
  if (buffer && shape) return "A tensor on the GPU can only be an input or an `out` of a 'webgpu' kernel.";
  if (Array.isArray(value) && ArrayBuffer.isView(value[0]?.data)) return 'Pass the tensors one by one, or stack them.';
  if (isForeign(selection)) return 'Pass its `selection`.';
  return 'Make one with tensor(...).';
}

/** The error for a complex value where only real ones have a meaning. `what` starts a sentence. */
export function notReal(what: string, dtype: ElementType): EinloomError {
  return new EinloomError('dtype', `${what} must be real, but is ${dtype}. Take its real(z), imag(z) or abs(z).`);
}

/** As `checkAnyTensor`, for the many callers that take only real numbers. */
export function checkTensor(value: unknown, what: string): Exclude<ElementType, ComplexType> {
  const dtype = checkAnyTensor(value, what);
  if (isComplexType(dtype)) throw notReal(what, dtype);
  return dtype;
}

/** Checks that a value is a well-formed tensor, be it real, stored or complex, and returns its element type. */
export function checkAnyTensor(value: unknown, what: string): ElementType {
  if (typeof value !== 'object' || value === null || !('data' in value)) {
    const found = describeValue(value);
    throw new EinloomError('argument', `${what} must be a tensor, but is ${found}. ${remedyFor(value)}`);
  }
  const { data, shape } = value as Tensor;
  const dtype = namedTypeOf(value as StoredTensor, what) ?? dtypeOf(data);
  if (!dtype) {
    const found = describeValue(data);
    throw new EinloomError(
      'dtype',
      `${what} must hold a Float32Array, Float64Array or Int32Array, but holds ${found}. Make a tensor with tensor(values, shape).`,
    );
  }
  if (isForeign(value)) {
    const isConvertible = dtype === dtypeOf(data);
    const remedy = isConvertible ? 'Convert it with tensor(...) first' : 'Give its data in row-major order';
    throw new EinloomError(
      'argument',
      `${what} must be a plain { data, shape }, with no strides or offset. ${remedy}.`,
    );
  }
  checkShape(shape, what);
  const length = arrayLength(dtype, elementCount(shape));
  if (data.length !== length) {
    const needs = `has shape ${formatList(shape)}, which needs ${length} values${isComplexType(dtype) ? ', two for each element' : ''}`;
    throw new EinloomError('shape', `${what} ${needs}, but its data has ${data.length}.`);
  }
  return dtype;
}

/** A zeroed array, or an error that a user can read when the engine refuses one so large. */
export function allocate(dtype: DType, shape: readonly number[]): TensorData {
  try {
    return new ARRAYS[dtype](arrayLength(dtype, elementCount(shape)));
  } catch (cause) {
    throw new EinloomError('memory', `A tensor of shape ${formatList(shape)} is too large for memory.`, { cause });
  }
}

/** Row-major, in elements. */
export function stridesOf(shape: readonly number[]): number[] {
  const strides = shape.map(() => 1);
  for (let axis = shape.length - 1; axis > 0; axis--) strides[axis - 1] = strides[axis] * shape[axis];
  return strides;
}

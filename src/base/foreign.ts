/**
 * The tensors of other libraries: views with strides or an offset, as in scijs and stdlib, and onnxruntime's
 * `{ data, dims }`. Whatever takes a caller's tensor passes it through `asTensor` first. `checkTensor` refuses one that
 * has not been, so none is ever misread.
 */
import { EinloomError } from './errors.js';
import {
  allocate,
  type ComplexTensor,
  checkShape,
  describeValue,
  dtypeOf,
  elementCount,
  type Foreign,
  isComplexTensor,
  isForeign,
  type ReadonlyStoredTensor,
  type ReadonlyTensor,
  type StoredTensor,
  stridesOf,
  type Tensor,
  type TensorData,
} from './tensor.js';
import { formatList } from './units.js';

/** A tensor as onnxruntime has it. Its data must be of 32-bit or 64-bit floats, or of integers that fit in 32 bits. */
export interface DimsTensor {
  readonly data: ArrayLike<unknown>;
  readonly dims: readonly number[];
}

/** What an input of the type `u8` takes: bytes with a shape, or an `ImageData`, whose shape is `[height, width, 4]`. */
export type Pixels =
  | { readonly data: Uint8Array | Uint8ClampedArray; readonly shape: readonly number[] }
  | { readonly data: Uint8ClampedArray; readonly height: number; readonly width: number };

/** What can be given for a tensor. One with `stride`, `strides` or `offset` is read through them. */
export type TensorLike = Tensor | ReadonlyTensor | DimsTensor | ComplexTensor;

/** A type with `Tensor` in the place of other libraries' tensors, and with the shapes of its own as plain arrays. */
export type Native<T> = T extends Tensor | StoredTensor
  ? T
  : T extends ReadonlyTensor | DimsTensor
    ? Tensor
    : T extends ReadonlyStoredTensor
      ? StoredTensor
      : T;

/** Element `[i, j]` is `data[offset + i * strides[0] + j * strides[1]]`. */
interface StridedView {
  readonly shape: number[];
  readonly strides: readonly number[];
  readonly offset: number;
}

function givenStrides(value: Foreign, shape: readonly number[], what: string): readonly number[] {
  // stdlib gives a scalar one stride.
  if (shape.length === 0) return [];
  const given = value.strides ?? (typeof value.stride === 'function' ? value.stride() : value.stride);
  if (given === undefined) {
    const isColumnMajor = value.fortranOrder || value.order === 'column-major' || value.order === 'F';
    return (isColumnMajor ? stridesOf(shape.toReversed()).reverse() : stridesOf(shape)) as number[];
  }
  const strides = Array.from(Object(given) as ArrayLike<number>);
  if (strides.length === shape.length && strides.every(Number.isSafeInteger)) return strides;
  const found = strides.length > 0 ? `[${strides.map(describeValue).join(', ')}]` : describeValue(given);
  throw new EinloomError(
    'shape',
    `${what} needs a whole stride for each of its ${shape.length} axes, but has ${found}.`,
  );
}

/** The view that a value describes, checked to lie within its `length` values. */
function viewOf(value: Foreign, length: number, what: string): StridedView {
  const given = value.shape ?? value.dims;
  checkShape(given, what);
  const shape = [...given];
  const strides = givenStrides(value, shape, what);
  const count = elementCount(shape);
  // Some libraries keep the offset private, so a part of the data cannot be taken to start at 0.
  if (value.offset === undefined && length !== count && !strides.includes(0)) {
    const needs = `has shape ${formatList(shape)}, which needs ${count} values`;
    throw new EinloomError('shape', `${what} ${needs}, but its data has ${length}, and it has no \`offset\`.`);
  }
  const offset = (value.offset ?? 0) as number;
  if (!Number.isSafeInteger(offset)) {
    throw new EinloomError('shape', `${what} needs a whole number as its offset, but has ${describeValue(offset)}.`);
  }
  const reaches = shape.map((size, axis) => (size - 1) * strides[axis]);
  const first = reaches.reduce((sum, reach) => sum + Math.min(reach, 0), offset);
  const last = reaches.reduce((sum, reach) => sum + Math.max(reach, 0), offset);
  if (count === 0 || (first >= 0 && last < length)) return { shape, strides, offset };
  const layout = `shape ${formatList(shape)}, strides ${formatList(strides)} and offset ${offset}`;
  const problem = `which reach position ${first < 0 ? first : last}, but its data has ${length} values`;
  throw new EinloomError('shape', `${what} has ${layout}, ${problem}. Strides count elements, not bytes.`);
}

function isContiguous({ shape, strides }: StridedView): boolean {
  const expected = stridesOf(shape);
  return shape.includes(0) || shape.every((size, axis) => size === 1 || strides[axis] === expected[axis]);
}

/** Copies the elements of a view into `target`, in row-major order. */
function gather(source: TensorData, { shape, strides, offset }: StridedView, target: TensorData): TensorData {
  let filled = 0;
  const walk = (axis: number, start: number): void => {
    const size = shape[axis];
    const stride = strides[axis];
    if (axis < shape.length - 1) for (let at = 0; at < size; at++) walk(axis + 1, start + at * stride);
    else for (let at = 0; at < size; at++) target[filled++] = source[start + at * stride];
  };
  walk(0, offset);
  return target;
}

/** ONNX models take their token ids as 64-bit integers. */
function narrowed(data: BigInt64Array, what: string): Int32Array {
  return Int32Array.from(data, (value, at) => {
    if (BigInt.asIntN(32, value) === value) return Number(value);
    throw new EinloomError('dtype', `${what} has ${value} at position ${at}, which i32 cannot hold.`);
  });
}

/**
 * A tensor of another library as a plain one, which shares the data where that is already in row-major order. Any other
 * value comes back as it is, for `checkTensor` to judge. `what` names it at the start of a sentence.
 */
export function asTensor<T>(value: T, what: string): Native<T> {
  if (!isForeign(value) || isComplexTensor(value)) return value as Native<T>;
  const data = value.dims && value.data instanceof BigInt64Array ? narrowed(value.data, what) : value.data;
  const dtype = dtypeOf(data);
  if (!dtype) return value as Native<T>;
  const source = data as TensorData;
  const view = viewOf(value, source.length, what);
  const { shape, offset } = view;
  if (!isContiguous(view)) return { data: gather(source, view, allocate(dtype, shape)), shape } as Native<T>;
  const count = elementCount(shape);
  return { data: count === source.length ? source : source.subarray(offset, offset + count), shape } as Native<T>;
}

/** As `asTensor`, for a tensor that is to be filled, which a copy cannot stand for. */
export function asTarget<T>(value: T, what: string): Native<T> {
  const tensor = asTensor(value, what);
  if (tensor === value || (tensor as Tensor).data.buffer === (value as Tensor).data.buffer) return tensor;
  const rule = 'must be contiguous, in row-major order and of its own element type, to be filled in place';
  throw new EinloomError('argument', `${what} ${rule}. Leave it out of \`out\` to get a new tensor.`);
}

/** `asTensor` of each value of a record. `title` names a value by its key. */
export function asTensors<T>(
  values: Readonly<Record<string, T>>,
  title: (name: string) => string,
): Record<string, Native<T>> {
  const isRecord = typeof values === 'object' && values !== null && Object.values(values).some(isForeign);
  if (!isRecord) return values as Record<string, Native<T>>;
  return Object.fromEntries(Object.entries(values).map(([name, value]) => [name, asTensor(value, title(name))]));
}

import { ARRAYS, arrayLength, type DType, type ElementType, isStoredType, type StoredType } from './dtype.js';
import { EinloomError } from './errors.js';
import { formatShape } from './size.js';

export type TensorData = Float32Array | Float64Array | Int32Array;

/** Plain data in row-major order. Any object of this form is a tensor. */
export interface Tensor<Data extends TensorData = TensorData> {
  data: Data;
  shape: number[];
}

/** A weight in a compact type. Its value is `data`, decoded, times `scale`. */
export interface StoredTensor {
  dtype: StoredType;
  /** Bit patterns for `f16` and `bf16`. For `i6` and `i4`, two's complement, packed from the lowest bit up. */
  data: Uint16Array | Int8Array | Uint8Array;
  shape: number[];
  /**
   * A scalar, or an f32 tensor of the same rank whose sizes divide those of `shape`. Each entry scales one block, so
   * `[rows, 1]` is a scale for each row, and `[rows, columns / 32]` one for each run of 32.
   */
  scale?: Tensor;
}

export function elementCount(shape: readonly number[]): number {
  let count = 1;
  for (const size of shape) count *= size;
  return count;
}

/** The element type of a typed array, also when it comes from another realm. */
export function dtypeOf(data: unknown): DType | undefined {
  if (data instanceof Float32Array) return 'f32';
  const tag = ArrayBuffer.isView(data) ? (data as Uint8Array)[Symbol.toStringTag] : '';
  return (['f32', 'f64', 'i32'] as const).find((dtype) => ARRAYS[dtype].name === tag);
}

/** What a value is, in a few words, for an error message. */
export function describeValue(value: unknown): string {
  if (value === null || value === undefined || typeof value === 'number') return String(value);
  if (typeof value === 'string') return JSON.stringify(value);
  const kind = typeof value === 'object' ? (value.constructor?.name ?? 'Object') : typeof value;
  return `${/^[aeio]/i.test(kind) ? 'an' : 'a'} ${kind}`;
}

/** `what` names the owner of the shape at the start of a sentence, as in `Operand 2` or `Input 'x'`. */
export function checkShape(shape: unknown, what: string): asserts shape is number[] {
  if (Array.isArray(shape) && Array.from(shape).every((size) => Number.isSafeInteger(size) && size >= 0)) return;
  const found = Array.isArray(shape) ? `[${shape.map(describeValue).join(', ')}]` : describeValue(shape);
  throw new EinloomError('shape', `${what} needs a shape of whole numbers from 0 up, but has ${found}.`);
}

function storedTypeOf({ dtype, data }: Partial<StoredTensor>, what: string): StoredType | undefined {
  if (!dtype || !isStoredType(dtype)) return undefined;
  if (data?.[Symbol.toStringTag] === ARRAYS[dtype].name) return dtype;
  throw new EinloomError(
    'dtype',
    `${what} is ${dtype}, which is held in ${ARRAYS[dtype].name}, but its data is ${describeValue(data)}.`,
  );
}

/** Checks that a value is a well-formed tensor or stored tensor, and returns its element type. */
export function checkTensor(value: unknown, what: string): ElementType {
  if (typeof value !== 'object' || value === null || !('data' in value)) {
    const found = describeValue(value);
    throw new EinloomError('argument', `${what} must be a tensor, but is ${found}. Make one with tensor(...).`);
  }
  const { data, shape } = value as Tensor;
  const dtype = storedTypeOf(value as StoredTensor, what) ?? dtypeOf(data);
  if (!dtype) {
    const found = describeValue(data);
    throw new EinloomError(
      'dtype',
      `${what} must hold a Float32Array, Float64Array or Int32Array, but holds ${found}.`,
    );
  }
  checkShape(shape, what);
  const length = arrayLength(dtype, elementCount(shape));
  if (data.length !== length) {
    const needs = `has shape ${formatShape(shape)}, which needs ${length} values`;
    throw new EinloomError('shape', `${what} ${needs}, but its data has ${data.length}.`);
  }
  return dtype;
}

/** A zeroed array, or an error that a user can read when the engine refuses one so large. */
export function allocate(dtype: DType, shape: readonly number[]): TensorData {
  try {
    return new ARRAYS[dtype](elementCount(shape));
  } catch (cause) {
    throw new EinloomError('memory', `A tensor of shape ${formatShape(shape)} is too large for memory.`, { cause });
  }
}

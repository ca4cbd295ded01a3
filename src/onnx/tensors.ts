/** The values of ONNX tensors. */
import { BinaryReader } from '@bufbuild/protobuf/wire';
import { EinloomError } from '../base/errors.js';
import { allocate, elementCount, type Tensor, type TensorData } from '../base/tensor.js';
import { bytesOf, fileError, memberName, viewOf } from '../io/bytes.js';
import { decode } from '../io/elements.js';
import { formatShape } from '../ir/size.js';
import { toStored } from '../ops/stored.js';
import { type SparseTensorProto, TENSOR, type TensorProto } from './schema.js';
import { create } from './wire.js';

interface TypeEncoding {
  /** In `TensorProto.DataType`. */
  readonly number: number;
  readonly bits: number;
  /** What `decode` calls it. */
  readonly code?: string;
  /** Where the values are if not in `rawData`. By default, `int32Data`. */
  readonly field?: 'int32Data' | 'floatData' | 'doubleData' | 'int64Data' | 'uint64Data';
}

const FORMATS = {
  float32: { number: 1, bits: 32, code: 'f4', field: 'floatData' },
  uint8: { number: 2, bits: 8, code: 'u1' },
  int8: { number: 3, bits: 8, code: 'i1' },
  uint16: { number: 4, bits: 16, code: 'u2' },
  int16: { number: 5, bits: 16, code: 'i2' },
  int32: { number: 6, bits: 32, code: 'i4' },
  int64: { number: 7, bits: 64, field: 'int64Data' },
  bool: { number: 9, bits: 8, code: 'b1' },
  float16: { number: 10, bits: 16, code: 'f2' },
  float64: { number: 11, bits: 64, code: 'f8', field: 'doubleData' },
  uint32: { number: 12, bits: 32, code: 'u4', field: 'uint64Data' },
  uint64: { number: 13, bits: 64, field: 'uint64Data' },
  bfloat16: { number: 16, bits: 16, code: 'B2' },
  uint4: { number: 21, bits: 4 },
  int4: { number: 22, bits: 4 },
} as const satisfies Record<string, TypeEncoding>;

/** The element types that can be read and written. */
export type OnnxType = keyof typeof FORMATS;

const TYPES = new Map(Object.entries(FORMATS).map(([type, { number }]) => [number as number, type as OnnxType]));

export const DATA_TYPES: readonly number[] = [...TYPES.keys()];

/** Nothing for strings, complex numbers and floats of 8 bits or fewer. */
export const typeOf = (dataType: number): OnnxType | undefined => TYPES.get(dataType);
export const dataTypeOf = (type: OnnxType): number => FORMATS[type].number;
export const bitsOf = (type: OnnxType): number => FORMATS[type].bits;
export const isFloat = (type: OnnxType | undefined): boolean => type?.includes('float') ?? false;
export const isExternal = (tensor: TensorProto): boolean => tensor.dataLocation === 1;

/** The least and the greatest value of an integer type. */
export function rangeOf(type: OnnxType): [number, number] {
  if (type === 'bool') return [0, 1];
  const count = 2 ** bitsOf(type);
  return type[0] === 'u' ? [0, count - 1] : [-count / 2, count / 2 - 1];
}

const countOf = (dims: readonly number[]): number => (dims.includes(0) ? 0 : elementCount(dims));

/** How long its `rawData` is, or would be. Nothing if its type cannot be read. */
export function rawLength({ dims, dataType }: Pick<TensorProto, 'dims' | 'dataType'>): number | undefined {
  const type = typeOf(dataType);
  return type && Math.ceil((countOf(dims) * bitsOf(type)) / 8);
}

/** The values as the file has them: raw bytes, or varints that each hold `width` of those bytes. */
function payloadOf(tensor: TensorProto, type: OnnxType): { bytes: Uint8Array; width?: number } {
  const { bits, field = 'int32Data' }: TypeEncoding = FORMATS[type];
  const bytes = tensor.rawData ?? tensor[field] ?? new Uint8Array();
  return tensor.rawData || !field.includes('int') ? { bytes } : { bytes, width: Math.ceil(bits / 8) };
}

/** Only the last byte of a varint has its top bit clear. */
function countVarints(bytes: Uint8Array): number {
  let count = 0;
  for (let at = 0; at < bytes.length; at++) count += Number(bytes[at] < 0x80);
  return count;
}

/** Refuses a tensor whose data is not of the size that it declares, before anything is allocated for it. */
export function checkTensorSize(tensor: TensorProto, file?: string): void {
  const type = typeOf(tensor.dataType);
  const name = memberName(file, tensor.name || 'a constant');
  const shape = formatShape(tensor.dims.slice(0, 32));
  if (tensor.dims.some((size) => size < 0)) throw fileError(name, `has a negative size in its shape ${shape}`);
  if (!type || isExternal(tensor)) return;
  const { bytes, width } = payloadOf(tensor, type);
  const length = width ? width * countVarints(bytes) : bytes.length;
  if (length === rawLength(tensor)) return;
  throw fileError(name, `is ${type} of shape ${shape}, which takes ${rawLength(tensor)} bytes, but it has ${length}`);
}

function unpackVarints(varints: Uint8Array, width: number, length: number, name: string): Uint8Array {
  const reader = new BinaryReader(varints);
  const bytes = new Uint8Array(length);
  const view = viewOf(bytes);
  try {
    for (let at = 0; at < length; at += width) {
      if (width === 8) view.setBigInt64(at, BigInt(reader.int64()), true);
      else {
        const value = reader.int32();
        for (let byte = 0; byte < width; byte++) bytes[at + byte] = value >> (8 * byte);
      }
    }
  } catch {
    throw fileError(name, 'holds a damaged integer');
  }
  return bytes;
}

function decodeRaw(bytes: Uint8Array, type: OnnxType, count: number): TensorData {
  const { code, bits }: TypeEncoding = FORMATS[type];
  if (code) return decode(bytes, code, true);
  const view = viewOf(bytes);
  const isSigned = type[0] === 'i';
  const values = allocate('f64', [count]);
  for (let at = 0; at < count; at++) {
    // Exporters write "to the end" as the largest int64, so a value beyond 2^53 is rounded and not refused.
    if (bits === 64) values[at] = Number(isSigned ? view.getBigInt64(8 * at, true) : view.getBigUint64(8 * at, true));
    else {
      const nibble = (bytes[at >>> 1] >> (4 * (at % 2))) & 15;
      values[at] = isSigned && nibble > 7 ? nibble - 16 : nibble;
    }
  }
  return values.every((value) => (value | 0) === value) ? new Int32Array(values) : values;
}

/** Fresh values: f64 for float64, f32 for the other floats, and for integers i32, or f64 if one does not fit. */
export function decodeTensor(tensor: TensorProto, file?: string): Tensor {
  const type = typeOf(tensor.dataType);
  const name = memberName(file, tensor.name || 'a constant');
  if (!type) {
    throw new EinloomError('unsupported', `'${name}' has ONNX's element type ${tensor.dataType}, which is not read.`);
  }
  if (isExternal(tensor)) throw fileError(name, 'has its values in another file, which has not been read');
  checkTensorSize(tensor, file);
  const { bytes, width } = payloadOf(tensor, type);
  const raw = width ? unpackVarints(bytes, width, rawLength(tensor) as number, name) : bytes;
  return { data: decodeRaw(raw, type, countOf(tensor.dims)), shape: [...tensor.dims] };
}

/** A few bytes can declare a sparse tensor of any size. */
const MAX_SPARSE_ELEMENTS = 2 ** 27;

/** The dense values of a sparse tensor, whose indices are flat, or have a column for each axis. */
export function decodeSparseTensor({ values, indices, dims }: SparseTensorProto, file?: string): Tensor {
  const name = memberName(file, values?.name || 'a sparse constant');
  if (!values || !indices || dims.some((size) => size < 0)) throw fileError(name, 'is a damaged sparse tensor');
  if (countOf(dims) > MAX_SPARSE_ELEMENTS) throw fileError(name, `is too large to make dense, at ${formatShape(dims)}`);
  const { data: entries } = decodeTensor(values, file);
  const places = decodeTensor(indices, file);
  const sizes = places.shape.length === 1 ? [countOf(dims)] : dims;
  const isInside = (index: number, at: number) =>
    Number.isInteger(index) && index >= 0 && index < sizes[at % sizes.length];
  if (places.data.length !== entries.length * sizes.length || !places.data.every(isInside)) {
    throw fileError(name, 'has indices that do not fit its values or its shape');
  }
  const data = new (entries.constructor as Float64ArrayConstructor)(countOf(dims));
  for (const [at, entry] of entries.entries()) {
    data[sizes.reduce((flat, size, axis) => flat * size + places.data[at * sizes.length + axis], 0)] = entry;
  }
  return { data, shape: [...dims] };
}

function encodeIntegers(values: ArrayLike<number>, type: OnnxType, name: string): Uint8Array {
  const [least, most] = rangeOf(type);
  const bits = bitsOf(type);
  const bytes = new Uint8Array(Math.ceil((values.length * bits) / 8));
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (!Number.isInteger(value) || value < least || value > most) {
      throw new EinloomError('dtype', `Element ${at} of '${name}' is ${value}, which ${type} cannot hold.`);
    }
    // As a number, the largest 64-bit integer has been rounded up by one.
    if (bits === 64) viewOf(bytes).setBigUint64(8 * at, BigInt(value) - BigInt(value === most), true);
    else if (bits === 4) bytes[at >>> 1] |= (value & 15) << (4 * (at % 2));
    else for (let byte = 0; byte < bits / 8; byte++) bytes[(at * bits) / 8 + byte] = value >> (8 * byte);
  }
  return bytes;
}

function encodeRaw(data: ArrayLike<number>, type: OnnxType, name: string): Uint8Array {
  if (!isFloat(type)) return encodeIntegers(data, type, name);
  if (type === 'float32') return bytesOf(new Float32Array(data));
  const wide = { data: new Float64Array(data), shape: [data.length] };
  return bytesOf(type === 'float64' ? wide.data : toStored(wide, type === 'float16' ? 'f16' : 'bf16').data);
}

/** A tensor with `rawData`. Floats are rounded to the type; a value outside its range is an error. */
export function encodeTensor(
  name: string,
  { data, shape }: { data: ArrayLike<number>; shape: readonly number[] },
  type: OnnxType = 'float32',
): TensorProto {
  return create(TENSOR, { name, dims: [...shape], dataType: dataTypeOf(type), rawData: encodeRaw(data, type, name) });
}

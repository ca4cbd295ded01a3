/** NumPy's .npy format, as `numpy.lib.format` documents it. */
import type { DType } from '../ir/dtype.js';
import { EinloomError } from '../ir/errors.js';
import { formatShape } from '../ir/size.js';
import { allocate, describeValue, elementCount, type Tensor, type TensorData } from '../ir/tensor.js';
import { checkPlainTensor } from '../ops/elements.js';
import { decodeF16 } from '../runtime/reference/scalar.js';
import { type NpyHeader, npyError, readHeader, writeHeader } from './npy-header.js';

export interface NpyOptions {
  /** What to call the file, or the tensor being written, in error messages. */
  name?: string;
}

interface ElementFormat {
  /** The type of the result. Without one, the values decide. */
  readonly dtype?: DType;
  readonly read: (view: DataView, offset: number, littleEndian: boolean) => number | bigint;
}

/** By NumPy's code: a kind, then a size in bytes. */
const FORMATS: Readonly<Record<string, ElementFormat>> = {
  b1: { dtype: 'i32', read: (view, offset) => Number(view.getUint8(offset) !== 0) },
  i1: { dtype: 'i32', read: (view, offset) => view.getInt8(offset) },
  u1: { dtype: 'i32', read: (view, offset) => view.getUint8(offset) },
  i2: { dtype: 'i32', read: (view, offset, little) => view.getInt16(offset, little) },
  u2: { dtype: 'i32', read: (view, offset, little) => view.getUint16(offset, little) },
  i4: { dtype: 'i32', read: (view, offset, little) => view.getInt32(offset, little) },
  u4: { read: (view, offset, little) => view.getUint32(offset, little) },
  i8: { read: (view, offset, little) => view.getBigInt64(offset, little) },
  u8: { read: (view, offset, little) => view.getBigUint64(offset, little) },
  f2: { dtype: 'f32', read: (view, offset, little) => decodeF16(view.getUint16(offset, little)) },
  f4: { dtype: 'f32', read: (view, offset, little) => view.getFloat32(offset, little) },
  f8: { dtype: 'f64', read: (view, offset, little) => view.getFloat64(offset, little) },
};

const CODES: Readonly<Record<DType, string>> = { f32: 'f4', f64: 'f8', i32: 'i4' };

const OTHER_KINDS: Readonly<Record<string, string>> = {
  O: 'pickled Python objects',
  c: 'complex numbers',
  S: 'strings',
  U: 'strings',
  V: 'raw records',
  M: 'dates',
  m: 'durations',
};

function codeOf(descr: string, name?: string): string {
  const code = descr.replace(/^[<>|=]/, '');
  if (Object.hasOwn(FORMATS, code)) return code;
  const held = `${OTHER_KINDS[code[0]] ?? 'elements'} of type '${descr}'`;
  throw npyError(name, `holds ${held}, but only booleans, integers and floats of up to 64 bits can be read`);
}

function checkLength({ shape, descr }: NpyHeader, width: number, found: number, name?: string): void {
  const needed = shape.includes(0) ? 0 : elementCount(shape) * width;
  if (needed === found) return;
  const problem = needed > found ? 'is truncated' : 'is longer than its header says';
  throw npyError(name, `${problem}: ${formatShape(shape)} of '${descr}' needs ${needed} bytes, but it has ${found}`);
}

function decode(payload: Uint8Array, code: string, littleEndian: boolean, name?: string): TensorData {
  const { dtype, read } = FORMATS[code];
  const width = Number(code[1]);
  const data = allocate(dtype ?? 'f64', [payload.length / width]);
  // Typed arrays are little-endian wherever WebAssembly runs in practice.
  if (dtype && CODES[dtype] === code && littleEndian) {
    new Uint8Array(data.buffer).set(payload);
    return data;
  }
  const view = new DataView(payload.buffer, payload.byteOffset, payload.length);
  for (let at = 0; at < data.length; at++) {
    const value = read(view, at * width, littleEndian);
    data[at] = Number(value);
    if (typeof value === 'bigint' && !Number.isSafeInteger(data[at]) && BigInt(data[at]) !== value) {
      throw npyError(name, `holds the integer ${value}, which neither i32 nor f64 can hold exactly`);
    }
  }
  return !dtype && data.every((value) => (value | 0) === value) ? new Int32Array(data) : data;
}

/** Reorders elements that were stored with the first axis turning fastest. */
function toRowMajor(data: TensorData, shape: readonly number[]): TensorData {
  const ordered = data.slice();
  const sizes = shape.filter((size) => size !== 1);
  let next = 0;
  const copy = (axis: number, offset: number, stride: number): void => {
    for (let at = 0; at < sizes[axis]; at++) {
      if (axis === sizes.length - 1) ordered[next++] = data[offset + at * stride];
      else copy(axis + 1, offset + at * stride, stride * sizes[axis]);
    }
  };
  if (data.length > 1) copy(0, 0, 1);
  return ordered;
}

/**
 * Reads a .npy file of version 1, 2 or 3, in either byte order and either memory order, into a fresh tensor.
 *
 * float64 becomes f64, and float16 and float32 become f32. Booleans and integers become i32; when some integer does
 * not fit they become f64, and when that would round one it is an error.
 */
export function readNpy(bytes: Uint8Array, { name }: NpyOptions = {}): Tensor {
  if (!ArrayBuffer.isView(bytes) || bytes[Symbol.toStringTag] !== 'Uint8Array') {
    const found = describeValue(bytes);
    throw new EinloomError('argument', `readNpy takes a file's bytes as a Uint8Array, but was given ${found}.`);
  }
  const header = readHeader(bytes, name);
  const code = codeOf(header.descr, name);
  const payload = bytes.subarray(header.dataOffset);
  checkLength(header, Number(code[1]), payload.length, name);
  const data = decode(payload, code, !header.descr.startsWith('>'), name);
  return { data: header.fortranOrder ? toRowMajor(data, header.shape) : data, shape: header.shape };
}

/** The bytes of a .npy file that holds this tensor: version 1, little-endian, row-major. */
export function writeNpy(tensor: Tensor, { name }: NpyOptions = {}): Uint8Array {
  const dtype = checkPlainTensor(tensor, name === undefined ? 'The argument of writeNpy' : `'${name}'`);
  const header = writeHeader(`<${CODES[dtype]}`, tensor.shape);
  const { buffer, byteOffset, byteLength } = tensor.data;
  const bytes = new Uint8Array(header.length + byteLength);
  bytes.set(header);
  bytes.set(new Uint8Array(buffer, byteOffset, byteLength), header.length);
  return bytes;
}

/** The element types that files hold, and what each becomes. */
import type { DType } from '../base/dtype.js';
import { allocate, elementCount, type Tensor, type TensorData, tensorOf } from '../base/tensor.js';
import { DECODERS, decodeF16 } from '../runtime/reference/scalar.js';
import { unreadable, viewOf } from './bytes.js';

/** Four bits of exponent and three of fraction, with no infinities. */
function decodeE4M3(bits: number): number {
  // Moved into an f16, whose exponent has a bias larger by 8.
  return (bits & 0x7f) === 0x7f ? Number.NaN : 256 * decodeF16(((bits & 0x80) << 8) | ((bits & 0x7f) << 7));
}

interface ElementFormat {
  /** The type of the result. Without one, the values decide. */
  readonly dtype?: DType;
  readonly read: (view: DataView, offset: number, littleEndian: boolean) => number | bigint;
}

/** By NumPy's code: a kind, then a size in bytes. The kinds in capitals are floats that NumPy lacks. */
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
  B2: { dtype: 'f32', read: (view, offset, little) => DECODERS.bf16([view.getUint16(offset, little)], 0) },
  E1: { dtype: 'f32', read: (view, offset) => decodeE4M3(view.getUint8(offset)) },
  F1: { dtype: 'f32', read: (view, offset) => decodeF16(view.getUint8(offset) << 8) },
  f4: { dtype: 'f32', read: (view, offset, little) => view.getFloat32(offset, little) },
  f8: { dtype: 'f64', read: (view, offset, little) => view.getFloat64(offset, little) },
};

/** A complex element is two floats, each in the file's byte order. */
const COMPLEX_FORMATS = new Map<string, { dtype: DType; part: string }>([
  ['c8', { dtype: 'c64', part: 'f4' }],
  ['c16', { dtype: 'c128', part: 'f8' }],
]);

export const CODES: Readonly<Record<DType, string>> = { f32: 'f4', f64: 'f8', i32: 'i4', c64: 'c8', c128: 'c16' };

/** Whether a NumPy code, such as `f4`, is one that can be read. */
export const isCode = (code: string): boolean =>
  COMPLEX_FORMATS.has(code) || (/^[a-z]/.test(code) && Object.hasOwn(FORMATS, code));

export function bytesNeeded(shape: readonly number[], code: string): number {
  return shape.includes(0) ? 0 : elementCount(shape) * Number(code.slice(1));
}

/** Fresh elements from a file's bytes. Wide integers become i32 if they all fit, and otherwise f64. */
export function decode(payload: Uint8Array, code: string, littleEndian: boolean, name?: string): TensorData {
  const { dtype, read } = FORMATS[code];
  const width = Number(code[1]);
  const data = allocate(dtype ?? 'f64', [payload.length / width]);
  // Typed arrays are little-endian wherever WebAssembly runs in practice.
  if (dtype && CODES[dtype] === code && littleEndian) {
    new Uint8Array(data.buffer).set(payload);
    return data;
  }
  const view = viewOf(payload);
  for (let at = 0; at < data.length; at++) {
    const value = read(view, at * width, littleEndian);
    data[at] = Number(value);
    if (typeof value === 'bigint' && !Number.isSafeInteger(data[at]) && BigInt(data[at]) !== value) {
      throw unreadable(name, `holds the integer ${value}, which neither i32 nor f64 can hold exactly`);
    }
  }
  return !dtype && data.every((value) => (value | 0) === value) ? new Int32Array(data) : data;
}

/** A fresh tensor from a file's bytes, with its elements in the file's order. */
export function decodeTensor(
  payload: Uint8Array,
  code: string,
  shape: number[],
  littleEndian: boolean,
  name?: string,
): Tensor {
  const complex = COMPLEX_FORMATS.get(code);
  const data = decode(payload, complex?.part ?? code, littleEndian, name);
  return complex ? tensorOf(complex.dtype, data, shape) : { data, shape };
}

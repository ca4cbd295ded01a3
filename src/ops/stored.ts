/** Encodes weights in the compact types that kernels read. */

import { ARRAYS, arrayLength, BYTES, isPacked, type StoredType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkChoice } from '../base/options.js';
import type { StoredTensor } from '../base/tensor.js';
import { readPlainTensor } from './elements.js';

function roundToEven(value: number): number {
  const rounded = Math.round(value);
  return rounded - value === 0.5 && rounded % 2 !== 0 ? rounded - 1 : rounded;
}

const SIGN_BIT = 0x8000;
/** All the other bits set: a NaN in both 16-bit types. */
const NAN_BITS = 0x7fff;

/** The bits of the nearest 16-bit float, or nothing if that would be infinite and the value is not. */
function encodeFloat(value: number, fractionBits: number): number | undefined {
  const exponentBits = 15 - fractionBits;
  const bias = 2 ** (exponentBits - 1) - 1;
  const infinity = (2 * bias + 1) << fractionBits;
  if (Number.isNaN(value)) return NAN_BITS;
  const sign = value < 0 || Object.is(value, -0) ? SIGN_BIT : 0;
  const magnitude = Math.abs(value);
  if (magnitude === Infinity) return sign | infinity;
  // The leading one adds 1 to the exponent field, and a fraction that rounds up carries into it.
  const exponent = Math.max(1 - bias, Math.floor(Math.log2(magnitude)));
  const bits = ((exponent + bias - 1) << fractionBits) + roundToEven(magnitude * 2 ** (fractionBits - exponent));
  return bits < infinity ? sign | bits : undefined;
}

function encodeInteger(value: number, bits: number): number | undefined {
  const rounded = roundToEven(value);
  return rounded >= -(2 ** (bits - 1)) && rounded < 2 ** (bits - 1) ? rounded & (2 ** bits - 1) : undefined;
}

const ENCODERS: Readonly<Record<StoredType, (value: number) => number | undefined>> = {
  f16: (value) => encodeFloat(value, 10),
  bf16: (value) => encodeFloat(value, 7),
  i8: (value) => encodeInteger(value, 8),
  u8: (value) => (value >= -0.5 && value < 255.5 ? roundToEven(value) : undefined),
  i6: (value) => encodeInteger(value, 6),
  i4: (value) => encodeInteger(value, 4),
};

/** Writes bits from a fractional byte on, into zeros. */
function pack(bytes: StoredTensor['data'], position: number, bits: number): void {
  const byte = Math.floor(position);
  const moved = bits << (8 * (position % 1));
  bytes[byte] |= moved;
  if (moved > 0xff) bytes[byte + 1] = moved >> 8;
}

/**
 * Rounds each value to the nearest that a compact type holds, with no scale. Ops and kernels read the result directly.
 *
 * @param value The tensor. A value outside the type's range is an error.
 * @param dtype The compact type.
 * @example
 * const half = toStored(tensor([0.5, 1000.2]), 'f16');
 * cast(half, 'f32'); // => [0.5, 1000]
 */
export function toStored(value: TensorLike, dtype: StoredType): StoredTensor {
  const { tensor: plain } = readPlainTensor(value, 'The argument of toStored');
  checkChoice(dtype ?? null, Object.keys(ENCODERS), 'dtype');
  const values = plain.data;
  const encode = ENCODERS[dtype];
  const data = new ARRAYS[dtype](arrayLength(dtype, values.length));
  for (let at = 0; at < values.length; at++) {
    const bits = encode(values[at]);
    if (bits === undefined)
      throw new EinloomError('dtype', `Element ${at} is ${values[at]}, which ${dtype} cannot hold.`);
    if (isPacked(dtype)) pack(data, at * BYTES[dtype], bits);
    else data[at] = bits;
  }
  return { dtype, data, shape: [...plain.shape] };
}

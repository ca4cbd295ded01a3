/** The types that arithmetic is done in. */
export type FloatType = 'f32' | 'f64';

/** The element types of a tensor. */
export type DType = FloatType | 'i32';

/** Compact types for weights, which kernels expand as they load them. */
export type StoredType = 'f16' | 'bf16' | 'i8' | 'i4';

export type ElementType = DType | StoredType;

export const BYTES: Readonly<Record<ElementType, number>> = { f32: 4, f64: 8, i32: 4, f16: 2, bf16: 2, i8: 1, i4: 0.5 };

/** The array that holds each type. `f16` and `bf16` are bit patterns; `i4` packs two a byte, low half first. */
export const ARRAYS = {
  f32: Float32Array,
  f64: Float64Array,
  i32: Int32Array,
  f16: Uint16Array,
  bf16: Uint16Array,
  i8: Int8Array,
  i4: Uint8Array,
} as const;

export function isStoredType(type: ElementType): type is StoredType {
  return BYTES[type] < 4;
}

/** The type of arithmetic on these: the widest float among them. Integers alone are computed in f64, exactly. */
export function promote(types: readonly ElementType[]): FloatType {
  return types.includes('f64') || (types.length > 0 && types.every((type) => type === 'i32')) ? 'f64' : 'f32';
}

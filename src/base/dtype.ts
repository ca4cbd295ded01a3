/** The types that arithmetic is done in. */
export type FloatType = 'f32' | 'f64';

/** Pairs of f32 and of f64: a real part, and then an imaginary one. */
export type ComplexType = 'c64' | 'c128';

/** The element types of a tensor. */
export type DType = FloatType | 'i32' | ComplexType;

export const DTYPES: readonly DType[] = ['f32', 'f64', 'i32', 'c64', 'c128'];

/** Compact types for weights and pixels, which kernels expand as they load them. */
export type StoredType = 'f16' | 'bf16' | 'i8' | 'u8' | 'i6' | 'i4';

export type ElementType = DType | StoredType;

export const BYTES: Readonly<Record<ElementType, number>> = {
  f32: 4,
  f64: 8,
  i32: 4,
  c64: 8,
  c128: 16,
  f16: 2,
  bf16: 2,
  i8: 1,
  u8: 1,
  i6: 0.75,
  i4: 0.5,
};

/** The array that holds each type. `f16` and `bf16` are bit patterns; `i6` and `i4` are packed. */
export const ARRAYS = {
  f32: Float32Array,
  f64: Float64Array,
  i32: Int32Array,
  c64: Float32Array,
  c128: Float64Array,
  f16: Uint16Array,
  bf16: Uint16Array,
  i8: Int8Array,
  u8: Uint8Array,
  i6: Uint8Array,
  i4: Uint8Array,
} as const;

export function isStoredType(type: ElementType): type is StoredType {
  return BYTES[type] < BYTES.f32;
}

export function isComplexType(type: unknown): type is ComplexType {
  return type === 'c64' || type === 'c128';
}

/** The type of a complex number's parts. Any other type is its own. */
export function realTypeOf<T extends ElementType>(type: T): Exclude<T, ComplexType> | FloatType {
  if (!isComplexType(type)) return type as Exclude<T, ComplexType>;
  return type === 'c64' ? 'f32' : 'f64';
}

export function complexTypeOf(parts: FloatType): ComplexType {
  return parts === 'f32' ? 'c64' : 'c128';
}

/** Whether elements share bytes. They then follow each other without gaps, from the lowest bit of the first byte up. */
export function isPacked(type: ElementType): boolean {
  return BYTES[type] < 1;
}

/** The length of the array that holds this many elements. */
export function arrayLength(type: ElementType, count: number): number {
  return isComplexType(type) ? 2 * count : Math.ceil(count * Math.min(1, BYTES[type]));
}

/** The precision of arithmetic on these: the widest float among them. Integers alone are computed in f64, exactly. */
export function promote(types: readonly ElementType[]): FloatType {
  const hasWide = types.includes('f64') || types.includes('c128');
  return hasWide || (types.length > 0 && types.every((type) => type === 'i32')) ? 'f64' : 'f32';
}

/** The type of a sum or a product of these: of the precision that `promote` gives, and complex if any of them is. */
export function resultType(types: readonly ElementType[]): FloatType | ComplexType {
  return types.some(isComplexType) ? complexTypeOf(promote(types)) : promote(types);
}

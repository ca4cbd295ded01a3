/**
 * The element types of what ops give, for TypeScript: the rules of `resultType` in `base/dtype.ts`, over static types.
 * A type that is not known is a union, and each rule then gives all that may come of it.
 */

import type { ComplexType, DType, FloatType } from '../../base/dtype.js';
import type { ComplexTensor, Tensor, TensorOf } from '../../base/tensor.js';

/**
 * The element type that an operand computes in, or `'number'`. A `Tensor<Float32Array>` counts as f32. It may be c64,
 * but all that follows for the array that holds a result is the same.
 */
export type DTypeOf<V> = V extends number
  ? 'number'
  : V extends { readonly data: infer Data }
    ? // This fails only if `Data` is a type parameter, which the compiler takes to be possibly `never`. Inside a function
      // over `Tensor<Data>`, results are then plain tensors, where otherwise they would have no type yet.
      (V extends unknown ? { isKnown: { data: Data } extends { data: never } ? false : true } : never) extends {
        isKnown: true;
      }
      ? V extends { readonly dtype: ComplexType }
        ? ComplexOf<DTypeOfData<Data>>
        : DTypeOfData<Data>
      : DType
    : V extends { readonly factors: readonly (infer Factor)[] }
      ? DTypeOf<Factor> | Promoted<[Factor]>
      : DType;

/** The element type that the values of an array compute in. The arrays of stored tensors expand to f32. */
export type DTypeOfData<Data> = Data extends Float32Array | Uint16Array | Int8Array | Uint8Array
  ? 'f32'
  : Data extends Float64Array
    ? 'f64'
    : Data extends Int32Array
      ? 'i32'
      : DType;

/** The narrowest element type that two others convert to. */
export type WiderDType<A, B> = A extends 'number'
  ? B
  : B extends 'number' | 'i32'
    ? A
    : A extends 'i32' | 'f32' | B
      ? B
      : B extends 'f32'
        ? A
        : 'c128';

/** The narrowest element type that all of a list of operands convert to, or `'number'` if all are numbers. */
export type WidestDType<Operands extends readonly unknown[], SoFar = never> = Operands extends readonly [
  infer First,
  ...infer Rest,
]
  ? WidestDType<Rest, WiderDType<[SoFar] extends [never] ? 'number' : SoFar, DTypeOf<First>>>
  : SoFar | WiderDType<[SoFar] extends [never] ? 'number' : SoFar, DTypeOf<Operands[number]>>;

/** The element type of arithmetic on these operands: the widest among them. Integers alone give f64, and numbers f32. */
export type Promoted<Operands extends readonly unknown[]> =
  WidestDType<Operands> extends infer D
    ? D extends FloatType | ComplexType
      ? D
      : D extends 'i32'
        ? 'f64'
        : 'f32'
    : never;

/** The element type of an op that only moves or picks elements. It is `Promoted`, except that i32 tensors stay i32. */
export type Preserved<Operands extends readonly unknown[]> =
  DTypeOf<Operands[number]> extends 'i32'
    ? 'i32'
    :
        | Promoted<Operands>
        | Extract<
            WidestDType<{ [At in keyof Operands]: Operands[At] extends number ? TensorOf<'f32'> : Operands[At] }>,
            'i32'
          >;

/** As `Promoted`, for an op that first works on each operand alone, so that any of i32 makes it f64. */
export type PromotedApart<Operands extends readonly unknown[]> = Promoted<{
  [At in keyof Operands]: TensorOf<Promoted<[Operands[At]]>>;
}>;

/** The element type of a contraction. That of one i32 operand is i32 or f64, by whether anything is summed. */
export type Contracted<Operands extends readonly unknown[]> = Operands extends readonly [unknown, unknown, ...unknown[]]
  ? Promoted<Operands>
  : Promoted<Operands> | Preserved<Operands>;

/** The type of the parts of a complex element type. Any other type is its own. */
export type RealOf<D extends DType> = D extends 'c64' ? 'f32' : D extends 'c128' ? 'f64' : D;

/** The complex element type of the same precision. */
export type ComplexOf<D extends DType> = D extends 'f32' | 'c64' ? 'c64' : 'c128';

/** `TensorOf<D>` if the array that holds it is known or it is surely complex, and otherwise any `Tensor`. */
export type ResultTensor<D extends DType> = [D] extends [ComplexType]
  ? [D] extends ['c64']
    ? ComplexTensor<Float32Array>
    : [D] extends ['c128']
      ? ComplexTensor<Float64Array>
      : ComplexTensor
  : [D] extends ['f32' | 'c64']
    ? Tensor<Float32Array>
    : [D] extends ['f64' | 'c128']
      ? Tensor<Float64Array>
      : [D] extends ['i32']
        ? Tensor<Int32Array>
        : Tensor;

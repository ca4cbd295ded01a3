/** Argument checks for the functions that make and read tensors. */

import { type ComplexType, DTYPES, type DType, isComplexType, isStoredType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import {
  allocate,
  checkAnyTensor,
  checkShape,
  describeValue,
  notReal,
  type Tensor,
  type TensorOf,
  tensorOf,
} from '../base/tensor.js';

/** The options of the functions that make tensors. */
export interface TensorOptions<D extends DType = DType> {
  /** The element type. */
  dtype?: D;
}

/** A tensor of zeros, from a shape and a type that have not been checked. */
export function blank<D extends DType>(shape: readonly number[], dtype: D | undefined, caller: string): TensorOf<D> {
  if (dtype !== undefined && !DTYPES.includes(dtype)) {
    throw new EinloomError(
      'dtype',
      `${caller} takes dtype 'f32', 'f64', 'i32', 'c64' or 'c128', but was given ${describeValue(dtype)}.`,
    );
  }
  checkShape(shape, caller);
  return tensorOf(dtype ?? 'f32', allocate(dtype ?? 'f32', shape), [...shape]) as TensorOf<D>;
}

/** The number to store for a value. `what` names the value, and is only asked when there is an error. */
export function checkElement(value: unknown, dtype: DType | undefined, what: () => string): number {
  if (typeof value !== 'number' && typeof value !== 'bigint') {
    throw new EinloomError('argument', `${what()} must be a number, but is ${describeValue(value)}.`);
  }
  const number = Number(value);
  if (dtype !== 'i32' || (number | 0) === number) return number;
  throw new EinloomError('dtype', `${what()} is ${value}, which i32 cannot hold. Use { dtype: 'f64' } to keep it.`);
}

/** As `checkAnyTensor`, but refuses a stored tensor, whose `data` is not its values. */
function checkValues(value: unknown, what: string): DType {
  const dtype = checkAnyTensor(value, what);
  if (!isStoredType(dtype)) return dtype;
  throw new EinloomError('dtype', `${what} must be f32, f64 or i32, but is ${dtype}. Convert it with cast(x, 'f32').`);
}

/** Checks a tensor that may be neither stored nor complex, and returns its element type. */
export function checkPlainTensor(value: unknown, what: string): Exclude<DType, ComplexType> {
  const dtype = checkValues(value, what);
  if (isComplexType(dtype)) throw notReal(what, dtype);
  return dtype;
}

/** A caller's real tensor of any library as a plain one that has been checked, with its element type. */
export function readPlainTensor(
  value: TensorLike,
  what: string,
): { tensor: Tensor; dtype: Exclude<DType, ComplexType> } {
  const tensor = asTensor(value, what);
  return { tensor, dtype: checkPlainTensor(tensor, what) };
}

/** As `readPlainTensor`, for a caller that takes complex tensors too. */
export function readRealOrComplex(value: TensorLike, what: string): { tensor: Tensor; dtype: DType } {
  const tensor = asTensor(value, what);
  return { tensor, dtype: checkValues(tensor, what) };
}

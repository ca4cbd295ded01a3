/** How the values of an ONNX graph, which has many element types, are held in a program, which has three. */

import type { DType } from '../../base/dtype.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { bitsOf, isFloat, type OnnxType } from '../tensors.js';

/** An ONNX value inside the program. Booleans are f32, and integers i32, or f64 after arithmetic. */
export interface TypedValue {
  readonly value: Traced;
  readonly type: OnnxType;
}

export const bool = (value: Traced): TypedValue => ({ value, type: 'bool' });

/** The type of a model's input. */
export const portType = (type: OnnxType): DType => (type === 'float64' ? 'f64' : isFloat(type) ? 'f32' : 'i32');

/** The type that holds any result of arithmetic. */
export const computedType = (type: OnnxType): DType =>
  isFloat(type) ? portType(type) : bitsOf(type) > 16 ? 'f64' : 'f32';

/** The type of a model's output. Integers that were computed in f64 stay so if they could be too large for i32. */
export const resultType = ({ value, type }: TypedValue): DType =>
  ['int64', 'uint64', 'uint32'].includes(type) && value.dtype === 'f64' ? 'f64' : portType(type);

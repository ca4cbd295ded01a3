/** Expands a stored tensor (f16, bf16 or small integers, perhaps with a scale for each block) into plain numbers. */
import { allocate, elementCount, type StoredTensor, type Tensor } from '../base/tensor.js';
import { DECODERS } from '../runtime/reference/scalar.js';

/** Whether a scale of this shape is a scalar, or divides `shape` into whole blocks. */
export function scaleFits(scale: readonly number[], shape: readonly number[]): boolean {
  const divides = (size: number, axis: number): boolean => size === shape[axis] || shape[axis] % size === 0;
  return scale.length === 0 || (scale.length === shape.length && scale.every(divides));
}

/** Which entry of the scale applies to element number `at`. */
function blockOf(at: number, shape: readonly number[], scale: readonly number[]): number {
  let rest = at;
  let block = 0;
  let stride = 1;
  for (let axis = scale.length - 1; axis >= 0; axis--) {
    block += stride * Math.floor((rest % shape[axis]) / (shape[axis] / scale[axis]));
    rest = Math.floor(rest / shape[axis]);
    stride *= scale[axis];
  }
  return block;
}

/** Integers without a scale become i32, and all else f32. */
export function expand({ dtype, data, shape, scale }: StoredTensor): Tensor {
  const values = allocate(dtype[0] === 'i' && !scale ? 'i32' : 'f32', shape);
  const decode = DECODERS[dtype];
  const count = elementCount(shape);
  for (let at = 0; at < count; at++) {
    values[at] = decode(data, at) * (scale ? scale.data[blockOf(at, shape, scale.shape)] : 1);
  }
  return { data: values, shape };
}

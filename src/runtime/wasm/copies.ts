/** Copies between the heap and the caller's arrays. For most kernels this is all the cost beside the computation. */
import { ARRAYS, type DType } from '../../base/dtype.js';
import type { TensorData } from '../../base/tensor.js';
import { isNode } from '../../base/unbundled.js';
import type { Data } from '../backend.js';

/** Up to here `slice` is quicker. Beyond, a constructor is, since it does not clear the array before filling it. */
const SHORT = 4096;

/** Just under the most that glibc raises its mapping threshold to. */
const PRIMER_BYTES = 32 * 2 ** 20 - 2 ** 16;
let primer: ArrayBuffer | undefined;

/**
 * V8 frees dead arrays some 32 MB at a time. glibc then gives that memory back to the system, and the next results
 * fault every page in again: 2 to 6 ms for 4 MB on a virtual machine, against 0.3 ms. Once it has freed one large
 * block it keeps twice that much, so this makes one such block, never touches it, and drops it.
 * It can go when V8 pools the memory of array buffers.
 */
export function primeAllocator(): void {
  if (primer) return;
  primer = new ArrayBuffer(PRIMER_BYTES);
  primer = primer.slice(0, 0);
}

/** An array that is about to be filled. Node can make one without clearing it. */
export function uninitialized(dtype: DType, length: number): TensorData {
  const Type = ARRAYS[dtype];
  if (length <= SHORT || !isNode()) return new Type(length);
  primeAllocator();
  return new Type(globalThis.Buffer.allocUnsafeSlow(length * Type.BYTES_PER_ELEMENT).buffer as ArrayBuffer);
}

const bytesOf = ({ buffer, byteOffset, byteLength }: Data): Uint8Array =>
  new Uint8Array(buffer, byteOffset, byteLength);

/**
 * V8 copies to and from shared memory a word at a time, at half the speed of `memcpy`, and 15 times slower when the
 * two sides are not aligned alike. Node's `Buffer` fills with plain `memcpy`. This can go when `set` does as well.
 */
function needsBuffer(view: Data): boolean {
  return !(view.buffer instanceof ArrayBuffer) && isNode();
}

function fill(to: Data, from: Data): void {
  globalThis.Buffer.from(to.buffer, to.byteOffset, to.byteLength).fill(bytesOf(from));
}

export function copyIn(view: Data, start: number, data: Data): void {
  if (data.length > SHORT && (needsBuffer(view) || needsBuffer(data)))
    fill(view.subarray(start, start + data.length), data);
  else view.set(data, start);
}

export function copyOut(view: TensorData, dtype: DType, start: number, end: number, into?: TensorData): TensorData {
  if (!into && end - start <= SHORT) return view.slice(start, end);
  if (!into) primeAllocator();
  const source = view.subarray(start, end);
  if (end - start <= SHORT || !needsBuffer(view)) {
    into?.set(source);
    return into ?? new ARRAYS[dtype](source);
  }
  const target = into ?? uninitialized(dtype, source.length);
  fill(target, source);
  return target;
}

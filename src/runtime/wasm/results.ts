/** Copies results out of the heap, into arrays that the caller owns. */
import { ARRAYS, type DType } from '../../ir/dtype.js';
import type { TensorData } from '../../ir/tensor.js';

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
function primeAllocator(): void {
  primer = new ArrayBuffer(PRIMER_BYTES);
  primer = primer.slice(0, 0);
}

export function copyOut(view: TensorData, dtype: DType, start: number, end: number): TensorData {
  if (end - start <= SHORT) return view.slice(start, end);
  if (!primer) primeAllocator();
  return new ARRAYS[dtype](view.subarray(start, end));
}

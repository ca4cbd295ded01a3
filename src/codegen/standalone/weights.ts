/** A module's weights file: the data of each param in turn, each from a multiple of 8 bytes. */
import { ARRAYS, BYTES, isComplexType, isStoredType } from '../../base/dtype.js';
import { elementCount, type StoredTensor, type Tensor } from '../../base/tensor.js';
import type { Port } from '../../ir/signature.js';

const ALIGNMENT = 8;

function layout(ports: readonly Port[]): { starts: number[]; sizes: number[]; total: number } {
  const sizes = ports.map(({ shape, dtype }) => Math.ceil(elementCount(shape as number[]) * BYTES[dtype]));
  let total = 0;
  const starts = sizes.map((size) => {
    const start = total;
    total += ALIGNMENT * Math.ceil(size / ALIGNMENT);
    return start;
  });
  return { starts, sizes, total };
}

export function packWeights(ports: readonly Port[], data: readonly ArrayBufferView[]): Uint8Array {
  const { starts, total } = layout(ports);
  const bytes = new Uint8Array(total);
  for (const [at, { buffer, byteOffset, byteLength }] of data.entries())
    bytes.set(new Uint8Array(buffer, byteOffset, byteLength), starts[at]);
  return bytes;
}

/** `bytes` must start its buffer. */
export function unpackWeights(
  ports: readonly Port[],
  bytes: Uint8Array<ArrayBuffer>,
): Record<string, Tensor | StoredTensor> {
  const { starts, sizes } = layout(ports);
  const entries = ports.map(({ name, shape, dtype }, at) => {
    const data = new ARRAYS[dtype](bytes.buffer, starts[at], sizes[at] / ARRAYS[dtype].BYTES_PER_ELEMENT);
    return [name, isStoredType(dtype) || isComplexType(dtype) ? { data, shape, dtype } : { data, shape }];
  });
  return Object.fromEntries(entries);
}

/** Tells the formats of tensor files apart by their content. */
import { checkFlag } from '../ir/options.js';
import type { Tensor } from '../ir/tensor.js';
import { checkReading, fileError, isPickle, startsWith } from './bytes.js';
import { readNpy } from './npy.js';
import { isNpy } from './npy-header.js';
import { readNpz } from './npz.js';
import { type ReadOptions, readSafetensors, type TensorFile } from './safetensors.js';
import { isSafetensors } from './safetensors-header.js';
import { isZip } from './zip.js';

function whatElse(bytes: Uint8Array): string {
  if (bytes.length === 0) return 'is empty';
  if (isPickle(bytes)) return 'is a Python pickle. Save its arrays as .npz or safetensors';
  if (startsWith(bytes, 'version https://git-lfs')) return "is a Git LFS pointer. Fetch the file with 'git lfs pull'";
  if (startsWith(bytes, '\x1f\x8b')) return 'is compressed with gzip. Unpack it first';
  return 'is not a .npy, .npz or safetensors file';
}

/**
 * Reads a .npy, .npz or safetensors file, whichever the bytes are. The one tensor of a .npy file takes its name from
 * `name`, less folders and extension; without that it is `arr_0`, as NumPy calls an unnamed array.
 */
export function readTensors(bytes: Uint8Array, options?: ReadOptions & { keepStored?: false }): TensorFile<Tensor>;
export function readTensors(bytes: Uint8Array, options?: ReadOptions): TensorFile;
export function readTensors(bytes: Uint8Array, options: ReadOptions = {}): TensorFile {
  checkReading(bytes, options, ['name', 'keepStored'], 'readTensors');
  checkFlag(options.keepStored, 'keepStored');
  const { name } = options;
  if (isNpy(bytes)) {
    const key = /([^/\\]+?)(\.[^./\\]*)?$/.exec(name ?? '')?.[1] ?? 'arr_0';
    return { tensors: new Map([[key, readNpy(bytes, { name })]]), metadata: new Map() };
  }
  if (isZip(bytes)) return { tensors: readNpz(bytes, { name }), metadata: new Map() };
  if (isSafetensors(bytes)) return readSafetensors(bytes, options);
  throw fileError(name, whatElse(bytes));
}

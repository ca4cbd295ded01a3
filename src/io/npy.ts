/** NumPy's .npy format, as `numpy.lib.format` documents it. */
import type { TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import { isComplexTensor, type Tensor, type TensorData } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';

import { readRealOrComplex } from '../ops/elements.js';
import { bytesOf, checkReading, concatenate, fileError, type NameOptions, unreadable } from './bytes.js';

import { bytesNeeded, CODES, decodeTensor, isCode } from './elements.js';
import { type NpyHeader, readHeader, writeHeader } from './npy-header.js';

const OTHER_KINDS: Readonly<Record<string, string>> = {
  O: 'pickled Python objects',
  c: 'complex numbers',
  S: 'strings',
  U: 'strings',
  V: 'raw records',
  M: 'dates',
  m: 'durations',
};

function codeOf(descr: string, name?: string): string {
  const code = descr.replace(/^[<>|=]/, '');
  if (isCode(code)) return code;
  const held = `${OTHER_KINDS[code[0]] ?? 'elements'} of type '${descr}'`;
  throw unreadable(
    name,
    `holds ${held}, but only booleans, integers and floats of up to 64 bits, complex64 and complex128 can be read`,
  );
}

function checkLength({ shape, descr }: NpyHeader, code: string, found: number, name?: string): void {
  const needed = bytesNeeded(shape, code);
  if (needed === found) return;
  const problem = needed > found ? 'is truncated' : 'is longer than its header says';
  throw fileError(name, `${problem}: ${formatShape(shape)} of '${descr}' needs ${needed} bytes, but it has ${found}`);
}

/** Reorders elements that were stored with the first axis turning fastest. */
function toRowMajor(tensor: Tensor): TensorData {
  const { data, shape } = tensor;
  const width = isComplexTensor(tensor) ? 2 : 1;
  const ordered = data.slice();
  const sizes = shape.filter((size) => size !== 1);
  let next = 0;
  const copy = (axis: number, offset: number, stride: number): void => {
    for (let at = 0; at < sizes[axis]; at++) {
      const start = offset + at * stride;
      if (axis < sizes.length - 1) copy(axis + 1, start, stride * sizes[axis]);
      else for (let part = 0; part < width; part++) ordered[next++] = data[start + part];
    }
  };
  if (data.length > width) copy(0, 0, width);
  return ordered;
}

/**
 * Reads a .npy file of version 1, 2 or 3, in either byte order and either memory order, into a fresh tensor.
 *
 * float64 becomes f64, and float16 and float32 become f32. Booleans and integers become i32; when some integer does
 * not fit they become f64, and when that would round one it is an error. complex64 and complex128 become c64 and c128.
 *
 * @param bytes The whole file.
 * @param options `name` is what to call the file in errors.
 * @example
 * writeFileSync('x.npy', writeNpy(tensor([1, 2, 3])));
 * readNpy(readFileSync('x.npy')); // => [1, 2, 3]
 */
export function readNpy(bytes: Uint8Array, options: NameOptions = {}): Tensor {
  checkReading(bytes, options, ['name'], 'readNpy');
  const { name } = options;
  const header = readHeader(bytes, name);
  const code = codeOf(header.descr, name);
  const payload = bytes.subarray(header.dataOffset);
  checkLength(header, code, payload.length, name);
  const tensor = decodeTensor(payload, code, header.shape, !header.descr.startsWith('>'), name);
  return header.fortranOrder ? { ...tensor, data: toRowMajor(tensor) } : tensor;
}

/**
 * The bytes of a .npy file that holds this tensor: version 1, little-endian, row-major.
 *
 * @param tensor What to save. `numpy.load` opens it.
 * @param options `name` is what to call the tensor in errors.
 * @example
 * writeFileSync('x.npy', writeNpy(tensor([[1, 2], [3, 4]])));
 */
export function writeNpy(tensor: TensorLike, options: NameOptions = {}): Uint8Array {
  checkOptions(options, ['name'], 'writeNpy');
  const title = options.name === undefined ? 'The argument of writeNpy' : `'${options.name}'`;
  const { tensor: plain, dtype } = readRealOrComplex(tensor, title);
  return concatenate([writeHeader(`<${CODES[dtype]}`, plain.shape), bytesOf(plain.data)]);
}

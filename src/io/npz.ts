/** NumPy's .npz format: a zip archive with one NAME.npy for each array. */

import { zipSync } from 'fflate';
import { EinloomError } from '../ir/errors.js';
import type { TensorLike } from '../ir/foreign.js';
import { checkFlag, checkOptions } from '../ir/options.js';
import type { Tensor } from '../ir/tensor.js';
import { checkReading, entriesOf, fileError, memberName, type Named, type NameOptions, printable } from './bytes.js';
import { readNpy, writeNpy } from './npy.js';
import { isZip, listZip, unpack } from './zip.js';

const LONGEST_NAME = 0xffff - '.npy'.length;

/** Folders, and what macOS adds when it makes an archive. */
const isClutter = (path: string): boolean => /\/$|^__MACOSX\/|(^|\/)\.DS_Store$/.test(path);

/** Reads the arrays of an .npz file, stored or deflated, in the file's order. Types convert as in `readNpy`. */
export function readNpz(bytes: Uint8Array, options: NameOptions = {}): Map<string, Tensor> {
  checkReading(bytes, options, ['name'], 'readNpz');
  const { name } = options;
  if (!isZip(bytes)) throw fileError(name, bytes.length ? 'is not an .npz file: it is not a zip archive' : 'is empty');
  const entries = listZip(bytes, name).filter(({ path }) => !isClutter(path));
  if (entries.some(({ path }) => path.endsWith('/data.pkl'))) {
    throw fileError(name, 'is a PyTorch checkpoint, which is a pickle. Save it as safetensors');
  }
  const tensors = new Map<string, Tensor>();
  for (const entry of entries) {
    const [key, member] = [entry.path.replace(/\.npy$/, ''), memberName(name, entry.path)];
    if (tensors.has(key)) throw fileError(name, `holds '${printable(key)}' twice`);
    tensors.set(key, readNpy(unpack(entry, member), { name: member }));
  }
  return tensors;
}

/** The bytes of an .npz file, as from `numpy.savez`, or with `compress` as from `numpy.savez_compressed`. */
export function writeNpz(tensors: Named<TensorLike>, options: { compress?: boolean } = {}): Uint8Array {
  checkOptions(options, ['compress'], 'writeNpz');
  checkFlag(options.compress, 'compress');
  const files = entriesOf(tensors, 'The argument of writeNpz').map(([name, tensor]) => {
    if (/[\0\p{Cs}]/u.test(name) || isClutter(`${name}.npy`) || new TextEncoder().encode(name).length > LONGEST_NAME) {
      throw new EinloomError('name', `'${printable(name)}' cannot be the name of an array in an .npz file.`);
    }
    return [`${name}.npy`, writeNpy(tensor, { name })];
  });
  // A fixed date gives the same bytes every time.
  return zipSync(Object.fromEntries(files), { level: options.compress ? 6 : 0, mtime: new Date(1980, 0, 1) });
}

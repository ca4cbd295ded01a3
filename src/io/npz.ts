/** NumPy's .npz format: a zip archive with one NAME.npy for each array. */

import { zipSync } from 'fflate';
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkFlag, checkOptions } from '../base/options.js';
import type { Tensor } from '../base/tensor.js';
import {
  type ByName,
  checkReading,
  entriesOf,
  fileError,
  memberName,
  type NameOptions,
  printable,
  unreadable,
} from './bytes.js';
import { type Catalog, missingTensor, readAll } from './catalog.js';
import { readNpy, writeNpy } from './npy.js';
import { isNpy } from './npy-header.js';
import { type ByteSource, bytesSource, finish, type Reading } from './source.js';
import { isZip, listZip, unpack, type ZipEntry } from './zip.js';

const MAX_NAME_BYTES = 0xffff - '.npy'.length;

const DEFLATE_LEVEL = 6;

/** Folders, and what macOS adds when it makes an archive. */
const isClutter = (path: string): boolean => /\/$|^__MACOSX\/|(^|\/)\.DS_Store$/.test(path);

export function* npzCatalog(source: ByteSource, name?: string): Reading<Catalog> {
  const entries = new Map<string, ZipEntry>();
  for (const entry of (yield* listZip(source, name)).filter(({ path }) => !isClutter(path))) {
    if (entry.path.endsWith('/data.pkl'))
      throw fileError(name, 'is a PyTorch checkpoint, which is a pickle. Save it as safetensors');
    const key = entry.path.replace(/\.npy$/, '');
    if (entries.has(key)) throw fileError(name, `holds '${printable(key)}' twice`);
    entries.set(key, entry);
  }
  const names = [...entries.keys()];
  function* read(key: string): Reading<Tensor> {
    const entry = entries.get(key);
    if (!entry) throw missingTensor(name, key, names);
    const member = memberName(name, entry.path);
    const bytes = yield* unpack(source, entry, member);
    if (!isNpy(bytes) && !entry.path.endsWith('.npy')) throw unreadable(member, 'is not a .npy file');
    return readNpy(bytes, { name: member });
  }
  return { names, metadata: new Map(), read };
}

/**
 * Reads the arrays of an .npz file, stored or deflated, in the file's order. Types convert as in `readNpy`. An array of
 * another type, such as strings, is an error only when it is taken from the map.
 *
 * @param bytes The whole file.
 * @param options `name` is what to call the file in errors.
 * @example
 * const bytes = writeNpz({ w: eye(2), bias: tensor([1, 2]) });
 * readNpz(bytes).get('bias'); // => [1, 2]
 */
export function readNpz(bytes: Uint8Array, options: NameOptions = {}): Map<string, Tensor> {
  checkReading(bytes, options, ['name'], 'readNpz');
  const { name } = options;
  if (!isZip(bytes)) throw fileError(name, bytes.length ? 'is not an .npz file: it is not a zip archive' : 'is empty');
  return readAll(finish(npzCatalog(bytesSource(bytes), name))) as Map<string, Tensor>;
}

/**
 * The bytes of an .npz file, as from `numpy.savez`, or with `compress` as from `numpy.savez_compressed`.
 *
 * @param tensors An object or a `Map` of tensors by name.
 * @param options `compress` deflates them.
 * @example
 * writeFileSync('layer.npz', writeNpz({ w: eye(2), bias: zeros([2]) }, { compress: true }));
 */
export function writeNpz(tensors: ByName<TensorLike>, options: { compress?: boolean } = {}): Uint8Array {
  checkOptions(options, ['compress'], 'writeNpz');
  checkFlag(options.compress, 'compress');
  const files = entriesOf(tensors, 'The argument of writeNpz').map(([name, tensor]) => {
    if (
      /[\0\p{Cs}]/u.test(name) ||
      isClutter(`${name}.npy`) ||
      new TextEncoder().encode(name).length > MAX_NAME_BYTES
    ) {
      throw new EinloomError('name', `'${printable(name)}' cannot be the name of an array in an .npz file.`);
    }
    return [`${name}.npy`, writeNpy(tensor, { name })];
  });
  // A fixed date gives the same bytes every time.
  return zipSync(Object.fromEntries(files), {
    level: options.compress ? DEFLATE_LEVEL : 0,
    mtime: new Date(1980, 0, 1),
  });
}

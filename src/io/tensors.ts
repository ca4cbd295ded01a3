/** Tells the formats of tensor files apart by their content. */
import { checkFlag } from '../base/options.js';
import type { Tensor } from '../base/tensor.js';
import { checkReading, fileError, isPickle, memberName, startsWith } from './bytes.js';
import { type Catalog, missingTensor, readAll } from './catalog.js';
import { readNpy } from './npy.js';
import { isNpy } from './npy-header.js';
import { npzCatalog } from './npz.js';
import { type ReadOptions, safetensorsCatalog, type TensorFile } from './safetensors.js';
import { isSafetensors } from './safetensors-header.js';
import { isJsonObject, shardedCatalog } from './shards.js';
import { type ByteSource, bytesSource, finish, type Reading, readRange, waitFor } from './source.js';
import { isZip } from './zip.js';

/** Enough of a file to tell its format. */
const OPENING_BYTES = 256;

/** What is wrong with a file of a kind that is often mistaken for tensors. */
function otherFormat(bytes: Uint8Array): string | undefined {
  if (bytes.length === 0) return 'is empty';
  if (isPickle(bytes)) return 'is a Python pickle. Save its arrays as .npz or safetensors';
  if (startsWith(bytes, 'version https://git-lfs')) return "is a Git LFS pointer. Fetch the file with 'git lfs pull'";
  if (startsWith(bytes, '\x1f\x8b')) return 'is compressed with gzip. Unpack it first';
  return undefined;
}

function npyCatalog(source: ByteSource, name?: string): Catalog {
  const names = [/([^/\\]+?)(\.[^./\\]*)?$/.exec(name ?? '')?.[1] ?? 'arr_0'];
  function* read(key: string): Reading<Tensor> {
    if (key !== names[0]) throw missingTensor(name, key, names);
    return readNpy(yield* readRange(source, 0, source.length, name), { name });
  }
  return { names, metadata: new Map(), read };
}

/** Lists a file of any format. With `openShard`, it may be the index of a sharded checkpoint. */
export function* catalogOf(
  source: ByteSource,
  name?: string,
  openShard?: (location: string) => ByteSource | Promise<ByteSource>,
): Reading<Catalog> {
  const opening = yield* readRange(source, 0, OPENING_BYTES, name);
  if (isNpy(opening)) return npyCatalog(source, name);
  if (isZip(opening)) return yield* npzCatalog(source, name);
  if (isSafetensors(opening)) return yield* safetensorsCatalog(source, name);
  const problem = otherFormat(opening);
  if (problem) throw fileError(name, problem);
  if (!isJsonObject(opening) && !/\.json$/i.test(name ?? ''))
    throw fileError(name, 'is not a .npy, .npz or safetensors file');
  if (!openShard)
    throw fileError(
      name,
      'is JSON. If it is the index of a sharded checkpoint, give openTensors its path, or the option `shards`',
    );
  const shardCatalog = function* (location: string): Reading<Catalog> {
    return yield* catalogOf(yield* waitFor(openShard(location)), memberName(name, location));
  };
  return yield* shardedCatalog(source, shardCatalog, name);
}

/**
 * Reads a .npy, .npz or safetensors file, whichever the bytes are. The one tensor of a .npy file takes its name from
 * `name`, less folders and extension; without that it is `arr_0`, as NumPy calls an unnamed array.
 *
 * @param bytes The whole file.
 * @param options The file's `name`, and `keepStored`, which keeps compact types as they are.
 * @example
 * const { tensors } = readTensors(writeNpy(tensor([1, 2])), { name: 'data/bias.npy' });
 * tensors.get('bias'); // => [1, 2]
 */
export function readTensors(bytes: Uint8Array, options?: ReadOptions & { keepStored?: false }): TensorFile<Tensor>;
export function readTensors(bytes: Uint8Array, options?: ReadOptions): TensorFile;
export function readTensors(bytes: Uint8Array, options: ReadOptions = {}): TensorFile {
  checkReading(bytes, options, ['name', 'keepStored'], 'readTensors');
  checkFlag(options.keepStored, 'keepStored');
  const catalog = finish(catalogOf(bytesSource(bytes), options.name));
  return { tensors: readAll(catalog, options.keepStored), metadata: catalog.metadata };
}

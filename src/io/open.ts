/** Files and checkpoints of any size, read a tensor at a time. */
import { EinloomError } from '../base/errors.js';
import { checkFlag, checkOptions } from '../base/options.js';
import { describeValue, type StoredTensor, type Tensor } from '../base/tensor.js';
import { importUnbundled, isNode } from '../base/unbundled.js';
import { isBytes, printable } from './bytes.js';
import type { Catalog } from './catalog.js';
import { Disk } from './disk.js';
import type { ReadOptions } from './safetensors.js';
import { type ByteSource, blobSource, bytesSource, finishLater, isByteSource } from './source.js';
import { catalogOf } from './tensors.js';

/** A file's bytes, a `Blob` or `File`, anything that can read ranges, or in Node a path or a `file:` URL. */
export type TensorSource = Uint8Array | Blob | ByteSource | string | URL;

/** The options of `openTensors`. */
export interface OpenOptions extends ReadOptions {
  /** Gives a shard that an index names, by a relative path that does not go up. By default, those beside a path. */
  shards?: (location: string) => TensorSource | Promise<TensorSource>;
}

/** A file or a sharded checkpoint whose tensors are read when they are asked for. It needs no closing. */
export interface TensorReader<T extends Tensor | StoredTensor = Tensor | StoredTensor> {
  /** In the file's order, with those of types that cannot be read. */
  readonly names: readonly string[];
  /** That of a safetensors file, or the strings in that of an index. */
  readonly metadata: Map<string, string>;
  /**
   * A fresh tensor. Types convert as in `readTensors`.
   *
   * @param name One of `names`.
   */
  read(name: string): Promise<T>;
}

export const isPath = (source: unknown): source is string | URL => typeof source === 'string' || source instanceof URL;
const isBlob = (source: unknown): source is Blob => typeof Blob === 'function' && source instanceof Blob;

export async function onDisk(source: string | URL): Promise<{ disk: Disk; path: string }> {
  const isAddress = source instanceof URL ? source.protocol !== 'file:' : /^https?:\/\//i.test(source);
  if (isAddress || !isNode()) {
    const problem = `openTensors cannot open '${printable(String(source))}': it takes only paths, and only in Node`;
    throw new EinloomError('argument', `${problem}. Pass a Blob, or { length, read(start, end) } to fetch ranges.`);
  }
  const disk = new Disk(await importUnbundled('node:fs'), await importUnbundled('node:path'));
  const { fileURLToPath } = await importUnbundled<typeof import('node:url')>('node:url');
  return { disk, path: source instanceof URL ? fileURLToPath(source) : source };
}

/** `what` names the source in errors, at the start of a sentence. */
export async function byteSourceOf(source: TensorSource, what: string): Promise<ByteSource> {
  if (isBytes(source)) return bytesSource(source);
  if (isBlob(source)) return blobSource(source);
  if (isByteSource(source)) return source;
  if (isPath(source)) return onDisk(source).then(({ disk, path }) => disk.open(path));
  const kinds = 'a Uint8Array, a Blob, a path or { length, read(start, end) }';
  throw new EinloomError('argument', `${what} must be ${kinds}, but is ${describeValue(source)}.`);
}

async function openCatalog(source: TensorSource, { name, shards }: OpenOptions): Promise<Catalog> {
  if (isPath(source) && !shards) {
    const { disk, path } = await onDisk(source);
    return finishLater(disk.catalog(path, name));
  }
  const openShard = async (location: string): Promise<ByteSource> =>
    byteSourceOf((await shards?.(location)) as TensorSource, `What \`shards\` gives for '${printable(location)}'`);
  const title = name ?? (isPath(source) ? String(source) : (source as Partial<File>)?.name);
  return finishLater(catalogOf(await byteSourceOf(source, 'The argument of openTensors'), title, shards && openShard));
}

/**
 * Opens a .npy, .npz or safetensors file of any size, or the index of a sharded checkpoint, and reads only the list of
 * its tensors. Each is then fetched when it is asked for.
 *
 * @param source Bytes, a `Blob`, anything that can read ranges, or in Node the path of a file or of a checkpoint's
 *   folder.
 * @param options `keepStored` keeps compact types as they are, and `shards` finds the files that an index names.
 * @example
 * writeFileSync('layer.safetensors', writeSafetensors({ w: eye(512), bias: tensor([1, 2]) }));
 * const file = await openTensors('layer.safetensors');
 * await file.read('bias'); // => [1, 2]
 */
export function openTensors(
  source: TensorSource,
  options?: OpenOptions & { keepStored?: false },
): Promise<TensorReader<Tensor>>;
export function openTensors(source: TensorSource, options?: OpenOptions): Promise<TensorReader>;
export async function openTensors(source: TensorSource, options: OpenOptions = {}): Promise<TensorReader> {
  checkOptions(options, ['name', 'keepStored', 'shards'], 'openTensors');
  const { keepStored, shards } = options;
  checkFlag(keepStored, 'keepStored');
  if (shards !== undefined && typeof shards !== 'function')
    throw new EinloomError('argument', "`shards` must be a function from a shard's name to its file.");
  const catalog = await openCatalog(source, options);
  return {
    names: [...catalog.names],
    metadata: catalog.metadata,
    async read(name) {
      if (typeof name === 'string') return finishLater(catalog.read(name, keepStored));
      throw new EinloomError('argument', `read takes the name of a tensor, but was given ${describeValue(name)}.`);
    },
  };
}

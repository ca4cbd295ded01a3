/** A sharded checkpoint: an index in JSON, whose `weight_map` names the file that holds each tensor. */
import { decodeText, fileError, isRecord, parseJson, printable, staysInside } from './bytes.js';
import { type Catalog, missingTensor } from './catalog.js';
import { type ByteSource, type Reading, readRange } from './source.js';

/** Room for a million tensors. */
const MAX_INDEX_BYTES = 2 ** 27;

export const isJsonObject = (start: Uint8Array): boolean => /^\s*\{/.test(decodeText(start));

function parseIndex(text: string, name?: string): { locations: Map<string, unknown>; metadata: Map<string, string> } {
  const index = parseJson(text, name) as Record<string, unknown>;
  if (!isRecord(index.weight_map))
    throw fileError(name, "is JSON, but not the index of a sharded checkpoint: it has no 'weight_map' of names");
  if (Object.keys(index.weight_map).some((key) => key.includes('\ufffd')))
    throw fileError(name, 'has names that are not in UTF-8. Save it as UTF-8');
  // The numbers, such as `total_size`, describe the shards and not the tensors.
  const texts = Object.entries(isRecord(index.metadata) ? index.metadata : {}).filter(
    (entry): entry is [string, string] => typeof entry[1] === 'string',
  );
  return { locations: new Map(Object.entries(index.weight_map)), metadata: new Map(texts) };
}

/** A shard is opened when a tensor in it is first read, so the others need not be there. */
export function* shardedCatalog(
  index: ByteSource,
  openShard: (location: string) => Reading<Catalog>,
  name?: string,
): Reading<Catalog> {
  if (index.length > MAX_INDEX_BYTES) throw fileError(name, 'is too large to be the index of a sharded checkpoint');
  const { locations, metadata } = parseIndex(decodeText(yield* readRange(index, 0, index.length, name)), name);
  const names = [...locations.keys()];
  const shards = new Map<string, Catalog>();
  function* shardOf(key: string): Reading<Catalog> {
    if (!locations.has(key)) throw missingTensor(name, key, names);
    const location = locations.get(key);
    if (typeof location !== 'string') throw fileError(name, `gives no file's name for '${printable(key)}'`);
    if (!staysInside(location)) {
      const where = `has '${printable(key)}' in '${printable(location)}'`;
      throw fileError(name, `${where}, which is not a path inside the checkpoint's folder`);
    }
    const shard = shards.get(location) ?? (yield* openShard(location));
    shards.set(location, shard);
    return shard;
  }
  return {
    names,
    metadata,
    *read(key, keepStored) {
      return yield* (yield* shardOf(key)).read(key, keepStored);
    },
    *readRaw(key) {
      const shard = yield* shardOf(key);
      return shard.readRaw && (yield* shard.readRaw(key));
    },
  };
}

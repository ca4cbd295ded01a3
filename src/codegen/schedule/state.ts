/**
 * Writes the new values of state. Fusion has given each a buffer of its own. A nest such as `next[i] = w[i] - g[i]` is
 * redirected to overwrite `w` in place, if nothing reads `w` later. Any other new value is copied at the end of the run.
 */
import { type Index, type IndexMap, indexMapKey, indicesFor, numbering, plain } from '../../ir/index-map.js';
import {
  type Access,
  type Buffer,
  hasLookups,
  isAccess,
  type LoopNest,
  loadsOf,
  readsOf,
  withBuffers,
  withLookups,
} from '../loop-nest.js';

export function copy(from: Buffer, to: Buffer): LoopNest {
  const free = indicesFor(to.shape);
  const at = free.map(plain);
  const dtype = to.dtype === 'f32' ? 'f32' : 'f64';
  const value = { kind: 'load', access: { buffer: from, at } } as const;
  return { phase: 'run', dtype, free, summed: [], value, store: { buffer: to, at }, accumulates: false };
}

/** Whether the writer reads each old element only just before it stores the new one. */
function readsInStep(writer: LoopNest, state: Buffer): boolean {
  const numberOf = numbering<Index>();
  const key = ({ at }: Access): string => at.map((map) => indexMapKey(map as IndexMap, numberOf)).join(' ');
  const isState = (access: Access): boolean => access.buffer === state;
  const isLookedUp = (access: Access): boolean => access.at.some(isAccess) && withLookups(access).some(isState);
  if (writer.repeats || [writer.store, ...readsOf(writer)].some(isLookedUp)) return false;
  if (writer.accumulates || (writer.reduction && loadsOf(writer.reduction.body).some(isState))) return false;
  return loadsOf(writer.value).every((access) => !isState(access) || key(access) === key(writer.store));
}

/**
 * A run that fails must leave all state as it was, so nothing is overwritten while a lookup may still stop the run.
 * Each pair is a buffer with a new value, and the state or the carry that is to take it.
 */
export function commitState(nests: readonly LoopNest[], updates: readonly (readonly [Buffer, Buffer])[]): LoopNest[] {
  if (updates.length === 0) return [...nests];
  const lastLookup = updates[0][1].role === 'state' ? nests.findLastIndex(hasLookups) : -1;
  const lastRead = new Map(nests.flatMap((nest, at) => readsOf(nest).map(({ buffer }) => [buffer, at] as const)));
  const writerAt = new Map(nests.map((nest, at) => [nest.store.buffer, at]));
  const inPlace = new Map(
    updates.filter(([next, state]) => {
      const at = writerAt.get(next) ?? -1;
      return at > lastLookup && (lastRead.get(state) ?? at) <= at && readsInStep(nests[at], state);
    }),
  );
  return [
    ...nests.map((nest, at) => (at > lastLookup ? withBuffers(nest, inPlace) : nest)),
    ...updates
      .filter(([next]) => !inPlace.has(next) && !next.shape.includes(0))
      .map(([next, state]) => copy(next, state)),
  ];
}

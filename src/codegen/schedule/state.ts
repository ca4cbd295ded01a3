/** Commits the new values of state: in place where that is safe, and otherwise by a copy at the end of the run. */
import { type Index, type IndexMap, indexMapKey, indicesFor, numbering, plain } from '../../ir/index-map.js';
import { type Access, type Buffer, hasLookups, type LoopNest, loadsOf, mapAccesses, readsOf } from '../loop-nest.js';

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
  const key = ({ at }: Access): string => at.map((axis) => indexMapKey(axis as IndexMap, numberOf)).join(' ');
  const isState = (access: Access): boolean => access.buffer === state;
  if (writer.accumulates || (writer.reduction && loadsOf(writer.reduction.body).some(isState))) return false;
  return loadsOf(writer.value).every((access) => !isState(access) || key(access) === key(writer.store));
}

/**
 * A run that fails must leave all state as it was, so nothing is overwritten while a lookup may still stop the run.
 * Each pair is a buffer with a new value, and the state that is to take it.
 */
export function commitState(kernels: readonly LoopNest[], updates: readonly (readonly [Buffer, Buffer])[]): LoopNest[] {
  if (updates.length === 0) return [...kernels];
  const lastLookup = kernels.findLastIndex(hasLookups);
  const lastRead = new Map(kernels.flatMap((kernel, at) => readsOf(kernel).map(({ buffer }) => [buffer, at] as const)));
  const writerAt = new Map(kernels.map((kernel, at) => [kernel.store.buffer, at]));
  const inPlace = new Map(
    updates.filter(([next, state]) => {
      const at = writerAt.get(next) ?? -1;
      return at > lastLookup && (lastRead.get(state) ?? at) <= at && readsInStep(kernels[at], state);
    }),
  );
  const retarget = (access: Access): Access => ({ ...access, buffer: inPlace.get(access.buffer) ?? access.buffer });
  return [
    ...kernels.map((kernel, at) => (at > lastLookup ? mapAccesses(kernel, retarget) : kernel)),
    ...updates.filter(([next]) => !inPlace.has(next)).map(([next, state]) => copy(next, state)),
  ];
}

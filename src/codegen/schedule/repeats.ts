/**
 * The nests of a `scan` run once for each step. The schedule stays a flat list, in which each nest names the *repeats*
 * around it. The step's position is a scalar in memory, which nests look up and advance like any other value. So a target
 * only has to run some of its passes or dispatches several times over.
 */
import { evaluate, type Size } from '../../ir/size.js';
import type { Buffer, LoopNest, Repeat } from '../loop-nest.js';

type Repeated = Pick<LoopNest, 'repeats'>;

/** Positions in some list, in the order of running. It is plain data, for manifests. */
export type RunningOrder = readonly (number | { readonly count: Size; readonly body: RunningOrder })[];

/** Gathers the neighbors in a list that have the same repeat. */
export function runningOrderOf(items: readonly Repeated[], positions = [...items.keys()], depth = 0): RunningOrder {
  const groups: { repeat?: Repeat; members: number[] }[] = [];
  for (const position of positions) {
    const repeat = items[position].repeats?.[depth];
    const last = groups.at(-1);
    if (repeat && last?.repeat === repeat) last.members.push(position);
    else groups.push({ repeat, members: [position] });
  }
  return groups.map(({ repeat, members }) =>
    repeat ? { count: repeat.count, body: runningOrderOf(items, members, depth + 1) } : members[0],
  );
}

/** Each position once. */
export function positionsIn(order: RunningOrder): number[] {
  return order.flatMap((item) => (typeof item === 'number' ? item : positionsIn(item.body)));
}

export function forEachInOrder(
  order: RunningOrder,
  dims: ReadonlyMap<string, number>,
  visit: (position: number) => void,
): void {
  for (const item of order) {
    if (typeof item === 'number') visit(item);
    else for (let left = evaluate(item.count, dims); left > 0; left--) forEachInOrder(item.body, dims, visit);
  }
}

/**
 * For planning memory. A buffer that is also used outside a repeat must last through all of its steps, and so is counted
 * as used at both its ends.
 */
export function lastingThroughRepeats<T extends Repeated & { readonly buffers: readonly Buffer[] }>(
  uses: readonly T[],
): readonly T[] {
  if (!uses.some(({ repeats }) => repeats?.length)) return uses;
  const spans = new Map<Repeat | Buffer, { first: number; last: number }>();
  for (const [time, { repeats = [], buffers }] of uses.entries()) {
    for (const key of [...repeats, ...buffers]) spans.set(key, { first: spans.get(key)?.first ?? time, last: time });
  }
  const spanOf = (key: Repeat | Buffer) => spans.get(key) as { first: number; last: number };
  const extended = uses.map(({ buffers }) => new Set(buffers));
  for (const { repeats = [], buffers } of uses) {
    for (const { first, last } of repeats.map(spanOf)) {
      for (const buffer of buffers) {
        const isTemporary = ['intermediate', 'scratch', 'packed'].includes(buffer.role);
        if (isTemporary && spanOf(buffer).first >= first && spanOf(buffer).last <= last) continue;
        extended[first].add(buffer);
        extended[last].add(buffer);
      }
    }
  }
  return uses.map((use, time) => ({ ...use, buffers: [...extended[time]] }));
}

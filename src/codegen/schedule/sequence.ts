/**
 * Puts nests in a running order that keeps few intermediates alive. It goes depth first from the outputs, and between
 * steps runs whatever is ready and releases more than it takes. The *sources* of a buffer are those that its nest reads.
 * Which source goes first can decide between constant and linear memory: in `a b + (c d + (e f + ...))`, going from
 * the left keeps every product alive. So three rules are tried: as written, backwards, and that of Sethi and Ullman,
 * "The generation of optimal code for arithmetic expressions" (1970).
 */
import { postOrder } from '../../ir/program.js';
import type { Fused } from '../fuse/fuse.js';
import { type Buffer, hintedBytes } from '../loop-nest.js';

/** The program's own order suits chains best, so another is taken only if its peak is below this share. */
const MAX_PEAK = 0.75;
/** A result this many times smaller than what it is computed from is no burden to keep. */
const SMALL_RESULT_RATIO = 8;

type Sources = (buffer: Buffer) => readonly Buffer[];

/** The bytes that come and go with a buffer. */
const bytesHeld = (buffer: Buffer): number =>
  buffer.role === 'intermediate' && !buffer.isFixed ? hintedBytes(buffer) : 0;

function readersOf(order: readonly Buffer[], sources: Sources): Map<Buffer, Set<Buffer>> {
  const readers = new Map(order.map((buffer) => [buffer, new Set<Buffer>()]));
  for (const buffer of order) for (const source of sources(buffer)) readers.get(source)?.add(buffer);
  return readers;
}

function peakOf(order: readonly Buffer[], sources: Sources): number {
  const waiting = readersOf(order, sources);
  let alive = 0;
  let peak = 0;
  for (const buffer of order) {
    alive += bytesHeld(buffer);
    peak = Math.max(peak, alive);
    for (const source of sources(buffer)) {
      const readers = waiting.get(source) as Set<Buffer>;
      readers.delete(buffer);
      if (readers.size === 0) alive -= bytesHeld(source);
    }
  }
  return peak;
}

/** First the source that takes most memory to compute, beyond what it leaves behind. */
function sethiUllman(order: readonly Buffer[], sources: Sources): Sources {
  const surplus = new Map<Buffer, number>();
  const sorted = (buffer: Buffer): Buffer[] =>
    sources(buffer).toSorted((a, b) => (surplus.get(b) as number) - (surplus.get(a) as number));
  for (const buffer of order) {
    let held = 0;
    let need = 0;
    for (const source of sorted(buffer)) {
      held += bytesHeld(source);
      need = Math.max(need, held + (surplus.get(source) as number));
    }
    surplus.set(buffer, Math.max(need - bytesHeld(buffer), held));
  }
  return sorted;
}

/** Moves forward each nest that frees its sources or is much smaller than they are, except those that must go `last`. */
function releasingEarly(order: readonly Buffer[], sources: Sources, last: ReadonlySet<Buffer>): Buffer[] {
  const waiting = readersOf(order, sources);
  const done = new Set<Buffer>();
  const pays = (buffer: Buffer): boolean => {
    if (last.has(buffer) || !sources(buffer).every((source) => done.has(source))) return false;
    const gain = (source: Buffer): number =>
      bytesHeld(source) / (waiting.get(source)?.size === 1 ? 1 : SMALL_RESULT_RATIO);
    const gains = sources(buffer).reduce((total, source) => total + gain(source), 0);
    return gains > 0 && gains >= bytesHeld(buffer);
  };
  for (const next of order) {
    const stack = [next];
    for (let buffer = stack.pop(); buffer; buffer = stack.pop()) {
      if (done.has(buffer) || (buffer !== next && !pays(buffer))) continue;
      done.add(buffer);
      for (const source of sources(buffer)) {
        const readers = waiting.get(source) as Set<Buffer>;
        readers.delete(buffer);
        if (readers.size === 1) stack.push(...readers);
      }
      for (const reader of waiting.get(buffer) as Set<Buffer>) stack.push(reader);
    }
  }
  return [...done];
}

/** The buffers in the order of filling them. Updates go last, so that most can overwrite their state. */
export function sequence({ drafts, loops, outputs, updates }: Fused): Buffer[] {
  const lists = new Map([...drafts, ...loops].map(([buffer, { sources }]) => [buffer, [...sources]]));
  for (const { position, body } of loops.values()) for (const stack of body.outputs) lists.set(stack, [position]);
  const sources: Sources = (buffer) => lists.get(buffer) ?? [];
  const last = new Set(updates);
  const roots = [...outputs, ...updates.flatMap(sources).filter((buffer) => !last.has(buffer)), ...updates];
  const asWritten = postOrder(roots, sources);
  let best = { order: asWritten, peak: MAX_PEAK * peakOf(asWritten, sources) };
  const backwards: Sources = (buffer) => sources(buffer).toReversed();
  for (const rule of best.peak > 0 ? [sources, backwards, sethiUllman(asWritten, sources)] : []) {
    const order = releasingEarly(postOrder(roots, rule), sources, last);
    const peak = peakOf(order, sources);
    if (peak < best.peak) best = { order, peak };
  }
  return best.order;
}

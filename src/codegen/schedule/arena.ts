/**
 * Gives each buffer an offset in memory at compile time. Buffers whose *lifetimes*, from first use to last, do not
 * overlap may share their space: in `a -> b -> c`, `c` can lie where `a` did. The method is "greedy by size" of Pisarchyk
 * and Lee, "Efficient memory management for deep neural net inference" (2020), applied to the hinted sizes. That only
 * fixes which buffer lies above which. The offsets are polynomials in the open dimensions, and hold for all their values.
 */
import { BYTES } from '../../base/dtype.js';
import { hinted, monomials, plus, polynomial, type Size, upperBound } from '../../ir/size.js';
import { type Buffer, bytesOf, type Phase, type Repeat } from '../loop-nest.js';
import { lastingThroughRepeats } from './repeats.js';

/** A step of a program, as far as memory is concerned. */
export interface MemoryUse {
  readonly phase: Phase;
  readonly buffers: readonly Buffer[];
  readonly repeats?: readonly Repeat[];
}

/** `resident` memory belongs to one kernel for its life. The `arena` is needed only while it binds or runs. */
export type Region = 'resident' | 'arena';

export interface Placement {
  readonly region: Region;
  /** In bytes. */
  readonly offset: Size;
}

export interface MemoryPlan {
  /** A param that nothing reads has no place. */
  readonly placements: ReadonlyMap<Buffer, Placement>;
  readonly residentBytes: number;
  readonly bindBytes: number;
  readonly runBytes: Size;
}

interface Lifetime {
  readonly buffer: Buffer;
  readonly bytes: Size;
  first: number;
  last: number;
}

/**
 * Never negative, whatever the open dimensions. The terms that grow with them are rounded only to `unit`,
 * since rounding those multiplies the size.
 */
function padded(bytes: Size, alignment: number, unit: number): Size {
  const terms = monomials(bytes).map(({ coefficient, dims }) => {
    const step = dims.length > 0 ? unit : alignment;
    return { coefficient: Math.max(0, Math.ceil(coefficient / step) * step), dims };
  });
  return polynomial(terms);
}

const overlap = (a: Lifetime, b: Lifetime): boolean => a.first <= b.last && b.first <= a.last;

/** Finding gaps takes quadratic time, so it is done for this many neighbors in time at once. */
const BATCH = 2048;

/** Largest first, each into the lowest gap that is free for its whole life. */
function greedyBySize(lifetimes: readonly Lifetime[]): { lifetime: Lifetime; start: number }[] {
  const placed: { lifetime: Lifetime; start: number; end: number }[] = [];
  for (const lifetime of [...lifetimes].sort((a, b) => hinted(b.bytes) - hinted(a.bytes))) {
    const bytes = Math.max(1, hinted(lifetime.bytes));
    let start = 0;
    for (const other of placed) {
      if (other.start >= start + bytes) break;
      if (overlap(lifetime, other.lifetime)) start = Math.max(start, other.end);
    }
    placed.splice(placed.findLastIndex((other) => other.start <= start) + 1, 0, {
      lifetime,
      start,
      end: start + bytes,
    });
  }
  return placed;
}

/** The lifetimes in the order of their offsets, at the hinted sizes. */
function bottomUp(lifetimes: readonly Lifetime[]): Lifetime[] {
  const rest = lifetimes.length > BATCH ? lifetimes.toSorted((a, b) => a.last - b.last) : lifetimes;
  const placed = rest.flatMap((_, at) => (at % BATCH ? [] : greedyBySize(rest.slice(at, at + BATCH))));
  return placed.sort((a, b) => a.start - b.start).map(({ lifetime }) => lifetime);
}

/** The order is chosen for the hints; the offsets that follow from it are right for every size. */
function place(lifetimes: readonly Lifetime[], region: Region, placements: Map<Buffer, Placement>): Size {
  // A segment tree over time. For each span: the top of the memory in use at some time in it, and throughout it.
  const sometime: Size[] = [];
  const throughout: Size[] = [];
  const end = lifetimes.reduce((most, { last }) => Math.max(most, last), 0);
  /** Raises the top to `top` for a lifetime, and gives what it was. */
  const raise = (lifetime: Lifetime, top: Size, node = 1, from = -1, to = end): Size => {
    if (lifetime.last < from || to < lifetime.first) return 0;
    const before = sometime[node] ?? 0;
    const floor = throughout[node] ?? 0;
    const middle = (from + to) >> 1;
    sometime[node] = upperBound(before, top);
    if (lifetime.first <= from && to <= lifetime.last) {
      throughout[node] = upperBound(floor, top);
      return before;
    }
    const early = upperBound(floor, raise(lifetime, top, 2 * node, from, middle));
    return upperBound(early, raise(lifetime, top, 2 * node + 1, middle + 1, to));
  };
  for (const lifetime of bottomUp(lifetimes)) {
    const offset = raise(lifetime, 0);
    placements.set(lifetime.buffer, { region, offset });
    raise(lifetime, plus(offset, lifetime.bytes));
  }
  return sometime[1] ?? 0;
}

/** `ends` are the buffers that the caller fills or reads. */
export function planMemory(
  uses: readonly MemoryUse[],
  ends: readonly Buffer[],
  alignment: number,
  sizeOf = bytesOf,
): MemoryPlan {
  const all = new Set([...ends.filter((buffer) => buffer.role !== 'param'), ...uses.flatMap((use) => use.buffers)]);
  const unit = [...all].some((buffer) => buffer.dtype === 'f64') ? BYTES.f64 : BYTES.f32;
  const lifetimes = new Map<Buffer, Lifetime>();
  for (const buffer of all) {
    const isGiven = buffer.role === 'input' || buffer.role === 'param' || buffer.role === 'constant';
    const last = buffer.role === 'output' ? uses.length : -1;
    lifetimes.set(buffer, {
      buffer,
      bytes: padded(sizeOf(buffer), alignment, unit),
      first: isGiven ? -1 : uses.length,
      last,
    });
  }
  const inRun = new Set(ends.filter((buffer) => buffer.role !== 'param'));
  for (const [time, { phase, buffers }] of lastingThroughRepeats(uses).entries()) {
    for (const buffer of buffers) {
      const lifetime = lifetimes.get(buffer) as Lifetime;
      lifetime.first = Math.min(lifetime.first, time);
      lifetime.last = Math.max(lifetime.last, time);
      if (phase === 'run') inRun.add(buffer);
    }
  }
  const resident: Lifetime[] = [];
  const bind: Lifetime[] = [];
  const run: Lifetime[] = [];
  for (const lifetime of lifetimes.values()) {
    const { buffer } = lifetime;
    if (!inRun.has(buffer)) bind.push(lifetime);
    else if (buffer.isFixed || buffer.role === 'state') resident.push({ ...lifetime, first: 0, last: 0 });
    else run.push(lifetime);
  }
  const placements = new Map<Buffer, Placement>();
  return {
    placements,
    residentBytes: place(resident, 'resident', placements) as number,
    bindBytes: place(bind, 'arena', placements) as number,
    runBytes: place(run, 'arena', placements),
  };
}

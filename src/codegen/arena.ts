/** Lays buffers out in memory at compile time, reusing the space of those that are no longer needed. */
import { hinted, monomials, plus, polynomial, type Size, upperBound } from '../ir/size.js';
import { type Buffer, bytesOf, type Phase } from './kernel.js';

/** A step of a program, as far as memory is concerned. */
export interface Use {
  readonly phase: Phase;
  readonly buffers: readonly Buffer[];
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

/** Largest first, each into the lowest gap that is free for its whole life. Gives them from the bottom up. */
function stack(lifetimes: readonly Lifetime[]): Lifetime[] {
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
  return placed.map(({ lifetime }) => lifetime);
}

/** The order is chosen for the hints; the offsets that follow from it are right for every size. */
function place(lifetimes: readonly Lifetime[], region: Region, placements: Map<Buffer, Placement>): Size {
  const below: { lifetime: Lifetime; end: Size }[] = [];
  for (const lifetime of stack(lifetimes)) {
    let offset: Size = 0;
    for (const other of below) if (overlap(lifetime, other.lifetime)) offset = upperBound(offset, other.end);
    placements.set(lifetime.buffer, { region, offset });
    below.push({ lifetime, end: plus(offset, lifetime.bytes) });
  }
  return below.reduce((top: Size, { end }) => upperBound(top, end), 0);
}

/** `ends` are the buffers that the caller fills or reads. */
export function planMemory(
  uses: readonly Use[],
  ends: readonly Buffer[],
  alignment: number,
  sizeOf = bytesOf,
): MemoryPlan {
  const all = new Set([...ends.filter((buffer) => buffer.role !== 'param'), ...uses.flatMap((use) => use.buffers)]);
  const unit = [...all].some((buffer) => buffer.dtype === 'f64') ? 8 : 4;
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
  for (const [time, { phase, buffers }] of uses.entries()) {
    for (const buffer of buffers) {
      const lifetime = lifetimes.get(buffer) as Lifetime;
      [lifetime.first, lifetime.last] = [Math.min(lifetime.first, time), Math.max(lifetime.last, time)];
      if (phase === 'run') inRun.add(buffer);
    }
  }
  const resident: Lifetime[] = [];
  const [bind, run]: Lifetime[][] = [[], []];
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

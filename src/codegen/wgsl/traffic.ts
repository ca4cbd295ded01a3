/**
 * What can be counted of a GPU program without running it. The counts follow the addresses in the shaders themselves,
 * for each thread of the first workgroup at the first step of each loop, and take the others to be like those.
 */

import { hintedBytes, multiplyAddsPerRun } from '../loop-nest.js';
import { blockCount } from '../schedule/blocks.js';
import { HEAVY_WORK, SECTOR_BYTES, WARP } from './cost.js';
import { shadersOf } from './generate.js';
import { sampleOf } from './integers.js';
import { WORD_BYTES } from './memory.js';
import type { WgslPlan } from './plan.js';
import type { MemoryAccess } from './shader.js';

export interface Traffic {
  readonly dispatches: number;
  /** Every load and store that threads make to storage buffers, as if no cache served any. */
  readonly bytes: number;
  /** Two for each term of each sum. */
  readonly flops: number;
  /** The 32-byte sectors of storage that those loads and stores touch, counted once for each warp of 32 threads. */
  readonly transactions: number;
  /** The share of the bytes in those sectors that was asked for, in the loads of buffers of 64 KiB or more. */
  readonly coalescing?: number;
  /** The extra passes that workgroup memory needs, because threads ask one of its 32 banks for different words. */
  readonly bankConflicts: number;
  /** The workgroups of the narrowest dispatch that has a million multiply-adds or more. */
  readonly fewestWorkgroups?: number;
}

const LARGE_BYTES = 2 ** 16;
const BANKS = 32;

/** The distinct byte addresses that each set of `together` neighboring threads asks for, and how many threads ask. */
function requestsOf(
  { index, bytes, conditions }: MemoryAccess,
  threads: number,
  together: number,
): { sets: number[][]; active: number } {
  const sets = Array.from({ length: Math.ceil(threads / together) }, () => new Set<number>());
  let active = 0;
  for (let thread = 0; thread < threads; thread++) {
    if (conditions.some(({ holds }) => holds?.(thread) === false)) continue;
    sets[Math.floor(thread / together)].add(bytes * sampleOf(index, thread));
    active++;
  }
  return { sets: sets.map((set) => [...set]), active };
}

/** The banks serve 128 bytes at once, so wider accesses go a part of a warp at a time. */
export function conflictsOf(access: MemoryAccess, threads: number): number {
  const width = BANKS * WORD_BYTES;
  let conflicts = 0;
  for (const addresses of requestsOf(access, threads, width / access.bytes).sets) {
    const passes = new Map<number, number>();
    for (const address of addresses) passes.set(address % width, (passes.get(address % width) ?? 0) + 1);
    conflicts += Math.max(1, ...passes.values()) - 1;
  }
  return conflicts;
}

/** Of one run, with open dimensions at their hints. */
export function trafficOf(plan: WgslPlan): Traffic {
  const { shaders } = shadersOf(plan);
  const totals = { dispatches: 0, bytes: 0, transactions: 0, bankConflicts: 0 };
  const large = { asked: 0, moved: 0 };
  const heavy: number[] = [];
  for (const [at, { phase, grid, threads, multiplyAdds }] of plan.launches.entries()) {
    if (phase !== 'run') continue;
    const groups = blockCount(grid);
    totals.dispatches++;
    if (multiplyAdds >= HEAVY_WORK) heavy.push(groups);
    for (const access of shaders[at].accesses) {
      const times = groups * access.repeats;
      if (!access.buffer) {
        totals.bankConflicts += times * conflictsOf(access, threads);
        continue;
      }
      const { sets, active } = requestsOf(access, threads, WARP);
      const sectors = sets.flatMap((addresses) => [
        ...new Set(addresses.map((address) => Math.floor(address / SECTOR_BYTES))),
      ]).length;
      totals.bytes += times * active * access.bytes;
      totals.transactions += times * sectors;
      if (access.isStore || hintedBytes(access.buffer) < LARGE_BYTES) continue;
      large.asked += times * sets.flat().length * access.bytes;
      large.moved += times * sectors * SECTOR_BYTES;
    }
  }
  return {
    ...totals,
    flops: 2 * multiplyAddsPerRun(plan.schedule, { inSemirings: true }),
    coalescing: large.moved > 0 ? large.asked / large.moved : undefined,
    fewestWorkgroups: heavy.length > 0 ? Math.min(...heavy) : undefined,
  };
}

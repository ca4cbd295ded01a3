/** Groups routines into passes, which are what memory is planned for and what threads share out. */
import { type Buffer, baseOf, bytesOf, type LoopNest } from '../loop-nest.js';
import type { MemoryUse } from '../schedule/arena.js';
import { type BlockedLoop, blockCount } from '../schedule/blocks.js';
import type { Chain, ChainLoop } from '../schedule/chains.js';
import { buffersOfRoutine, clearsResult, type Routine, routinesFor, tasksOf } from './routine.js';
import { inSlabOrder } from './slabs.js';
import type { Tiler } from './tiling.js';

/** One trip over the data: a single routine, or those of a chain, which run in turn for each block of `loops`. */
export interface Pass extends MemoryUse, Pick<LoopNest, 'condition'> {
  readonly routines: readonly Routine[];
  readonly loops: readonly ChainLoop[];
  readonly locals: ReadonlySet<Buffer>;
}

/** Handing out tasks takes a few microseconds, and their data must then cross between cores. */
const MIN_SHARED_CYCLES = 100_000;

function passOf(routines: readonly Routine[], { loops = [], locals = [] }: Partial<Chain> = {}): Pass {
  const [{ phase, source }] = routines;
  // Params are packed once, whatever the nest that reads them does.
  const { repeats, condition }: Partial<LoopNest> = phase === source.phase ? source : {};
  const buffers = [...routines.flatMap(buffersOfRoutine).map(baseOf), ...(condition ? [condition] : [])];
  return { phase, buffers, routines, loops, locals: new Set(locals), repeats, condition };
}

/** The chain's own pass comes last. */
export function passesOf(chain: Chain, tiler: Tiler, threads: number): Pass[] {
  const isAlone = chain.nests.length === 1 && chain.loops.length === 0;
  const lists = chain.nests.map((nest) => {
    const tiling = tiler(nest);
    const isShared = threads > 1 && isAlone && tiling.cycles >= MIN_SHARED_CYCLES;
    const routines = routinesFor(nest, tiling, isShared ? threads : 1, isAlone);
    return isShared && !tiling.machine.worksInPlace ? routines.map(inSlabOrder) : routines;
  });
  const earlier = lists.flatMap((list) => list.slice(0, -1).map((routine) => passOf([routine])));
  const last = lists.map((list) => list[list.length - 1]);
  return [...earlier, passOf(last, chain)];
}

/** The loops that number a pass's tasks, or none if it is not worth sharing between threads. */
export function sharedLoops({ routines, loops }: Pass): readonly BlockedLoop[] {
  const tasks = loops.length > 0 ? loops.map(({ size, block }) => ({ size, block })) : tasksOf(routines[0]);
  const cycles = blockCount(loops) * routines.reduce((total, routine) => total + routine.cycles, 0);
  const isLong = cycles >= MIN_SHARED_CYCLES || tasks.some(({ size }) => typeof size !== 'number');
  // Tasks that add to one buffer would race.
  return isLong && !clearsResult(routines[0]) ? tasks : [];
}

/** Keeps two threads' scratch off one pair of cache lines. */
const SCRATCH_ALIGNMENT = 128;

export function isPerThread(buffer: Buffer, locals?: ReadonlySet<Buffer>): boolean {
  return buffer.role === 'scratch' || locals?.has(buffer) === true;
}

/** How far apart the threads' copies of such a buffer lie. */
export function scratchStride(buffer: Buffer): number {
  return Math.ceil((bytesOf(buffer) as number) / SCRATCH_ALIGNMENT) * SCRATCH_ALIGNMENT;
}

/**
 * The CPU generator, up to the point where code is written. For each loop nest of the schedule, `tiling.ts` chooses a
 * register tile, `blocking.ts` cuts the loops for the cache and for threads, and `routine.ts` adds the packing of operands.
 * Then `emit/` writes the loops, and `../wasm` or `../c` prints them. Nothing here knows which: a `Machine` says all
 * that differs. The scheme is that of Goto and van de Geijn, "Anatomy of high-performance matrix multiplication" (2008),
 * applied to any contraction as in Matthews, "High-performance tensor contraction without transposition" (2018).
 */

import { isPacked } from '../../base/dtype.js';
import type { Program } from '../../ir/program.js';
import { hinted, times } from '../../ir/size.js';
import { type Buffer, bytesOf, type LoopNest, type Phase } from '../loop-nest.js';
import type { Planner } from '../order/order.js';
import { type MemoryPlan, planMemory } from '../schedule/arena.js';
import { type Scheduled, schedule } from '../schedule/schedule.js';
import { cacheChains } from './chaining.js';
import { CACHE_LINE } from './locality.js';
import type { Machine } from './machine.js';
import { isPerThread, type Pass, passesOf, scratchStride } from './pass.js';
import { withinOneFunction } from './splitting.js';
import { tilerFor } from './tiling.js';
import { withWideTotals } from './totals.js';

/** Everything about a module but its code. */
export interface CpuPlan {
  readonly schedule: Scheduled;
  readonly passes: readonly Pass[];
  readonly memory: MemoryPlan;
  readonly machine: Machine;
  readonly threads: number;
  /**
   * For a machine that works in place, the tensors whose addresses each phase is given: the params and then the
   * constants; and the inputs, the state and the outputs. One that also has a placement is copied there first.
   */
  readonly given: Readonly<Record<Phase, readonly Buffer[]>>;
}

const NOTHING_GIVEN = { bind: [], run: [] };

function givenBuffers({ inputs, outputs }: Scheduled, passes: readonly Pass[]): CpuPlan['given'] {
  const withRole = (role: Buffer['role']): Buffer[] => inputs.filter((buffer) => buffer.role === role);
  const constants = new Set(passes.flatMap((pass) => pass.buffers).filter((buffer) => buffer.role === 'constant'));
  return { bind: [...withRole('param'), ...constants], run: [...withRole('input'), ...withRole('state'), ...outputs] };
}

/** The given tensors that need no copy. What runs read of the params must outlive the call, and packed types are read past their end. */
function usedInPlace(given: CpuPlan['given'], passes: readonly Pass[]): Set<Buffer> {
  const inRun = new Set(passes.flatMap((pass) => (pass.phase === 'run' ? pass.buffers : [])));
  const buffers = [...given.bind.filter((buffer) => !inRun.has(buffer)), ...given.run];
  return new Set(buffers.filter((buffer) => !isPacked(buffer.dtype)));
}

export function planCpu(program: Program, machine: Machine, planner: Planner, threads = 1): CpuPlan {
  const tiler = tilerFor(machine);
  const cost = (nest: LoopNest): number => tiler(nest).cycles;
  const split = (nest: LoopNest): LoopNest[] => withinOneFunction(nest).flatMap((part) => withWideTotals(part));
  const scheduled = schedule(program, { stagesBorders: true, cost, chains: cacheChains(cost), split }, planner);
  const all = scheduled.chains.flatMap((chain) => passesOf(chain, tiler, threads));
  const passes = ['bind', 'run'].flatMap((phase) => all.filter((pass) => pass.phase === phase));
  const locals = new Set(scheduled.chains.flatMap((chain) => chain.locals));
  const given = machine.worksInPlace ? givenBuffers(scheduled, passes) : NOTHING_GIVEN;
  const inPlace = usedInPlace(given, passes);
  const needingRoom = (buffers: readonly Buffer[]): Buffer[] => buffers.filter((buffer) => !inPlace.has(buffer));
  const uses = passes.map((pass) => ({ ...pass, buffers: needingRoom(pass.buffers) }));
  const memory = planMemory(uses, needingRoom([...scheduled.inputs, ...scheduled.outputs]), CACHE_LINE, (buffer) =>
    isPerThread(buffer, locals) ? times(scratchStride(buffer), threads) : bytesOf(buffer),
  );
  return { schedule: scheduled, passes, memory, machine, threads, given };
}

/** All the memory that a module uses, with open dimensions at their hints. */
export function peakBytes({ memory }: { memory: MemoryPlan }): number {
  return memory.residentBytes + Math.max(memory.bindBytes, hinted(memory.runBytes));
}

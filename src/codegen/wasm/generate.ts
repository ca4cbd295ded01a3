/** From a program to a WebAssembly module. */

import type { Program } from '../../ir/program.js';
import type { Port } from '../../ir/signature.js';
import { hinted, monomials, product, times } from '../../ir/size.js';
import { type Buffer, bytesOf, hintedBytes, type LoopNest } from '../loop-nest.js';
import type { Planner } from '../order/order.js';
import { type MemoryPlan, type Placement, planMemory } from '../schedule/arena.js';
import { type Scheduled, schedule } from '../schedule/schedule.js';
import { cacheChains } from './chaining.js';
import { ModuleContext } from './context.js';
import type { MathLibrary } from './elementwise.js';
import type { Engine } from './engine.js';
import { isPerThread, scratchStride, writeEntries } from './entries.js';
import type { MemoryNeeds, Slot, WasmManifest } from './manifest.js';
import { type Pass, passesOf } from './pass.js';
import { withinOneFunction } from './splitting.js';
import { tilerFor } from './tiling.js';
import { withWideTotals } from './totals.js';

const CACHE_LINE = 64;

/** Everything about a module but its code. */
export interface WasmPlan {
  readonly schedule: Scheduled;
  readonly passes: readonly Pass[];
  readonly memory: MemoryPlan;
  readonly engine: Engine;
  readonly threads: number;
}

export interface WasmModule {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly manifest: WasmManifest;
}

export function planWasm(program: Program, engine: Engine, planner: Planner, threads = 1): WasmPlan {
  const tiler = tilerFor(engine);
  const cost = (kernel: LoopNest): number => tiler(kernel).cycles;
  const split = (kernel: LoopNest): LoopNest[] => withinOneFunction(kernel).flatMap((part) => withWideTotals(part));
  const scheduled = schedule(program, { stagesBorders: true, cost, chains: cacheChains(cost), split }, planner);
  const all = scheduled.chains.flatMap((chain) => passesOf(chain, tiler, threads));
  const passes = ['bind', 'run'].flatMap((phase) => all.filter((pass) => pass.phase === phase));
  const locals = new Set(scheduled.chains.flatMap((chain) => chain.locals));
  const memory = planMemory(passes, [...scheduled.inputs, ...scheduled.outputs], CACHE_LINE, (buffer) =>
    isPerThread(buffer, locals) ? times(scratchStride(buffer), threads) : bytesOf(buffer),
  );
  return { schedule: scheduled, passes, memory, engine, threads };
}

export function memoryNeeds({ memory }: WasmPlan): MemoryNeeds {
  const { placements, residentBytes, bindBytes, runBytes } = memory;
  const buffers = [...placements.keys()].filter(({ role }) => role !== 'scratch');
  const largest = new Map<string, Port>();
  for (const { name, shape, dtype } of buffers.sort((a, b) => hintedBytes(b) - hintedBytes(a))) {
    const growth = JSON.stringify(monomials(product(shape))[0]?.dims ?? []);
    if (!largest.has(growth)) largest.set(growth, { name, shape, dtype });
  }
  return { residentBytes, bindBytes, runBytes, largest: [...largest.values()] };
}

/** All the memory that a module uses, with open dimensions at their hints. */
export function peakBytes({ memory }: { memory: MemoryPlan }): number {
  return memory.residentBytes + Math.max(memory.bindBytes, hinted(memory.runBytes));
}

export function writeWasm(plan: WasmPlan, math: MathLibrary): WasmModule {
  const { schedule: scheduled, memory, threads } = plan;
  const context = new ModuleContext(plan.engine, math, scheduled.dims);
  const steps = writeEntries(context, plan);
  const slot = (buffer: Buffer): Slot => {
    const { name, dtype, shape } = buffer;
    return { name, dtype, length: product(shape), ...(memory.placements.get(buffer) as Placement) };
  };
  const given = (role: Buffer['role']): Buffer[] => scheduled.inputs.filter((buffer) => buffer.role === role);
  const manifest = {
    ...memoryNeeds(plan),
    dims: scheduled.dims.map((dim) => dim.name),
    inputs: given('input').map(slot),
    params: given('param').map((buffer) => (memory.placements.has(buffer) ? slot(buffer) : null)),
    state: given('state').map(slot),
    outputs: scheduled.outputs.map(slot),
    sites: context.sites,
    threads,
    steps,
  };
  return { bytes: context.module.encode(), manifest };
}

/** From a plan to a WebAssembly module, and the manifest by which a host runs it. */
import type { Port } from '../../ir/signature.js';
import { monomials, product } from '../../ir/size.js';
import type { MathLibrary } from '../cpu/emit/elementwise.js';
import { type StepFunction, writeCode } from '../cpu/emit/entries.js';
import type { CpuPlan } from '../cpu/plan.js';
import { slabsOf } from '../cpu/slabs.js';
import { type Buffer, hintedBytes } from '../loop-nest.js';
import type { Placement } from '../schedule/arena.js';
import type { MemoryNeeds, SlabbedSlot, Slot, WasmManifest } from './manifest.js';
import { ModulePrinter } from './module.js';

export interface WasmModule {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly manifest: WasmManifest;
}

export function memoryNeeds({ memory }: CpuPlan): MemoryNeeds {
  const { placements, residentBytes, bindBytes, runBytes } = memory;
  const buffers = [...placements.keys()].filter(({ role }) => role !== 'scratch' && role !== 'packed');
  const largest = new Map<string, Port>();
  for (const { name, shape, dtype } of buffers.sort((a, b) => hintedBytes(b) - hintedBytes(a))) {
    const growth = JSON.stringify(monomials(product(shape))[0]?.dims ?? []);
    if (!largest.has(growth)) largest.set(growth, { name, shape, dtype });
  }
  return { residentBytes, bindBytes, runBytes, largest: [...largest.values()] };
}

/** A run that may fail passes no outputs, since it must leave the caller's as they were. */
function describeSteps(
  steps: readonly StepFunction[],
  inputs: readonly Buffer[],
  outputs: readonly Buffer[],
): WasmManifest['steps'] {
  const touched = new Set<Buffer>();
  return steps.map(({ loops, passes }) => {
    const slabs = loops.length > 0 && !passes[0].repeats ? slabsOf(passes[0].routines, passes[0].loops) : new Map();
    const slabbed = (buffers: readonly Buffer[]): SlabbedSlot[] =>
      buffers.flatMap((buffer, at) =>
        slabs.has(buffer) && !touched.has(buffer) ? { at, slabLength: slabs.get(buffer) } : [],
      );
    const step = { loops, inputs: slabbed(inputs), outputs: slabbed(outputs) };
    for (const buffer of passes.flatMap((pass) => pass.buffers)) touched.add(buffer);
    return step;
  });
}

export function writeWasm(plan: CpuPlan, math: MathLibrary): WasmModule {
  const { schedule: scheduled, memory, threads } = plan;
  const { bind, run, steps, order, sites } = writeCode(plan, math);
  const module = new ModulePrinter(scheduled.dims.length);
  module.export('bind', bind, false);
  if (run) module.export('run', run, true);
  for (const [at, step] of steps?.entries() ?? []) module.export(`step${at}`, step.fn, true);
  const slot = (buffer: Buffer): Slot => {
    const { name, dtype, shape } = buffer;
    return { name, dtype, length: product(shape), ...(memory.placements.get(buffer) as Placement) };
  };
  const given = (role: Buffer['role']): Buffer[] => scheduled.inputs.filter((buffer) => buffer.role === role);
  const manifest = {
    ...memoryNeeds(plan),
    dims: scheduled.dims,
    inputs: given('input').map(slot),
    params: given('param').map((buffer) => (memory.placements.has(buffer) ? slot(buffer) : null)),
    state: given('state').map(slot),
    outputs: scheduled.outputs.map(slot),
    sites,
    threads,
    steps: steps && describeSteps(steps, given('input'), sites.length > 0 ? [] : scheduled.outputs),
    order,
  };
  return { bytes: module.encode(), manifest };
}

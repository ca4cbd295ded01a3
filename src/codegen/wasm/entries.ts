/** Writes the functions that a module exports. They only call routines, with the addresses of their buffers. */
import type { MemoryPlan, Placement } from '../arena.js';
import { type Buffer, bytesOf, type Phase } from '../kernel.js';
import type { Context } from './context.js';
import { type Code, call, i32, memory, setGlobal } from './encoding.js';
import { FunctionBuilder } from './function.js';
import type { Step } from './manifest.js';
import type { Routine } from './routine.js';
import { buffersOfRoutine, tasksOf, writeRoutine } from './task.js';

/** Handing out a routine's tasks takes a few microseconds, and their data must then cross between cores. */
const MIN_SHARED_CYCLES = 100_000;
/** Keeps two threads' scratch off one pair of cache lines. */
const SCRATCH_ALIGNMENT = 128;

interface Layout {
  readonly routines: readonly Routine[];
  readonly memory: MemoryPlan;
  readonly threads: number;
}

export function isPerThread(buffer: Buffer): boolean {
  return buffer.role === 'scratch' && !buffer.isFixed;
}

export function scratchStride(buffer: Buffer): number {
  return Math.ceil((bytesOf(buffer) as number) / SCRATCH_ALIGNMENT) * SCRATCH_ALIGNMENT;
}

/** Tasks that add to one buffer would race. */
function isWorthSharing(routine: Routine): boolean {
  const tasks = tasksOf(routine);
  const isLong = routine.cycles >= MIN_SHARED_CYCLES || tasks.some(({ size }) => typeof size !== 'number');
  return isLong && tasks.length > 0 && !routine.kernel.accumulates;
}

class Entry {
  readonly fn: FunctionBuilder;

  /** A step takes a task and a thread after the two regions. */
  constructor(
    private readonly context: Context,
    private readonly plan: MemoryPlan,
    isStep: boolean,
  ) {
    this.fn = new FunctionBuilder(isStep ? 4 : 2);
  }

  addressOf = (buffer: Buffer): Code => {
    const [resident, arena, , thread] = this.fn.params;
    const { region, offset } = this.plan.placements.get(buffer) as Placement;
    const address = i32.add(region === 'resident' ? resident : arena, this.context.size(this.fn, offset));
    return thread && isPerThread(buffer)
      ? i32.add(address, i32.mul(thread, i32.const(scratchStride(buffer))))
      : address;
  };

  call(routine: Routine, isShared = false): void {
    const args = [...buffersOfRoutine(routine).map(this.addressOf), ...(isShared ? [this.fn.params[2]] : [])];
    this.fn.emit(call(writeRoutine(this.context, routine, isShared), args));
  }

  /** Sizes are worked out on entry to a function, so the dimensions are set by one function and used by the next. */
  export(name: string, globals: readonly number[] = [...this.context.dimGlobals.values()]): void {
    const { module } = this.context;
    const arity = this.fn.params.length;
    const outer = new FunctionBuilder(arity + globals.length);
    for (const [at, global] of globals.entries()) outer.emit(setGlobal(global, outer.params[arity + at]));
    const inner = module.add(this.fn);
    outer.emit(call(inner, outer.params.slice(0, arity)));
    module.export(name, 'function', globals.length > 0 ? module.add(outer) : inner);
  }
}

function writeBind(context: Context, plan: MemoryPlan, routines: readonly Routine[]): void {
  const entry = new Entry(context, plan, false);
  for (const buffer of plan.placements.keys()) {
    if (!buffer.data) continue;
    const bytes = new Uint8Array(buffer.data.buffer, buffer.data.byteOffset, buffer.data.byteLength);
    entry.fn.emit(memory.init(context.module.addData(bytes), entry.addressOf(buffer), bytes.length));
  }
  for (const routine of routines) entry.call(routine);
  entry.export('bind', []);
}

/** Each shared routine is a step, and so is each run of routines between them. */
function writeSteps(context: Context, plan: MemoryPlan, routines: readonly Routine[]): Step[] {
  const groups: Routine[][] = [];
  for (const routine of routines) {
    const last = groups.at(-1);
    if (last && !isWorthSharing(last[0]) && !isWorthSharing(routine)) last.push(routine);
    else groups.push([routine]);
  }
  return groups.map((group, at) => {
    const [entry, isShared] = [new Entry(context, plan, true), isWorthSharing(group[0])];
    for (const routine of group) entry.call(routine, isShared);
    entry.export(`step${at}`);
    return { loops: isShared ? tasksOf(group[0]) : [] };
  });
}

/** Gives the steps of the run, if any of it is worth sharing between threads. */
export function writeEntries(context: Context, { routines, memory: plan, threads }: Layout): Step[] | undefined {
  const inPhase = (phase: Phase): Routine[] => routines.filter((routine) => routine.kernel.phase === phase);
  writeBind(context, plan, inPhase('bind'));
  if (threads > 1 && inPhase('run').some(isWorthSharing)) return writeSteps(context, plan, inPhase('run'));
  const entry = new Entry(context, plan, false);
  for (const routine of inPhase('run')) entry.call(routine);
  entry.export('run');
  return undefined;
}

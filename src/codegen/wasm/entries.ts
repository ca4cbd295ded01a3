/** Writes the functions that a module exports. They only call routines, with the addresses of their buffers. */
import { BYTES } from '../../base/dtype.js';
import { minus, times } from '../../ir/size.js';
import { type Buffer, baseOf, bytesOf, type Phase } from '../loop-nest.js';
import type { MemoryPlan, Placement } from '../schedule/arena.js';
import type { ModuleContext } from './context.js';
import { type Code, call, i32, memory, select, setGlobal } from './encoding.js';
import { FunctionBuilder, type Local } from './function.js';
import type { Step } from './manifest.js';
import { type Pass, sharedLoops } from './pass.js';
import { buffersOfRoutine, forEachBlock, writeRoutine } from './task.js';

/** Keeps two threads' scratch off one pair of cache lines. */
const SCRATCH_ALIGNMENT = 128;

interface Layout {
  readonly passes: readonly Pass[];
  readonly memory: MemoryPlan;
  readonly threads: number;
}

export function isPerThread(buffer: Buffer, locals?: ReadonlySet<Buffer>): boolean {
  return (buffer.role === 'scratch' && !buffer.isFixed) || locals?.has(buffer) === true;
}

export function scratchStride(buffer: Buffer): number {
  return Math.ceil((bytesOf(buffer) as number) / SCRATCH_ALIGNMENT) * SCRATCH_ALIGNMENT;
}

class EntryWriter {
  readonly fn: FunctionBuilder;

  /** A step takes a task and a thread after the two regions. */
  constructor(
    private readonly context: ModuleContext,
    private readonly plan: MemoryPlan,
    isStep: boolean,
  ) {
    this.fn = new FunctionBuilder(isStep ? 4 : 2);
  }

  /** `starts` are where the loops of the buffer's pass stand. */
  addressOf(buffer: Buffer, locals?: ReadonlySet<Buffer>, starts: readonly Local[] = []): Code {
    const { context, fn } = this;
    const [resident, arena, , thread] = fn.params;
    const { region, offset } = this.plan.placements.get(baseOf(buffer)) as Placement;
    const parts = [region === 'resident' ? resident : arena, context.size(fn, offset)];
    if (thread && isPerThread(buffer, locals)) parts.push(i32.mul(thread, i32.const(scratchStride(buffer))));
    for (const { loop, step } of buffer.view?.shifts ?? []) {
      parts.push(i32.mul(starts[loop], context.size(fn, times(step, BYTES[buffer.dtype]))));
    }
    return parts.reduce(i32.add);
  }

  /** All of a pass, or if it `isShared` the one task that this function is given. */
  run({ routines, loops, locals }: Pass, isShared = false): void {
    const { context, fn } = this;
    const task = isShared ? fn.params[2] : undefined;
    const handedOn = task && loops.length === 0 ? [task] : [];
    forEachBlock(context, fn, loops, task, (starts) => {
      for (const [at, start] of starts.entries()) {
        const last = context.size(fn, minus(loops[at].size, loops[at].block));
        fn.set(start, select(i32.less(start, last), start, last));
      }
      for (const routine of routines) {
        const addresses = buffersOfRoutine(routine).map((buffer) => this.addressOf(buffer, locals, starts));
        fn.emit(call(writeRoutine(context, routine, handedOn.length > 0), [...addresses, ...handedOn]));
      }
    });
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

function writeBind(context: ModuleContext, plan: MemoryPlan, passes: readonly Pass[]): void {
  const entry = new EntryWriter(context, plan, false);
  for (const buffer of plan.placements.keys()) {
    if (!buffer.data) continue;
    const bytes = new Uint8Array(buffer.data.buffer, buffer.data.byteOffset, buffer.data.byteLength);
    entry.fn.emit(memory.init(context.module.addData(bytes), entry.addressOf(buffer), bytes.length));
  }
  for (const pass of passes) entry.run(pass);
  entry.export('bind', []);
}

const isShared = (pass: Pass): boolean => sharedLoops(pass).length > 0;

/** Each shared pass is a step, and so is each run of passes between them. */
function writeSteps(context: ModuleContext, plan: MemoryPlan, passes: readonly Pass[]): Step[] {
  const groups: Pass[][] = [];
  for (const pass of passes) {
    const last = groups.at(-1);
    if (last && !isShared(last[0]) && !isShared(pass)) last.push(pass);
    else groups.push([pass]);
  }
  return groups.map((group, at) => {
    const entry = new EntryWriter(context, plan, true);
    for (const pass of group) entry.run(pass, isShared(pass));
    entry.export(`step${at}`);
    return { loops: sharedLoops(group[0]) };
  });
}

/** Gives the steps of the run, if any of it is worth sharing between threads. */
export function writeEntries(context: ModuleContext, { passes, memory: plan, threads }: Layout): Step[] | undefined {
  const inPhase = (phase: Phase): Pass[] => passes.filter((pass) => pass.phase === phase);
  writeBind(context, plan, inPhase('bind'));
  if (threads > 1 && inPhase('run').some(isShared)) return writeSteps(context, plan, inPhase('run'));
  const entry = new EntryWriter(context, plan, false);
  for (const pass of inPhase('run')) entry.run(pass);
  entry.export('run');
  return undefined;
}

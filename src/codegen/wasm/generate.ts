/**
 * From a program to a WebAssembly module. The module imports `env.memory`, and exports
 * `bind(resident, arena)` and `run(resident, arena, ...dims)`, which take the addresses of its two regions.
 */
import type { Program } from '../../ir/program.js';
import { type MemoryPlan, type Placement, planMemory } from '../arena.js';
import type { Buffer, Phase } from '../kernel.js';
import type { Planner } from '../order.js';
import { type Scheduled, schedule } from '../schedule.js';
import { Context, type LookupSite } from './context.js';
import { type Code, call, i32, memory, setGlobal } from './encoding.js';
import type { Engine } from './engine.js';
import { FunctionBuilder } from './function.js';
import { type Routine, routinesFor } from './routine.js';
import { buffersOfRoutine, writeRoutine } from './task.js';
import { chooseTiling } from './tiling.js';

const CACHE_LINE = 64;

/** A partial vector is loaded whole, so this much must be readable beyond the last buffer. */
export const OVERREAD_BYTES = 64;

/** Everything about a module but its code. */
export interface WasmPlan {
  readonly schedule: Scheduled;
  readonly routines: readonly Routine[];
  readonly memory: MemoryPlan;
  readonly engine: Engine;
}

export interface WasmModule {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly sites: readonly LookupSite[];
}

export function planWasm(program: Program, engine: Engine, planner: Planner): WasmPlan {
  const scheduled = schedule(
    program,
    { stagesBorders: true, cost: (kernel) => chooseTiling(kernel, engine).cycles },
    planner,
  );
  const all = scheduled.kernels.flatMap((kernel) => routinesFor(kernel, engine));
  const routines = ['bind', 'run'].flatMap((phase) => all.filter((routine) => routine.kernel.phase === phase));
  const uses = routines.map((routine) => ({ phase: routine.kernel.phase, buffers: buffersOfRoutine(routine) }));
  return {
    schedule: scheduled,
    routines,
    memory: planMemory(uses, [...scheduled.inputs, ...scheduled.outputs], CACHE_LINE),
    engine,
  };
}

function writeEntry(context: Context, plan: WasmPlan, phase: Phase): void {
  const dimGlobals = phase === 'run' ? [...context.dimGlobals.values()] : [];
  const fn = new FunctionBuilder(2 + dimGlobals.length);
  const [resident, arena, ...dims] = fn.params;
  // Sizes are worked out on entry to a function, so the dimensions are set by one function and used by the next.
  const body = new FunctionBuilder(2);
  const addressOf = (buffer: Buffer): Code => {
    const { region, offset } = plan.memory.placements.get(buffer) as Placement;
    return i32.add(body.params[region === 'resident' ? 0 : 1], context.size(body, offset));
  };
  for (const buffer of phase === 'bind' ? plan.memory.placements.keys() : []) {
    if (!buffer.data) continue;
    const bytes = new Uint8Array(buffer.data.buffer, buffer.data.byteOffset, buffer.data.byteLength);
    body.emit(memory.init(context.module.addData(bytes), addressOf(buffer), bytes.length));
  }
  for (const routine of plan.routines) {
    if (routine.kernel.phase === phase)
      body.emit(call(writeRoutine(context, routine), buffersOfRoutine(routine).map(addressOf)));
  }
  for (const [at, global] of dimGlobals.entries()) fn.emit(setGlobal(global, dims[at]));
  fn.emit(call(context.module.add(body), [resident, arena]));
  context.module.export(phase, 'function', context.module.add(dims.length > 0 ? fn : body));
}

export function writeWasm(plan: WasmPlan): WasmModule {
  const context = new Context(plan.engine, plan.schedule.dims);
  writeEntry(context, plan, 'bind');
  writeEntry(context, plan, 'run');
  return { bytes: context.module.encode(), sites: context.sites };
}

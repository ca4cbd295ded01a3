/** Writes the functions that a module exports. They only call routines, with the addresses of their buffers. */

import { BYTES } from '../../../base/dtype.js';
import type { LookupSite } from '../../../ir/lookup-error.js';
import { minus, times } from '../../../ir/size.js';
import { type Buffer, baseOf, bytesOf, type Phase } from '../../loop-nest.js';
import type { BlockedLoop } from '../../schedule/blocks.js';
import { type Code, int, type Variable } from '../code.js';
import { FunctionBuilder } from '../function.js';
import { isPerThread, type Pass, scratchStride, sharedLoops } from '../pass.js';
import type { CpuPlan } from '../plan.js';
import { buffersOfRoutine, type Routine } from '../routine.js';
import { ModuleContext } from './context.js';
import type { MathLibrary } from './elementwise.js';
import { forEachBlock, writeRoutine } from './task.js';

/** A part of a run whose tasks may run in any order and at once. There is one for each combination of blocks of the loops. */
export interface StepFunction {
  readonly fn: FunctionBuilder;
  readonly loops: readonly BlockedLoop[];
  readonly passes: readonly Pass[];
}

/**
 * Each function takes the addresses of the resident memory and of the arena. A step also takes the numbers of a task
 * and of a thread. A module has `steps` if any part of it is worth sharing between threads, and otherwise `run`.
 */
export interface CpuCode {
  readonly bind: FunctionBuilder;
  readonly run?: FunctionBuilder;
  readonly steps?: readonly StepFunction[];
  readonly sites: readonly LookupSite[];
}

/** What a routine computes, in words for a comment. */
export type Describe = (routine: Routine) => string;

class EntryWriter {
  readonly fn: FunctionBuilder;
  private readonly regions: Readonly<Record<'resident' | 'arena', Variable>>;
  private readonly task?: Variable;
  private readonly thread?: Variable;
  private readonly given: ReadonlyMap<Buffer, number>;

  constructor(
    private readonly context: ModuleContext,
    private readonly plan: CpuPlan,
    kind: Phase | 'step',
    private readonly describe?: Describe,
  ) {
    this.fn = new FunctionBuilder(kind);
    this.regions = { resident: this.fn.param('address', 'resident'), arena: this.fn.param('address', 'arena') };
    this.given = new Map(plan.given[kind === 'bind' ? 'bind' : 'run'].map((buffer, at) => [buffer, at]));
    if (kind !== 'step') return;
    this.task = this.fn.param('int', 'task');
    this.thread = this.fn.param('int', 'thread');
  }

  /** Fills the buffers that have a place of their own although their contents are given, or are constant. */
  copyIn(): void {
    const { fn, plan } = this;
    for (const [buffer, at] of this.given) {
      if (!plan.memory.placements.has(buffer)) continue;
      const bytes = this.context.size(fn, bytesOf(buffer));
      fn.emit({ kind: 'copy', to: this.addressOf(buffer), from: { op: 'given', type: 'address', value: at }, bytes });
    }
    if (plan.machine.worksInPlace || fn.name !== 'bind') return;
    for (const buffer of plan.memory.placements.keys()) {
      const { data } = buffer;
      if (data)
        fn.emit({
          kind: 'initialize',
          to: this.addressOf(buffer),
          data: new Uint8Array(data.buffer, data.byteOffset, data.byteLength),
        });
    }
  }

  /** All of a pass, or if it `isShared` the one task that this function is given. */
  run({ routines, loops, locals }: Pass, isShared = false): void {
    const { context, fn } = this;
    const task = isShared ? this.task : undefined;
    const handedOn = task && loops.length === 0 ? [task] : [];
    forEachBlock(context, fn, loops, task, (starts) => {
      for (const [at, start] of starts.entries())
        fn.set(start, int.min(start, context.size(fn, minus(loops[at].size, loops[at].block))));
      for (const routine of routines) {
        const addresses = buffersOfRoutine(routine).map((buffer) => this.addressOf(buffer, locals, starts));
        const callee = writeRoutine(context, routine, handedOn.length > 0);
        callee.comment = this.describe?.(routine) ?? '';
        fn.call(callee, [...addresses, ...handedOn]);
      }
    });
  }

  /** `starts` are where the loops of the buffer's pass stand. */
  private addressOf(buffer: Buffer, locals?: ReadonlySet<Buffer>, starts: readonly Variable[] = []): Code {
    const { context, fn, thread } = this;
    const placement = this.plan.memory.placements.get(baseOf(buffer));
    const parts: Code[] = placement
      ? [this.regions[placement.region], context.size(fn, placement.offset)]
      : [{ op: 'given', type: 'address', value: this.given.get(baseOf(buffer)) as number }];
    if (thread && isPerThread(buffer, locals)) parts.push(int.mul(thread, int.of(scratchStride(buffer))));
    for (const { loop, step } of buffer.view?.shifts ?? [])
      parts.push(int.mul(starts[loop], context.size(fn, times(step, BYTES[buffer.dtype]))));
    return parts.reduce(int.add);
  }
}

const isShared = (pass: Pass): boolean => sharedLoops(pass).length > 0;

/** Each shared pass is a step, and so is each run of passes between them. */
function stepsOf(passes: readonly Pass[]): Pass[][] {
  const steps: Pass[][] = [];
  for (const pass of passes) {
    const last = steps.at(-1);
    if (last && !isShared(last[0]) && !isShared(pass)) last.push(pass);
    else steps.push([pass]);
  }
  return steps;
}

export function writeCode(plan: CpuPlan, math: MathLibrary, describe?: Describe): CpuCode {
  const context = new ModuleContext(plan.machine, math, plan.schedule.dims);
  const { sites } = context;
  const entry = (kind: Phase | 'step', passes: readonly Pass[], isFirst = true): FunctionBuilder => {
    const writer = new EntryWriter(context, plan, kind, describe);
    if (isFirst) writer.copyIn();
    for (const pass of passes) writer.run(pass, kind === 'step' && isShared(pass));
    return writer.fn;
  };
  const inPhase = (phase: Phase): Pass[] => plan.passes.filter((pass) => pass.phase === phase);
  const bind = entry('bind', inPhase('bind'));
  if (plan.threads === 1 || !inPhase('run').some(isShared)) return { bind, run: entry('run', inPhase('run')), sites };
  const copies = plan.given.run.some((buffer) => plan.memory.placements.has(buffer));
  const steps = stepsOf(inPhase('run')).map((passes) => ({
    fn: entry('step', passes, false),
    loops: sharedLoops(passes[0]),
    passes,
  }));
  return { bind, steps: copies ? [{ fn: entry('step', []), loops: [], passes: [] }, ...steps] : steps, sites };
}

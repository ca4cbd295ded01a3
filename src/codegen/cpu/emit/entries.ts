/** Writes the functions that a module exports. They only call routines, with the addresses of their buffers. */

import { BYTES } from '../../../base/dtype.js';
import type { LookupSite } from '../../../ir/lookup-error.js';
import { minus, times } from '../../../ir/size.js';
import { type Buffer, baseOf, bytesOf, type Phase } from '../../loop-nest.js';
import type { BlockedLoop } from '../../schedule/blocks.js';
import { positionsIn, type RunningOrder, runningOrderOf } from '../../schedule/repeats.js';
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
  /** With `steps`: the order to run them in, which repeats those of a scan. */
  readonly order?: RunningOrder;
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

  runAll(passes: readonly Pass[], order: RunningOrder): void {
    const { context, fn } = this;
    for (const item of order) {
      if (typeof item !== 'number') {
        forEachBlock(context, fn, [{ size: item.count, block: 1 }], undefined, () => this.runAll(passes, item.body));
        continue;
      }
      const { condition } = passes[item];
      if (condition) fn.if(int.load(4, { base: this.addressOf(condition), offset: 0 }), () => this.run(passes[item]));
      else this.run(passes[item]);
    }
  }

  /** All of a pass, or if it is shared the one task that this step is given. */
  private run(pass: Pass): void {
    const { context, fn } = this;
    const { routines, loops, locals } = pass;
    const task = isShared(pass) ? this.task : undefined;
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

/**
 * Each shared pass is a step, and so is all that lies between two of them. A repeat around a shared pass is left to the
 * host. `addStep` is given each step's passes, and gives its number.
 */
function inSteps(passes: readonly Pass[], order: RunningOrder, addStep: (part: RunningOrder) => number): RunningOrder {
  const parts: { hasShared: boolean; items: RunningOrder[number][] }[] = [];
  for (const item of order) {
    const last = parts.at(-1);
    const hasShared = positionsIn([item]).some((at) => isShared(passes[at]));
    if (last && !last.hasShared && !hasShared) last.items.push(item);
    else parts.push({ hasShared, items: [item] });
  }
  return parts.map(({ hasShared, items }) => {
    const [first] = items;
    return hasShared && typeof first !== 'number'
      ? { ...first, body: inSteps(passes, first.body, addStep) }
      : addStep(items);
  });
}

export function writeCode(plan: CpuPlan, math: MathLibrary, describe?: Describe): CpuCode {
  const context = new ModuleContext(plan.machine, math, plan.schedule.dims);
  const { sites } = context;
  const inPhase = (phase: Phase): Pass[] => plan.passes.filter((pass) => pass.phase === phase);
  const entry = (
    kind: Phase | 'step',
    passes: readonly Pass[],
    order: RunningOrder,
    isFirst = true,
  ): FunctionBuilder => {
    const writer = new EntryWriter(context, plan, kind, describe);
    if (isFirst) writer.copyIn();
    writer.runAll(passes, order);
    return writer.fn;
  };
  const bind = entry('bind', inPhase('bind'), runningOrderOf(inPhase('bind')));
  const passes = inPhase('run');
  const whole = runningOrderOf(passes);
  if (plan.threads === 1 || !passes.some(isShared)) return { bind, run: entry('run', passes, whole), sites };
  const copies = plan.given.run.some((buffer) => plan.memory.placements.has(buffer));
  const steps: StepFunction[] = copies ? [{ fn: entry('step', passes, []), loops: [], passes: [] }] : [];
  const order = inSteps(passes, whole, (part) => {
    const loops = typeof part[0] === 'number' ? sharedLoops(passes[part[0]]) : [];
    return (
      steps.push({ fn: entry('step', passes, part, false), loops, passes: positionsIn(part).map((at) => passes[at]) }) -
      1
    );
  });
  return { bind, steps, order: copies ? [0, ...order] : order, sites };
}

/** Writes the function that runs a range of a routine's tasks. Tasks share nothing but what they read. */
import type { Index } from '../../ir/index-map.js';
import { type Buffer, buffersOf, bytesOf } from '../loop-nest.js';
import type { BlockedLoop } from '../schedule/blocks.js';
import type { ModuleContext } from './context.js';
import { type Code, call, I32, i32, memory } from './encoding.js';
import { FunctionBuilder, type Local } from './function.js';
import { type NestFunction, writeNest } from './nest.js';
import { nestsOf, type Routine, type TiledNest } from './routine.js';

export function buffersOfRoutine(routine: Routine): Buffer[] {
  return [...new Set(nestsOf(routine).flatMap(buffersOf))];
}

/** How many blocks a loop is cut into. */
function countBlocks(context: ModuleContext, fn: FunctionBuilder, { size, block }: BlockedLoop): Code {
  if (typeof size === 'number') return i32.const(Math.ceil(size / block));
  return i32.divUnsigned(i32.add(context.size(fn, size), i32.const(block - 1)), i32.const(block));
}

/** Calls `body` with the start of each loop's block: for each combination of them, or for the one numbered `only`. */
export function forEachBlock(
  context: ModuleContext,
  fn: FunctionBuilder,
  loops: readonly BlockedLoop[],
  only: Local | undefined,
  body: (starts: Local[]) => void,
): void {
  const counts = loops.map((loop) => fn.let(I32, countBlocks(context, fn, loop)));
  const visit = (number: Code): void => {
    const rest = fn.let(I32, number);
    const starts: Local[] = [];
    for (let at = loops.length - 1; at >= 0; at--) {
      starts[at] = fn.let(I32, i32.mul(i32.remUnsigned(rest, counts[at]), i32.const(loops[at].block)));
      if (at > 0) fn.set(rest, i32.divUnsigned(rest, counts[at]));
    }
    body(starts);
  };
  if (loops.length === 0) body([]);
  else if (only) visit(only);
  else {
    const [total, number] = [fn.let(I32, (counts as Code[]).reduce(i32.mul)), fn.let(I32, i32.const(0))];
    fn.while(i32.lessUnsigned(number, total), () => {
      visit(number);
      fn.set(number, i32.add(number, i32.const(1)));
    });
  }
}

/** Those of some loops that are cut into blocks: by default, the loops that number the routine's tasks. */
export function tasksOf({ blocks, free }: Routine, loops = free): BlockedLoop[] {
  return loops.flatMap((loop) => (blocks.has(loop) ? { size: loop.size, block: blocks.get(loop) as number } : []));
}

/** The function takes the address of each of `buffersOfRoutine`, and if it `isShared` the number of its one task. */
export function writeRoutine(context: ModuleContext, routine: Routine, isShared = false): number {
  const { kernel, finish, direct, blocks } = routine;
  const stages = routine.stages.map((nest) => writeNest(context, nest, blocks));
  if (stages.length === 1 && blocks.size === 0 && !kernel.accumulates) return stages[0].index;

  const buffers = buffersOfRoutine(routine);
  const fn = new FunctionBuilder(buffers.length + Number(isShared));
  const starts = new Map<Index, Local>();
  const addressOf = (buffer: Buffer): Local => fn.params[buffers.indexOf(buffer)];
  const clear = (buffer: Buffer): void => fn.emit(memory.clear(addressOf(buffer), context.size(fn, bytesOf(buffer))));
  const invoke = ({ index, buffers: needed, cut }: NestFunction): void =>
    fn.emit(call(index, [...needed.map(addressOf), ...cut.map((loop) => starts.get(loop) as Local)]));

  const walk = (loops: readonly Index[], only: Local | undefined, body: () => void): void =>
    forEachBlock(context, fn, tasksOf(routine, loops), only, (found) => {
      for (const [at, loop] of loops.filter((index) => blocks.has(index)).entries()) starts.set(loop, found[at]);
      body();
    });

  if (kernel.accumulates) clear(kernel.store.buffer);
  const inParts = (): void => {
    if (finish) clear(finish.partials);
    walk(routine.summed, undefined, () => stages.forEach(invoke));
    if (finish) invoke(writeNest(context, finish.nest, blocks));
  };
  const whole = (nest: TiledNest): void => {
    for (const loop of routine.summed) starts.set(loop, fn.let(I32, i32.const(0)));
    stages.with(-1, writeNest(context, nest, blocks)).forEach(invoke);
  };
  walk(routine.free, fn.params[buffers.length], () => {
    const fits = tasksOf(routine, routine.summed).map(({ size, block }) =>
      i32.lessEqual(context.size(fn, size), i32.const(block)),
    );
    if (direct) fn.if(fits.reduce(i32.and), () => whole(direct), inParts);
    else inParts();
  });
  return context.module.add(fn);
}

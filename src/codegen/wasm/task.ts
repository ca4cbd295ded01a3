/** Writes the function that runs a range of a routine's tasks. Tasks share nothing but what they read. */
import type { Index } from '../../ir/axis.js';
import { type Buffer, bytesOf } from '../kernel.js';
import type { Context } from './context.js';
import { type Code, call, I32, i32, memory } from './encoding.js';
import { FunctionBuilder, type Local } from './function.js';
import type { TaskLoop } from './manifest.js';
import { type NestFunction, writeNest } from './nest.js';
import { buffersOf, nestsOf, type Routine } from './routine.js';

export function buffersOfRoutine(routine: Routine): Buffer[] {
  return [...new Set(nestsOf(routine).flatMap(buffersOf))];
}

/** How many blocks a loop is cut into. */
function blockCount(context: Context, fn: FunctionBuilder, { size }: Index, block: number): Code {
  if (typeof size === 'number') return i32.const(Math.ceil(size / block));
  return i32.divUnsigned(i32.add(context.size(fn, size), i32.const(block - 1)), i32.const(block));
}

function cutLoops({ blocks }: Routine, loops: readonly Index[]): Index[] {
  return loops.filter((loop) => blocks.has(loop));
}

/** Calls `body` for each combination of blocks of some loops, or only for the one numbered `only`. It sets `starts`. */
function forEachBlock(
  context: Context,
  fn: FunctionBuilder,
  routine: Routine,
  { loops, starts, only }: { loops: readonly Index[]; starts: Map<Index, Local>; only?: Local },
  body: () => void,
): void {
  const cut = cutLoops(routine, loops).reverse();
  const blockOf = (loop: Index): number => routine.blocks.get(loop) as number;
  const counts = cut.map((loop) => fn.let(I32, blockCount(context, fn, loop, blockOf(loop))));
  const visit = (number: Code): void => {
    const rest = fn.let(I32, number);
    for (const [at, loop] of cut.entries()) {
      starts.set(loop, fn.let(I32, i32.mul(i32.remUnsigned(rest, counts[at]), i32.const(blockOf(loop)))));
      if (at < cut.length - 1) fn.set(rest, i32.divUnsigned(rest, counts[at]));
    }
    body();
  };
  if (only || cut.length === 0) {
    visit(only ?? i32.const(0));
    return;
  }
  const [total, number] = [fn.let(I32, (counts as Code[]).reduce(i32.mul)), fn.let(I32, i32.const(0))];
  fn.while(i32.lessUnsigned(number, total), () => {
    visit(number);
    fn.set(number, i32.add(number, i32.const(1)));
  });
}

/** The loops that number a routine's tasks. */
export function tasksOf(routine: Routine): TaskLoop[] {
  return cutLoops(routine, routine.free).map((loop) => ({
    size: loop.size,
    block: routine.blocks.get(loop) as number,
  }));
}

/** The function takes the address of each of `buffersOfRoutine`, and if it `isShared` the number of its one task. */
export function writeRoutine(context: Context, routine: Routine, isShared = false): number {
  const { kernel, finish, blocks } = routine;
  const stages = routine.stages.map((nest) => writeNest(context, nest, blocks));
  if (stages.length === 1 && blocks.size === 0 && !kernel.accumulates) return stages[0].index;

  const buffers = buffersOfRoutine(routine);
  const fn = new FunctionBuilder(buffers.length + Number(isShared));
  const starts = new Map<Index, Local>();
  const addressOf = (buffer: Buffer): Local => fn.params[buffers.indexOf(buffer)];
  const clear = (buffer: Buffer): void => fn.emit(memory.clear(addressOf(buffer), context.size(fn, bytesOf(buffer))));
  const invoke = ({ index, buffers: needed, cut }: NestFunction): void =>
    fn.emit(call(index, [...needed.map(addressOf), ...cut.map((loop) => starts.get(loop) as Local)]));

  if (kernel.accumulates) clear(kernel.store.buffer);
  forEachBlock(context, fn, routine, { loops: routine.free, starts, only: fn.params[buffers.length] }, () => {
    if (finish) clear(finish.partials);
    forEachBlock(context, fn, routine, { loops: routine.summed, starts }, () => stages.forEach(invoke));
    if (finish) invoke(writeNest(context, finish.nest, blocks));
  });
  return context.module.add(fn);
}

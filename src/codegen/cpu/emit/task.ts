/** Writes the function that runs a range of a routine's tasks. Tasks share nothing but what they read. */

import type { Index } from '../../../ir/index-map.js';
import { type Buffer, bytesOf } from '../../loop-nest.js';
import type { BlockedLoop } from '../../schedule/blocks.js';
import { type Code, int, type Variable } from '../code.js';
import { FunctionBuilder } from '../function.js';
import { buffersOfRoutine, clearsResult, type Routine, type TiledNest, tasksOf } from '../routine.js';
import type { ModuleContext } from './context.js';
import { type NestFunction, writeNest } from './nest.js';

/** How many blocks a loop is cut into. */
function countBlocks(context: ModuleContext, fn: FunctionBuilder, { size, block }: BlockedLoop): Code {
  if (typeof size === 'number') return int.of(Math.ceil(size / block));
  return int.div(int.add(context.size(fn, size), int.of(block - 1)), int.of(block));
}

/** Calls `body` with the start of each loop's block: for each combination of them, or for the one numbered `only`. */
export function forEachBlock(
  context: ModuleContext,
  fn: FunctionBuilder,
  loops: readonly BlockedLoop[],
  only: Variable | undefined,
  body: (starts: Variable[]) => void,
): void {
  const counts = loops.map((loop) => fn.let(countBlocks(context, fn, loop), 'count'));
  const visit = (number: Code): void => {
    const rest = fn.let(number, 'rest');
    const starts: Variable[] = [];
    for (let at = loops.length - 1; at >= 0; at--) {
      starts[at] = fn.let(int.mul(int.remainder(rest, counts[at]), int.of(loops[at].block)), 'start');
      if (at > 0) fn.set(rest, int.div(rest, counts[at]));
    }
    body(starts);
  };
  if (loops.length === 0) body([]);
  else if (only) visit(only);
  else {
    const total = fn.let((counts as Code[]).reduce(int.mul), 'blocks');
    const number = fn.let(int.of(0), 'block');
    fn.while(int.isInside(number, total), () => {
      visit(number);
      fn.set(number, int.add(number, int.of(1)));
    });
  }
}

/** The function takes the address of each of `buffersOfRoutine`, and if it `isShared` the number of its one task. */
export function writeRoutine(context: ModuleContext, routine: Routine, isShared: boolean): FunctionBuilder {
  const { source, finish, direct, blocks } = routine;
  const stages = routine.stages.map((nest) => writeNest(context, nest, blocks));
  if (stages.length === 1 && blocks.size === 0 && !clearsResult(routine)) return stages[0].fn;

  const buffers = buffersOfRoutine(routine);
  const fn = new FunctionBuilder('blocks');
  const addresses = new Map(buffers.map((buffer) => [buffer, fn.param('address', buffer.name || 't')]));
  const task = isShared ? fn.param('int', 'task') : undefined;
  const starts = new Map<Index, Variable>();
  const addressOf = (buffer: Buffer): Variable => addresses.get(buffer) as Variable;
  const clear = (buffer: Buffer): void =>
    fn.emit({ kind: 'clear', to: addressOf(buffer), bytes: context.size(fn, bytesOf(buffer)) });
  const invoke = ({ fn: callee, buffers: needed, cut }: NestFunction): void =>
    fn.call(callee, [...needed.map(addressOf), ...cut.map((loop) => starts.get(loop) as Variable)]);

  const walk = (loops: readonly Index[], only: Variable | undefined, body: () => void): void =>
    forEachBlock(context, fn, tasksOf(routine, loops), only, (found) => {
      for (const [at, loop] of loops.filter((index) => blocks.has(index)).entries()) starts.set(loop, found[at]);
      body();
    });

  if (clearsResult(routine)) clear(source.store.buffer);
  const inParts = (): void => {
    if (finish?.start) invoke(writeNest(context, finish.start, blocks));
    else if (finish) clear(finish.totals);
    walk(routine.summed, undefined, () => stages.forEach(invoke));
    if (finish) invoke(writeNest(context, finish.nest, blocks));
  };
  const whole = (nest: TiledNest): void => {
    for (const loop of routine.summed) starts.set(loop, fn.let(int.of(0)));
    stages.with(-1, writeNest(context, nest, blocks)).forEach(invoke);
  };
  walk(routine.free, task, () => {
    const fits = tasksOf(routine, routine.summed).map(({ size, block }) =>
      int.lessEqual(context.size(fn, size), int.of(block)),
    );
    if (direct) fn.if(fits.reduce(int.and), () => whole(direct), inParts);
    else inParts();
  });
  return fn;
}

/** Loops that run a block at a time: those of a chain, the tasks of threads, and the workgroups of a dispatch. */
import { evaluate, type Size } from '../../ir/size.js';

export interface BlockedLoop {
  readonly size: Size;
  readonly block: number;
}

/** How many combinations of blocks the loops have. An open dimension that is not given takes its hint. */
export function blockCount(loops: readonly BlockedLoop[], dims?: ReadonlyMap<string, number>): number {
  return loops.reduce((count, { size, block }) => count * Math.ceil(evaluate(size, dims) / block), 1);
}

/** The largest block up to `most` that leaves no ragged edge. */
export function divisorUpTo(size: number, most: number): number {
  let divisor = Math.max(1, Math.min(size, Math.floor(most)));
  while (size % divisor !== 0) divisor--;
  return divisor;
}

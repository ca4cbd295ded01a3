import { type LoopNest, makeBuffer } from '../loop-nest.js';
import { collidesOften } from '../schedule/collisions.js';
import { copy } from '../schedule/state.js';

/** A kernel that adds many terms to one element keeps its totals in f64, and a second rounds them. */
export function withWideTotals(kernel: LoopNest): LoopNest[] {
  if (!collidesOften(kernel)) return [kernel];
  const { buffer, at } = kernel.store;
  const totals = makeBuffer({ ...buffer, role: 'intermediate', dtype: 'f64' });
  return [
    { ...kernel, store: { buffer: totals, at } },
    { ...copy(totals, buffer), phase: kernel.phase },
  ];
}

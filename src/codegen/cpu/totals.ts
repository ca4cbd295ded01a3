import { type LoopNest, makeBuffer } from '../loop-nest.js';
import { collidesOften } from '../schedule/collisions.js';
import { copy } from '../schedule/state.js';

/** A nest that adds many terms to one element keeps its totals in f64, and a second rounds them. */
export function withWideTotals(nest: LoopNest): LoopNest[] {
  if (!collidesOften(nest)) return [nest];
  const { buffer, at } = nest.store;
  const totals = makeBuffer({ ...buffer, role: 'intermediate', dtype: 'f64' });
  return [
    { ...nest, store: { buffer: totals, at } },
    { ...copy(totals, buffer), phase: nest.phase },
  ];
}

import { collidesOften } from '../collisions.js';
import { type Kernel, makeBuffer } from '../kernel.js';
import { copy } from '../state.js';

/** A kernel that adds many terms to one element keeps its totals in f64, and a second rounds them. */
export function withWideTotals(kernel: Kernel): Kernel[] {
  if (!collidesOften(kernel)) return [kernel];
  const { buffer, at } = kernel.store;
  const totals = makeBuffer({ ...buffer, role: 'intermediate', dtype: 'f64' });
  return [
    { ...kernel, store: { buffer: totals, at } },
    { ...copy(totals, buffer), phase: kernel.phase },
  ];
}

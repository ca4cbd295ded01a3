/**
 * Accurate totals without f64, for a nest that adds many terms to one element. The element has several levels, and
 * now and then a thread moves what one holds up to the next. So each level adds up few terms, of like size.
 */

import { affine, indicesFor, plain } from '../../ir/index-map.js';
import { hintedBytes, type LoopNest, makeBuffer } from '../loop-nest.js';
import { collidesOften } from '../schedule/collisions.js';
import type { DeviceLimits } from './manifest.js';
import { isIntegerNest } from './whole-numbers.js';

export const LEVELS = 3;

/** A level is moved up after one in this many additions to it. */
export const TERMS_PER_LEVEL = 512;

/** The levels are the first axis of a buffer, and a second nest sums over it. */
export function withLevels(nest: LoopNest, limits: DeviceLimits): LoopNest[] {
  const { buffer, at } = nest.store;
  if (isIntegerNest(nest) || !collidesOften(nest) || LEVELS * hintedBytes(buffer) > limits.maxStorageBufferBindingSize)
    return [nest];
  const levels = makeBuffer({ ...buffer, role: 'intermediate', shape: [LEVELS, ...buffer.shape] });
  const [level, ...free] = indicesFor(levels.shape);
  const body = { kind: 'load', access: { buffer: levels, at: [level, ...free].map(plain) } } as const;
  const total: LoopNest = {
    phase: nest.phase,
    dtype: 'f32',
    free,
    summed: [level],
    reduction: { op: 'sum', body },
    value: { kind: 'reduced' },
    store: { buffer, at: free.map(plain) },
    accumulates: false,
  };
  return [{ ...nest, store: { buffer: levels, at: [affine([]), ...at] }, hasLevels: true }, total];
}

/**
 * Chooses how a nest's loops are spread over workgroups and threads. A nest goes in, and the cheapest strategy by the
 * model of `cost.ts` comes out:
 *
 * - tiled, for a product in which both factors are used many times: `c[i, j] = sum[k](a[i, k] * b[k, j])`;
 * - streamed, for the rest, in which threads load straight from memory: `y[i] = sum[k](a[i, k] * x[k])`.
 *
 * A lane is one of the threads that share a sum. A quad is four neighboring elements, handled as one vector. A split sum
 * is shared between workgroups, whose partial results a second dispatch adds up.
 */

import { type Index, plain, volume } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import { type Access, type LoopNest, makeBuffer, type Reduction, workOf } from '../loop-nest.js';
import type { BlockedLoop } from '../schedule/blocks.js';
import { addressOf, loopsOf, strideOf } from '../schedule/strided.js';
import { count, dispatchCost } from './cost.js';
import type { DeviceProfile } from './profile.js';
import { type Streamed, streamedStrategy, tileLoops } from './streaming.js';
import { sidesOf } from './tiles.js';
import { type Tiled, tiledStrategy } from './tiling.js';
import { isIntegerNest } from './whole-numbers.js';

export type Strategy = Tiled | Streamed;

const SPLITS = [2, 4, 8, 16, 32, 64, 128, 256];
/** The fewest terms worth a part of a split sum. */
const MIN_TERMS_PER_PART = 16;
/** Less work than this takes less time than the dispatch that a split adds. */
const MIN_SPLIT_WORK = 2 ** 12;
/** This many results, counting the partial ones, fill any device. */
const MAX_SPLIT_RESULTS = 2 ** 19;

export function strategyOf(nest: LoopNest, device: DeviceProfile, split?: Index): Strategy {
  const base = { nest, loops: loopsOf(nest, split ? [split] : []), split };
  const tiled = tiledStrategy(base, device);
  if (tiled?.isRequired) return tiled;
  const streamed = streamedStrategy(base, device);
  return tiled && tiled.cost < streamed.cost ? tiled : streamed;
}

/** The workgroups of a strategy: one for each combination of blocks. */
export function gridOf(strategy: Strategy): BlockedLoop[] {
  if (strategy.kind === 'streamed')
    return [{ size: volume(tileLoops(strategy)), block: strategy.threads / strategy.lanes }];
  const lengths = sidesOf(strategy.tile);
  const sides = strategy.sides.map(({ loops }, at) => ({ size: volume(loops), block: lengths[at] }));
  return [{ size: volume(strategy.batch), block: 1 }, ...sides];
}

/** Each of `parts` sums its share of the terms into a buffer, and a second nest adds those up. */
function splitSum(nest: LoopNest, { op }: Reduction, parts: number, device: DeviceProfile): Strategy[] {
  const split = { name: 'part', size: parts };
  const free = [split, ...nest.free];
  const shape = free.map((index) => index.size);
  const buffer = makeBuffer({
    name: 'partial',
    role: 'intermediate',
    dtype: isIntegerNest(nest) ? 'i32' : 'f32',
    shape,
    isFixed: nest.phase === 'bind',
  });
  const stored = addressOf(nest.store);
  const distance = (axis: number): number => (axis === 0 ? Infinity : Math.abs(hinted(strideOf(stored, free[axis]))));
  buffer.layout = [...buffer.layout].sort((a, b) => distance(b) - distance(a));
  const store: Access = { buffer, at: free.map(plain) };
  const first = { ...nest, free, value: { kind: 'reduced' } as const, store, accumulates: false };
  const second = {
    ...nest,
    summed: [split],
    reduction: { op, body: { kind: 'load', access: store } as const },
  };
  return [strategyOf(first, device, split), strategyOf(second, device)];
}

/** Of dispatches that run one after another. */
export function totalCost(strategies: readonly Strategy[]): number {
  return strategies.reduce((total, { nest, cost }) => total + dispatchCost(cost, [nest]), 0);
}

/** One dispatch, or two when a long sum with few results is split between workgroups. */
export function strategiesFor(nest: LoopNest, device: DeviceProfile): Strategy[] {
  let best = [strategyOf(nest, device)];
  if (!nest.reduction || workOf(nest) < MIN_SPLIT_WORK) return best;
  for (const parts of SPLITS) {
    if (count(nest.summed) < parts * MIN_TERMS_PER_PART || parts * count(nest.free) > MAX_SPLIT_RESULTS) break;
    const split = splitSum(nest, nest.reduction, parts, device);
    if (totalCost(split) < totalCost(best)) best = split;
  }
  return best;
}

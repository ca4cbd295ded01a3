/** What can be counted of a GPU program without running it. */

import { BYTES } from '../../base/dtype.js';
import { volume } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import { type Buffer, type Expr, loadsOf, multiplyAddsPerRun, withLookups, workOf } from '../loop-nest.js';
import { blockCount } from '../schedule/blocks.js';
import { type Address, loopsMoving } from '../schedule/strided.js';
import type { Launch, WgslPlan } from './plan.js';
import type { Strategy } from './strategy.js';
import { sidesOf } from './tiles.js';

export interface Traffic {
  readonly dispatches: number;
  /** Every load and store that threads make to storage buffers, as if no cache served any. */
  readonly bytes: number;
  /** Two for each term of each sum. */
  readonly flops: number;
}

function bytesMoved(strategy: Strategy, locals: readonly Buffer[]): number {
  const { nest, loops, split } = strategy;
  const quad = strategy.kind === 'streamed' && strategy.width > 1 ? loops.free.at(-1) : undefined;
  const each = (expr: Expr): number =>
    loadsOf(expr)
      .flatMap(withLookups)
      .reduce((bytes, access) => {
        const isShared = quad && !loopsMoving(loops.addresses.get(access) as Address, loops.addresses).includes(quad);
        return bytes + (locals.includes(access.buffer) ? 0 : BYTES[access.buffer.dtype] / (isShared ? 4 : 1));
      }, 0);
  const results = hinted(volume(loops.free));
  const ends = results * (each(nest.value) + (locals.includes(nest.store.buffer) ? 0 : nest.accumulates ? 8 : 4));
  if (strategy.kind === 'streamed') {
    return ends + (nest.reduction ? (workOf(nest) / hinted(split?.size ?? 1)) * each(nest.reduction.body) : 0);
  }
  const { batch, rows, columns, terms } = strategy.shape;
  const [height, width] = sidesOf(strategy.tile);
  const [left, right] = strategy.factors.map(each);
  return ends + batch * terms * (rows * Math.ceil(columns / width) * left + columns * Math.ceil(rows / height) * right);
}

function bytesOfLaunch({ strategies, chain, grid }: Launch): number {
  return (
    (chain ? blockCount(grid) : 1) *
    strategies.reduce((bytes, strategy) => bytes + bytesMoved(strategy, chain?.locals ?? []), 0)
  );
}

/** Of one run, with open dimensions at their hints. */
export function trafficOf({ launches, schedule }: WgslPlan): Traffic {
  const run = launches.filter(({ phase }) => phase === 'run');
  const bytes = run.reduce((total, launch) => total + bytesOfLaunch(launch), 0);
  return { dispatches: run.length, bytes, flops: 2 * multiplyAddsPerRun(schedule) };
}

/** What planning starts from: the device, and a nest with its loops in order. */
import type { Index } from '../../ir/index-map.js';
import { hinted, quotient } from '../../ir/size.js';
import type { LoopNest } from '../loop-nest.js';
import { type Address, type Loops, strideOf } from '../schedule/strided.js';
import type { DeviceLimits } from './manifest.js';
import type { Tuning } from './tiles.js';

export interface DeviceProfile {
  readonly limits: DeviceLimits;
  readonly tuning?: Tuning;
  readonly hasSubgroups?: boolean;
  /** Whether tiled products are to multiply in f16, which the device must then have. */
  readonly usesHalf?: boolean;
}

export interface NestLoops {
  readonly nest: LoopNest;
  readonly loops: Loops;
  /** A free loop along which each index takes its own share of the terms. */
  readonly split?: Index;
}

export function isMultiple(loop: Index | undefined, unit: number): loop is Index {
  return loop !== undefined && loop.size !== 0 && quotient(loop.size, unit) !== undefined;
}

/** Whether a nest's results can be computed and stored as vec4f. */
export function hasPlainStore({ accumulates, store }: LoopNest): boolean {
  return !accumulates && store.buffer.dtype === 'f32';
}

/** How many elements an access moves for one step of a loop, through padded and cyclic axes too. Lookups go anywhere. */
export function distanceAlong(address: Address, loop: Index, addresses: Loops['addresses']): number {
  let distance = hinted(strideOf(address, loop));
  for (const { position, stride } of address.irregular) {
    if ('terms' in position)
      distance += hinted(stride) * hinted(position.terms.find(({ index }) => index === loop)?.coefficient ?? 0);
    else if (distanceAlong(addresses.get(position) as Address, loop, addresses) > 0) return Infinity;
  }
  return Math.abs(distance);
}

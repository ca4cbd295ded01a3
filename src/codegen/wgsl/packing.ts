/**
 * Copies an operand of a tiled product that is contiguous neither along the sum nor along its side. The copy is an
 * intermediate, so its layout is then chosen to suit the product. A param is copied once, when it is bound.
 */
import { plain } from '../../ir/index-map.js';
import { type Access, hintedBytes, indicesOfAccess, type LoopNest, makeBuffer, mapAccesses } from '../loop-nest.js';
import { loopsOf } from '../schedule/strided.js';
import { count } from './cost.js';
import type { DeviceProfile } from './profile.js';
import { largestLoad, tiledStrategy } from './tiling.js';

/** An operand that changes with every run is copied if the other side is this long, since it is then staged many times. */
const MIN_REUSE = 256;

function copied(nest: LoopNest, operand: Access): [LoopNest, LoopNest] {
  const free = indicesOfAccess(operand);
  const { name, isFixed } = operand.buffer;
  const buffer = makeBuffer({ name, role: 'intermediate', dtype: 'f32', shape: free.map(({ size }) => size), isFixed });
  const store = { buffer, at: free.map(plain) };
  const value = { kind: 'load', access: operand } as const;
  return [
    { phase: isFixed ? 'bind' : 'run', dtype: 'f32', free, summed: [], value, store, accumulates: false },
    mapAccesses(nest, (access) => (access === operand ? store : access)),
  ];
}

export function withPackedOperands(nest: LoopNest, device: DeviceProfile): LoopNest[] {
  const tiled = nest.phase === 'run' ? tiledStrategy({ nest, loops: loopsOf(nest) }, device) : undefined;
  // An operand that is an intermediate already will be laid out to suit the other.
  if (!tiled?.isRequired || tiled.sides.some(({ factor }) => largestLoad(factor)?.buffer.role === 'intermediate'))
    return [nest];
  for (const [at, { factor, isCoalesced }] of tiled.sides.entries()) {
    const operand = largestLoad(factor);
    if (isCoalesced || !operand || operand.buffer.dtype !== 'f32') continue;
    // A window or a lookup would be written out in full.
    const isPlain =
      operand.at.every((position) => 'terms' in position) &&
      4 * count(indicesOfAccess(operand)) <= hintedBytes(operand.buffer);
    if (!isPlain || (!operand.buffer.isFixed && count(tiled.sides[1 - at].loops) < MIN_REUSE)) continue;
    return copied(nest, operand);
  }
  return [nest];
}

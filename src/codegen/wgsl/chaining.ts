/**
 * Says which chains (see `schedule/chains.ts`) a GPU runs. There are two kinds. Small contractions run in one dispatch,
 * with a workgroup for each block and the intermediates in its memory. A chain whose intermediate is too large to bind
 * runs in turns: one block after another, each nest as a dispatch of its own.
 */
import { volume } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import { baseOf, buffersOf, hintedBytes, type LoopNest, workOf } from '../loop-nest.js';
import { blockCount, divisorUpTo } from '../schedule/blocks.js';
import type { Chain, ChainPolicy } from '../schedule/chains.js';
import type { DeviceLimits } from './manifest.js';
import { BUSY_GROUPS } from './tiles.js';

/** In a chain each thread sums its results alone, from untiled loads, so the sums must be short. */
const MAX_TERMS = 64;
/** What one workgroup gets through in about the time that a dispatch costs. */
const GROUP_WORK = 1 << 17;
/** The memory traffic that takes about as long as a dispatch. */
const DISPATCH_BYTES = 1 << 18;
/** With less work than this, most threads of a workgroup would have none. */
const MIN_GROUP_WORK = 256;
/** Each block of an oversized chain has shaders of its own. */
const MAX_BLOCKS = 64;

const total = (numbers: readonly number[]): number => numbers.reduce((sum, number) => sum + number, 0);

function isOversized({ store }: LoopNest, limits: DeviceLimits): boolean {
  return store.buffer.role === 'intermediate' && hintedBytes(store.buffer) > limits.maxStorageBufferBindingSize;
}

/** Whether a chain's blocks run one after another, each nest as a dispatch of its own. */
export function runsInTurns(chain: Chain, limits: DeviceLimits): boolean {
  return chain.originals.length === 1 || isOversized(chain.originals[0], limits);
}

function gainInOneDispatch(chain: Chain, limits: DeviceLimits, maxBuffers: number): number {
  const { nests, locals, originals } = chain;
  const bound = new Set(nests.flatMap(buffersOf).flatMap((buffer) => (locals.includes(buffer) ? [] : baseOf(buffer))));
  const isShort = ({ summed, accumulates }: LoopNest): boolean => hinted(volume(summed)) <= MAX_TERMS && !accumulates;
  const fits =
    total(locals.map((buffer) => 16 * Math.ceil(hintedBytes(buffer) / 16))) <= limits.maxComputeWorkgroupStorageSize;
  const work = total(nests.map(workOf));
  const groups = blockCount(chain.loops);
  const isSpread = work <= GROUP_WORK * Math.max(1, groups / BUSY_GROUPS) && (groups === 1 || work >= MIN_GROUP_WORK);
  if (
    !fits ||
    !isSpread ||
    bound.size > maxBuffers ||
    !nests.every(isShort) ||
    locals.some((buffer) => hintedBytes(buffer) === 0)
  )
    return 0;
  return (originals.length - 1) * DISPATCH_BYTES + 2 * groups * total(locals.map(hintedBytes)) - groups;
}

export function deviceChains(limits: DeviceLimits, maxBuffers: number): ChainPolicy {
  return {
    mayStart: (nest) => isOversized(nest, limits) || hinted(volume(nest.summed)) <= MAX_TERMS,
    // Blocks divide their loop, since two workgroups must not write one element.
    blocks(chain, size, { local }) {
      const length = hinted(size);
      if (runsInTurns(chain, limits)) return [divisorUpTo(length, limits.maxStorageBufferBindingSize / local)];
      const work = total(chain.nests.map(workOf)) / length;
      const most = Math.min(limits.maxComputeWorkgroupStorageSize / local, GROUP_WORK / 4 / work);
      return [divisorUpTo(length, most)].filter((block) => block < length);
    },
    gain(chain) {
      if (!runsInTurns(chain, limits)) return gainInOneDispatch(chain, limits, maxBuffers);
      const isFixed = chain.loops.every(({ size }) => typeof size === 'number');
      const fits = chain.nests.every(
        (nest) => hintedBytes(baseOf(nest.store.buffer)) <= limits.maxStorageBufferBindingSize,
      );
      return isFixed && fits ? MAX_BLOCKS + 1 - blockCount(chain.loops) : 0;
    },
  };
}

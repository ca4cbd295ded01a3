/** Which chains a GPU runs: small contractions in one dispatch, and intermediates too large to bind, block by block. */
import { volume } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import { baseOf, buffersOf, hintedBytes, type LoopNest, workOf } from '../loop-nest.js';
import { blockCount, divisorUpTo } from '../schedule/blocks.js';
import type { Chain, ChainPolicy } from '../schedule/chains.js';
import type { Limits } from './manifest.js';
import { BUSY_GROUPS } from './tiles.js';

/** In a chain each thread sums its results alone, from untiled loads, so the sums must be short. */
const MAX_TERMS = 64;
/** What one workgroup gets through in about the time that a dispatch costs. */
const GROUP_WORK = 1 << 17;
const DISPATCH_BYTES = 1 << 18;
/** Each block of an oversized chain has shaders of its own. */
const MAX_BLOCKS = 64;

const total = (numbers: readonly number[]): number => numbers.reduce((sum, number) => sum + number, 0);

function isOversized({ store }: LoopNest, limits: Limits): boolean {
  return store.buffer.role === 'intermediate' && hintedBytes(store.buffer) > limits.maxStorageBufferBindingSize;
}

/** Whether a chain's blocks run one after another, each kernel as a dispatch of its own. */
export function runsInTurns(chain: Chain, limits: Limits): boolean {
  return chain.originals.length === 1 || isOversized(chain.originals[0], limits);
}

function gainInOneDispatch(chain: Chain, limits: Limits, maxBuffers: number): number {
  const { nests: kernels, locals, originals } = chain;
  const bound = new Set(
    kernels.flatMap(buffersOf).flatMap((buffer) => (locals.includes(buffer) ? [] : baseOf(buffer))),
  );
  const isShort = ({ summed, accumulates }: LoopNest): boolean => hinted(volume(summed)) <= MAX_TERMS && !accumulates;
  const fits =
    total(locals.map((buffer) => 16 * Math.ceil(hintedBytes(buffer) / 16))) <= limits.maxComputeWorkgroupStorageSize;
  const [work, groups] = [total(kernels.map(workOf)), blockCount(chain.loops)];
  const isSpread = work <= GROUP_WORK * Math.max(1, groups / BUSY_GROUPS) && (groups === 1 || work >= 256);
  if (
    !fits ||
    !isSpread ||
    bound.size > maxBuffers ||
    !kernels.every(isShort) ||
    locals.some((buffer) => hintedBytes(buffer) === 0)
  )
    return 0;
  return (originals.length - 1) * DISPATCH_BYTES + 2 * groups * total(locals.map(hintedBytes)) - groups;
}

export function deviceChains(limits: Limits, maxBuffers: number): ChainPolicy {
  return {
    mayStart: (kernel) => isOversized(kernel, limits) || hinted(volume(kernel.summed)) <= MAX_TERMS,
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
        (kernel) => hintedBytes(baseOf(kernel.store.buffer)) <= limits.maxStorageBufferBindingSize,
      );
      return isFixed && fits ? MAX_BLOCKS + 1 - blockCount(chain.loops) : 0;
    },
  };
}

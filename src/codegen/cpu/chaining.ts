/**
 * Which chains (see `schedule/chains.ts`) pay on a CPU: those whose intermediates would otherwise leave the core's own
 * cache. A softmax over 4 MB is four nests; run 16 rows at a time, it reads and writes main memory once.
 */
import { BYTES } from '../../base/dtype.js';
import { hinted } from '../../ir/size.js';
import { type Buffer, buffersOf, hintedBytes, type LoopNest } from '../loop-nest.js';
import { blockCount, divisorUpTo } from '../schedule/blocks.js';
import type { Chain, ChainPolicy } from '../schedule/chains.js';
import { L2_BYTES } from './locality.js';

/** All that one block touches. It leaves room for weights, and for smaller caches. */
const BLOCK_BYTES = 1 << 18;
/** Beyond this a tensor comes from main memory, and not from a shared cache. */
const SHARED_CACHE_BYTES = 1 << 23;
const CYCLES_PER_BYTE = { sharedCache: 0.02, memory: 0.12 };
/** From this length on, a run of memory streams at full speed. */
const LONG_RUN_BYTES = 512;
/** A block of these many rows fills every tile. */
const WHOLE_TILES = 24;

function cyclesToMove(bytes: number): number {
  if (bytes > SHARED_CACHE_BYTES) return bytes * CYCLES_PER_BYTE.memory;
  return bytes >= L2_BYTES / 2 ? bytes * CYCLES_PER_BYTE.sharedCache : 0;
}

/** A block that takes short runs out of a large buffer fetches whole lines, and gives the prefetcher nothing to follow. */
function cyclesToStream({ view, dtype }: Buffer, { loops }: Chain): number {
  if (!view) return 0;
  const run = Math.min(
    ...view.shifts.map(({ loop, step }) => loops[loop].block * Math.abs(hinted(step)) * BYTES[dtype]),
  );
  return cyclesToMove(hintedBytes(view.of)) * Math.max(1, LONG_RUN_BYTES / run);
}

/** What does not move is read again for each block. Locals cost nothing while they fit. */
function traffic(chain: Chain): number {
  const buffers = [...new Set(chain.nests.flatMap((nest) => buffersOf(nest)))];
  const streams = new Map(buffers.map((buffer) => [buffer.view?.of, cyclesToStream(buffer, chain)]));
  const repeated = buffers.reduce((total, buffer) => total + (buffer.view ? 0 : cyclesToMove(hintedBytes(buffer))), 0);
  return [...streams.values()].reduce((total, cycles) => total + cycles, blockCount(chain.loops) * repeated);
}

function blockSizes(size: number, most: number): number[] {
  if (most >= size) return [];
  const divisor = divisorUpTo(size, most);
  const even = Math.ceil(size / Math.ceil(size / most));
  return [most < WHOLE_TILES || 2 * divisor > most ? divisor : Math.ceil(even / WHOLE_TILES) * WHOLE_TILES].filter(
    (block) => block < size,
  );
}

/** `cost` gives the cycles of a nest whose data is at hand. */
export function cacheChains(cost: (nest: LoopNest) => number): ChainPolicy {
  const apart = new Map<LoopNest, number>();
  const costApart = (nest: LoopNest): number => {
    const cycles =
      apart.get(nest) ??
      buffersOf(nest).reduce((total, buffer) => total + cyclesToMove(hintedBytes(buffer)), cost(nest));
    apart.set(nest, cycles);
    return cycles;
  };
  return {
    mayStart(nest) {
      const [longest = 1, next = 1] = nest.free.map((loop) => hinted(loop.size)).sort((a, b) => b - a);
      const couldFit = hintedBytes(nest.store.buffer) <= (longest * next * L2_BYTES) / 4;
      return couldFit && buffersOf(nest).some((buffer) => !buffer.isFixed && hintedBytes(buffer) >= L2_BYTES);
    },
    blocks: (_, size, { moving }) => blockSizes(hinted(size), Math.max(1, Math.floor(BLOCK_BYTES / moving))),
    gain(chain) {
      if (chain.loops.length === 0 || chain.locals.some((buffer) => hintedBytes(buffer) > L2_BYTES)) return 0;
      const together =
        blockCount(chain.loops) * chain.nests.reduce((total, nest) => total + cost(nest), 0) + traffic(chain);
      return chain.originals.reduce((total, nest) => total + costApart(nest), 0) - together;
    },
  };
}

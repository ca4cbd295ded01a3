/**
 * Says which chains (see `schedule/chains.ts`) a GPU runs, and how. There are three ways.
 *
 * - In registers: a thread does one block, such as the product of three 3x3 matrices, with no loops.
 * - In workgroups: a workgroup does one block, nest after nest, with the intermediates in its memory.
 * - In turns, when an intermediate is too large to bind: one block after another, each nest as a dispatch of its own.
 *
 * One of the first two is used only if `cost.ts` counts it cheaper than the nests apart.
 */

import { sumOf } from '../../base/totals.js';
import { volume } from '../../ir/index-map.js';
import { hinted, product, type Size, sameSize, times } from '../../ir/size.js';
import {
  type Buffer,
  baseOf,
  buffersOf,
  hasLookups,
  hintedBytes,
  type LoopNest,
  readsOf,
  withBuffers,
  workOf,
} from '../loop-nest.js';
import { blockCount, divisorUpTo } from '../schedule/blocks.js';
import type { Chain, ChainPolicy } from '../schedule/chains.js';
import { loopsOf } from '../schedule/strided.js';
import {
  accessCost,
  BARRIER_COST,
  BUSY_GROUPS,
  contiguous,
  count,
  dispatchCost,
  launchCost,
  operationsIn,
  PLAIN_THREADS,
} from './cost.js';
import type { DeviceLimits } from './manifest.js';
import { QUAD_BYTES, WORD_BYTES } from './memory.js';
import type { DeviceProfile } from './profile.js';
import { strategiesFor, totalCost } from './strategy.js';
import { maxThreadsOf, type Streamed, serialShapes, tileLoops, writtenOut } from './streaming.js';

/** A chain as one dispatch. */
export interface ChainStrategy {
  readonly chain: Chain;
  readonly strategies: readonly Streamed[];
  readonly threads: number;
  /** For a chain in registers: the buffers of which a thread holds its block, with the elements of that block. */
  readonly held?: ReadonlyMap<Buffer, number>;
  readonly cost: number;
}

/** In a chain each thread sums its results alone, so the sums must be short. */
const MAX_TERMS = 64;
/** The most elements that a thread holds for a chain in registers, and the most instructions of arithmetic. */
const MAX_HELD = 96;
const MAX_WRITTEN_OUT = 768;
/** A chain's threads have the registers of its largest tile, which is about this. */
const CHAIN_RESULTS = 16;
/** With more workgroup memory than this, a core of a small GPU runs only two or three workgroups at once. */
const MAX_WORKGROUP_BYTES = 2 ** 13;
/** Each block of an oversized chain has shaders of its own. */
const MAX_BLOCKS = 64;

const roomFor = (limits: DeviceLimits): number => Math.min(MAX_WORKGROUP_BYTES, limits.maxComputeWorkgroupStorageSize);

function isOversized({ store }: LoopNest, limits: DeviceLimits): boolean {
  return store.buffer.role === 'intermediate' && hintedBytes(store.buffer) > limits.maxStorageBufferBindingSize;
}

/** Whether a chain's blocks run one after another, each nest as a dispatch of its own. */
export function runsInTurns(chain: Chain, limits: DeviceLimits): boolean {
  return chain.originals.length === 1 || isOversized(chain.originals[0], limits);
}

export const multiplyAddsOf = ({ originals }: Chain): number =>
  sumOf(originals.filter(({ reduction }) => reduction).map(workOf));

/** The elements of each block of a view, if its blocks follow each other in memory and make up its whole buffer. */
function denseBlock({ view, dtype }: Buffer, { loops }: Chain): number | undefined {
  const elements = view?.shifts.at(-1)?.step;
  if (!view || dtype !== 'f32' || view.shifts.length < loops.length || typeof elements !== 'number') return undefined;
  let extent: Size = elements;
  for (const { loop, step } of view.shifts.toReversed()) {
    if (!sameSize(step, extent)) return undefined;
    extent = times(extent, loops[loop].size);
  }
  return sameSize(extent, product(view.of.shape)) ? elements : undefined;
}

function heldBuffers(chain: Chain): Map<Buffer, number> {
  const held = new Map(chain.locals.map((buffer) => [buffer, product(buffer.shape) as number]));
  for (const buffer of chain.nests.flatMap(buffersOf)) {
    const elements = denseBlock(buffer, chain);
    if (elements) held.set(buffer, elements);
  }
  return held;
}

/** Whether every position in a held buffer is known when the shader is written, and nothing passes through memory. */
function canHold({ nests, loops }: Chain, held: ReadonlyMap<Buffer, number>): boolean {
  const read = new Set(nests.flatMap(readsOf).map(({ buffer }) => baseOf(buffer)));
  const isFixed = (nest: LoopNest): boolean =>
    typeof volume([...nest.free, ...nest.summed]) === 'number' && workOf(nest) > 0 && !hasLookups(nest);
  return (
    loops.length > 0 &&
    loops.every(({ block }) => block === 1) &&
    sumOf([...held.values()]) <= MAX_HELD &&
    [...held.keys()].every(
      ({ dtype, shape }) => dtype === 'f32' && shape.slice(1).every((size) => typeof size === 'number'),
    ) &&
    nests.every((nest) => isFixed(nest) && (held.has(nest.store.buffer) || !read.has(baseOf(nest.store.buffer))))
  );
}

/** The words of workgroup memory for each thread, through which a chain in registers moves its blocks. An odd number. */
export function exchangePitch({ locals }: Chain, held: ReadonlyMap<Buffer, number>): number {
  return Math.max(1, ...[...held].map(([buffer, elements]) => (locals.includes(buffer) ? 1 : elements | 1)));
}

function inRegisters(chain: Chain, device: DeviceProfile): ChainStrategy | undefined {
  const held = heldBuffers(chain);
  if (!canHold(chain, held)) return undefined;
  const arithmetic = sumOf(
    chain.nests.map(
      (nest) =>
        count(nest.free) * operationsIn(nest.value) +
        (nest.reduction ? workOf(nest) * Math.max(1, operationsIn(nest.reduction.body)) : 0),
    ),
  );
  const threads = Math.min(PLAIN_THREADS, maxThreadsOf(device));
  const workgroupBytes = WORD_BYTES * threads * exchangePitch(chain, held);
  if (arithmetic > MAX_WRITTEN_OUT || workgroupBytes > roomFor(device.limits)) return undefined;
  const wordCost = (stride: number, isLocal = false): number => accessCost(contiguous(stride), WORD_BYTES, isLocal);
  const moving = [...new Set(chain.nests.flatMap(buffersOf))].map((buffer) => {
    if (chain.locals.includes(buffer)) return 0;
    const elements = held.get(buffer);
    if (elements) return 2 * BARRIER_COST + elements * (wordCost(WORD_BYTES) + 2 * wordCost(WORD_BYTES, true));
    const blocks = buffer.view ? blockCount(buffer.view.shifts.map(({ loop }) => chain.loops[loop])) : 1;
    return Math.min(arithmetic, hinted(product(buffer.shape)) / blocks) * wordCost(buffer.view ? Infinity : 0);
  });
  const groups = Math.ceil(blockCount(chain.loops) / threads);
  const cost = launchCost({
    groups,
    threads,
    perThread: arithmetic + sumOf(moving),
    results: sumOf([...held.values()]) / 2,
    workgroupBytes,
    multiplyAdds: multiplyAddsOf(chain),
  });
  return {
    chain,
    strategies: chain.nests.map((nest) => writtenOut({ nest, loops: loopsOf(nest) }, device)),
    threads,
    held,
    cost,
  };
}

/** The chain with each local that can be in the place of an earlier one, of the same size, that is no longer needed. */
function withLocalsReused(chain: Chain): Chain {
  const places = new Map<Buffer, Buffer>();
  const lastRead = (buffer: Buffer): number =>
    chain.nests.findLastIndex((nest) => readsOf(nest).some((read) => read.buffer === buffer));
  const neededUntil = new Map<Buffer, number>();
  for (const [at, { store }] of chain.nests.entries()) {
    const { buffer } = store;
    if (!chain.locals.includes(buffer)) continue;
    const [spare] =
      [...neededUntil].find(
        ([other, until]) => until < at && other.dtype === buffer.dtype && hintedBytes(other) === hintedBytes(buffer),
      ) ?? [];
    if (spare) places.set(buffer, { ...buffer, role: 'view', view: { of: spare, shifts: [] } });
    neededUntil.set(spare ?? buffer, lastRead(buffer));
  }
  return { ...chain, nests: chain.nests.map((nest) => withBuffers(nest, places)), locals: [...neededUntil.keys()] };
}

function inWorkgroups(given: Chain, device: DeviceProfile): ChainStrategy | undefined {
  const chain = withLocalsReused(given);
  const { nests, locals } = chain;
  const workgroupBytes = sumOf(locals.map((buffer) => QUAD_BYTES * Math.ceil(hintedBytes(buffer) / QUAD_BYTES)));
  if (workgroupBytes > roomFor(device.limits)) return undefined;
  const shapes = nests.map((nest) => serialShapes({ nest, loops: loopsOf(nest) }, locals, device));
  const withThreads = (threads: number): ChainStrategy => {
    const costOf = (shape: Streamed): number =>
      Math.ceil(count(tileLoops(shape)) / threads) * shape.tileCost + BARRIER_COST;
    const strategies = shapes.map((own) => own.reduce((best, shape) => (costOf(shape) < costOf(best) ? shape : best)));
    const perThread = sumOf(strategies.map(costOf));
    const groups = blockCount(chain.loops);
    return {
      chain,
      strategies,
      threads,
      cost: launchCost({
        groups,
        threads,
        perThread,
        results: CHAIN_RESULTS,
        workgroupBytes,
        multiplyAdds: multiplyAddsOf(chain),
      }),
    };
  };
  const most = maxThreadsOf(device);
  return cheapest([withThreads(Math.min(PLAIN_THREADS, most)), withThreads(most)]);
}

function cheapest(strategies: readonly (ChainStrategy | undefined)[]): ChainStrategy | undefined {
  return strategies.filter((strategy) => strategy !== undefined).sort((a, b) => a.cost - b.cost)[0];
}

/** The cheapest way to run a chain as one dispatch, if there is any. */
export function chainStrategy(chain: Chain, device: DeviceProfile): ChainStrategy | undefined {
  const isShort = ({ summed, accumulates }: LoopNest): boolean => count(summed) <= MAX_TERMS && !accumulates;
  if (!chain.nests.every(isShort) || chain.locals.some((buffer) => hintedBytes(buffer) === 0)) return undefined;
  return cheapest([inRegisters(chain, device), inWorkgroups(chain, device)]);
}

function gainInTurns(chain: Chain, limits: DeviceLimits): number {
  const isFixed = chain.loops.every(({ size }) => typeof size === 'number');
  const fits = chain.nests.every(
    (nest) => hintedBytes(baseOf(nest.store.buffer)) <= limits.maxStorageBufferBindingSize,
  );
  return isFixed && fits ? MAX_BLOCKS + 1 - blockCount(chain.loops) : 0;
}

export function deviceChains(device: DeviceProfile, maxBuffers: number): ChainPolicy {
  const { limits } = device;
  const costsApart = new Map<LoopNest, number>();
  const costApart = (nest: LoopNest): number => {
    if (!costsApart.has(nest)) costsApart.set(nest, totalCost(strategiesFor(nest, device)));
    return costsApart.get(nest) as number;
  };
  return {
    mayStart: (nest) => isOversized(nest, limits) || count(nest.summed) <= MAX_TERMS,
    // Blocks divide their loop, since two workgroups must not write one element.
    blocks(chain, size, { local, moving }) {
      const length = hinted(size);
      if (runsInTurns(chain, limits)) return [divisorUpTo(length, limits.maxStorageBufferBindingSize / local)];
      // What fits in a thread's registers stays there.
      if (moving <= WORD_BYTES * MAX_HELD && sumOf(chain.nests.map(workOf)) / length <= MAX_WRITTEN_OUT) return [1];
      const most = Math.min(roomFor(limits) / local, (length * blockCount(chain.loops)) / BUSY_GROUPS);
      return [1, divisorUpTo(length, most)].filter((block) => block < length);
    },
    gain(chain) {
      if (runsInTurns(chain, limits)) return gainInTurns(chain, limits);
      const { nests, originals, locals } = chain;
      const bound = new Set(
        nests.flatMap(buffersOf).flatMap((buffer) => (locals.includes(buffer) ? [] : baseOf(buffer))),
      );
      const strategy = bound.size <= maxBuffers ? chainStrategy(chain, device) : undefined;
      if (!strategy) return 0;
      const kept = originals
        .filter((_, at) => locals.includes(nests[at].store.buffer))
        .map(({ store }) => store.buffer);
      return sumOf(originals.map(costApart)) - dispatchCost(strategy.cost, originals, kept);
    },
  };
}

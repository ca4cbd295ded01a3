/**
 * Chooses the shape of a streamed nest: which results a thread computes together, how many terms it takes at a step,
 * and how many threads share a sum. It lists a few dozen shapes and counts the instructions and transactions of each.
 * For `y[i] = sum[k](w[i, k] * x[k])` it finds a workgroup for every few rows, whose threads go along `k` with 16
 * bytes of each row at a time, and use each quad of `x` for all those rows.
 */
import { BYTES } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import { hinted, quotient, type Size } from '../../ir/size.js';
import { type Access, type Buffer, baseOf, type Expr, loadsOf, withLookups, workOf } from '../loop-nest.js';
import { divisorUpTo } from '../schedule/blocks.js';
import type { Address } from '../schedule/strided.js';
import {
  accessCost,
  BARRIER_COST,
  count,
  launchCost,
  MAX_THREADS,
  operationsIn,
  PLAIN_THREADS,
  type ThreadRun,
} from './cost.js';
import { QUAD_BYTES, WORD_BYTES } from './memory.js';
import { type DeviceProfile, distanceAlong, hasPlainStore, isMultiple, type NestLoops } from './profile.js';
import { boxFor, stepsFor, type TermBox, termsIn } from './sums.js';
import { largestLoad } from './tiling.js';

/** How the threads of a workgroup take the terms. */
interface Sharing {
  /** How many threads share each tile of results, and combine their parts at the end. */
  readonly lanes: number;
  /** Whether neighboring threads take neighboring terms, and not neighboring tiles. */
  readonly isAlongSum: boolean;
  /** The terms of one step, of which each lane takes `each`. */
  readonly box: TermBox;
  readonly each: number;
  readonly threads: number;
}

export interface Streamed extends NestLoops, Sharing {
  readonly kind: 'streamed';
  /** The tile of one thread: for each free loop, a divisor of its size. */
  readonly unrolled: readonly number[];
  /** The loop along which that tile's results are vec4f. */
  readonly quad?: Index;
  readonly usesSubgroups: boolean;
  /** What a thread spends on one tile, and what all threads do. */
  readonly tileCost: number;
  readonly cost: number;
}

/** An access, with how far it moves along each loop, in elements. */
interface Movement {
  readonly bytes: number;
  readonly isLocal: boolean;
  readonly free: readonly number[];
  readonly summed: readonly number[];
}

/** What the cost of every shape follows from. */
interface NestFacts extends NestLoops {
  /** The accesses and the arithmetic for each term, and those for each result. */
  readonly perTerm: readonly Movement[];
  readonly termOperations: number;
  readonly perResult: readonly Movement[];
  readonly resultOperations: number;
}

/** How many partial results a thread of a tree combines between two barriers. */
export const TREE_RADIX = 8;
const MAX_RESULTS = 32;
/** The most instructions of arithmetic that are written out for a step, or after the sum. */
const MAX_UNROLLED = 512;
/** The terms at a step of a thread that has a sum to itself. */
const SERIAL_TERMS = [4, 16];
const LANES_ALONG_SUM = [2, 4, 8, 16, 32, 64, 128];
const LANES_ACROSS = [4, 16];
/** This many quads side by side fill a cache line. */
const MIN_TILES_ACROSS = 8;
/** Counting and testing, at each step. */
const STEP_COST = 4;
/** A maximum or a minimum tests both its arguments for NaN. */
const EXTREME_COST = 8;
/** The test and the branch around a load that may be out of range. */
const GUARD_COST = 3;
/** A nest with more free loops than this is unrolled only along the innermost so many. */
const MAX_UNROLLED_LOOPS = 5;

/** The free loops, counted in the tiles of a thread. */
export function tileLoops({ loops, unrolled }: Pick<Streamed, 'loops' | 'unrolled'>): Index[] {
  return loops.free.map(({ name, size }, at) => ({ name, size: quotient(size, unrolled[at]) as Size }));
}

function factsOf(base: NestLoops, locals: readonly Buffer[]): NestFacts {
  const { nest, loops } = base;
  const movementOf = (access: Access): Movement => {
    const along = (loop: Index): number => distanceAlong(loops.addresses.get(access) as Address, loop, loops.addresses);
    const { buffer } = access;
    return {
      bytes: BYTES[buffer.dtype],
      isLocal: locals.includes(baseOf(buffer)),
      free: loops.free.map(along),
      summed: loops.summed.map(along),
    };
  };
  const accessesIn = (expr: Expr): Access[] => loadsOf(expr).flatMap(withLookups);
  const body = nest.reduction?.body;
  const isFused = body?.kind === 'apply' && body.op === 'mul';
  const combining = nest.reduction?.op === 'sum' ? Number(!isFused) : EXTREME_COST;
  const guarded = body ? accessesIn(body).filter((access) => loops.addresses.get(access)?.irregular.length) : [];
  return {
    ...base,
    perTerm: body ? accessesIn(body).map(movementOf) : [],
    termOperations: body ? operationsIn(body) + combining + GUARD_COST * guarded.length : 0,
    perResult: [...accessesIn(nest.value), ...withLookups(nest.store)].map(movementOf),
    resultOperations: operationsIn(nest.value),
  };
}

/** The largest divisor of a loop's size up to `most`, in whole quads if it can be. An open size has none to rely on. */
function shareOf({ size }: Index, most: number): number {
  if (typeof size !== 'number') return [8, 4].find((unit) => unit <= most && quotient(size, unit) !== undefined) ?? 1;
  return size % 4 === 0 && most >= 4 ? 4 * divisorUpTo(size / 4, most / 4) : divisorUpTo(size, most);
}

/** Tiles along the innermost free loop, along one other, or both. */
function unrollings({ nest, loops, split }: NestLoops): number[][] {
  const ones = loops.free.map(() => 1);
  if (!hasPlainStore(nest) || ones.length === 0) return [ones];
  const sharesOf = (at: number): number[] => [
    ...new Set([2, 4, 8].map((most) => (loops.free[at] === split ? 1 : shareOf(loops.free[at], most)))),
  ];
  const inner = ones.length - 1;
  const firsts = [...new Set([1, ...sharesOf(inner)])].map((share) => ones.with(inner, share));
  const others = [...ones.keys()].slice(-MAX_UNROLLED_LOOPS, -1);
  const seconds = others.flatMap((at) =>
    sharesOf(at).flatMap((share) => (share > 1 ? firsts.map((first) => first.with(at, share)) : [])),
  );
  return [...firsts, ...seconds].filter((unrolled) => termsIn(unrolled) <= MAX_RESULTS);
}

/** Boxes that leave no ragged end, so that a thread on its own tests nothing. */
function serialSharings({ loops }: NestLoops, threads: number): Sharing[] {
  return (loops.summed.length > 0 ? [1, ...SERIAL_TERMS] : [1]).map((span) => {
    const box: number[] = [];
    for (const loop of loops.summed.toReversed()) box.unshift(shareOf(loop, span / termsIn(box)));
    return { lanes: 1, isAlongSum: false, box, each: termsIn(box), threads };
  });
}

function laneSharings({ nest, loops, split }: NestLoops, maxThreads: number): Sharing[] {
  const inner = loops.summed.at(-1);
  if (!nest.reduction || !inner) return [];
  const terms = count(loops.summed) / hinted(split?.size ?? 1);
  const bytes = BYTES[largestLoad(nest.reduction.body)?.buffer.dtype ?? 'f32'];
  // A lane takes as many terms as fill a vector, or a word.
  const runs = [32, 16, 8, 4].filter((run) => run * bytes <= QUAD_BYTES && isMultiple(inner, run));
  const alongSum = new Set([runs[0] ?? 1, runs.find((run) => run * bytes <= WORD_BYTES) ?? runs[0] ?? 1]);
  const sharing = (lanes: number, each: number, isAlongSum: boolean): Sharing[] => {
    if (lanes > maxThreads || lanes * each >= 2 * terms) return [];
    const threads = Math.min(maxThreads, Math.max(PLAIN_THREADS, isAlongSum ? lanes : lanes * MIN_TILES_ACROSS));
    return [{ lanes, isAlongSum, each, threads, box: boxFor(loops.summed, lanes * each, [each]) }];
  };
  return [
    ...[...alongSum].flatMap((each) => LANES_ALONG_SUM.flatMap((lanes) => sharing(lanes, each, true))),
    ...LANES_ACROSS.flatMap((lanes) => sharing(lanes, runs.at(-1) ?? 1, false)),
  ];
}

/** How a shape divides some loops: each thread takes `own` of each, and there are `threads` side by side. */
interface Division {
  readonly own: readonly number[];
  readonly threads: readonly number[];
}

function divisionOfTerms({ box, each, lanes }: Sharing): Division {
  const own = lanes === 1 ? box : box.map((_, at) => (at === box.length - 1 ? each : 1));
  return { own, threads: box.map((block, at) => block / own[at]) };
}

/** All the loads or stores that one access makes for a tile, or for one step of it. */
function movementCost(
  { bytes, isLocal, free, summed }: Movement,
  tile: Division,
  terms: Division,
  sharing: Sharing,
): number {
  let elements = 1;
  let width = 1;
  const runsOf = (distances: readonly number[], { own, threads }: Division): ThreadRun[] => {
    const runs: ThreadRun[] = [];
    for (let at = own.length - 1; at >= 0; at--) {
      if (distances[at] > 0) elements *= own[at];
      if (distances[at] === 1 && own[at] % 4 === 0) width = Math.min(own[at], Math.ceil(QUAD_BYTES / bytes));
      runs.push({ threads: threads[at], stride: own[at] * distances[at] * bytes });
    }
    return runs;
  };
  const acrossTiles = runsOf(free, tile);
  const acrossTerms = runsOf(summed, terms);
  const runs = sharing.isAlongSum ? [...acrossTerms, ...acrossTiles] : [...acrossTiles, ...acrossTerms];
  // Anything less than a whole vector moves a word at a time.
  const moved = width * bytes === QUAD_BYTES ? QUAD_BYTES : WORD_BYTES;
  return (elements / width) * Math.ceil((width * bytes) / moved) * accessCost(runs, moved, isLocal);
}

const NO_TERMS: Division = { own: [], threads: [] };

function withCost(
  facts: NestFacts,
  unrolled: readonly number[],
  sharing: Sharing,
  { hasSubgroups }: DeviceProfile,
): Streamed {
  const { nest, loops, split } = facts;
  const { lanes, threads, box, each } = sharing;
  const results = termsIn(unrolled);
  const tile = { own: unrolled, threads: loops.free.map(({ size }, at) => hinted(size) / unrolled[at]) };
  const terms = divisionOfTerms(sharing);
  const parts = hinted(split?.size ?? 1);
  const usesSubgroups = Boolean(hasSubgroups) && lanes === threads && nest.reduction?.op === 'sum';
  const rounds = usesSubgroups ? 1 : Math.ceil(Math.log2(lanes) / Math.log2(TREE_RADIX));
  let perStep = STEP_COST + results * each * facts.termOperations;
  for (const movement of facts.perTerm) perStep += movementCost(movement, tile, terms, sharing);
  let tileCost = nest.reduction ? Math.ceil(stepsFor(loops.summed, box) / parts) * perStep : 0;
  tileCost += rounds * (BARRIER_COST + results * Math.min(lanes, TREE_RADIX) * accessCost([], WORD_BYTES, true));
  tileCost += results * facts.resultOperations;
  for (const movement of facts.perResult) tileCost += movementCost(movement, tile, NO_TERMS, sharing);
  const cost = launchCost({
    groups: Math.ceil((termsIn(tile.threads) * lanes) / threads),
    threads,
    perThread: tileCost,
    results,
    workgroupBytes: lanes > 1 ? WORD_BYTES * results * threads : 0,
    multiplyAdds: nest.reduction ? workOf(nest) / parts : 0,
  });
  const quad = (unrolled.at(-1) ?? 1) % 4 === 0 ? loops.free.at(-1) : undefined;
  return { kind: 'streamed', nest, loops, split, ...sharing, unrolled, quad, usesSubgroups, tileCost, cost };
}

/** The most threads that a workgroup may have, as a power of two. */
export function maxThreadsOf({ limits }: DeviceProfile): number {
  return 2 ** Math.floor(Math.log2(Math.min(MAX_THREADS, limits.maxComputeInvocationsPerWorkgroup)));
}

function shapesOf(facts: NestFacts, sharings: readonly Sharing[], device: DeviceProfile): Streamed[] {
  const shapes: Streamed[] = [];
  for (const unrolled of unrollings(facts)) {
    const results = termsIn(unrolled);
    for (const sharing of sharings) {
      const inTree = sharing.lanes > 1 && facts.nest.reduction?.op !== 'sum' ? TREE_RADIX * EXTREME_COST : 0;
      const written = results * Math.max(sharing.each * facts.termOperations, facts.resultOperations, inTree);
      const isSmall = written <= MAX_UNROLLED || results * sharing.each <= 4;
      // There is a word to spare for each thread, for the marks of subgroups.
      const fits =
        sharing.lanes === 1 ||
        WORD_BYTES * (results + 1) * sharing.threads <= device.limits.maxComputeWorkgroupStorageSize;
      if (isSmall && fits) shapes.push(withCost(facts, unrolled, sharing, device));
    }
  }
  return shapes;
}

export function streamedStrategy(base: NestLoops, device: DeviceProfile): Streamed {
  const maxThreads = maxThreadsOf(device);
  const sharings = [...serialSharings(base, Math.min(PLAIN_THREADS, maxThreads)), ...laneSharings(base, maxThreads)];
  return shapesOf(factsOf(base, []), sharings, device).reduce((best, shape) => (shape.cost < best.cost ? shape : best));
}

/** The shapes for a nest in a chain, where each thread has its sums to itself and `locals` are in workgroup memory. */
export function serialShapes(base: NestLoops, locals: readonly Buffer[], device: DeviceProfile): Streamed[] {
  return shapesOf(factsOf(base, locals), serialSharings(base, PLAIN_THREADS), device);
}

/** One thread does all of a nest, with no loop. */
export function writtenOut(base: NestLoops, device: DeviceProfile): Streamed {
  const [unrolled, box] = [base.loops.free, base.loops.summed].map((loops) => loops.map(({ size }) => size as number));
  const sharing = { lanes: 1, isAlongSum: false, box, each: termsIn(box), threads: PLAIN_THREADS };
  return withCost(factsOf(base, []), unrolled, sharing, device);
}

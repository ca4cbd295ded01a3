/**
 * Chooses how a nest's loops are spread over workgroups and threads. A nest goes in, and a strategy comes out:
 *
 * - tiled, for a product in which both factors are used many times: `c[i, j] = sum[k](a[i, k] * b[k, j])`;
 * - streamed, for the rest, in which each element is read about once: `y[i] = sum[k](a[i, k] * x[k])`.
 *
 * A lane is one of the threads that share a sum. A quad is four neighbouring elements, handled as one vec4f. A split sum
 * is shared between workgroups, whose partial results a second dispatch adds up.
 */
import { type Index, plain, volume } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import {
  type Access,
  type Expr,
  factorsOf,
  indicesOfAccess,
  type LoopNest,
  loadsOf,
  makeBuffer,
  type Reduction,
  workOf,
} from '../loop-nest.js';
import { type BlockedLoop, blockCount } from '../schedule/blocks.js';
import { type Address, addressOf, type Loops, loopsOf, loopsOfExpr, strideOf } from '../schedule/strided.js';
import type { DeviceLimits } from './manifest.js';
import {
  BUSY_GROUPS,
  fitsDevice,
  type ProductShape,
  shapeKey,
  sidesOf,
  TERMS_PER_SPLIT,
  type Tile,
  type Tuning,
  tilesFor,
} from './tiles.js';

export interface DeviceProfile {
  readonly limits: DeviceLimits;
  readonly tuning?: Tuning;
}

interface StrategyBase {
  readonly nest: LoopNest;
  readonly loops: Loops;
  /** A free loop along which each index takes its own share of the terms. */
  readonly split?: Index;
}

/** Each workgroup stages blocks of both factors in its own memory, and each thread keeps a tile of sums in registers. */
export interface Tiled extends StrategyBase {
  readonly kind: 'tiled';
  /** The factor of the rows, and that of the columns. */
  readonly factors: readonly [Expr, Expr];
  readonly batch: readonly Index[];
  readonly rows: readonly Index[];
  readonly columns: readonly Index[];
  readonly shape: ProductShape;
  readonly tile: Tile;
}

/** `lanes` threads share each result, or each four results side by side, and combine their parts in a tree. */
export interface Streamed extends StrategyBase {
  readonly kind: 'streamed';
  readonly width: 1 | 4;
  readonly lanes: number;
  readonly threads: number;
  /** Whether neighbouring threads take neighbouring terms, and not neighbouring results. */
  readonly isAlongSum: boolean;
}

export type Strategy = Tiled | Streamed;

/** A product with a side or a sum shorter than this has too little reuse to pay for its barriers. */
const MIN_TILED_SIDE = 6;
/** The fewest terms worth a thread of a tree. */
const TERMS_PER_LANE = 8;
const MAX_SPLITS = 256;
/** A split into fewer parts does not repay its second dispatch. */
const MIN_SPLITS = 4;
export const MAX_THREADS = 256;
/** For a workgroup whose threads share nothing. */
const PLAIN_THREADS = 64;
/** How many threads make their loads together, on most GPUs. */
const WARP = 32;
const QUAD_BYTES = 16;
/** What a strided access costs, where a contiguous one costs 1. */
const STRIDED_COST = 4;

const count = (loops: readonly Index[]): number => hinted(volume(loops));
const powerOfTwoBelow = (value: number): number => 2 ** Math.floor(Math.log2(Math.max(1, value)));

/** Whether four indices of a loop at a time always lie within it, and nothing needs its counter. */
export function takesQuads(loop: Index | undefined, { pinned }: Loops): loop is Index {
  return loop !== undefined && typeof loop.size === 'number' && loop.size % 4 === 0 && !pinned.has(loop);
}

export function hasUnitStride(expr: Expr, loop: Index | undefined, { addresses }: Loops): boolean {
  const isUnit = ({ strides, irregular }: Address): boolean =>
    strides.get(loop as Index) === 1 ||
    irregular.some(
      ({ position, stride }) =>
        stride === 1 && 'terms' in position && position.terms.some((term) => term.index === loop),
    );
  return loadsOf(expr).some((load) => isUnit(addresses.get(load) as Address));
}

function tiled(common: StrategyBase, { limits, tuning }: DeviceProfile): Tiled | undefined {
  const { nest, loops, split } = common;
  const both = nest.reduction ? factorsOf(nest.reduction) : [];
  if (both.length < 2) return undefined;
  const moving = both.map((factor) => loopsOfExpr(factor, loops.addresses));
  const sides = [0, 1].map((at) => loops.free.filter((loop) => moving[at].has(loop) && !moving[1 - at].has(loop)));
  // The columns go to neighbouring threads, so they are the side that is stored innermost.
  const last = loops.free.findLast((loop) => sides.flat().includes(loop));
  const first = sides[0].includes(last as Index) ? 1 : 0;
  const rows = sides[first];
  const columns = sides[1 - first];
  const batch = loops.free.filter((loop) => !rows.includes(loop) && !columns.includes(loop));
  const terms = count(loops.summed);
  const shape = {
    batch: count(batch.filter((loop) => loop !== split)),
    rows: count(rows),
    columns: count(columns),
    terms,
  };
  if (Math.min(shape.rows, shape.columns, terms) < MIN_TILED_SIDE) return undefined;
  const tuned = tuning?.tiles[shapeKey(shape)];
  const tile = tuned && fitsDevice(tuned, limits) ? tuned : tilesFor(shape, limits)[0];
  return (
    tile && { kind: 'tiled', ...common, factors: [both[first], both[1 - first]], batch, rows, columns, shape, tile }
  );
}

export function streamed(common: StrategyBase, { limits }: DeviceProfile, mayShare = true): Streamed {
  const { nest, loops, split } = common;
  const most = powerOfTwoBelow(
    Math.min(MAX_THREADS, limits.maxComputeInvocationsPerWorkgroup, limits.maxComputeWorkgroupStorageSize / QUAD_BYTES),
  );
  const inner = loops.free.at(-1);
  const terms = count(loops.summed) / hinted(split?.size ?? 1);
  const reach = (expr: Expr): number => count([...loopsOfExpr(expr, loops.addresses)]);
  const [largest] = nest.reduction ? [...factorsOf(nest.reduction)].sort((a, b) => reach(b) - reach(a)) : [];
  const isAlongSum =
    mayShare &&
    largest !== undefined &&
    terms >= 2 * TERMS_PER_LANE &&
    hasUnitStride(largest, loops.summed.at(-1), loops);
  const isPlain = !nest.accumulates && nest.store.buffer.dtype === 'f32' && inner !== split;
  const width = isPlain && !isAlongSum && takesQuads(inner, loops) ? 4 : 1;
  const idle = (BUSY_GROUPS * most * width) / Math.max(1, count(loops.free));
  const wanted = Math.min(most, terms / TERMS_PER_LANE, Math.max(idle, isAlongSum ? WARP : 1));
  const lanes = mayShare && nest.reduction ? powerOfTwoBelow(wanted) : 1;
  return {
    kind: 'streamed',
    ...common,
    width,
    lanes,
    threads: lanes > 1 ? most : Math.min(PLAIN_THREADS, most),
    isAlongSum,
  };
}

function strategyOf(nest: LoopNest, device: DeviceProfile, split?: Index): Strategy {
  const common = { nest, loops: loopsOf(nest, split ? [split] : []), split };
  return tiled(common, device) ?? streamed(common, device);
}

/** The workgroups of a strategy: one for each combination of blocks. */
export function gridOf(strategy: Strategy): BlockedLoop[] {
  if (strategy.kind === 'streamed') {
    return [{ size: volume(strategy.loops.free), block: (strategy.width * strategy.threads) / strategy.lanes }];
  }
  const [height, width] = sidesOf(strategy.tile);
  const { batch, rows, columns } = strategy;
  return [batch, rows, columns].map((loops, at) => ({ size: volume(loops), block: [1, height, width][at] }));
}

/** Each of `parts` sums its share of the terms into a buffer, and a second nest adds those up. */
function splitSum(nest: LoopNest, { op }: Reduction, parts: number, device: DeviceProfile): Strategy[] {
  const split = { name: 'part', size: parts };
  const free = [split, ...nest.free];
  const shape = free.map((index) => index.size);
  const buffer = makeBuffer({
    name: 'partial',
    role: 'intermediate',
    dtype: 'f32',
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

/** One dispatch, or two when a long sum with few results is split between workgroups. */
export function strategiesFor(nest: LoopNest, device: DeviceProfile): Strategy[] {
  const whole = strategyOf(nest, device);
  const serial = count(nest.summed) / (whole.kind === 'streamed' ? whole.lanes : 1);
  const parts = Math.floor(
    Math.min(
      MAX_SPLITS,
      (2 * BUSY_GROUPS) / blockCount(gridOf(whole)),
      serial / (whole.kind === 'tiled' ? TERMS_PER_SPLIT : TERMS_PER_LANE * 2),
    ),
  );
  const { reduction } = nest;
  return reduction && parts >= MIN_SPLITS && workOf(nest) > 0 ? splitSum(nest, reduction, parts, device) : [whole];
}

/** For choosing layouts: an access is cheap if some threads' neighbours read its neighbours. */
export function coalescingCost(nest: LoopNest, device: DeviceProfile): number {
  const strategy = strategyOf(nest, device);
  const { free, summed, addresses } = strategy.loops;
  const fast = (strategy.kind === 'tiled' ? [strategy.rows, strategy.columns, summed] : [free, summed]).map((loops) =>
    loops.at(-1),
  );
  let cost = free.length + summed.length;
  for (const [access, address] of addresses) {
    const along = access === nest.store && strategy.kind === 'tiled' ? fast.slice(1, 2) : fast;
    cost +=
      count(indicesOfAccess(access)) * (along.some((loop) => loop && strideOf(address, loop) === 1) ? 1 : STRIDED_COST);
  }
  return cost;
}

/** How a kernel's loops are spread over workgroups and threads. */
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
import type { Limits } from './manifest.js';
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

export interface Device {
  readonly limits: Limits;
  readonly tuning?: Tuning;
}

interface Common {
  readonly kernel: LoopNest;
  readonly loops: Loops;
  /** A free loop along which each index takes its own share of the terms. */
  readonly split?: Index;
}

/** Each workgroup stages blocks of both factors in its own memory, and each thread keeps a tile of sums in registers. */
export interface Tiled extends Common {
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
export interface Streamed extends Common {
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

function tiled(common: Common, { limits, tuning }: Device): Tiled | undefined {
  const { kernel, loops, split } = common;
  const both = kernel.reduction ? factorsOf(kernel.reduction) : [];
  if (both.length < 2) return undefined;
  const moving = both.map((factor) => loopsOfExpr(factor, loops.addresses));
  const sides = [0, 1].map((at) => loops.free.filter((loop) => moving[at].has(loop) && !moving[1 - at].has(loop)));
  // The columns go to neighbouring threads, so they are the side that is stored innermost.
  const last = loops.free.findLast((loop) => sides.flat().includes(loop));
  const first = sides[0].includes(last as Index) ? 1 : 0;
  const [rows, columns] = [sides[first], sides[1 - first]];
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

export function streamed(common: Common, { limits }: Device, mayShare = true): Streamed {
  const { kernel, loops, split } = common;
  const most = powerOfTwoBelow(
    Math.min(256, limits.maxComputeInvocationsPerWorkgroup, limits.maxComputeWorkgroupStorageSize / 16),
  );
  const [inner, terms] = [loops.free.at(-1), count(loops.summed) / hinted(split?.size ?? 1)];
  const reach = (expr: Expr): number => count([...loopsOfExpr(expr, loops.addresses)]);
  const [largest] = kernel.reduction ? [...factorsOf(kernel.reduction)].sort((a, b) => reach(b) - reach(a)) : [];
  const isAlongSum =
    mayShare &&
    largest !== undefined &&
    terms >= 2 * TERMS_PER_LANE &&
    hasUnitStride(largest, loops.summed.at(-1), loops);
  const isPlain = !kernel.accumulates && kernel.store.buffer.dtype === 'f32' && inner !== split;
  const width = isPlain && !isAlongSum && takesQuads(inner, loops) ? 4 : 1;
  const idle = (BUSY_GROUPS * most * width) / Math.max(1, count(loops.free));
  const wanted = Math.min(most, terms / TERMS_PER_LANE, Math.max(idle, isAlongSum ? 32 : 1));
  const lanes = mayShare && kernel.reduction ? powerOfTwoBelow(wanted) : 1;
  return { kind: 'streamed', ...common, width, lanes, threads: lanes > 1 ? most : Math.min(64, most), isAlongSum };
}

function strategyOf(kernel: LoopNest, device: Device, split?: Index): Strategy {
  const common = { kernel, loops: loopsOf(kernel, split ? [split] : []), split };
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

/** Each of `parts` sums its share of the terms into a buffer, and a second kernel adds those up. */
function splitSum(kernel: LoopNest, { op }: Reduction, parts: number, device: Device): Strategy[] {
  const split = { name: 'part', size: parts };
  const free = [split, ...kernel.free];
  const shape = free.map((index) => index.size);
  const buffer = makeBuffer({
    name: 'partial',
    role: 'intermediate',
    dtype: 'f32',
    shape,
    isFixed: kernel.phase === 'bind',
  });
  const stored = addressOf(kernel.store);
  const distance = (axis: number): number => (axis === 0 ? Infinity : Math.abs(hinted(strideOf(stored, free[axis]))));
  buffer.layout = [...buffer.layout].sort((a, b) => distance(b) - distance(a));
  const store: Access = { buffer, at: free.map(plain) };
  const first = { ...kernel, free, value: { kind: 'reduced' } as const, store, accumulates: false };
  const second = {
    ...kernel,
    summed: [split],
    reduction: { op, body: { kind: 'load', access: store } as const },
  };
  return [strategyOf(first, device, split), strategyOf(second, device)];
}

/** One dispatch, or two when a long sum with few results is split between workgroups. */
export function strategiesFor(kernel: LoopNest, device: Device): Strategy[] {
  const whole = strategyOf(kernel, device);
  const serial = count(kernel.summed) / (whole.kind === 'streamed' ? whole.lanes : 1);
  const parts = Math.floor(
    Math.min(
      MAX_SPLITS,
      (2 * BUSY_GROUPS) / blockCount(gridOf(whole)),
      serial / (whole.kind === 'tiled' ? TERMS_PER_SPLIT : TERMS_PER_LANE * 2),
    ),
  );
  const { reduction } = kernel;
  return reduction && parts >= 4 && workOf(kernel) > 0 ? splitSum(kernel, reduction, parts, device) : [whole];
}

/** For choosing layouts: an access is cheap if some threads' neighbours read its neighbours. */
export function coalescingCost(kernel: LoopNest, device: Device): number {
  const strategy = strategyOf(kernel, device);
  const { free, summed, addresses } = strategy.loops;
  const fast = (strategy.kind === 'tiled' ? [strategy.rows, strategy.columns, summed] : [free, summed]).map((loops) =>
    loops.at(-1),
  );
  let cost = free.length + summed.length;
  for (const [access, address] of addresses) {
    const along = access === kernel.store && strategy.kind === 'tiled' ? fast.slice(1, 2) : fast;
    cost += count(indicesOfAccess(access)) * (along.some((loop) => loop && strideOf(address, loop) === 1) ? 1 : 4);
  }
  return cost;
}

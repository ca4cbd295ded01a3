/**
 * Sees a nest as a batch of matrix products, and chooses its tile. A free loop that moves only one factor belongs to
 * that factor's side, the rows or the columns, and the others are the batch. In `y[b, q, k] = sum[d](x[b, q, d] * z[b, k, d])`
 * the rows are `q`, the columns `k`, and both factors are loaded four terms at a time.
 */

import { BYTES } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import { type Access, type Expr, factorsOf, indicesOfAccess, loadsOf } from '../loop-nest.js';
import { type Address, type Loops, loopsOfExpr } from '../schedule/strided.js';
import { accessCost, count, HEAVY_WORK, operationsIn } from './cost.js';
import { type DeviceProfile, distanceAlong, hasPlainStore, isMultiple, type NestLoops } from './profile.js';
import { boxFor, type TermBox } from './sums.js';
import { type ProductShape, type Tile, threadsOf, tileCost, tilesFor, tunedTile } from './tiles.js';
import { isIntegerNest } from './whole-numbers.js';

/** The way that neighboring threads go as they stage a factor, and whether each loads a quad that way. */
type Loading = 'termQuads' | 'terms' | 'sideQuads' | 'side';

export interface ProductSide {
  readonly factor: Expr;
  readonly loops: readonly Index[];
  readonly loading: Loading;
  /** Whether neighboring threads read neighboring elements of the factor's largest operand. */
  readonly isCoalesced: boolean;
}

/** Each workgroup stages blocks of both factors in its own memory, and each thread keeps a tile of sums in registers. */
export interface Tiled extends NestLoops {
  readonly kind: 'tiled';
  readonly batch: readonly Index[];
  /** The rows, and the columns. */
  readonly sides: readonly ProductSide[];
  readonly shape: ProductShape;
  readonly tile: Tile;
  readonly box: TermBox;
  readonly threads: number;
  readonly storesQuads: boolean;
  readonly isHalf: boolean;
  /** Whether it is tuned, or so well suited that no other strategy is worth weighing. */
  readonly isRequired: boolean;
  readonly cost: number;
}

/** A product with a side or a sum shorter than this has too little reuse to pay for its barriers. */
const MIN_SIDE = 6;
/** The sides of a product that has reuse enough, and the range of terms in which its sum needs no sharing. */
const LONG_SIDE = 32;
const PLAIN_TERMS = { least: 16, most: 64 };
/** The blocks of the innermost summed loop that are whole sectors, or at least whole quads. */
const TERM_UNITS = [8, 4];
/** About how many elements of a block lie side by side. */
const TYPICAL_RUN = 16;

export function largestLoad(expr: Expr): Access | undefined {
  return loadsOf(expr).sort((a, b) => count(indicesOfAccess(b)) - count(indicesOfAccess(a)))[0];
}

function distanceOf({ addresses }: Loops, access: Access | undefined, loop: Index): number {
  return access ? distanceAlong(addresses.get(access) as Address, loop, addresses) : 0;
}

function sideOf(factor: Expr, own: readonly Index[], loops: Loops): ProductSide {
  const largest = largestLoad(factor);
  const term = loops.summed.at(-1) as Index;
  const position = own.at(-1) as Index;
  const alongTerms = distanceOf(loops, largest, term) || Infinity;
  const alongSide = distanceOf(loops, largest, position) || Infinity;
  const isCoalesced = Math.min(alongTerms, alongSide) === 1;
  if (alongTerms < alongSide)
    return { factor, loops: own, isCoalesced, loading: isCoalesced && isMultiple(term, 4) ? 'termQuads' : 'terms' };
  const hasQuads = isCoalesced && isMultiple(position, 4) && !loops.pinned.has(position);
  return { factor, loops: own, isCoalesced, loading: hasQuads ? 'sideQuads' : 'side' };
}

/** What a thread spends on four elements of an access, when threads go along some loops and each takes `width` at once. */
function vectorCost(loops: Loops, access: Access, along: readonly Index[], width: number): number {
  const bytes = BYTES[access.buffer.dtype];
  const each = distanceOf(loops, access, along[along.length - 1]) === 1 ? width : 1;
  let room = TYPICAL_RUN;
  const runs = along.toReversed().map((loop, at) => {
    const length = Math.min(room, hinted(loop.size));
    const step = at === 0 ? width : 1;
    room = Math.max(1, room / length);
    return { threads: length / step, stride: step * bytes * distanceOf(loops, access, loop) };
  });
  return (4 / each) * accessCost([...runs, { threads: Infinity, stride: Infinity }], each * bytes);
}

function stagingCost(loops: Loops, { factor, loops: own, loading }: ProductSide): number {
  const along = loading.startsWith('term') ? loops.summed : own;
  const loads = loadsOf(factor).map((load) => vectorCost(loops, load, along, loading.endsWith('Quads') ? 4 : 1));
  return loads.reduce((total, cost) => total + cost, 4 * operationsIn(factor));
}

/** The columns go to neighboring threads, so they are the side that is stored innermost. The rows follow their factor. */
function sidesOfProduct({ nest, loops }: NestLoops): ProductSide[] | undefined {
  const factors = nest.reduction ? factorsOf(nest.reduction) : [];
  if (factors.length < 2 || count(loops.summed) < MIN_SIDE) return undefined;
  const moving = factors.map((factor) => loopsOfExpr(factor, loops.addresses));
  const own = [0, 1].map((at) => loops.free.filter((loop) => moving[at].has(loop) && !moving[1 - at].has(loop)));
  if (Math.min(...own.map(count)) < MIN_SIDE) return undefined;
  const last = loops.free.findLast((loop) => own.flat().includes(loop));
  const rows = own[0].includes(last as Index) ? 1 : 0;
  const distance = (loop: Index): number =>
    Math.min(2 ** 52, distanceOf(loops, largestLoad(factors[rows]), loop) || Infinity);
  own[rows].sort((a, b) => distance(b) - distance(a));
  return [rows, 1 - rows].map((at) => sideOf(factors[at], own[at], loops));
}

/** A light product with a long sum has too few tiles for the device, and may do better with threads that share its sums. */
function suitsTiles({ batch, rows, columns, terms }: ProductShape): boolean {
  if (Math.min(rows, columns) < LONG_SIDE || terms < PLAIN_TERMS.least) return false;
  return terms <= PLAIN_TERMS.most || batch * rows * columns * terms >= HEAVY_WORK;
}

export function tiledStrategy(base: NestLoops, { limits, tuning, usesHalf }: DeviceProfile): Tiled | undefined {
  if (isIntegerNest(base.nest)) return undefined;
  const { nest, loops, split } = base;
  const sides = sidesOfProduct(base);
  if (!sides) return undefined;
  const batch = loops.free.filter((loop) => !sides.some((side) => side.loops.includes(loop)));
  const [rows, columns] = sides.map((side) => count(side.loops));
  const parts = hinted(split?.size ?? 1);
  const shape = { batch: count(batch) / parts, rows, columns, terms: count(loops.summed) };
  const storesQuads = hasPlainStore(nest) && isMultiple(sides[1].loops.at(-1), 4);
  const costs = {
    loads: sides.map((side) => stagingCost(loops, side)),
    store: vectorCost(loops, nest.store, sides[1].loops, storesQuads ? 4 : 1) + 4 * operationsIn(nest.value),
  };
  const tuned = tunedTile(tuning, shape, limits);
  const tile = tuned ?? tilesFor(shape, limits, parts, costs)[0];
  if (!tile) return undefined;
  const box = boxFor(loops.summed, tile.depth, TERM_UNITS);
  const hasTermQuads = box[box.length - 1] % 4 === 0;
  return {
    kind: 'tiled',
    ...base,
    batch,
    sides: sides.map((side) => (side.loading === 'termQuads' && !hasTermQuads ? { ...side, loading: 'terms' } : side)),
    shape,
    tile,
    box,
    threads: threadsOf(tile),
    storesQuads,
    isHalf: Boolean(usesHalf) && nest.reduction?.op === 'sum',
    isRequired: tuned !== undefined || suitsTiles(shape),
    cost: tileCost(tile, shape, parts, costs),
  };
}

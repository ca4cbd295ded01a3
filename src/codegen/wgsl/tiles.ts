/** The tiles of a matrix product on a GPU, as data. */
import { EinloomError } from '../../base/errors.js';
import { accessCost, BARRIER_COST, contiguous, launchCost, MAX_THREADS, WARP } from './cost.js';
import type { DeviceLimits } from './manifest.js';
import { QUAD_BYTES, WORD_BYTES } from './memory.js';
import { MAX_PLAIN_TERMS } from './sums.js';

/** A workgroup of `threads` computes `each` results in every thread, taking up to `depth` terms of the sum at a time. */
export interface Tile {
  /** Down the rows, and across the columns. */
  readonly threads: readonly [number, number];
  /** Rows and columns, each 4 or 8. */
  readonly each: readonly [number, number];
  readonly depth: number;
}

/** The tiles that `autotune` found best on a device, by the shape of the product. It is plain JSON. */
export interface Tuning {
  /** That of this format. */
  readonly version: 1;
  /** By the shape of the product. */
  readonly tiles: Readonly<Record<string, Tile>>;
}

export interface ProductShape {
  readonly batch: number;
  readonly rows: number;
  readonly columns: number;
  readonly terms: number;
}

/** What a thread spends on a vector of each factor as it stages it, and on a vector of results. */
export interface VectorCosts {
  readonly loads: readonly number[];
  readonly store: number;
}

const TILE_SIDES = [4, 8];
const DEPTHS = [8, 16, 32];
const THREAD_COUNTS = [2, 3, 4, 6, 8, 16, 32];
/** The most sums that a thread can keep in registers and still leave room for other threads. */
const MAX_SUMS = 64;
export const threadsOf = ({ threads }: Tile): number => threads[0] * threads[1];

const sumsOf = ({ each }: Tile): number => each[0] * each[1];

const pairsOf = (sizes: readonly number[]): [number, number][] =>
  sizes.flatMap((first) => sizes.map((second): [number, number] => [first, second]));

function allTiles(): Tile[] {
  return pairsOf(THREAD_COUNTS)
    .flatMap((threads) => pairsOf(TILE_SIDES).flatMap((each) => DEPTHS.map((depth) => ({ threads, each, depth }))))
    .filter((tile) => threadsOf(tile) % WARP === 0 && threadsOf(tile) <= MAX_THREADS);
}

let tiles: readonly Tile[] | undefined;

export const shapeKey = ({ batch, rows, columns, terms }: ProductShape): string =>
  [batch, rows, columns, terms].join('x');

export function sidesOf({ threads, each }: Tile): [number, number] {
  return [threads[0] * each[0], threads[1] * each[1]];
}

/** Each line of a block may have a vector of padding. */
function workgroupBytesOf(tile: Tile, depth = tile.depth): number {
  const [height, width] = sidesOf(tile);
  return depth * (WORD_BYTES * (height + width) + 2 * QUAD_BYTES);
}

function fitsDevice(tile: Tile, limits: DeviceLimits): boolean {
  return (
    workgroupBytesOf(tile) <= limits.maxComputeWorkgroupStorageSize &&
    threadsOf(tile) <= limits.maxComputeInvocationsPerWorkgroup
  );
}

/** The nearest tile to the tuned one that can be written, if the device can run it. */
export function tunedTile(tuning: Tuning | undefined, shape: ProductShape, limits: DeviceLimits): Tile | undefined {
  const tuned = tuning?.tiles[shapeKey(shape)];
  if (!tuned) return undefined;
  const [rows, columns] = tuned.each.map((side) => (side > TILE_SIDES[0] ? TILE_SIDES[1] : TILE_SIDES[0]));
  const tile: Tile = {
    ...tuned,
    each: [rows, columns],
    depth: Math.min(tuned.depth, Math.max(...DEPTHS)),
  };
  return fitsDevice(tile, limits) ? tile : undefined;
}

function coalesced(): VectorCosts {
  const cost = accessCost(contiguous(QUAD_BYTES), QUAD_BYTES);
  return { loads: [cost, cost], store: cost };
}

/** With the sum split into `parts`. Ragged edges cost as much as whole tiles. */
export function tileCost(tile: Tile, shape: ProductShape, parts: number, { loads, store }: VectorCosts): number {
  const { batch, rows, columns, terms } = shape;
  const sides = sidesOf(tile);
  const threads = threadsOf(tile);
  const depth = Math.min(tile.depth, terms);
  const steps = Math.ceil(terms / depth / parts);
  const write = accessCost(contiguous(QUAD_BYTES), QUAD_BYTES, true);
  // The threads of a row read one vector of the rows' block, and those of a column one of the columns'.
  const reads = [WARP / tile.threads[1], tile.threads[1]].map((distinct) =>
    accessCost([{ threads: distinct, stride: QUAD_BYTES }], QUAD_BYTES, true),
  );
  let perStep = depth * (sumsOf(tile) + (tile.each[0] * reads[0] + tile.each[1] * reads[1]) / 4) + 2 * BARRIER_COST;
  for (const [at, side] of sides.entries()) perStep += Math.ceil((depth * side) / 4 / threads) * (loads[at] + write);
  const isCramped = terms / parts > MAX_PLAIN_TERMS && 2 * sumsOf(tile) > MAX_SUMS;
  return launchCost({
    groups: parts * batch * Math.ceil(rows / sides[0]) * Math.ceil(columns / sides[1]),
    threads,
    perThread: steps * perStep * (isCramped ? 2 : 1) + (sumsOf(tile) / 4) * store,
    results: sumsOf(tile),
    workgroupBytes: workgroupBytesOf(tile, depth),
    multiplyAdds: batch * rows * columns * terms,
  });
}

/** The tiles that a device can run, the most promising first. */
export function tilesFor(shape: ProductShape, limits: DeviceLimits, parts = 1, costs = coalesced()): Tile[] {
  tiles ??= allTiles();
  return tiles
    .filter((tile) => fitsDevice(tile, limits) && (tile.depth === DEPTHS[0] || tile.depth < 2 * shape.terms))
    .map((tile) => ({ tile, cost: tileCost(tile, shape, parts, costs) }))
    .sort((a, b) => a.cost - b.cost)
    .map(({ tile }) => tile);
}

function isTile(tile: Partial<Tile> | undefined): boolean {
  const sizes = [tile?.threads, tile?.each, tile?.depth].flat();
  const areWhole =
    sizes.length === 5 &&
    sizes.every((size) => Number.isInteger(size) && (size as number) >= 1 && (size as number) <= 256);
  return areWhole && [1, ...TILE_SIDES].includes(sizes[3] as number);
}

/** A tuning is read from a file, and its numbers go into shaders. */
export function checkTuning(tuning: Tuning | undefined): Tuning | undefined {
  if (tuning === undefined) return tuning;
  const refuse = (problem: string): never => {
    throw new EinloomError('argument', `The tuning ${problem}.`);
  };
  if (tuning?.version > 1) refuse(`has version ${tuning.version}, which needs a newer einloom`);
  if (tuning?.version !== 1 || !tuning.tiles) refuse('is not a result of autotune, which has `version: 1` and `tiles`');
  const [shape] = Object.entries(tuning.tiles).find(([, tile]) => !isTile(tile)) ?? [];
  const form = 'two `threads`, two `each` (the second 1, 4 or 8) and a `depth`, all numbers from 1 to 256';
  return shape === undefined ? tuning : refuse(`is not a result of autotune: the tile '${shape}' needs ${form}`);
}

/** The tiles of a matrix product on a GPU, as data. */
import { EinloomError } from '../../base/errors.js';
import type { DeviceLimits } from './manifest.js';

/** A workgroup of `threads` computes `each` results in every thread, taking `depth` terms of the sum at a time. */
export interface Tile {
  /** Down the rows, and across the columns. */
  readonly threads: readonly [number, number];
  /** Rows and columns. The columns are 1 or 4. */
  readonly each: readonly [number, number];
  readonly depth: number;
}

/** The tiles that `autotune` found best on a device, by the shape of the product. It is plain JSON. */
export interface Tuning {
  readonly version: 1;
  readonly tiles: Readonly<Record<string, Tile>>;
}

export interface ProductShape {
  readonly batch: number;
  readonly rows: number;
  readonly columns: number;
  readonly terms: number;
}

const TILES: readonly Tile[] = [
  { threads: [16, 16], each: [4, 4], depth: 16 },
  { threads: [8, 16], each: [8, 4], depth: 16 },
  { threads: [16, 16], each: [8, 4], depth: 8 },
  { threads: [8, 8], each: [4, 4], depth: 16 },
  { threads: [8, 8], each: [4, 4], depth: 8 },
  { threads: [32, 4], each: [4, 4], depth: 8 },
  { threads: [4, 32], each: [4, 4], depth: 8 },
  { threads: [32, 2], each: [4, 4], depth: 8 },
  { threads: [2, 32], each: [4, 4], depth: 8 },
  { threads: [8, 4], each: [2, 4], depth: 16 },
  { threads: [8, 8], each: [1, 1], depth: 8 },
];

/** About as many workgroups as keep a large GPU busy. */
export const BUSY_GROUPS = 64;
/** The fewest terms worth a workgroup of their own, when a product with few results is split along its sum. */
export const TERMS_PER_SPLIT = 128;

export const shapeKey = ({ batch, rows, columns, terms }: ProductShape): string =>
  [batch, rows, columns, terms].join('x');

export function sidesOf({ threads, each }: Tile): [number, number] {
  return [threads[0] * each[0], threads[1] * each[1]];
}

export function fitsDevice(tile: Tile, limits: DeviceLimits): boolean {
  const [height, width] = sidesOf(tile);
  const fitsStorage = 4 * tile.depth * (height + width) <= limits.maxComputeWorkgroupStorageSize;
  return fitsStorage && tile.threads[0] * tile.threads[1] <= limits.maxComputeInvocationsPerWorkgroup;
}

/** Multiply-adds with the padding of ragged edges, loads from both kinds of memory, and a charge for an idle device. */
function cost(tile: Tile, { batch, rows, columns, terms }: ProductShape): number {
  const [height, width] = sidesOf(tile);
  const [down, across] = tile.each;
  const groups = batch * Math.ceil(rows / height) * Math.ceil(columns / width);
  const perTerm =
    height * width * (1 + (down + across) / (down * across) + (down * across > 16 ? 0.4 : 0)) + 8 * (height + width);
  const perStep = tile.depth * perTerm + 8 * tile.threads[0] * tile.threads[1];
  return (
    groups *
    Math.ceil(terms / tile.depth) *
    perStep *
    Math.max(1, BUSY_GROUPS / groups / Math.ceil(terms / (4 * TERMS_PER_SPLIT))) ** 0.25
  );
}

/** The tiles that a device can run, the most promising first. */
export function tilesFor(shape: ProductShape, limits: DeviceLimits): Tile[] {
  return TILES.filter((tile) => fitsDevice(tile, limits)).sort((a, b) => cost(a, shape) - cost(b, shape));
}

function isTile(tile: Partial<Tile> | undefined): boolean {
  const sizes = [tile?.threads, tile?.each, tile?.depth].flat();
  const areWhole =
    sizes.length === 5 &&
    sizes.every((size) => Number.isInteger(size) && (size as number) >= 1 && (size as number) <= 256);
  return areWhole && (sizes[3] === 1 || sizes[3] === 4);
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
  const form = 'two `threads`, two `each` (the second 1 or 4) and a `depth`, all numbers from 1 to 256';
  return shape === undefined ? tuning : refuse(`is not a result of autotune: the tile '${shape}' needs ${form}`);
}

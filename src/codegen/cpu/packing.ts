/**
 * A packed operand lies in the order in which tiles consume it: tile by tile, term by term, and then across the tile.
 * With a tile 8 columns wide, `w[k, j]` is packed as `packed[j / 8, k, j % 8]`. Each such strip is a *panel*.
 */
import { isStoredType } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import type { Size } from '../../ir/size.js';
import { type Address, loopsMoving } from '../schedule/strided.js';
import { extentOf, isRowMajor, slotsOf, summedOrder, type Tile, type TileOperand, vectorLast } from './operands.js';
import { streamTile, type Tiling } from './tiling.js';

/** Panels whose length is a multiple of this would all fall into the same sets of the cache, so they get a gap. */
const ALIASING_LENGTH = 256;
const PANEL_GAP = 16;

export interface PackedLayout {
  /** `panels` says how far apart whole tiles are along each loop that runs across a tile. */
  readonly address: Address & { readonly panels: ReadonlyMap<Index, number> };
  readonly length: number;
  readonly innermost: Index | undefined;
}

/** Whether an operand is a stored weight that is packed as words: see `emit/interleaved.ts`. */
export const isInterleaved = (operand: TileOperand, { rearranged }: Tiling): boolean =>
  rearranged.includes(operand) && isStoredType(operand.loads[0].buffer.dtype);

/** `extent` says how much of each loop the buffer holds. */
export function packedLayout(operand: TileOperand, tiling: Tiling, extent: (loop: Index) => number): PackedLayout {
  const { loops, vector, lanes, tile } = tiling;
  const own = (list: readonly Index[]): Index[] => vectorLast(list, vector).filter((loop) => operand.loops.has(loop));
  const free = own(loops.free);
  const summed = own(summedOrder(loops, vector, tile));
  const isByRows = (vector && summed.includes(vector)) || isRowMajor(operand, loops, vector);
  const across = isByRows ? [] : free.filter((loop) => tile.has(loop));
  const width = (loop: Index): number => (across.includes(loop) ? (tile.get(loop) as number) : 1);
  const slots = isInterleaved(operand, tiling) ? slotsOf(operand.loads[0].buffer.dtype) : 1;
  const stored = (loop: Index): number =>
    loop === vector && slots > 1 ? Math.ceil(width(loop) / lanes / slots) * lanes : width(loop);
  const strides = new Map<Index, Size>();
  const panels = new Map<Index, number>();
  let length = 1;
  for (const loop of [...summed, ...across].reverse()) {
    strides.set(loop, length);
    length *= across.includes(loop) ? stored(loop) : extent(loop);
  }
  if (length % ALIASING_LENGTH === 0) length += PANEL_GAP;
  for (const loop of free.toReversed()) {
    (across.includes(loop) ? panels : strides).set(loop, length);
    length *= Math.ceil(extent(loop) / width(loop));
  }
  const innermost = [...free, ...summed, ...across].at(-1);
  return { address: { offset: 0, strides, panels, irregular: [] }, length, innermost };
}

/** Transposing blocks of more lanes than this takes longer to compile, and is no quicker. */
const MAX_TRANSPOSED_LANES = 8;
const MAX_UNROLLED = 4;

/** The vectors and the tile of the nest that packs an operand, which reads from `sources`. */
export function packingTile(
  operand: TileOperand,
  { address, innermost: vector }: PackedLayout,
  tiling: Tiling,
  sources: readonly Address[],
): { vector: Index | undefined; vectorBytes: number; tile: Tile } {
  if (!vector) return { vector, vectorBytes: tiling.vectorBytes, tile: new Map() };
  // Words are interleaved for the vectors that will read them.
  const isWords = tiling.rearranged.some(
    (part) => isInterleaved(part, tiling) && operand.loads.includes(part.loads[0]),
  );
  const laneBytes = tiling.vectorBytes / tiling.lanes;
  const width = address.panels.has(vector) ? (tiling.tile.get(vector) as number) : extentOf(vector);
  const isCopy = sources.every(({ strides }) => strides.get(vector) === 1);
  const mostLanes = isCopy ? width : Math.min(width, MAX_TRANSPOSED_LANES);
  const widths = tiling.machine.vectorBytes;
  const narrowest = widths.findLast((bytes) => bytes / laneBytes >= mostLanes) ?? widths[0];
  const vectorBytes = isWords ? tiling.vectorBytes : narrowest;
  const tile = isWords ? new Map() : streamTile(sources, vector, vectorBytes / laneBytes, operand.instructions);
  // Along a short loop that no load moves with, what the loads give is shared.
  for (const loop of operand.loops)
    if (
      extentOf(loop) <= MAX_UNROLLED &&
      typeof loop.size === 'number' &&
      sources.every((source) => !loopsMoving(source, tiling.loops.addresses).includes(loop))
    )
      tile.set(loop, loop.size);
  // A step must not run across the edge of a panel, and a block must be a whole number of steps.
  for (const loop of address.panels.keys()) tile.set(loop, tiling.tile.get(loop) as number);
  return { vector, vectorBytes, tile };
}

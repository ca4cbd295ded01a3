/**
 * Cuts a kernel's loops into blocks. The blocks of the free loops are independent tasks, each small enough that its
 * operands stay in cache, and short enough that the engine's optimised code takes over early in the first run.
 */
import type { Index } from '../../ir/index-map.js';
import type { LoopNest } from '../loop-nest.js';
import { type Address, strideOf } from '../schedule/strided.js';
import { extentOf, isFar, isPrepackable, MAX_STREAMS, type Tile, vectorLast, volumeOf } from './operands.js';
import { roleOf, type Tiling } from './tiling.js';

/** How many indices of each loop a block covers: a whole number of tiles. A loop that is missing is not cut. */
export type Blocks = ReadonlyMap<Index, number>;

/** Terms added in the kernel's own precision before the total moves to f64. This is what keeps long sums accurate. */
const SUM_TERMS = 1024;
/** Fewer when both sides are packed, to leave room in the cache for more columns. */
const PACKED_SUM_TERMS = 384;
/** The columns' operand is read once for each row of tiles, so this much of it should stay near the core. */
const COLUMN_BYTES = 1 << 16;
const MIN_COLUMNS = 64;
/** How often a packed element must be used for its packing not to show. */
const PACK_REUSE = 256;
const SCRATCH_BYTES = 1 << 18;
/** Points in a task: no more where there is reuse to gain, and no fewer than pay for the call. */
const TASK_POINTS = 1 << 21;
const MIN_TASK_POINTS = 1 << 15;
/** A shorter sum gains less from wide vectors than a second pass over its results costs. */
const MIN_STAGED_TERMS = 16;
/** With this many, a task more or less for one thread does not show. */
const TASKS_PER_THREAD = 8;
/** The side of a block that is transposed. */
const TRANSPOSED_SIDE = 64;

/** Fills a block from the innermost loop outwards, up to about `limit` points. Gives its volume. */
function fill(loops: readonly Index[], limit: number, tile: Tile, blocks: Map<Index, number>): number {
  let volume = loops.reduce((total, loop) => total * Math.min(tile.get(loop) ?? 1, extentOf(loop)), 1);
  for (const loop of [...loops].reverse()) {
    const step = tile.get(loop) ?? 1;
    volume /= Math.min(step, extentOf(loop));
    const [tiles, most] = [Math.ceil(extentOf(loop) / step), Math.max(1, Math.floor(limit / volume / step))];
    if (typeof loop.size !== 'number') blocks.set(loop, most * step);
    else if (tiles > most) blocks.set(loop, Math.ceil(tiles / Math.ceil(tiles / most)) * step);
    volume *= blocks.get(loop) ?? extentOf(loop);
  }
  return volume;
}

/** The loops of each role, with the vector loop innermost. */
function roles({ loops: { free }, vector, factors, tile }: Tiling): Record<'columns' | 'rows' | 'batch', Index[]> {
  const ordered = vectorLast(free, vector);
  const leading = ordered.at(-1);
  const isColumn = (loop: Index): boolean =>
    factors.length > 0 ? roleOf(loop, factors) === roleOf(leading as Index, factors) : loop === leading;
  const isRow = (loop: Index): boolean => (factors.length > 0 ? roleOf(loop, factors) !== 3 : tile.has(loop));
  const rest = ordered.filter((loop) => !isColumn(loop));
  return { columns: ordered.filter(isColumn), rows: rest.filter(isRow), batch: rest.filter((loop) => !isRow(loop)) };
}

function sumLimit(
  { loops, vector, lanes, factors, packed, rearranged }: Tiling,
  isReused: boolean,
  packsRows: boolean,
): number {
  if (vector && loops.summed.includes(vector)) return SUM_TERMS * lanes;
  // An operand that is read only once is best read as a few long streams.
  const streams = factors.some(
    (factor) =>
      ![...packed, ...rearranged].includes(factor) && isFar(factor, loops) && volumeOf(factor.loops) > SCRATCH_BYTES,
  );
  if (streams && !isReused) return MAX_STREAMS;
  return packsRows && volumeOf(loops.summed) > 1.5 * PACKED_SUM_TERMS ? PACKED_SUM_TERMS : SUM_TERMS;
}

/** The revectoriser starts from neighbouring stores, and gives up on a tile that reaches them by any long way. */
export function stagesSums({ isPaired, loops, vector, store, epilogue }: Tiling): boolean {
  if (!isPaired || volumeOf(loops.summed) < MIN_STAGED_TERMS) return false;
  return epilogue.instructions > 0 || strideOf(loops.addresses.get(store) as Address, vector as Index) !== 1;
}

/** Cuts free loops finer, which changes no result, until there are tasks enough for the threads to end together. */
function balance(loops: readonly Index[], tile: Tile, blocks: Map<Index, number>, threads: number): void {
  const tilesIn = (loop: Index): number => Math.ceil((blocks.get(loop) ?? extentOf(loop)) / (tile.get(loop) ?? 1));
  const parts = (loop: Index): number => Math.ceil(extentOf(loop) / (blocks.get(loop) ?? extentOf(loop)));
  for (;;) {
    const tasks = loops.reduce((count, loop) => count * parts(loop), 1);
    const [longest] = loops.filter((loop) => tilesIn(loop) > 1).sort((a, b) => tilesIn(b) - tilesIn(a));
    if (!longest || tasks % threads === 0 || tasks >= TASKS_PER_THREAD * threads) return;
    const step = tile.get(longest) ?? 1;
    const even = Math.ceil(Math.ceil(extentOf(longest) / step) / (parts(longest) + 1));
    blocks.set(longest, step * Math.min(even, tilesIn(longest) - 1));
  }
}

export function chooseBlocks(kernel: LoopNest, tiling: Tiling, threads: number): Blocks {
  const { loops, tile, lanes, factors } = tiling;
  const { columns, rows, batch } = roles(tiling);
  const blocks = new Map<Index, number>();
  const bytes = tiling.vectorBytes / lanes;
  const packsRows = tiling.packed.some(
    (factor) => !isPrepackable(factor) && rows.some((loop) => factor.loops.has(loop)),
  );
  const isReused = rows.some((loop) => extentOf(loop) > (tile.get(loop) ?? 1));

  // A maximum is exact however long it is.
  const isSum = kernel.reduction?.op === 'sum';
  const terms = isSum
    ? fill(loops.summed, sumLimit(tiling, isReused, packsRows), tile, blocks)
    : volumeOf(loops.summed);
  const hasPartials = blocks.size > 0 || stagesSums(tiling);
  const cached = Math.max(COLUMN_BYTES / bytes / terms, packsRows ? PACK_REUSE : MIN_COLUMNS);
  const width = fill(columns, factors.length === 0 && rows.length > 0 ? TRANSPOSED_SIDE : cached, tile, blocks);
  const height = Math.min(
    factors.length === 0 ? TRANSPOSED_SIDE : Math.max(PACK_REUSE, TASK_POINTS / terms / width),
    packsRows ? SCRATCH_BYTES / bytes / terms : Number.POSITIVE_INFINITY,
    hasPartials ? SCRATCH_BYTES / 8 / width : Number.POSITIVE_INFINITY,
  );
  fill(batch, MIN_TASK_POINTS / terms / width / fill(rows, height, tile, blocks), tile, blocks);
  if (threads > 1) balance([...batch, ...rows, ...columns], tile, blocks, threads);
  return blocks;
}

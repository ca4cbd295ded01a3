/**
 * Cuts the loops of a tiled nest into blocks. The blocks of the free loops are independent tasks: each small enough that
 * its operands stay in the cache, and short enough that an engine's optimized code takes over early in the first run.
 * A 1024 x 1024 x 1024 product becomes 64 tasks of 256 rows by 64 columns.
 *
 * The *columns* are the loops that the same factor reads as the vector loop, the *rows* are those that only the other
 * factor reads, and the *batch* is the rest. Without a product, the rows are the other side of a transposition.
 */
import type { Index } from '../../ir/index-map.js';
import { type Access, hintedBytes, type LoopNest } from '../loop-nest.js';
import { type Address, strideOf } from '../schedule/strided.js';
import { CACHE_LINE, coverRuns, L2_BYTES } from './locality.js';
import { extentOf, isFar, MAX_STREAMS, roleOf, type Tile, type TileOperand, vectorLast, volumeOf } from './operands.js';
import type { Tiling } from './tiling.js';

/** How many indices of each loop a block covers: a whole number of tiles. A loop that is missing is not cut. */
export type Blocks = ReadonlyMap<Index, number>;

/** Terms added in the nest's own precision before the total moves to f64. This is what keeps long sums accurate. */
const SUM_TERMS = 1024;
/** Fewer when the rows are packed block by block, to leave room in the cache for more columns. */
const PACKED_SUM_TERMS = 384;
/** The columns' operand is read once for each row of tiles, so this much of it should stay near the core. */
const COLUMN_BYTES = 1 << 16;
const MIN_COLUMNS = 64;
/** How often a packed element must be used for its packing not to show. */
const PACK_REUSE = 256;
const SCRATCH_BYTES = L2_BYTES / 4;
/** Points in a task: no more where there is reuse to gain, and no fewer than pay for the call. */
const TASK_POINTS = 1 << 21;
const MIN_TASK_POINTS = 1 << 15;
/** A shorter sum gains less from wide vectors than a second pass over its results costs. */
const MIN_STAGED_TERMS = 16;
/** An epilogue of more instructions than this, over a whole tile, is written once as a loop of its own. */
const MAX_TILE_EPILOGUE = 600;
/** With this many, a task more or less for one thread does not show. */
const TASKS_PER_THREAD = 8;
/** The side of a block that is transposed. */
const TRANSPOSED_SIDE = 64;
/** The runs of memory that a block should take from each large tensor, in bytes: the longest that the cache has room for. */
const RUN_BYTES = [1024, 512, 256, 128, 64];

/** What a block must cover of each loop, at least. */
type Extents = ReadonlyMap<Index, number>;

/** How much of the second-level cache one block may fill. */
const CACHE_SHARE = 0.7;
const BYTES_OF_TOTAL = 8;

class BlockShaper {
  readonly blocks = new Map<Index, number>();

  constructor(
    private readonly tile: Tile,
    private readonly least: Extents,
  ) {}

  extent(loop: Index): number {
    return this.blocks.get(loop) ?? extentOf(loop);
  }

  /** Fills the block along some loops, from the innermost outwards, up to about `limit` points. Gives their volume. */
  fill(loops: readonly Index[], limit: number): number {
    let volume = loops.reduce((total, loop) => total * this.smallest(loop), 1);
    for (const loop of loops.toReversed()) {
      const step = this.tile.get(loop) ?? 1;
      const tiles = Math.ceil(extentOf(loop) / step);
      volume /= this.smallest(loop);
      const most = Math.max(Math.ceil(this.smallest(loop) / step), Math.floor(limit / volume / step));
      if (typeof loop.size !== 'number') this.blocks.set(loop, most * step);
      else if (tiles > most) this.blocks.set(loop, Math.ceil(tiles / Math.ceil(tiles / most)) * step);
      volume *= this.extent(loop);
    }
    return volume;
  }

  private smallest(loop: Index): number {
    return Math.min(Math.max(this.tile.get(loop) ?? 1, this.least.get(loop) ?? 1), extentOf(loop));
  }
}

/** The loops of each role, with the vector loop innermost. */
function roles({ loops: { free }, vector, factors, tile }: Tiling): Record<'columns' | 'rows' | 'batch', Index[]> {
  const ordered = vectorLast(free, vector);
  const leading = ordered.at(-1) as Index;
  const isColumn = (loop: Index): boolean =>
    factors.length > 0 ? roleOf(loop, factors) === roleOf(leading, factors) : loop === leading;
  const isRow = (loop: Index): boolean => (factors.length > 0 ? roleOf(loop, factors) !== 'both' : tile.has(loop));
  const rest = ordered.filter((loop) => !isColumn(loop));
  return { columns: ordered.filter(isColumn), rows: rest.filter(isRow), batch: rest.filter((loop) => !isRow(loop)) };
}

/** A factor without the loads that have been rearranged. */
function asGiven(factor: TileOperand, rearranged: readonly TileOperand[]): TileOperand {
  return { ...factor, loads: factor.loads.filter((load) => !rearranged.some(({ loads }) => loads[0] === load)) };
}

function sumLimit(
  { loops, vector, lanes, factors, packed, rearranged }: Tiling,
  isReused: boolean,
  packsRows: boolean,
): number {
  if (vector && loops.summed.includes(vector)) return SUM_TERMS * (packed.length > 0 ? Math.min(lanes, 4) : lanes);
  // An operand that is read only once is best read as a few long streams.
  const isStreamed = (factor: TileOperand): boolean =>
    !packed.includes(factor) && isFar(asGiven(factor, rearranged), loops) && volumeOf(factor.loops) > SCRATCH_BYTES;
  if (!isReused && factors.some(isStreamed)) return MAX_STREAMS;
  return packsRows && volumeOf(loops.summed) > 1.5 * PACKED_SUM_TERMS ? PACKED_SUM_TERMS : SUM_TERMS;
}

/**
 * Whether the sums go through scratch on their way to the epilogue. That keeps the code of a large tile short. And V8's
 * revectorizer starts from neighboring stores, and gives up on a tile that reaches them by any long way.
 */
export function stagesSums({ isPaired, loops, vector, lanes, tile, store, epilogue, factors }: Tiling): boolean {
  const vectors = loops.free.reduce((count, loop) => count * (tile.get(loop) ?? 1), 1) / lanes;
  if (factors.length > 0 && vectors * epilogue.instructions > MAX_TILE_EPILOGUE) return true;
  if (!isPaired || volumeOf(loops.summed) < MIN_STAGED_TERMS) return false;
  return epilogue.instructions > 0 || strideOf(loops.addresses.get(store) as Address, vector as Index) !== 1;
}

/** Cuts free loops finer, which changes no result, until there are tasks enough for the threads to end together. */
export function balanced(blocks: Blocks, tiling: Tiling, threads: number): Blocks {
  const { columns, rows, batch } = roles(tiling);
  const loops = [...batch, ...rows, ...columns];
  const finer = new Map(blocks);
  const stepOf = (loop: Index): number => tiling.tile.get(loop) ?? 1;
  const tilesIn = (loop: Index): number => Math.ceil((finer.get(loop) ?? extentOf(loop)) / stepOf(loop));
  const parts = (loop: Index): number => Math.ceil(extentOf(loop) / (finer.get(loop) ?? extentOf(loop)));
  for (;;) {
    const tasks = loops.reduce((count, loop) => count * parts(loop), 1);
    const [longest] = loops.filter((loop) => tilesIn(loop) > 1).sort((a, b) => tilesIn(b) - tilesIn(a));
    if (!longest || tasks % threads === 0 || tasks >= TASKS_PER_THREAD * threads) return finer;
    const even = Math.ceil(Math.ceil(extentOf(longest) / stepOf(longest)) / (parts(longest) + 1));
    finer.set(longest, stepOf(longest) * Math.min(even, tilesIn(longest) - 1));
  }
}

function shapeBlock(
  nest: LoopNest,
  tiling: Tiling,
  packedInBlocks: readonly TileOperand[],
  least: Extents,
): BlockShaper {
  const { loops, tile, factors } = tiling;
  const { columns, rows, batch } = roles(tiling);
  const shaper = new BlockShaper(tile, least);
  const bytes = tiling.vectorBytes / tiling.lanes;
  const packsRows = packedInBlocks.some((factor) => rows.some((loop) => factor.loops.has(loop)));
  const isReused = rows.some((loop) => extentOf(loop) > (tile.get(loop) ?? 1));
  // A maximum is exact however long it is. Only that of a product is cut, so that its operands stay in the cache.
  const isExact = (nest.reduction?.op === 'max' || nest.reduction?.op === 'min') && factors.length < 2;
  const terms = isExact ? volumeOf(loops.summed) : shaper.fill(loops.summed, sumLimit(tiling, isReused, packsRows));
  const hasPartials = shaper.blocks.size > 0 || stagesSums(tiling);
  const cached = Math.max(COLUMN_BYTES / bytes / terms, packsRows ? PACK_REUSE : MIN_COLUMNS);
  const width = shaper.fill(columns, factors.length === 0 && rows.length > 0 ? TRANSPOSED_SIDE : cached);
  const mostRows = Math.min(
    factors.length === 0 ? TRANSPOSED_SIDE : Math.max(PACK_REUSE, TASK_POINTS / terms / width),
    packsRows ? SCRATCH_BYTES / bytes / terms : Number.POSITIVE_INFINITY,
    hasPartials ? SCRATCH_BYTES / BYTES_OF_TOTAL / width : Number.POSITIVE_INFINITY,
  );
  const height = shaper.fill(rows, mostRows);
  shaper.fill(batch, MIN_TASK_POINTS / terms / width / height);
  return shaper;
}

/**
 * `packedWhole` are the factors that are packed before the nest begins. Each other large tensor is read in runs as long
 * as the cache allows: a block that took one element from each line of it would fetch every line sixteen times.
 */
export function chooseBlocks(nest: LoopNest, tiling: Tiling, packedWhole: readonly TileOperand[]): Blocks {
  const { loops, factors, epilogue, store, packed, rearranged } = tiling;
  const read = factors.filter((factor) => !packedWhole.includes(factor));
  const packedInBlocks = packed.filter((factor) => read.includes(factor));
  const isLarge = ({ buffer }: Access): boolean => hintedBytes(buffer) > L2_BYTES / 2;
  const large = [store, ...[...read, epilogue].flatMap((operand) => asGiven(operand, rearranged).loads)].filter(
    isLarge,
  );
  const footprint = (shaper: BlockShaper): number => {
    const volume = (own: Iterable<Index>): number => [...own].reduce((total, loop) => total * shaper.extent(loop), 1);
    const operands = factors.length > 0 ? factors : [epilogue];
    const elements = operands.reduce((total, operand) => total + volume(operand.loops), volume(loops.free));
    return (elements * tiling.vectorBytes) / tiling.lanes;
  };
  const usual = shapeBlock(nest, tiling, packedInBlocks, new Map());
  for (const bytes of large.length > 0 ? RUN_BYTES : []) {
    const least = new Map<Index, number>();
    for (const access of large) coverRuns(loops.addresses.get(access) as Address, access.buffer, bytes, least);
    if ([...least].every(([loop, extent]) => usual.extent(loop) >= extent)) break;
    const shaper = shapeBlock(nest, tiling, packedInBlocks, least);
    // Whole lines are worth having even if the block then spills from the cache.
    const room = bytes > CACHE_LINE ? CACHE_SHARE * L2_BYTES : 2 * L2_BYTES;
    if (footprint(shaper) <= Math.max(room, footprint(usual))) return shaper.blocks;
  }
  return usual.blocks;
}

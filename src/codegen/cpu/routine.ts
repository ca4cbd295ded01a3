/**
 * Expands a loop nest, given its tiling, into the *routines* that carry it out. A routine runs a few tiled nests for each
 * block of its loops. For a product these may be: pack a block of each operand; multiply; add the block's sums to the
 * totals. An operand that many blocks would pack is packed whole instead, by a routine of its own that goes first, and at
 * bind time if it is a param.
 */
import { BYTES, type ElementType, type StoredType } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import { plus, type Size, times } from '../../ir/size.js';
import {
  type Access,
  type Buffer,
  buffersOf,
  COMBINE,
  type Expr,
  IDENTITY,
  type LoopNest,
  makeBuffer,
  mapLeaves,
  type Phase,
  type Reduction,
  readsOf,
} from '../loop-nest.js';
import { type BlockedLoop, blockCount } from '../schedule/blocks.js';
import { type Address, byFallingStride } from '../schedule/strided.js';
import { type Blocks, balanced, chooseBlocks, stagesSums } from './blocking.js';
import { L2_BYTES } from './locality.js';
import {
  extentOf,
  hasFixedSize,
  isPrepackable,
  operandOf,
  storedElements,
  summedOrder,
  type Tile,
  type TileOperand,
  vectorLast,
  volumeOf,
} from './operands.js';
import { isInterleaved, packedLayout, packingTile } from './packing.js';
import { streamTile, type Tiling } from './tiling.js';

export interface NestAddress extends Address {
  /** For a packed operand: how far apart whole tiles are along a loop. `strides` then hold within a tile. */
  readonly panels?: ReadonlyMap<Index, number>;
  /** For sums that are kept block by block: how far apart the blocks of each summed loop are. */
  readonly blockStrides?: ReadonlyMap<Index, number>;
  /** For a buffer of words: the stored type whose elements they hold. See `emit/interleaved.ts`. */
  readonly interleaves?: StoredType;
  /** Whether the buffer holds only the current block. */
  readonly isLocal?: boolean;
}

/** One function's worth of loops. It covers one block of each loop that is cut, and the whole of the others. */
export interface TiledNest extends Omit<LoopNest, 'phase'> {
  /** The loop that vectors run along, and their width. */
  readonly vector: Index | undefined;
  readonly vectorBytes: number;
  readonly tile: Tile;
  readonly addresses: ReadonlyMap<Access, NestAddress>;
}

/** For each block of `free`: for each block of `summed`, run `stages`; then run `finish`. */
export interface Routine {
  /** The nest that it helps to carry out. */
  readonly source: LoopNest;
  readonly phase: Phase;
  /** Whether it only packs an operand. */
  readonly isPacking?: boolean;
  readonly free: readonly Index[];
  readonly summed: readonly Index[];
  readonly blocks: Blocks;
  /** An estimate, with open dimensions at their hints. */
  readonly cycles: number;
  readonly stages: readonly TiledNest[];
  /** Present when the sum is cut. The stages add to `totals`, from which `nest` computes the results. */
  readonly finish?: { readonly totals: Buffer; readonly nest: TiledNest; readonly start?: TiledNest };
  /** When the sum is cut only because it is open: what takes the last stage's place if it turns out to be one block. */
  readonly direct?: TiledNest;
}

export function buffersOfRoutine({ stages, finish }: Routine): Buffer[] {
  return [...new Set((finish ? [...stages, finish.nest] : stages).flatMap(buffersOf))];
}

/** Whether it clears its nest's result and adds to it. */
export const clearsResult = ({ source, isPacking }: Routine): boolean => source.accumulates && !isPacking;

/** Those of some loops that are cut into blocks: by default, the loops that number the routine's tasks. */
export function tasksOf({ blocks, free }: Pick<Routine, 'blocks' | 'free'>, loops = free): BlockedLoop[] {
  return loops.flatMap((loop) => (blocks.has(loop) ? { size: loop.size, block: blocks.get(loop) as number } : []));
}

/** A larger operand is packed block by block however often, to save the memory. */
const MAX_PACKED_BYTES = 1 << 28;
/** Packing whole costs about as much as packing this many times in the cache. */
const MIN_REPACKINGS = 3;
/** Threads share out the blocks of a sum when there are fewer tasks than this for each, and this many blocks or more. */
const FEW_TASKS = 4;
const MIN_SUM_BLOCKS = 4;
/** The sums of all those blocks may take this many bytes. */
const MAX_BLOCK_SUMS = 4 * L2_BYTES;

/** The factors to pack before the nest begins. `isAlone` is false for a nest that runs once for each block of a chain. */
function factorsPackedWhole(nest: LoopNest, tiling: Tiling, isAlone: boolean): TileOperand[] {
  const params = tiling.packed.filter((factor) => nest.phase === 'run' && isPrepackable(factor));
  if (!isAlone || params.length === tiling.packed.length) return params;
  const blocks = chooseBlocks(nest, tiling, params);
  const pays = ({ loops, loads }: TileOperand): boolean => {
    const others = tiling.loops.free.filter((loop) => !loops.has(loop));
    const fits = volumeOf(loops) <= Math.min(storedElements(loads), MAX_PACKED_BYTES / BYTES[nest.dtype]);
    const isDecoded = loads.some(({ buffer }) => BYTES[buffer.dtype] < BYTES[nest.dtype]);
    const repackings = blockCount(tasksOf({ blocks, free: others }));
    return fits && !isDecoded && [...loops].every(hasFixedSize) && repackings >= MIN_REPACKINGS;
  };
  return tiling.packed.filter((factor) => params.includes(factor) || pays(factor));
}

/** Uneven addresses are worked out on each step of the vector loop, so it goes outermost. */
function hoistUneven(nest: TiledNest): TiledNest {
  const isUneven = [nest.store, ...readsOf(nest)].some((access) => nest.addresses.get(access)?.uneven);
  if (!isUneven) return nest;
  return { ...nest, free: nest.free.toSorted((a, b) => Number(b === nest.vector) - Number(a === nest.vector)) };
}

class RoutineBuilder {
  private readonly packings: Routine[] = [];
  private readonly addresses: Map<Access, NestAddress>;
  private readonly packedWhole: readonly TileOperand[];
  private readonly blocks: Blocks;
  private readonly sharesSum: boolean;
  private stages: TiledNest[] = [];
  /** Where the stages so far leave the sums. */
  private sums: Expr = { kind: 'reduced' };

  constructor(
    private readonly source: LoopNest,
    private readonly tiling: Tiling,
    private readonly threads: number,
    isAlone: boolean,
  ) {
    this.addresses = new Map(tiling.loops.addresses);
    this.packedWhole = factorsPackedWhole(source, tiling, isAlone);
    const blocks = chooseBlocks(source, tiling, this.packedWhole);
    this.sharesSum = threads > 1 && this.shouldShareSum(blocks);
    this.blocks = threads > 1 && !this.sharesSum ? balanced(blocks, tiling, threads) : blocks;
  }

  build(): Routine[] {
    const { source, blocks, tiling } = this;
    const { free, summed } = tiling.loops;
    const routine = { source, phase: source.phase, free, summed, blocks, cycles: tiling.cycles };
    const isSplit = summed.some((loop) => blocks.has(loop));
    let last = this.mainNest();
    if (this.sharesSum) {
      last = this.throughScratch(last, this.sumsOfEachBlock(last), false);
      const blockSums = { ...routine, free: [...summed, ...free], summed: [], stages: this.stages };
      this.stages = [];
      return [...this.packings, blockSums, { ...routine, ...this.withTotals(last), cycles: 0 }];
    }
    if (stagesSums(tiling) || (isSplit && tiling.isPaired))
      last = this.throughScratch(last, this.sumsOfOneBlock(last, source.dtype), false);
    if (!isSplit) return [...this.packings, { ...routine, stages: [...this.stages, last] }];
    const mayBeWhole = summed.every((loop) => !blocks.has(loop) || !hasFixedSize(loop));
    return [...this.packings, { ...routine, ...this.withTotals(last), direct: mayBeWhole ? last : undefined }];
  }

  /** The totals are added up in the same order either way, so the result does not depend on this. */
  private shouldShareSum(blocks: Blocks): boolean {
    const { free, summed } = this.tiling.loops;
    if (this.source.accumulates || ![...free, ...summed.slice(1)].every(hasFixedSize)) return false;
    const sumBlocks = blockCount(tasksOf({ blocks, free: summed }));
    const fits = sumBlocks * volumeOf(free) * BYTES[this.source.dtype] <= MAX_BLOCK_SUMS;
    return fits && sumBlocks >= MIN_SUM_BLOCKS && blockCount(tasksOf({ blocks, free })) < FEW_TASKS * this.threads;
  }

  private mainNest(): TiledNest {
    const { source, addresses } = this;
    const { loops, vector, vectorBytes, tile, factors, packed, rearranged } = this.tiling;
    const leaf = (expr: Expr): Expr => {
      const part = rearranged.find((operand) => operand.expr === expr);
      return part ? this.pack(part) : expr;
    };
    const [a, b] = factors.map((factor) => {
      const expr = mapLeaves(factor.expr, leaf);
      if (!packed.includes(factor)) return expr;
      return this.pack(factor, operandOf(expr, addresses));
    });
    const body: Expr = b ? { ...(source.reduction?.body as Expr & { kind: 'apply' }), args: [a, b] } : a;
    const reduction = source.reduction && { ...source.reduction, body };
    const summed = summedOrder(loops, vector, tile);
    return hoistUneven({ ...source, reduction, free: loops.free, summed, vector, vectorBytes, tile, addresses });
  }

  private extent(loop: Index, isLocal: boolean): number {
    return (isLocal && this.blocks.get(loop)) || extentOf(loop);
  }

  /** Each thread has its own copy of a local buffer. */
  private scratch(name: string, dtype: ElementType, length: Size, address: NestAddress, isFixed = false): Access {
    const role = address.isLocal ? 'scratch' : 'packed';
    const access = { buffer: makeBuffer({ name, role, dtype, shape: [length], isFixed }), at: [] };
    this.addresses.set(access, address);
    return access;
  }

  /** Computes an operand into a packed buffer, as `formula`, and gives the load that takes its place. */
  private pack(operand: TileOperand, formula = operand): Expr {
    const { source, addresses, tiling } = this;
    const isCompact = isInterleaved(operand, tiling);
    const isRearranged = tiling.rearranged.includes(operand);
    const isLocal = !isRearranged && !this.packedWhole.includes(operand);
    const isFixed = !isLocal && (isRearranged || isPrepackable(operand));
    const layout = packedLayout(operand, tiling, (loop) => this.extent(loop, isLocal));
    const interleaves = isCompact ? (operand.loads[0].buffer.dtype as StoredType) : undefined;
    const address = { ...layout.address, isLocal, interleaves };
    const store = this.scratch('packed', isCompact ? 'i32' : source.dtype, layout.length, address, isFixed);
    const sources = formula.loads.map((load) => addresses.get(load) as Address);
    const free = byFallingStride([...operand.loops], sources);
    const copy = { dtype: source.dtype, free, summed: [], value: formula.expr, store, accumulates: false, addresses };
    const nest = hoistUneven({ ...copy, ...packingTile(operand, layout, tiling, sources) });
    if (isLocal) this.stages.push(nest);
    else this.packings.push(this.packingRoutine(nest, isFixed ? 'bind' : source.phase));
    return { kind: 'load', access: store };
  }

  private packingRoutine(nest: TiledNest, phase: Phase): Routine {
    const { source, addresses } = this;
    const { free, vector, vectorBytes, tile, store } = nest;
    const loops = { ...this.tiling.loops, free, summed: [], addresses };
    const work = { factors: [], packed: [], rearranged: [], epilogue: operandOf(nest.value, addresses), store };
    const tiling = {
      ...this.tiling,
      ...work,
      loops,
      vector,
      vectorBytes,
      lanes: vectorBytes / BYTES[nest.dtype],
      tile,
    };
    const blocks = chooseBlocks({ ...nest, phase }, tiling, []);
    return { source, phase, isPacking: true, free, summed: [], blocks, cycles: volumeOf(free), stages: [nest] };
  }

  /** The loop that vectors run along once the sums are known. */
  private vectorAfter({ vector }: TiledNest): Index | undefined {
    const { free } = this.tiling.loops;
    return vector && free.includes(vector) ? vector : free.at(-1);
  }

  private denseStrides(nest: TiledNest, isLocal: boolean): { strides: Map<Index, Size>; length: number } {
    const strides = new Map<Index, Size>();
    let length = 1;
    for (const loop of vectorLast(this.tiling.loops.free, this.vectorAfter(nest)).reverse()) {
      strides.set(loop, length);
      length *= this.extent(loop, isLocal);
    }
    return { strides, length };
  }

  private sumsOfOneBlock(nest: TiledNest, dtype: ElementType): Access {
    const { strides, length } = this.denseStrides(nest, true);
    return this.scratch('sums', dtype, length, { offset: 0, strides, irregular: [], isLocal: true });
  }

  private sumsOfEachBlock(nest: TiledNest): Access {
    const dense = this.denseStrides(nest, false);
    const blockStrides = new Map<Index, number>();
    let length: Size = dense.length;
    for (const loop of this.tiling.loops.summed.filter((index) => this.blocks.has(index)).reverse()) {
      const stride = length as number;
      const block = this.extent(loop, true);
      blockStrides.set(loop, stride);
      // Only the outermost loop may be open. A size cannot be divided, so it gets a bound.
      length = hasFixedSize(loop)
        ? stride * Math.ceil(extentOf(loop) / block)
        : plus(times(loop.size, Math.ceil(stride / block)), stride);
    }
    return this.scratch('sums', nest.dtype, length, { offset: 0, strides: dense.strides, blockStrides, irregular: [] });
  }

  private withTotals(nest: TiledNest): Pick<Routine, 'stages' | 'finish'> {
    const { op } = this.source.reduction as Reduction;
    const totals = this.sumsOfOneBlock(nest, op === 'sum' ? 'f64' : nest.dtype);
    if (op !== 'sum')
      this.sums = { kind: 'apply', op: COMBINE[op], args: [{ kind: 'load', access: totals }, this.sums] };
    const finishing = this.throughScratch(nest, totals, op === 'sum');
    // The totals of a sum are cleared instead.
    const value: Expr = { kind: 'number', value: IDENTITY[op] };
    const start = op === 'sum' ? undefined : { ...finishing, value, store: totals, accumulates: false };
    return { stages: this.stages, finish: { totals: totals.buffer, nest: finishing, start } };
  }

  /** Makes a nest leave its sums in scratch, as a stage, and gives the nest that goes on from there. */
  private throughScratch(nest: TiledNest, store: Access, accumulates: boolean): TiledNest {
    this.stages.push({ ...nest, value: this.sums, store, accumulates });
    this.sums = { kind: 'load', access: store };
    const value = mapLeaves(this.source.value, (leaf) => (leaf.kind === 'reduced' ? this.sums : leaf));
    const vector = this.vectorAfter(nest);
    const stored = this.addresses.get(nest.store) as Address;
    const tile = vector ? streamTile([stored], vector, this.tiling.lanes, Infinity) : new Map();
    return { ...nest, summed: [], reduction: undefined, value, vector, tile };
  }
}

/** In running order. Only a nest that `isAlone` can have more than one that does not run at bind time. */
export function routinesFor(nest: LoopNest, tiling: Tiling, threads: number, isAlone: boolean): Routine[] {
  return new RoutineBuilder(nest, tiling, threads, isAlone).build();
}

/** Expands a kernel into the loop nests that carry it out: packing, the tiled loop itself, and finishing a split sum. */

import type { ElementType } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import type { Size } from '../../ir/size.js';
import {
  type Access,
  type Buffer,
  buffersOf,
  type Expr,
  type LoopNest,
  makeBuffer,
  mapLeaves,
  readsOf,
} from '../loop-nest.js';
import type { BlockedLoop } from '../schedule/blocks.js';
import { type Address, byFallingStride } from '../schedule/strided.js';
import { type Blocks, chooseBlocks, stagesSums } from './blocking.js';
import { extentOf, isPrepackable, type Tile, type TileOperand, vectorLast, volumeOf } from './operands.js';
import { streamTile, type Tiling } from './tiling.js';

export interface NestAddress extends Address {
  /** For a packed operand: how far apart whole tiles are along a loop. `strides` then hold within a tile. */
  readonly panels?: ReadonlyMap<Index, number>;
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
  readonly kernel: LoopNest;
  readonly free: readonly Index[];
  readonly summed: readonly Index[];
  readonly blocks: Blocks;
  /** An estimate, with open dimensions at their hints. */
  readonly cycles: number;
  readonly stages: readonly TiledNest[];
  /** Present when the sum is cut. The stages add to `partials`, from which `nest` computes the results. */
  readonly finish?: { readonly partials: Buffer; readonly nest: TiledNest };
  /** When the sum is cut only because it is open: what takes the last stage's place if it turns out to be one block. */
  readonly direct?: TiledNest;
}

export function buffersOfRoutine({ stages, finish }: Routine): Buffer[] {
  return [...new Set((finish ? [...stages, finish.nest] : stages).flatMap(buffersOf))];
}

/** Those of some loops that are cut into blocks: by default, the loops that number the routine's tasks. */
export function tasksOf({ blocks, free }: Routine, loops = free): BlockedLoop[] {
  return loops.flatMap((loop) => (blocks.has(loop) ? { size: loop.size, block: blocks.get(loop) as number } : []));
}

/** Keeps panels whose length is a power of two from all falling into the same sets of the cache. */
const PANEL_GAP = 16;
/** Elements that one task of packing at bind time writes. */
const BIND_TASK = 1 << 16;

class RoutineBuilder {
  readonly prepacking: Routine[] = [];
  private readonly addresses: Map<Access, NestAddress>;
  private readonly stages: TiledNest[] = [];
  /** Where the stages so far leave the sums. */
  private sums: Expr = { kind: 'reduced' };

  constructor(
    private readonly kernel: LoopNest,
    private readonly tiling: Tiling,
    private readonly blocks: Blocks,
  ) {
    this.addresses = new Map(tiling.loops.addresses);
  }

  build(): Routine {
    const { kernel, blocks, stages, tiling } = this;
    const { free, summed } = tiling.loops;
    const routine = { kernel, free, summed, blocks, cycles: tiling.cycles, stages };
    const isSplit = summed.some((loop) => blocks.has(loop));
    let last = this.mainNest();
    if (stagesSums(tiling) || (isSplit && tiling.isPaired)) last = this.throughScratch(last, kernel.dtype, false).nest;
    const mayBeWhole = summed.every((loop) => !blocks.has(loop) || typeof loop.size !== 'number');
    if (isSplit)
      return { ...routine, direct: mayBeWhole ? last : undefined, finish: this.throughScratch(last, 'f64', true) };
    stages.push(last);
    return routine;
  }

  private mainNest(): TiledNest {
    const { kernel, addresses } = this;
    const { loops, vector, tile, factors, packed, rearranged } = this.tiling;
    const [a, b] = factors.map((factor) =>
      [...packed, ...rearranged].includes(factor) ? this.pack(factor) : factor.expr,
    );
    const body: Expr = b ? { kind: 'apply', op: 'mul', args: [a, b] } : a;
    const reduction = kernel.reduction && { op: kernel.reduction.op, body };
    const summed = vectorLast(loops.summed, vector);
    return hoistUneven({
      ...kernel,
      reduction,
      free: loops.free,
      summed,
      vector,
      vectorBytes: this.tiling.vectorBytes,
      tile,
      addresses,
    });
  }

  private extent(loop: Index, isLocal: boolean): number {
    return (isLocal && this.blocks.get(loop)) || extentOf(loop);
  }

  private scratch(name: string, dtype: ElementType, length: number, address: NestAddress): Access {
    const access = {
      buffer: makeBuffer({ name, role: 'scratch', dtype, shape: [length], isFixed: !address.isLocal }),
      at: [],
    };
    this.addresses.set(access, address);
    return access;
  }

  /** Lays an operand out in the order in which tiles consume it: tile by tile, term by term, then across the tile. */
  private packedLayout(
    { loops: moving }: TileOperand,
    isLocal: boolean,
  ): { address: NestAddress; length: number; innermost: Index } {
    const { loops, vector, tile } = this.tiling;
    const own = (list: readonly Index[]): Index[] => vectorLast(list, vector).filter((loop) => moving.has(loop));
    const [free, summed] = [own(loops.free), own(loops.summed)];
    const across = vector && summed.includes(vector) ? [] : free.filter((loop) => tile.has(loop));
    const [strides, panels] = [new Map<Index, Size>(), new Map<Index, number>()];
    let length = 1;
    for (const loop of [...summed, ...across].reverse()) {
      strides.set(loop, length);
      length *= across.includes(loop) ? (tile.get(loop) as number) : this.extent(loop, isLocal);
    }
    if (length % 256 === 0) length += PANEL_GAP;
    for (const loop of [...free].reverse()) {
      (across.includes(loop) ? panels : strides).set(loop, length);
      length *= Math.ceil(this.extent(loop, isLocal) / (across.includes(loop) ? (tile.get(loop) as number) : 1));
    }
    const innermost = [...free, ...summed, ...across].at(-1) as Index;
    return { address: { offset: 0, strides, panels, irregular: [], isLocal }, length, innermost };
  }

  /** Computes an operand into a packed buffer, and gives the load that takes its place. */
  private pack(operand: TileOperand): Expr {
    const { kernel, addresses, tiling } = this;
    const isCompact = tiling.rearranged.includes(operand);
    const isLocal = !isCompact && (kernel.phase === 'bind' || !isPrepackable(operand));
    const { address, length, innermost: vector } = this.packedLayout(operand, isLocal);
    const store = this.scratch('packed', isCompact ? operand.loads[0].buffer.dtype : kernel.dtype, length, address);
    const sources = operand.loads.map((load) => addresses.get(load) as Address);
    const tile = vector ? streamTile(sources, vector, tiling.lanes, operand.instructions) : new Map<Index, number>();
    // A step must not run across the edge of a panel, and a block must be a whole number of steps.
    for (const loop of address.panels?.keys() ?? []) tile.set(loop, tiling.tile.get(loop) as number);
    const free = byFallingStride([...operand.loops], sources);
    const nest = hoistUneven({
      dtype: kernel.dtype,
      free,
      summed: [],
      value: operand.expr,
      store,
      accumulates: false,
      vector,
      vectorBytes: tiling.vectorBytes,
      tile,
      addresses,
    });
    if (isLocal) this.stages.push(nest);
    else this.prepacking.push(bindRoutine(nest));
    return { kind: 'load', access: store };
  }

  /** Makes a nest leave its sums in a block of scratch, as a stage, and gives the nest that goes on from there. */
  private throughScratch(
    nest: TiledNest,
    dtype: ElementType,
    accumulates: boolean,
  ): { partials: Buffer; nest: TiledNest } {
    const { free } = this.tiling.loops;
    const vector = nest.vector && free.includes(nest.vector) ? nest.vector : free.at(-1);
    const strides = new Map<Index, Size>();
    let length = 1;
    for (const loop of vectorLast(free, vector).reverse()) {
      strides.set(loop, length);
      length *= this.extent(loop, true);
    }
    const store = this.scratch('partials', dtype, length, { offset: 0, strides, irregular: [], isLocal: true });
    this.stages.push({ ...nest, value: this.sums, store, accumulates });
    this.sums = { kind: 'load', access: store };
    const value = mapLeaves(this.kernel.value, (leaf) => (leaf.kind === 'reduced' ? this.sums : leaf));
    const { lanes } = this.tiling;
    const tile = vector ? streamTile([this.addresses.get(nest.store) as Address], vector, lanes, Infinity) : new Map();
    return { partials: store.buffer, nest: { ...nest, summed: [], reduction: undefined, value, vector, tile } };
  }
}

/** Uneven addresses are worked out on each step of the vector loop, so it goes outermost. */
function hoistUneven(nest: TiledNest): TiledNest {
  const isUneven = [nest.store, ...readsOf(nest)].some((access) => nest.addresses.get(access)?.uneven);
  return isUneven
    ? { ...nest, free: [...nest.free].sort((a, b) => Number(b === nest.vector) - Number(a === nest.vector)) }
    : nest;
}

function bindRoutine(nest: TiledNest): Routine {
  const [outermost] = nest.free;
  const blocks = new Map<Index, number>();
  if (volumeOf(nest.free) > BIND_TASK) {
    const step = nest.tile.get(outermost) ?? 1;
    blocks.set(outermost, step * Math.ceil(BIND_TASK / volumeOf(nest.free.slice(1)) / step));
  }
  return {
    kernel: { ...nest, phase: 'bind' },
    free: nest.free,
    summed: [],
    blocks,
    cycles: volumeOf(nest.free),
    stages: [nest],
  };
}

/** The kernel's own routine comes last, after any that pack its params at bind time. */
export function routinesFor(kernel: LoopNest, tiling: Tiling, threads: number): Routine[] {
  const builder = new RoutineBuilder(kernel, tiling, chooseBlocks(kernel, tiling, threads));
  const routine = builder.build();
  return [...builder.prepacking, routine];
}

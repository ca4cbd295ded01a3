/**
 * Estimates the cycles of a tiled loop nest, and decides for each factor of a product whether to pack it. The model is
 * a core that does two loads and two multiply-adds a cycle, at the same time: a term of the sum takes as long as the
 * slower of the two. So a 6 x 8 tile of f32 on 128-bit vectors takes 6 cycles for 12 multiply-adds and 8 loads.
 */
import type { ElementType } from '../../base/dtype.js';
import { type Index, indicesOf } from '../../ir/index-map.js';
import { type Access, hintedBytes, isAccess } from '../loop-nest.js';
import { type Address, type Loops, loopsMoving, strideOf } from '../schedule/strided.js';
import { footprintOf, L1_BYTES, L2_BYTES } from './locality.js';
import type { Machine } from './machine.js';
import {
  extentOf,
  isAlternating,
  isPrepackable,
  isRearrangeable,
  isRowMajor,
  loadOperands,
  MAX_STREAMS,
  slotsOf,
  type Tile,
  type TileOperand,
  unitLoop,
  volumeOf,
} from './operands.js';

const CYCLES = {
  load: 0.5,
  multiplyAdd: 0.5,
  instruction: 0.35,
  shuffle: 0.4,
  /** For each lane that is loaded or stored on its own. */
  lane: 0.7,
  /** Working out and checking a position. */
  position: 2,
  /** A long sum cannot go faster than one dependent addition a term. */
  latency: 4,
  /** For each halving of the lanes. */
  horizontalSum: 1.25,
  loop: 2,
  /** For each run of memory that a tile starts, or line that it wastes: see `locality.ts`. */
  miss: 1.5,
  /** Storing a packed vector. */
  packedStore: 1,
};
/** For each vector of a stored type: as it is given, and once it has been rearranged. */
const DECODE: Partial<Record<ElementType, number>> = { f16: 2, bf16: 0.35, i8: 0.7, i6: 2.8, i4: 2.5 };
const SLOT: Partial<Record<ElementType, number>> = { f16: 1.9, bf16: 0.25, i8: 0.6, i6: 0.6, i4: 0.6 };
const NATIVE_HALF_DECODE = 0.5;
/** Some processors take two cycles over a 512-bit vector, and others one. */
const WIDEST_SLOWDOWN = 1.5;
/** A line that is wasted costs this share as much if the tensor stays in the second-level cache. */
const CACHED_WASTE_SHARE = 1 / 4;
/** Loads that hide behind arithmetic are still not quite free. */
const HIDDEN_LOAD_SHARE = 1 / 8;
/** Dot products load a whole vector for each side, and so draw far more from the second-level cache. */
const HIDDEN_VECTOR_LOAD_SHARE = 1 / 2;

/** One way to use the registers. */
export interface Candidate {
  readonly machine: Machine;
  readonly loops: Loops;
  /** The loop that vectors run along. */
  readonly vector: Index | undefined;
  readonly vectorBytes: number;
  readonly lanes: number;
  readonly tile: Tile;
  /** Whether the machine's compiler will fuse the tile's vectors in pairs. */
  readonly isPaired: boolean;
}

/** What a nest computes: the factors of its sum, if it has one; what it does with the result; and where that goes. */
export interface Work {
  readonly factors: readonly TileOperand[];
  readonly epilogue: TileOperand;
  readonly store: Access;
}

const slowdownOf = ({ vectorBytes }: Candidate): number => (vectorBytes > 32 ? WIDEST_SLOWDOWN : 1);

function decodeCycles(dtype: ElementType, { machine, lanes }: Candidate): number {
  if (dtype === 'f16' && machine.hasHalves) return NATIVE_HALF_DECODE;
  // A packed type is read four lanes at a time.
  return (DECODE[dtype] ?? 0) * (dtype === 'i4' || dtype === 'i6' ? Math.max(1, lanes / 4) : 1);
}

/** For each of the `count` vectors that one transposed block gives. */
function transposedCycles(count: number, candidate: Candidate): number {
  const { lanes } = candidate;
  const block = lanes * (CYCLES.load + CYCLES.shuffle * Math.log2(Math.max(4, lanes)));
  return (slowdownOf(candidate) * block) / Math.max(Math.min(lanes, count), count >= 3 ? 4 : 0);
}

/** For one vector. With `canTranspose`, as if the tile had been chosen for this access. */
function accessCycles(access: Access, candidate: Candidate, canTranspose = false): number {
  const { loops, vector, lanes, tile } = candidate;
  const address = loops.addresses.get(access) as Address;
  const { dtype } = access.buffer;
  const checking = address.irregular.length * CYCLES.position;
  const single = (DECODE[dtype] ?? 0) + checking;
  if (!vector || !loopsMoving(address, loops.addresses).includes(vector)) return single + CYCLES.load;
  const whole = decodeCycles(dtype, candidate) + checking;
  const load = CYCLES.load * slowdownOf(candidate);
  if (strideOf(address, vector) === 1) return whole + load;
  const own = address.irregular.find(({ position }) => !isAccess(position) && indicesOf([position]).includes(vector));
  if (own?.stride === 1) return 2 * whole + load;
  const across = unitLoop(address, vector);
  const count = !across ? 1 : canTranspose ? extentOf(across) : (tile.get(across) ?? 1);
  if (isAlternating(address, vector) && DECODE[dtype] === undefined) return whole + 2 * load + CYCLES.shuffle;
  if (count >= Math.min(3, lanes) && DECODE[dtype] === undefined) return whole + transposedCycles(count, candidate);
  const lane = CYCLES.lane * (lanes > 4 ? slowdownOf(candidate) * 1.2 : 1);
  return Math.min(lanes, extentOf(vector)) * (lane + (strideOf(address, vector) === 0 ? single : 0)) + single;
}

/** Every other element can be loaded in whole vectors, but stored so only by a tile that also has those between. */
function storeCycles(store: Access, candidate: Candidate): number {
  const { loops, vector, lanes, tile } = candidate;
  const address = loops.addresses.get(store) as Address;
  const across = unitLoop(address, vector);
  const isByLane = isAlternating(address, vector) && !(across && (tile.get(across) ?? 1) > 1);
  return isByLane ? lanes * CYCLES.lane * slowdownOf(candidate) : accessCycles(store, candidate);
}

function operandCycles({ loads, instructions }: TileOperand, candidate: Candidate, canTranspose = false): number {
  const arithmetic = instructions * CYCLES.instruction * slowdownOf(candidate);
  return loads.reduce((total, load) => total + accessCycles(load, candidate, canTranspose), arithmetic);
}

/** A shape of tile, with how often it occurs. Along the vector loop, the count is of vectors. */
interface TileShape {
  readonly counts: ReadonlyMap<Index, number>;
  readonly times: number;
}

/** Those that the loops break into, ragged edges included. */
function tileShapes({ loops, vector, lanes, tile }: Candidate): TileShape[] {
  let shapes = [{ counts: new Map<Index, number>(), times: volumeOf(loops.free.filter((loop) => !tile.has(loop))) }];
  for (const loop of loops.free) {
    const size = tile.get(loop);
    if (!size) continue;
    const whole = { count: size, times: Math.floor(extentOf(loop) / size) };
    const edge = { count: extentOf(loop) % size, times: 1 };
    const parts = [whole, edge].filter(({ count, times }) => count > 0 && times > 0);
    shapes = shapes.flatMap((shape) =>
      parts.map(({ count, times }) => ({
        counts: new Map(shape.counts).set(loop, loop === vector ? Math.ceil(count / lanes) : count),
        times: shape.times * times,
      })),
    );
  }
  return shapes;
}

/** How many vectors of a tile differ along some loops, by default along any. */
function vectorsIn(counts: ReadonlyMap<Index, number>, loops?: ReadonlySet<Index>): number {
  let total = 1;
  for (const [loop, count] of counts) if (!loops || loops.has(loop)) total *= count;
  return total;
}

/** How a factor is read: from a packed copy, or load by load, of which some may have been rearranged at bind time. */
interface Supply {
  readonly isPacked: boolean;
  readonly rearranged: readonly TileOperand[];
  /** Cycles for each vector that a tile reads, and for all the packing. */
  readonly read: number;
  readonly packing: number;
}

/** The terms of the sum, counted in vectors if those run along it. */
function termCount({ loops: { summed }, vector, lanes }: Candidate): number {
  const share = vector && summed.includes(vector) ? Math.ceil(extentOf(vector) / lanes) / extentOf(vector) : 1;
  return volumeOf(summed) * share;
}

/** What one tile waits for memory as it reads a factor, for each term. The processor follows a few streams at no cost. */
function waitingCycles({ loads }: TileOperand, candidate: Candidate): number {
  const { loops, tile } = candidate;
  const extent = (loop: Index): number => (loops.summed.includes(loop) ? extentOf(loop) : (tile.get(loop) ?? 1));
  let misses = 0;
  for (const load of volumeOf(loops.summed) >= MAX_STREAMS ? loads : []) {
    if (hintedBytes(load.buffer) <= L1_BYTES / 2) continue;
    const { runs, wastedLines } = footprintOf(loops.addresses.get(load) as Address, load.buffer, extent);
    const isCached = hintedBytes(load.buffer) <= L2_BYTES / 2;
    misses += Math.max(runs > MAX_STREAMS ? runs : 0, wastedLines * (isCached ? CACHED_WASTE_SHARE : 1));
  }
  return (misses * CYCLES.miss) / termCount(candidate);
}

/** What a whole tile waits because it writes to a large result a little of many lines. */
function scatteringCycles(store: Access, { loops, tile }: Candidate): number {
  if (hintedBytes(store.buffer) <= L2_BYTES / 2 || loops.summed.length === 0) return 0;
  const { wastedLines } = footprintOf(
    loops.addresses.get(store) as Address,
    store.buffer,
    (loop) => tile.get(loop) ?? 1,
  );
  return wastedLines * CYCLES.miss;
}

/** Taking one vector out of interleaved words. Infinite where the tile would leave most of each word empty. */
function slotCycles({ loads: [{ buffer }] }: TileOperand, candidate: Candidate): number {
  const { loops, vector, vectorBytes, lanes, tile } = candidate;
  const vectors = (tile.get(vector as Index) as number) / lanes;
  const fits =
    vectorBytes === 4 * lanes && loops.free.includes(vector as Index) && 2 * vectors >= slotsOf(buffer.dtype);
  return fits ? (SLOT[buffer.dtype] as number) : Infinity;
}

function fillsWords({ loads: [{ buffer }] }: TileOperand, { vector, lanes, tile }: Candidate): boolean {
  return ((tile.get(vector as Index) as number) / lanes) % slotsOf(buffer.dtype) === 0;
}

/** Only a product reuses what is packed, and only its blocks bound the scratch space. */
function supplyOf(factor: TileOperand, isProduct: boolean, candidate: Candidate, shapes: readonly TileShape[]): Supply {
  const { loops, vector, lanes } = candidate;
  const hasVectors = vector !== undefined && factor.loops.has(vector);
  const load = CYCLES.load * (hasVectors ? slowdownOf(candidate) : 1);
  const waitingOf = (operand: TileOperand): number =>
    waitingCycles(operand, candidate) / vectorsIn(shapes[0].counts, operand.loops);
  const waiting = waitingOf(factor);
  let read = operandCycles(factor, candidate) + waiting;
  const rearranged: TileOperand[] = [];
  const hasParams = hasVectors && factor.loads.some(({ buffer }) => buffer.isFixed);
  for (const part of hasParams ? loadOperands(factor, loops) : []) {
    const isWhole = isProduct && part.expr === factor.expr;
    const decoding = isRearrangeable(part, loops)
      ? slotCycles(part, candidate)
      : isPrepackable(part) && !isWhole
        ? 0
        : Infinity;
    const saving = operandCycles(part, candidate) + waitingOf(part) - load - decoding;
    if (!part.loops.has(vector as Index) || !(saving > 0)) continue;
    rearranged.push(part);
    read -= saving;
  }
  const perTerm = shapes.reduce((total, { counts, times }) => total + times * vectorsIn(counts, factor.loops), 0);
  const uses = termCount(candidate) * perTerm;
  // The rows of a tile fill about half a vector, of at most eight lanes.
  const along = hasVectors ? vector : isRowMajor(factor, loops, vector) && loops.summed.at(-1);
  const vectors = volumeOf(factor.loops) / (along ? Math.min(lanes, extentOf(along)) : Math.min(lanes, 8) / 2);
  // Packing can read the rearranged loads, which lie in the order that it needs. A lone weight must not grow by that.
  const grows = factor.expr.kind === 'load' && rearranged.some((part) => !fillsWords(part, candidate));
  const sources = grows || isPrepackable(factor) ? [] : rearranged;
  const computing = sources.length > 0 ? read : operandCycles(factor, candidate, true) + Math.min(waiting, CYCLES.miss);
  const perVector = computing + CYCLES.packedStore;
  const packing = isPrepackable(factor) ? 0 : vectors * perVector + 10 * CYCLES.loop;
  if (isProduct && uses * read > uses * load + packing)
    return { isPacked: true, rearranged: sources, read: load, packing };
  return { isPacked: false, rearranged, read, packing: 0 };
}

/** Each lane of an uneven address takes a division for each digit. */
function unevenCycles({ loops, vector, tile }: Candidate): number {
  const digits = Math.max(0, ...[...loops.addresses.values()].map((address) => address.uneven?.digits.length ?? 0));
  return vector && extentOf(vector) > (tile.get(vector) ?? 1) ? digits * extentOf(vector) * CYCLES.position : 0;
}

export interface Estimate {
  readonly cycles: number;
  /** The factors for which packing pays. */
  readonly packed: readonly TileOperand[];
  /** Loads of params, within the factors, that are packed at bind time. A stored type stays as compact as it is. */
  readonly rearranged: readonly TileOperand[];
}

export function estimate({ factors, epilogue, store }: Work, candidate: Candidate): Estimate {
  const { loops, vector, lanes, tile } = candidate;
  const shapes = tileShapes(candidate);
  const terms = termCount(candidate);
  const supplies = factors.map((factor) => supplyOf(factor, factors.length > 1, candidate, shapes));
  const isAlongSum = vector !== undefined && loops.summed.includes(vector);
  const horizontal = isAlongSum ? CYCLES.horizontalSum * Math.log2(Math.max(4, lanes)) * slowdownOf(candidate) : 0;
  const scattering = scatteringCycles(store, candidate) / vectorsIn(shapes[0].counts);
  const finish = operandCycles(epilogue, candidate) + storeCycles(store, candidate) + horizontal + scattering;
  const chains = isAlongSum ? (tile.get(vector) as number) / lanes : 1;
  const latency = terms > MAX_STREAMS ? CYCLES.latency / Math.max(1, chains) : 0;
  const hiddenShare = isAlongSum && factors.length > 1 ? HIDDEN_VECTOR_LOAD_SHARE : HIDDEN_LOAD_SHARE;
  let cycles = supplies.reduce((total, { packing }) => total + packing, unevenCycles(candidate));
  for (const { counts, times } of shapes) {
    const fused = candidate.isPaired && (counts.get(vector as Index) as number) % 2 === 0 ? 2 : 1;
    const loading = factors.reduce((total, { loops: own }, at) => {
      const { read } = supplies[at];
      return total + (read * vectorsIn(counts, own)) / (own.has(vector as Index) && read === CYCLES.load ? fused : 1);
    }, 0);
    const arithmetic = (vectorsIn(counts) * CYCLES.multiplyAdd * slowdownOf(candidate)) / fused;
    const term = factors.length > 0 ? Math.max(latency, loading, arithmetic) + loading * hiddenShare : 0;
    cycles += times * (terms * term + vectorsIn(counts) * finish + CYCLES.loop * (1 + loops.summed.length));
  }
  const packed = factors.filter((_, at) => supplies[at].isPacked);
  return { cycles, packed, rearranged: supplies.flatMap(({ rearranged }) => rearranged) };
}

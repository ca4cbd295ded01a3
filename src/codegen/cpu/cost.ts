/** Estimates the cycles that a tiled kernel takes on a core with two 128-bit loads and two multiply-adds a cycle. */

import type { ElementType } from '../../base/dtype.js';
import { type Index, indicesOf } from '../../ir/index-map.js';
import { type Access, isAccess } from '../loop-nest.js';
import { type Address, type Loops, loopsMoving, strideOf } from '../schedule/strided.js';
import {
  extentOf,
  isFar,
  isPrepackable,
  isRearrangeable,
  MAX_STREAMS,
  type Tile,
  type TileOperand,
  unitLoop,
  volumeOf,
} from './operands.js';

const CYCLES = {
  load: 0.5,
  multiplyAdd: 0.5,
  instruction: 0.35,
  /** For each vector that is loaded or stored as part of a transposed block. */
  transposed: 1.3,
  /** For each lane that is loaded or stored on its own. */
  lane: 0.7,
  /** Working out and checking a position. */
  position: 2,
  /** A long sum cannot go faster than one dependent addition a term. */
  latency: 4,
  horizontalSum: 2.5,
  loop: 2,
  /** For each term of a sum that lands on a cache line far from the last. */
  farStride: 1.5,
};
const DECODE: Partial<Record<ElementType, number>> = { f16: 2, bf16: 0.35, i8: 0.7, i6: 2.8, i4: 2.5 };

export interface Candidate {
  readonly loops: Loops;
  readonly vector: Index | undefined;
  readonly vectorBytes: number;
  readonly lanes: number;
  readonly tile: Tile;
  /** Whether the engine will fuse the tile's vectors in pairs. */
  readonly isPaired: boolean;
}

function accessCycles(access: Access, { loops, vector, lanes, tile }: Candidate, canTranspose = false): number {
  const address = loops.addresses.get(access) as Address;
  const fixed = (DECODE[access.buffer.dtype] ?? 0) + address.irregular.length * CYCLES.position;
  if (!vector || !loopsMoving(address, loops.addresses).includes(vector)) return fixed + CYCLES.load;
  if (strideOf(address, vector) === 1) return fixed + CYCLES.load;
  const own = address.irregular.find(({ position }) => !isAccess(position) && indicesOf([position]).includes(vector));
  if (own?.stride === 1) return 2 * fixed + CYCLES.load;
  const across = unitLoop(address, vector);
  if (across && (canTranspose ? extentOf(across) : (tile.get(across) ?? 1)) >= Math.min(3, lanes))
    return fixed + CYCLES.transposed;
  return Math.min(lanes, extentOf(vector)) * (CYCLES.lane + (strideOf(address, vector) === 0 ? fixed : 0)) + fixed;
}

function operandCycles({ loads, instructions }: TileOperand, candidate: Candidate, canTranspose = false): number {
  return loads.reduce(
    (total, load) => total + accessCycles(load, candidate, canTranspose),
    instructions * CYCLES.instruction,
  );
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
    const parts = [
      [size, Math.floor(extentOf(loop) / size)],
      [extentOf(loop) % size, 1],
    ].filter(([count, times]) => count * times);
    shapes = shapes.flatMap((shape) =>
      parts.map(([count, times]) => ({
        counts: new Map(shape.counts).set(loop, loop === vector ? Math.ceil(count / lanes) : count),
        times: shape.times * times,
      })),
    );
  }
  return shapes;
}

function positions(counts: ReadonlyMap<Index, number>, loops?: ReadonlySet<Index>): number {
  let total = 1;
  for (const [loop, count] of counts) if (!loops || loops.has(loop)) total *= count;
  return total;
}

export interface Work {
  readonly factors: readonly TileOperand[];
  readonly epilogue: TileOperand;
  readonly store: Access;
}

/** How a factor is read: where it lies, from a packed copy, or rearranged at bind time in its own stored type. */
interface Supply {
  readonly way: 'inPlace' | 'packed' | 'rearranged';
  /** Cycles for each vector that a tile reads, and for all the packing. */
  readonly read: number;
  readonly packing: number;
}

/** The terms of the sum, counted in vectors if those run along it. */
function termCount({ loops: { summed }, vector, lanes }: Candidate): number {
  const share = vector && summed.includes(vector) ? Math.ceil(extentOf(vector) / lanes) / extentOf(vector) : 1;
  return volumeOf(summed) * share;
}

/** Only a product reuses what is packed, and only its blocks bound the scratch space. */
function supplyOf(factor: TileOperand, isProduct: boolean, candidate: Candidate, shapes: readonly TileShape[]): Supply {
  const { loops, vector, lanes } = candidate;
  const far = isFar(factor, loops) ? CYCLES.farStride / positions(shapes[0].counts, factor.loops) : 0;
  const inPlace = operandCycles(factor, candidate) + far;
  const decoding =
    isProduct && isRearrangeable(factor, loops) ? (DECODE[factor.loads[0].buffer.dtype] as number) : Infinity;
  const read = Math.min(inPlace, CYCLES.load + decoding);
  const uses =
    termCount(candidate) *
    shapes.reduce((total, { counts, times }) => total + times * positions(counts, factor.loops), 0);
  const vectors = volumeOf(factor.loops) / (vector && factor.loops.has(vector) ? lanes : lanes / 2);
  const packing = isPrepackable(factor)
    ? 0
    : vectors * (operandCycles(factor, candidate, true) + far + 1) + 10 * CYCLES.loop;
  if (isProduct && uses * read > uses * CYCLES.load + packing) return { way: 'packed', read: CYCLES.load, packing };
  return { way: read < inPlace ? 'rearranged' : 'inPlace', read, packing: 0 };
}

/** Each lane of an uneven address takes a division for each digit. */
function unevenCycles({ loops, vector, tile }: Candidate): number {
  const digits = Math.max(0, ...[...loops.addresses.values()].map((address) => address.uneven?.digits.length ?? 0));
  return vector && extentOf(vector) > (tile.get(vector) ?? 1) ? digits * extentOf(vector) * CYCLES.position : 0;
}

/** Also decides which factors to pack: those for which it pays. */
export function estimate(
  { factors, epilogue, store }: Work,
  candidate: Candidate,
): { cycles: number; packed: TileOperand[]; rearranged: TileOperand[] } {
  const { loops, vector, lanes, tile } = candidate;
  const [shapes, terms] = [tileShapes(candidate), termCount(candidate)];
  const supplies = factors.map((factor) => supplyOf(factor, factors.length > 1, candidate, shapes));
  const isAlongSum = vector !== undefined && loops.summed.includes(vector);
  const finish =
    operandCycles(epilogue, candidate) + accessCycles(store, candidate) + (isAlongSum ? CYCLES.horizontalSum : 0);
  const chains = isAlongSum ? (tile.get(vector) as number) / lanes : 1;
  const latency = terms > MAX_STREAMS ? CYCLES.latency / Math.max(1, chains) : 0;
  let cycles = supplies.reduce((total, { packing }) => total + packing, 0);
  for (const { counts, times } of shapes) {
    const fused = candidate.isPaired && (counts.get(vector as Index) as number) % 2 === 0 ? 2 : 1;
    const loading = factors.reduce((total, { loops: own }, at) => {
      const { read } = supplies[at];
      return total + (read * positions(counts, own)) / (own.has(vector as Index) && read === CYCLES.load ? fused : 1);
    }, 0);
    const arithmetic = (positions(counts) * CYCLES.multiplyAdd) / fused;
    const term = factors.length > 0 ? Math.max(latency, loading, arithmetic) + loading / 8 : 0;
    cycles += times * (terms * term + positions(counts) * finish + CYCLES.loop * (1 + loops.summed.length));
  }
  const supplied = (way: Supply['way']): TileOperand[] => factors.filter((_, at) => supplies[at].way === way);
  return { cycles: cycles + unevenCycles(candidate), packed: supplied('packed'), rearranged: supplied('rearranged') };
}

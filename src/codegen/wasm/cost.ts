/** Estimates the cycles that a tiled kernel takes on a core with two 128-bit loads and two multiply-adds a cycle. */
import { type Index, indicesOf, volume } from '../../ir/axis.js';
import { BYTES, type ElementType, isStoredType } from '../../ir/dtype.js';
import { hinted, product } from '../../ir/size.js';
import { type Access, type Expr, isAccess, loadsOf, subexpressions } from '../kernel.js';
import { type Address, type Loops, loopsMoving, loopsOfExpr, strideOf } from '../strided.js';
import { OP_COST } from './elementwise.js';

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

/** Strides of this many bytes defeat the prefetcher, once there are too many streams to follow each on its own. */
const FAR_BYTES = 256;
export const MAX_STREAMS = 16;

/** How many indices of each loop one tile covers. A loop that is missing has 1. */
export type Tile = ReadonlyMap<Index, number>;

export const extentOf = (loop: Index): number => Math.max(1, hinted(loop.size));
export const volumeOf = (loops: Iterable<Index>): number => Math.max(1, hinted(volume([...loops])));

/** An expression, as tiling sees it. */
export interface Operand {
  readonly expr: Expr;
  readonly loads: readonly Access[];
  readonly loops: ReadonlySet<Index>;
  /** Vector instructions, loads aside. */
  readonly instructions: number;
}

export function operandOf(expr: Expr, addresses: Loops['addresses']): Operand {
  let instructions = 0;
  for (const part of subexpressions(expr)) if (part.kind === 'apply') instructions += OP_COST[part.op];
  return { expr, loads: loadsOf(expr), loops: loopsOfExpr(expr, addresses), instructions };
}

/** Whether an operand can be packed once, at bind time, without growing as a Toeplitz matrix would. */
export function isPrepackable({ loads, loops }: Operand): boolean {
  const stored = loads.reduce((total, { buffer }) => total + hinted(product(buffer.shape)), 0);
  const isFixed = loads.every(({ buffer, at }) => buffer.isFixed && !isStoredType(buffer.dtype) && !at.some(isAccess));
  return isFixed && [...loops].every((loop) => typeof loop.size === 'number') && volumeOf(loops) <= stored;
}

/** Whether an operand is just a stored weight, which can be put in the tiles' order at bind time and stay compact. */
function isRearrangeable({ expr, loops }: Operand, { addresses }: Loops): boolean {
  if (expr.kind !== 'load' || !isStoredType(expr.access.buffer.dtype) || !expr.access.buffer.isFixed) return false;
  const isFixed = [...loops].every((loop) => typeof loop.size === 'number');
  const isRegular = (addresses.get(expr.access) as Address).irregular.length === 0;
  return isFixed && isRegular && loops.size > 0 && volumeOf(loops) <= hinted(product(expr.access.buffer.shape));
}

/** Whether the terms of the sum lie so far apart in an operand that each one waits on the cache. */
export function isFar({ loads }: Operand, { summed, addresses }: Loops): boolean {
  return loads.some((load) => {
    const isDistant = (loop: Index): boolean =>
      Math.abs(hinted(strideOf(addresses.get(load) as Address, loop))) * BYTES[load.buffer.dtype] >= FAR_BYTES;
    return summed.length > 0 && summed.every(isDistant) && volumeOf(summed) > MAX_STREAMS;
  });
}

/** The loop, other than the vector's, along which an address is contiguous. */
export function unitLoop(address: Address, vector: Index | undefined): Index | undefined {
  if (!vector || address.irregular.length > 0) return undefined;
  if (address.uneven?.loop !== vector && [0, 1].includes(strideOf(address, vector) as number)) return undefined;
  for (const [loop, stride] of address.strides) if (stride === 1) return loop;
  return undefined;
}

export interface Candidate {
  readonly loops: Loops;
  readonly vector: Index | undefined;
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

function operandCycles({ loads, instructions }: Operand, candidate: Candidate, canTranspose = false): number {
  return loads.reduce(
    (total, load) => total + accessCycles(load, candidate, canTranspose),
    instructions * CYCLES.instruction,
  );
}

/** Each shape of tile that the loops break into, ragged edges included, with how often it occurs. Counts are of vectors. */
function tileShapes({ loops, vector, lanes, tile }: Candidate): { counts: Map<Index, number>; times: number }[] {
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
  readonly factors: readonly Operand[];
  readonly epilogue: Operand;
  readonly store: Access;
}

/** Also decides which factors to pack: those for which it pays. */
export function estimate(
  { factors, epilogue, store }: Work,
  candidate: Candidate,
): { cycles: number; packed: Operand[]; rearranged: Operand[] } {
  const { loops, vector, lanes, tile } = candidate;
  const shapes = tileShapes(candidate);
  const isAlongSum = vector !== undefined && loops.summed.includes(vector);
  const vectorTerms = isAlongSum ? Math.ceil(extentOf(vector) / lanes) / extentOf(vector) : 1;
  const terms = volumeOf(loops.summed) * vectorTerms;
  const [packed, rearranged]: Operand[][] = [[], []];
  let cycles = 0;

  const reads = factors.map((factor) => {
    const far = isFar(factor, loops) ? CYCLES.farStride / positions(shapes[0].counts, factor.loops) : 0;
    const inPlace = operandCycles(factor, candidate) + far;
    const decoding =
      factors.length > 1 && isRearrangeable(factor, loops)
        ? (DECODE[factor.loads[0].buffer.dtype] as number)
        : Infinity;
    const direct = Math.min(inPlace, CYCLES.load + decoding);
    const uses =
      terms * shapes.reduce((total, { counts, times }) => total + times * positions(counts, factor.loops), 0);
    const vectors = volumeOf(factor.loops) / (vector && factor.loops.has(vector) ? lanes : lanes / 2);
    const packing = isPrepackable(factor)
      ? 0
      : vectors * (operandCycles(factor, candidate, true) + far + 1) + 10 * CYCLES.loop;
    // Only a product reuses what is packed, and only its blocks bound the scratch space.
    if (factors.length < 2 || uses * direct <= uses * CYCLES.load + packing) {
      if (direct < inPlace) rearranged.push(factor);
      return direct;
    }
    packed.push(factor);
    cycles += packing;
    return CYCLES.load;
  });

  const finish =
    operandCycles(epilogue, candidate) + accessCycles(store, candidate) + (isAlongSum ? CYCLES.horizontalSum : 0);
  const chains = isAlongSum ? (tile.get(vector) as number) / lanes : 1;
  const latency = terms > MAX_STREAMS ? CYCLES.latency / Math.max(1, chains) : 0;
  for (const { counts, times } of shapes) {
    const fused = candidate.isPaired && (counts.get(vector as Index) as number) % 2 === 0 ? 2 : 1;
    const loading = factors.reduce(
      (total, { loops: own }, at) =>
        total +
        (reads[at] * positions(counts, own)) / (own.has(vector as Index) && reads[at] === CYCLES.load ? fused : 1),
      0,
    );
    const term =
      factors.length > 0
        ? Math.max(latency, loading, (positions(counts) * CYCLES.multiplyAdd) / fused) + loading / 8
        : 0;
    cycles += times * (terms * term + positions(counts) * finish + CYCLES.loop * (1 + loops.summed.length));
  }
  // Each lane of an uneven address takes a division for each digit.
  const digits = Math.max(0, ...[...loops.addresses.values()].map((address) => address.uneven?.digits.length ?? 0));
  if (vector && extentOf(vector) > (tile.get(vector) ?? 1)) cycles += digits * extentOf(vector) * CYCLES.position;
  return { cycles, packed, rearranged };
}

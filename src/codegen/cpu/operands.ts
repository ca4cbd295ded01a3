/** A nest's loops and operands, as tiling sees them. */

import { BYTES, type ElementType, isStoredType } from '../../base/dtype.js';
import { type Index, volume } from '../../ir/index-map.js';
import { hinted, product } from '../../ir/size.js';
import { type Access, type Expr, isAccess, loadsOf, subexpressions } from '../loop-nest.js';
import { type Address, type Loops, loopsOfExpr, strideOf } from '../schedule/strided.js';
import { OP_COST } from './emit/elementwise.js';

/** Strides of this many bytes defeat the prefetcher, once there are too many streams to follow each on its own. */
const FAR_BYTES = 256;
export const MAX_STREAMS = 16;
/** A shorter row is not worth copying by vectors. */
const MIN_ROW = 8;

/** How many indices of each loop one tile covers. A loop that is missing has 1. */
export type Tile = ReadonlyMap<Index, number>;

export const extentOf = (loop: Index): number => Math.max(1, hinted(loop.size));
export const hasFixedSize = (loop: Index): boolean => typeof loop.size === 'number';
export const volumeOf = (loops: Iterable<Index>): number => Math.max(1, hinted(volume([...loops])));

/** The loops in their order, but for the one that vectors run along, which goes innermost. */
export function vectorLast(loops: readonly Index[], vector: Index | undefined): Index[] {
  return loops.toSorted((a, b) => Number(a === vector) - Number(b === vector));
}

export interface TileOperand {
  readonly expr: Expr;
  readonly loads: readonly Access[];
  readonly loops: ReadonlySet<Index>;
  /** Vector instructions, loads aside. */
  readonly instructions: number;
}

export function operandOf(expr: Expr, addresses: Loops['addresses']): TileOperand {
  let instructions = 0;
  for (const part of subexpressions(expr)) if (part.kind === 'apply') instructions += OP_COST[part.op];
  return { expr, loads: loadsOf(expr), loops: loopsOfExpr(expr, addresses), instructions };
}

/** Which factors of a product read a loop. Loops of one role are its rows, its columns, or (read by both) its batch. */
export type Role = 'first' | 'second' | 'both' | 'neither';

export function roleOf(loop: Index, [first, second]: readonly TileOperand[]): Role {
  if (first?.loops.has(loop)) return second?.loops.has(loop) ? 'both' : 'first';
  return second?.loops.has(loop) ? 'second' : 'neither';
}

/** The elements of the buffers that some loads read. */
export const storedElements = (loads: readonly Access[]): number =>
  loads.reduce((total, { buffer }) => total + hinted(product(buffer.shape)), 0);

/** Whether an operand can be packed once, at bind time, without growing as a Toeplitz matrix would. */
export function isPrepackable({ loads, loops }: TileOperand): boolean {
  const isFixed = loads.every(({ buffer, at }) => buffer.isFixed && !isStoredType(buffer.dtype) && !at.some(isAccess));
  return isFixed && [...loops].every(hasFixedSize) && volumeOf(loops) <= storedElements(loads);
}

/** Each load of an operand, as an operand of its own. */
export function loadOperands(operand: TileOperand, { addresses }: Loops): TileOperand[] {
  if (operand.expr.kind === 'load') return [{ ...operand }];
  return [...subexpressions(operand.expr)].flatMap((part) => (part.kind === 'load' ? operandOf(part, addresses) : []));
}

export const bitsOf = (type: ElementType): number => 8 * BYTES[type];

/** How many elements of a stored type one 32-bit word holds: see `emit/interleaved.ts`. */
export const slotsOf = (type: ElementType): number => Math.floor(32 / bitsOf(type));

/** Whether an operand is just a stored weight, which can be put in the tiles' order at bind time and stay compact. */
export function isRearrangeable({ expr, loops }: TileOperand, { addresses }: Loops): boolean {
  if (expr.kind !== 'load' || !isStoredType(expr.access.buffer.dtype) || !expr.access.buffer.isFixed) return false;
  const isFixed = [...loops].every(hasFixedSize);
  const isRegular = (addresses.get(expr.access) as Address).irregular.length === 0;
  return isFixed && isRegular && loops.size > 0 && volumeOf(loops) <= hinted(product(expr.access.buffer.shape));
}

/** Whether the terms of the sum lie so far apart in an operand that each one waits on the cache. */
export function isFar({ loads }: TileOperand, { summed, addresses }: Loops): boolean {
  return loads.some((load) => {
    const isDistant = (loop: Index): boolean =>
      Math.abs(hinted(strideOf(addresses.get(load) as Address, loop))) * BYTES[load.buffer.dtype] >= FAR_BYTES;
    return summed.length > 0 && summed.every(isDistant) && volumeOf(summed) > MAX_STREAMS;
  });
}

/** Whether a factor is broadcast to the lanes, and its terms lie side by side. It is then packed with no transposing. */
export function isRowMajor(
  { loads, loops: own }: TileOperand,
  { summed, addresses }: Loops,
  vector: Index | undefined,
): boolean {
  const innermost = summed.at(-1);
  if (!vector || own.has(vector) || !innermost || extentOf(innermost) < MIN_ROW) return false;
  return loads.some((load) => strideOf(addresses.get(load) as Address, innermost) === 1);
}

/** The loop, other than the vector's, along which an address is contiguous. */
export function unitLoop(address: Address, vector: Index | undefined): Index | undefined {
  if (!vector || address.irregular.length > 0) return undefined;
  if (address.uneven?.loop !== vector && [0, 1].includes(strideOf(address, vector) as number)) return undefined;
  for (const [loop, stride] of address.strides) if (stride === 1) return loop;
  return undefined;
}

/** Whether vectors take every other element of an access, as they do the real parts of complex numbers. */
export function isAlternating(address: Address, vector: Index | undefined): boolean {
  return vector !== undefined && address.irregular.length === 0 && strideOf(address, vector) === 2;
}

/**
 * The summed loops of a block, outermost first. Innermost, a loop of two steps that is not unrolled spends a fifth of its
 * time on starting, so it changes places with a longer one.
 */
export function summedOrder({ summed }: Loops, vector: Index | undefined, tile: Tile): Index[] {
  const order = vectorLast(summed, vector);
  const [outer, inner] = order.slice(-2);
  const swaps = inner?.size === 2 && inner !== vector && !tile.has(inner) && extentOf(outer) > inner.size;
  return swaps ? order.toSpliced(-2, 2, inner, outer) : order;
}

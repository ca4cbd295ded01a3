/**
 * How the elements that some loops reach lie in memory. A *run* is a stretch of neighboring cache lines. The processor
 * fetches ahead within a run, and waits at the start of each; and a run shorter than a line wastes the rest of it.
 * Eight rows of a row-major matrix are eight runs, or one if the rows are whole.
 */
import { BYTES } from '../../base/dtype.js';
import type { Index } from '../../ir/index-map.js';
import { hinted } from '../../ir/size.js';
import type { Buffer } from '../loop-nest.js';
import type { Address } from '../schedule/strided.js';
import { extentOf } from './operands.js';

export const CACHE_LINE = 64;
const MAX_GAP = 3 * CACHE_LINE;
/** The caches of one core, as small as they are on current processors. */
export const L1_BYTES = 1 << 15;
export const L2_BYTES = 1 << 20;

/** A loop, or one of the loops that were joined into it. `below` is how many of the loop's indices one step of it takes. */
interface Digit {
  readonly loop: Index;
  readonly below: number;
  readonly size: number;
  /** In bytes. */
  readonly stride: number;
}

/** From the nearest to the farthest. */
function digitsOf({ strides, uneven }: Address, { dtype }: Buffer): Digit[] {
  const digits: Digit[] = [];
  for (const [loop, stride] of strides)
    digits.push({ loop, below: 1, size: extentOf(loop), stride: Math.abs(hinted(stride)) * BYTES[dtype] });
  let below = 1;
  for (const { size, stride } of uneven?.digits.toReversed() ?? []) {
    digits.push({ loop: uneven?.loop as Index, below, size, stride: Math.abs(hinted(stride)) * BYTES[dtype] });
    below *= size;
  }
  return digits.filter(({ stride }) => stride > 0).sort((a, b) => a.stride - b.stride);
}

/** What an access touches: how many runs, and how many cache lines beyond those that its elements would fill. */
export interface Footprint {
  readonly runs: number;
  readonly wastedLines: number;
}

/** While each loop covers `extent` indices. A gap of a few lines does not end a run. */
export function footprintOf(address: Address, buffer: Buffer, extent: (loop: Index) => number): Footprint {
  let elements = 1;
  let runs = 1;
  let runBytes: number = BYTES[buffer.dtype];
  let pieces = 1;
  let pieceBytes = runBytes;
  for (const { loop, below, size, stride } of digitsOf(address, buffer)) {
    const count = Math.min(size, Math.ceil(extent(loop) / below));
    elements *= count;
    if (stride < runBytes + MAX_GAP) runBytes += (count - 1) * stride;
    else runs *= count;
    if (stride < pieceBytes + CACHE_LINE) pieceBytes += (count - 1) * stride;
    else pieces *= count;
  }
  const touched = pieces * Math.max(pieceBytes, CACHE_LINE);
  return { runs, wastedLines: Math.max(0, touched - elements * BYTES[buffer.dtype]) / CACHE_LINE };
}

/** Raises `extents` to what each loop must cover for the runs of an access to be this many bytes long. */
export function coverRuns(address: Address, buffer: Buffer, bytes: number, extents: Map<Index, number>): void {
  let length: number = BYTES[buffer.dtype];
  for (const { loop, below, size, stride } of digitsOf(address, buffer)) {
    if (length >= bytes || stride > Math.max(length, CACHE_LINE)) return;
    const count = Math.min(size, Math.ceil(bytes / stride));
    extents.set(loop, Math.max(extents.get(loop) ?? 1, count * below));
    length += (count - 1) * stride;
  }
}

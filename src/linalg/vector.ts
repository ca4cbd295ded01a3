/** Loops over runs of an array. They take offsets, since making a subarray costs more than a short loop. */

import { allocate } from '../base/tensor.js';

const SLAB_BYTES = 1 << 16;
/** Larger arrays get a buffer of their own. */
const MAX_SHARED_BYTES = SLAB_BYTES / 8;
let slab = new ArrayBuffer(0);
let slabUsed = 0;

/** Short arrays are cut from a shared buffer, since making buffers would be most of the cost of a small matrix. */
export function zeros(length: number): Float64Array {
  const bytes = Float64Array.BYTES_PER_ELEMENT * length;
  if (bytes > MAX_SHARED_BYTES) return allocate('f64', [length]) as Float64Array;
  if (slabUsed + bytes > slab.byteLength) {
    slab = new ArrayBuffer(SLAB_BYTES);
    slabUsed = 0;
  }
  slabUsed += bytes;
  return new Float64Array(slab, slabUsed - bytes, length);
}

/** Whether x is known to fill a buffer of its own. A short array is not asked, since it is quickly copied. */
export function ownsBuffer(x: Float64Array): boolean {
  return x.byteLength > MAX_SHARED_BYTES && x.byteLength === x.buffer.byteLength;
}

export function clone(x: Float64Array): Float64Array {
  const result = zeros(x.length);
  result.set(x);
  return result;
}

/** Longer sums are halved, so that rounding grows with the logarithm of the length. */
const PAIRWISE = 1024;

export function dot(x: Float64Array, xAt: number, y: Float64Array, yAt: number, length: number): number {
  if (length > PAIRWISE) {
    const half = length >> 1;
    return dot(x, xAt, y, yAt, half) + dot(x, xAt + half, y, yAt + half, length - half);
  }
  let even = 0;
  let odd = 0;
  let i = 0;
  for (; i + 3 < length; i += 4) {
    even += x[xAt + i] * y[yAt + i] + x[xAt + i + 2] * y[yAt + i + 2];
    odd += x[xAt + i + 1] * y[yAt + i + 1] + x[xAt + i + 3] * y[yAt + i + 3];
  }
  for (; i < length; i++) even += x[xAt + i] * y[yAt + i];
  return even + odd;
}

/** y += factor x */
export function axpy(factor: number, x: Float64Array, xAt: number, y: Float64Array, yAt: number, length: number): void {
  if (factor === 0) return;
  let i = 0;
  for (; i + 3 < length; i += 4) {
    y[yAt + i] += factor * x[xAt + i];
    y[yAt + i + 1] += factor * x[xAt + i + 1];
    y[yAt + i + 2] += factor * x[xAt + i + 2];
    y[yAt + i + 3] += factor * x[xAt + i + 3];
  }
  for (; i < length; i++) y[yAt + i] += factor * x[xAt + i];
}

export function scale(factor: number, x: Float64Array, at = 0, length = x.length): void {
  if (factor !== 1) for (let i = at; i < at + length; i++) x[i] *= factor;
}

/** Unlike scaling by the reciprocal, this cannot overflow on a tiny divisor. */
export function divide(divisor: number, x: Float64Array, at = 0, length = x.length): void {
  for (let i = at; i < at + length; i++) x[i] /= divisor;
}

/** NaN if any entry is. */
export function maxAbs(x: Float64Array, at = 0, length = x.length): number {
  let largest = 0;
  for (let i = at; i < at + length; i++) {
    const size = Math.abs(x[i]);
    if (size <= largest) continue;
    if (Number.isNaN(size)) return size;
    largest = size;
  }
  return largest;
}

/** A smaller sum of squares may have lost terms to underflow. */
const MIN_SQUARES = 1e-280;

/** As `Math.hypot`, which is several times slower. */
export function hypot(x: number, y: number): number {
  const squares = x * x + y * y;
  return squares > MIN_SQUARES && squares < Infinity ? Math.sqrt(squares) : Math.hypot(x, y);
}

/** The Euclidean norm, whether or not the squares are in range. */
export function norm(x: Float64Array, at = 0, length = x.length): number {
  const squares = dot(x, at, x, at, length);
  if (squares > MIN_SQUARES && squares < Infinity) return Math.sqrt(squares);
  const largest = maxAbs(x, at, length);
  if (largest === 0) return 0;
  const scaled = x.slice(at, at + length);
  divide(largest, scaled);
  return largest * Math.sqrt(dot(scaled, 0, scaled, 0, length));
}

/** Magnitudes that differ by less than this fraction are tied. */
const TIE = 1e-8;

/** Of the first entry of largest magnitude. Near ties count as ties, so that rounding does not decide. */
export function leadingPosition(x: Float64Array, at = 0, length = x.length): number {
  const threshold = maxAbs(x, at, length) * (1 - TIE);
  let i = at;
  while (Math.abs(x[i]) < threshold) i++;
  return i;
}

/**
 * The values and vectors of a small band, by implicitly shifted QR steps (Golub and Van Loan, Matrix Computations,
 * sections 8.3 and 8.6). A step starts a rotation at the top of the band and chases the entry that it creates down and
 * out of it. That drives the last off-diagonal entry to zero, in about two steps, and so splits off one value.
 *
 * These finish `small-spectra.ts`, and are the leaves of divide and conquer.
 */
import { leadingRows, type Matrix, rotateRows, scaleRow, swapRows } from './matrix.js';
import type { Keep, SpectralFactors } from './merge.js';
import { divide, maxAbs, scale } from './vector.js';

/** The band is scaled to 1, and entries up to this count as zero. */
const NEGLIGIBLE = Number.EPSILON / 2;
/** A pair this short needs no rotation, and its squares would underflow. */
const MIN_RADIUS = 1e-140;

/** The rotation that `aim` has found. It is shared, since making an object for each would cost more than its use. */
const turn = { cosine: NaN, sine: NaN };

/** Finds the rotation that takes (x, z) to (r, 0), and returns r. */
function aim(x: number, z: number): number {
  const radius = Math.sqrt(x * x + z * z);
  const isNull = radius < MIN_RADIUS;
  turn.cosine = isNull ? 1 : x / radius;
  turn.sine = isNull ? 0 : z / radius;
  return isNull ? x : radius;
}

/** Wilkinson's shift: the eigenvalue of [[a, b], [b, c]] that is nearer to c. b is not zero. */
function shiftFor(a: number, b: number, c: number): number {
  const half = (a - c) / 2;
  const root = Math.sqrt(half * half + b * b);
  return c - (b * b) / (half < 0 ? half - root : half + root);
}

/** The first row of the block that ends at `high` and whose off-diagonal has no zero. */
function blockStart(e: Float64Array, high: number): number {
  let low = high;
  while (low > 0 && Math.abs(e[low - 1]) > NEGLIGIBLE) low--;
  if (low > 0) e[low - 1] = 0;
  return low;
}

/** Each rotation is applied as it is found, so the processor has work while it waits for the next square root. */
function symmetricStep(d: Float64Array, e: Float64Array, low: number, high: number, vectors: Matrix): void {
  let x = d[low] - shiftFor(d[high - 1], e[high - 1], d[high]);
  let bulge = e[low];
  for (let k = low; k < high; k++) {
    const radius = aim(x, bulge);
    const { cosine, sine } = turn;
    if (k > low) e[k - 1] = radius;
    const mixed = sine * (d[k + 1] - d[k]) + 2 * cosine * e[k];
    d[k] += sine * mixed;
    d[k + 1] -= sine * mixed;
    x = cosine * mixed - e[k];
    e[k] = x;
    bulge = sine * e[k + 1];
    e[k + 1] *= cosine;
    rotateRows(vectors, k, k + 1, cosine, sine);
  }
}

/** The symmetric step for B^T B, made on B itself by rotations from the right and the left by turns. */
function singularStep(d: Float64Array, e: Float64Array, low: number, high: number, left: Matrix, right: Matrix): void {
  const above = high - 1 > low ? e[high - 2] : 0;
  const shift = shiftFor(d[high - 1] ** 2 + above ** 2, d[high - 1] * e[high - 1], d[high] ** 2 + e[high - 1] ** 2);
  let x = d[low] ** 2 - shift;
  let bulge = d[low] * e[low];
  for (let k = low; k < high; k++) {
    const radius = aim(x, bulge);
    if (k > low) e[k - 1] = radius;
    x = turn.cosine * d[k] + turn.sine * e[k];
    e[k] = turn.cosine * e[k] - turn.sine * d[k];
    bulge = turn.sine * d[k + 1];
    d[k + 1] *= turn.cosine;
    rotateRows(right, k, k + 1, turn.cosine, turn.sine);

    d[k] = aim(x, bulge);
    x = turn.cosine * e[k] + turn.sine * d[k + 1];
    d[k + 1] = turn.cosine * d[k + 1] - turn.sine * e[k];
    bulge = turn.sine * e[k + 1];
    e[k + 1] *= turn.cosine;
    rotateRows(left, k, k + 1, turn.cosine, turn.sine);
  }
  e[high - 1] = x;
}

/**
 * Where d[zero] counts as 0, removes the entry beside it: that in its row by rotations with each row down to `last`,
 * or, if `last` comes first, that in its column with each column back to there.
 */
function clearBeside(d: Float64Array, e: Float64Array, zero: number, last: number, vectors: Matrix): void {
  const direction = Math.sign(last - zero);
  const back = direction < 0 ? 1 : 0;
  let stray = e[zero - back];
  e[zero - back] = 0;
  for (let k = zero + direction; ; k += direction) {
    d[k] = aim(d[k], stray);
    rotateRows(vectors, k, zero, turn.cosine, turn.sine);
    if (k === last) return;
    stray = -turn.sine * e[k - back];
    e[k - back] *= turn.cosine;
  }
}

/** Scales a band to 1, and returns its size. */
function normalize(d: Float64Array, e: Float64Array): number {
  const size = Math.max(maxAbs(d), maxAbs(e)) || 1;
  divide(size, d);
  divide(size, e);
  return size;
}

/** The wanted values in descending order, at their true size, with their vectors. It sorts in place. */
function sorted({ values, left, right }: SpectralFactors, size: number, keep: Keep): SpectralFactors {
  for (let i = 0; i < values.length; i++) {
    let largest = i;
    for (let k = i + 1; k < values.length; k++) if (values[k] > values[largest]) largest = k;
    if (largest === i) continue;
    const value = values[largest];
    values[largest] = values[i];
    values[i] = value;
    swapRows(left, i, largest);
    swapRows(right, i, largest);
  }
  scale(size, values);
  const count = keep(values);
  if (count === values.length) return { values, left, right };
  return { values: values.subarray(0, count), left: leadingRows(left, count), right: leadingRows(right, count) };
}

/**
 * `start` has the diagonal as its values, and orthonormal rows, which are rotated, as its vectors.
 * e is as long, and ends in 0. Overwrites both.
 */
export function symmetricByQr(start: SpectralFactors, e: Float64Array, keep: Keep): SpectralFactors {
  const { values: d, right } = start;
  const size = normalize(d, e);
  for (let high = d.length - 1; high > 0; ) {
    const low = blockStart(e, high);
    if (low === high) high--;
    else symmetricStep(d, e, low, high, right);
  }
  return sorted(start, size, keep);
}

/** The same for an upper bidiagonal band. If `right` has a row to spare, the last of e is in one more column. */
export function singularByQr(start: SpectralFactors, e: Float64Array, keep: Keep): SpectralFactors {
  const { values: d, left, right } = start;
  const size = normalize(d, e);
  if (right.rows > d.length) clearBeside(d, e, d.length, 0, right);
  for (let high = d.length - 1; high > 0; ) {
    const low = blockStart(e, high);
    let zero = low;
    while (zero <= high && Math.abs(d[zero]) > NEGLIGIBLE) zero++;
    if (low === high) high--;
    else if (zero > high) singularStep(d, e, low, high, left, right);
    else {
      d[zero] = 0;
      if (zero < high) clearBeside(d, e, zero, high, left);
      else clearBeside(d, e, zero, low, right);
    }
  }
  for (let i = 0; i < d.length; i++) {
    if (d[i] < 0) scaleRow(-1, right, i);
    d[i] = Math.abs(d[i]);
  }
  return sorted(start, size, keep);
}

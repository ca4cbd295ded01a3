/**
 * The values and vectors of a small band, by implicitly shifted QR steps (Golub and Van Loan, Matrix Computations,
 * sections 8.3 and 8.6). A step starts a rotation at the top of the band and chases the entry that it creates down and
 * out of it. That drives the last off-diagonal entry to zero, in about two steps, and so splits off one value.
 *
 * These are the leaves of divide and conquer, whose merges cost more than they save on a small band.
 */
import { at, type Matrix, rotateRows, scaleRow, selectRows, view } from './matrix.js';
import type { Keep, SpectralFactors } from './merge.js';
import { divide, maxAbs, zeros } from './vector.js';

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

/** The rotations of one step, each of a row of vectors with the next. */
class Rotations {
  private readonly cosines: Float64Array;
  private readonly sines: Float64Array;

  constructor(private readonly vectors: Matrix) {
    this.cosines = zeros(vectors.rows);
    this.sines = zeros(vectors.rows);
  }

  /** Takes `turn` as the rotation of this row. */
  record(row: number): void {
    this.cosines[row] = turn.cosine;
    this.sines[row] = turn.sine;
  }

  /** Goes down four columns at a time, so that each entry is read and written once. */
  apply(low: number, high: number): void {
    const { cosines, sines, vectors } = this;
    const { data, columns, stride } = vectors;
    const blocked = columns - (columns % 4);
    for (let column = 0; column < blocked; column += 4) {
      let here = at(vectors, low, column);
      let x0 = data[here];
      let x1 = data[here + 1];
      let x2 = data[here + 2];
      let x3 = data[here + 3];
      for (let k = low; k < high; k++, here += stride) {
        const cosine = cosines[k];
        const sine = sines[k];
        const y0 = data[here + stride];
        const y1 = data[here + stride + 1];
        const y2 = data[here + stride + 2];
        const y3 = data[here + stride + 3];
        data[here] = cosine * x0 + sine * y0;
        data[here + 1] = cosine * x1 + sine * y1;
        data[here + 2] = cosine * x2 + sine * y2;
        data[here + 3] = cosine * x3 + sine * y3;
        x0 = cosine * y0 - sine * x0;
        x1 = cosine * y1 - sine * x1;
        x2 = cosine * y2 - sine * x2;
        x3 = cosine * y3 - sine * x3;
      }
      data[here] = x0;
      data[here + 1] = x1;
      data[here + 2] = x2;
      data[here + 3] = x3;
    }
    if (blocked === columns) return;
    const rest = view(vectors, 0, blocked);
    for (let k = low; k < high; k++) rotateRows(rest, k, k + 1, cosines[k], sines[k]);
  }
}

/** Wilkinson's shift: the eigenvalue of [[a, b], [b, c]] that is nearer to c. b is not zero. */
function shiftFor(a: number, b: number, c: number): number {
  const half = (a - c) / 2;
  const root = Math.sqrt(half * half + b * b);
  return c - (b * b) / (half < 0 ? half - root : half + root);
}

/** Calls `step` on the last block whose off-diagonal has no zero, from `low` to `high`, until there is none. */
function splitAll(e: Float64Array, size: number, step: (low: number, high: number) => void): void {
  let high = size - 1;
  while (high > 0) {
    let low = high;
    while (low > 0 && Math.abs(e[low - 1]) > NEGLIGIBLE) low--;
    if (low > 0) e[low - 1] = 0;
    if (low === high) high--;
    else step(low, high);
  }
}

function symmetricStep(d: Float64Array, e: Float64Array, low: number, high: number, rotations: Rotations): void {
  let x = d[low] - shiftFor(d[high - 1], e[high - 1], d[high]);
  let bulge = e[low];
  for (let k = low; k < high; k++) {
    const radius = aim(x, bulge);
    const { cosine, sine } = turn;
    if (k > low) e[k - 1] = radius;
    const mixed = sine * (d[k + 1] - d[k]) + 2 * cosine * e[k];
    d[k] += sine * mixed;
    d[k + 1] -= sine * mixed;
    e[k] = cosine * mixed - e[k];
    x = e[k];
    bulge = sine * e[k + 1];
    e[k + 1] *= cosine;
    rotations.record(k);
  }
  rotations.apply(low, high);
}

/** The symmetric step for B^T B, made on B itself by rotations from the right and the left by turns. */
function singularStep(
  d: Float64Array,
  e: Float64Array,
  low: number,
  high: number,
  left: Rotations,
  right: Rotations,
): void {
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
    right.record(k);

    d[k] = aim(x, bulge);
    x = turn.cosine * e[k] + turn.sine * d[k + 1];
    d[k + 1] = turn.cosine * d[k + 1] - turn.sine * e[k];
    bulge = turn.sine * e[k + 1];
    e[k + 1] *= turn.cosine;
    left.record(k);
  }
  e[high - 1] = x;
  left.apply(low, high);
  right.apply(low, high);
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

/** The wanted values in descending order, at their true size, with their vectors. A null vector stays last. */
function sorted({ values, left, right }: SpectralFactors, size: number, keep: Keep): SpectralFactors {
  const order: number[] = [];
  for (let i = 0; i < values.length; i++) order.push(i);
  order.sort((a, b) => values[b] - values[a]);
  const all = zeros(order.length);
  for (let i = 0; i < all.length; i++) all[i] = values[order[i]] * size;
  order.splice(keep(all));
  const rightRows = right.rows > values.length ? [...order, values.length] : order;
  return { values: all.subarray(0, order.length), left: selectRows(left, order), right: selectRows(right, rightRows) };
}

/**
 * `start` has the diagonal as its values, and identities as its vectors. e is as long, and ends in 0. Overwrites both.
 */
export function symmetricByQr(start: SpectralFactors, e: Float64Array, keep: Keep): SpectralFactors {
  const { values: d, right } = start;
  const size = normalize(d, e);
  const rotations = new Rotations(right);
  splitAll(e, d.length, (low, high) => symmetricStep(d, e, low, high, rotations));
  return sorted(start, size, keep);
}

/** The same for an upper bidiagonal band. If `right` has a row to spare, the last of e is in one more column. */
export function singularByQr(start: SpectralFactors, e: Float64Array, keep: Keep): SpectralFactors {
  const { values: d, left, right } = start;
  const size = normalize(d, e);
  if (right.rows > d.length) clearBeside(d, e, d.length, 0, right);
  const onLeft = new Rotations(left);
  const onRight = new Rotations(right);
  splitAll(e, d.length, (low, high) => {
    let zero = low;
    while (zero <= high && Math.abs(d[zero]) > NEGLIGIBLE) zero++;
    if (zero > high) singularStep(d, e, low, high, onLeft, onRight);
    else {
      d[zero] = 0;
      if (zero < high) clearBeside(d, e, zero, high, left);
      else clearBeside(d, e, zero, low, right);
    }
  });
  for (let i = 0; i < d.length; i++) {
    if (d[i] < 0) scaleRow(-1, right, i);
    d[i] = Math.abs(d[i]);
  }
  return sorted(start, size, keep);
}

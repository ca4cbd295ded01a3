/**
 * Keeps work on long trains within the range of floats. A product of 600 cores of norm 4 is 1e361, so every sweep holds
 * its numbers near 1 and counts powers of two beside them, which is exact.
 *
 * Each position along a bond has an exponent of its own. In a sum of two trains, one term may be far smaller than the
 * other halfway along and catch up later, and a common exponent would lose it.
 */
import { EinloomError } from '../base/errors.js';
import { elementCount, type Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { qr } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { abs, mul } from '../ops/elementwise.js';
import { transpose } from '../ops/rearrange.js';
import { max } from '../ops/reduce.js';
import type { RescaledTensor } from '../runtime/rescale.js';
import { fused } from '../runtime/trace/lift.js';
import { viewed } from './diagram.js';

/** A tensor whose slices along one axis are each times 2 to an exponent. That of a slice of zeros is -Infinity. */
export interface ScaledSlices {
  readonly values: Tensor;
  readonly exponents: readonly number[];
}

/** Powers of two up to this, and their reciprocals, are normal numbers in f64. */
const MAX_EXPONENT = 1022;

export const UNIT: ScaledSlices = { values: { data: Float64Array.of(1), shape: [1, 1] }, exponents: [0] };

function exponentOf(magnitude: number): number {
  if (magnitude === 0) return -Infinity;
  return Math.min(Math.max(Math.round(Math.log2(magnitude)), -MAX_EXPONENT), MAX_EXPONENT);
}

const greatest = (exponents: readonly number[]): number => exponents.reduce((a, b) => Math.max(a, b), -Infinity);

/** The exponents of the largest magnitudes over some axes; all of them by default. */
function peakExponents(x: Tensor, axis?: number): number[] {
  const [peaks] = fused(`peaks ${axis}`, [x], (values) => [max(abs(values), { axis })]);
  return Array.from(peaks.data, exponentOf);
}

/** Those that are not finite belong to slices of zeros, and give 0. */
function powersOfTwo(exponents: readonly number[], shape: number[]): Tensor {
  return { data: Float64Array.from(exponents, (power) => (Number.isFinite(power) ? 2 ** power : 0)), shape };
}

/** A core as `[r, n, r']`, whatever axes it has between its bonds. */
const withOneMode = (core: Tensor): Tensor =>
  viewed(core, [core.shape[0], elementCount(core.shape.slice(1, -1)), core.shape[core.shape.length - 1]]);

/** Moves the exponents of a core's right bond to its left one, and leaves its largest entries near 1. */
export function pullThrough(core: Tensor, right: readonly number[]): ScaledSlices {
  const values = withOneMode(core);
  const [rows, , columns] = values.shape;
  const sizes = peakExponents(values, 1).map((peak, at) => peak + right[at % columns]);
  const exponents = Array.from({ length: rows }, (_, row) => greatest(sizes.slice(row * columns, (row + 1) * columns)));
  const shifts = sizes.map((size, at) =>
    size === -Infinity ? size : right[at % columns] - exponents[Math.floor(at / columns)],
  );
  return { values: mul(values, powersOfTwo(shifts, [rows, 1, columns])), exponents };
}

/** The same matrix with the largest entry of each row (axis 0) or column (axis 1) near 1. */
export function normalizedAlong(axis: 0 | 1, { values, exponents }: ScaledSlices): ScaledSlices {
  const peaks = peakExponents(values, 1 - axis);
  const shifts = peaks.map((peak) => -peak);
  return {
    values: mul(values, powersOfTwo(shifts, values.shape.with(1 - axis, 1))),
    exponents: exponents.map((exponent, at) => exponent + peaks[at]),
  };
}

/** A train as its norm, which is a scalar, times cores `[r, n r']` with orthonormal rows. By QR from the right. */
export function orthogonalized(cores: readonly Tensor[]): { rows: Tensor[]; norm: ScaledSlices } {
  const rows: Tensor[] = [];
  let carried = UNIT;
  for (const core of cores.toReversed()) {
    const { values, exponents } = pullThrough(core, carried.exponents);
    const joined = einsum('aib,bc->ica', values, carried.values);
    const [size, right, left] = joined.shape;
    const { q, r } = qr(viewed(joined, [size * right, left]));
    rows.push(transpose(q));
    carried = normalizedAlong(0, { values: transpose(r), exponents });
  }
  return { rows: rows.reverse(), norm: { ...carried, values: viewed(abs(carried.values), [1]) } };
}

/** Multiplies a train by 2 to the `exponent`, in whole shares that are as equal as can be. */
export function spread(caller: string, cores: readonly Tensor[], exponent: number): Tensor[] {
  if (exponent === -Infinity) return cores.map((core) => mul(core, 0));
  const share = exponent / cores.length;
  if (Math.abs(share) > MAX_EXPONENT) {
    throw new EinloomError(
      'dtype',
      `${caller}: each core would be near 2^${Math.round(share)}, which f64 cannot hold.`,
    );
  }
  return cores.map((core, at) => mul(core, 2 ** (Math.round(share * (at + 1)) - Math.round(share * at))));
}

/** A train as 2 to an exponent, times cores whose largest entries are near 1. */
export function unitCores(cores: readonly Tensor[]): { cores: Tensor[]; exponent: number } {
  const peaks = cores.map((core) => peakExponents(core)[0]);
  return { cores: cores.map((core, at) => mul(core, powersOfTwo([-peaks[at]], []))), exponent: sumOf(peaks) };
}

/** A vector with one scale for all its entries, as `einsum` gives with `rescale`. */
export function withLogScale({ values, exponents }: ScaledSlices): RescaledTensor {
  const top = greatest(exponents);
  const shifts = exponents.map((exponent) => exponent - top);
  return { ...mul(values, powersOfTwo(shifts, values.shape)), logScale: top === -Infinity ? 0 : top * Math.LN2 };
}

/** A vector as plain numbers. It is an error if the largest of them is beyond the range of f64. */
export function inRange(caller: string, { values, exponents }: ScaledSlices): Tensor {
  const top = greatest(exponents);
  if (top === -Infinity || Math.abs(top) <= MAX_EXPONENT) return mul(values, powersOfTwo(exponents, values.shape));
  const problem = `The result of ${caller} is near 1e${Math.round(top * Math.log10(2))}, which f64 cannot hold`;
  throw new EinloomError('dtype', `${problem}. Pass { rescale: true }.`);
}

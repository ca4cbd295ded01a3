/**
 * Rounds weights to few bits, and predicts what that costs.
 *
 * With a metric, rounding compensates its own error, as GPTQ does (Frantar et al., 2022). Along one axis the positions are
 * rounded in turn, and each takes up the errors of those before it, as far as their effects on the outputs are alike.
 * With the covariance `L D L^T` along that axis, what is left of a position's error counts `D`, and not the whole variance.
 * Within each position the same is done along a second axis, as in YAQA (Tseng et al., 2025), and the gains multiply.
 */

import { elementCount, type StoredTensor, type Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { cholesky } from '../linalg/index.js';
import { type Matrix, matrix, rowOf, transpose, view } from '../linalg/matrix.js';
import { subtractProduct } from '../linalg/products.js';
import { axpy } from '../linalg/vector.js';
import { toStored } from '../ops/stored.js';
import { ones } from '../ops/tensor.js';
import { lazyKernel } from '../runtime/sync.js';
import { type Labels, type Modes, without } from './diagram.js';
import { type Grid, greatestInteger, gridFor, integersOn, packed, valuesOn } from './grid.js';
import type { Metric } from './metric.js';
import { roundedScales } from './short-scales.js';
import { asTensor, gathered, offsetsOf } from './unfolding.js';

/** 32 leaves floats as they are, 16 is f16, and the others are integers with scales. */
export const BITS = [32, 16, 8, 6, 4] as const;
/** The precisions that the search can store a weight in. */
export type Bits = (typeof BITS)[number];

export interface Precision {
  readonly bits: Bits;
  /** The shape of the blocks that each have a scale. By default one serves the whole tensor. */
  readonly block?: readonly number[];
}

export interface Compensation {
  readonly label: string;
  /** The positions along that axis, from the one that matters least, which is rounded last. */
  readonly order: Int32Array;
  /** `L`, in that order. */
  readonly shares: Matrix;
  /** `D`, by position. */
  readonly variances: Float64Array;
}

/** So many positions are rounded between two products that pass their errors on. */
const PANEL = 32;
const MAX_F16 = 65504;

function compensationAlong(metric: Metric, label: string): Compensation {
  const whole = metric.variances(label);
  const { length } = whole;
  const order = Int32Array.from(whole.keys()).sort((a, b) => whole[a] - whole[b]);
  const rows = order.map((position) => position * length);
  const lower = cholesky(asTensor(gathered(metric.covariance(label), rows, order))).data as Float64Array;
  const pivotAt = (at: number): number => lower[at * (length + 1)];
  const variances = new Float64Array(length);
  for (const [at, position] of order.entries()) variances[position] = pivotAt(at) ** 2;
  const unit = lower.map((entry, at) => entry / pivotAt(at % length));
  return { label, order, variances, shares: matrix(length, length, unit) };
}

/** Along the two of these labels that gain the most, of those for which the metric has a whole covariance. */
export function compensationsFor(metric: Metric | undefined, labels: Labels): Compensation[] {
  const known = labels.filter((label) => metric?.isCorrelated(label));
  const left = ({ variances }: Compensation): number => sumOf([...variances]) / variances.length;
  const all = known.map((label) => compensationAlong(metric as Metric, label));
  return all.sort((a, b) => left(a) - left(b)).slice(0, 2);
}

/** Rounds in place, from the last entry. With `shares`, each run of their length passes its errors on within itself. */
function roundRow(targets: Float64Array, steps: Float64Array, most: number, shares?: Matrix): void {
  const wanted = targets.slice();
  for (let at = targets.length - 1; at >= 0; at--) {
    const integer = Math.max(-most - 1, Math.min(most, Math.round(targets[at] / steps[at])));
    targets[at] = integer;
    const place = shares ? at % shares.rows : 0;
    if (shares) axpy(wanted[at] - integer * steps[at], shares.data, place * shares.rows, targets, at - place, place);
  }
}

/** `modes` has the labels of the axes of `x`. */
function compensatedIntegers(x: Tensor, grid: Grid, modes: Modes, [down, across]: readonly Compensation[]): Tensor {
  const rows = offsetsOf(modes, [down.label], down.order);
  const inner = across ? offsetsOf(modes, [across.label], across.order) : Int32Array.of(0);
  const outer = offsetsOf(modes, without(modes.output.flat(), [down.label, across?.label]));
  const width = outer.length * inner.length;
  const columns = Int32Array.from(
    { length: width },
    (_, at) => outer[Math.floor(at / inner.length)] + inner[at % inner.length],
  );
  const targets = gathered(x, rows, columns);
  const steps = gathered(valuesOn(ones(x.shape), grid), rows, columns);
  const shares = transpose(down.shares);
  const errors = matrix(rows.length, width);
  const integers = new Float32Array(x.data.length);
  for (let end = rows.length; end > 0; end -= PANEL) {
    const start = Math.max(0, end - PANEL);
    for (let row = end - 1; row >= start; row--) {
      roundRow(rowOf(targets, row), rowOf(steps, row), greatestInteger(grid), across?.shares);
      for (let column = 0, at = row * width; column < width; column++, at++) {
        integers[rows[row] + columns[column]] = targets.data[at];
        errors.data[at] = targets.data[at] * steps.data[at] - x.data[rows[row] + columns[column]];
      }
      for (let other = start; other < row; other++)
        axpy(-shares.data[other * rows.length + row], errors.data, row * width, targets.data, other * width, width);
    }
    const size = end - start;
    if (start > 0)
      subtractProduct(view(targets, 0, 0, start), view(shares, 0, start, start, size), view(errors, start, 0, size));
  }
  return { data: integers, shape: x.shape };
}

/** The same scales, but that a file can hold them in 16 bits. */
export const shortened = ({ data, shape }: Tensor): Tensor => ({ data: roundedScales(data), shape });

export function rounded(
  x: Tensor,
  { bits, block }: Precision,
  compensating?: { modes: Modes; compensations: readonly Compensation[] },
): Tensor | StoredTensor {
  if (bits === 32) return x;
  if (bits === 16) return toStored(x, 'f16');
  // At 8 bits, clipping gains next to nothing.
  const exact = gridFor(x, { bits, block, method: bits < 8 ? 'leastSquares' : 'minMax' });
  const grid = { ...exact, scale: shortened(exact.scale) };
  if (!compensating?.compensations.length) return packed(integersOn(x, grid), grid);
  return packed(compensatedIntegers(x, grid, compensating.modes, compensating.compensations), grid);
}

/** A block is `[p, :, q, :]`. Its scale is tried at each of `levels`, which is its greatest magnitude in steps. */
const noise = lazyKernel(`dim p ~ 16, l ~ 32, q ~ 64, m ~ 1, k ~ 4
  input w[p, l, q, m], rows[p, l], columns[q, m], levels[k], most[]
  let peak[p, q] = max[l, m](maximum(abs(w[p, l, q, m]), 1e-30))
  let steps[k, p, l, q, m] = w[p, l, q, m] / peak[p, q] * levels[k]
  let off[k, p, l, q, m] = steps[k, p, l, q, m] - maximum(-most[] - 1, minimum(most[], round(steps[k, p, l, q, m])))
  let tried[k, p, q] = off[k, p, l, q, m] * off[k, p, l, q, m] * rows[p, l] * columns[q, m]
  let least[p, q] = min[k](tried[k, p, q] / (levels[k] * levels[k]))
  output total[] = least[p, q] * peak[p, q] * peak[p, q]`);

/** The multiples of the greatest integer that a block's peak is tried at. Above 1 it is clipped. */
const CLIPPING = [1, 1.15, 1.35];
/** The squared relative error of an f16, and the least magnitude that keeps it. */
const F16_NOISE = 2 ** -22 / 6;
const MIN_F16 = 2 ** -14;

/** How much an error counts in each row of a weight, which is seen as a matrix whose columns are its last axis. */
export type ErrorWeights = Readonly<Record<'rows' | 'columns', Float32Array>>;

/** The weighted sum of the squared errors that rounding would leave. */
export function roundingNoise(
  x: Tensor,
  { bits, block = x.shape }: Precision,
  { rows, columns }: ErrorWeights,
): number {
  if (bits === 32) return 0;
  if (bits === 16) return halfNoise(x, { rows, columns });
  const height = elementCount(block.slice(0, -1));
  const width = block[block.length - 1];
  const shape = [rows.length / height, height, columns.length / width, width];
  const most = greatestInteger({ bits });
  const levels = Float32Array.from(bits < 8 ? CLIPPING : [1], (multiple) => multiple * most);
  const { total } = noise().runSync({
    w: { data: x.data instanceof Float32Array ? x.data : new Float32Array(x.data), shape },
    rows: { data: rows, shape: shape.slice(0, 2) },
    columns: { data: columns, shape: shape.slice(2) },
    levels: { data: levels, shape: [levels.length] },
    most: { data: Float32Array.of(most), shape: [] },
  });
  return total.data[0];
}

const magnitudes = lazyKernel(`dim r ~ 256, c ~ 256
  input w[r, c], rows[r], columns[c]
  let size[r, c] = maximum(abs(w[r, c]), ${MIN_F16})
  output peak[] = max[r, c](size[r, c])
  output energy[] = size[r, c] * size[r, c] * rows[r] * columns[c]`);

function halfNoise(x: Tensor, { rows, columns }: ErrorWeights): number {
  const { peak, energy } = magnitudes().runSync({
    w: { data: new Float32Array(x.data), shape: [rows.length, columns.length] },
    rows: { data: rows, shape: [rows.length] },
    columns: { data: columns, shape: [columns.length] },
  });
  return peak.data[0] > MAX_F16 ? Infinity : F16_NOISE * energy.data[0];
}

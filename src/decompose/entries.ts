/** Single entries of a factorized tensor. */
import { EinloomError } from '../base/errors.js';
import { describeValue, type StoredTensor, stridesOf, type Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { isList } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { gather } from '../ops/lookup.js';
import { ones } from '../ops/tensor.js';
import { fused } from '../runtime/trace/lift.js';
import { flattened, sizesOf, viewed } from './diagram.js';
import { Factorized } from './factorized.js';
import { asIds, coordinatesOf, type Positions } from './positions.js';
import { cpEntries, finiteValues } from './target.js';
import { isTrain, partsOf, readTrain, type Train, type TrainLike } from './train.js';
import { checkRescale, type MaybeRescaled, numbersFor, type RescaleOptions } from './train-algebra.js';
import { normalizedAlong, pullThrough, type ScaledSlices, UNIT } from './train-scale.js';

/** Row-major offsets in a tensor of this shape. */
function offsetsOf(coordinates: readonly Float64Array[], shape: readonly number[], count: number): Tensor {
  const strides = stridesOf(shape);
  const offsetOf = (entry: number): number => sumOf(strides.map((stride, axis) => stride * coordinates[axis][entry]));
  return asIds(Float64Array.from({ length: count }, (_, entry) => offsetOf(entry)));
}

/** For each core, which of its slices each entry takes. */
function slicesOf(train: Train, coordinates: readonly Float64Array[]): Tensor[] {
  const parts = partsOf(train);
  const digits = new Map<string, Float64Array>();
  for (const [axis, labels] of parts.output.entries()) {
    const sizes = sizesOf(parts, labels);
    for (const [part, stride] of stridesOf(sizes).entries()) {
      digits.set(
        labels[part],
        coordinates[axis].map((position) => ((position - (position % stride)) / stride) % sizes[part]),
      );
    }
  }
  const digitsAt = (site: readonly string[]) => site.map((label) => digits.get(label) as Float64Array);
  return parts.sites.map((site) => offsetsOf(digitsAt(site), sizesOf(parts, site), coordinates[0].length));
}

/** Sweeps from the right with a column for each entry, which has an exponent of its own. */
function trainEntries(train: Train, coordinates: readonly Float64Array[]): ScaledSlices {
  const slices = slicesOf(train, coordinates);
  const count = coordinates[0].length;
  let rows = UNIT;
  let columns: ScaledSlices = { values: ones([1, count], { dtype: 'f64' }), exponents: Array(count).fill(0) };
  for (let at = slices.length - 1; at >= 0; at--) {
    const core = pullThrough(train.cores[at], rows.exponents);
    const [values] = fused('trainEntries', [core.values, slices[at], columns.values], (table, ids, right) => [
      einsum('aeb,be->ae', gather(table, ids, { axis: 1 }), right),
    ]);
    rows = normalizedAlong(0, { values, exponents: core.exponents });
    columns = normalizedAlong(1, { values: rows.values, exponents: columns.exponents });
  }
  return { values: flattened(columns.values), exponents: columns.exponents.map((own) => own + rows.exponents[0]) };
}

function otherEntries(value: Factorized<Tensor | StoredTensor>, coordinates: readonly Float64Array[]): ScaledSlices {
  const factors = value.factors.map((factor, at) => finiteValues('entriesAt', factor, `factor ${at}`).x);
  const count = coordinates[0].length;
  const values =
    value.format === 'cp'
      ? cpEntries(factors, coordinates.map(asIds))
      : gather(flattened(value.withFactors(factors).toTensor()), offsetsOf(coordinates, value.shape, count));
  const scaled = normalizedAlong(1, { values: viewed(values, [1, count]), exponents: Array(count).fill(0) });
  return { ...scaled, values: flattened(scaled.values) };
}

/**
 * The entries of a factorized tensor at a list of positions, as a vector in f64 or c128. A train or a CP tensor is
 * never made whole, so the cost follows the number of positions. Other formats are.
 *
 * @param value A factorized tensor, or the cores of a train.
 * @param positions A list of positions, or a tensor with one in each row.
 * @param options `rescale` is for entries beyond the range of f64.
 * @example
 * const train = await tt(reshape(arange(8), [2, 2, 2]), { rank: 2 });
 * entriesAt(train, [[0, 1, 1], [1, 1, 0]]); // => [3, 6]
 */
export function entriesAt<const O extends RescaleOptions>(
  value: TrainLike,
  positions: Positions,
  options?: O,
): MaybeRescaled<O> {
  checkRescale('entriesAt', options);
  if (!(value instanceof Factorized || isList(value))) {
    const found = describeValue(value);
    throw new EinloomError(
      'argument',
      `entriesAt takes a factorized tensor or a train's cores, but was given ${found}.`,
    );
  }
  const train = isList(value) || isTrain(value) ? readTrain('entriesAt', value) : undefined;
  const whole = train?.value ?? (value as Factorized);
  if (whole.shape.length === 0) throw new EinloomError('shape', 'entriesAt needs a tensor with one axis or more.');
  const coordinates = coordinatesOf('entriesAt', positions, whole.shape);
  const result = train ? trainEntries(train, coordinates) : otherEntries(whole, coordinates);
  return numbersFor('entriesAt', result, [coordinates[0].length], options);
}

/**
 * Arithmetic on trains, core by core (Oseledets, 2011). The tensor is never formed, and the cost is linear in the
 * number of cores. Sums add the ranks and products multiply them, so `ttRound` usually follows.
 */
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { checkFlag, checkOptions } from '../base/options.js';
import { elementCount, type Tensor } from '../base/tensor.js';
import { formatShape, sameShape } from '../ir/size.js';
import { refuse } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { add, mul } from '../ops/elementwise.js';
import { pad } from '../ops/pad.js';
import { ones } from '../ops/tensor.js';
import type { RescaledTensor } from '../runtime/rescale.js';
import { conjugated, sizesOf, viewed, volume } from './diagram.js';
import type { Factorized } from './factorized.js';
import { digitsOf } from './positions.js';
import { finiteValues } from './target.js';
import { partsOf, readTrain, siteShape, type Train, type TrainLike, trainOfCores, withCores } from './train.js';
import {
  inRange,
  normalizedAlong,
  orthogonalized,
  pullThrough,
  type ScaledSlices,
  spread,
  UNIT,
  unitCores,
  withLogScale,
} from './train-scale.js';

/** The options of the functions that give numbers from a train. */
export interface RescaleOptions {
  /** For results beyond the range of f64. The result then has a `logScale`, and its value is `data * exp(logScale)`. */
  rescale?: boolean;
}

/** A tensor, which has a `logScale` if the options ask for one. */
export type MaybeRescaled<Options> = Options extends { rescale: true } ? RescaledTensor : Tensor;

export function checkRescale(caller: string, options: RescaleOptions = {}): void {
  checkOptions(options, ['rescale'], caller);
  checkFlag(options.rescale, 'rescale');
}

/** A vector of results in the form that the options ask for. */
export function numbersFor<O extends RescaleOptions>(
  caller: string,
  result: ScaledSlices,
  shape: number[],
  options?: O,
): MaybeRescaled<O> {
  return { ...(options?.rescale ? withLogScale(result) : inRange(caller, result)), shape } as MaybeRescaled<O>;
}

function checkSites(
  caller: string,
  needs: string,
  a: Train,
  b: Train,
  fit: (a: number[], b: number[]) => boolean,
): void {
  const refuseWith = (found: string): never => {
    throw new EinloomError('shape', `${caller} needs ${needs}, but ${found}.`);
  };
  if (a.cores.length !== b.cores.length) refuseWith(`they have ${a.cores.length} and ${b.cores.length} cores`);
  const at = a.cores.findIndex((core, k) => !fit(siteShape(core), siteShape(b.cores[k])));
  if (at >= 0)
    refuseWith(
      `core ${at} has shape ${formatShape(a.cores[at].shape)} in one and ${formatShape(b.cores[at].shape)} in the other`,
    );
}

/** Two trains of the same tensor shape, or of shapes that differ only in how whole cores are grouped. */
function readAlike(caller: string, first: TrainLike, second: TrainLike): [Train, Train] {
  const a = readTrain(caller, first);
  const b = readTrain(caller, second);
  checkSites(caller, 'trains whose cores have the same sizes between their bonds', a, b, sameShape);
  if (sameShape(a.value.shape, b.value.shape) || paddedAxes(a).length + paddedAxes(b).length === 0) return [a, b];
  const shapes = `${formatShape(a.value.shape)} and ${formatShape(b.value.shape)}`;
  throw new EinloomError('shape', `${caller} needs trains of the same shape, but was given ${shapes}.`);
}

/** A product of two trains, whose bonds are the pairs of theirs. `expression` gives the axes `ac...bd`. */
function pairedCores(
  caller: string,
  expression: string,
  first: readonly Tensor[],
  second: readonly Tensor[],
): Tensor[] {
  const a = unitCores(first);
  const b = unitCores(second);
  const cores = a.cores.map((core, at) => {
    const product = einsum(expression, core, b.cores[at]);
    const { shape } = product;
    return viewed(product, [shape[0] * shape[1], ...shape.slice(2, -2), elementCount(shape.slice(-2))]);
  });
  return spread(caller, cores, a.exponent + b.exponent);
}

const ELEMENTWISE = 'a...b,c...d->ac...bd';

function paddedAxes(train: Train): number[] {
  const parts = partsOf(train);
  return [...parts.output.keys()].filter((at) => volume(parts, parts.output[at]) > train.value.shape[at]);
}

/**
 * A core of the train that is 1 up to a last position and 0 after it. Along its bonds, state 0 means that the digits so
 * far are those of that position, and state 1 that they are less.
 */
function limitCore(size: number, lastDigit: number, isFirst: boolean, isLast: boolean): Tensor {
  const left = isFirst ? 1 : 2;
  const right = isLast ? 1 : 2;
  const data = new Float64Array(left * size * right);
  for (let digit = 0; digit < size; digit++) {
    if (digit <= lastDigit) data[digit * right + (digit < lastDigit ? right - 1 : 0)] = 1;
    if (!isFirst) data[(size + digit) * right + right - 1] = 1;
  }
  return { data, shape: [left, size, right] };
}

/** The cores, with zeros in the padding of split axes, so that a sum over all their entries is the tensor's. */
function withoutPadding(caller: string, train: Train): readonly Tensor[] {
  const parts = partsOf(train);
  return paddedAxes(train).reduce((cores, axis) => {
    const labels = parts.output[axis];
    const sizes = sizesOf(parts, labels);
    const digits = digitsOf(train.value.shape[axis] - 1, sizes);
    const limit = parts.sites.map((site) => {
      const part = labels.findIndex((label) => site.includes(label));
      if (part < 0) return ones([1, ...site.map(() => 1), 1], { dtype: 'f64' });
      const core = limitCore(sizes[part], digits[part], part === 0, part === labels.length - 1);
      return viewed(core, [
        core.shape[0],
        ...site.map((label) => (label === labels[part] ? sizes[part] : 1)),
        core.shape[2],
      ]);
    });
    return pairedCores(caller, ELEMENTWISE, cores, limit);
  }, train.cores);
}

/**
 * Adds two tensor trains. The ranks of the result are the sums of theirs, and `ttRound` lowers them again.
 *
 * @param a A train, or a list of its cores.
 * @param b Another of the same shape.
 * @example
 * const train = await tt(tensor([[1, 2], [3, 4]]), { rank: 2 });
 * ttAdd(train, train).toTensor(); // => [[2, 4], [6, 8]]
 */
export function ttAdd(a: TrainLike, b: TrainLike): Factorized {
  const trains = readAlike('ttAdd', a, b);
  const [upper, lower] = trains.map((train) => {
    const { cores, exponent } = unitCores(train.cores);
    return spread('ttAdd', cores, exponent);
  });
  const cores = upper.map((core, at) => {
    // The two are blocks on the diagonal, which at each end of the train share their one row or column.
    const roomFor = ({ shape }: Tensor): number[] =>
      shape.map((size, axis) =>
        (axis === 0 && at > 0) || (axis === shape.length - 1 && at < upper.length - 1) ? size : 0,
      );
    const after = roomFor(lower[at]).map((size) => [0, size] as const);
    const before = roomFor(core).map((size) => [size, 0] as const);
    return add(pad(core, after), pad(lower[at], before));
  });
  return withCores(trains[0], cores);
}

/**
 * Multiplies a tensor train by a number.
 *
 * @param train A train, or a list of its cores.
 * @param factor A number, or a scalar tensor that may be complex or have a `logScale`.
 * @example
 * const train = await tt(tensor([[1, 2], [3, 4]]), { rank: 2 });
 * ttScale(train, 10).toTensor(); // => [[10, 20], [30, 40]]
 */
export function ttScale(train: TrainLike, factor: number | TensorLike | RescaledTensor): Factorized {
  const given = readTrain('ttScale', train);
  const scalar = typeof factor === 'number' ? { data: Float64Array.of(factor), shape: [] } : factor;
  const { x } = finiteValues('ttScale', scalar, 'the factor');
  const { logScale = 0 } = scalar as Partial<RescaledTensor>;
  if (x.shape.length > 0 || !Number.isFinite(logScale))
    refuse('ttScale', 'factor', 'a finite number or scalar', factor);
  const whole = Math.round(logScale / Math.LN2);
  const { cores, exponent } = unitCores([x, ...given.cores]);
  const [unit, first, ...others] = cores;
  const scaled = [mul(first, mul(unit, Math.exp(logScale - whole * Math.LN2))), ...others];
  return withCores(given, spread('ttScale', scaled, exponent + whole));
}

/**
 * Multiplies two tensor trains, element by element. The ranks of the result are the products of theirs.
 *
 * @param a A train, or a list of its cores.
 * @param b Another of the same shape.
 * @example
 * const train = await tt(tensor([[1, 2], [3, 4]]), { rank: 2 });
 * ttMul(train, train).toTensor(); // => [[1, 4], [9, 16]]
 */
export function ttMul(a: TrainLike, b: TrainLike): Factorized {
  const [first, second] = readAlike('ttMul', a, b);
  return withCores(first, pairedCores('ttMul', ELEMENTWISE, first.cores, second.cores));
}

/**
 * Multiplies a TT-matrix by a tensor train, or by another TT-matrix. The ranks multiply. The result is a vector if the
 * train is one or the matrix's rows are padded, and otherwise has an axis for each core.
 *
 * @param matrix A result of `ttMatrix`, or a list of cores `[r, rows, columns, r']`.
 * @param train A train with a core for each core of the matrix, or another TT-matrix.
 * @example
 * const double = await ttMatrix(mul(eye(4), 2), { rank: 1, split: 2 });
 * const train = await tt(tensor([[1, 2], [3, 4]]), { rank: 2 });
 * ttApply(double, train).toTensor(); // => [[2, 4], [6, 8]]
 */
export function ttApply(matrix: TrainLike, train: TrainLike): Factorized {
  const a = readTrain('ttApply', matrix);
  const b = readTrain('ttApply', train);
  const needs = "a TT-matrix, then a train whose cores have the sizes of its cores' columns";
  checkSites('ttApply', needs, a, b, (left, right) => left.length === 2 && left[1] === right[0]);
  const isProductOfMatrices = b.value.format === 'ttMatrix';
  const isWhole = a.value.shape.length === 2 && b.value.shape.length === (isProductOfMatrices ? 2 : 1);
  if (isWhole && a.value.shape[1] !== b.value.shape[0]) {
    throw new EinloomError(
      'shape',
      `ttApply cannot multiply ${formatShape(a.value.shape)} by ${formatShape(b.value.shape)}.`,
    );
  }
  const cores = pairedCores(
    'ttApply',
    'aijb,cj...d->aci...bd',
    withoutPadding('ttApply', a),
    withoutPadding('ttApply', b),
  );
  if (isWhole) return trainOfCores(cores, [a.value.shape[0], ...b.value.shape.slice(1)]);
  return trainOfCores(cores, !isProductOfMatrices && paddedAxes(a).includes(0) ? [a.value.shape[0]] : undefined);
}

/**
 * The inner product of two tensor trains: the sum of `conj(a) * b` over all entries, as a scalar tensor.
 *
 * @param a A train, or a list of its cores.
 * @param b Another of the same shape.
 * @param options `rescale` is for results beyond the range of f64.
 * @example
 * const train = await tt(tensor([[1, 2], [3, 4]]), { rank: 2 });
 * ttDot(train, train); // => 30
 */
export function ttDot<const O extends RescaleOptions>(a: TrainLike, b: TrainLike, options?: O): MaybeRescaled<O> {
  checkRescale('ttDot', options);
  const [first, second] = readAlike('ttDot', a, b).map((train) => withoutPadding('ttDot', train));
  // The product of all that is right of a bond: a matrix with an exponent for each row and for each column.
  let rows = UNIT;
  let columns = UNIT;
  for (let at = first.length - 1; at >= 0; at--) {
    const upper = pullThrough(first[at], rows.exponents);
    const lower = pullThrough(second[at], columns.exponents);
    const values = einsum('aib,cid,bd->ac', conjugated(upper.values), lower.values, columns.values);
    rows = normalizedAlong(0, { values, exponents: upper.exponents });
    columns = normalizedAlong(1, { values: rows.values, exponents: lower.exponents });
  }
  const result = { values: viewed(columns.values, [1]), exponents: [rows.exponents[0] + columns.exponents[0]] };
  return numbersFor('ttDot', result, [], options);
}

/**
 * The Frobenius norm of a tensor train, as a scalar tensor. It is found by QR, so that of a small difference keeps its
 * digits.
 *
 * @param train A train, or a list of its cores.
 * @param options `rescale` is for results beyond the range of f64.
 * @example
 * // Ten axes of size 4, with a 1 in every place.
 * ttNorm(Array(10).fill(ones([1, 4, 1]))); // => 1024
 */
export function ttNorm<const O extends RescaleOptions>(train: TrainLike, options?: O): MaybeRescaled<O> {
  checkRescale('ttNorm', options);
  const { norm } = orthogonalized(withoutPadding('ttNorm', readTrain('ttNorm', train)));
  return numbersFor('ttNorm', norm, [], options);
}

/** The way into a fit and out of it. In between, every fit works on an f64 or c128 tensor of norm 1. */

import { type ComplexType, type FloatType, isComplexType, resultType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor, type DimsTensor, type TensorLike } from '../base/foreign.js';
import {
  checkAnyTensor,
  checkShape,
  checkTensor,
  isComplexTensor,
  notReal,
  type ReadonlyStoredTensor,
  type ReadonlyTensor,
  type StoredTensor,
  type Tensor,
} from '../base/tensor.js';
import { formatShape, sameShape } from '../ir/size.js';
import { isList, refuse } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { abs, cast, div, mul, notEqual, sub, where } from '../ops/elementwise.js';
import { gather } from '../ops/lookup.js';
import { broadcastTo } from '../ops/rearrange.js';
import { max, min, norm } from '../ops/reduce.js';
import { fused, isTracing } from '../runtime/trace/lift.js';
import { conjugated, type Diagram, expressionOf, flattened, ranksOf } from './diagram.js';
import { Factorized, type FitSummary } from './factorized.js';
import { asIds, coordinatesOf, digitsOf, type Positions } from './positions.js';

/** What can be fitted. A factorized tensor is rebuilt first. */
export type Decomposable = Tensor | StoredTensor | Factorized<Tensor | StoredTensor>;

/** What can be given for a `Decomposable`: also one with `readonly` shapes, or a tensor of another library. */
export type DecomposeInput = TensorLike | ReadonlyStoredTensor | Factorized<ReadonlyTensor | ReadonlyStoredTensor>;

/** A tensor of which only some entries are known. The others are unknown, and not zero. */
export interface KnownEntries {
  /** Of the whole tensor, which is never formed. */
  shape: readonly number[];
  /** Where each entry is. One that is listed twice counts twice. */
  positions: Positions;
  /** One for each position. */
  values: TensorLike | readonly number[];
}

type FactorType = FloatType | ComplexType;

/** The tensor that a fit approximates. */
export interface FitTarget {
  /** The tensor divided by `scale`, with zeros where it is unknown. For a list of entries, a vector of their values. */
  readonly x: Tensor;
  readonly shape: readonly number[];
  /** 1 where the tensor is known and 0 elsewhere. Absent if all of it is known. */
  readonly mask?: Tensor;
  /** For a list of entries: their coordinates along each axis. */
  readonly ids?: readonly Tensor[];
  readonly scale: number;
  /** The type of the factors. */
  readonly dtype: FactorType;
}

/** Factors of the target's `x`. */
export interface TargetFactors {
  readonly factors: readonly Tensor[];
  readonly converged?: boolean;
  readonly history?: readonly number[];
  /** The positions of factors that are the user's own, and take none of the scale. */
  readonly fixed?: readonly number[];
  /** The one factor that takes the scale, where the others are orthonormal. By default all share it. */
  readonly carrier?: number;
}

export const normOf = (x: Tensor): number => norm(x).data[0];

/** For complex tensors, its real part. */
export function innerProduct(a: Tensor, b: Tensor): number {
  return einsum('i,i->', conjugated(flattened(a)), flattened(b)).data[0];
}

/** In f64, or in c128 if it is complex. */
function widened(value: Exclude<DecomposeInput, DimsTensor>): Tensor {
  return cast(value, isComplexType(resultTypeOf(value)) ? 'c128' : 'f64');
}

/** For the few that have no meaning for complex numbers. */
export function checkReal(what: string, x: Tensor): void {
  if (isComplexTensor(x)) throw notReal(what, x.dtype);
}

/** The same product, from factors of equal norm. */
export function balanced(factors: readonly Tensor[]): readonly Tensor[] {
  const norms = factors.map(normOf);
  const common = norms.reduce((product, value) => product * value ** (1 / norms.length), 1);
  return common > 0 ? factors.map((factor, at) => mul(factor, common / norms[at])) : factors;
}

/** A mask as ones and zeros, in the shape of its tensor. */
function maskFor(caller: string, given: TensorLike, shape: readonly number[]): Tensor {
  checkTensor(asTensor(given, '`mask`'), '`mask`');
  const { x, peak } = finiteValues(caller, given, 'the mask');
  if (x.shape.length !== shape.length || x.shape.some((size, axis) => size !== 1 && size !== shape[axis])) {
    const shapes = `${formatShape(x.shape)}, but the tensor has shape ${formatShape(shape)}`;
    throw new EinloomError(
      'shape',
      `${caller}: the mask has shape ${shapes}. Each of its axes must match, or have size 1.`,
    );
  }
  if (peak === 0) throw new EinloomError('argument', `${caller}: the mask is all zeros, so no entry is known.`);
  return broadcastTo(notEqual(x, 0), shape);
}

/**
 * The values in f64 (or c128) with their greatest magnitude, or an error that names the first entry that is not finite.
 * Those that a mask leaves unknown become zeros.
 */
export function finiteValues(
  caller: string,
  given: DecomposeInput,
  what = 'the tensor',
  givenMask?: TensorLike,
): { x: Tensor; peak: number; mask?: Tensor } {
  const value = asTensor(given, `The argument of ${caller}`);
  if (isTracing([value])) throw new EinloomError('argument', `${caller} needs data, but was given a traced value.`);
  if (!(value instanceof Factorized)) checkAnyTensor(value, `The argument of ${caller}`);
  if (value.shape.includes(0)) {
    throw new EinloomError('shape', `${caller} was given an empty tensor, of shape ${formatShape(value.shape)}.`);
  }
  const mask = givenMask === undefined ? undefined : maskFor(caller, givenMask, value.shape);
  const x = mask ? where(mask, widened(value), 0) : widened(value);
  const peak = max(abs(x)).data[0];
  if (Number.isFinite(peak)) return { x, peak, mask };
  const at = x.data.findIndex((entry) => !Number.isFinite(entry));
  const position = digitsOf(isComplexTensor(x) ? Math.floor(at / 2) : at, x.shape);
  const entry = `entry ${formatShape(position)} of ${what} is ${x.data[at]}`;
  throw new EinloomError('argument', `${caller} needs finite values, but ${entry}.`);
}

/** The type of arithmetic on a tensor, or on factors. */
export function resultTypeOf(value: DecomposeInput | readonly (TensorLike | ReadonlyStoredTensor)[]): FactorType {
  const parts = value instanceof Factorized ? value.factors : [value].flat();
  return resultType(parts.map((part) => checkAnyTensor(asTensor(part, 'The tensor'), 'The tensor')));
}

export function targetOf(caller: string, given: DecomposeInput, minAxes = 2, givenMask?: TensorLike): FitTarget {
  if ('positions' in Object(given)) {
    throw new EinloomError(
      'argument',
      `${caller} takes a whole tensor and a \`mask\`. Only cp takes a list of entries.`,
    );
  }
  const value = asTensor(given, `The argument of ${caller}`);
  const { x, peak, mask } = finiteValues(caller, value, 'the tensor', givenMask);
  if (x.shape.length < minAxes) {
    const needs = `${minAxes === 1 ? 'one axis' : `${minAxes} axes`} or more`;
    throw new EinloomError(
      'shape',
      `${caller} needs a tensor with ${needs}, but was given shape ${formatShape(x.shape)}.`,
    );
  }
  const hasUnknowns = mask && min(mask).data[0] === 0;
  const rest = { shape: x.shape, dtype: resultTypeOf(value), mask: hasUnknowns ? mask : undefined };
  if (peak === 0) return { ...rest, x, scale: 0 };
  // In two steps, so that no square overflows.
  const bounded = div(x, peak);
  const length = normOf(bounded);
  return { ...rest, x: div(bounded, length), scale: peak * length };
}

export function listedTarget(caller: string, { shape, positions, values }: KnownEntries): FitTarget {
  checkShape(shape, `The list of entries given to ${caller}`);
  if (shape.length < 2) refuse(caller, 'shape', 'a list of 2 sizes or more', shape);
  const ids = coordinatesOf(caller, positions, shape).map(asIds);
  const list = isList(values) ? { data: Float64Array.from(values), shape: [values.length] } : (values as TensorLike);
  const target = targetOf(caller, list, 0);
  if (sameShape(target.shape, ids[0].shape)) return { ...target, shape, ids };
  const found = `${ids[0].shape[0]} positions and values of shape ${formatShape(target.shape)}`;
  throw new EinloomError('shape', `${caller} needs one value for each position, but was given ${found}.`);
}

/** The entries of a CP tensor at these coordinates along each axis. */
export function cpEntries(factors: readonly (Tensor | StoredTensor)[], ids: readonly Tensor[]): Tensor {
  return fused('cpEntries', [...ids, ...factors.map(widened)], (...values) => {
    const rows = ids.map((_, axis) => gather(values[ids.length + axis], values[axis]));
    return [einsum({ inputs: rows.map(() => ['entry', 'r']), output: ['entry'] }, ...rows)];
  })[0];
}

/** The factors at the scale and in the type of the tensor that was given. */
export function restored(
  { scale, dtype }: Pick<FitTarget, 'scale' | 'dtype'>,
  { factors, carrier, fixed = [] }: TargetFactors,
): Tensor[] {
  const carriers = carrier === undefined ? [...factors.keys()].filter((at) => !fixed.includes(at)) : [carrier];
  const shareOf = (at: number): number => (carriers.includes(at) ? 1 / carriers.length : 0);
  const results = factors.map((factor, at) => cast(mul(factor, scale ** shareOf(at)), dtype));
  if (results.every((factor) => Number.isFinite(max(abs(factor)).data[0]))) return results;
  throw new EinloomError('dtype', `The factors are too large for ${dtype}. Scale the tensor down first.`);
}

/** The error is measured on the factors as they are returned, after rounding. */
export function measured<F extends Tensor | StoredTensor>(
  target: FitTarget,
  unmeasured: Factorized<F>,
  summary: FitSummary,
): Factorized<F> {
  const { expression, factors, sizes } = unmeasured;
  const exact = unmeasured.withFactors(factors.map(widened));
  const { x, scale, mask, ids } = target;
  const difference = sub(x, div(ids ? cpEntries(factors, ids) : exact, scale || 1));
  const error = normOf(mask ? where(mask, difference, 0) : difference);
  return new Factorized(expression, factors, { sizes }, { ...summary, error });
}

/** The ranks that the factors have, and those asked for if they differ, as the user writes them. */
export function summaryOf(diagram: Diagram, fit: TargetFactors, requested?: readonly number[]): FitSummary {
  const { format, chain } = diagram;
  const used = ranksOf(diagram, fit.factors);
  const written = (ranks: readonly number[]): number[] => {
    if (chain === 'open') return [1, ...ranks, 1];
    return chain === 'closed' ? [...ranks, ranks[0]] : [...ranks];
  };
  const loweredFrom = requested?.some((rank, at) => rank > used[at]) ? written(requested) : undefined;
  return { format, ranks: written(used), loweredFrom, converged: fit.converged, history: fit.history };
}

export function resultOf(
  target: FitTarget,
  diagram: Diagram,
  fit: TargetFactors,
  requested?: readonly number[],
): Factorized {
  const unmeasured = new Factorized(expressionOf(diagram, target.shape), restored(target, fit));
  return measured(target, unmeasured, summaryOf(diagram, fit, requested));
}

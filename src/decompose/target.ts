/** The way into a fit and out of it. In between, every fit works on an f64 tensor of norm 1. */

import { type FloatType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { checkTensor, elementCount, type StoredTensor, type Tensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { abs, cast, div, mul, sub } from '../ops/elementwise.js';
import { max, norm } from '../ops/reduce.js';
import { isTracing } from '../runtime/trace/lift.js';
import { type Diagram, expressionOf } from './diagram.js';
import { Factorized, type FitSummary } from './factorized.js';

/** What can be fitted. A factorized tensor is rebuilt first. */
export type Decomposable = Tensor | StoredTensor | Factorized<Tensor | StoredTensor>;

/** The tensor that a fit approximates. */
export interface FitTarget {
  /** The tensor divided by `scale`, or zeros. */
  readonly x: Tensor;
  readonly scale: number;
  /** The type of the factors. */
  readonly dtype: FloatType;
}

/** Factors of the target's `x`. */
export interface FittedFactors {
  readonly factors: readonly Tensor[];
  readonly converged?: boolean;
  /** The one factor that takes the scale, where the others are orthonormal. By default all share it. */
  readonly carrier?: number;
}

export const normOf = (x: Tensor): number => norm(x).data[0];

/** The same product, from factors of equal norm. */
export function balanced(factors: readonly Tensor[]): readonly Tensor[] {
  const norms = factors.map(normOf);
  const common = norms.reduce((product, value) => product * value ** (1 / norms.length), 1);
  return common > 0 ? factors.map((factor, at) => mul(factor, common / norms[at])) : factors;
}

function positionOf(flat: number, shape: readonly number[]): number[] {
  return shape.map((size, axis) => Math.floor(flat / elementCount(shape.slice(axis + 1))) % size);
}

/** The values in f64 with their greatest magnitude, or an error that names the first entry that is not finite. */
export function finiteValues(
  caller: string,
  given: Decomposable | TensorLike,
  what = 'the tensor',
): { x: Tensor; peak: number } {
  const value = asTensor(given, `The argument of ${caller}`);
  if (isTracing([value])) throw new EinloomError('argument', `${caller} needs data, but was given a traced value.`);
  if (!(value instanceof Factorized)) checkTensor(value, `The argument of ${caller}`);
  if (value.shape.includes(0)) {
    throw new EinloomError('shape', `${caller} was given an empty tensor, of shape ${formatShape(value.shape)}.`);
  }
  const x = cast(value, 'f64');
  const peak = max(abs(x)).data[0];
  if (Number.isFinite(peak)) return { x, peak };
  const at = x.data.findIndex((entry) => !Number.isFinite(entry));
  const entry = `entry ${formatShape(positionOf(at, x.shape))} of ${what} is ${x.data[at]}`;
  throw new EinloomError('argument', `${caller} needs finite values, but ${entry}.`);
}

export function floatTypeOf(value: Decomposable | TensorLike): FloatType {
  const parts = value instanceof Factorized ? value.factors : [asTensor(value, 'The tensor')];
  return promote(parts.map((part) => checkTensor(part, 'The tensor')));
}

export function targetOf(caller: string, given: Decomposable | TensorLike, minAxes = 2): FitTarget {
  const value = asTensor(given, `The argument of ${caller}`);
  const { x, peak } = finiteValues(caller, value);
  if (x.shape.length < minAxes) {
    const needs = `${minAxes === 1 ? 'one axis' : `${minAxes} axes`} or more`;
    throw new EinloomError(
      'shape',
      `${caller} needs a tensor with ${needs}, but was given shape ${formatShape(x.shape)}.`,
    );
  }
  const dtype = floatTypeOf(value);
  if (peak === 0) return { x, scale: 0, dtype };
  // In two steps, so that no square overflows.
  const bounded = div(x, peak);
  const length = normOf(bounded);
  return { x: div(bounded, length), scale: peak * length, dtype };
}

/** The factors at the scale and in the type of the tensor that was given. */
export function restored({ scale, dtype }: Omit<FitTarget, 'x'>, { factors, carrier }: FittedFactors): Tensor[] {
  const shareOf = (at: number): number => (carrier === undefined ? 1 / factors.length : Number(at === carrier));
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
  const exact = unmeasured.withFactors(factors.map((factor: Tensor | StoredTensor) => cast(factor, 'f64')));
  const error = normOf(sub(target.x, div(exact, target.scale || 1)));
  return new Factorized(expression, factors, { sizes }, { ...summary, error });
}

/** The ranks that the factors have, and those asked for if they differ, as the user writes them. */
export function summaryOf(diagram: Diagram, fit: FittedFactors, requested?: readonly number[]): FitSummary {
  const { format, inputs, bonds, chain } = diagram;
  const labels = inputs.flat();
  const sizes = fit.factors.flatMap(({ shape }) => shape);
  const used = bonds.map((bond) => sizes[labels.indexOf(bond)]);
  const written = (ranks: readonly number[]): number[] => {
    if (chain === 'open') return [1, ...ranks, 1];
    return chain === 'closed' ? [...ranks, ranks[0]] : [...ranks];
  };
  const loweredFrom = requested?.some((rank, at) => rank > used[at]) ? written(requested) : undefined;
  return { format, ranks: written(used), loweredFrom, converged: fit.converged };
}

export function resultOf(
  target: FitTarget,
  diagram: Diagram,
  fit: FittedFactors,
  requested?: readonly number[],
): Factorized {
  const unmeasured = new Factorized(expressionOf(diagram, target.x.shape), restored(target, fit));
  return measured(target, unmeasured, summaryOf(diagram, fit, requested));
}

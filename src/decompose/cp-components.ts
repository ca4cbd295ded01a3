/** CP factors are unique only up to the order of their terms and the scales of their columns. These set both aside. */
import { EinloomError } from '../base/errors.js';
import type { TensorLike } from '../base/foreign.js';
import { describeValue, type ReadonlyStoredTensor, type ReadonlyTensor, type Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { formatShape, sameShape } from '../ir/size.js';
import { bestAssignment } from '../linalg/assignment.js';
import { isList } from '../ops/arguments.js';
import { einsum } from '../ops/einsum.js';
import { abs, cast, div, equal, mul, real, sign, where } from '../ops/elementwise.js';
import { gather } from '../ops/lookup.js';
import { argmax, max, norm } from '../ops/reduce.js';
import { conjugated } from './diagram.js';
import { Factorized } from './factorized.js';
import { finiteValues, resultTypeOf } from './target.js';

/** A result of `cp` or of `cpComponents`, or a list of factors `[n, rank]`. */
export type CpLike =
  Factorized<ReadonlyTensor | ReadonlyStoredTensor> | readonly (TensorLike | ReadonlyStoredTensor)[] | CpComponents;

/** A CP tensor as `sum_r weights[r] A[i, r] B[j, r] ...`. */
export interface CpComponents {
  /** The norm of each term, descending. */
  weights: Tensor;
  /** With columns of norm 1, or 0 for a term that is. In all but the last, the largest entry of each is positive. */
  factors: Tensor[];
}

export const isComponents = (value: unknown): value is CpComponents =>
  Object(value).weights !== undefined && isList(Object(value).factors) && Object(value).factors.length > 0;

/** The factors alone, with the weights in the last. */
export function weighted({ weights, factors }: CpComponents): Tensor[] {
  const last = factors[factors.length - 1];
  return factors.with(-1, cast(einsum('ir,r->ir', last, weights), resultTypeOf(last)));
}

function factorsOf(caller: string, given: CpLike): readonly (TensorLike | ReadonlyStoredTensor)[] {
  if (given instanceof Factorized && given.format === 'cp') return given.factors;
  if (isComponents(given)) return weighted(given);
  if (isList(given) && given.length > 0) return given;
  const found = given instanceof Factorized ? `the format '${given.format}'` : describeValue(given);
  throw new EinloomError('argument', `${caller} takes a result of cp, or its factors, but was given ${found}.`);
}

const orOne = (x: Tensor): Tensor => where(equal(x, 0), 1, x);

/** The sign, or the phase, of the largest entry of each column. */
function leadingSigns(factor: Tensor): Tensor {
  const leaders = gather(factor, argmax(abs(factor), { axis: 0 }));
  return orOne(sign(einsum('rr->r', leaders)));
}

/** In f64 or c128, and in the order given. */
function normalized(caller: string, given: CpLike): CpComponents {
  const exact = Array.from(factorsOf(caller, given), (factor, at) => finiteValues(caller, factor, `factor ${at}`).x);
  if (exact.some(({ shape }) => shape.length !== 2 || shape[1] !== exact[0].shape[1])) {
    const shapes = exact.map(({ shape }) => formatShape(shape)).join(', ');
    throw new EinloomError('shape', `${caller} needs matrices with equally many columns, but was given ${shapes}.`);
  }
  const norms = exact.map((factor) => {
    // In two steps, so that no square overflows.
    const peaks = orOne(max(abs(factor), { axis: 0 }));
    return mul(norm(div(factor, peaks), { axis: 0 }), peaks);
  });
  const signs = exact.slice(0, -1).map(leadingSigns);
  const factors = exact.map((factor, at) => {
    const unit = div(factor, orOne(norms[at]));
    return at < signs.length ? div(unit, signs[at]) : signs.reduce((a, b) => mul(a, b), unit);
  });
  return { weights: norms.reduce((a, b) => mul(a, b)), factors };
}

/**
 * The terms of a CP tensor with unit columns, from the largest term to the smallest.
 *
 * @param fit A result of `cp`, or a list of factors `[n, rank]`.
 * @example
 * const { weights, factors } = cpComponents([tensor([[3], [4]]), tensor([[2], [0]])]);
 * weights; // => [10]
 * factors[0]; // => [[0.6], [0.8]]
 */
export function cpComponents(fit: CpLike): CpComponents {
  const { weights, factors } = normalized('cpComponents', fit);
  const data = Int32Array.from(weights.data.keys()).sort((a, b) => weights.data[b] - weights.data[a]);
  const order = { data, shape: [data.length] };
  const dtype = resultTypeOf(factorsOf('cpComponents', fit));
  return {
    weights: gather(weights, order),
    factors: factors.map((factor) => cast(gather(factor, order, { axis: 1 }), dtype)),
  };
}

/**
 * Says how alike the terms of two CP tensors are, whatever their order and the scale of their columns.
 *
 * `score` is the factor match score, from 0 to 1. Two terms score their cosine times the lesser of their norms over the
 * greater. The terms are paired for the best total, and `score` is the mean over those of `a`. `order[r]` is the term
 * of `b` that goes with term r of `a`, or -1 if `b` has too few.
 *
 * @param a A result of `cp`, or a list of factors `[n, rank]`: usually the true ones.
 * @param b Another, of a tensor of the same shape.
 * @example
 * const truth = [1, 2, 3].map((seed) => randomNormal([10, 2], { seed }));
 * const found = await cp(einsum('ir,jr,kr->ijk', ...truth), { rank: 2 });
 * cpMatch(truth, found).score; // => 1
 */
export function cpMatch(a: CpLike, b: CpLike): { score: number; order: number[] } {
  const first = normalized('cpMatch', a);
  const second = normalized('cpMatch', b);
  const shapes = [first, second].map(({ factors }) => factors.map(({ shape }) => shape[0]));
  if (!sameShape(shapes[0], shapes[1])) {
    throw new EinloomError(
      'shape',
      `cpMatch needs tensors of the same shape, but was given ${shapes.map(formatShape).join(' and ')}.`,
    );
  }
  const products = first.factors.map((factor, at) => einsum('ir,is->rs', conjugated(factor), second.factors[at]));
  const cosines = real(products.reduce((x, y) => mul(x, y))).data;
  const count = second.weights.data.length;
  const scores = Array.from(first.weights.data, (own, r) =>
    Array.from(second.weights.data, (other, s) => {
      if (own === 0 && other === 0) return 1;
      return Math.max(0, Math.min(1, cosines[r * count + s])) * (Math.min(own, other) / Math.max(own, other));
    }),
  );
  const order = bestAssignment(scores);
  return { score: sumOf(order.map((s, r) => scores[r][s] ?? 0)) / order.length, order };
}

/**
 * The randomized SVD (Halko, Martinsson and Tropp, 2011). The products of a matrix with a few random vectors nearly
 * span its leading left singular vectors, and more nearly after each round of subspace iteration. The exact SVD is then
 * taken of the matrix's projection on that span, which has only `rank + oversampling` rows.
 */
import { randomNormal } from '../ops/random.js';
import { adjoint, embed, type PartCount } from './complex.js';
import { exactSvd, truncation } from './exact-svd.js';
import { factorLq, formQ } from './householder.js';
import { copy, type Matrix, matrix } from './matrix.js';
import type { SpectralFactors } from './merge.js';
import { multiply, multiplyTransposed, subtractProduct } from './products.js';
import { norm } from './vector.js';

export interface SketchOptions {
  readonly rank?: number;
  readonly tolerance?: number;
  readonly seed: number;
  readonly oversampling: number;
  readonly iterations: number;
}

/** The first rank that is tried for a tolerance. */
const FIRST_RANK = 16;

/** Orthonormal rows that nearly span the leading left singular vectors. `a` is embedded. */
function findRange(a: Matrix, size: number, { seed, iterations }: SketchOptions, parts: PartCount): Matrix {
  const orthonormalize = (rows: Matrix): Matrix => formQ(factorLq(rows, parts).q, parts);
  const probes = matrix(size, a.columns, randomNormal([size, a.columns], { seed, dtype: 'f64' }).data);
  let basis = orthonormalize(multiplyTransposed(probes, a));
  // Without orthonormalizing after each product, the small directions would drown in rounding.
  for (let i = 0; i < iterations; i++)
    basis = orthonormalize(multiplyTransposed(orthonormalize(multiply(basis, a)), a));
  return basis;
}

/** Formed in full: a difference of squared norms cannot show a relative error below 1e-8. */
function residualNorm(a: Matrix, basis: Matrix, projection: Matrix, parts: PartCount): number {
  const residual = copy(a);
  subtractProduct(residual, adjoint(basis, parts), embed(projection, parts));
  return norm(residual.data);
}

/** For a tolerance, doubles the rank until it is met. Only reads a. */
export function randomizedSvd(a: Matrix, sketch: SketchOptions, parts: PartCount): SpectralFactors {
  const { rank = Infinity, tolerance, oversampling } = sketch;
  const embedded = embed(a, parts);
  let trial = tolerance === undefined ? rank : Math.min(rank, FIRST_RANK);
  for (; trial + oversampling < Math.min(a.rows, a.columns / parts); trial = Math.min(2 * trial, rank)) {
    const basis = findRange(embedded, trial + oversampling, sketch, parts);
    const projection = multiply(basis, embedded);
    const missed = tolerance === undefined ? 0 : residualNorm(a, basis, projection, parts);
    if (tolerance !== undefined && trial < rank && missed > tolerance * norm(a.data)) continue;
    const { values, left, right } = exactSvd(projection, truncation(rank, tolerance, missed), parts);
    return { values, left: multiply(left, embed(basis, parts)), right };
  }
  return exactSvd(copy(a), truncation(rank, tolerance), parts);
}

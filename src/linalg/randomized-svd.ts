/**
 * The randomized SVD (Halko, Martinsson and Tropp, 2011). The products of a matrix with a few random vectors nearly span
 * its leading left singular vectors, and more nearly after each round of subspace iteration. The exact SVD is then taken
 * of the matrix's projection on that span, which has only `rank + oversampling` rows.
 */
import { randomNormal } from '../ops/random.js';
import { exactSvd, truncation } from './exact-svd.js';
import { factorLq, formQ } from './householder.js';
import { copy, type Matrix, matrix, transpose } from './matrix.js';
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

const orthonormalize = (rows: Matrix): Matrix => formQ(factorLq(rows).q);

/** Orthonormal rows that nearly span the leading left singular vectors. */
function findRange(a: Matrix, size: number, { seed, iterations }: SketchOptions): Matrix {
  const probes = matrix(size, a.columns, randomNormal([size, a.columns], { seed, dtype: 'f64' }).data);
  let basis = orthonormalize(multiplyTransposed(probes, a));
  // Without orthonormalising after each product, the small directions would drown in rounding.
  for (let i = 0; i < iterations; i++)
    basis = orthonormalize(multiplyTransposed(orthonormalize(multiply(basis, a)), a));
  return basis;
}

/** Formed in full: a difference of squared norms cannot show a relative error below 1e-8. */
function residualNorm(a: Matrix, basis: Matrix, projection: Matrix): number {
  const residual = copy(a);
  subtractProduct(residual, transpose(basis), projection);
  return norm(residual.data);
}

/** For a tolerance, doubles the rank until it is met. Only reads a. */
export function randomizedSvd(a: Matrix, sketch: SketchOptions): SpectralFactors {
  const { rank = Infinity, tolerance, oversampling } = sketch;
  let trial = tolerance === undefined ? rank : Math.min(rank, FIRST_RANK);
  for (; trial + oversampling < Math.min(a.rows, a.columns); trial = Math.min(2 * trial, rank)) {
    const basis = findRange(a, trial + oversampling, sketch);
    const projection = multiply(basis, a);
    const missed = tolerance === undefined ? 0 : residualNorm(a, basis, projection);
    if (tolerance !== undefined && trial < rank && missed > tolerance * norm(a.data)) continue;
    const { values, left, right } = exactSvd(projection, truncation(rank, tolerance, missed));
    return { values, left: multiply(left, basis), right };
  }
  return exactSvd(copy(a), truncation(rank, tolerance));
}

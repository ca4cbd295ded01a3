/** Singular values of unfoldings, and truncation by them. */
import type { Tensor } from '../base/tensor.js';
import { singularValues, svd } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { slice } from '../ops/slice.js';
import { conjugated } from './diagram.js';

export interface Spectrum {
  /** Descending. */
  readonly values: readonly number[];
  /** Of the matrix. */
  readonly shape: readonly number[];
}

/** A rank, or the way to choose one. */
export type Truncation = number | ((spectrum: Spectrum) => number);

/** Relative to the greatest singular value, smaller ones are rounding errors of f64. */
export const NEGLIGIBLE = 1e-14;

export function spectrumOf(matrix: Tensor): Spectrum {
  return { values: Array.from(singularValues(matrix).data), shape: matrix.shape };
}

/** The lowest rank, from 1 up, that leaves out values of at most this 2-norm. */
export function rankWithin({ values }: Spectrum, allowance: number): number {
  const limit = Math.max(allowance, NEGLIGIBLE * values[0]) ** 2;
  let rank = values.length;
  let tail = 0;
  while (rank > 1 && tail + values[rank - 1] ** 2 <= limit) {
    rank--;
    tail += values[rank] ** 2;
  }
  return rank;
}

/** The best approximation `basis * rest` of a matrix at some rank. The columns of `basis` are orthonormal. */
export function truncated(matrix: Tensor, truncation: Truncation): { basis: Tensor; rest: Tensor } {
  const isFixed = typeof truncation === 'number';
  const { u, s } = svd(matrix, isFixed ? { rank: Math.min(truncation, ...matrix.shape), method: 'exact' } : {});
  const basis = isFixed ? u : leadingColumns(u, truncation({ values: Array.from(s.data), shape: matrix.shape }));
  return { basis, rest: einsum('ir,ij->rj', conjugated(basis), matrix) };
}

export const leadingColumns = (matrix: Tensor, count: number): Tensor => slice(matrix, { axis: 1, stop: count });

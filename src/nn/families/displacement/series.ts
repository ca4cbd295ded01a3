/**
 * Sums `S(n) = sum over k < n of A^k D (C^k)ᵀ` in about `log n` steps, by doubling: `S(2m) = S(m) + A^m S(m) (C^m)ᵀ`.
 * That pays for operators whose powers stay cheap to apply, such as shifts and narrow bands.
 */

import { add } from '../../../ops/elementwise.js';
import type { Traced } from '../../../runtime/trace/traced.js';

/** A kind of operator whose products are of the same kind. */
export interface Algebra<T> {
  /** `second` after `first`. */
  composed(second: T, first: T): T;
  /** `A x Cᵀ`, for `x[g, j, i]`. */
  applied(x: Traced, a: T, c: T): Traced;
}

/** Gives the powers of an operator, each made once. */
export function powersOf<T>(algebra: Algebra<T>, operator: T): (exponent: number) => T {
  const known = new Map([[1, operator]]);
  const power = (exponent: number): T => {
    const part = exponent % 2 === 0 ? exponent / 2 : 1;
    const found = known.get(exponent) ?? algebra.composed(power(part), power(exponent - part));
    known.set(exponent, found);
    return found;
  };
  return power;
}

/** The sum over `k < count` of `A^k seed (C^k)ᵀ`. */
export function series<T>(algebra: Algebra<T>, seed: Traced, a: T, c: T, count: number): Traced {
  const [left, right] = [a, c].map((operator) => powersOf(algebra, operator));
  const sumOf = (terms: number): Traced => {
    if (terms === 1) return seed;
    if (terms % 2 === 1) return add(seed, algebra.applied(sumOf(terms - 1), a, c));
    const half = sumOf(terms / 2);
    return add(half, algebra.applied(half, left(terms / 2), right(terms / 2)));
  };
  return sumOf(count);
}

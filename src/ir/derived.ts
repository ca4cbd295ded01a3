/**
 * Sizes that are no polynomials, such as the number of windows along an open axis. Each becomes a *derived dimension*: one
 * more open dimension, whose value the host computes from the others. Its name is its formula in a normal form, so that two
 * ways to one size compare equal:
 *
 *     floor((h - 1)/2) + 1    is    floor((h + 1)/2)          and half of that, rounded up, is    floor((h + 3)/4)
 */

import {
  formatDerivation,
  formatSize,
  greatestCommonDivisor,
  type Monomial,
  minus,
  monomials,
  openSize,
  plus,
  polynomial,
  type Size,
  type SizeDerivation,
  times,
  valueOfDerivation,
} from './size.js';

function derivedSize(derived: SizeDerivation): Size {
  return openSize({ name: formatDerivation(derived, formatSize), hint: valueOfDerivation(derived), derived });
}

/** Each coefficient divided, and rounded down. */
const termwise = (size: Size, divisor: number): Size =>
  polynomial(
    monomials(size).map(({ coefficient, dims }) => ({ coefficient: Math.floor(coefficient / divisor), dims })),
  );

const isQuotient = ({ coefficient, dims }: Monomial): boolean =>
  coefficient === 1 && dims.length === 1 && dims[0].derived?.divisor !== undefined;

/** For a size whose coefficients are from 0 up to the divisor. So no derived dimension is ever negative. */
function properQuotient(size: Size, divisor: number): Size {
  if (typeof size === 'number') return 0;
  const common = size.reduce((g, term) => (term.dims[0] ? greatestCommonDivisor(g, term.coefficient) : g), divisor);
  if (common > 1) return floorDivide(termwise(size, common), divisor / common);
  const inner = size.find(isQuotient);
  if (!inner) return derivedSize({ of: size, divisor });
  const { of, divisor: first } = inner.dims[0].derived as Required<SizeDerivation>;
  return floorDivide(plus(of, times(minus(size, [inner]), first)), first * divisor);
}

/** `size / divisor` rounded down, for a divisor from 1 up. */
export function floorDivide(size: Size, divisor: number): Size {
  const whole = termwise(size, divisor);
  return plus(whole, properQuotient(minus(size, times(whole, divisor)), divisor));
}

export const ceilDivide = (size: Size, divisor: number): Size => floorDivide(plus(size, divisor - 1), divisor);

/** How many doublings take 1 to the size or beyond. */
export function ceilLog2(size: Size): Size {
  return typeof size === 'number' ? valueOfDerivation({ of: size }) : derivedSize({ of: size });
}

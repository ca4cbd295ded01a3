/**
 * The integers of a shader, which are counters and addresses, as sums of multiples of variables. In this form it is
 * plain what is aligned, what is in range, and what a loop does not change. With `q` below 16, the address `4 * q + 1`
 * is the second element of quad `q`, and needs no test against a size of 64.
 */
import { atMost, hinted, monomials, plus, polynomial, quotient, type Size, times } from '../../ir/size.js';

/** A named i32 that is not negative. */
export interface Variable {
  readonly name: string;
  /** The depth of the outermost block in which it can be used. */
  readonly depth: number;
  /** The greatest value that it takes, or Infinity. */
  readonly max: number;
  /** Its value in one thread of the first workgroup, at the first step of each loop. */
  sample(thread: number): number;
}

export interface Integer {
  readonly terms: ReadonlyMap<Variable, Size>;
  readonly offset: Size;
}

export const constant = (offset: Size): Integer => ({ terms: new Map(), offset });

export const ZERO = constant(0);

export const integerOf = (variable: Variable): Integer => ({ terms: new Map([[variable, 1]]), offset: 0 });

export const shifted = ({ terms, offset }: Integer, by: Size): Integer => ({ terms, offset: plus(offset, by) });

/** The value of an integer that is known before the shader runs. */
export function numberOf({ terms, offset }: Integer): number | undefined {
  return terms.size === 0 && typeof offset === 'number' ? offset : undefined;
}

export function add(...integers: readonly Integer[]): Integer {
  const terms = new Map<Variable, Size>();
  let offset: Size = 0;
  for (const integer of integers) {
    offset = plus(offset, integer.offset);
    for (const [variable, factor] of integer.terms) {
      const total = plus(terms.get(variable) ?? 0, factor);
      if (total === 0) terms.delete(variable);
      else terms.set(variable, total);
    }
  }
  return { terms, offset };
}

export function scaled({ terms, offset }: Integer, by: Size): Integer {
  if (by === 0) return ZERO;
  return {
    terms: new Map([...terms].map(([variable, factor]) => [variable, times(factor, by)])),
    offset: times(offset, by),
  };
}

/** Bounds that hold for every value of the open dimensions. */
export function rangeOf({ terms, offset }: Integer): { low: number; high: number } {
  let low = typeof offset === 'number' ? offset : atMost(0, offset) ? 0 : -Infinity;
  let high = typeof offset === 'number' ? offset : Infinity;
  for (const [{ max }, factor] of terms) {
    if (typeof factor !== 'number') {
      high = Infinity;
      if (!atMost(0, factor)) low = -Infinity;
    } else if (factor > 0) high += factor * max;
    else low += factor * max;
  }
  return { low, high };
}

/** An integer as `divisor * whole + rest`, with as much as possible in `whole`. */
export function separate({ terms, offset }: Integer, divisor: number): { whole: Integer; rest: Integer } {
  const whole = new Map<Variable, Size>();
  const rest = new Map<Variable, Size>();
  for (const [variable, factor] of terms) {
    const share = quotient(factor, divisor);
    if (share === undefined) rest.set(variable, factor);
    else whole.set(variable, share);
  }
  const carried = polynomial(
    monomials(offset).map(({ coefficient, dims }) => ({
      dims,
      coefficient: dims.length === 0 || coefficient % divisor === 0 ? Math.floor(coefficient / divisor) : 0,
    })),
  );
  return {
    whole: { terms: whole, offset: carried },
    rest: { terms: rest, offset: plus(offset, times(carried, -divisor)) },
  };
}

/** An integer as `divisor * whole + rest`, if `rest` is a known number, which is then below the divisor. */
export function aligned(integer: Integer, divisor: number): { whole: Integer; rest: number } | undefined {
  const { whole, rest } = separate(integer, divisor);
  const known = numberOf(rest);
  return known === undefined ? undefined : { whole, rest: known };
}

/** With open dimensions at their hints. See `Variable.sample`. */
export function sampleOf({ terms, offset }: Integer, thread: number): number {
  let value = hinted(offset);
  for (const [variable, factor] of terms) value += hinted(factor) * variable.sample(thread);
  return value;
}

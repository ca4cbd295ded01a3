/** Arithmetic on sizes, which may depend on dimensions that are known only at run time. */

/** A dimension whose size is known only at run time. It is planned for `hint`. Its name identifies it. */
export interface OpenDim {
  readonly name: string;
  readonly hint: number;
  /** For a dimension that follows from others: see `derived.ts`. */
  readonly derived?: SizeDerivation;
}

/** `of / divisor` rounded down or, with no divisor, the binary logarithm of `of` rounded up. */
export interface SizeDerivation {
  readonly of: Size;
  readonly divisor?: number;
}

/** `coefficient` times the product of `dims`, which are sorted by name. */
export interface Monomial {
  readonly coefficient: number;
  readonly dims: readonly OpenDim[];
}

/**
 * An integer, or a polynomial in the open dimensions. Extents, strides and offsets are all sizes, which is how one
 * compiled program serves every value of an open dimension. A constant is always a plain number.
 */
export type Size = number | readonly Monomial[];

export function openSize(dim: OpenDim): Size {
  return [{ coefficient: 1, dims: [dim] }];
}

export function monomials(size: Size): readonly Monomial[] {
  if (typeof size !== 'number') return size;
  return size === 0 ? [] : [{ coefficient: size, dims: [] }];
}

const dimsKey = (term: Monomial): string => term.dims.map((dim) => dim.name).join('*');

/** Collects like terms. Higher degrees come first, so that equal polynomials print alike. */
export function polynomial(terms: readonly Monomial[]): Size {
  const like = new Map<string, Monomial>();
  for (const term of terms) {
    const coefficient = term.coefficient + (like.get(dimsKey(term))?.coefficient ?? 0);
    like.set(dimsKey(term), { coefficient, dims: term.dims });
  }
  const kept = [...like.values()].filter((term) => term.coefficient !== 0);
  if (kept.every((term) => term.dims.length === 0)) return kept[0]?.coefficient ?? 0;
  return kept.sort((a, b) => b.dims.length - a.dims.length || (dimsKey(a) < dimsKey(b) ? -1 : 1));
}

export function plus(a: Size, b: Size): Size {
  if (typeof a === 'number' && typeof b === 'number') return a + b;
  return polynomial([...monomials(a), ...monomials(b)]);
}

export function times(a: Size, b: Size): Size {
  if (typeof a === 'number' && typeof b === 'number') return a * b + 0; // Adding zero turns -0 into 0.
  if (typeof a === 'number') return times(b, a);
  // Strides and volumes are mostly of this form, and scaling leaves the terms distinct and in order.
  if (typeof b === 'number')
    return b === 0 ? 0 : a.map(({ coefficient, dims }) => ({ coefficient: coefficient * b, dims }));
  const multiply = (x: Monomial, y: Monomial): Monomial => ({
    coefficient: x.coefficient * y.coefficient,
    dims: [...x.dims, ...y.dims].sort((p, q) => (p.name < q.name ? -1 : 1)),
  });
  return polynomial(monomials(a).flatMap((x) => monomials(b).map((y) => multiply(x, y))));
}

export function minus(a: Size, b: Size): Size {
  return plus(a, times(b, -1));
}

export function product(sizes: readonly Size[]): Size {
  return sizes.reduce(times, 1);
}

/** `a / b` when it is exact for every value of the open dimensions and `b` is a single term. */
export function quotient(a: Size, b: Size): Size | undefined {
  if (typeof a === 'number' && typeof b === 'number') return b !== 0 && a % b === 0 ? a / b : undefined;
  if (sameSize(a, b)) return 1;
  if (monomials(b).length !== 1) return undefined;
  const [divisor] = monomials(b);
  const terms: Monomial[] = [];
  for (const { coefficient, dims } of monomials(a)) {
    const rest = [...dims];
    for (const dim of divisor.dims) {
      const at = rest.findIndex((other) => other.name === dim.name);
      if (at < 0) return undefined;
      rest.splice(at, 1);
    }
    if (coefficient % divisor.coefficient !== 0) return undefined;
    terms.push({ coefficient: coefficient / divisor.coefficient, dims: rest });
  }
  return polynomial(terms);
}

export function sameSize(a: Size, b: Size): boolean {
  return a === b || (typeof a !== 'number' && typeof b !== 'number' && minus(a, b) === 0);
}

export function sameShape(a: readonly Size[], b: readonly Size[]): boolean {
  return a.length === b.length && a.every((size, axis) => sameSize(size, b[axis]));
}

/** A number that a size is never below, or -Infinity. It knows that `floor(n/2)` lies from `(n - 1)/2` to `n/2`. */
export function leastOf(size: Size): number {
  const terms = monomials(size);
  if (terms.every(({ coefficient, dims }) => coefficient > 0 || dims.length === 0))
    return terms.find(({ dims }) => dims.length === 0)?.coefficient ?? 0;
  const term = terms.find(({ dims }) => dims.length === 1 && dims[0].derived?.divisor);
  if (!term) return -Infinity;
  const { of, divisor } = term.dims[0].derived as Required<SizeDerivation>;
  const bound = times(term.coefficient > 0 ? minus(of, divisor - 1) : of, term.coefficient);
  return Math.ceil(leastOf(plus(times(minus(size, [term]), divisor), bound)) / divisor);
}

/** Whether `a <= b` is certain, whatever the open dimensions are. */
export function atMost(a: Size, b: Size): boolean {
  return leastOf(minus(b, a)) >= 0;
}

/** A size that is certain to be at least `a` and at least `b`. */
export function upperBound(a: Size, b: Size): Size {
  if (typeof a === 'number' && typeof b === 'number') return Math.max(a, b);
  return plus(a, polynomial(monomials(minus(b, a)).filter((term) => term.coefficient > 0)));
}

/** The value of a size, given the open dimensions. One that is not given takes its hint. */
export function evaluate(size: Size, dims?: ReadonlyMap<string, number>): number {
  if (typeof size === 'number') return size;
  let total = 0;
  for (const term of size) {
    total += term.dims.reduce((value, dim) => value * valueOfDim(dim, dims), term.coefficient);
  }
  return total;
}

export function valueOfDerivation({ of, divisor }: SizeDerivation, dims?: ReadonlyMap<string, number>): number {
  const value = evaluate(of, dims);
  return divisor ? Math.floor(value / divisor) : Math.ceil(Math.log2(Math.max(value, 1)));
}

export function valueOfDim({ name, hint, derived }: OpenDim, dims?: ReadonlyMap<string, number>): number {
  return derived ? valueOfDerivation(derived, dims) : (dims?.get(name) ?? hint);
}

/** The value that plans are made for. */
export function hinted(size: Size): number {
  return evaluate(size);
}

/** The dimensions in some sizes, with those that the derived ones follow from. */
export function allDimsOf(sizes: readonly Size[]): OpenDim[] {
  const dims = sizes.flatMap(monomials).flatMap((term) => term.dims);
  const all = dims.flatMap((dim) => (dim.derived ? [...allDimsOf([dim.derived.of]), dim] : dim));
  return [...new Map(all.map((dim) => [dim.name, dim])).values()];
}

/** The dimensions that some sizes depend on, none of them derived. */
export const openDimsOf = (sizes: readonly Size[]): OpenDim[] => allDimsOf(sizes).filter((dim) => !dim.derived);

/** As a spec has it. */
export function formatDerivation({ of, divisor }: SizeDerivation, format: (size: Size) => string): string {
  if (!divisor) return `ceil(log2(${format(of)}))`;
  return `floor(${monomials(of).length > 1 ? `(${format(of)})` : format(of)}/${divisor})`;
}

/** Joins terms that each begin with a sign and a space: `- a` and `+ b` give `-a + b`. */
export const joinTerms = (terms: readonly string[]): string => terms.join(' ').replace(/^\+ /, '').replace(/^- /, '-');

/** Writes a size as arithmetic, such as `2*n + 1`. */
export function formatSize(size: Size, nameOf: (dim: OpenDim) => string = (dim) => dim.name): string {
  if (typeof size === 'number') return String(size);
  const terms = size.map(({ coefficient, dims }) => {
    const scale = Math.abs(coefficient) === 1 && dims.length > 0 ? [] : [Math.abs(coefficient)];
    return `${coefficient < 0 ? '-' : '+'} ${[...scale, ...dims.map(nameOf)].join('*')}`;
  });
  return joinTerms(terms);
}

export function formatShape(shape: readonly Size[]): string {
  return `[${shape.map((size) => formatSize(size)).join(', ')}]`;
}

export function rowMajorStrides(shape: readonly Size[]): Size[] {
  const strides: Size[] = shape.map(() => 1);
  for (let axis = shape.length - 2; axis >= 0; axis--) strides[axis] = times(strides[axis + 1], shape[axis + 1]);
  return strides;
}

/** Whether an argument of any type is an open size. */
export function isOpen(size: unknown): boolean {
  return Array.isArray(size) && Array.isArray(size[0]?.dims);
}

/** By Euclid's algorithm. */
export const greatestCommonDivisor = (a: number, b: number): number => (b === 0 ? a : greatestCommonDivisor(b, a % b));

import { type ComplexType, complexTypeOf, type FloatType, isComplexType, realTypeOf } from '../base/dtype.js';

/**
 * The primitives of the `map` node, with the number of arguments of each. They follow IEEE 754 and NumPy: `maximum`,
 * `minimum`, `relu` and `sign` pass NaN on, `round` breaks ties to even, a comparison gives 0 or 1, and `where` takes
 * its second argument wherever the first is not zero.
 */
export const ARITY = {
  neg: 1,
  abs: 1,
  sign: 1,
  sqrt: 1,
  floor: 1,
  ceil: 1,
  round: 1,
  relu: 1,
  sigmoid: 1,
  exp: 1,
  expm1: 1,
  log: 1,
  log1p: 1,
  tanh: 1,
  erf: 1,
  /** `1 - erf(x)`, which keeps its precision where it is small. */
  erfc: 1,
  /** `x` times the normal distribution function. It is common enough to be worth code of its own. */
  gelu: 1,
  /** The greatest power of two up to `|x|`. Scaling by one is exact. Zero, Infinity and NaN give `|x|`. */
  binade: 1,
  sin: 1,
  cos: 1,
  /** To the node's own type. To i32 it truncates and saturates, and NaN becomes 0. */
  cast: 1,
  /** The identity, with a gradient of zero. */
  stopGradient: 1,
  /** The first argument, with the gradient of the second: two formulas for one function, each used where it is sound. */
  withGradient: 2,
  /**
   * The first argument. Its cotangent is the third, with the node's own cotangent in the place of the second, which must be a
   * `stopGradient` of the first that nothing else reads. `withCotangent(x, g, 2 * g)` doubles the gradient.
   */
  withCotangent: 3,
  add: 2,
  sub: 2,
  mul: 2,
  div: 2,
  pow: 2,
  maximum: 2,
  minimum: 2,
  equal: 2,
  notEqual: 2,
  less: 2,
  lessEqual: 2,
  /** A number in [0, 1) that looks random, from the bits of its arguments as f32. It is the same on every target. */
  hash: 2,
  where: 3,
} as const;

export type MapOp = keyof typeof ARITY;

export type Comparison = 'equal' | 'notEqual' | 'less' | 'lessEqual';

export const COMPARISONS: readonly Comparison[] = ['equal', 'notEqual', 'less', 'lessEqual'];

export const compares = (op: string): op is Comparison => COMPARISONS.includes(op as Comparison);

/** The primitives that only complex numbers have. They are gone before any target sees a program. */
const COMPLEX_ARITY = {
  real: 1,
  imag: 1,
  conj: 1,
  /** From -π to π. On the negative real axis it has the sign of the imaginary part's zero. */
  angle: 1,
  /** From a real part and an imaginary one. */
  complex: 2,
} as const;

export type ComplexOp = keyof typeof COMPLEX_ARITY;

export function arityOf(op: MapOp | ComplexOp): number {
  return ARITY[op as MapOp] ?? COMPLEX_ARITY[op as ComplexOp];
}

/** The primitives that take complex numbers and give real ones. */
const COMPLEX_TO_REAL = ['real', 'imag', 'abs', 'angle', 'equal', 'notEqual'] as const;

/** Those that take and give complex numbers. `sqrt`, `log` and `pow` are cut along the negative real axis, as in C. */
const COMPLEX_TO_COMPLEX = [
  'neg',
  'conj',
  'sqrt',
  'sigmoid',
  'exp',
  'expm1',
  'log',
  'log1p',
  'tanh',
  'sin',
  'cos',
  'cast',
  'stopGradient',
  'withGradient',
  'withCotangent',
  'add',
  'sub',
  'mul',
  'div',
  'pow',
  'where',
] as const;

export type OpOnComplex = (typeof COMPLEX_TO_REAL | typeof COMPLEX_TO_COMPLEX)[number];

/** The type of a primitive's result, from that of its arguments. Nothing, if it has no meaning for them. */
export function mapType(op: MapOp | ComplexOp, args: FloatType | ComplexType): FloatType | ComplexType | undefined {
  const isAmong = (ops: readonly string[]): boolean => ops.includes(op);
  if (!isComplexType(args)) return op === 'complex' ? complexTypeOf(args) : args;
  if (isAmong(COMPLEX_TO_REAL)) return realTypeOf(args);
  return isAmong(COMPLEX_TO_COMPLEX) ? args : undefined;
}

/** Odd multipliers, one for each round of `hash`: the first 32 bits of the fractions of the golden ratio, √2 and √3. */
export const HASH_FACTORS = [0x9e3779b9, 0x6a09e667, 0xbb67ae85];

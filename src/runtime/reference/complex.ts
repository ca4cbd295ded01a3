/** What each primitive means for complex numbers, one number at a time, in f64. The formulas are the textbook's. */

import type { OpOnComplex } from '../../ir/elementwise.js';
import { FUNCTIONS } from './scalar.js';

export type Complex = readonly [re: number, im: number];

const ONE: Complex = [1, 0];

const neg = ([x, y]: Complex): Complex => [-x, -y];
const add = ([a, b]: Complex, [c, d]: Complex): Complex => [a + c, b + d];
const mul = ([a, b]: Complex, [c, d]: Complex): Complex => [a * c - b * d, a * d + b * c];
const abs = ([x, y]: Complex): number => Math.hypot(x, y);
const angle = ([x, y]: Complex): number => Math.atan2(y, x);
const polar = (length: number, turn: number): Complex => [
  length * Math.cos(turn),
  turn === 0 ? turn : length * Math.sin(turn),
];
const exp = ([x, y]: Complex): Complex => polar(Math.exp(x), y);
const log = (z: Complex): Complex => [Math.log(abs(z)), angle(z)];
const isZero = ([x, y]: Complex): boolean => x === 0 && y === 0;
const isEqual = ([a, b]: Complex, [c, d]: Complex): boolean => a === c && b === d;

/** Times the conjugate of the divisor's direction, and over its length. */
function div(a: Complex, b: Complex): Complex {
  const length = abs(b);
  if (length === Infinity) return [a[0] / length, a[1] / length];
  const [x, y] = mul(a, [b[0] / length, -b[1] / length]);
  return [x / length, y / length];
}

const sinh = ([x, y]: Complex): Complex => [Math.sinh(x) * Math.cos(y), Math.cosh(x) * Math.sin(y)];
const cosh = ([x, y]: Complex): Complex => [Math.cosh(x) * Math.cos(y), Math.sinh(x) * Math.sin(y)];

/** Beyond this real part, tanh is ±1 to rounding. */
const TANH_SATURATION = 20;

function tanh(z: Complex): Complex {
  const distance = Math.abs(z[0]);
  const isSaturated = distance === Infinity || (distance > TANH_SATURATION && Number.isFinite(z[1]));
  return isSaturated ? [Math.sign(z[0]), 0] : div(sinh(z), cosh(z));
}

/** Near 0, `exp(z) - 1` is `2 exp(z/2) sinh(z/2)`, which subtracts nothing. */
function expm1(z: Complex): Complex {
  if (abs(z) > 1) return add(exp(z), neg(ONE));
  const half = mul(z, [0.5, 0]);
  return mul([2, 0], mul(exp(half), sinh(half)));
}

/** Near 0, `|1 + z|` is taken as `(1 + x) * sqrt(1 + stretch²)`, whose factors each have a `log1p`. */
function log1p(z: Complex): Complex {
  const sum: Complex = [1 + z[0], z[1]];
  if (abs(z) > 0.5) return log(sum);
  const stretch = z[1] / sum[0];
  return [Math.log1p(z[0]) + Math.log1p(stretch * stretch) / 2, angle(sum)];
}

export const COMPLEX_FUNCTIONS: Readonly<
  Record<Exclude<OpOnComplex, 'cast'> | 'complex', (a: Complex, b: Complex, c: Complex) => Complex | number>
> = {
  complex: ([x], [y]) => [x, y],
  real: ([x]) => x,
  imag: ([, y]) => y,
  abs,
  angle,
  equal: (a, b) => Number(isEqual(a, b)),
  notEqual: (a, b) => Number(!isEqual(a, b)),
  neg,
  conj: ([x, y]) => [x, -y],
  sqrt: (z) => polar(Math.sqrt(abs(z)), angle(z) / 2),
  sigmoid: (z) => (z[0] < 0 ? div(exp(z), add(ONE, exp(z))) : div(ONE, add(ONE, exp(neg(z))))),
  exp,
  expm1,
  log,
  log1p,
  tanh,
  sin: ([x, y]) => [Math.sin(x) * Math.cosh(y), Math.cos(x) * Math.sinh(y)],
  cos: ([x, y]) => cosh([-y, x]),
  stopGradient: (z) => z,
  withGradient: (z) => z,
  withCotangent: (z) => z,
  add,
  sub: (a, b) => add(a, neg(b)),
  mul,
  div,
  pow: (a, b) => (isZero(a) ? [FUNCTIONS.pow(0, b[0], 0), 0] : exp(mul(b, log(a)))),
  where: (condition, a, b) => (isZero(condition) ? b : a),
};

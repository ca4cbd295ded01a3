/**
 * Elementwise functions of complex numbers, as formulas in the real primitives. None squares an argument, so none
 * overflows far before its result does. Branch cuts and the signs of zeros on them follow Kahan, "Branch cuts for complex
 * elementary functions" (1987), as C and NumPy do.
 */

import { map } from '../../ir/build.js';
import type { Node } from '../../ir/node.js';

export interface Parts {
  readonly re: Node;
  readonly im: Node;
}

type Real = Node | number;

const add = (a: Real, b: Real): Node => map('add', a, b);
const sub = (a: Real, b: Real): Node => map('sub', a, b);
const mul = (a: Real, b: Real): Node => map('mul', a, b);
const div = (a: Real, b: Real): Node => map('div', a, b);
const less = (a: Real, b: Real): Node => map('less', a, b);
const where = (test: Node, a: Real, b: Real): Node => map('where', test, a, b);
const abs = (x: Node): Node => map('abs', x);
const neg = (x: Node): Node => map('neg', x);

/** 1 for a negative number, and for -0, whose reciprocal is negative. */
const hasSignBit = (x: Node): Node => less(add(x, div(1, x)), 0);

/** `sqrt(1 + t * t)`. */
const secant = (t: Node): Node => map('sqrt', add(mul(t, t), 1));

/** The greater of the two parts' magnitudes, and the lesser divided by it. */
function proportions({ re, im }: Parts): { greater: Node; ratio: Node } {
  const greater = map('maximum', abs(re), abs(im));
  const lesser = map('minimum', abs(re), abs(im));
  // The selections keep 0 / 0 and inf / inf out.
  return { greater, ratio: where(map('equal', lesser, greater), map('sign', lesser), div(lesser, greater)) };
}

function magnitude(z: Parts): Node {
  const { greater, ratio } = proportions(z);
  return mul(greater, secant(ratio));
}

/** Enough terms of the arctangent's series for full precision up to tan(π/16). */
const ARCTANGENT_TERMS = { f32: 5, f64: 11 };

/** For `t` from 0 to 1. The angle is halved twice, and then the series converges quickly. */
function arctangent(t: Node): Node {
  const halved = (tangent: Node): Node => div(tangent, add(secant(tangent), 1));
  const small = halved(halved(t));
  const square = mul(small, small);
  let series: Real = 0;
  for (let term = ARCTANGENT_TERMS[t.dtype as 'f32' | 'f64'] - 1; term >= 0; term--) {
    series = sub(4 / (2 * term + 1), mul(square, series));
  }
  return mul(small, series);
}

/** The angle within the first octant, reflected into place. */
function angle(z: Parts): Node {
  const octant = arctangent(proportions(z).ratio);
  const quadrant = where(less(abs(z.re), abs(z.im)), sub(Math.PI / 2, octant), octant);
  const half = where(hasSignBit(z.re), sub(Math.PI, quadrant), quadrant);
  return where(hasSignBit(z.im), neg(half), half);
}

/** Smith's method: both numbers are first divided by the greater part of the divisor. */
function quotient(a: Parts, b: Parts): Parts {
  const isSteep = less(abs(b.re), abs(b.im));
  // Multiplying both by -i brings the greater part of the divisor to the front.
  const turned = ({ re, im }: Parts): Parts => ({ re: where(isSteep, im, re), im: where(isSteep, neg(re), im) });
  const top = turned(a);
  const bottom = turned(b);
  const ratio = div(bottom.im, bottom.re);
  const divisor = add(bottom.re, mul(bottom.im, ratio));
  return { re: div(add(top.re, mul(top.im, ratio)), divisor), im: div(sub(top.im, mul(top.re, ratio)), divisor) };
}

function exp({ re, im }: Parts): Parts {
  const length = map('exp', re);
  // A real argument gives a real result, even an infinite one.
  return { re: mul(length, map('cos', im)), im: where(im, mul(length, map('sin', im)), im) };
}

function expm1(z: Parts): Parts {
  const halfSine = map('sin', mul(z.im, 0.5));
  const versine = mul(mul(halfSine, halfSine), 2);
  return { re: sub(mul(map('expm1', z.re), map('cos', z.im)), versine), im: exp(z).im };
}

function log(z: Parts): Parts {
  const { greater, ratio } = proportions(z);
  return { re: add(map('log', greater), mul(map('log1p', mul(ratio, ratio)), 0.5)), im: angle(z) };
}

function log1p(z: Parts): Parts {
  const far = log({ re: add(z.re, 1), im: z.im });
  // |1 + z|² - 1, without the 1 that would round a small z away.
  const excess = add(mul(z.re, add(z.re, 2)), mul(z.im, z.im));
  const isNear = less(add(abs(z.re), abs(z.im)), 0.5);
  return { re: where(isNear, mul(map('log1p', excess), 0.5), far.re), im: far.im };
}

/** The greater part of the root comes from a sum that cannot cancel, and the other from `2 * re * im = z.im`. */
function sqrt(z: Parts): Parts {
  const greater = map('sqrt', add(mul(abs(z.re), 0.5), mul(magnitude(z), 0.5)));
  const lesser = where(greater, div(abs(z.im), add(greater, greater)), 0);
  const isLeft = less(z.re, 0);
  const height = where(isLeft, greater, lesser);
  return { re: where(isLeft, lesser, greater), im: where(hasSignBit(z.im), neg(height), height) };
}

const cosh = (x: Node): Node => mul(add(map('exp', x), map('exp', neg(x))), 0.5);
const sinh = (x: Node): Node => mul(sub(map('expm1', x), map('expm1', neg(x))), 0.5);

/** `sinh(z) / cosh(z)`, with `cosh(re)` divided out of both. */
function tanh({ re, im }: Parts): Parts {
  const slope = map('tanh', re);
  // Infinitely far to either side, the result is ±1 whatever the imaginary part is.
  const turn = where(less(abs(re), Infinity), im, 0);
  const cos = map('cos', turn);
  const sin = map('sin', turn);
  return quotient({ re: mul(slope, cos), im: sin }, { re: cos, im: mul(slope, sin) });
}

/** `1 / (1 + exp(-z))` on the right and `exp(z) / (1 + exp(z))` on the left, so that the exponential is never large. */
function sigmoid({ re, im }: Parts): Parts {
  const isLeft = less(re, 0);
  const small = exp({ re: neg(abs(re)), im: where(isLeft, im, neg(im)) });
  const top = { re: where(isLeft, small.re, 1), im: where(isLeft, small.im, 0) };
  return quotient(top, { re: add(small.re, 1), im: small.im });
}

/** `exp(exponent * log(base))`. A base of 0 follows the real function. */
function pow(base: Parts, exponent: Parts): Parts {
  const { re, im } = log(base);
  const power = exp({
    re: sub(mul(exponent.re, re), mul(exponent.im, im)),
    im: add(mul(exponent.re, im), mul(exponent.im, re)),
  });
  const isZero = map('equal', re, -Infinity);
  return { re: where(isZero, map('pow', 0, exponent.re), power.re), im: where(isZero, 0, power.im) };
}

const equal = (a: Parts, b: Parts): Node => mul(map('equal', a.re, b.re), map('equal', a.im, b.im));

/** The primitives that mix the two parts. One with a real result gives a node. */
export const FORMULAS = {
  real: (z) => z.re,
  imag: (z) => z.im,
  abs: magnitude,
  angle,
  equal,
  notEqual: (a, b) => sub(1, equal(a, b)),
  div: quotient,
  sqrt,
  exp,
  expm1,
  log,
  log1p,
  pow,
  sin: ({ re, im }) => ({ re: mul(map('sin', re), cosh(im)), im: mul(map('cos', re), sinh(im)) }),
  cos: ({ re, im }) => ({ re: mul(map('cos', re), cosh(im)), im: neg(mul(map('sin', re), sinh(im))) }),
  tanh,
  sigmoid,
} satisfies Record<string, (a: Parts, b: Parts) => Parts | Node>;

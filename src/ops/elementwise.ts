/** Elementwise ops. They broadcast as in NumPy, and take numbers as well as tensors. */

import { DTYPES, type DType, promote, resultType } from '../base/dtype.js';
import { cast as castNode, map } from '../ir/build.js';
import { FUNCTIONS, type FunctionName, isExpandedPower } from '../ir/functions.js';
import { isComplex, isView, type Node } from '../ir/node.js';
import { sameShape } from '../ir/size.js';
import { liftView } from '../runtime/moves.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { ComplexOf, Preserved, Promoted, RealOf, WidestDType } from '../runtime/trace/result-types.js';
import { liftWithNumber, refuse } from './arguments.js';
import { broadcastAll, broadcastProduct } from './broadcast.js';

/** An elementwise op of one operand. */
export type UnaryOp = <T extends Value>(x: T) => Result<T, Promoted<[T]>>;
/** An elementwise op of one operand, whose result is real also where that is complex. */
export type RealUnaryOp = <T extends Value>(x: T) => Result<T, RealOf<Promoted<[T]>>>;
/** An elementwise op of two operands. */
export type BinaryOp = <A extends Value, B extends Value>(a: A, b: B) => Result<A | B, Promoted<[A, B]>>;
/** An elementwise op of two operands, whose result is real also where they are complex. */
export type RealBinaryOp = <A extends Value, B extends Value>(a: A, b: B) => Result<A | B, RealOf<Promoted<[A, B]>>>;

/** The element type of `where`: that of its branches, or of its condition if both are numbers. */
export type Chosen<Condition, A, B> = [A | B] extends [number]
  ? RealOf<Promoted<[Condition]>>
  : Preserved<[A, B]> | ('number' extends WidestDType<[A, B]> ? RealOf<Promoted<[Condition]>> : never);

function elementwise<T extends Value, D extends DType = DType>(name: FunctionName, values: readonly T[]): Result<T, D> {
  return lift(name, values, (...nodes) => FUNCTIONS[name].build(...broadcastAll(name, nodes)));
}

function unary<Op = UnaryOp>(name: FunctionName): Op {
  return ((x: Value) => elementwise(name, [x])) as Op;
}

function binary<Op = BinaryOp>(name: FunctionName): Op {
  return ((a: Value, b: Value) => elementwise(name, [a, b])) as Op;
}

/** `-x`, elementwise. */
export const neg = /* @__PURE__ */ unary('neg');
/** The absolute value of each element. That of a complex number is real. */
export const abs = /* @__PURE__ */ unary<RealUnaryOp>('abs');
/** -1, 0 or 1, by the sign of each element. For a complex one it is `z / abs(z)`. */
export const sign = /* @__PURE__ */ unary('sign');
/** The square root of each element. */
export const sqrt = /* @__PURE__ */ unary('sqrt');
/** `1 / sqrt(x)`, elementwise. */
export const rsqrt = /* @__PURE__ */ unary('rsqrt');
/** `x * x`, elementwise. */
export const square = /* @__PURE__ */ unary('square');
/** `1 / x`, elementwise. */
export const reciprocal = /* @__PURE__ */ unary('reciprocal');
/** `sign(x) * sqrt(abs(x))`, with a gradient of 0 at 0. */
export const signedSqrt = /* @__PURE__ */ unary('signedSqrt');
/** Rounds each element down. */
export const floor = /* @__PURE__ */ unary('floor');
/** Rounds each element up. */
export const ceil = /* @__PURE__ */ unary('ceil');
/** Rounds each element to the nearest integer, and ties to the even one. */
export const round = /* @__PURE__ */ unary('round');
/** Rounds as `round` does, but has a gradient of 1, for training through a quantiser. */
export const roundStraightThrough = /* @__PURE__ */ unary('roundStraightThrough');
/** e to the power of each element. */
export const exp = /* @__PURE__ */ unary('exp');
/** `exp(x) - 1`, accurate near 0. */
export const expm1 = /* @__PURE__ */ unary('expm1');
/** The natural logarithm of each element. */
export const log = /* @__PURE__ */ unary('log');
/** `log(1 + x)`, accurate near 0. */
export const log1p = /* @__PURE__ */ unary('log1p');
/** The sine of each element, in radians. */
export const sin = /* @__PURE__ */ unary('sin');
/** The cosine of each element, in radians. */
export const cos = /* @__PURE__ */ unary('cos');
/** The tangent of each element, in radians. */
export const tan = /* @__PURE__ */ unary('tan');
/** 1 where an element is NaN, and 0 elsewhere. */
// biome-ignore lint/suspicious/noShadowRestrictedNames: it is the name that users look for.
export const isNaN = /* @__PURE__ */ unary<RealUnaryOp>('isNaN');
/** The hyperbolic tangent of each element. */
export const tanh = /* @__PURE__ */ unary('tanh');
/** The error function of each element. */
export const erf = /* @__PURE__ */ unary('erf');
/** `maximum(x, 0)`, with a gradient of 0 at 0. */
export const relu = /* @__PURE__ */ unary('relu');
/** `1 / (1 + exp(-x))`, elementwise. */
export const sigmoid = /* @__PURE__ */ unary('sigmoid');
/** `x * sigmoid(x)`, elementwise. */
export const silu = /* @__PURE__ */ unary('silu');
/** `x` times the normal distribution function at `x`: the exact form, with `erf`. */
export const gelu = /* @__PURE__ */ unary('gelu');
/** `log(1 + exp(x))`, without overflow. */
export const softplus = /* @__PURE__ */ unary('softplus');
/** The same values, through which no gradient flows. */
export const stopGradient = /* @__PURE__ */ unary('stopGradient');
/** The real part of each element. */
export const real = /* @__PURE__ */ unary<RealUnaryOp>('real');
/** The imaginary part of each element, as a real number. */
export const imag = /* @__PURE__ */ unary<RealUnaryOp>('imag');
/** The angle of each element from the positive real axis, in radians from -π to π. */
export const angle = /* @__PURE__ */ unary<RealUnaryOp>('angle');

/** `a + ib` for real `a` and `b`, with broadcasting. */
export const complex: <A extends Value, B extends Value>(a: A, b: B) => Result<A | B, ComplexOf<Promoted<[A, B]>>> =
  /* @__PURE__ */ binary('complex');
/** The angle of the point `(b, a)` from the positive x axis, in radians from -π to π, with broadcasting. */
export const atan2 = /* @__PURE__ */ binary('atan2');
/** `a + b`, with broadcasting. */
export const add = /* @__PURE__ */ binary('add');
/** `a - b`, with broadcasting. */
export const sub = /* @__PURE__ */ binary('sub');
/** `a / b`, with broadcasting. */
export const div = /* @__PURE__ */ binary('div');
/** `a - b * floor(a / b)`, with broadcasting. It has the sign of `b`. It is exact on i32, but on floats as coarse as `a`. */
export const mod = /* @__PURE__ */ binary('mod');
/** The greater of each pair of elements. NaN is passed on. */
export const maximum = /* @__PURE__ */ binary('maximum');
/** The lesser of each pair of elements. NaN is passed on. */
export const minimum = /* @__PURE__ */ binary('minimum');
/** 1 where `a === b` and 0 elsewhere, with broadcasting. */
export const equal = /* @__PURE__ */ binary<RealBinaryOp>('equal');
/** 1 where `a !== b` and 0 elsewhere, with broadcasting. */
export const notEqual = /* @__PURE__ */ binary<RealBinaryOp>('notEqual');
/** 1 where `a < b` and 0 elsewhere, with broadcasting. */
export const less = /* @__PURE__ */ binary('less');
/** 1 where `a <= b` and 0 elsewhere, with broadcasting. */
export const lessEqual = /* @__PURE__ */ binary('lessEqual');
/** 1 where `a > b` and 0 elsewhere, with broadcasting. */
export const greater = /* @__PURE__ */ binary('greater');
/** 1 where `a >= b` and 0 elsewhere, with broadcasting. */
export const greaterEqual = /* @__PURE__ */ binary('greaterEqual');

/** A scaling along some axes, or of a whole network, is a factor that the planner can put where it is cheapest. */
function isScaling(a: Node, b: Node): boolean {
  if (sameShape(a.shape, b.shape)) return false;
  if (a.shape.length > 0 && b.shape.length > 0) return true;
  return [a, b].some((node) => node.shape.length > 0 && node.kind === 'contract' && !isView(node));
}

/** `a * b`, with broadcasting. A factor that is broadcast joins the contractions around it. */
export function mul<A extends Value, B extends Value>(a: A, b: B): Result<A | B, Promoted<[A, B]>> {
  return lift('mul', [a, b], (x, y) => (isScaling(x, y) ? broadcastProduct('mul', [x, y]) : map('mul', x, y)));
}

/** `base` to the power `exponent`. A small integer as the exponent becomes products. */
export function pow<A extends Value, B extends Value>(base: A, exponent: B): Result<A | B, Promoted<[A, B]>> {
  if (typeof exponent !== 'number') return elementwise('pow', [base, exponent]);
  if (isExpandedPower(exponent))
    return lift(`pow ${exponent}`, [base as A | B], (x) => FUNCTIONS.pow.build(x, exponent));
  return liftWithNumber('pow by a number', [base as A | B], exponent, (power, x) => FUNCTIONS.pow.build(x, power));
}

/** Limits each element to the range from `low` to `high`, with broadcasting. */
export function clamp<T extends Value, L extends Value, H extends Value>(
  x: T,
  low: L,
  high: H,
): Result<T | L | H, Promoted<[T, L, H]>> {
  return elementwise('clamp', [x, low, high]);
}

/** `a` where the condition is not zero and `b` elsewhere, with broadcasting. The result has the type of `a` and `b`. */
export function where<C extends Value, A extends Value, B extends Value>(
  condition: C,
  a: A,
  b: B,
): Result<C | A | B, Chosen<C, A, B>> {
  return lift('where', [condition, a, b], (...nodes) => {
    const [test, ...branches] = broadcastAll('where', nodes);
    const types = branches.filter((_, at) => typeof [a, b][at] !== 'number').map((node) => node.dtype);
    const dtype = types.length > 0 ? resultType(types) : promote([test.dtype]);
    // Narrowing the condition itself could round it to zero.
    const mask =
      isComplex(test) || (test.dtype === 'f64' && promote([dtype]) === 'f32') ? map('notEqual', test, 0) : test;
    const chosen = map('where', ...[mask, ...branches].map((node) => castNode(node, dtype)));
    return branches.every((node) => node.dtype === 'i32') ? castNode(chosen, 'i32') : chosen;
  });
}

/** Converts to another element type. To i32 it truncates and saturates, and NaN becomes 0. It never drops an imaginary part. */
export function cast<T extends Value, D extends DType = DType>(x: T, dtype: D): Result<T, D> {
  if (!DTYPES.includes(dtype)) refuse('cast', 'dtype', "'f32', 'f64', 'i32', 'c64' or 'c128'", dtype);
  // A number alone would be rounded to f32 on the way.
  const source = typeof x === 'number' ? { data: Float64Array.of(x), shape: [] } : x;
  return liftView(`cast ${dtype}`, source as T, (node) => castNode(node, dtype));
}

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
export type ChosenDType<Condition, A, B> = [A | B] extends [number]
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

/**
 * `-x`, elementwise.
 *
 * @param x A tensor or a number.
 * @example
 * neg(tensor([1, -2])); // => [-1, 2]
 */
export const neg = /* @__PURE__ */ unary('neg');
/**
 * The absolute value of each element. That of a complex number is real.
 *
 * @param x A tensor or a number.
 * @example
 * abs(tensor([3, -4])); // => [3, 4]
 */
export const abs = /* @__PURE__ */ unary<RealUnaryOp>('abs');
/**
 * -1, 0 or 1, by the sign of each element. For a complex one it is `z / abs(z)`.
 *
 * @param x A tensor or a number.
 * @example
 * sign(tensor([-5, 0, 2])); // => [-1, 0, 1]
 */
export const sign = /* @__PURE__ */ unary('sign');
/**
 * The square root of each element.
 *
 * @param x A tensor or a number.
 * @example
 * sqrt(tensor([4, 9])); // => [2, 3]
 */
export const sqrt = /* @__PURE__ */ unary('sqrt');
/**
 * `1 / sqrt(x)`, elementwise.
 *
 * @param x A tensor or a number.
 * @example
 * rsqrt(tensor([4, 25])); // => [0.5, 0.2]
 */
export const rsqrt = /* @__PURE__ */ unary('rsqrt');
/**
 * `x * x`, elementwise.
 *
 * @param x A tensor or a number.
 * @example
 * square(tensor([3, -4])); // => [9, 16]
 */
export const square = /* @__PURE__ */ unary('square');
/**
 * `1 / x`, elementwise.
 *
 * @param x A tensor or a number.
 * @example
 * reciprocal(tensor([2, 4])); // => [0.5, 0.25]
 */
export const reciprocal = /* @__PURE__ */ unary('reciprocal');
/**
 * `sign(x) * sqrt(abs(x))`, with a gradient of 0 at 0.
 *
 * @param x A tensor or a number.
 * @example
 * signedSqrt(tensor([4, -9])); // => [2, -3]
 */
export const signedSqrt = /* @__PURE__ */ unary('signedSqrt');
/**
 * Rounds each element down.
 *
 * @param x A tensor or a number.
 * @example
 * floor(tensor([1.7, -1.2])); // => [1, -2]
 */
export const floor = /* @__PURE__ */ unary('floor');
/**
 * Rounds each element up.
 *
 * @param x A tensor or a number.
 * @example
 * ceil(tensor([1.2, -1.7])); // => [2, -1]
 */
export const ceil = /* @__PURE__ */ unary('ceil');
/**
 * Rounds each element to the nearest integer, and ties to the even one.
 *
 * @param x A tensor or a number.
 * @example
 * round(tensor([0.5, 1.5, 2.6])); // => [0, 2, 3]
 */
export const round = /* @__PURE__ */ unary('round');
/**
 * Rounds as `round` does, but has a gradient of 1, for training through a quantizer.
 *
 * @param x A tensor or a number.
 * @example
 * roundStraightThrough(tensor([0.4, 1.6])); // => [0, 2]
 * grad((x) => sum(roundStraightThrough(x)), tensor([0.4, 1.6])); // => [1, 1]
 */
export const roundStraightThrough = /* @__PURE__ */ unary('roundStraightThrough');
/**
 * e to the power of each element.
 *
 * @param x A tensor or a number.
 * @example
 * exp(tensor([0, 1])); // => [1, 2.718]
 */
export const exp = /* @__PURE__ */ unary('exp');
/**
 * `exp(x) - 1`, accurate near 0.
 *
 * @param x A tensor or a number.
 * @example
 * expm1(tensor([0, 1])); // => [0, 1.718]
 */
export const expm1 = /* @__PURE__ */ unary('expm1');
/**
 * The natural logarithm of each element.
 *
 * @param x A tensor or a number.
 * @example
 * log(tensor([1, 10])); // => [0, 2.303]
 */
export const log = /* @__PURE__ */ unary('log');
/**
 * `log(1 + x)`, accurate near 0.
 *
 * @param x A tensor or a number.
 * @example
 * log1p(tensor([0, 1])); // => [0, 0.693]
 */
export const log1p = /* @__PURE__ */ unary('log1p');
/**
 * The sine of each element, in radians.
 *
 * @param x A tensor or a number.
 * @example
 * sin(tensor([0, Math.PI / 2])); // => [0, 1]
 */
export const sin = /* @__PURE__ */ unary('sin');
/**
 * The cosine of each element, in radians.
 *
 * @param x A tensor or a number.
 * @example
 * cos(tensor([0, Math.PI])); // => [1, -1]
 */
export const cos = /* @__PURE__ */ unary('cos');
/**
 * The tangent of each element, in radians.
 *
 * @param x A tensor or a number.
 * @example
 * tan(tensor([0, Math.PI / 4])); // => [0, 1]
 */
export const tan = /* @__PURE__ */ unary('tan');
/**
 * 1 where an element is NaN, and 0 elsewhere.
 *
 * @param x A tensor or a number.
 * @example
 * isNaN(tensor([1, NaN])); // => [0, 1]
 */
// biome-ignore lint/suspicious/noShadowRestrictedNames: it is the name that users look for.
export const isNaN = /* @__PURE__ */ unary<RealUnaryOp>('isNaN');
/**
 * The hyperbolic tangent of each element.
 *
 * @param x A tensor or a number.
 * @example
 * tanh(tensor([0, 1])); // => [0, 0.762]
 */
export const tanh = /* @__PURE__ */ unary('tanh');
/**
 * The error function of each element.
 *
 * @param x A tensor or a number.
 * @example
 * erf(tensor([0, 1])); // => [0, 0.843]
 */
export const erf = /* @__PURE__ */ unary('erf');
/**
 * `maximum(x, 0)`, with a gradient of 0 at 0.
 *
 * @param x A tensor or a number.
 * @example
 * relu(tensor([-1, 2])); // => [0, 2]
 */
export const relu = /* @__PURE__ */ unary('relu');
/**
 * `1 / (1 + exp(-x))`, elementwise.
 *
 * @param x A tensor or a number.
 * @example
 * sigmoid(tensor([0, 2])); // => [0.5, 0.881]
 */
export const sigmoid = /* @__PURE__ */ unary('sigmoid');
/**
 * `x * sigmoid(x)`, elementwise.
 *
 * @param x A tensor or a number.
 * @example
 * silu(tensor([0, 2])); // => [0, 1.762]
 */
export const silu = /* @__PURE__ */ unary('silu');
/**
 * `x` times the normal distribution function at `x`: the exact form, with `erf`.
 *
 * @param x A tensor or a number.
 * @example
 * gelu(tensor([-1, 1])); // => [-0.159, 0.841]
 */
export const gelu = /* @__PURE__ */ unary('gelu');
/**
 * `log(1 + exp(x))`, without overflow.
 *
 * @param x A tensor or a number.
 * @example
 * softplus(tensor([0, 100])); // => [0.693, 100]
 */
export const softplus = /* @__PURE__ */ unary('softplus');
/**
 * The same values, through which no gradient flows.
 *
 * @param x A tensor or a number.
 * @example
 * grad((x) => sum(mul(x, stopGradient(x))), tensor([3, 4])); // => [3, 4]
 */
export const stopGradient = /* @__PURE__ */ unary('stopGradient');
/**
 * The real part of each element.
 *
 * @param x A complex or real tensor.
 * @example
 * real(complex(tensor([1, 2]), 5)); // => [1, 2]
 */
export const real = /* @__PURE__ */ unary<RealUnaryOp>('real');
/**
 * The imaginary part of each element, as a real number.
 *
 * @param x A complex or real tensor.
 * @example
 * imag(complex(5, tensor([1, 2]))); // => [1, 2]
 */
export const imag = /* @__PURE__ */ unary<RealUnaryOp>('imag');
/**
 * The angle of each element from the positive real axis, in radians from -π to π.
 *
 * @param x A complex or real tensor.
 * @example
 * angle(complex(tensor([1, 0]), tensor([0, 1]))); // => [0, 1.571]
 */
export const angle = /* @__PURE__ */ unary<RealUnaryOp>('angle');

/**
 * Makes the complex numbers `a + ib`, with broadcasting.
 *
 * @param a The real parts.
 * @param b The imaginary parts.
 * @example
 * abs(complex(tensor([3, 0]), 4)); // => [5, 4]
 */
export const complex: <A extends Value, B extends Value>(a: A, b: B) => Result<A | B, ComplexOf<Promoted<[A, B]>>> =
  /* @__PURE__ */ binary('complex');
/**
 * The angle of the point `(b, a)` from the positive x axis, in radians from -π to π, with broadcasting.
 *
 * @param a The y coordinates.
 * @param b The x coordinates.
 * @example
 * atan2(tensor([0, 1]), 1); // => [0, 0.785]
 */
export const atan2 = /* @__PURE__ */ binary('atan2');
/**
 * `a + b`, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * add(tensor([1, 2]), 10); // => [11, 12]
 */
export const add = /* @__PURE__ */ binary('add');
/**
 * `a - b`, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * sub(tensor([5, 7]), tensor([1, 2])); // => [4, 5]
 */
export const sub = /* @__PURE__ */ binary('sub');
/**
 * `a / b`, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * div(tensor([1, 3]), 2); // => [0.5, 1.5]
 */
export const div = /* @__PURE__ */ binary('div');
/**
 * `a - b * floor(a / b)`, with broadcasting. It has the sign of `b`. It is exact on i32, but on floats as coarse as `a`.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * mod(tensor([7, -7]), 3); // => [1, 2]
 */
export const mod = /* @__PURE__ */ binary('mod');
/**
 * The greater of each pair of elements. NaN is passed on.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * maximum(tensor([1, 5]), 3); // => [3, 5]
 */
export const maximum = /* @__PURE__ */ binary('maximum');
/**
 * The lesser of each pair of elements. NaN is passed on.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * minimum(tensor([1, 5]), 3); // => [1, 3]
 */
export const minimum = /* @__PURE__ */ binary('minimum');
/**
 * 1 where `a === b` and 0 elsewhere, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * equal(tensor([1, 2, 3]), 2); // => [0, 1, 0]
 */
export const equal = /* @__PURE__ */ binary<RealBinaryOp>('equal');
/**
 * 1 where `a !== b` and 0 elsewhere, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * notEqual(tensor([1, 2, 3]), 2); // => [1, 0, 1]
 */
export const notEqual = /* @__PURE__ */ binary<RealBinaryOp>('notEqual');
/**
 * 1 where `a < b` and 0 elsewhere, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * less(tensor([1, 2, 3]), 2); // => [1, 0, 0]
 */
export const less = /* @__PURE__ */ binary('less');
/**
 * 1 where `a <= b` and 0 elsewhere, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * lessEqual(tensor([1, 2, 3]), 2); // => [1, 1, 0]
 */
export const lessEqual = /* @__PURE__ */ binary('lessEqual');
/**
 * 1 where `a > b` and 0 elsewhere, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * greater(tensor([1, 2, 3]), 2); // => [0, 0, 1]
 */
export const greater = /* @__PURE__ */ binary('greater');
/**
 * 1 where `a >= b` and 0 elsewhere, with broadcasting.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * greaterEqual(tensor([1, 2, 3]), 2); // => [0, 1, 1]
 */
export const greaterEqual = /* @__PURE__ */ binary('greaterEqual');

/** A scaling along some axes, or of a whole network, is a factor that the planner can put where it is cheapest. */
function isScaling(a: Node, b: Node): boolean {
  if (sameShape(a.shape, b.shape)) return false;
  if (a.shape.length > 0 && b.shape.length > 0) return true;
  return [a, b].some((node) => node.shape.length > 0 && node.kind === 'contract' && !isView(node));
}

/**
 * `a * b`, with broadcasting. A factor that is broadcast joins the contractions around it.
 *
 * @param a A tensor or a number.
 * @param b Another. The two shapes broadcast, as in NumPy.
 * @example
 * mul(tensor([[1], [2]]), tensor([10, 20])); // => [[10, 20], [20, 40]]
 */
export function mul<A extends Value, B extends Value>(a: A, b: B): Result<A | B, Promoted<[A, B]>> {
  return lift('mul', [a, b], (x, y) => (isScaling(x, y) ? broadcastProduct('mul', [x, y]) : map('mul', x, y)));
}

/**
 * Raises each element to a power, with broadcasting.
 *
 * @param base A tensor or a number.
 * @param exponent A tensor or a number. A small integer becomes products.
 * @example
 * pow(tensor([2, 3]), 3); // => [8, 27]
 */
export function pow<A extends Value, B extends Value>(base: A, exponent: B): Result<A | B, Promoted<[A, B]>> {
  if (typeof exponent !== 'number') return elementwise('pow', [base, exponent]);
  if (isExpandedPower(exponent))
    return lift(`pow ${exponent}`, [base as A | B], (x) => FUNCTIONS.pow.build(x, exponent));
  return liftWithNumber('pow by a number', [base as A | B], exponent, (power, x) => FUNCTIONS.pow.build(x, power));
}

/**
 * Limits each element to a range, with broadcasting.
 *
 * @param x A tensor or a number.
 * @param low The least value to give.
 * @param high The greatest.
 * @example
 * clamp(tensor([-5, 0.5, 5]), 0, 1); // => [0, 0.5, 1]
 */
export function clamp<T extends Value, L extends Value, H extends Value>(
  x: T,
  low: L,
  high: H,
): Result<T | L | H, Promoted<[T, L, H]>> {
  return elementwise('clamp', [x, low, high]);
}

/**
 * Chooses each element from one of two values, with broadcasting. The result has the type of `a` and `b`.
 *
 * @param condition Usually the result of a comparison.
 * @param a Is taken where the condition is not zero.
 * @param b Is taken elsewhere.
 * @example
 * const x = tensor([-1, 2]);
 * where(greater(x, 0), x, 100); // => [100, 2]
 */
export function where<C extends Value, A extends Value, B extends Value>(
  condition: C,
  a: A,
  b: B,
): Result<C | A | B, ChosenDType<C, A, B>> {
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

/**
 * Converts to another element type. To i32 it truncates and saturates, and NaN becomes 0. It never drops an imaginary part.
 *
 * @param x A tensor, which may be a stored one, or a number.
 * @param dtype The type of the result.
 * @example
 * cast(tensor([1.9, -1.9]), 'i32'); // => [1, -1]
 */
export function cast<T extends Value, D extends DType = DType>(x: T, dtype: D): Result<T, D> {
  if (!DTYPES.includes(dtype)) refuse('cast', 'dtype', "'f32', 'f64', 'i32', 'c64' or 'c128'", dtype);
  // A number alone would be rounded to f32 on the way.
  const source = typeof x === 'number' ? { data: Float64Array.of(x), shape: [] } : x;
  return liftView(`cast ${dtype}`, source as T, (node) => castNode(node, dtype));
}

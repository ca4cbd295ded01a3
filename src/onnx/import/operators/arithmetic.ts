/** Arithmetic, comparisons and logic, with broadcasting. */

import * as ops from '../../../ops/elementwise.js';
import { add, div, equal, floor, mul, notEqual, sub, where } from '../../../ops/elementwise.js';
import { addAll } from '../../../ops/totals.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { bitsOf, isFloat, type OnnxType, rangeOf } from '../../tensors.js';
import type { Call } from '../call.js';
import { flag, type OnnxOperator, type OperatorTable, operator } from '../operator.js';
import { bool } from '../values.js';

type BinaryFunction = (a: Traced, b: Traced) => Traced;

export const truncated = (x: Traced): Traced => where(ops.less(x, 0), ops.ceil(x), floor(x));

/** Integers of up to 16 bits wrap around, as they do in a register. */
export function wrapped(x: Traced, type: OnnxType): Traced {
  if (isFloat(type) || type === 'bool' || bitsOf(type) > 16) return x;
  const wide = ops.cast(x, 'f64');
  const count = 2 ** bitsOf(type);
  return sub(wide, mul(floor(div(sub(wide, rangeOf(type)[0]), count)), count));
}

/** The first input. Integers become f64, in which the product of two small ones is still exact. */
const widened = (call: Call): Traced => (isFloat(call.type()) ? call.x : ops.cast(call.x, 'f64'));

const binary = (apply: BinaryFunction): OnnxOperator =>
  operator({}, (call) => wrapped(apply(widened(call), call.input(1)), call.type()));
const variadic = (apply: BinaryFunction): OnnxOperator =>
  operator({}, ({ inputs }) => inputs.reduce((a, b) => apply(a, b)));
const comparison = (apply: BinaryFunction): OnnxOperator => operator({}, (call) => bool(apply(call.x, call.input(1))));

/** Booleans are 0 or 1, which f32 holds on every target. */
const logical = (apply: BinaryFunction): OnnxOperator =>
  comparison((a, b) => apply(ops.cast(a, 'f32'), ops.cast(b, 'f32')));

function power(call: Call): Traced {
  const exponent = call.input(1);
  const known = call.constant(1)?.[0];
  const isScalar = typeof known === 'number' && exponent.shape.length === 0;
  const result: Traced = isScalar ? ops.pow(call.x, known) : ops.pow(widened(call), exponent);
  call.weights.mark(exponent, 'frozen');
  return isFloat(call.type()) ? result : truncated(result);
}

export const ARITHMETIC: OperatorTable = {
  Add: binary(add),
  Sub: binary(sub),
  Mul: binary(mul),
  Div: operator({}, (call) => {
    const ratio = div(widened(call), call.input(1));
    return isFloat(call.type()) ? ratio : truncated(ratio);
  }),
  Mod: operator({ fmod: flag(0) }, (call, { fmod }) => {
    const a = ops.cast(call.x, 'f64');
    const b = call.input(1);
    const whole = (fmod ? truncated : floor)(div(a, b));
    const rest = sub(a, mul(whole, b));
    const beyond = fmod ? a : where(ops.less(mul(a, ops.sign(b)), 0), b, a);
    // By an infinite divisor the quotient is 0, and its product with that NaN.
    return isFloat(call.type()) ? where(equal(whole, 0), beyond, rest) : rest;
  }),
  Pow: operator({}, power),
  Max: variadic(ops.maximum),
  Min: variadic(ops.minimum),
  Sum: variadic(add),
  Mean: operator({}, ({ inputs }) => {
    const total = addAll(inputs);
    const rescued = addAll(inputs.map((input) => div(input, inputs.length)));
    return where(ops.less(ops.abs(total), Infinity), div(total, inputs.length), rescued);
  }),
  Equal: comparison(equal),
  Greater: comparison(ops.greater),
  GreaterOrEqual: comparison(ops.greaterEqual),
  Less: comparison(ops.less),
  LessOrEqual: comparison(ops.lessEqual),
  And: logical(ops.minimum),
  Or: logical(ops.maximum),
  Xor: logical(notEqual),
  Not: operator({}, ({ x }) => bool(equal(ops.cast(x, 'f32'), 0))),
  IsNaN: operator({}, ({ x }) => bool(notEqual(x, x))),
  IsInf: operator({ detect_negative: flag(1), detect_positive: flag(1) }, ({ x }, sought) => {
    const below = sought.detect_negative ? -Infinity : Number.NaN;
    const above = sought.detect_positive ? Infinity : Number.NaN;
    return bool(add(equal(x, below), equal(x, above)));
  }),
  Where: operator({}, (call) => ({ value: where(call.x, call.input(1), call.input(2)), type: call.type(1) })),
};

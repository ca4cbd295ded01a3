/** The primitives of the `map` node: each is an ONNX operator, or a formula in those. */

import { HASH_FACTORS, type MapOp } from '../../ir/elementwise.js';
import { isFloat } from '../tensors.js';
import type { Arithmetic } from './arithmetic.js';
import { type Labeled, sameSet } from './labeled.js';
import { isConstant } from './layout.js';

export type Primitive = Exclude<MapOp, 'cast'>;

type Formula = (math: Arithmetic, ...args: Labeled[]) => Labeled;

/** Runtimes have no Erf for f64. */
const erf: Formula = (math, x) => math.value(math.in('float32').apply('Erf', x));

/** `log(u) / (u - 1)` varies slowly, so the rounding of `u = 1 + x` does it no harm. */
const log1p: Formula = (math, x) => {
  const u = math.apply('Add', x, 1);
  const value = math.apply('Mul', math.apply('Log', u), math.apply('Div', x, math.apply('Sub', u, 1)));
  return math.apply('Where', math.apply('Or', math.apply('Equal', u, 1), math.apply('Equal', u, Infinity)), x, value);
};

const expm1: Formula = (math, x) =>
  math.apply('Mul', math.apply('Tanh', math.apply('Mul', x, 0.5)), math.apply('Add', math.apply('Exp', x), 1));

/** In the form that runtimes fuse. */
const gelu: Formula = (math, x) => {
  const share = math.apply('Add', erf(math, math.apply('Div', x, Math.SQRT2)), 1);
  return math.apply('Mul', math.apply('Mul', x, share), 0.5);
};

const nearestExponent: Formula = (math, x) => math.apply('Round', math.apply('Div', math.apply('Log', x), Math.LN2));

/** The nearest power of two, or the one below it. */
const binade: Formula = (math, x) => {
  const wide = math.in('float64');
  const magnitude = wide.apply('Abs', x);
  const below = wide.apply('Pow', 2, wide.apply('Sub', nearestExponent(wide, magnitude), 1));
  const nearest = wide.apply('Add', below, below);
  return math.value(wide.apply('Where', wide.apply('Less', magnitude, nearest), below, nearest));
};

const FLOAT32 = { leastExponent: -126, overflow: 2 ** 128, fraction: 2 ** 23, sign: 2 ** 31 };

/** The bits of a number as f32, in an int64. */
const floatBits: Formula = (math, number) => {
  const wide = math.in('float64');
  const x = wide.value(math.in('float32').value(number));
  const magnitude = wide.apply('Min', wide.apply('Abs', x), FLOAT32.overflow);
  const unit = wide.apply('Max', binade(wide, magnitude), 2 ** FLOAT32.leastExponent);
  // The leading one of the fraction adds 1 to the exponent's field.
  const exponent = wide.apply('Sub', nearestExponent(wide, unit), FLOAT32.leastExponent);
  const unsigned = wide.apply('Mul', wide.apply('Add', exponent, wide.apply('Div', magnitude, unit)), FLOAT32.fraction);
  const isNegative = wide.apply('Less', wide.apply('Add', x, wide.apply('Div', 1, x)), 0);
  return math.in('int64').value(wide.apply('Add', unsigned, wide.apply('Mul', isNegative, FLOAT32.sign)));
};

/** As `runtime/reference/scalar.ts` has it, with each 32-bit word in an int64. */
const hash: Formula = (math, counter, key) => {
  const words = math.in('int64');
  const shifted = (word: Labeled, bits: number): Labeled => words.apply('Div', word, 2 ** bits);
  const mixed = (word: Labeled, bits: number, factor: number): Labeled => {
    const product = words.apply('Mul', words.apply('BitwiseXor', word, shifted(word, bits)), factor | 0);
    return words.apply('BitwiseAnd', product, 2 ** 32 - 1);
  };
  const start = words.apply('BitwiseXor', floatBits(math, counter), mixed(floatBits(math, key), 15, HASH_FACTORS[0]));
  const word = HASH_FACTORS.reduce((last, factor) => mixed(last, 16, factor), start);
  return math.apply('Div', shifted(word, 8), 2 ** 24);
};

/** Integers and truth values stay as they are until they are used. To i32 it saturates, which Cast need not do. */
export function writeCast(math: Arithmetic, x: Labeled, isWhole: boolean): Labeled {
  if (!isFloat(x.type)) return math.type === 'float32' && x.type !== 'bool' ? math.value(x) : x;
  if (math.type !== 'int32') return math.value(x);
  const wide = math.in('float64');
  const number = isWhole ? x : wide.apply('Where', wide.apply('Equal', x, x), x, 0);
  return math.value(wide.apply('Clip', number, -(2 ** 31), 2 ** 31 - 1));
}

const where: Formula = (math, condition, a, b) => {
  const isChoice = condition.order.length === 0 && !isConstant(math.graph, condition) && sameSet(a.order, b.order);
  return isChoice ? math.choose(condition, a, b) : math.apply('Where', condition, a, b);
};

const first: Formula = (_, x) => x;

const PRIMITIVES: Readonly<Record<Primitive, string | Formula>> = {
  neg: 'Neg',
  abs: 'Abs',
  sign: 'Sign',
  sqrt: 'Sqrt',
  floor: 'Floor',
  ceil: 'Ceil',
  round: 'Round',
  relu: 'Relu',
  sigmoid: 'Sigmoid',
  exp: 'Exp',
  expm1,
  log: 'Log',
  log1p,
  tanh: 'Tanh',
  erf,
  erfc: (math, x) => math.apply('Sub', 1, erf(math, x)),
  gelu,
  binade,
  sin: 'Sin',
  cos: 'Cos',
  stopGradient: first,
  withGradient: first,
  withCotangent: first,
  add: 'Add',
  sub: 'Sub',
  mul: 'Mul',
  div: 'Div',
  pow: 'Pow',
  maximum: 'Max',
  minimum: 'Min',
  equal: 'Equal',
  notEqual: (math, a, b) => math.apply('Not', math.apply('Equal', a, b)),
  less: 'Less',
  lessEqual: 'LessOrEqual',
  hash,
  where,
};

export function writePrimitive(math: Arithmetic, op: Primitive, args: readonly Labeled[]): Labeled {
  const primitive = PRIMITIVES[op];
  return typeof primitive === 'string' ? math.apply(primitive, ...args) : primitive(math, ...args);
}

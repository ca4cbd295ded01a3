/** The elementwise primitives, on vectors. */

import { type Comparison, compares, type MapOp } from '../../../ir/elementwise.js';
import type { Expr } from '../../loop-nest.js';
import { bits, type Code, type FloatOp, type Variable } from '../code.js';
import type { Floats } from '../floats.js';
import { FORMAT, signBit } from '../math/common.js';

type Emitter = (f: Floats, ...args: Variable[]) => Code;

/**
 * The primitives that take many instructions. The generator is handed them, so that a bundle which only contracts
 * leaves them out.
 */
export type MathLibrary = Readonly<
  Partial<
    Record<
      'sigmoid' | 'exp' | 'expm1' | 'log' | 'log1p' | 'tanh' | 'erf' | 'erfc' | 'gelu' | 'sin' | 'cos' | 'pow' | 'hash',
      Emitter
    >
  >
>;

const native =
  (op: FloatOp): Emitter =>
  (f, ...args) =>
    f.op(op, ...args);

/** A `where` can take the mask of a comparison as it is. */
export const isComparison = (expr: Expr): expr is Expr & { kind: 'apply'; op: Comparison } =>
  expr.kind === 'apply' && compares(expr.op);

const comparison =
  (op: Comparison): Emitter =>
  (f, a, b) =>
    bits.and(f.op(op, a, b), f.constant(1));

/** The pseudo forms pass on a NaN in `a`. One in `b` sets every bit, which is a NaN too. */
const extremum =
  (op: 'max' | 'min'): Emitter =>
  (f, a, b) =>
    f.isNumber(b) ? f.op(op, a, b) : bits.or(f.op(op, a, b), f.op('notEqual', b, b));

const identity: Emitter = (_, x) => x;

/** As in NumPy, either zero gives +0. */
function sign(f: Floats, x: Variable): Code {
  const magnitude = f.let(f.op('abs', x));
  return bits.select(f.op('less', 0, magnitude), bits.or(signBit(f, x), f.constant(1)), magnitude);
}

/** Keeps the bits of the exponent. A subnormal has none, so it is made normal first. */
function binade(f: Floats, x: Variable): Code {
  const lift = 2 ** FORMAT[f.dtype].fractionBits;
  const exponentOf = (value: Code): Code => bits.and(value, f.constant(Infinity));
  const normal = f.let(exponentOf(x));
  const subnormal = f.op('mul', exponentOf(f.op('mul', x, lift)), 1 / lift);
  return bits.or(bits.select(f.op('equal', normal, 0), subnormal, normal), f.op('notEqual', x, x));
}

/** Gradients choose between a value and zero at every step, which takes a mask and no more. */
export function choose(f: Floats, mask: Code, a: Variable, b: Variable): Code {
  return b === f.constant(0) ? bits.and(mask, a) : f.blend(mask, a, b);
}

const EMITTERS: Readonly<Record<Exclude<MapOp, keyof MathLibrary>, Emitter>> = {
  neg: native('neg'),
  abs: native('abs'),
  sign,
  sqrt: native('sqrt'),
  floor: native('floor'),
  ceil: native('ceil'),
  round: native('round'),
  relu: (f, x) => f.op('max', x, 0),
  cast: identity,
  stopGradient: identity,
  withGradient: identity,
  withCotangent: identity,
  binade,
  add: native('add'),
  sub: native('sub'),
  mul: native('mul'),
  div: native('div'),
  maximum: extremum('max'),
  minimum: extremum('min'),
  equal: comparison('equal'),
  notEqual: comparison('notEqual'),
  less: comparison('less'),
  lessEqual: comparison('lessEqual'),
  where: (f, test, a, b) => choose(f, f.op('notEqual', test, 0), a, b),
};

/** About how many instructions each primitive takes in f32. A division or a square root counts as six. */
export const OP_COST: Readonly<Record<MapOp, number>> = {
  neg: 1,
  abs: 1,
  sign: 4,
  sqrt: 6,
  floor: 1,
  ceil: 1,
  round: 1,
  relu: 1,
  sigmoid: 28,
  exp: 17,
  expm1: 22,
  log: 36,
  log1p: 38,
  tanh: 24,
  erf: 24,
  erfc: 33,
  gelu: 30,
  binade: 9,
  sin: 30,
  cos: 30,
  cast: 0,
  stopGradient: 0,
  withGradient: 0,
  withCotangent: 0,
  add: 1,
  sub: 1,
  mul: 1,
  div: 6,
  pow: 140,
  maximum: 3,
  minimum: 3,
  equal: 2,
  notEqual: 2,
  less: 2,
  lessEqual: 2,
  hash: 16,
  where: 4,
};

/** May append statements to the function, so the result is valid only after this point and within the same block. */
export function applyOp(f: Floats, op: MapOp, args: readonly Variable[], math: MathLibrary = {}): Code {
  const emit = EMITTERS[op as keyof typeof EMITTERS] ?? math[op as keyof MathLibrary];
  return emit(f, ...args);
}

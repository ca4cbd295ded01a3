/** The elementwise functions that users can call, in specs and as ops. */

import { complexTypeOf, type DType, promote, resultType } from '../base/dtype.js';
import { cast, checkReal, filled, map, scalar } from './build.js';
import { ARITY, type MapOp } from './elementwise.js';
import { isComplex, type Node } from './node.js';

type NodeOrNumber = Node | number;
type Primitive = Exclude<MapOp, 'cast'>;

export interface ElementwiseFunction {
  readonly arity: number;
  /** The tensors have one shape, or are scalars. A number takes the type of the tensors beside it. */
  build(...args: NodeOrNumber[]): Node;
}

/** Each multiplication rounds, so higher powers are left to `pow`. */
const MAX_EXPANDED_POWER = 8;

/** Beyond this the gate of an activation is exactly 0 or 1. */
const GATE_LIMIT = 2 ** 40;

function toFloats(args: readonly NodeOrNumber[]): Node[] {
  const dtype = resultType(args.flatMap((arg) => (typeof arg === 'number' ? [] : [arg.dtype])));
  return args.map((arg) => (typeof arg === 'number' ? scalar(arg, dtype) : cast(arg, dtype)));
}

/** The type is settled first, so that no step of the formula works in a narrower one. */
function composite(formula: (...args: Node[]) => Node): ElementwiseFunction {
  return { arity: formula.length, build: (...args) => formula(...toFloats(args)) };
}

/** Whether a power with this exponent is written as products. */
export function isExpandedPower(exponent: number | Node): boolean {
  return Number.isInteger(exponent) && exponent !== 0 && Math.abs(exponent as number) <= MAX_EXPANDED_POWER;
}

function repeatedProduct(x: Node, exponent: number): Node {
  if (exponent === 1) return x;
  const half = repeatedProduct(x, exponent >> 1);
  const even = map('mul', half, half);
  return exponent % 2 === 0 ? even : map('mul', even, x);
}

function pow(base: NodeOrNumber, exponent: NodeOrNumber): Node {
  if (!isExpandedPower(exponent)) return map('pow', base, exponent);
  const magnitude = Math.abs(exponent as number);
  const [x] = toFloats([base]);
  // The reciprocal comes first, so that no step leaves the range unless the result or its slope does.
  return repeatedProduct(exponent === magnitude ? x : map('div', 1, x), magnitude);
}

/** `x * gate(x)`, for a gate that rises from 0 to 1. The limits keep an infinite `x` from meeting a zero. */
export function selfGated(x: Node, gate: (x: Node) => Node): Node {
  const raised = map('maximum', x, -GATE_LIMIT);
  // The slope is the same at the limits as beyond them, so the gradient can pass straight through.
  const bounded = map('withGradient', map('minimum', raised, GATE_LIMIT), x);
  const share = gate(bounded);
  return map('withGradient', map('mul', raised, share), map('mul', bounded, share));
}

const primitives = Object.fromEntries(
  (Object.keys(ARITY).filter((op) => op !== 'cast') as Primitive[]).map((op) => [
    op,
    { arity: ARITY[op], build: (...args: NodeOrNumber[]) => map(op, ...args) } as ElementwiseFunction,
  ]),
) as Record<Primitive, ElementwiseFunction>;

/** The formula of a function that compares or rounds, which would otherwise be refused by the name of one of its steps. */
function realOnly(name: string, formula: (...args: Node[]) => Node): ElementwiseFunction {
  const build = (...args: NodeOrNumber[]): Node => {
    const nodes = toFloats(args);
    checkReal(name, nodes);
    return formula(...nodes);
  };
  return { arity: formula.length, build };
}

/** `z / |z|`, and 0 at 0. */
function complexSign(z: Node): Node {
  const magnitude = map('abs', z);
  return map('where', magnitude, map('div', z, magnitude), 0);
}

/** That of a complex number is `-i tanh(iz)`, since its sine and cosine overflow far from the real axis. */
function tan(z: Node): Node {
  if (!isComplex(z)) return map('div', map('sin', z), map('cos', z));
  const turned = map('tanh', map('complex', map('neg', map('imag', z)), map('real', z)));
  return map('complex', map('imag', turned), map('neg', map('real', turned)));
}

/** It has the sign of the divisor. */
export const mod = (a: Node, b: NodeOrNumber): Node => map('sub', a, map('mul', map('floor', map('div', a, b)), b));

const composites = {
  // As in NumPy, these take a real number as a complex one with no imaginary part.
  real: composite((z) => (isComplex(z) ? map('real', z) : z)),
  imag: composite((z) => (isComplex(z) ? map('imag', z) : filled(0, z.shape, z.dtype as DType))),
  conj: composite((z) => (isComplex(z) ? map('conj', z) : z)),
  angle: composite((z) => map('angle', cast(z, complexTypeOf(promote([z.dtype]))))),
  complex: composite((re, im) => map('complex', re, im)),
  sign: composite((z) => (isComplex(z) ? complexSign(z) : map('sign', z))),
  tan: composite(tan),
  atan2: realOnly('atan2', (y, x) => map('angle', map('complex', x, y))),
  isNaN: composite((x) => map('notEqual', x, x)),
  mod: realOnly('mod', mod),
  square: composite((x) => map('mul', x, x)),
  rsqrt: composite((x) => map('div', 1, map('sqrt', x))),
  reciprocal: composite((x) => map('div', 1, x)),
  silu: realOnly('silu', (x) => selfGated(x, (t) => map('sigmoid', t))),
  // -|x| is a selection, since the derivative of `abs` at 0 would make that of softplus 0 and not 1/2.
  softplus: realOnly('softplus', (x) => {
    const negative = map('where', map('less', 0, x), map('neg', x), x);
    return map('add', map('relu', x), map('log1p', map('exp', negative)));
  }),
  greater: realOnly('greater', (a, b) => map('less', b, a)),
  greaterEqual: realOnly('greaterEqual', (a, b) => map('lessEqual', b, a)),
  clamp: realOnly('clamp', (x, low, high) => map('minimum', map('maximum', x, low), high)),
  // The root never sees 0, where its slope is infinite.
  signedSqrt: realOnly('signedSqrt', (x) => map('mul', map('sign', x), map('sqrt', map('where', x, map('abs', x), 1)))),
  // The selection keeps an infinite x from giving inf - inf.
  roundStraightThrough: realOnly('roundStraightThrough', (x) => {
    const rounded = map('round', x);
    const step = map('where', map('equal', rounded, x), 0, map('sub', rounded, x));
    return map('add', x, map('stopGradient', step));
  }),
};

export type FunctionName = Primitive | keyof typeof composites;

export const FUNCTIONS: Readonly<Record<FunctionName, ElementwiseFunction>> = {
  ...primitives,
  ...composites,
  pow: { arity: 2, build: pow },
};

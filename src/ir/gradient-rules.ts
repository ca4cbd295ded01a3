/**
 * What each kind of node passes back to its children. `g` is always the node's cotangent: the gradient of the result with
 * respect to it. Every rule is linear in `g`, which `jvp` relies on.
 *
 * The cotangent of a complex `x + iy` is `dL/dx + i dL/dy`, as in PyTorch, so that subtracting it descends. A function with
 * a complex derivative then passes back `g` times the conjugate of that derivative, and shares its rule with the real one.
 */

import { type ComplexType, type FloatType, resultType } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { cast, conjugate, contract, gather, map, scalar, scatter, view } from './build.js';
import type { ComplexOp, MapOp } from './elementwise.js';
import { FUNCTIONS } from './functions.js';
import { indicesFor, indicesOf, isStrided, plain, plainIndex } from './index-map.js';
import { MAX_MERGED_OPERANDS } from './merge.js';
import {
  type ContractNode,
  indicesIn,
  isComplex,
  isView,
  isWhole,
  type MapNode,
  type Node,
  type Operand,
  type ReduceNode,
  scalarValue,
  summedIndices,
} from './node.js';
import { substituted } from './program.js';

/** A weight in a stored type has an f32 gradient. */
export function gradientType(node: Node): FloatType | ComplexType {
  return node.dtype === 'i32' ? 'f32' : resultType([node.dtype]);
}

/** The value of a constant that is the same throughout. */
function uniformValue(node: Node): number | undefined {
  return scalarValue(node.kind === 'contract' && isView(node) ? node.operands[0].node : node);
}

const isOnes = (node: Node): boolean => uniformValue(node) === 1;

/**
 * `part`, a multiple of `g`, but 0 wherever `g` is, even if the slope is infinite or NaN. So an element that the result
 * does not depend on, as in the branch that `where` does not take, gets 0. Higher derivatives see `part` alone.
 */
function zeroWhereUnused(g: Node, part: Node): Node {
  return uniformValue(g) ? part : map('withGradient', map('where', g, part, 0), part);
}

/** `g * slope`, without the multiplication when `g` is still the seed. */
function chain(g: Node, derivative: Node): Node {
  const slope = conjugate(derivative);
  if (isOnes(g) && slope.shape.length === g.shape.length) return slope;
  const product = map('mul', g, slope);
  return Number.isFinite(scalarValue(slope)) ? product : zeroWhereUnused(g, product);
}

/** `g / divisor`, which may fit where `1 / divisor` does not. */
function dividedBy(g: Node, divisor: Node): Node {
  const quotient = map('div', g, conjugate(divisor));
  return scalarValue(divisor) ? quotient : zeroWhereUnused(g, quotient);
}

/** The slope of `sigmoid`, whose value is `y`. `1 - y` would have no digits left in the upper tail. */
const logisticSlope = (x: Node, y = map('sigmoid', x)): Node => map('mul', y, map('sigmoid', map('neg', x)));

const erfSlope = (x: Node, sign: number): Node =>
  map('mul', map('exp', map('neg', map('mul', x, x))), (2 * sign) / Math.sqrt(Math.PI));

/** Beyond the first the slope of `gelu` is exactly 0 or 1, and within the second it is 1/2, in any type. */
const GELU_LIMITS = { far: 64, near: 2 ** -60 };

/** `Φ(x) + x φ(x)`. The value `y` gives Φ by a division, which spares an `erfc` unless this is differentiated again. */
function geluSlope(x: Node, y: Node): Node {
  const { far, near } = GELU_LIMITS;
  const t = FUNCTIONS.clamp.build(x, -far, far);
  const quotient = map('where', map('less', map('abs', t), near), 0.5, map('div', map('minimum', y, far), t));
  const distribution = map('withGradient', quotient, map('mul', map('erfc', map('mul', t, -Math.SQRT1_2)), 0.5));
  const bell = map('exp', map('mul', map('mul', t, t), -0.5));
  return map('add', distribution, map('mul', map('mul', t, 1 / Math.sqrt(2 * Math.PI)), bell));
}

/** All of `g` where `low < high`, and half of it at a tie. It selects, so that an infinite `g` does not become NaN. */
function sharedAtTies(g: Node, low: Node, high: Node): Node {
  return map('where', map('less', low, high), g, map('where', map('equal', low, high), map('mul', g, 0.5), 0));
}

function powerRule(g: Node, base: Node, exponent: Node): Node | undefined {
  const fixed = scalarValue(exponent);
  if (fixed === 0) return undefined;
  // At 0^0 the exponent is not lowered, so that the slope is 0 * 1 and not 0 * inf.
  const lowered = (): Node => map('sub', exponent, map('where', base, 1, map('notEqual', exponent, 0)));
  return chain(g, map('mul', exponent, FUNCTIONS.pow.build(base, fixed === undefined ? lowered() : fixed - 1)));
}

function rewritten(g: Node, y: Node): Node {
  const [, placeholder, formula] = (y as MapNode).args;
  // Batching stretches the placeholder only if the formula varies where the function's arguments do not.
  if (placeholder.kind !== 'contract') return substituted([formula], new Map([[placeholder, g]]))[0];
  throw new EinloomError('argument', 'A custom gradient captures a value that is mapped over. Pass it as an argument.');
}

/** From the cotangent `g`, the result `y` and the arguments, to the cotangent of one argument. */
type GradientRule = (g: Node, y: Node, a: Node, b: Node) => Node | undefined;

/** A rule for each argument. An argument without one gets no gradient. */
const RULES: Readonly<Record<MapOp | ComplexOp, readonly (GradientRule | undefined)[]>> = {
  neg: [(g) => map('neg', g)],
  abs: [(g, _, x) => chain(g, conjugate(FUNCTIONS.sign.build(x)))],
  sign: [],
  sqrt: [(g, y) => dividedBy(g, map('add', y, y))],
  floor: [],
  ceil: [],
  round: [],
  relu: [(g, y) => map('where', map('less', 0, y), g, 0)],
  sigmoid: [(g, y, x) => chain(g, logisticSlope(x, y))],
  exp: [(g, y) => chain(g, y)],
  expm1: [(g, _, x) => chain(g, map('exp', x))],
  log: [(g, _, x) => dividedBy(g, x)],
  log1p: [(g, _, x) => dividedBy(g, map('add', x, 1))],
  tanh: [(g, _, x) => chain(g, map('mul', logisticSlope(map('add', x, x)), 4))],
  erf: [(g, _, x) => chain(g, erfSlope(x, 1))],
  erfc: [(g, _, x) => chain(g, erfSlope(x, -1))],
  gelu: [(g, y, x) => chain(g, geluSlope(x, y))],
  binade: [],
  sin: [(g, _, x) => chain(g, map('cos', x))],
  cos: [(g, _, x) => chain(g, map('neg', map('sin', x)))],
  cast: [(g, _, x) => cast(isComplex(x) ? g : FUNCTIONS.real.build(g), gradientType(x))],
  stopGradient: [],
  withGradient: [undefined, (g) => g],
  withCotangent: [rewritten],
  add: [(g) => g, (g) => g],
  sub: [(g) => g, (g) => map('neg', g)],
  mul: [(g, _, _a, b) => chain(g, b), (g, _, a) => chain(g, a)],
  div: [(g, _, _a, b) => dividedBy(g, b), (g, y, _, b) => chain(g, map('neg', map('div', y, b)))],
  pow: [(g, _, a, b) => powerRule(g, a, b), (g, y, a) => chain(g, map('mul', y, map('log', map('where', a, a, 1))))],
  maximum: [(g, _, a, b) => sharedAtTies(g, b, a), (g, _, a, b) => sharedAtTies(g, a, b)],
  minimum: [(g, _, a, b) => sharedAtTies(g, a, b), (g, _, a, b) => sharedAtTies(g, b, a)],
  equal: [],
  notEqual: [],
  less: [],
  lessEqual: [],
  hash: [],
  where: [undefined, (g, _, test) => map('where', test, g, 0), (g, _, test) => map('where', test, 0, g)],
  real: [(g, _, z) => cast(g, gradientType(z))],
  imag: [(g) => map('complex', 0, g)],
  conj: [conjugate],
  angle: [(g, _, z) => map('where', z, dividedBy(map('complex', 0, g), z), 0)],
  complex: [(g) => map('real', g), (g) => map('imag', g)],
};

function throughMap(node: MapNode, position: number, g: Node): Node | undefined {
  const part = RULES[node.op][position]?.(g, node, node.args[0], node.args[1]);
  if (!part || node.args[position].shape.length > 0) return part;
  return contract([{ node: part, axes: indicesFor(part.shape).map(plain) }], []);
}

/** In a product that sums nothing, the factors that have its shape, but for networks and stored weights. */
function wholeFactors(product: ContractNode, factors: readonly Operand[]): Operand[] {
  if (product.shape.length === 0 || summedIndices(product).length > 0) return [];
  const indices = product.result.map(plainIndex);
  const isPlain = (node: Node): boolean => (node.kind === 'map' ? node.op !== 'cast' : node.kind !== 'contract');
  return factors.filter((factor) => isPlain(factor.node) && isWhole(factor, indices));
}

/** One node for each cotangent, so that all the gradients of a network have it in common. */
const conjugates = new WeakMap<Node, Node>();

/**
 * `g` times the conjugates of the other operands is the conjugate of `conj(g)` times the operands themselves. Written
 * that way, it shares its partial products with the forward pass.
 */
function throughComplexContract({ operands, result }: ContractNode, position: number, g: Node): Node {
  if (!conjugates.has(g)) conjugates.set(g, conjugate(g));
  const { node, axes } = operands[position];
  if (operands.length === 1) return contract([{ node: g, axes: result }], axes, node.shape);
  const factors = operands.with(position, { node: conjugates.get(g) as Node, axes: result });
  return conjugate(contract(factors, axes, node.shape));
}

/** The operand and the result change places. */
function throughContract(product: ContractNode, position: number, g: Node): Node {
  const { operands, result, shape } = product;
  const { node, axes } = operands[position];
  const others = operands.filter((_, at) => at !== position);
  // Such a product follows the rule of `mul`, unless `g` is a network that it could join.
  const whole = g.kind === 'map' ? wholeFactors(product, others) : [];
  if (whole.length > 0) {
    const scaled = whole.reduce((part, factor) => chain(part, factor.node), g);
    return contract(
      [{ node: scaled, axes: result }, ...others.filter((other) => !whole.includes(other))],
      axes,
      node.shape,
    );
  }
  // Ones can be left out, unless they mask positions or hold an index whose terms must still be counted.
  // The gradients of a large network keep them, and so are all the same network (see codegen/order/environments.ts).
  if (
    isOnes(g) &&
    operands.length <= MAX_MERGED_OPERANDS &&
    result.every((indexMap, at) => isStrided(indexMap, shape[at]))
  ) {
    const remaining = new Set(indicesIn([...others, ...axes]));
    if (indicesOf(result).every((index) => remaining.has(index))) {
      return contract(others.length > 0 ? others : [{ node: scalar(1, gradientType(g)), axes: [] }], axes, node.shape);
    }
  }
  return contract(operands.with(position, { node: g, axes: result }), axes, node.shape);
}

/** The elements that tie for the extreme share the cotangent equally. */
function throughReduce(node: ReduceNode, g: Node): Node {
  const indices = indicesFor(node.source.shape);
  const kept = indices.filter((_, axis) => !node.axes.includes(axis)).map(plain);
  const hits = map('equal', node.source, view(node, kept, indices));
  const ties = contract([{ node: hits, axes: indices.map(plain) }], kept);
  return map('where', hits, view(map('div', g, ties), kept, indices), 0);
}

/** What the cotangent `g` of a node adds to that of its child at `position`, a float. Undefined stands for zero. */
export function pullBack(node: Node, position: number, g: Node): Node | undefined {
  switch (node.kind) {
    case 'contract':
      return isComplex(node) ? throughComplexContract(node, position, g) : throughContract(node, position, g);
    case 'map':
      return throughMap(node, position, g);
    case 'reduce':
      return throughReduce(node, g);
    case 'gather':
      return scatter(g, node.indices, node.subscripts, node.source.shape);
    case 'scatter':
      return gather(g, node.subscripts, node.indices);
    default:
      return undefined;
  }
}

/**
 * Constant folding for the import. Exporters compute shapes, axes and bounds with ordinary operators, and an operator
 * such as Reshape needs their values before any run. The folder evaluates small nodes of the IR, with polynomials in
 * the open sizes as its numbers, so that no operator needs a second form for shape arithmetic.
 *
 * For `x` of shape `[batch, 4, 6]`, `Mul(Shape(x), [1, 2, 2])` folds to `[batch, 8, 12]`. On the way to `Floor` a
 * polynomial may have fractions in it.
 */

import type { DType } from '../../base/dtype.js';
import { elementCount, stridesOf } from '../../base/tensor.js';
import { cast, constant, map } from '../../ir/build.js';
import { ceilDivide, floorDivide } from '../../ir/derived.js';
import { type Index, type IndexMap, indicesOf } from '../../ir/index-map.js';
import {
  type ContractNode,
  childrenOf,
  type GatherNode,
  isLookup,
  type MapNode,
  type Node,
  type ReduceNode,
} from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import {
  atMost,
  minus,
  monomials,
  openSize,
  plus,
  polynomial,
  quotient,
  type Size,
  sameSize,
  times,
} from '../../ir/size.js';
import { openCount } from '../../ops/reduction.js';
import { NO_DIMS } from '../../runtime/checks.js';
import { addressesOf, linearValues, positionsOf, sizesOf } from '../../runtime/reference/addressing.js';
import { CASTS, FUNCTIONS } from '../../runtime/reference/scalar.js';

/** Any number, or an open size. `undefined` stands for an element that only a run can tell. */
type FoldedElement = Size | undefined;

export interface Folded {
  readonly elements: ArrayLike<FoldedElement>;
  /** Whether it comes from a parameter, and so must stay in the program. */
  readonly isLearned: boolean;
}

/** The most elements of a value, or terms of a contraction, that are worked out. */
const MAX_POINTS = 4096;

export const isFixed = (sizes: readonly Size[]): sizes is number[] => sizes.every((size) => typeof size === 'number');
export const isSmall = (sizes: readonly Size[], most = MAX_POINTS): sizes is number[] =>
  isFixed(sizes) && elementCount(sizes.map((size) => size || 1)) <= most;

const isFixedMap = ({ terms, offset, modulo = 1 }: IndexMap): boolean =>
  isFixed([offset, modulo, ...terms.map(({ coefficient }) => coefficient)]);

const isWhole = (size: FoldedElement): boolean =>
  typeof size !== 'object' || size.every(({ coefficient }) => Number.isSafeInteger(coefficient));

const MAX_DENOMINATOR = 1024;

/** A size with fractions in it, as a whole one over a small number. It allows for fractions that were rounded to f32. */
export function asFraction(size: Size): { over: Size; under: number } | undefined {
  for (let under = 1; under <= MAX_DENOMINATOR; under++) {
    const terms = monomials(times(size, under));
    const rounded = terms.map(({ coefficient, dims }) => ({ coefficient: Math.round(coefficient), dims }));
    const isNear = terms.every(({ coefficient }, at) => Math.abs(rounded[at].coefficient / coefficient - 1) < 2 ** -23);
    if (isNear) return { over: polynomial(rounded), under };
  }
  return undefined;
}

function roundedBy(divide: (size: Size, divisor: number) => Size, size: Size): FoldedElement {
  const fraction = asFraction(size);
  return fraction && isWhole(fraction.over) ? divide(fraction.over, fraction.under) : undefined;
}

const both = (a: FoldedElement, b: FoldedElement, combine: (a: Size, b: Size) => FoldedElement): FoldedElement =>
  a === undefined || b === undefined ? undefined : combine(a, b);

/** Whether `a < b` is certain, or `a <= b`. */
function precedes(a: Size, b: Size, isStrict: boolean): boolean {
  const difference = minus(b, a);
  if (typeof difference === 'number') return isStrict ? difference > 0 : difference >= 0;
  const fraction = asFraction(difference);
  return fraction !== undefined && atMost(Number(isStrict), fraction.over);
}

/** A comparison's result, if one of the two answers is certain. */
const decide = (isTrue: boolean, isFalse: boolean): FoldedElement => (isTrue ? 1 : isFalse ? 0 : undefined);
const isBelow = (a: Size, b: Size): boolean => precedes(a, b, true);
const isAtMost = (a: Size, b: Size): boolean => precedes(a, b, false);
const differ = (a: Size, b: Size): boolean => isBelow(a, b) || isBelow(b, a);

/** The primitives when an argument is open. */
const ON_OPEN_SIZES: Partial<Record<MapNode['op'], (a: Size, b: Size) => FoldedElement>> = {
  cast: (a) => a,
  floor: (a) => roundedBy(floorDivide, a),
  ceil: (a) => roundedBy(ceilDivide, a),
  abs: (a) => (isAtMost(0, a) ? a : undefined),
  neg: (a) => times(a, -1),
  add: plus,
  sub: minus,
  mul: times,
  div: (a, b) => quotient(a, b) ?? (typeof b === 'number' && b !== 0 ? times(a, 1 / b) : undefined),
  maximum: (a, b) => (isAtMost(a, b) ? b : isAtMost(b, a) ? a : undefined),
  minimum: (a, b) => (isAtMost(a, b) ? a : isAtMost(b, a) ? b : undefined),
  equal: (a, b) => decide(sameSize(a, b), differ(a, b)),
  notEqual: (a, b) => decide(differ(a, b), sameSize(a, b)),
  less: (a, b) => decide(isBelow(a, b), isAtMost(b, a)),
  lessEqual: (a, b) => decide(isAtMost(a, b), isBelow(b, a)),
};

function mapElement({ op, dtype }: MapNode, [a, b, c]: readonly FoldedElement[]): FoldedElement {
  if (op === 'where') {
    if (typeof a === 'number') return a === 0 ? c : b;
    return both(b, c, (x, y) => (sameSize(x, y) ? x : undefined));
  }
  // A cast to i32 truncates.
  if (op === 'cast' && dtype === 'i32' && !isWhole(a))
    return isAtMost(0, a as Size) ? roundedBy(floorDivide, a as Size) : undefined;
  if (typeof a !== 'number' || typeof b !== 'number') return both(a, b, ON_OPEN_SIZES[op] ?? (() => undefined));
  return op === 'cast' ? CASTS[dtype as keyof typeof CASTS](a, 0, 0) : FUNCTIONS[op as keyof typeof FUNCTIONS](a, b, 0);
}

type ElementReader = (node: Node) => ArrayLike<FoldedElement>;

function foldMap(node: MapNode, count: number, read: ElementReader): FoldedElement[] {
  const args = [0, 1, 2].map((at) => read(node.args[at] ?? node.args[0]));
  return Array.from({ length: count }, (_, at) =>
    mapElement(
      node,
      args.map((arg) => arg[arg.length === 1 ? 0 : at]),
    ),
  );
}

/** For each point of the indices, its offset in a tensor. That is -1 outside it. */
function offsetsIn({ shape }: Node, axes: readonly IndexMap[], indices: readonly Index[]): Float64Array {
  return addressesOf(shape as number[], sizesOf(indices, NO_DIMS), (at) => positionsOf(axes[at], indices, NO_DIMS));
}

function foldContract(node: ContractNode, count: number, read: ElementReader): FoldedElement[] | undefined {
  const axes = [...node.result, ...node.operands.flatMap((operand) => operand.axes)];
  const indices = indicesOf(axes);
  if (!isSmall(indices.map(({ size }) => size)) || !axes.every(isFixedMap)) return undefined;
  const offsets = node.operands.map((operand) => offsetsIn(operand.node, operand.axes, indices));
  const sums: FoldedElement[] = new Array(count).fill(0);
  for (const [point, target] of offsetsIn(node, node.result, indices).entries()) {
    if (target < 0 || offsets.some((each) => each[point] < 0)) continue;
    const factors = node.operands.map((operand, at) => read(operand.node)[offsets[at][point]]);
    const term = factors.reduce((a, b) => both(a, b, times));
    sums[target] = both(sums[target], term, plus);
  }
  return sums;
}

function foldGather(
  { source, subscripts, indices, shape }: GatherNode,
  read: ElementReader,
): FoldedElement[] | undefined {
  if (!subscripts.flatMap((at) => (isLookup(at) ? at.axes : at)).every(isFixedMap)) return undefined;
  const offsets = addressesOf(source.shape as number[], shape as number[], (axis) => {
    const at = subscripts[axis];
    if (!isLookup(at)) return positionsOf(at, indices, NO_DIMS);
    return offsetsIn(at.node, at.axes, indices).map((place) => {
      const position = read(at.node)[place];
      return typeof position === 'number' ? position : -1;
    });
  });
  return Array.from(offsets, (place) => read(source)[place]);
}

function foldReduce(
  { op, source, axes, dtype }: ReduceNode,
  count: number,
  read: ElementReader,
): FoldedElement[] | undefined {
  if (!isSmall(source.shape)) return undefined;
  const strides = stridesOf(source.shape.map((size, axis) => (axes.includes(axis) ? 1 : size)));
  const steps = strides.map((stride, axis) => (axes.includes(axis) ? 0 : stride));
  const pick = { op: `${op}imum`, dtype } as MapNode;
  const extremes = new Array<FoldedElement>(count);
  extremes.fill(op === 'max' ? -Infinity : Infinity);
  for (const [at, target] of linearValues(source.shape, steps, 0).entries()) {
    extremes[target] = mapElement(pick, [extremes[target], read(source)[at]]);
  }
  return extremes;
}

function foldNode(node: Node, count: number, read: ElementReader): FoldedElement[] | undefined {
  if (node.kind === 'range') return Array.from({ length: count }, (_, at) => at);
  if (node.kind === 'map') return foldMap(node, count, read);
  if (node.kind === 'contract') return foldContract(node, count, read);
  if (node.kind === 'reduce') return foldReduce(node, count, read);
  return node.kind === 'gather' ? foldGather(node, read) : undefined;
}

export class ConstantFolder {
  private readonly known = new Map<Node, Folded | undefined>();

  /** Tells it the values of a parameter, since a setting such as a list of scales looks like a weight. */
  learn(node: Node, elements: ArrayLike<number>): void {
    this.known.set(node, { elements, isLearned: true });
  }

  /** Nothing if the node is large, or depends on the model's inputs. */
  fold(root: Node): Folded | undefined {
    const pending = (node: Node) => (this.known.has(node) || !isSmall(node.shape) ? [] : childrenOf(node));
    for (const node of postOrder([root], pending)) {
      if (!this.known.has(node)) this.known.set(node, this.evaluate(node));
    }
    const found = this.known.get(root);
    // A fraction of an open size may be rounded later, but is no size itself.
    const hasFractions = Array.isArray(found?.elements) && !found.elements.every(isWhole);
    return hasFractions ? undefined : found;
  }

  /** A node that holds these elements. It computes the open ones, in case a run needs them. */
  nodeOf(elements: readonly Size[], shape: readonly number[], dtype: DType): Node {
    if (isFixed(elements)) return constant(elements, shape, dtype);
    const wide = dtype === 'f32' ? dtype : 'f64';
    const parts = elements.flatMap((element, at) =>
      monomials(element).map(({ coefficient, dims }) => {
        const only = constant(new Array(elements.length).fill(0).with(at, coefficient), shape, wide);
        return dims.reduce((part: Node, dim) => map('mul', part, openCount(openSize(dim), wide)), only);
      }),
    );
    const total = parts.reduce((a, b) => map('add', a, b));
    this.known.set(total, { elements, isLearned: false });
    return cast(total, dtype);
  }

  private evaluate(node: Node): Folded | undefined {
    if (node.kind === 'constant') return { elements: node.data, isLearned: false };
    if (!isSmall(node.shape)) return undefined;
    const children = childrenOf(node).map((child) => this.known.get(child));
    if (children.includes(undefined)) return undefined;
    const found = foldNode(node, elementCount(node.shape), (child) => (this.known.get(child) as Folded).elements);
    const elements = found?.map((at) => (node.dtype === 'f32' && typeof at === 'number' ? Math.fround(at) : at));
    return elements && { elements, isLearned: children.some((child) => child?.isLearned) };
  }
}

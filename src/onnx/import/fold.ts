/**
 * Constant folding for the import. Exporters compute shapes, axes and bounds with ordinary operators, and an operator
 * such as Reshape needs their values before any run. The folder evaluates small nodes of the IR, with polynomials in
 * the open sizes as its numbers, so that no operator needs a second form for shape arithmetic.
 *
 * For `x` of shape `[batch, 4, 6]`, `Mul(Shape(x), [1, 2, 2])` folds to `[batch, 8, 12]`.
 */

import type { DType } from '../../base/dtype.js';
import { elementCount, stridesOf } from '../../base/tensor.js';
import { cast, constant, map } from '../../ir/build.js';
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
import { atMost, minus, monomials, openSize, plus, quotient, type Size, sameSize, times } from '../../ir/size.js';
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

/** An open size must stay an integer. */
function whole(size: FoldedElement): FoldedElement {
  const isWhole = typeof size !== 'object' || size.every(({ coefficient }) => Number.isSafeInteger(coefficient));
  return isWhole ? size : undefined;
}

const both = (a: FoldedElement, b: FoldedElement, combine: (a: Size, b: Size) => FoldedElement): FoldedElement =>
  a === undefined || b === undefined ? undefined : whole(combine(a, b));

/** A comparison's result, if one of the two answers is certain. */
const decide = (isTrue: boolean, isFalse: boolean): FoldedElement => (isTrue ? 1 : isFalse ? 0 : undefined);
const isBelow = (a: Size, b: Size): boolean => atMost(plus(a, 1), b);
const differ = (a: Size, b: Size): boolean => isBelow(a, b) || isBelow(b, a);

/** The primitives when an argument is open. */
const ON_OPEN_SIZES: Partial<Record<MapNode['op'], (a: Size, b: Size) => FoldedElement>> = {
  cast: (a) => a,
  floor: (a) => a,
  ceil: (a) => a,
  abs: (a) => (atMost(0, a) ? a : undefined),
  neg: (a) => times(a, -1),
  add: plus,
  sub: minus,
  mul: times,
  div: quotient,
  maximum: (a, b) => (atMost(a, b) ? b : atMost(b, a) ? a : undefined),
  minimum: (a, b) => (atMost(a, b) ? a : atMost(b, a) ? b : undefined),
  equal: (a, b) => decide(sameSize(a, b), differ(a, b)),
  notEqual: (a, b) => decide(differ(a, b), sameSize(a, b)),
  less: (a, b) => decide(isBelow(a, b), atMost(b, a)),
  lessEqual: (a, b) => decide(atMost(a, b), isBelow(b, a)),
};

function mapElement({ op, dtype }: MapNode, [a, b, c]: readonly FoldedElement[]): FoldedElement {
  if (op === 'where') {
    if (typeof a === 'number') return a === 0 ? c : b;
    return both(b, c, (x, y) => (sameSize(x, y) ? x : undefined));
  }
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
    return this.known.get(root);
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

/** The nodes of the IR, and questions about one node. Nodes are made in `build.ts`, and do not change once made. */

import { type DType, type ElementType, isComplexType } from '../base/dtype.js';
import type { Order } from '../plan/network.js';
import type { ComplexOp, MapOp } from './elementwise.js';
import { type Index, type IndexMap, indicesOf, isBijection, plainIndex } from './index-map.js';
import { hinted, product, type Size, sameSize } from './size.js';

interface NodeBase {
  /** Rises in order of creation. */
  readonly id: number;
  readonly shape: readonly Size[];
  readonly dtype: ElementType;
  /** What the user called this value. It appears in explanations and has no bearing on the result. */
  label?: string;
}

/** `input` is given on each run; `param` is bound once; `state` is bound once and updated by each run. */
export type Role = 'input' | 'param' | 'state';

export interface InputNode extends NodeBase {
  readonly kind: 'input';
  readonly name: string;
  readonly role: Role;
}

export interface ConstantNode extends NodeBase {
  readonly kind: 'constant';
  readonly dtype: DType;
  /** Row-major, already rounded to `dtype`. A complex element is two values. */
  readonly data: Float32Array | Float64Array | Int32Array;
}

/** The vector 0, 1, 2, ... It is not a constant because its length may be open. */
export interface RangeNode extends NodeBase {
  readonly kind: 'range';
}

/** A tensor, with an index map for each of its axes. */
export interface Operand {
  readonly node: Node;
  readonly axes: readonly IndexMap[];
}

/**
 * For every value of the indices, adds the product of the operands to the element that `result` addresses.
 * So an index that `result` lacks is summed, and one that only `result` has is broadcast.
 */
export interface ContractNode extends NodeBase {
  readonly kind: 'contract';
  readonly operands: readonly Operand[];
  readonly result: readonly IndexMap[];
}

/** Elementwise. Each argument has the node's shape or is a scalar; other broadcasting is a `contract`. */
export interface MapNode extends NodeBase {
  readonly kind: 'map';
  readonly op: MapOp | ComplexOp;
  readonly args: readonly Node[];
}

/** Removes `axes`, which ascend. NaN is passed on. The maximum of nothing is -Infinity, and the minimum Infinity. */
export interface ReduceNode extends NodeBase {
  readonly kind: 'reduce';
  readonly op: 'max' | 'min';
  readonly source: Node;
  readonly axes: readonly number[];
}

/** A position given by an index map, or looked up in an i32 tensor. A looked-up position must be in range. */
export type Subscript = IndexMap | Operand;

/** `result[indices] = source[subscripts]`. */
export interface GatherNode extends NodeBase {
  readonly kind: 'gather';
  readonly source: Node;
  readonly subscripts: readonly Subscript[];
  readonly indices: readonly Index[];
}

/** `result[subscripts] += source[indices]`, starting from zeros: the adjoint of `gather`. */
export interface ScatterNode extends NodeBase {
  readonly kind: 'scatter';
  readonly source: Node;
  readonly subscripts: readonly Subscript[];
  readonly indices: readonly Index[];
}

/** The pair of operations that a contraction may use in place of + and x. In `log` they are logSumExp and +. */
export type Semiring = 'max-plus' | 'min-plus' | 'max-times' | 'log';

/** A contraction in a semiring: see `semiring.ts`. No index map leaves its axis, and the result's axes are `indices`. */
export interface SemiringNode extends NodeBase {
  readonly kind: 'semiring';
  readonly semiring: Semiring;
  readonly operands: readonly Operand[];
  readonly indices: readonly Index[];
  /** The order that its gradient was built on, if any. Computed in the same order, the two share their steps. */
  order?: Order;
}

/**
 * Runs `body` `length` times: see `loop.ts`. The body has an input for each of `args`, whose role says what it holds.
 * A `state` is a carry, which starts as its argument. These come first, and each has an update, in the same order.
 * An `input` is a slice of its argument along the first axis, and a `param` is its argument.
 * The node has no value of its own: `result` nodes read it.
 */
export interface ScanNode extends NodeBase {
  readonly kind: 'scan';
  readonly body: Program;
  readonly args: readonly Node[];
  readonly length: Size;
  /** Whether it goes from the last position to the first. Either way, a step's outputs lie where its slices do. */
  readonly reverse: boolean;
}

/** One result of a scan. They are the stack of each of the body's outputs, and then the last value of each carry. */
export interface ResultNode extends NodeBase {
  readonly kind: 'result';
  readonly scan: ScanNode;
  readonly position: number;
}

export type Node =
  | InputNode
  | ConstantNode
  | RangeNode
  | ContractNode
  | SemiringNode
  | MapNode
  | ReduceNode
  | GatherNode
  | ScatterNode
  | ScanNode
  | ResultNode;

export interface Named {
  readonly name: string;
  readonly node: Node;
}

/** A DAG of nodes with named ends. Every open dimension is determined by the shapes of `inputs`. */
export interface Program {
  /** Inputs, params and state, used or not, in the order of their declaration. */
  readonly inputs: readonly InputNode[];
  readonly outputs: readonly Named[];
  /** The next value of each state that changes, with the state's name, shape and type. */
  readonly updates: readonly Named[];
}

export function isLookup(subscript: Subscript): subscript is Operand {
  return 'node' in subscript;
}

/** The distinct indices of some index maps, operands or lookups, in order of appearance. */
export function indicesIn(subscripts: readonly Subscript[]): Index[] {
  return indicesOf(subscripts.flatMap((subscript) => (isLookup(subscript) ? subscript.axes : subscript)));
}

export function childrenOf(node: Node): readonly Node[] {
  switch (node.kind) {
    case 'contract':
    case 'semiring':
      return node.operands.map((operand) => operand.node);
    case 'scan':
      return node.args;
    case 'result':
      return [node.scan];
    case 'map':
      return node.args;
    case 'reduce':
      return [node.source];
    case 'gather':
    case 'scatter':
      return [node.source, ...node.subscripts.filter(isLookup).map((lookup) => lookup.node)];
    default:
      return [];
  }
}

export type ContractParts = Pick<ContractNode, 'operands' | 'result' | 'shape'>;

/** The indices of a contraction that its result lacks. */
export function summedIndices({ operands, result }: ContractParts): Index[] {
  const kept = new Set(indicesOf(result));
  return indicesIn(operands).filter((index) => !kept.has(index));
}

/** Whether a contraction only rearranges one tensor: a transpose, reshape, slice, diagonal, padding or broadcast. */
export function isView(node: ContractParts): boolean {
  return node.operands.length === 1 && isBijection(node.result, node.shape) && summedIndices(node).length === 0;
}

export const isViewNode = (node: Node): boolean => node.kind === 'contract' && isView(node);

/** With open dimensions at their hints. */
export const elementsOf = (node: Node): number => hinted(product(node.shape));

/** Whether a contraction multiplies one operand, element by element, by others that bring no index of their own. */
export function isScaling(node: ContractParts): boolean {
  if (node.operands.length < 2 || summedIndices(node).length > 0) return false;
  const count = indicesIn(node.operands).length;
  return node.operands.some(({ axes }) => indicesOf(axes).length === count);
}

/** Whether an operand is its tensor as it stands, with these indices for axes. */
export function isWhole({ node, axes }: Operand, indices: readonly (Index | undefined)[]): boolean {
  const matches = (index: Index | undefined, at: number): boolean =>
    index !== undefined && plainIndex(axes[at]) === index && sameSize(index.size, node.shape[at]);
  return axes.length === indices.length && new Set(indices).size === indices.length && indices.every(matches);
}

export const isComplex = (node: Node): boolean => isComplexType(node.dtype);

/** The value of a scalar constant, unless it has an imaginary part. */
export function scalarValue(node: Node): number | undefined {
  if (node.kind !== 'constant' || node.shape.length > 0) return undefined;
  return !isComplex(node) || Object.is(node.data[1], 0) ? node.data[0] : undefined;
}

/** One node of an ONNX graph, as the operator that imports it sees it. */
import type { FloatType } from '../../base/dtype.js';
import { EinloomError } from '../../base/errors.js';
import { printable } from '../../io/bytes.js';
import { formatShape, formatSize, type Size } from '../../ir/size.js';
import { axesOf, axisOf } from '../../ops/arguments.js';
import { Traced } from '../../runtime/trace/traced.js';
import type { GraphProto, NodeProto } from '../schema.js';
import type { OnnxType } from '../tensors.js';
import { type ConstantFolder, isSmall } from './fold.js';
import type { TypedValue } from './values.js';
import type { Weights } from './weights.js';

/** How a subgraph is entered. */
export interface SubgraphEntry {
  readonly inputs?: readonly TypedValue[];
  /** A scalar that is 0 in a run that ought to skip the subgraph. */
  readonly condition?: Traced;
}

/** What a node can see of the graph around it. */
export interface NodeContext {
  readonly opset: number;
  readonly folder: ConstantFolder;
  readonly weights: Weights;
  /** In a branch or a loop: a scalar that is 0 while the node is computed in vain, and so must not stop the run. */
  readonly isReached?: Traced;
  /** Whether all that reads a value is a Cast to float32. */
  isOnlyRounded(name: string): boolean;
  /** The value of a name in scope. */
  find(name: string): TypedValue;
  /** The outputs of a subgraph. */
  inline(graph: GraphProto, entry?: SubgraphEntry): TypedValue[];
}

export class Call {
  readonly weights: Weights;

  constructor(
    readonly node: NodeProto,
    readonly context: NodeContext,
    readonly opset = context.opset,
    private readonly find = (name: string): TypedValue => context.find(name),
  ) {
    this.weights = context.weights;
  }

  /** The node with other inputs, for an operator that is built on another. */
  withInputs(values: readonly (TypedValue | undefined)[]): Call {
    const input = values.map((value, at) => (value ? String(at) : ''));
    return new Call({ ...this.node, input }, this.context, this.opset, (name) => values[Number(name)] as TypedValue);
  }

  inOpset(opset: number): Call {
    return new Call(this.node, this.context, opset, this.find);
  }

  /** The first input. */
  get x(): Traced {
    return this.input(0);
  }

  /** All the inputs, of which there must be one at least. */
  get inputs(): Traced[] {
    return [this.x, ...this.node.input.slice(1).map((_, at) => this.input(at + 1))];
  }

  has(at: number): boolean {
    return Boolean(this.node.input[at]);
  }

  input(at: number): Traced {
    return this.typed(at).value;
  }

  optional(at: number): Traced | undefined {
    return this.has(at) ? this.input(at) : undefined;
  }

  type(at = 0): OnnxType {
    return this.typed(at).type;
  }

  typed(at: number): TypedValue {
    if (!this.has(at)) throw new EinloomError('file', `It lacks input ${at}.`);
    return this.find(this.node.input[at]);
  }

  checkRank(at: number, rank: number): void {
    const { shape } = this.input(at);
    if (shape.length === rank) return;
    throw new ImpossibleNodeError('shape', `Input ${at} must have ${rank} axes, but has shape ${formatShape(shape)}.`);
  }

  /** An axis of the first input, from 0 up. */
  axis(axis: number, rank?: number): number {
    return axisOf(this.node.opType, axis, this.x.shape, rank);
  }

  axes(axes: readonly number[] | undefined): number[] {
    return axesOf(this.node.opType, axes, this.x.shape);
  }

  /** The elements of an input, if they are known before a run and are no parameter's. */
  constant(at: number): Size[] | undefined {
    return this.elements(at, false);
  }

  /** Whether an input depends on no more than constants and the open sizes. */
  followsFromSizes(at: number): boolean {
    return this.context.folder.fold(this.input(at).node) !== undefined;
  }

  /** The value of a boolean, if it is the same in every run. */
  truthOf({ node }: Traced): boolean | undefined {
    const element = this.context.folder.fold(node)?.elements[0];
    return typeof element === 'number' ? element !== 0 : undefined;
  }

  /** The elements of an input that must be known before a run, at least in terms of the open sizes. */
  sizes(at: number): Size[] {
    const elements = this.elements(at, true);
    if (elements) return elements;
    const name = printable(this.node.input[at]);
    throw new EinloomError('unsupported', `It needs the values of '${name}', which are not known before a run.`);
  }

  numbers(at: number): number[] {
    return this.sizes(at).map((size) => fixed(size, `an element of '${printable(this.node.input[at])}'`));
  }

  /** The only element of an input. */
  size(at: number): Size {
    const sizes = this.sizes(at);
    check(sizes.length === 1, `Input ${at} must be a scalar, but has shape ${formatShape(this.input(at).shape)}.`);
    return sizes[0];
  }

  /** A list that moved from an attribute to an optional input in some version of the operator. */
  list(at: number, attribute: number[] | undefined): number[] | undefined {
    return this.has(at) ? this.numbers(at) : attribute;
  }

  /** An int64 tensor of these sizes. */
  fromSizes(sizes: readonly Size[], shape = [sizes.length]): TypedValue {
    const dtype = sizes.every((size) => typeof size !== 'number' || (size | 0) === size) ? 'i32' : 'f64';
    return { value: new Traced(this.context.folder.nodeOf(sizes, shape, dtype)), type: 'int64' };
  }

  /** A size as a scalar to compute with. */
  real(size: Size, dtype: FloatType = 'f32'): Traced {
    return new Traced(this.context.folder.nodeOf([size], [], dtype));
  }

  private elements(at: number, mayBeLearned: boolean): Size[] | undefined {
    const { node } = this.input(at);
    const folded = isSmall(node.shape) ? this.context.folder.fold(node) : undefined;
    const elements = folded && (mayBeLearned || !folded.isLearned) ? Array.from(folded.elements) : undefined;
    return elements?.every((element) => element !== undefined) ? elements : undefined;
  }
}

/** For a node that could not run on inputs of these shapes, whatever the open sizes are. */
export class ImpossibleNodeError extends EinloomError {}

/** A size that must not be open. `what` names it in the error, within a sentence. */
export function fixed(size: Size, what: string): number {
  if (typeof size === 'number') return size;
  throw new EinloomError('shape', `It needs a fixed value for ${what}, which is ${printable(formatSize(size))}.`);
}

/** For a node that breaks the specification. `problem` is a sentence. */
export function check(condition: unknown, problem: string): asserts condition {
  if (!condition) throw new EinloomError('shape', problem);
}

export function unsupported(what: string): never {
  throw new EinloomError('unsupported', `${what} is not supported.`);
}

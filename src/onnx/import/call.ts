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

/** What a node can see of the graph around it. */
export interface NodeContext {
  readonly opset: number;
  readonly folder: ConstantFolder;
  readonly weights: Weights;
  /** The value of a name in scope. */
  find(name: string): TypedValue;
  /** The outputs of a subgraph. */
  inline(graph: GraphProto): TypedValue[];
}

export class Call {
  readonly opset: number;
  readonly weights: Weights;

  constructor(
    readonly node: NodeProto,
    readonly context: NodeContext,
  ) {
    this.opset = context.opset;
    this.weights = context.weights;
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

  private typed(at: number): TypedValue {
    if (!this.has(at)) throw new EinloomError('file', `It lacks input ${at}.`);
    return this.context.find(this.node.input[at]);
  }
}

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

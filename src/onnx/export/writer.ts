/** Gathers the nodes and initializers of a graph that is being written. */

import { type AttributeValue, makeNode } from '../nodes.js';
import type { NodeProto, TensorProto } from '../schema.js';
import { dataTypeOf, encodeTensor, type OnnxType } from '../tensors.js';

export type Attributes = Record<string, AttributeValue | undefined>;

/** Before this opset, the bounds of a Slice are attributes. */
const SLICE_INPUTS_OPSET = 10;

/** Gives names that no graph of a model has. They are short, since each one is paid for twice or more. */
export class FreshNames {
  private count = 0;

  constructor(private readonly taken: ReadonlySet<string>) {}

  fresh(): string {
    const name = `_${(this.count++).toString(36)}`;
    return this.taken.has(name) ? this.fresh() : name;
  }
}

/** Each method gives the name of the value that it adds. */
export class Writer {
  readonly nodes: NodeProto[] = [];

  constructor(
    protected readonly names: FreshNames,
    readonly initializers: TensorProto[] = [],
  ) {}

  node(opType: string, inputs: readonly string[], attributes?: Attributes): string {
    const name = this.names.fresh();
    this.nodes.push(makeNode(opType, inputs, [name], attributes));
    return name;
  }

  constant(tensor: TensorProto): string {
    const name = this.names.fresh();
    this.initializers.push({ ...tensor, name });
    return name;
  }

  integers(values: readonly number[]): string {
    return this.constant(encodeTensor('', { data: values, shape: [values.length] }, 'int64'));
  }

  scalar(value: number, type: OnnxType = 'float32'): string {
    return this.constant(encodeTensor('', { data: [value], shape: [] }, type));
  }

  cast(name: string, type: OnnxType): string {
    return this.node('Cast', [name], { to: dataTypeOf(type) });
  }

  /** The elements of a vector before `end`, which may count from the back. */
  leading(name: string, end: number, opset: number): string {
    if (opset < SLICE_INPUTS_OPSET) return this.node('Slice', [name], { starts: [0], ends: [end] });
    return this.node('Slice', [name, this.integers([0]), this.integers([end])]);
  }
}

/** Gathers the nodes and initializers of a graph that is being written. */

import { type AttributeValue, makeNode } from '../nodes.js';
import type { NodeProto, TensorProto } from '../schema.js';
import { encodeTensor } from '../tensors.js';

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

  node(opType: string, inputs: readonly string[], attributes?: Record<string, AttributeValue | undefined>): string {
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
}

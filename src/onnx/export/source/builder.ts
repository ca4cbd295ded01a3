/** Writes products of labeled tensors with operators that every opset from 7 on has. */

import { type Labels, without } from '../../../decompose/diagram.js';
import type { TensorProto } from '../../schema.js';
import { cut } from '../labeled.js';
import { type FreshNames, Writer } from '../writer.js';
import { type RankedDiagram, sizeOf } from './stages.js';

/** The label for all the leading axes of an activation, whose size is not known. */
export const ROWS = 'rows';

/** A value of the graph, with the labels that each of its axes is made of. */
export interface GraphValue {
  readonly name: string;
  readonly axes: readonly Labels[];
}

/** Gives a tensor with the axes asked for, so that a factor can be stored as it is first needed. */
export type Arranger = (axes: readonly Labels[]) => string;

/** The stretches of labels that stay together when `from` is rearranged to `to`. */
function runsOf(from: Labels, to: Labels): Labels[] {
  return cut([from], (before, after) => to[to.indexOf(after) - 1] !== before).filter((run) => run.length > 0);
}

export class Builder extends Writer {
  constructor(
    readonly network: RankedDiagram,
    names: FreshNames,
    initializers?: TensorProto[],
  ) {
    super(names, initializers);
  }

  /** A builder for nodes that go elsewhere in the model, with the same initializers. */
  branch(): Builder {
    return new Builder(this.network, this.names, this.initializers);
  }

  shapeOf(axes: readonly Labels[]): number[] {
    return axes.map((labels) => (labels.includes(ROWS) ? -1 : sizeOf(this.network, labels)));
  }

  /** The same elements with other axes. */
  arrange(operand: GraphValue, axes: readonly Labels[]): string {
    return this.reshape(this.reorder(operand, axes.flat()), axes);
  }

  reshape({ name, axes: old }: GraphValue, axes: readonly Labels[]): string {
    if (JSON.stringify(old) === JSON.stringify(axes)) return name;
    return this.node('Reshape', [name, this.integers(this.shapeOf(axes))]);
  }

  /** With its labels in this order, in whatever axes that leaves. */
  reorder(operand: GraphValue, order: Labels): GraphValue {
    const runs = runsOf(operand.axes.flat(), order);
    if (runs.length === 1) return operand;
    const movesWhole = operand.axes.every((labels) => labels.length > 0 && runsOf(labels, order).length === 1);
    const from = movesWhole ? operand.axes : runs;
    const axes = from.toSorted((a, b) => order.indexOf(a[0]) - order.indexOf(b[0]));
    const perm = axes.map((labels) => from.indexOf(labels));
    return { name: this.node('Transpose', [this.reshape(operand, from)], { perm }), axes };
  }

  /** The product of two tensors, summed over the labels that both have and that are not `kept`. */
  product([a, left]: [Arranger, Labels], [b, right]: [Arranger, Labels], kept: Labels): GraphValue {
    const common = left.filter((label) => right.includes(label));
    const shared = common.filter((label) => kept.includes(label));
    const summed = without(common, kept);
    const rows = without(left, common);
    const columns = without(right, common);
    const batch = shared.length > 0 ? [shared] : [];
    const name = this.node('MatMul', [a([...batch, rows, summed]), b([...batch, summed, columns])]);
    return { name, axes: [...batch, rows, columns] };
  }
}

/** The tensors and nodes that stand for one weight in the small model. */

import { elementCount, type Tensor } from '../../base/tensor.js';
import { type Labels, shapesOf } from '../../decompose/diagram.js';
import { sameShape } from '../../ir/size.js';
import { type FreshNames, Writer } from '../../onnx/export/writer.js';
import { GRAPH, type NodeProto, type TensorProto } from '../../onnx/schema.js';
import { dataTypeOf } from '../../onnx/tensors.js';
import { create, encodedLength } from '../../onnx/wire.js';
import { einsum } from '../../ops/einsum.js';
import type { Form } from '../methods/search/form.js';
import type { FormChoice } from '../methods/search/layer-search.js';
import { channelAxis } from '../methods/search/scales.js';
import { applyStages } from './apply.js';
import { type Arranger, Builder, type GraphValue } from './builder.js';
import type { OnnxLayer } from './layers.js';
import { networkOf, planStages, sizeOf, wholeMultiplyAdds } from './stages.js';
import { isolating, store, storedSize } from './storage.js';
import type { Constant } from './weights.js';

export interface Replacement {
  readonly initializers: readonly TensorProto[];
  /** The nodes that read only constants. If the weight is rebuilt, the last gives it under its own name. */
  readonly constants: readonly NodeProto[];
  /** The nodes for each node that applies the factors. */
  readonly applied: ReadonlyMap<NodeProto, readonly NodeProto[]>;
  readonly isRebuilt: boolean;
  readonly multiplyAdds: number;
  /** Those on constants alone, which a runtime can do once. */
  readonly foldedMultiplyAdds: number;
}

export interface GraphContext {
  readonly names: FreshNames;
  readonly opset: number;
}

/** The factors of a weight as values of the graph, each stored once however many nodes use it. */
class StoredFactors {
  foldedMultiplyAdds = 0;
  private readonly stored = new Map<number, GraphValue>();
  private readonly made = new Map<string, string>();

  constructor(
    private readonly builder: Builder,
    private readonly layer: OnnxLayer,
    private readonly values?: readonly Tensor[],
  ) {}

  /** The product of some factors, with these axes. */
  block(factors: readonly number[], axes: readonly Labels[]): string {
    const key = JSON.stringify([factors, axes]);
    if (!this.made.has(key)) this.made.set(key, this.builder.arrange(this.product(factors, axes), axes));
    return this.made.get(key) as string;
  }

  /** Halves of about equal size are multiplied last, so that nothing before them is large. */
  product(factors: readonly number[], axes: readonly Labels[]): GraphValue {
    if (factors.length === 1) return this.factor(factors[0], axes);
    const { network } = this.builder;
    const wanted = axes.flat();
    const labelsOf = (some: readonly number[]) => some.flatMap((at) => network.form.inputs[at]);
    const splits = factors.slice(1).map((_, at) => {
      const halves = [factors.slice(0, at + 1), factors.slice(at + 1)];
      const labels = halves.map((half, side) => {
        const needed = new Set([...wanted, ...labelsOf(halves[1 - side])]);
        return [...needed].filter((label) => labelsOf(half).includes(label));
      });
      return { halves, labels, size: sizeOf(network, labels[0]) + sizeOf(network, labels[1]) };
    });
    const { halves, labels } = splits.sort((a, b) => a.size - b.size)[0];
    const sides = halves.map((half, side): [Arranger, Labels] => [(to) => this.block(half, to), labels[side]]);
    if (labels[1].includes(wanted[0]) && !labels[0].includes(wanted[0])) sides.reverse();
    this.foldedMultiplyAdds += sizeOf(network, [...new Set(labels.flat())]);
    return this.builder.product(sides[0], sides[1], wanted);
  }

  private factor(at: number, wanted: readonly Labels[]): GraphValue {
    const known = this.stored.get(at);
    if (known) return known;
    const { builder, layer } = this;
    const { form } = builder.network;
    const labels = form.inputs[at];
    const channel = channelAxis(layer, form, at);
    const { isRounded } = storedSize(layer, builder.shapeOf(labels.map((label) => [label])), channel);
    const bond = isRounded && channel !== undefined ? labels[channel] : undefined;
    const axes = bond ? isolating(wanted, bond) : wanted;
    const values = this.values && einsum({ inputs: [labels], output: axes.flat() }, this.values[at]);
    const scaled = channel === undefined ? undefined : axes.findIndex((axis) => axis.includes(labels[channel]));
    const storage = isRounded ? layer : { type: layer.type };
    this.stored.set(at, { name: store(builder, storage, builder.shapeOf(axes), scaled, values), axes });
    if (isRounded) this.foldedMultiplyAdds += sizeOf(builder.network, labels);
    return this.stored.get(at) as GraphValue;
  }
}

/** The last node takes the output, the name and the documentation of what it replaces. */
function inPlaceOf(nodes: readonly NodeProto[], old: Partial<NodeProto>): NodeProto[] {
  const { opType, input, attribute } = nodes[nodes.length - 1];
  return nodes.with(-1, { ...nodes[nodes.length - 1], ...old, opType, input, attribute });
}

const asWeight = (nodes: readonly NodeProto[], { constant }: OnnxLayer): NodeProto[] =>
  inPlaceOf(nodes, constant.source ?? { output: [constant.name] });

function rebuild(builder: Builder, factors: StoredFactors, { constant }: OnnxLayer): void {
  const { output, inputs } = builder.network.form;
  const all = inputs.map((_, at) => at);
  const { name, axes } = builder.reorder(factors.product(all, output), output.flat());
  if (!sameShape(builder.shapeOf(axes), constant.stored.dims))
    builder.node('Reshape', [name, builder.integers(constant.stored.dims)]);
}

function factorized(layer: OnnxLayer, builder: Builder, opset: number, values?: readonly Tensor[]): Replacement {
  const { constant, extents, tensor } = layer;
  const factors = new StoredFactors(builder, layer, values);
  const applied = new Map<NodeProto, NodeProto[]>();
  const plans = constant.uses.map((use, at) => planStages(builder.network, use, tensor.shape, extents[at]));
  for (const [at, use] of constant.uses.entries()) {
    const { stages } = plans[at];
    const own = builder.branch();
    if (!stages) continue;
    const weightOf = ({ block }: (typeof stages)[number], axes: readonly Labels[], repeats = 1): string => {
      const once = factors.block(block, axes);
      const counts = axes.map((_, axis) => (axis === 0 ? repeats : 1));
      const weight = repeats > 1 ? builder.node('Tile', [once, builder.integers(counts)]) : once;
      const type = use.type ?? layer.type;
      return type === layer.type ? weight : builder.node('Cast', [weight], { to: dataTypeOf(type) });
    };
    applyStages({ builder: own, use, stages, opset, weightOf });
    applied.set(use.node, inPlaceOf(own.nodes, use.node));
  }
  const isRebuilt = constant.isReadElsewhere || applied.size < plans.length;
  if (isRebuilt) rebuild(builder, factors, layer);
  return {
    initializers: builder.initializers,
    constants: isRebuilt ? asWeight(builder.nodes, layer) : builder.nodes,
    applied,
    isRebuilt,
    multiplyAdds: plans.reduce((total, plan) => total + plan.multiplyAdds, 0),
    foldedMultiplyAdds: factors.foldedMultiplyAdds,
  };
}

const originalMultiplyAdds = ({ constant, extents }: OnnxLayer): number =>
  constant.uses.reduce((total, use, at) => total + wholeMultiplyAdds(use, extents[at]), 0);

/**
 * Nothing if the weight's tensor stays as it is, but for its values. Without `values` it is a draft, of the same
 * size.
 */
export function replacementOf(
  layer: OnnxLayer,
  { form, ranks }: FormChoice,
  { names, opset }: GraphContext,
  values?: readonly Tensor[],
): Replacement | undefined {
  if (form) return factorized(layer, new Builder(networkOf(form, ranks), names), opset, values);
  const { tensor, outputAxis, constant } = layer;
  if (!storedSize(layer, tensor.shape, outputAxis).isRounded) return undefined;
  const builder = new Writer(names);
  const whole = store(builder, layer, tensor.shape, outputAxis, values?.[0]);
  if (!sameShape(tensor.shape, constant.stored.dims))
    builder.node('Reshape', [whole, builder.integers(constant.stored.dims)]);
  return {
    initializers: builder.initializers,
    constants: asWeight(builder.nodes, layer),
    applied: new Map(),
    isRebuilt: true,
    multiplyAdds: originalMultiplyAdds(layer),
    foldedMultiplyAdds: elementCount(tensor.shape),
  };
}

/** The bytes of the numbers alone. */
function payloadOf(layer: OnnxLayer, { form, ranks }: FormChoice): number {
  const shapes = form ? shapesOf(form, ranks) : [layer.tensor.shape];
  return shapes.reduce((total, shape, at) => total + storedSize(layer, shape, channelAxis(layer, form, at)).bytes, 0);
}

/** What a weight adds to the file: its tensors and their nodes, less the nodes that they replace. */
export function bytesOf(constant: Constant, replacement?: Replacement): number {
  const length = (node: readonly NodeProto[], initializer: readonly TensorProto[] = []): number =>
    encodedLength(GRAPH, create(GRAPH, { node: [...node], initializer: [...initializer] }));
  if (!replacement) return constant.source ? length([constant.source]) : length([], [constant.stored]);
  const { initializers, constants, applied } = replacement;
  return length([...constants, ...[...applied.values()].flat()], initializers) - length([...applied.keys()]);
}

/** Prices a layer's choices. The nodes of each form are measured once, at ranks of 1. */
export function pricingOf(layer: OnnxLayer, context: () => GraphContext): (choice: FormChoice) => number {
  const overheads = new Map<Form | undefined, number>();
  return (choice) => {
    const { form } = choice;
    if (!overheads.has(form)) {
      const least = { form, ranks: choice.ranks.map(() => 1) };
      overheads.set(form, bytesOf(layer.constant, replacementOf(layer, least, context())) - payloadOf(layer, least));
    }
    return payloadOf(layer, choice) + (overheads.get(form) as number);
  };
}

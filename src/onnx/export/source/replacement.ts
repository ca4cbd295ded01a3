/** The tensors and nodes that stand for one weight in the small model. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { type Diagram, type Labels, permuted } from '../../../decompose/diagram.js';
import { sameShape } from '../../../ir/size.js';
import { GRAPH, type NodeProto, type TensorProto } from '../../schema.js';
import { type OnnxType, typeOf } from '../../tensors.js';
import { create, encodedLength } from '../../wire.js';
import { cut } from '../labeled.js';
import { type Sketch, type Unpacked, writeUnpacked } from '../stored.js';
import type { FreshNames } from '../writer.js';
import { applyStages } from './apply.js';
import { type Arranger, Builder, type GraphValue } from './builder.js';
import { type Extent, networkOf, planStages, type RankedDiagram, sizeOf } from './stages.js';
import { type Constant, fileAxesOf } from './weights.js';

/** Where a layer's weight is in the file. */
export interface Place {
  readonly constant: Constant;
  /** One for each use. */
  readonly extents: readonly Extent[];
}

/** A weight as it is to be written. Its diagram has the axes of a layer, and its factors an axis for each label. */
export interface WrittenWeight {
  readonly diagram: Diagram;
  readonly ranks: readonly number[];
  readonly factors: readonly Unpacked[];
}

export interface Replacement {
  readonly initializers: readonly TensorProto[];
  /** The nodes that read only constants. If the weight is rebuilt, the last gives it under its own name. */
  readonly constants: readonly NodeProto[];
  /** The nodes for each node that applies the factors. */
  readonly applied: ReadonlyMap<NodeProto, readonly NodeProto[]>;
  readonly isRebuilt: boolean;
  /** The multiply-adds on constants alone, which a runtime can do once. */
  readonly foldedMultiplyAdds: number;
}

export interface GraphContext {
  readonly names: FreshNames;
  readonly opset: number;
}

export const storedTypeOf = ({ stored }: Constant): OnnxType => typeOf(stored.dataType) as OnnxType;

/** The same axes, but that these labels each have one of their own. */
function isolating(axes: readonly Labels[], isolated: Labels): Labels[] {
  return cut(axes, (before, after) => isolated.includes(before) || isolated.includes(after));
}

/** A tensor with an axis for each of `labels`, in other axes. */
function arranged({ shape, data }: Sketch, labels: Labels, axes: readonly Labels[]): Sketch {
  return {
    shape: axes.map((own) => elementCount(own.map((label) => shape[labels.indexOf(label)]))),
    data: data && permuted({ data, shape } as Tensor, labels, axes.flat()).data,
  };
}

/** The factors of a weight as values of the graph, each stored once however many nodes use it. */
class StoredFactors {
  foldedMultiplyAdds = 0;
  private readonly stored = new Map<number, GraphValue>();
  private readonly made = new Map<string, string>();

  constructor(
    private readonly builder: Builder,
    private readonly factors: readonly Unpacked[],
    private readonly type: OnnxType,
    private readonly opset: number,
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
    const labelsOf = (some: readonly number[]) => some.flatMap((at) => network.diagram.inputs[at]);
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
    const { builder } = this;
    const { dtype, numbers, scale } = this.factors[at];
    const labels = builder.network.diagram.inputs[at];
    const scaled = labels.filter((_, axis) => (scale?.shape[axis] ?? 1) > 1);
    const axes = isolating(wanted, scaled);
    const value = {
      dtype,
      numbers: arranged(numbers, labels, axes),
      scale: scale && scaled.length > 0 ? arranged(scale, labels, axes) : scale && { ...scale, shape: [] },
    };
    this.stored.set(at, { name: writeUnpacked(builder, value, this.opset, this.type), axes });
    if (scale) this.foldedMultiplyAdds += elementCount(numbers.shape);
    return this.stored.get(at) as GraphValue;
  }
}

/** The last node takes the output, the name and the documentation of what it replaces. */
function inPlaceOf(nodes: readonly NodeProto[], old: Partial<NodeProto>): NodeProto[] {
  const { opType, input, attribute } = nodes[nodes.length - 1];
  return nodes.with(-1, { ...nodes[nodes.length - 1], ...old, opType, input, attribute });
}

const asWeight = (nodes: readonly NodeProto[], constant: Constant): NodeProto[] =>
  inPlaceOf(nodes, constant.source ?? { output: [constant.name] });

/** The builder's last node gives the whole weight. */
function rebuild(builder: Builder, factors: StoredFactors, { stored }: Constant): void {
  const { output, inputs } = builder.network.diagram;
  const all = inputs.map((_, at) => at);
  const { name, axes } = builder.reorder(factors.product(all, output), output.flat());
  if (builder.nodes.length === 0 || !sameShape(builder.shapeOf(axes), stored.dims))
    builder.node('Reshape', [name, builder.integers(stored.dims)]);
}

/** With the axes in the file's order. */
function networkFor({ constant }: Place, { diagram, ranks }: Omit<WrittenWeight, 'factors'>): RankedDiagram {
  const output = fileAxesOf(constant.uses[0]).map((axis) => diagram.output[axis]);
  return networkOf({ ...diagram, output }, ranks);
}

const plansFor = ({ constant: { uses }, extents }: Place, network: RankedDiagram) =>
  uses.map((use, at) => planStages(network, use, uses[0].shape, extents[at]));

/** Those of all the nodes that apply the weight. */
export const multiplyAddsOf = (place: Place, weight: Omit<WrittenWeight, 'factors'>): number =>
  sumOf(plansFor(place, networkFor(place, weight)).map(({ multiplyAdds }) => multiplyAdds));

/** Nothing for a whole weight of floats, whose tensor stays as it is, but for its values. */
export function replacementOf(
  place: Place,
  weight: WrittenWeight,
  { names, opset }: GraphContext,
): Replacement | undefined {
  if (weight.factors.length === 1 && !weight.factors[0].dtype) return undefined;
  const { constant } = place;
  const storedType = storedTypeOf(constant);
  const builder = new Builder(networkFor(place, weight), names);
  const factors = new StoredFactors(builder, weight.factors, storedType, opset);
  const applied = new Map<NodeProto, NodeProto[]>();
  const plans = plansFor(place, builder.network);
  for (const [at, use] of constant.uses.entries()) {
    const { stages } = plans[at];
    const own = builder.branch();
    if (!stages) continue;
    const weightOf = ({ block }: (typeof stages)[number], axes: readonly Labels[], repeats = 1): string => {
      const once = factors.block(block, axes);
      const counts = axes.map((_, axis) => (axis === 0 ? repeats : 1));
      const tiled = repeats > 1 ? builder.node('Tile', [once, builder.integers(counts)]) : once;
      const type = use.type ?? storedType;
      return type === storedType ? tiled : builder.cast(tiled, type);
    };
    applyStages({ builder: own, use, stages, opset, weightOf });
    applied.set(use.node, inPlaceOf(own.nodes, use.node));
  }
  const isRebuilt = constant.isReadElsewhere || applied.size < plans.length;
  if (isRebuilt) rebuild(builder, factors, constant);
  return {
    initializers: builder.initializers,
    constants: isRebuilt ? asWeight(builder.nodes, constant) : builder.nodes,
    applied,
    isRebuilt,
    foldedMultiplyAdds: factors.foldedMultiplyAdds,
  };
}

/** What a weight adds to the file: its tensors and their nodes, less the nodes that they replace. */
export function bytesOf(constant: Constant, replacement?: Replacement): number {
  const length = (node: readonly NodeProto[], initializer: readonly TensorProto[] = []): number =>
    encodedLength(GRAPH, create(GRAPH, { node: [...node], initializer: [...initializer] }));
  if (!replacement) return constant.source ? length([constant.source]) : length([], [constant.stored]);
  const { initializers, constants, applied } = replacement;
  return length([...constants, ...[...applied.values()].flat()], initializers) - length([...applied.keys()]);
}

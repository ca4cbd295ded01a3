/**
 * Narrowing a model: channels that no layer reads disappear from all that makes and carries them.
 *
 * A *unit* is one channel, followed through the program (`ties.ts`). A *reader* is a layer that sums over its input's
 * channels. A unit can go once no reader needs it, unless something else mixes it with others, as a softmax does:
 *   conv1 -> batchNorm -> relu -> conv2, where conv2 stops reading its input 7
 *   conv1 loses its output 7, and the batch norm the statistics of that channel
 */

import { isStoredType } from '../../base/dtype.js';
import { elementCount, type StoredTensor, type Tensor } from '../../base/tensor.js';
import { type Index, indicesOf } from '../../ir/index-map.js';
import type { InputNode, Node } from '../../ir/node.js';
import { cast } from '../../ops/elementwise.js';
import { toStored } from '../../ops/stored.js';
import { boundInputs, endNamed, givenInputs, nodeAt } from '../graph.js';
import type { ActivationKind, Layer } from '../layer.js';
import { Model, pointsOf } from '../model.js';
import type { Parameter } from '../scope.js';
import { type Kept, sliced, slicedShape, slicedValue } from './sliced.js';
import { Ties, type Units } from './ties.js';
import { behindViews, viewChain } from './wires.js';

/** The positions along its input's last axis that each layer needs, ascending. A layer that is not listed needs all. */
export type Reads = ReadonlyMap<string, readonly number[]>;

/** A reader sums over its input's channels. A depthwise convolution only carries them. */
const isReader = ({ kind, options }: Layer): boolean => kind !== 'embedding' && (options.groups ?? 1) === 1;

/**
 * The contraction that makes a product, and its index for the channels of `x`. An imported model has views around it.
 */
function readingOf(product: Node, x: Node): [Node, Index | undefined] {
  const sum = behindViews(product);
  const operand = sum.kind === 'contract' ? sum.operands.find(({ node }) => viewChain(node).includes(x)) : undefined;
  return [sum, operand && indicesOf(operand.axes.slice(-1))[0]];
}

function tiesOf(model: Model): Ties {
  const { layers, contents } = model;
  const readers = layers.filter(isReader).flatMap((layer) => {
    const inputs = pointsOf(model, layer, 'input');
    return pointsOf(model, layer, 'product').map((node, use) => readingOf(node, inputs[use]));
  });
  const ties = new Ties(contents.program, new Map(readers));
  // Outputs go first: only from that side is it known which columns of a flattened map are one channel.
  const seeds = [
    ...layers.flatMap((layer) => pointsOf(model, layer, 'product')),
    ...layers.filter(isReader).flatMap((layer) => pointsOf(model, layer, 'input')),
  ];
  for (const node of seeds) ties.seed(node, node.shape.length - 1);
  return ties;
}

function slicedParameter(value: Parameter, node: InputNode, kept: Kept): Parameter {
  if (!node.shape.some((_, axis) => kept(node, axis))) return value;
  if (!isStoredType(node.dtype)) return slicedValue(value as Tensor, node, kept);
  return toStored(slicedValue(cast(value, 'f32'), node, kept), node.dtype);
}

/** The channels of a model, as units that can be dropped, and what blocks the others. */
export class Channels {
  private readonly ties: Ties;
  private readonly spans: readonly Units[];
  readonly readers: readonly Layer[];

  /** The `pinned` layers keep all their outputs. */
  constructor(
    readonly model: Model,
    pinned: readonly Layer[] = [],
  ) {
    const { program } = model.contents;
    this.ties = tiesOf(model);
    this.spans = [...new Map(this.ties.all.map((units) => [units.join(), units])).values()];
    this.readers = model.layers.filter(isReader);
    const block = (node: Node, reason: string): void => {
      for (const axis of node.shape.keys()) this.ties.block(this.ties.unitsAt(node, axis), reason);
    };
    for (const name of model.outputs) block(endNamed(program, name).node, `reach the output '${name}'`);
    for (const node of givenInputs(program)) block(node, `come from the input '${node.name}'`);
    for (const node of program.inputs)
      if ((model.parameters[node.name] as StoredTensor)?.scale) block(node, `meet the quantized '${node.name}'`);
    for (const layer of model.layers.filter(({ hasAlgorithm }) => hasAlgorithm))
      for (const node of [...pointsOf(model, layer, 'input'), ...pointsOf(model, layer, 'product')])
        block(node, `meet '${layer.name}', whose weight is ${layer.structure}`);
    for (const layer of pinned)
      this.ties.block(this.unitsOf(layer, 'product'), `come from '${layer.name}', which is in \`keep\``);
  }

  /** The unit of each of a layer's input or output channels. */
  unitsOf(layer: Layer, point: 'input' | 'product'): Units {
    const [node] = pointsOf(this.model, layer, point);
    return this.ties.unitsAt(node, node.shape.length - 1) ?? [];
  }

  /** Why a unit cannot be dropped. It completes "They...". */
  obstacleTo(unit: number): string | undefined {
    return this.ties.obstacleTo(unit);
  }

  /** The inputs of a layer that go together: all of one unit, or each alone where that cannot be dropped anyway. */
  groupsOf(layer: Layer): number[][] {
    const groups = new Map<number, number[]>();
    for (const [at, unit] of this.unitsOf(layer, 'input').entries()) {
      const key = this.obstacleTo(unit) ? -1 - at : unit;
      if (!groups.has(key)) groups.set(key, []);
      groups.get(key)?.push(at);
    }
    return [...groups.values()];
  }

  /** The units that go when layers read only so much. No axis is left empty. */
  unread(reads: Reads): Set<number> {
    const inputs = this.readers.map((layer) => this.unitsOf(layer, 'input'));
    const dropped = new Set(inputs.flat().filter((unit) => !this.obstacleTo(unit)));
    for (const [at, units] of inputs.entries())
      for (const position of reads.get(this.readers[at].name) ?? units.keys()) dropped.delete(units[position]);
    for (const units of this.spans) if (units.every((unit) => dropped.has(unit))) dropped.delete(units[0]);
    return dropped;
  }

  /** The positions of a layer's input or output channels that stay. */
  remaining(layer: Layer, point: 'input' | 'product', dropped: ReadonlySet<number>): number[] {
    return positionsLeft(this.unitsOf(layer, point), dropped);
  }

  /** The number of elements that each parameter would have. */
  sizesWithout(dropped: ReadonlySet<number>): Map<string, number> {
    const kept = this.keeping(dropped);
    const { program } = this.model.contents;
    const bound = boundInputs(program);
    return new Map(bound.map((node) => [node.name, elementCount(slicedShape(node, kept) as number[])]));
  }

  /** The model without these units. It gives what the original would if no layer read them. */
  without(dropped: ReadonlySet<number>): Model {
    const kept = this.keeping(dropped);
    const { contents, parameters } = this.model;
    const program = sliced(contents.program, kept);
    const values = boundInputs(contents.program).map((node) => [
      node.name,
      slicedParameter(parameters[node.name], node, kept),
    ]);
    const layers = contents.layers.map((layer) => {
      const shapeAt = (point: ActivationKind): number[] => nodeAt(program, layer, point).shape as number[];
      const resized = withShape(layer, shapeAt('weight'));
      const groups = (shapeAt('input').at(-1) as number) / resized.inputs;
      return (layer.options.groups ?? 1) > 1 ? { ...resized, options: { ...layer.options, groups } } : resized;
    });
    return new Model({ ...contents, program, parameters: Object.fromEntries(values), layers, training: undefined });
  }

  private keeping(dropped: ReadonlySet<number>): Kept {
    return (node, place) => {
      const units = this.ties.unitsAt(node, place);
      return units?.some((unit) => dropped.has(unit)) ? positionsLeft(units, dropped) : undefined;
    };
  }
}

const positionsLeft = (units: Units, dropped: ReadonlySet<number>): number[] =>
  units.flatMap((unit, at) => (dropped.has(unit) ? [] : at));

/** A layer's record for a weight of another shape. The spread of a fresh weight follows its inputs. */
export function withShape<T extends Omit<Layer, 'parameters'>>(layer: T, shape: readonly number[]): T {
  const [inputs, outputs] = shape.slice(-2);
  return { ...layer, shape, inputs, outputs, std: layer.std * Math.sqrt(layer.inputs / inputs) };
}

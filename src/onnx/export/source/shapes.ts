/** What the shapes in a graph say of a weight: how often it is applied, and what its inputs are made of. */

import { elementCount } from '../../../base/tensor.js';
import { graphsOf, producersOf } from '../../graph.js';
import { declaredSizes } from '../../nodes.js';
import type { ModelProto, NodeProto } from '../../schema.js';
import { type Extent, unitExtent } from './stages.js';
import { type Constant, isConvolution, isLookup, isRecurrent, operandOf, type WeightUse } from './weights.js';

/** The shapes of values for one example, as far as they are known. */
export type ValueShapes = ReadonlyMap<string, readonly number[]>;

/** Nodes that make a tensor into rows of features. */
const FLATTENING = ['Flatten', 'Reshape'];
/** How far back from a layer such a node is looked for. */
const HINT_DEPTH = 4;

/** The shapes that the file itself declares. An open batch is 1. */
export function declaredShapes(model: ModelProto): ValueShapes {
  const values = graphsOf(model).flatMap(({ input, valueInfo, output }) => [...input, ...valueInfo, ...output]);
  return new Map(
    values.flatMap((value) => {
      const sizes = declaredSizes(value)?.map((size, axis) => (axis === 0 ? size || 1 : size));
      return sizes?.every((size) => size > 0) ? [[value.name, sizes] as const] : [];
    }),
  );
}

/** The values of the main graph whose shapes matter: those of the layers, and those that are flattened. */
export function valuesAround({ graph }: ModelProto, weights: readonly Constant[]): string[] {
  const nodes = new Set(graph.node);
  const uses = weights.flatMap(({ uses }) => uses).filter(({ node }) => nodes.has(node));
  const producers = producersOf(graph.node);
  return [...new Set(uses.flatMap((use) => [operandOf(use), use.node.output[0], ...flattenedFor(use, producers)]))];
}

export function extentOf(use: WeightUse, shapes: ValueShapes): Extent | undefined {
  const { node, shape, outputAxis } = use;
  const [input, output] = [operandOf(use), node.output[0]].map((name) => shapes.get(name));
  if (isConvolution(use)) {
    const isKnown = input?.length === shape.length && output?.length === shape.length && input[0] === 1;
    // A transposed convolution applies its weight at each position of its input.
    return isKnown ? { input: input.slice(2), output: (node.opType === 'Conv' ? output : input).slice(2) } : undefined;
  }
  if (isRecurrent(use)) return input && { input: input.slice(0, 2), output: input.slice(0, 2) };
  const outputs = shape.length === 2 ? shape[outputAxis] : elementCount(shape) / shape[use.inputAxis];
  const rows = output && [elementCount(output) / outputs];
  return rows && { input: rows, output: rows };
}

/** For each use of a weight. Where the shapes are not known, it is one position. */
export const extentsOf = ({ uses }: Constant, shapes: ValueShapes): Extent[] =>
  uses.map((use) => extentOf(use, shapes) ?? unitExtent(use));

/** The last sizes of a shape that make up `size`, in three parts at most. */
function partsOf(shape: readonly number[], size: number): number[][] {
  const sizes = shape.filter((part) => part > 1);
  const parts = sizes.slice(sizes.findIndex((_, at) => elementCount(sizes.slice(at)) === size));
  if (parts.length < 2 || elementCount(parts) !== size) return [];
  return [parts.length > 3 ? [...parts.slice(0, 2), elementCount(parts.slice(2))] : parts];
}

/** The values that were flattened on their way to a dense layer. */
function flattenedFor(use: WeightUse, producers: ReadonlyMap<string, NodeProto>): string[] {
  const values = [];
  let node = isConvolution(use) || isLookup(use) ? undefined : producers.get(operandOf(use));
  for (let depth = 0; node && depth < HINT_DEPTH; depth++, node = producers.get(node.input[0])) {
    if (FLATTENING.includes(node.opType)) values.push(node.input[0]);
  }
  return values;
}

/**
 * The parts that a weight's input axis may be made of: by the shape that it is stored in, and those that its input
 * had.
 */
export function hintsFor(
  { uses: [use], stored }: Constant,
  producers: ReadonlyMap<string, NodeProto>,
  shapes: ValueShapes,
) {
  const own = use.shape.length > 2 ? [] : use.inputAxis === 0 ? stored.dims.slice(0, -1) : stored.dims.slice(1);
  const earlier = flattenedFor(use, producers).map((value) => shapes.get(value) ?? []);
  return [own, ...earlier].flatMap((shape) => partsOf(shape, use.shape[use.inputAxis]));
}

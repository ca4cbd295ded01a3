/** The weights of a model that are to be compressed, with what the graph says about them. */
import { printable } from '../../io/bytes.js';
import { graphsOf } from '../../io/onnx/graph.js';
import type { ModelProto, NodeProto } from '../../io/onnx/schema.js';
import { isFloat, type OnnxType, typeOf } from '../../io/onnx/tensors.js';
import { EinloomError, suggestion } from '../../ir/errors.js';
import { describeValue, elementCount } from '../../ir/tensor.js';
import { isAllFinite } from '../checks.js';
import type { Weight } from '../search/form.js';
import type { SelectionOptions, SkippedLayer } from '../selection.js';
import { type Extent, groupsOf, unitExtent } from './stages.js';
import type { Storage } from './storage.js';
import { type Constant, type Use, valuesOf } from './weights.js';

export interface OnnxLayer extends Weight, Storage {
  readonly constant: Constant;
  /** One for each use. */
  readonly extents: readonly Extent[];
}

/** The shapes of values for one example, as far as they are known. */
export type Shapes = ReadonlyMap<string, readonly number[]>;

/** Nodes that make a tensor into rows of features. */
const FLATTENING = ['Flatten', 'Reshape'];
/** How far back from a layer such a node is looked for. */
const HINT_DEPTH = 4;

/** The shapes that the file itself declares. An open batch is 1. */
export function declaredShapes(model: ModelProto): Shapes {
  const values = graphsOf(model).flatMap(({ input, valueInfo, output }) => [...input, ...valueInfo, ...output]);
  return new Map(
    values.flatMap(({ name, type }) => {
      const sizes = type?.tensorType?.shape?.dim.map(({ dimValue = 0 }, axis) => (dimValue > 0 ? dimValue : 1 - axis));
      return sizes?.every((size) => size > 0) ? [[name, sizes] as const] : [];
    }),
  );
}

/** The values of the main graph whose shapes matter: those of the layers, and those that are flattened. */
export function valuesAround({ graph }: ModelProto, weights: readonly Constant[]): string[] {
  const nodes = new Set(graph.node);
  const uses = weights.flatMap(({ uses }) => uses).filter(({ node }) => nodes.has(node));
  const producers = producersOf(graph.node);
  return [
    ...new Set(
      uses.flatMap((use) => [use.node.input[1 - use.slot], use.node.output[0], ...flattenedFor(use, producers)]),
    ),
  ];
}

export function extentOf(use: Use, shapes: Shapes): Extent | undefined {
  const { node, slot, shape, outputAxis } = use;
  const [input, output] = [node.input[1 - slot], node.output[0]].map((name) => shapes.get(name));
  if (node.opType === 'Conv') {
    const isKnown = input?.length === shape.length && output?.length === shape.length && input[0] === 1;
    return isKnown ? { input: input.slice(2), output: output.slice(2) } : undefined;
  }
  const outputs = shape.length === 2 ? shape[outputAxis] : elementCount(shape) / shape[use.inputAxis];
  const rows = output && [elementCount(output) / outputs];
  return rows && { input: rows, output: rows };
}

/** The last sizes of a shape that make up `size`, in three parts at most. */
function partsOf(shape: readonly number[], size: number): number[][] {
  const sizes = shape.filter((part) => part > 1);
  const parts = sizes.slice(sizes.findIndex((_, at) => elementCount(sizes.slice(at)) === size));
  if (parts.length < 2 || elementCount(parts) !== size) return [];
  return [parts.length > 3 ? [...parts.slice(0, 2), elementCount(parts.slice(2))] : parts];
}

const producersOf = (nodes: readonly NodeProto[]): Map<string, NodeProto> =>
  new Map(nodes.flatMap((node) => node.output.map((name) => [name, node] as const)));

/** The values that were flattened on their way to a dense layer. */
function flattenedFor(use: Use, producers: ReadonlyMap<string, NodeProto>): string[] {
  const values = [];
  let node = use.node.opType === 'Conv' ? undefined : producers.get(use.node.input[1 - use.slot]);
  for (let depth = 0; node && depth < HINT_DEPTH; depth++, node = producers.get(node.input[0])) {
    if (FLATTENING.includes(node.opType)) values.push(node.input[0]);
  }
  return values;
}

/** From the shape that a weight is stored in, and those that its input had. */
function hintsFor({ uses: [use], stored }: Constant, producers: ReadonlyMap<string, NodeProto>, shapes: Shapes) {
  const own = use.shape.length > 2 ? [] : use.inputAxis === 0 ? stored.dims.slice(0, -1) : stored.dims.slice(1);
  const earlier = flattenedFor(use, producers).map((value) => shapes.get(value) ?? []);
  return [own, ...earlier].flatMap((shape) => partsOf(shape, use.shape[use.inputAxis]));
}

const namesOf = ({ name, uses }: Constant): string[] => [name, ...uses.map(({ node }) => node.name)].filter(Boolean);

function named(weights: readonly Constant[], prefixes: readonly string[], option: string): Constant[] {
  if (!Array.isArray(prefixes) || prefixes.some((prefix) => typeof prefix !== 'string'))
    throw new EinloomError('argument', `\`${option}\` must be a list of names, but is ${describeValue(prefixes)}.`);
  return prefixes.flatMap((prefix) => {
    const matches = (name: string): boolean => ['.', '/'].some((mark) => (name + mark).startsWith(prefix + mark));
    const found = weights.filter((weight) => namesOf(weight).some(matches));
    if (prefix && found.length > 0) return found;
    const known = weights.slice(0, 8).map(({ name }) => `'${printable(name)}'`);
    const advice =
      suggestion(prefix, weights.flatMap(namesOf).map(printable)) ||
      ` Its weights are ${known.join(', ')}${weights.length > 8 ? ` and ${weights.length - 8} more` : ''}.`;
    throw new EinloomError('name', `The model has no layer '${printable(prefix)}' to put in \`${option}\`.${advice}`);
  });
}

function obstacleTo({ stored, graph, uses }: Constant, model: ModelProto): string | undefined {
  if (!isFloat(typeOf(stored.dataType))) return 'it is not of a floating-point type with 16 bits or more';
  if (stored.dims.includes(0)) return 'it is empty';
  if (graph !== model.graph && model.irVersion < 4) return 'it is inside a subgraph, in a file of IR version 3';
  const isSound = (use: Use): boolean => use.shape[use.outputAxis] % groupsOf(use) === 0 && groupsOf(use) > 0;
  return uses.every(isSound) ? undefined : 'its groups do not divide its outputs';
}

/** The weights to treat, and the others with the reason. */
export function selectWeights(
  model: ModelProto,
  weights: readonly Constant[],
  options: SelectionOptions,
): { chosen: Constant[]; skipped: SkippedLayer[] } {
  const wanted = options.layers === undefined ? weights : named(weights, options.layers, 'layers');
  const kept = named(weights, options.keep ?? [], 'keep');
  const reasons = weights.map((weight) => {
    if (kept.includes(weight)) return 'it is in `keep`';
    return wanted.includes(weight) ? obstacleTo(weight, model) : 'it is not in `layers`';
  });
  return {
    chosen: weights.filter((_, at) => reasons[at] === undefined),
    skipped: weights.flatMap(({ name }, at) => (reasons[at] === undefined ? [] : { name, reason: reasons[at] })),
  };
}

export function layersOf(model: ModelProto, weights: readonly Constant[], shapes: Shapes, bits?: number): OnnxLayer[] {
  const producers = producersOf(graphsOf(model).flatMap(({ node }) => node));
  return weights.map((constant) => {
    const [tensor, [{ inputAxis, outputAxis }]] = [valuesOf(constant), constant.uses];
    if (!isAllFinite(tensor))
      throw new EinloomError('file', `The weight '${printable(constant.name)}' holds a value that is not finite.`);
    const extents = constant.uses.map((use) => extentOf(use, shapes) ?? unitExtent(use));
    const [type, hints] = [typeOf(constant.stored.dataType) as OnnxType, hintsFor(constant, producers, shapes)];
    return { constant, tensor, inputAxis, outputAxis, hints, extents, type, bits };
  });
}

/** Finds the constants that convolutions, products, lookups and recurrences use as weights, in every graph of a model. */

import { elementCount, type Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import { sameShape } from '../../../ir/size.js';
import { transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { definedNames, readsOf, sortedNodes, subgraphsOf } from '../../graph.js';
import { attributeOf, intOf, intsOf, isStandard } from '../../nodes.js';
import type { GraphProto, ModelProto, NodeProto, TensorProto } from '../../schema.js';
import { decodeTensor, isFloat, type OnnxType, typeOf } from '../../tensors.js';

/** A constant as a node sees it, through any nodes that only reshape, transpose or cast it. */
interface ConstantView {
  /** That of the constant's data before any transposition. */
  readonly shape: readonly number[];
  /** For each axis that the node sees, which axis of `shape` it is. */
  readonly axes: readonly number[];
  readonly type: OnnxType | undefined;
  /** The nodes between the constant and the node. */
  readonly path: readonly NodeProto[];
}

export interface WeightUse extends ConstantView {
  readonly node: NodeProto;
  /** Which of the node's inputs the weight is. */
  readonly slot: number;
  readonly inputAxis: number;
  readonly outputAxis: number;
}

export interface Constant {
  readonly name: string;
  readonly stored: TensorProto;
  readonly graph: GraphProto;
  /** The Constant node, if it is not an initializer. */
  readonly source?: NodeProto;
  readonly uses: WeightUse[];
  /** All the nodes that give views of it. */
  readonly views: NodeProto[];
  /** Whether anything else reads it, so that the whole of it must still exist. */
  isReadElsewhere: boolean;
}

const RECURRENCES = ['LSTM', 'GRU', 'RNN'];
/** The inputs of those that are matrices. */
const RECURRENT_SLOTS = [1, 2];
/** Nodes by which an exporter puts the gates of a recurrence in ONNX's order. */
const REARRANGING = ['Slice', 'Split', 'Concat', 'Unsqueeze', 'Squeeze', 'Reshape', 'Transpose', 'Identity', 'Cast'];

/** For each value that is only made of pieces of constants, those constants. */
type Pieces = Map<string, readonly Constant[]>;

type VisibleConstants = Map<string, (ConstantView & { constant: Constant }) | undefined>;

const inOrder = (shape: readonly number[]): number[] => shape.map((_, axis) => axis);

export function constantsOf(graph: GraphProto): Constant[] {
  const fromNodes = graph.node.flatMap((source) => {
    const stored = source.opType === 'Constant' && isStandard(source) ? attributeOf(source, 'value')?.t : undefined;
    return stored ? [{ name: source.output[0], stored, source }] : [];
  });
  const all = [...graph.initializer.map((stored) => ({ name: stored.name, stored })), ...fromNodes];
  return all.map((constant) => ({ ...constant, graph, uses: [], views: [], isReadElsewhere: false }));
}

function reshaped({ shape, axes }: ConstantView, node: NodeProto, scope: VisibleConstants): number[] | undefined {
  const target = scope.get(node.input[1]);
  if (!sameShape(axes, inOrder(shape)) || target?.type !== 'int64' || target.path.length > 0) return undefined;
  const sizes = Array.from(decodeTensor(target.constant.stored).data, (size, axis) => size || shape[axis]);
  const rest = elementCount(shape) / elementCount(sizes.filter((size) => size !== -1));
  const result = sizes.map((size) => (size === -1 ? rest : size));
  const isValid = result.every((size) => Number.isInteger(size) && size > 0);
  return isValid && elementCount(result) === elementCount(shape) ? result : undefined;
}

/** What a node makes of a view, if it is still one. */
function viewThrough(view: ConstantView, node: NodeProto, scope: VisibleConstants): Partial<ConstantView> | undefined {
  if (node.opType === 'Identity') return {};
  if (node.opType === 'Cast') {
    const type = typeOf(intOf(node, 'to') ?? 0);
    return isFloat(type) && isFloat(view.type) ? { type } : undefined;
  }
  if (node.opType === 'Transpose') {
    const order = intsOf(node, 'perm') ?? inOrder(view.axes).reverse();
    const isValid = sameShape(
      order.toSorted((a, b) => a - b),
      inOrder(view.axes),
    );
    return isValid ? { axes: order.map((axis) => view.axes[axis]) } : undefined;
  }
  const shape = node.opType === 'Reshape' ? reshaped(view, node, scope) : undefined;
  return shape && { shape, axes: inOrder(shape) };
}

export const isConvolution = ({ node }: WeightUse): boolean => ['Conv', 'ConvTranspose'].includes(node.opType);

/** A Gather of rows stands for a product with rows of the identity, which takes no arithmetic. */
export const isLookup = ({ node }: WeightUse): boolean => node.opType === 'Gather';

export const isRecurrent = ({ node }: Pick<WeightUse, 'node'>): boolean => RECURRENCES.includes(node.opType);

/** The value that a use applies the weight to. */
export const operandOf = ({ node, slot }: WeightUse): string => node.input[slot === 0 ? 1 : 0];

/** The axes of the weight in the order of a layer's: `[...window, inputs, outputs]`. */
export function layerAxesOf({ axes, inputAxis, outputAxis }: WeightUse): number[] {
  return [...axes.filter((axis) => axis !== inputAxis && axis !== outputAxis), inputAxis, outputAxis];
}

/** The inverse of `layerAxesOf`: for each axis of the weight, which one of a layer's it is. */
export function fileAxesOf(use: WeightUse): number[] {
  const order = layerAxesOf(use);
  return order.map((_, axis) => order.indexOf(axis));
}

/** The input and the output axis of a node's operand, if that can be a weight. */
function axesOf(node: NodeProto, slot: number, { axes, type }: ConstantView): readonly number[] | undefined {
  if (node.opType === 'Conv') return slot === 1 && axes.length > 2 ? [axes[1], axes[0]] : undefined;
  if (node.opType === 'ConvTranspose') return slot === 1 && axes.length > 2 ? axes.slice(0, 2) : undefined;
  if (node.opType === 'Gather') {
    const isOfRows = axes.length === 2 && [0, -2].includes(intOf(node, 'axis') ?? 0);
    return slot === 0 && isOfRows && isFloat(type) ? axes : undefined;
  }
  const isProduct = node.opType === 'MatMul' ? axes.length >= 2 : node.opType === 'Gemm' && axes.length === 2;
  if (!isProduct || slot > 1) return undefined;
  const isTransposed = node.opType === 'Gemm' && Boolean(intOf(node, slot === 0 ? 'transA' : 'transB'));
  return (slot === 0) === isTransposed ? axes.slice(-2) : axes.slice(-2).reverse();
}

function visitNode(node: NodeProto, scope: VisibleConstants): void {
  for (const [slot, name] of node.input.entries()) {
    const view = scope.get(name);
    if (!view) continue;
    const { constant, ...seen } = view;
    const next = isStandard(node) && slot === 0 ? viewThrough(view, node, scope) : undefined;
    const axes = isStandard(node) && !scope.get(node.input[1 - slot]) ? axesOf(node, slot, view) : undefined;
    if (next) {
      scope.set(node.output[0], { ...view, ...next, path: [...view.path, node] });
      constant.views.push(node);
    } else if (axes) constant.uses.push({ ...seen, node, slot, inputAxis: axes[0], outputAxis: axes[1] });
    else constant.isReadElsewhere = true;
  }
}

/** A matrix that ends up in a recurrence is a weight of `[..., outputs, inputs]`, which must exist whole. */
function followPieces(node: NodeProto, pieces: Pieces): void {
  if (!isStandard(node)) return;
  if (REARRANGING.includes(node.opType)) {
    const sources = node.input.flatMap((name) => pieces.get(name) ?? []);
    for (const name of node.output) pieces.set(name, [...new Set(sources)]);
  }
  for (const slot of isRecurrent({ node }) ? RECURRENT_SLOTS : []) {
    for (const { stored, uses } of pieces.get(node.input[slot]) ?? []) {
      const { dims: shape } = stored;
      const view = { shape, axes: inOrder(shape), type: typeOf(stored.dataType), path: [] };
      if (uses.length === 0 && shape.length > 1 && isFloat(view.type))
        uses.push({ ...view, node, slot, inputAxis: shape.length - 1, outputAxis: shape.length - 2 });
    }
  }
}

function visitGraph(graph: GraphProto, outer: VisibleConstants, outerPieces: Pieces): Constant[] {
  const scope = new Map(outer);
  const pieces = new Map(outerPieces);
  const own = constantsOf(graph);
  for (const name of definedNames(graph)) scope.delete(name);
  for (const constant of own) {
    const { dims: shape, dataType } = constant.stored;
    scope.set(constant.name, { constant, shape, axes: inOrder(shape), type: typeOf(dataType), path: [] });
    pieces.set(constant.name, [constant]);
  }
  const inner = sortedNodes(graph.node).flatMap((node) => {
    visitNode(node, scope);
    followPieces(node, pieces);
    return subgraphsOf(node).flatMap((subgraph) => visitGraph(subgraph, scope, pieces));
  });
  for (const view of graph.output.flatMap(({ name }) => scope.get(name) ?? [])) view.constant.isReadElsewhere = true;
  return [...own, ...inner];
}

/** The constants that are weights, in the order of their first use in the main graph. */
export function findWeights({ graph }: ModelProto): Constant[] {
  const places = new Map(graph.node.map((node, at) => [node, at]));
  const placeOf = ({ uses }: Constant): number => places.get(uses[0].node) ?? places.size;
  return visitGraph(graph, new Map(), new Map())
    .filter(({ uses }) => uses.length > 0)
    .sort((a, b) => placeOf(a) - placeOf(b));
}

/** A weight's values, with the axes of a layer's. */
export function valuesOf({ stored, uses: [use] }: Constant): Tensor {
  return transpose(viewed(decodeTensor(stored), use.shape), layerAxesOf(use));
}

/** The inverse of `valuesOf`. */
export function inFileLayout<T extends Tensor | Traced>({ stored, uses: [use] }: Constant, weight: T): T {
  return reshape(transpose(weight as Tensor, fileAxesOf(use)), stored.dims) as Tensor as T;
}

/** The biases of these weights: constants that are added to their products, perhaps by a batch norm, and that nothing else reads. */
export function biasesOf({ graph }: ModelProto, weights: readonly Constant[]): Constant[] {
  const nodes = weights.flatMap(({ uses }) => uses.map(({ node }) => node));
  const products = new Set(nodes.map(({ output }) => output[0]));
  const next = graph.node.filter((node) => isStandard(node) && node.input.some((name) => products.has(name)));
  const added = new Set([
    ...nodes.flatMap((node) => (isRecurrent({ node }) ? [] : node.input.slice(2))),
    ...next.flatMap(({ opType, input }) =>
      opType === 'Add' ? input : opType === 'BatchNormalization' ? input[2] : [],
    ),
  ]);
  const reads = readsOf(graph);
  return constantsOf(graph).filter(
    ({ name, stored }) =>
      added.has(name) && isFloat(typeOf(stored.dataType)) && reads.indexOf(name) === reads.lastIndexOf(name),
  );
}

/** Makes a graph shorter without changing what it computes. */

import type { Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import { add, div, mul, sqrt, sub } from '../../../ops/elementwise.js';
import { fused } from '../../../runtime/trace/lift.js';
import { FREE_INITIALIZERS, mapSubgraphs, readsOf } from '../../graph.js';
import { floatOf, intOf, isStandard } from '../../nodes.js';
import type { GraphProto, ModelProto, NodeProto, TensorProto } from '../../schema.js';
import { decodeTensor, encodeTensor, typeOf } from '../../tensors.js';
import { type Constant, constantsOf } from './weights.js';

const DEFAULT_EPSILON = 1e-5;

function mapGraphs(graph: GraphProto, change: (graph: GraphProto) => GraphProto): GraphProto {
  const node = graph.node.map((old) => mapSubgraphs(old, (inner) => mapGraphs(inner, change)));
  return change({ ...graph, node });
}

/** Without what exporters note on each node, such as the stack trace that made it, and the shapes of inner values. */
export function stripped(model: ModelProto): ModelProto {
  const strip = (graph: GraphProto): GraphProto => ({
    ...graph,
    node: graph.node.map((node) => ({ ...node, unknown: undefined })),
    valueInfo: [],
  });
  return { ...model, graph: mapGraphs(model.graph, strip) };
}

/** An initializer has its name once, where a Constant node has it twice, beside the node's own bytes. */
function withInitializers(graph: GraphProto): GraphProto {
  const outputs = new Set(graph.output.map(({ name }) => name));
  const moved = constantsOf(graph).filter(
    ({ name, source }) => source && !source.unknown?.length && !outputs.has(name),
  );
  const gone = new Set(moved.map(({ source }) => source));
  return {
    ...graph,
    node: graph.node.filter((node) => !gone.has(node)),
    initializer: [...graph.initializer, ...moved.map(({ name, stored }) => ({ ...stored, name }))],
  };
}

/** The weight and the bias of a convolution that does the work of the batch norm after it. */
function folded(weight: Tensor, bias: Tensor | number, statistics: readonly Tensor[], epsilon: number): Tensor[] {
  const [gain, shift] = fused(
    'folded norm',
    [bias, epsilon, ...statistics],
    (old, small, scale, offset, mean, variance) => {
      const factor = div(scale, sqrt(add(variance, small)));
      return [factor, add(mul(sub(old, mean), factor), offset)];
    },
  );
  return [
    mul(
      weight,
      viewed(
        gain,
        weight.shape.map((size, axis) => (axis === 0 ? size : 1)),
      ),
    ),
    shift,
  ];
}

/** Only where nothing else reads the convolution's result or any of the constants. */
function withNormsFolded(graph: GraphProto, foldable: ReadonlySet<string>): GraphProto {
  const reads = new Map<string, number>();
  const names = [...readsOf(graph), ...graph.input.map(({ name }) => name)];
  for (const name of names) reads.set(name, (reads.get(name) ?? 0) + 1);
  const isOwn = ({ name, dataType }: TensorProto): boolean => reads.get(name) === 1 && typeOf(dataType) === 'float32';
  const tensors = new Map(graph.initializer.filter(isOwn).map((tensor) => [tensor.name, tensor]));
  const convolutions = new Map(
    graph.node.filter((node) => node.opType === 'Conv' && isStandard(node)).map((node) => [node.output[0], node]),
  );
  const nodes = new Map<NodeProto, NodeProto[]>();
  const initializers = new Map<string, TensorProto[]>();
  for (const norm of graph.node.filter((node) => node.opType === 'BatchNormalization' && isStandard(node))) {
    const conv = convolutions.get(norm.input[0]);
    const isPlain = norm.output.length === 1 && intOf(norm, 'spatial') !== 0 && !intOf(norm, 'training_mode');
    if (!conv || !isPlain || reads.get(norm.input[0]) !== 1 || !foldable.has(conv.input[1])) continue;
    const own = [...norm.input.slice(1), ...conv.input.slice(1).filter(Boolean)];
    if (norm.input.length !== 5 || !own.every((name) => tensors.has(name))) continue;
    const [scale, offset, mean, variance, weight, bias = 0] = own.map((name) =>
      decodeTensor(tensors.get(name) as TensorProto),
    );
    const values = folded(weight, bias, [scale, offset, mean, variance], floatOf(norm, 'epsilon') ?? DEFAULT_EPSILON);
    const kept = [conv.input[1], conv.input[2] || norm.input[2]];
    for (const name of own) initializers.set(name, []);
    for (const [at, name] of kept.entries()) initializers.set(name, [encodeTensor(name, values[at])]);
    nodes.set(conv, [{ ...conv, input: [conv.input[0], ...kept], output: norm.output }]).set(norm, []);
  }
  const gone = new Set([...nodes.keys()].flatMap(({ opType, input }) => (opType === 'Conv' ? [] : input)));
  return {
    ...graph,
    node: graph.node.flatMap((node) => nodes.get(node) ?? node),
    initializer: graph.initializer.flatMap((tensor) => initializers.get(tensor.name) ?? tensor),
    valueInfo: graph.valueInfo.filter(({ name }) => !gone.has(name)),
  };
}

/** Makes Constant nodes initializers, and folds into these weights the batch norms that follow them. */
export function tidied(model: ModelProto, weights: readonly Constant[]): ModelProto {
  if (model.irVersion < FREE_INITIALIZERS) return model;
  const foldable = new Set(weights.map(({ name }) => name));
  return { ...model, graph: mapGraphs(model.graph, (graph) => withNormsFolded(withInitializers(graph), foldable)) };
}

/** Writes the nodes of an ordered program, each as a labeled value. */

import type { DType } from '../../base/dtype.js';
import { indicesOf, plain } from '../../ir/index-map.js';
import {
  type ContractNode,
  childrenOf,
  type GatherNode,
  type InputNode,
  isLookup,
  type MapNode,
  type Node,
  type ScanNode,
  type ScatterNode,
  summedIndices,
} from '../../ir/node.js';
import { postOrder } from '../../ir/program.js';
import { isWholeValued } from '../../ir/whole-numbers.js';
import { makeValueInfo } from '../nodes.js';
import { GRAPH, type ValueInfoProto } from '../schema.js';
import type { OnnxType } from '../tensors.js';
import { create } from '../wire.js';
import { Arithmetic } from './arithmetic.js';
import { convolved } from './convolutions.js';
import { type Primitive, writeCast, writePrimitive } from './elementwise.js';
import type { GraphWriter } from './graph.js';
import { type Position, read, scattered } from './indexing.js';
import { indexOfSize, type Labeled, type Lowered, lowered, onnxType, withoutUnits } from './labeled.js';
import { arranged, named } from './layout.js';
import { reduction, together } from './operators.js';
import type { OperatorCall } from './ordering.js';
import { multiplied } from './products.js';

const typeOf = ({ dtype }: Node): OnnxType => onnxType(dtype as DType);

/** A node that has one value throughout. */
function filledWith(graph: GraphWriter, value: number, node: Node): Lowered {
  const { axes } = lowered('', typeOf(node), node.shape);
  return { value: new Arithmetic(graph, typeOf(node)).value(value), axes };
}

function contraction(graph: GraphWriter, node: ContractNode, args: readonly Lowered[]): Lowered {
  const result = indicesOf(node.result);
  const summed = summedIndices(node);
  const math = new Arithmetic(graph, typeOf(node), result);
  const operand = (at: number) => read(graph, args[at], node.operands[at].axes);
  if (args.length === 1) return scattered(math, operand(0), summed, node.result, node.shape);
  const mayConvolve = node.dtype === 'f32' && summed.length > 0;
  const windowed = mayConvolve ? (convolved(graph, node, args, 0) ?? convolved(graph, node, args, 1)) : undefined;
  const product = windowed ?? multiplied(math, operand(0), operand(1), summed, result);
  return scattered(math, product, [], node.result, node.shape);
}

function primitive(math: Arithmetic, node: MapNode, values: readonly Labeled[]): Labeled {
  if (node.op === 'cast') return writeCast(math, values[0], node.dtype === 'i32' && isWholeValued(node.args[0]));
  return writePrimitive(math, node.op as Primitive, values);
}

function lookup(graph: GraphWriter, node: GatherNode | ScatterNode, [source, ...ids]: readonly Lowered[]): Lowered {
  const { indices, subscripts } = node;
  const positions = subscripts.map(
    (subscript): Position => (isLookup(subscript) ? read(graph, ids.shift() as Lowered, subscript.axes) : subscript),
  );
  if (node.kind === 'gather')
    return { value: read(graph, source, positions), axes: indices.map((index) => withoutUnits([index])) };
  const math = new Arithmetic(graph, typeOf(node), indices);
  return scattered(math, read(graph, source, indices.map(plain)), indices, positions, node.shape);
}

/** A size that is open has no name here. */
function bodyPort(name: string, node: Node): ValueInfoProto {
  const sizes = node.shape.map((size) => (typeof size === 'number' ? size : ''));
  return makeValueInfo(name, typeOf(node), sizes);
}

/**
 * The stack of each output, and then the last value of each carry. The body reads its params from the graph around it.
 */
function loop(graph: GraphWriter, node: ScanNode, args: readonly Lowered[]): Lowered[] {
  const { body, length, reverse } = node;
  const passed = body.inputs.filter(({ role }) => role !== 'param');
  const argOf = (input: InputNode): Lowered => args[body.inputs.indexOf(input)];
  const inputs = passed.map((input) => named(graph, argOf(input), typeOf(input)));
  const carries = body.updates.length;
  // Scan takes its length from a sequence.
  const isCounted = passed.length === carries;
  const steps = indexOfSize(length);
  if (isCounted) inputs.push(arranged(graph, new Arithmetic(graph, 'int64').range(steps), [[steps]]));
  const ends = [...body.updates, ...body.outputs].map((end) => end.node);
  const written = graph.body(inputs.length, (names) => {
    const given = (input: InputNode): Lowered =>
      input.role === 'param' ? argOf(input) : lowered(names[passed.indexOf(input)], typeOf(input), input.shape);
    const byName = new Map(body.inputs.map((input) => [input.name, given(input)]));
    const values = lower(graph, ends, (input) => byName.get(input.name) as Lowered);
    return values.map((value, at) => named(graph, value, typeOf(ends[at])));
  });
  const sequences = inputs.length - carries;
  const backwards = (count: number): number[] | undefined =>
    reverse && count > 0 ? new Array(count).fill(1) : undefined;
  const outputs = graph.nodeHere('Scan', inputs, ends.length, {
    body: create(GRAPH, {
      name: 'step',
      node: written.nodes,
      input: written.inputs.map((name, at) =>
        passed[at] ? bodyPort(name, passed[at]) : makeValueInfo(name, 'int64', []),
      ),
      output: written.outputs.map((name, at) => bodyPort(name, ends[at])),
    }),
    num_scan_inputs: sequences,
    scan_input_directions: backwards(sequences),
    scan_output_directions: backwards(body.outputs.length),
  });
  const results = ends.map((end, at) =>
    lowered(outputs[at], typeOf(end), at < carries ? end.shape : [length, ...end.shape]),
  );
  return [...results.slice(carries), ...results.slice(0, carries)];
}

function lowerNode(graph: GraphWriter, node: Node, args: readonly Lowered[]): Lowered {
  if (node.shape.includes(0)) return filledWith(graph, 0, node);
  switch (node.kind) {
    case 'constant':
      if (node.data.length === 1) return filledWith(graph, node.data[0], node);
      return lowered({ tensor: { data: node.data, shape: node.shape as number[] } }, typeOf(node), node.shape);
    case 'range': {
      const index = indexOfSize(node.shape[0]);
      return { value: new Arithmetic(graph, typeOf(node)).range(index), axes: [withoutUnits([index])] };
    }
    case 'map': {
      const { values, axes } = together(graph, args);
      return { value: primitive(new Arithmetic(graph, typeOf(node), axes.flat()), node, values), axes };
    }
    case 'reduce':
      return reduction(node.op === 'max' ? 'ReduceMax' : 'ReduceMin', node.axes, node.dtype as DType)(graph, args);
    case 'contract':
      return contraction(graph, node, args);
    default:
      return lookup(graph, node as GatherNode | ScatterNode, args);
  }
}

/** Writes all that `roots` depend on. An input is the result of one of `calls`, or else what `given` gives. */
export function lower(
  graph: GraphWriter,
  roots: readonly Node[],
  given: (input: InputNode) => Lowered,
  calls: ReadonlyMap<string, OperatorCall> = new Map(),
): Lowered[] {
  const callOf = (node: Node): OperatorCall | undefined => (node.kind === 'input' ? calls.get(node.name) : undefined);
  const argsOf = (node: Node): readonly Node[] => callOf(node)?.args ?? childrenOf(node);
  const nodes = postOrder(roots, argsOf);
  const uses = new Map<Node, number>();
  for (const node of [...roots, ...nodes.flatMap(argsOf)]) uses.set(node, (uses.get(node) ?? 0) + 1);
  const results = new Map<Node, readonly Lowered[]>();
  const resultOf = (node: Node): Lowered => (results.get(node) as Lowered[])[0];
  const write = (node: Node): Lowered => {
    if (node.kind === 'result') return (results.get(node.scan) as Lowered[])[node.position];
    const args = argsOf(node).map(resultOf);
    if (node.kind === 'input') return callOf(node)?.operator(graph, args) ?? given(node);
    return lowerNode(graph, node, args);
  };
  for (const node of nodes) {
    if (node.kind === 'scan') {
      results.set(node, loop(graph, node, node.args.map(resultOf)));
      continue;
    }
    const { value, axes } = write(node);
    // Filling a slot writes the node again, which would double its work if it had another reader.
    results.set(node, [{ value: uses.get(node) === 1 ? value : { ...value, slot: undefined }, axes }]);
  }
  return roots.map(resultOf);
}

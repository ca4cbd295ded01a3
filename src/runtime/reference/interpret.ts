/**
 * The reference back end: the unplanned IR, interpreted with plain loops in f64. It shares no planning or lowering
 * with the generators, which is what makes it an oracle for them.
 */

import { type DType, isStoredType } from '../../base/dtype.js';
import { allocate, type StoredTensor, stridesOf, type Tensor } from '../../base/tensor.js';
import { nameOf } from '../../ir/build.js';
import { lookupError } from '../../ir/lookup-error.js';
import {
  type GatherNode,
  type InputNode,
  isLookup,
  type MapNode,
  type Node,
  type ReduceNode,
  type ScatterNode,
} from '../../ir/node.js';
import { type Named, nodesOf, type Program } from '../../ir/program.js';
import type { Dims } from '../backend.js';
import { shapeAt } from '../checks.js';
import {
  addAt,
  addressesOf,
  type Dense,
  linearValues,
  positionsOf,
  readAt,
  readThrough,
  sizesOf,
  zeroed,
} from './addressing.js';
import { evaluateContract } from './contract.js';
import { CASTS, DECODERS, FUNCTIONS } from './scalar.js';

type InputValues = ReadonlyMap<string, Tensor | StoredTensor>;
type ValueOf = (node: Node) => Dense;

function evaluateInput({ dtype }: InputNode, { data, shape }: Tensor | StoredTensor): Float64Array {
  const wide = zeroed(shape);
  if (isStoredType(dtype)) return wide.map((_, at) => DECODERS[dtype](data, at));
  wide.set(data);
  return wide;
}

function evaluateMap(node: MapNode, tensorOf: ValueOf, dims: Dims): Float64Array {
  const apply = node.op === 'cast' ? CASTS[node.dtype as DType] : FUNCTIONS[node.op];
  const [a, b = a, c = a] = node.args.map((arg) => tensorOf(arg).data);
  const [aStep, bStep, cStep] = [a, b, c].map((arg) => (arg.length === 1 ? 0 : 1));
  const out = zeroed(shapeAt(node.shape, dims));
  for (let at = 0; at < out.length; at++) out[at] = apply(a[at * aStep], b[at * bStep], c[at * cStep]);
  return out;
}

function evaluateReduce(node: ReduceNode, { data, shape }: Dense, dims: Dims): Float64Array {
  const strides = stridesOf(shape.map((size, axis) => (node.axes.includes(axis) ? 1 : size)));
  const steps = strides.map((stride, axis) => (node.axes.includes(axis) ? 0 : stride));
  const addresses = linearValues(shape, steps, 0);
  const pick = Math[node.op];
  const out = zeroed(shapeAt(node.shape, dims)).fill(node.op === 'max' ? -Infinity : Infinity);
  for (let at = 0; at < data.length; at++) out[addresses[at]] = pick(out[addresses[at]], data[at]);
  return out;
}

/** The places in `table` that a gather reads, or that a scatter writes. */
function subscriptAddresses(node: GatherNode | ScatterNode, table: Node, tensorOf: ValueOf, dims: Dims): Float64Array {
  const shape = shapeAt(table.shape, dims);
  return addressesOf(shape, sizesOf(node.indices, dims), (axis) => {
    const subscript = node.subscripts[axis];
    if (!isLookup(subscript)) return positionsOf(subscript, node.indices, dims);
    const positions = readThrough(tensorOf(subscript.node), subscript.axes, node.indices, dims);
    const outside = positions.find((position) => position < 0 || position >= shape[axis]);
    if (outside === undefined) return positions;
    throw lookupError({ ids: nameOf(subscript.node), table: nameOf(table), size: shape[axis] }, outside);
  });
}

function evaluateNode(node: Node, tensorOf: ValueOf, values: InputValues, dims: Dims): Float64Array {
  switch (node.kind) {
    case 'input':
      return evaluateInput(node, values.get(node.name) as Tensor | StoredTensor);
    case 'constant':
      return new Float64Array(node.data);
    case 'range':
      return linearValues(shapeAt(node.shape, dims), [1], 0);
    case 'contract':
      return evaluateContract(node, tensorOf, dims);
    case 'map':
      return evaluateMap(node, tensorOf, dims);
    case 'reduce':
      return evaluateReduce(node, tensorOf(node.source), dims);
    case 'gather':
      return readAt(tensorOf(node.source).data, subscriptAddresses(node, node.source, tensorOf, dims));
    case 'scatter': {
      const addresses = subscriptAddresses(node, node, tensorOf, dims);
      return addAt(shapeAt(node.shape, dims), addresses, tensorOf(node.source).data);
    }
  }
}

/**
 * Runs a program. `values` holds each input by name, already validated, and `dims` each open dimension. A stored
 * tensor is decoded but not scaled. The results are fresh, and in the order of the program's outputs and updates.
 * `disturb` may replace the values of each node, to study how errors spread.
 */
export function interpret(
  program: Program,
  values: InputValues,
  dims: Dims,
  disturb?: (node: Node, data: Float64Array) => Float64Array,
): { outputs: Tensor[]; updates: Tensor[] } {
  const computed = new Map<Node, Dense>();
  const tensorOf: ValueOf = (node) => computed.get(node) as Dense;
  for (const node of nodesOf(program)) {
    const data = evaluateNode(node, tensorOf, values, dims);
    computed.set(node, { data: disturb?.(node, data) ?? data, shape: shapeAt(node.shape, dims) });
  }
  const resultOf = ({ node }: Named): Tensor => {
    const shape = shapeAt(node.shape, dims);
    const data = allocate(isStoredType(node.dtype) ? 'f32' : node.dtype, shape);
    data.set(tensorOf(node).data);
    return { data, shape };
  };
  return { outputs: program.outputs.map(resultOf), updates: program.updates.map(resultOf) };
}

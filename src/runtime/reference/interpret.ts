/**
 * The reference back end: the unplanned IR, interpreted with plain loops in f64. It shares no planning or lowering
 * with the generators, which is what makes it an oracle for them.
 */

import { type DType, isComplexType, isStoredType, realTypeOf } from '../../base/dtype.js';
import { allocate, type StoredTensor, stridesOf, type Tensor, tensorOf } from '../../base/tensor.js';
import { nameOf } from '../../ir/build.js';
import type { MapOp } from '../../ir/elementwise.js';
import { lookupError } from '../../ir/lookup-error.js';
import {
  childrenOf,
  type GatherNode,
  type InputNode,
  isComplex,
  isLookup,
  type MapNode,
  type Node,
  type ReduceNode,
  type ResultNode,
  type ScanNode,
  type ScatterNode,
} from '../../ir/node.js';
import { type Named, nodesOf, type Program, rootsOf } from '../../ir/program.js';
import { evaluate } from '../../ir/size.js';
import type { Dims } from '../backend.js';
import { shapeAt } from '../checks.js';
import {
  addAt,
  addressesOf,
  type Dense,
  eachPlane,
  linearValues,
  type Planes,
  positionsOf,
  readAt,
  readThrough,
  sizesOf,
  zeroed,
} from './addressing.js';
import { COMPLEX_FUNCTIONS, type Complex } from './complex.js';
import { evaluateContract, evaluateSemiring } from './contract.js';
import { CASTS, DECODERS, FUNCTIONS } from './scalar.js';

type InputValues = ReadonlyMap<string, Tensor | StoredTensor>;
type Disturbance = (node: Node, data: Float64Array) => Float64Array;
type ValueOf = (node: Node) => Dense;

/** The values of an input or a constant. */
function decode({ dtype }: Node, data: (Tensor | StoredTensor)['data'], shape: readonly number[]): Planes {
  const wide = zeroed(shape);
  if (isStoredType(dtype)) return { data: wide.map((_, at) => DECODERS[dtype](data, at)) };
  if (isComplexType(dtype))
    return { data: wide.map((_, at) => data[2 * at]), imag: wide.map((_, at) => data[2 * at + 1]) };
  wide.set(data);
  return { data: wide };
}

function encode({ dtype }: Node, { data: values, imag, shape }: Dense): Tensor {
  const data = allocate(isStoredType(dtype) ? 'f32' : dtype, shape);
  if (!isComplexType(dtype)) data.set(values);
  else {
    for (let at = 0; at < values.length; at++) {
      data[2 * at] = values[at];
      data[2 * at + 1] = imag?.[at] ?? 0;
    }
  }
  return tensorOf(dtype, data, [...shape]);
}

function evaluateComplexMap(node: MapNode, computedFor: ValueOf, dims: Dims): Planes {
  const args = node.args.map(computedFor);
  const round = CASTS[realTypeOf(node.dtype as DType)];
  if (node.op === 'cast') return eachPlane(args[0], (plane) => plane.map((x) => round(x, 0, 0)));
  const apply = COMPLEX_FUNCTIONS[node.op as keyof typeof COMPLEX_FUNCTIONS];
  const data = zeroed(shapeAt(node.shape, dims));
  const imag = isComplex(node) ? data.slice() : undefined;
  const elementOf = (arg: Dense, at: number): Complex => {
    const own = arg.shape.length > 0 ? at : 0;
    return [arg.data[own], arg.imag?.[own] ?? 0];
  };
  for (let at = 0; at < data.length; at++) {
    const [a, b, c] = args.map((arg) => elementOf(arg, at));
    const value = apply(a, b, c);
    data[at] = typeof value === 'number' ? value : value[0];
    if (imag) imag[at] = (value as Complex)[1];
  }
  return { data, imag };
}

function evaluateMap(node: MapNode, computedFor: ValueOf, dims: Dims): Float64Array {
  const apply =
    node.op === 'cast' ? CASTS[realTypeOf(node.dtype as DType)] : FUNCTIONS[node.op as Exclude<MapOp, 'cast'>];
  const [a, b = a, c = a] = node.args.map((arg) => computedFor(arg).data);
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
function subscriptAddresses(
  node: GatherNode | ScatterNode,
  table: Node,
  computedFor: ValueOf,
  dims: Dims,
): Float64Array {
  const shape = shapeAt(table.shape, dims);
  return addressesOf(shape, sizesOf(node.indices, dims), (axis) => {
    const subscript = node.subscripts[axis];
    if (!isLookup(subscript)) return positionsOf(subscript, node.indices, dims);
    const positions = readThrough(computedFor(subscript.node), subscript.axes, node.indices, dims);
    const outside = positions.find((position) => position < 0 || position >= shape[axis]);
    if (outside === undefined) return positions;
    throw lookupError({ ids: nameOf(subscript.node), table: nameOf(table), size: shape[axis] }, outside);
  });
}

function evaluateNode(
  node: Exclude<Node, InputNode | ScanNode | ResultNode>,
  computedFor: ValueOf,
  dims: Dims,
): Planes {
  const shape = shapeAt(node.shape, dims);
  switch (node.kind) {
    case 'constant':
      return decode(node, node.data, shape);
    case 'range':
      return { data: linearValues(shape, [1], 0) };
    case 'contract':
      return evaluateContract(node, computedFor, dims);
    case 'semiring':
      return { data: evaluateSemiring(node, computedFor, dims) };
    case 'map':
      if ([node, ...childrenOf(node)].some(isComplex)) return evaluateComplexMap(node, computedFor, dims);
      return { data: evaluateMap(node, computedFor, dims) };
    case 'reduce':
      return { data: evaluateReduce(node, computedFor(node.source), dims) };
    case 'gather': {
      const addresses = subscriptAddresses(node, node.source, computedFor, dims);
      return eachPlane(computedFor(node.source), (plane) => readAt(plane, addresses));
    }
    case 'scatter': {
      const addresses = subscriptAddresses(node, node, computedFor, dims);
      return eachPlane(computedFor(node.source), (plane) => addAt(shape, addresses, plane));
    }
  }
}

/** The values of each result. Only the stacks at `wanted` positions are kept. */
function evaluateScan(
  node: ScanNode,
  wanted: ReadonlySet<number>,
  computedFor: ValueOf,
  dims: Dims,
  disturb?: Disturbance,
): Planes[] {
  const { body, args, reverse } = node;
  const length = evaluate(node.length, dims);
  const nodes = nodesOf(body);
  const stacks = body.outputs.map(({ node: output }, at): Planes => {
    const data = zeroed([wanted.has(at) ? length : 0, ...shapeAt(output.shape, dims)]);
    return { data, imag: isComplex(output) ? data.slice() : undefined };
  });
  let carries: Planes[] = body.updates.map((_, at) => computedFor(args[at]));
  for (let step = 0; step < length; step++) {
    const position = reverse ? length - 1 - step : step;
    const sliceOf = (plane: Float64Array): Float64Array => {
      const elements = plane.length / length;
      return plane.subarray(position * elements, (position + 1) * elements);
    };
    const given = (inner: InputNode): Planes => {
      const at = body.inputs.indexOf(inner);
      if (inner.role === 'input') return eachPlane(computedFor(args[at]), sliceOf);
      return inner.role === 'state' ? carries[at] : computedFor(args[at]);
    };
    const ends = rootsOf(body).map(evaluateAll(nodes, given, dims, disturb));
    for (const [at, stack] of stacks.entries()) {
      if (!wanted.has(at)) continue;
      const { data, imag } = eachPlane(stack, sliceOf);
      data.set(ends[at].data);
      imag?.set(ends[at].imag ?? []);
    }
    carries = ends.slice(stacks.length);
  }
  return [...stacks, ...carries];
}

/** `nodes` are in post-order. */
function evaluateAll(
  nodes: readonly Node[],
  given: (node: InputNode) => Planes,
  dims: Dims,
  disturb?: Disturbance,
): ValueOf {
  const computed = new Map<Node, Dense>();
  const results = new Map<Node, Planes[]>();
  const computedFor: ValueOf = (node) => computed.get(node) as Dense;
  const planesOf = (node: Exclude<Node, ScanNode>): Planes => {
    if (node.kind === 'input') return given(node);
    return node.kind === 'result'
      ? (results.get(node.scan) as Planes[])[node.position]
      : evaluateNode(node, computedFor, dims);
  };
  for (const node of nodes) {
    if (node.kind === 'scan') {
      const wanted = nodes.flatMap((other) => (other.kind === 'result' && other.scan === node ? other.position : []));
      results.set(node, evaluateScan(node, new Set(wanted), computedFor, dims, disturb));
      continue;
    }
    const planes = planesOf(node);
    const disturbed = disturb ? eachPlane(planes, (plane) => disturb(node, plane)) : planes;
    computed.set(node, { ...disturbed, shape: shapeAt(node.shape, dims) });
  }
  return computedFor;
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
  disturb?: Disturbance,
): { outputs: Tensor[]; updates: Tensor[] } {
  const given = (node: InputNode): Planes =>
    decode(node, (values.get(node.name) as Tensor | StoredTensor).data, shapeAt(node.shape, dims));
  const computedFor = evaluateAll(nodesOf(program), given, dims, disturb);
  const resultOf = ({ node }: Named): Tensor => encode(node, computedFor(node));
  return { outputs: program.outputs.map(resultOf), updates: program.updates.map(resultOf) };
}

/** The ONNX operators that stand for a whole formula of the IR. `idioms.ts` finds their places. */

import type { DType } from '../../base/dtype.js';
import { group, type Index, plain, volume } from '../../ir/index-map.js';
import type { Node } from '../../ir/node.js';
import { type Size, times } from '../../ir/size.js';
import { encodeTensor } from '../tensors.js';
import { Arithmetic, leaderOf } from './arithmetic.js';
import type { GraphWriter } from './graph.js';
import { read } from './indexing.js';
import {
  among,
  cutAround,
  type Group,
  groupsOf,
  including,
  indexOfSize,
  isolating,
  isRun,
  type Labeled,
  type Lowered,
  labeled,
  onnxType,
  refreshed,
  type Slot,
  withoutUnits,
} from './labeled.js';
import { arranged, converted, expanded, laidOut } from './layout.js';
import type { Attributes } from './writer.js';

/** Writes a node from its lowered arguments. */
export type Operator = (graph: GraphWriter, args: readonly Lowered[]) => Lowered;

/** Makes the node of this shape that an operator computes from `args`. */
export type Call = (operator: Operator, args: readonly Node[], shape: readonly Size[]) => Node;

/** Another way to compute a node, from `args`. */
export interface Idiom {
  readonly args: readonly Node[];
  build(call: Call, ...args: Node[]): Node;
}

export const asOperator = (node: Node, operator: Operator, ...args: Node[]): Idiom => ({
  args,
  build: (call, ...given) => call(operator, given, node.shape),
});

/** Nodes of one shape, or scalars, in the indices of the largest, so that it need not move. */
export function together(graph: GraphWriter, args: readonly Lowered[]): { values: Labeled[]; axes: readonly Group[] } {
  const whole = args.filter(({ axes }) => axes.length > 0);
  const leader = leaderOf(
    graph,
    whole.map(({ value }) => value),
  );
  const { axes } = refreshed(whole.find(({ value }) => value === leader) ?? args[0]);
  return { values: args.map((arg) => read(graph, arg, arg.axes.length > 0 ? axes.map(group) : [])), axes };
}

export const elementwise =
  (op: string, attributes?: Attributes): Operator =>
  (graph, args) => {
    const { values, axes } = together(graph, args);
    return { value: new Arithmetic(graph, 'float32', axes.flat()).applyWith(op, attributes, ...values), axes };
  };

export const reduction =
  (op: string, reduced: readonly number[], dtype: DType = 'f32'): Operator =>
  (graph, [{ value, axes }]) => ({
    value: new Arithmetic(graph, onnxType(dtype)).reduce(
      op,
      value,
      reduced.flatMap((axis) => axes[axis]),
    ),
    axes: axes.filter((_, axis) => !reduced.includes(axis)),
  });

/** A node with some of its axes as one: where they lie if they are together and `mayStay`, and otherwise last. */
function alongOneAxis(graph: GraphWriter, node: Lowered, joined: readonly number[], mayStay: boolean) {
  const indices = joined.flatMap((axis) => node.axes[axis]);
  const value = expanded(graph, converted(graph, node.value, 'float32'), indices, node.axes.flat());
  const along = among(value.order, indices);
  const own = cutAround(groupsOf(value), along);
  const others = own.filter((axis) => among(axis, along).length === 0);
  const first = own.findIndex((axis) => axis.includes(along[0]));
  const axis = mayStay && first >= 0 && isRun(along, value.order) ? first : others.length;
  const groups = others.toSpliced(axis, 0, along);
  return { name: arranged(graph, value, groups), groups, axis };
}

export const softmax =
  (op: 'Softmax' | 'LogSoftmax', reduced: readonly number[]): Operator =>
  (graph, [x]) => {
    const { name, groups, axis } = alongOneAxis(graph, x, reduced, true);
    const result = graph.node(op, [name], { axis: axis === groups.length - 1 ? undefined : axis });
    return { value: labeled(result, 'float32', groups), axes: x.axes };
  };

/** Its scale is ones, and it has no bias, until they are multiplied and added. */
export const layerNormalization =
  (reduced: readonly number[], epsilon: number): Operator =>
  (graph, [x]) => {
    const { name, groups, axis } = alongOneAxis(graph, x, reduced, false);
    const write = (...vectors: string[]): string =>
      graph.node('LayerNormalization', [name, ...vectors], { epsilon: { float: epsilon } });
    const ones = laidOut(graph, new Arithmetic(graph, 'float32').value(1), [groups[axis]]);
    const biasing = (scale: string): Slot => ({ op: 'Add', axis, fill: (bias) => ({ source: write(scale, bias) }) });
    const slot: Slot = { op: 'Mul', axis, fill: (scale) => ({ source: write(scale), slot: biasing(scale) }) };
    return { value: { ...labeled(write(ones), 'float32', groups), slot }, axes: x.axes };
  };

/** Its arguments are `x`, and the scale, bias, mean and variance, broadcast to its shape. */
export const batchNormalization =
  (epsilon: number): Operator =>
  (graph, args) => {
    const { values, axes } = together(graph, args);
    const [source, ...vectors] = values.map((value) => converted(graph, value, 'float32'));
    const varying = vectors.flatMap(({ order }) => order);
    const x = expanded(graph, source, varying, axes.flat());
    const channels = among(x.order, varying);
    const own = cutAround(groupsOf(x), channels);
    const isChannel = (axis: Group): boolean => among(axis, channels).length > 0;
    const leading = Math.max(own.findIndex(isChannel), 0);
    const groups = [own.slice(0, leading).flat(), channels, ...own.slice(leading).filter((axis) => !isChannel(axis))];
    const inputs = [arranged(graph, x, groups), ...vectors.map((vector) => laidOut(graph, vector, [channels]))];
    const result = graph.node('BatchNormalization', inputs, { epsilon: { float: epsilon } });
    return { value: labeled(result, 'float32', groups), axes };
  };

/** Joins its arguments along an axis, into a node like `whole`, in the layout of the largest. */
export const concat =
  (whole: Node, joined: number): Operator =>
  (graph, args) => {
    const type = onnxType(whole.dtype as DType);
    const indices = whole.shape.map(indexOfSize);
    const parts = args.map((arg) => {
      const along: Index = indexOfSize(volume(arg.axes[joined]));
      const own = indices.with(joined, along);
      return { along, own, value: converted(graph, read(graph, arg, own.map(plain)), type) };
    });
    const largest = leaderOf(
      graph,
      parts.map(({ value }) => value),
    );
    const { along, own } = parts.find(({ value }) => value === largest) as (typeof parts)[number];
    const { groups, axis } = isolating(expanded(graph, largest, own), along, own);
    const names = parts.map((part) => laidOut(graph, part.value, groups.with(axis, [part.along])));
    const value = labeled(graph.node('Concat', names, { axis }), type, groups.with(axis, [indices[joined]]));
    return { value, axes: indices.map((index) => withoutUnits([index])) };
  };

/** Repeats each element so many times along each axis, as upsampling does. */
export const repeat =
  (counts: readonly number[]): Operator =>
  (graph, [x]) => {
    const indices = x.axes.map((axis) => indexOfSize(volume(axis)));
    const longer = indices.map((index, axis) =>
      counts[axis] > 1 ? indexOfSize(times(index.size, counts[axis])) : index,
    );
    const repeated = indices.filter((_, axis) => counts[axis] > 1);
    const value = converted(graph, read(graph, x, indices.map(plain)), 'float32');
    const groups = cutAround(including(groupsOf(value), repeated, indices), ...repeated.map((index) => [index]));
    const scales = groups.map(([index]) => counts[indices.indexOf(index)] ?? 1);
    const inputs = [
      laidOut(graph, value, groups),
      '',
      graph.constant(encodeTensor('', { data: scales, shape: [scales.length] })),
    ];
    const name = graph.node('Resize', inputs, { coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' });
    const result = groups.map((axis) => axis.map((index) => longer[indices.indexOf(index)]));
    return { value: labeled(name, 'float32', result), axes: longer.map((index) => withoutUnits([index])) };
  };

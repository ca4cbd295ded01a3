/** Gives a labeled value the layout that an operator needs, with as few nodes as that takes. */

import type { Tensor } from '../../base/tensor.js';
import { volume } from '../../ir/index-map.js';
import { isOpen, type Size, sameShape, sameSize } from '../../ir/size.js';
import { transpose } from '../../ops/rearrange.js';
import type { OnnxType } from '../tensors.js';
import type { GraphWriter } from './graph.js';
import { writeTensor } from './initializers.js';
import {
  among,
  blocksOf,
  cut,
  type Group,
  groupsOf,
  including,
  isRun,
  type Labeled,
  type Lowered,
  labeled,
  refreshed,
  sameOrder,
  type Unwritten,
  without,
  withoutUnits,
} from './labeled.js';

export const isConstant = (graph: GraphWriter, { source }: Labeled): boolean =>
  typeof source !== 'string' || graph.isConstant(source);

/** Where `long` has axes of size 1 that `short` lacks, if that is all that they differ in. */
function extraUnits(long: readonly Size[], short: readonly Size[]): number[] | undefined {
  const extra: number[] = [];
  for (const [axis, size] of long.entries()) {
    const other = short[axis - extra.length];
    if (other !== undefined && sameSize(size, other)) continue;
    if (size !== 1) return undefined;
    extra.push(axis);
  }
  return long.length - extra.length === short.length ? extra : undefined;
}

/** Reshape reads 0 as the size that the axis had, and -1 as what is left. So few shapes need to be computed. */
function writeReshape(graph: GraphWriter, name: string, from: readonly Size[], to: readonly Size[]): string {
  const reshape = (shape: readonly Size[], allowzero?: number): string =>
    graph.node('Reshape', [name, graph.sizes(shape)], { allowzero });
  const open = to.filter(isOpen).length;
  if (open <= 1 && !to.includes(0)) return reshape(to.map((size) => (isOpen(size) ? -1 : size)));
  const added = extraUnits(to, from);
  const removed = extraUnits(from, to);
  if (added) return graph.node('Unsqueeze', [name, graph.integers(added)]);
  if (removed) return graph.node('Squeeze', [name, graph.integers(removed)]);
  const copied = to.map((size, axis) => (isOpen(size) && sameSize(size, from[axis] ?? 0) ? 0 : size));
  if (copied.filter(isOpen).length > 1 || to.includes(0)) return reshape(to, 1);
  return reshape(copied.map((size) => (isOpen(size) ? -1 : size)));
}

/** A reshape of a reshape reads the first one's source. */
function reshaped(graph: GraphWriter, name: string, from: readonly Size[], to: readonly Size[]): string {
  const source = graph.reshapes.get(name) ?? { name, shape: from };
  if (sameShape(source.shape, to)) return source.name;
  const result = sameShape(from, to) ? name : writeReshape(graph, source.name, source.shape, to);
  graph.reshapes.set(result, source);
  return result;
}

/** Cuts groups into the stretches that stay together in `order`. */
const runsIn = (groups: readonly Group[], order: Group): Group[] =>
  cut(groups, (before, after) => !isRun([before, after], order));

const byOrder = (groups: readonly Group[], order: Group): Group[] =>
  groups.toSorted((a, b) => order.indexOf(a[0]) - order.indexOf(b[0]));

/** Moves the value's own axes if that will do, and otherwise the parts of the wanted ones. */
function transposed(graph: GraphWriter, value: Labeled, groups: readonly Group[]): Labeled {
  const order = groups.flat();
  const own = groupsOf(value);
  const parts = runsIn(groups, value.order).filter((group) => group.length > 0);
  const from = own.every((group) => isRun(group, order)) ? own : byOrder(parts, value.order);
  const moved = byOrder(
    from.filter((group) => group.length > 0),
    order,
  );
  const units = from.filter((group) => group.length === 0);
  for (const [axis, group] of groups.entries()) {
    if (group.length === 0 && units.length > 0) moved.splice(axis, 0, units.shift() as Group);
  }
  const to = [...units, ...moved];
  const perm = to.map((group) => from.indexOf(group));
  return labeled(graph.node('Transpose', [arranged(graph, value, from)], { perm }), value.type, to);
}

/** Writes a tensor in this layout. */
function placed(graph: GraphWriter, value: Labeled, source: Unwritten, groups: readonly Group[]): string {
  const order = groups.flat();
  const runs = runsIn([value.order], order);
  const whole: Tensor = { data: source.tensor.data, shape: runs.map(volume) as number[] };
  const perm = byOrder(runs, order).map((run) => runs.indexOf(run));
  const { data } = runs.length > 1 ? transpose(whole, perm) : whole;
  const name = writeTensor(graph, { data, shape: groups.map(volume) as number[] }, value.type);
  const copy = refreshed({ value: labeled(name, value.type, groups), axes: [value.order] });
  source.written = { value: copy.value, order: copy.axes[0] };
  return name;
}

/** The name of a value with these axes, which have all its indices and no others. */
export function arranged(graph: GraphWriter, value: Labeled, axes: readonly Group[]): string {
  const groups = axes.map(withoutUnits);
  const { source } = value;
  if (typeof source !== 'string') {
    if (!source.written) return placed(graph, value, source, groups);
    // A second reader shares the initializer.
    const shared = relabeled(graph, { value: source.written.value, axes: [source.written.order] }, 0, value.order);
    return arranged(graph, shared.value, groups);
  }
  if (!sameOrder(value.order, groups.flat())) return arranged(graph, transposed(graph, value, groups), groups);
  return reshaped(graph, source, value.shape, groups.map(volume));
}

/** The same for a value that may lack some of the indices. Its axes have size 1 there. */
export function broadcastable(graph: GraphWriter, value: Labeled, groups: readonly Group[]): string {
  const own = groups.map((group) => among(group, value.order));
  const first = own.findIndex((group) => group.length > 0);
  const least = first < 0 ? 0 : own.length - first;
  const isWritten = typeof value.source === 'string' && value.shape.length <= own.length;
  const rank = isWritten ? Math.max(least, value.shape.length) : least;
  return arranged(graph, value, own.slice(own.length - rank));
}

/** The value with all of `indices`, repeated along those that it lacked. `preferred` says where they go. */
export function expanded(graph: GraphWriter, value: Labeled, indices: Group, preferred: Group = indices): Labeled {
  const missing = without(withoutUnits(indices), value.order);
  if (missing.length === 0) return value;
  const groups = including(groupsOf(value), missing, preferred);
  const shape = graph.sizes(groups.map((group) => volume(among(group, missing))));
  return labeled(graph.node('Expand', [broadcastable(graph, value, groups), shape]), value.type, groups);
}

/** The name of a value with exactly these axes, repeated along the indices that it lacks. */
export function laidOut(graph: GraphWriter, value: Labeled, groups: readonly Group[]): string {
  const order = groups.flat();
  if (without(withoutUnits(order), value.order).length === 0) return arranged(graph, value, groups);
  // Rearranging comes first, while the value is small.
  const own = cut(groups, (a, b) => value.order.includes(a) !== value.order.includes(b)).map((group) =>
    among(group, value.order),
  );
  return arranged(graph, expanded(graph, labeled(arranged(graph, value, own), value.type, own), order), groups);
}

export function converted(graph: GraphWriter, value: Labeled, type: OnnxType): Labeled {
  if (value.type === type) return value;
  const groups = groupsOf(value);
  return labeled(graph.cast(arranged(graph, value, groups), type), type, groups);
}

/** The node with other indices for one axis. That takes nodes only to join indices that do not lie together. */
export function relabeled(graph: GraphWriter, node: Lowered, axis: number, indices: Group): Lowered {
  let { value, axes } = node;
  for (const { from, to } of blocksOf(axes[axis], withoutUnits(indices))) {
    if (among(from, value.order).length > 0) {
      value = expanded(graph, value, from, axes.flat());
      if (!isRun(from, value.order)) value = inOwnOrder(graph, { value, axes });
      value = { ...value, order: value.order.toSpliced(value.order.indexOf(from[0]), from.length, ...to) };
    }
    axes = axes.with(axis, axes[axis].toSpliced(axes[axis].indexOf(from[0]), from.length, ...to));
  }
  return { value, axes };
}

/** The value, with its indices in the order of the node's axes. */
function inOwnOrder(graph: GraphWriter, { value, axes }: Lowered): Labeled {
  const groups = axes.map((group) => among(group, value.order));
  const isWritten = typeof value.source === 'string';
  return isWritten ? transposed(graph, value, groups) : labeled(arranged(graph, value, groups), value.type, groups);
}

/** The name of a node's value with the node's own axes. */
export const named = (graph: GraphWriter, { value, axes }: Lowered, type: OnnxType): string =>
  laidOut(graph, converted(graph, value, type), axes);

/**
 * Values of an ONNX graph whose elements are addressed by indices. The order of the indices says how the elements lie,
 * so a transpose, a reshape or a broadcast is only a change of labels. Nodes are written when an operator needs a
 * certain layout, and so the transposes around the convolutions of an imported model cancel.
 *
 * A *group* is the indices that one axis is made of, outermost first. An axis of size 1 has none.
 */

import type { DType } from '../../base/dtype.js';
import type { Tensor } from '../../base/tensor.js';
import { type Index, volume } from '../../ir/index-map.js';
import { hinted, type Size, sameSize, times } from '../../ir/size.js';
import type { OnnxType } from '../tensors.js';

export type Group = readonly Index[];

/** A tensor that is not in the file yet. It is written in the layout that its first reader needs. */
export interface Unwritten {
  readonly tensor: Tensor;
  /** Once it is written: the initializer, and its indices in the order in which `tensor` has them. */
  written?: { readonly value: Labeled; readonly order: Group };
}

/** An optional input of the node that made a value, which adds a vector along one axis, or multiplies by it. */
export interface Slot {
  readonly op: 'Add' | 'Mul';
  readonly axis: number;
  /** Writes the node again, with this vector. */
  fill(vector: string): Pick<Labeled, 'source' | 'slot'>;
}

export interface Labeled {
  readonly source: string | Unwritten;
  /** It may be narrower than the type of the node that the value stands for: a comparison stays `bool`. */
  readonly type: OnnxType;
  /** As the graph has it. */
  readonly shape: readonly Size[];
  /** Row-major, with none of size 1. The value is the same all along any other index. */
  readonly order: Group;
  readonly slot?: Slot;
}

/** A node of the IR: a value, and the indices that each axis of the node is made of. */
export interface Lowered {
  readonly value: Labeled;
  readonly axes: readonly Group[];
}

export function onnxType(dtype: DType): OnnxType {
  if (dtype === 'i32') return 'int32';
  return dtype === 'f64' ? 'float64' : 'float32';
}

export const indexOfSize = (size: Size): Index => ({ name: 'i', size });

export const withoutUnits = (indices: Group): Index[] => indices.filter(({ size }) => size !== 1);

export const among = (indices: Group, others: Group): Index[] => indices.filter((index) => others.includes(index));

export const without = (indices: Group, others: Group): Index[] => indices.filter((index) => !others.includes(index));

export const sameOrder = (a: Group, b: Group): boolean =>
  a.length === b.length && a.every((index, at) => index === b[at]);

export const sameSet = (a: Group, b: Group): boolean => a.length === b.length && without(a, b).length === 0;

/** Whether some indices follow each other in `order`, as they are listed. */
export function isRun(indices: Group, order: Group): boolean {
  const start = order.indexOf(indices[0]);
  return sameOrder(indices, order.slice(start, start + indices.length));
}

export const countOf = (indices: Group): number => hinted(volume(indices));

export function labeled(source: Labeled['source'], type: OnnxType, groups: readonly Group[]): Labeled {
  return { source, type, shape: groups.map(volume), order: withoutUnits(groups.flat()) };
}

/** A tensor whose axes are those of its node. */
export function lowered(source: Labeled['source'], type: OnnxType, shape: readonly Size[]): Lowered {
  const axes = shape.map((size) => withoutUnits([indexOfSize(size)]));
  return { value: labeled(source, type, axes), axes };
}

/** Cuts two lists of one volume at all the places where their volumes so far agree. */
export function blocksOf(from: Group, to: Group): { from: Group; to: Group }[] {
  const blocks: { from: Group; to: Group }[] = [];
  let start = 0;
  let taken = 0;
  let size: Size = 1;
  for (const [at, index] of from.entries()) {
    size = times(size, index.size);
    const rest = to.slice(taken);
    const count = [...rest.keys(), rest.length].find((end) => sameSize(volume(rest.slice(0, end)), size));
    if (count === undefined) continue;
    blocks.push({ from: from.slice(start, at + 1), to: rest.slice(0, count) });
    start = at + 1;
    taken += count;
    size = 1;
  }
  return blocks;
}

/** The axes of a value as it is. Those that an index runs across count as one. */
export function groupsOf({ shape, order }: Labeled): Group[] {
  return blocksOf(shape.map(indexOfSize), order).map(({ to }) => to);
}

/** Cuts each group between any two neighbors that `isCut` names. */
export function cut<T>(groups: readonly (readonly T[])[], isCut: (before: T, after: T) => boolean): (readonly T[])[] {
  return groups.flatMap((group) => {
    const starts = [...group.keys()].filter((at) => at === 0 || isCut(group[at - 1], group[at]));
    return starts.length > 1 ? starts.map((start, at) => group.slice(start, starts[at + 1])) : [group];
  });
}

/** Cuts the groups so that each lies wholly inside or wholly outside each of `sets`. */
export function cutAround(groups: readonly Group[], ...sets: readonly Group[]): Group[] {
  return cut(groups, (before, after) => sets.some((set) => set.includes(before) !== set.includes(after)));
}

/** Adds an axis for each of `indices` that the groups lack, after the nearest index that `preferred` has before it. */
export function including(groups: readonly Group[], indices: Group, preferred: Group = indices): Group[] {
  let result = [...groups];
  for (const index of without([...new Set([...among(preferred, indices), ...indices])], groups.flat())) {
    const earlier = preferred.includes(index) ? preferred.slice(0, preferred.indexOf(index)) : result.flat();
    const neighbor = among(earlier, result.flat()).at(-1) as Index;
    result = cut(result, (before) => before === neighbor);
    const place = result.findIndex((group) => group.includes(neighbor)) + 1;
    result.splice(place, result[place]?.length === 0 ? 1 : 0, [index]);
  }
  return result;
}

/** The axes of a value, such that `index` is one by itself, and which one that is. */
export function isolating(value: Labeled, index: Index, preferred: Group = []): { groups: Group[]; axis: number } {
  const groups = cutAround(including(groupsOf(value), [index], preferred), [index]);
  return { groups, axis: groups.findIndex((group) => group.includes(index)) };
}

/** The same node with indices that nothing else has. */
export function refreshed({ value, axes }: Lowered): Lowered {
  const copies = new Map(axes.flat().map((index) => [index, { ...index }]));
  const copy = (indices: Group): Index[] => indices.map((index) => copies.get(index) as Index);
  return { value: { ...value, order: copy(value.order) }, axes: axes.map(copy) };
}

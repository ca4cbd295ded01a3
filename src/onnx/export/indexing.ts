/**
 * Reads and writes through index maps. An axis takes the simplest form that fits it:
 *
 *     x[(i j)]          other labels, and no node
 *     x[2*i - 1]        Pad and Slice
 *     x[(i - j) % n]    Gather, or for a write ScatterElements, at positions that the graph computes
 *
 * Axes that share an index, as a diagonal's do, are joined into one and take the last form.
 */

import { staysInside } from '../../ir/compose.js';
import { affine, groupMembers, type Index, type IndexMap, indicesOf, volume } from '../../ir/index-map.js';
import { atMost, hinted, minus, plus, product, quotient, rowMajorStrides, type Size, times } from '../../ir/size.js';
import { Arithmetic } from './arithmetic.js';
import type { GraphWriter, RunTimeSize } from './graph.js';
import {
  among,
  cutAround,
  type Group,
  groupsOf,
  indexOfSize,
  isolating,
  type Labeled,
  type Lowered,
  labeled,
  refreshed,
  without,
  withoutUnits,
} from './labeled.js';
import { arranged, converted, expanded, laidOut, relabeled } from './layout.js';

/** The position along an axis: an index map, or a value that holds it. */
export type Position = IndexMap | Labeled;

/** An axis is padded to at most this many times the length of what is read. Beyond that it is gathered. */
const MAX_PADDING = 16;

/** As the end of a Slice that runs backwards, it is before the start of any axis. */
const BEFORE_ALL = -(2 ** 31);

const isMap = (position: Position): position is IndexMap => 'terms' in position;

const indicesAt = (position: Position): Group => (isMap(position) ? indicesOf([position]) : position.order);

/** Without the indices of size 1, which are always 0. */
export function trimmed({ terms, offset, modulo }: IndexMap): IndexMap {
  const kept = terms.filter(({ index }) => index.size !== 1);
  return affine(kept, offset, modulo);
}

/** The positions `start + step * i`, for each value `i` of an index. */
export interface Stretch {
  readonly start: Size;
  readonly step: number;
  readonly index: Index;
}

/** An index map as evenly spaced positions, and the indices that count them. */
function asStretch({ terms, offset, modulo }: IndexMap, size: Size): (Stretch & { members: Group }) | undefined {
  const steps = terms
    .map(({ coefficient }) => coefficient)
    .toSorted((a, b) => Math.abs(hinted(a)) - Math.abs(hinted(b)));
  const step = steps[0] ?? 1;
  const scaled = terms.map(({ index, coefficient }) => ({ index, coefficient: quotient(coefficient, step) as Size }));
  if (modulo !== undefined || typeof step !== 'number' || scaled.some(({ coefficient }) => !coefficient))
    return undefined;
  const count = volume(terms.map(({ index }) => index));
  const members = groupMembers(affine(scaled), count);
  const reach = Math.abs(hinted(offset)) + Math.abs(step) * hinted(count);
  if (!members || reach > MAX_PADDING * (hinted(size) + hinted(count))) return undefined;
  return { start: offset, step, index: indexOfSize(count), members };
}

function atLeastZero(graph: GraphWriter, size: Size): RunTimeSize {
  if (atMost(0, size)) return size;
  return atMost(size, 0) ? 0 : graph.node('Max', [graph.sizes([size]), graph.sizes([0])]);
}

/** A stretch of the axis that `whole` runs along. Where that leaves the axis, it holds `fill`. */
export function sliced(graph: GraphWriter, source: Labeled, whole: Index, stretch: Stretch, fill = 0): Labeled {
  const { step, index } = stretch;
  const stride = Math.abs(step);
  const extent = times(minus(index.size, 1), stride);
  const low = step < 0 ? minus(stretch.start, extent) : stretch.start;
  const end = plus(plus(low, extent), 1);
  const value = expanded(graph, source, [whole], []);
  const { groups, axis } = isolating(value, whole);
  const [before, after, start] = [times(low, -1), minus(end, whole.size), low].map((size) => atLeastZero(graph, size));
  const slice = (name: string, from: RunTimeSize, to: RunTimeSize, by: number): string =>
    graph.node('Slice', [name, ...[from, to, axis, ...(by === 1 ? [] : [by])].map((size) => graph.sizes([size]))]);
  let name = arranged(graph, value, groups);
  if (before !== 0 || after !== 0) {
    const pads = [before, after].flatMap((size) => groups.map((_, at) => (at === axis ? size : 0)));
    name = graph.node('Pad', [name, graph.sizes(pads), ...(fill === 0 ? [] : [graph.scalar(fill, value.type)])]);
  }
  if (start !== 0 || stride > 1 || !atMost(whole.size, end)) {
    const length = times(index.size, stride);
    const stop = typeof start === 'string' ? graph.node('Add', [start, graph.sizes([length])]) : plus(start, length);
    name = slice(name, start, stop, stride);
  }
  if (step < 0) name = slice(name, -1, BEFORE_ALL, -1);
  return labeled(name, value.type, groups.with(axis, [index]));
}

function affineValue(math: Arithmetic, { terms, offset, modulo }: IndexMap): Labeled {
  const parts = terms.map(({ index, coefficient }) =>
    coefficient === 1 ? math.range(index) : math.apply('Mul', math.range(index), coefficient),
  );
  if (offset !== 0 || parts.length === 0) parts.unshift(math.value(offset));
  const total = parts.reduce((a, b) => math.apply('Add', a, b));
  return modulo === undefined ? total : math.apply('Mod', total, modulo);
}

/**
 * The positions in some axes that are joined into one. Where an index map leaves its axis they are just past the end,
 * and `hasSpare` asks for one more element there. Where a lookup does, they are past that too, which stops a run.
 */
function flatPositions(graph: GraphWriter, positions: readonly Position[], sizes: readonly Size[]) {
  if (positions.length === 1 && !isMap(positions[0])) {
    const [ids] = positions;
    return { flat: ids.type === 'int32' ? ids : converted(graph, ids, 'int64'), hasSpare: false };
  }
  const math = new Arithmetic(graph, 'int64', [...new Set(positions.flatMap(indicesAt))]);
  const values = positions.map((position) => (isMap(position) ? affineValue(math, position) : position));
  const strides = rowMajorStrides(sizes);
  let flat = values
    .map((value, at) => (strides[at] === 1 ? value : math.apply('Mul', value, strides[at])))
    .reduce((a, b) => math.apply('Add', a, b));
  const redirect = (at: number, to: Size): void => {
    const isInside = math.apply('And', math.apply('Less', -1, values[at]), math.apply('Less', values[at], sizes[at]));
    flat = math.apply('Where', isInside, flat, to);
  };
  const leaving = [...positions.entries()].filter(
    ([at, position]) => isMap(position) && !staysInside(position, sizes[at]),
  );
  for (const [at] of leaving) redirect(at, product(sizes));
  for (const [at, position] of positions.entries()) if (!isMap(position)) redirect(at, plus(product(sizes), 1));
  return { flat, hasSpare: leaving.length > 0 };
}

/** Sorts axes into the sets that are tied together by their indices. */
function tiedAxes(positions: readonly Position[]): number[][] {
  let sets: number[][] = [];
  for (const [axis, position] of positions.entries()) {
    const isTied = (other: number): boolean => among(indicesAt(position), indicesAt(positions[other])).length > 0;
    const tied = sets.filter((set) => set.some(isTied));
    sets = [...sets.filter((set) => !tied.includes(set)), [...tied.flat(), axis].sort((a, b) => a - b)];
  }
  return sets;
}

/** The indices that visit each position of a set of one axis once, if there are such. */
function membersAt(positions: readonly Position[], sizes: readonly Size[]): Group | undefined {
  const [position] = positions;
  return positions.length === 1 && isMap(position) ? groupMembers(position, sizes[0]) : undefined;
}

/** Reads one axis of a node, which stands for as many as there are `positions`. */
function readAxis(
  graph: GraphWriter,
  node: Lowered,
  axis: number,
  positions: readonly Position[],
  sizes: readonly Size[],
): Lowered {
  const members = membersAt(positions, sizes);
  if (members) return relabeled(graph, node, axis, members);
  const isSameThroughout = among(node.axes[axis], node.value.order).length === 0;
  if (isSameThroughout && positions.every((position, at) => isMap(position) && staysInside(position, sizes[at])))
    return { value: node.value, axes: node.axes.with(axis, []) };
  const whole = indexOfSize(product(sizes));
  const joined = relabeled(graph, node, axis, [whole]);
  const source = expanded(graph, joined.value, [whole], joined.axes.flat());
  const stretch = positions.length === 1 && isMap(positions[0]) ? asStretch(positions[0], sizes[0]) : undefined;
  if (stretch) {
    const axes = node.axes.with(axis, withoutUnits([stretch.index]));
    return relabeled(graph, { value: sliced(graph, source, whole, stretch), axes }, axis, stretch.members);
  }
  const { flat, hasSpare } = flatPositions(graph, positions, sizes);
  const along = hasSpare ? indexOfSize(plus(whole.size, 1)) : whole;
  const table = hasSpare ? sliced(graph, source, whole, { start: 0, step: 1, index: along }) : source;
  const { groups, axis: place } = isolating(table, along);
  const picked = groupsOf(flat);
  const inputs = [arranged(graph, table, groups), arranged(graph, flat, picked)];
  const name = graph.node('Gather', inputs, { axis: place || undefined });
  return {
    value: labeled(name, table.type, groups.toSpliced(place, 1, ...picked)),
    axes: node.axes.with(axis, flat.order),
  };
}

const normalized = (positions: readonly Position[]): Position[] =>
  positions.map((position) => (isMap(position) ? trimmed(position) : position));

/** `source[positions]`, in the indices of those. */
export function read(graph: GraphWriter, source: Lowered, given: readonly Position[]): Labeled {
  const positions = normalized(given);
  const sizes = source.axes.map(volume);
  if (sizes.includes(0)) return new Arithmetic(graph, source.value.type).value(0);
  let node = refreshed(source);
  for (const set of tiedAxes(positions)) {
    const joined = set.flatMap((axis) => node.axes[axis]);
    const axes = node.axes.map((group, axis) => (set.includes(axis) ? [] : group)).with(set[0], joined);
    const pick = <T>(list: readonly T[]): T[] => set.map((axis) => list[axis]);
    node = readAxis(graph, { value: node.value, axes }, set[0], pick(positions), pick(sizes));
  }
  return node.value;
}

/** The node of this shape that is zeros, with the value added at `positions` for each value of `indices`. */
export function scattered(
  math: Arithmetic,
  value: Labeled,
  indices: Group,
  given: readonly Position[],
  shape: readonly Size[],
): Lowered {
  const { graph, type } = math;
  const positions = normalized(given);
  const total = math.sum(value, without(indices, positions.flatMap(indicesAt)));
  const axes: (Group | undefined)[] = positions.map(() => undefined);
  for (const set of tiedAxes(positions))
    if (set.length === 1) axes[set[0]] = membersAt([positions[set[0]]], [shape[set[0]]]);
  const others = [...axes.keys()].filter((axis) => !axes[axis]);
  if (others.length === 0) return { value: total, axes: axes as Group[] };

  const parts = others.map((axis) => indexOfSize(shape[axis]));
  const sizes = parts.map(({ size }) => size);
  const { flat, hasSpare } = flatPositions(
    graph,
    positions.filter((_, axis) => !axes[axis]),
    sizes,
  );
  const whole = indexOfSize(product(sizes));
  const along = hasSpare ? indexOfSize(plus(whole.size, 1)) : whole;
  const kept = cutAround(groupsOf(total), flat.order).filter((group) => without(group, flat.order).length > 0);
  const inputs = [
    laidOut(graph, math.value(0), [...kept, [along]]),
    laidOut(graph, flat, [...kept, flat.order]),
    laidOut(graph, math.value(total), [...kept, flat.order]),
  ];
  const sums = labeled(graph.node('ScatterElements', inputs, { axis: -1, reduction: 'add' }), type, [...kept, [along]]);
  const exact = hasSpare ? sliced(graph, sums, along, { start: 0, step: 1, index: whole }) : sums;
  return {
    value: relabeled(graph, { value: exact, axes: [withoutUnits([whole])] }, 0, parts).value,
    axes: axes.map((group, axis) => group ?? withoutUnits([parts[others.indexOf(axis)]])),
  };
}

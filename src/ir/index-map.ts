/**
 * Index maps: how loop indices address the axes of a tensor. In `x[2*i + h - 1, (j k)]` there are two, one for each axis.
 * A map is *plain* if it is one index and nothing more, and a *group* if it lays several out in row-major order.
 */

import {
  atMost,
  formatSize,
  hinted,
  minus,
  plus,
  product,
  rowMajorStrides,
  type Size,
  sameSize,
  times,
} from './size.js';

/** A loop index, running from 0 to `size - 1`. The object is its identity; the name is only for people. */
export interface Index {
  readonly name: string;
  readonly size: Size;
}

export interface Term {
  readonly index: Index;
  readonly coefficient: Size;
}

/**
 * An index map: the position along one axis of a tensor, as an affine function of the loop indices, optionally
 * reduced into `0..modulo - 1`. A position outside the axis reads zero, and a write to it is dropped.
 */
export interface IndexMap {
  readonly terms: readonly Term[];
  readonly offset: Size;
  readonly modulo?: Size;
}

/** Builds an index map, collecting like terms. */
export function affine(terms: readonly Term[], offset: Size = 0, modulo?: Size): IndexMap {
  const like = new Map<Index, Size>();
  for (const { index, coefficient } of terms) like.set(index, plus(like.get(index) ?? 0, coefficient));
  const kept = [...like].filter(([, coefficient]) => coefficient !== 0);
  const indexMap = { terms: kept.map(([index, coefficient]) => ({ index, coefficient })), offset };
  return modulo === undefined ? indexMap : { ...indexMap, modulo };
}

/** The map that is just this index. */
export function plain(index: Index): IndexMap {
  return { terms: [{ index, coefficient: 1 }], offset: 0 };
}

/** One axis seen as several, row-major: `(i j)`. */
export function group(indices: readonly Index[]): IndexMap {
  // An empty member would zero the other coefficients and so drop their indices. No position is read either way.
  const strides = rowMajorStrides(indices.map((index) => (index.size === 0 ? 1 : index.size)));
  return affine(indices.map((index, at) => ({ index, coefficient: strides[at] })));
}

const DEFAULT_NAMES = 'ijklmnpqrstuvw';

/** A fresh index for each axis of a shape. */
export function indicesFor(shape: readonly Size[], names: readonly string[] = []): Index[] {
  return shape.map((size, axis) => ({ name: names[axis] ?? DEFAULT_NAMES[axis] ?? `i${axis}`, size }));
}

/** The distinct indices of some axes, in order of appearance. */
export function indicesOf(axes: readonly IndexMap[]): Index[] {
  const indices = new Set<Index>();
  for (const indexMap of axes) for (const term of indexMap.terms) indices.add(term.index);
  return [...indices];
}

/** How many combinations of values the indices have. */
export function volume(indices: readonly Index[]): Size {
  return product(indices.map((index) => index.size));
}

/** The index that an axis consists of, when it is nothing more. */
export function plainIndex(indexMap: IndexMap): Index | undefined {
  const isPlain = indexMap.terms.length === 1 && indexMap.offset === 0 && indexMap.modulo === undefined;
  return isPlain && indexMap.terms[0].coefficient === 1 ? indexMap.terms[0].index : undefined;
}

/** The members of the group that an axis is, outermost first, when it visits each of `size` positions exactly once. */
export function groupMembers(indexMap: IndexMap, size: Size): Index[] | undefined {
  if (indexMap.offset !== 0 || indexMap.modulo !== undefined) return undefined;
  const rest = [...indexMap.terms].reverse();
  const members: Index[] = [];
  let stride: Size = 1;
  while (rest.length > 0) {
    const fitting = rest.filter((term) => sameSize(term.coefficient, stride));
    const next = fitting.find((term) => term.index.size === 1 || term.index.size === 0) ?? fitting[0];
    if (!next) return undefined;
    rest.splice(rest.indexOf(next), 1);
    members.unshift(next.index);
    if (next.index.size !== 0) stride = times(stride, next.index.size);
  }
  return sameSize(volume(members), size) ? members : undefined;
}

/** Whether the axes visit each element of a tensor of this shape exactly once. */
export function isBijection(axes: readonly IndexMap[], shape: readonly Size[]): boolean {
  const terms = axes.reduce((count, indexMap) => count + indexMap.terms.length, 0);
  return terms === indicesOf(axes).length && axes.every((indexMap, at) => groupMembers(indexMap, shape[at]));
}

/** The least and the greatest value of the affine part. */
export function span(indexMap: IndexMap): { low: Size; high: Size } {
  let low = indexMap.offset;
  let high = indexMap.offset;
  for (const { index, coefficient } of indexMap.terms) {
    const reach = times(coefficient, minus(index.size, 1));
    if (hinted(coefficient) < 0) low = plus(low, reach);
    else high = plus(high, reach);
  }
  return { low, high };
}

/** Whether an axis is a plain stride: it never wraps, and never leaves an axis of this size. */
export function isStrided(indexMap: IndexMap, size: Size): boolean {
  if (indexMap.modulo !== undefined) return false;
  const { low, high } = span(indexMap);
  return atMost(0, low) && atMost(plus(high, 1), size);
}

/** Replaces indices by affine maps of other indices. The replacements must have no modulo. */
export function substitute(indexMap: IndexMap, replacements: ReadonlyMap<Index, IndexMap>): IndexMap {
  if (!indexMap.terms.some((term) => replacements.has(term.index))) return indexMap;
  let offset = indexMap.offset;
  const terms = indexMap.terms.flatMap((term) => {
    const replacement = replacements.get(term.index);
    if (!replacement) return [term];
    offset = plus(offset, times(replacement.offset, term.coefficient));
    return replacement.terms.map(({ index, coefficient }) => ({
      index,
      coefficient: times(coefficient, term.coefficient),
    }));
  });
  return affine(terms, offset, indexMap.modulo);
}

/** A string that is equal for equal maps, given a number for each index. */
export function indexMapKey(indexMap: IndexMap, numberOf: (index: Index) => number): string {
  const terms = indexMap.terms.map((term) => `${numberOf(term.index)}:${formatSize(term.coefficient)}`);
  return `${terms.sort().join()}@${formatSize(indexMap.offset)}%${formatSize(indexMap.modulo ?? 0)}`;
}

/** Numbers things in the order in which it is first asked about them. */
export function numbering<T>(): (item: T) => number {
  const numbers = new Map<T, number>();
  return (item) => {
    if (!numbers.has(item)) numbers.set(item, numbers.size);
    return numbers.get(item) as number;
  };
}

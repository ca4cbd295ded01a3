/**
 * A format as labels alone: its tensor-network diagram. Its expression, its size and the highest ranks that it can use
 * all follow from them. A "mode" is a label of the whole tensor, and a "bond" is a label that only factors share.
 * A low-rank matrix has the inputs [i0, r] and [r, i1], the modes i0 and i1, and the one bond r.
 */
import { isComplexType } from '../base/dtype.js';
import { elementCount, isComplexTensor, type Tensor, tensorOf } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { conj } from '../ops/complex.js';
import { einsum } from '../ops/einsum.js';
import { pad } from '../ops/pad.js';
import type { Traced } from '../runtime/trace/traced.js';
import type { Format } from './factorized.js';

export type Labels = readonly string[];

/** The axes of the tensor, each as the labels of its parts, and the size of every label that is not a bond. */
export interface Modes {
  readonly output: readonly Labels[];
  readonly sizes: ReadonlyMap<string, number>;
}

export interface Diagram extends Modes {
  readonly format: Format;
  readonly inputs: readonly Labels[];
  /** The labels whose sizes are the ranks. */
  readonly bonds: Labels;
  /** A chain's ranks are written with both ends, which are 1 in an open chain and equal in a closed one. */
  readonly chain?: 'open' | 'closed';
}

/** `numbered('r', 2)` is `['r0', 'r1']`. */
export const numbered = (prefix: string, count: number): string[] =>
  Array.from({ length: count }, (_, at) => `${prefix}${at}`);

/** Labels for axes that are cut into parts of these sizes. */
export function modesOf(parts: readonly (readonly number[])[]): Modes {
  const output = parts.map((sizes, axis) => (sizes.length === 1 ? [`i${axis}`] : numbered(`i${axis}_`, sizes.length)));
  const sizes = parts.flat();
  return { output, sizes: new Map(output.flat().map((label, at) => [label, sizes[at]])) };
}

/** Labels for axes that stay whole. */
export const wholeModes = (shape: readonly number[]): Modes => modesOf(shape.map((size) => [size]));

/** Each label as a group of its own. */
export const singly = (labels: Labels): Labels[] => labels.map((label) => [label]);

export const sizesOf = ({ sizes }: Modes, labels: Labels): number[] =>
  labels.map((label) => sizes.get(label) as number);

export const volume = (modes: Modes, labels: Labels): number => elementCount(sizesOf(modes, labels));

export const without = (labels: Labels, dropped: Labels): string[] =>
  labels.filter((label) => !dropped.includes(label));

/** A tensor that stays whole, as a diagram of one factor. */
export const wholeDiagram = (shape: readonly number[]): Diagram => {
  const modes = wholeModes(shape);
  return { ...modes, format: 'network', inputs: [modes.output.flat()], bonds: [] };
};

/** The shape of each factor, given a rank for each bond. */
export function shapesOf({ inputs, sizes, bonds }: Diagram, ranks: readonly number[]): number[][] {
  const rankOf = new Map(bonds.map((bond, at) => [bond, ranks[at]]));
  return inputs.map((labels) => labels.map((label) => sizes.get(label) ?? (rankOf.get(label) as number)));
}

/** The rank of each bond in these factors. */
export function ranksOf({ inputs, bonds }: Diagram, factors: readonly Pick<Tensor, 'shape'>[]): number[] {
  const labels = inputs.flat();
  const sizes = factors.flatMap(({ shape }) => shape);
  return bonds.map((bond) => sizes[labels.indexOf(bond)]);
}

export function parametersOf(diagram: Diagram, ranks: readonly number[]): number {
  return sumOf(shapesOf(diagram, ranks).map(elementCount));
}

/** The most terms that a sum of outer products of vectors of these lengths can need. */
export function maxTerms(lengths: readonly number[]): number {
  return elementCount(lengths.toSorted((a, b) => a - b).slice(0, -1));
}

/** Lowers each rank to the most that the factors on its bond can use. No tensor is lost by that. */
export function usableRanks(diagram: Diagram, ranks: readonly number[]): number[] {
  const shapes = shapesOf(diagram, ranks);
  const lowered = diagram.bonds.map((bond, at) => {
    const lengths = diagram.inputs.flatMap((labels, k) =>
      labels.includes(bond) ? [elementCount(shapes[k].filter((_, axis) => labels[axis] !== bond))] : [],
    );
    return Math.min(ranks[at], maxTerms(lengths));
  });
  return lowered.some((rank, at) => rank < ranks[at]) ? usableRanks(diagram, lowered) : lowered;
}

/** A bracket string. An axis of the result whose parts cover more than `shape` is given its size, which crops it. */
export function expressionOf(diagram: Diagram, shape: readonly number[]): string {
  const axes = diagram.output.map((labels, axis) => {
    const group = labels.length === 1 ? labels[0] : `(${labels.join(' ')})`;
    return volume(diagram, labels) > shape[axis] ? `${group} : ${shape[axis]}` : group;
  });
  return `${diagram.inputs.map((labels) => `[${labels.join(', ')}]`).join(', ')} -> [${axes.join(', ')}]`;
}

/** The same data in another shape, without a copy. */
export const viewed = (x: Tensor, shape: readonly number[]): Tensor =>
  isComplexTensor(x) ? tensorOf(x.dtype, x.data, [...shape]) : { data: x.data, shape: [...shape] };

export const flattened = (x: Tensor): Tensor => viewed(x, [elementCount(x.shape)]);

/** The complex conjugate. Unlike `conj`, it leaves real values as they are. */
export function conjugated<T extends Tensor | Traced>(x: T): T {
  return isComplexType((x as Traced).dtype) ? (conj(x) as T) : x;
}

/** The axes in another order. A label that only one of the two lists has is an axis of size 1. */
export function permuted(x: Tensor, from: Labels, to: Labels): Tensor {
  const sizesFor = (labels: Labels): number[] => labels.map((label) => x.shape[from.indexOf(label)] ?? 1);
  const before = from.filter((label) => to.includes(label));
  const after = to.filter((label) => from.includes(label));
  const isInOrder = before.every((label, at) => label === after[at]);
  return viewed(isInOrder ? x : einsum({ inputs: [before], output: after }, viewed(x, sizesFor(before))), sizesFor(to));
}

/** Modes for a tensor that has one axis for each of these modes' labels. */
export const separated = ({ output, sizes }: Modes): Modes => ({ output: singly(output.flat()), sizes });

/** The tensor padded with zeros to the sizes of its parts, with one axis for each group of labels. */
export function arranged(x: Tensor, modes: Modes, groups: readonly Labels[]): Tensor {
  const padding = modes.output.map((labels, axis) => [0, volume(modes, labels) - x.shape[axis]] as const);
  const padded = padding.some(([, after]) => after > 0) ? pad(x, padding) : x;
  const from = modes.output.flat();
  return viewed(
    permuted(viewed(padded, sizesOf(modes, from)), from, groups.flat()),
    groups.map((labels) => volume(modes, labels)),
  );
}

/** The same with one axis for each mode. */
export const byMode = (x: Tensor, modes: Modes): Tensor => arranged(x, modes, singly(modes.output.flat()));

/** The matrix whose rows run over these labels, and whose columns run over all the others. */
export function unfolded(x: Tensor, modes: Modes, rows: Labels): Tensor {
  return arranged(x, modes, [rows, without(modes.output.flat(), rows)]);
}

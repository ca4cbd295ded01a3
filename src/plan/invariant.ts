/**
 * Splits a sliced order in two: the *invariant* subtrees, whose inputs have no sliced label and so give the same tensor
 * in every slice, and the rest. With `b` sliced, `(ij jk) bk` becomes `t = ij jk`, done once, and `t bk` in each slice.
 */
import { type BlockSizes, sliceCount } from './blocks.js';
import { sizeOf } from './labels.js';
import type { Network, Order } from './network.js';
import { numpyPath } from './path.js';

/** A part of an order, as a network of its own with the same labels. */
export interface Subtree {
  /** Its inputs and its result, as tensors of the whole order. */
  readonly operands: readonly number[];
  readonly result: number;
  readonly network: Network;
  readonly path: [number, number][];
}

/** By tensor of an order: whether it is made of constants alone. */
function findInvariant({ inputs, constant }: Network, { steps }: Order): boolean[] {
  const isInvariant = inputs.map((_, input) => constant?.[input] ?? false);
  for (const { operands } of steps) isInvariant.push(operands.every((tensor) => isInvariant[tensor]));
  return isInvariant;
}

/** The steps that make `result`, down to the inputs or to the tensors that are `given`. */
function subtreeOf(network: Network, { steps }: Order, result: number, given: ReadonlySet<number>): Subtree {
  const count = network.inputs.length;
  const members = [result];
  const isMade = (tensor: number): boolean => tensor >= count && !given.has(tensor);
  for (const tensor of members) if (isMade(tensor)) members.push(...steps[tensor - count].operands);
  members.sort((a, b) => a - b);
  const operands = members.filter((tensor) => !isMade(tensor));
  const made = members.filter(isMade);
  const numbers = new Map([...operands, ...made].map((tensor, at) => [tensor, at]));
  const renumbered = made.map((tensor) => ({
    operands: steps[tensor - count].operands.map((operand) => numbers.get(operand) as number),
  }));
  const labelsOf = (tensor: number) => network.inputs[tensor] ?? steps[tensor - count].labels;
  return {
    operands,
    result,
    network: { inputs: operands.map(labelsOf), output: labelsOf(result), sizes: network.sizes },
    path: numpyPath({ steps: renumbered }, operands.length),
  };
}

/** The largest invariant subtrees of one slice's order, and the rest, which takes their results as operands. */
export function splitInvariant(slice: Network, order: Order): { invariant: Subtree[]; rest: Subtree } {
  const isInvariant = findInvariant(slice, order);
  const count = slice.inputs.length;
  const readInSlices = order.steps.flatMap(({ operands }, at) => (isInvariant[count + at] ? [] : operands));
  const tops = readInSlices.filter((tensor) => tensor >= count && isInvariant[tensor]);
  return {
    invariant: tops.map((top) => subtreeOf(slice, order, top, new Set())),
    rest: subtreeOf(slice, order, isInvariant.length - 1, new Set(tops)),
  };
}

/**
 * The multiply-adds of all the slices together, and those of the same order without slicing. A step that is not
 * invariant is repeated for each block of each sliced label that it lacks.
 */
export function countSliced(
  { sizes }: Network,
  slice: Network,
  order: Order,
  blocks: BlockSizes,
): { sliced: number; unsliced: number } {
  const isInvariant = findInvariant(slice, order);
  const labels = [...slice.inputs, ...order.steps.map((step) => step.labels)];
  let sliced = 0;
  let unsliced = 0;
  for (const [at, { operands }] of order.steps.entries()) {
    const loops = new Set(operands.flatMap((tensor) => labels[tensor]));
    const lacked = isInvariant[slice.inputs.length + at] ? [] : [...blocks].filter(([label]) => !loops.has(label));
    const work = sizeOf([...loops], sizes);
    sliced += work * sliceCount(sizes, lacked);
    unsliced += work;
  }
  return { sliced, unsliced };
}

/** Orders as the paths of NumPy and opt_einsum. */
import { EinloomError } from '../base/errors.js';
import { UNLIMITED } from './deadline.js';
import { Forest, problemOf } from './forest.js';
import { searchGreedy } from './greedy.js';
import type { Network, Order } from './network.js';
import { searchOptimal } from './optimal.js';
import { stepsOf } from './steps.js';

/** An entry with more tensors than this is ordered greedily. */
const MAX_EXACT = 10;

/** An order of contraction as NumPy and opt_einsum write it: for each step, the positions of its operands. */
export type ContractionPath = readonly (readonly number[] | 'einsum_path')[];

/**
 * The order that a path describes. Each entry takes tensors out of a list by position, and appends their contraction.
 * The pairs within an entry of more than two are chosen for the fewest multiply-adds.
 */
export function orderFromPath(network: Network, path: ContractionPath): Order {
  if (!Array.isArray(path)) throw new EinloomError('argument', 'A path must be an array, such as [[0, 1], [0, 1]].');
  const forest = new Forest(problemOf(network, 'flops'));
  const list = [...network.inputs.keys()];
  for (const [at, entry] of path.entries()) {
    if (at === 0 && entry === 'einsum_path') continue;
    checkEntry(entry, at, list.length);
    const nodes = [...entry].sort((a, b) => b - a).flatMap((position) => list.splice(position, 1));
    list.push(mergeGroup(forest, nodes));
  }
  if (list.length > 1) {
    throw new EinloomError('argument', `The path leaves ${list.length} tensors, but must contract them all into one.`);
  }
  return { steps: stepsOf(forest, network.output), optimal: false };
}

function checkEntry(entry: unknown, at: number, count: number): asserts entry is number[] {
  const isPosition = (position: number) => Number.isInteger(position) && position >= 0 && position < count;
  if (Array.isArray(entry) && entry.length > 0 && new Set(entry.filter(isPosition)).size === entry.length) return;
  const found = Array.isArray(entry) ? `[${entry.map(String).join(', ')}]` : 'not an array';
  throw new EinloomError(
    'argument',
    `Entry ${at} of the path must list different positions from 0 to ${count - 1}, but is ${found}.`,
  );
}

function mergeGroup(forest: Forest, nodes: number[]): number {
  if (nodes.length <= 2) return forest.mergeAll(nodes);
  const leaves = nodes.map((node) => forest.clusters[node]);
  const group = { ...forest.problem, leaves, leafCosts: leaves.map(() => 0), computed: [] };
  const exact = nodes.length <= MAX_EXACT ? searchOptimal(group, undefined, UNLIMITED) : undefined;
  for (const [a, b] of (exact ?? searchGreedy(group, UNLIMITED)).pairs) nodes.push(forest.merge(nodes[a], nodes[b]));
  return nodes[nodes.length - 1];
}

/**
 * An order as `numpy.einsum_path` gives it: positions in a list from which each pair is removed, and to which its
 * result is appended. A one-operand step is left out, and its result keeps the operand's place.
 */
export function numpyPath(
  { steps }: { steps: readonly { operands: readonly number[] }[] },
  inputCount: number,
): [number, number][] {
  const list = Array.from({ length: inputCount }, (_, input) => input);
  const path: [number, number][] = [];
  steps.forEach(({ operands }, at) => {
    const [first, second] = operands.map((tensor) => list.indexOf(tensor)).sort((a, b) => a - b);
    if (operands.length === 1) list[first] = inputCount + at;
    else {
      path.push([first, second]);
      list.splice(second, 1);
      list.splice(first, 1);
      list.push(inputCount + at);
    }
  });
  return path;
}

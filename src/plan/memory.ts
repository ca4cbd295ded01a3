/**
 * How many elements are alive while a tree runs depth first. At each step the operand that needs more memory beyond its
 * own size is made first, as in Sethi and Ullman's order for registers.
 */
import { assemble, type Forest, problemOf } from './forest.js';
import { sizeOf } from './labels.js';
import type { ContractionStep, Network, Order } from './network.js';
import { forestOf, stepsOf } from './steps.js';

/**
 * The most elements alive at once: the inputs, the output and the intermediates. A sliced tree runs as two kernels,
 * one for its invariant subtrees and one for the rest, and the host holds what passes between them.
 */
export function peakOf({ inputs, output, sizes, runs }: Network, forest: Forest): number {
  const shared = runs ? sharedNodes(forest) : [];
  const isShared = new Set(shared);
  const { peaks } = leanestSequence(forest, isShared);
  const isReadOnce = inputs.map((_, input) => isShared.has(input));
  for (const [at, pair] of forest.pairs.entries()) {
    const isInvariant = runs && forest.clusters[inputs.length + at].constant;
    for (const child of pair) if (isInvariant && child < inputs.length) isReadOnce[child] = true;
  }
  const inputsOf = (once: boolean): number =>
    inputs.reduce((total, labels, input) => total + (isReadOnce[input] === once ? sizeOf(labels, sizes) : 0), 0);
  const passed = shared.reduce((total, node) => total + forest.clusters[node].size, 0);
  const once = inputsOf(true) + shared.reduce((most, node) => Math.max(most, peaks[node]), 0);
  const perSlice = inputsOf(false) + sizeOf(output, sizes) + peaks[peaks.length - 1];
  return 2 * passed + Math.max(once, perSlice);
}

export function peakOfOrder(network: Network, order: Order): number {
  return peakOf(network, forestOf(problemOf(network, 'flops'), order));
}

/** The invariant nodes that are made by a step, and read by one that is not invariant. */
function sharedNodes({ problem, clusters, pairs }: Forest): number[] {
  const count = problem.leaves.length;
  const read = pairs.flatMap((pair, at) => (clusters[count + at].constant ? [] : pair));
  return read.filter((node) => clusters[node].constant && (node >= count || clusters[node].sums));
}

/** The steps of a tree in the sequence that has this peak. An input is summed just before it is needed. */
export function depthFirstSteps(forest: Forest, output: readonly number[]): ContractionStep[] {
  const { children } = leanestSequence(forest, new Set());
  const sorted = assemble(forest.problem, forest.clusters.length - 1, (node) => children[node]);
  const count = forest.problem.leaves.length;
  const sequence = sorted.pairs.flatMap((pair, at) => [...pair.filter((node) => node < count), count + at]);
  return stepsOf(sorted, output, count > 1 ? sequence : [0]);
}

/**
 * By node: the peak of the intermediates while it is made, and its children in the sequence in which to make them.
 * The root and the `shared` nodes are results of a kernel, and do not count. The latter are made in advance.
 */
function leanestSequence({ problem, clusters, pairs }: Forest, shared: ReadonlySet<number>) {
  const count = problem.leaves.length;
  const isIntermediate = (node: number): boolean =>
    node < clusters.length - 1 && !shared.has(node) && (node >= count || clusters[node].sums);
  const held = clusters.map(({ size }, node) => (isIntermediate(node) ? size : 0));
  const peaks = held.slice(0, count);
  const children = problem.leaves.map((): number[] => []);
  const peakFor = (node: number) => (shared.has(node) ? 0 : peaks[node]);
  const peakWhen = (first: number, second: number) => Math.max(peakFor(first), held[first] + peakFor(second));
  for (const [a, b] of pairs) {
    children.push(peakWhen(a, b) <= peakWhen(b, a) ? [a, b] : [b, a]);
    peaks.push(Math.max(Math.min(peakWhen(a, b), peakWhen(b, a)), held[a] + held[b] + held[peaks.length]));
  }
  return { peaks, children };
}

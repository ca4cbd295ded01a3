/** How many elements are alive while a tree runs depth first. */
import { assemble, type Forest, problemOf } from './forest.js';
import { sizeOf } from './labels.js';
import type { Network, Order } from './network.js';
import { forestOf } from './steps.js';

/**
 * The most elements alive at once: all the inputs, the output and the intermediates. The tree runs depth first, and
 * at each step starts with the operand that keeps the peak lower, however the order lists its steps.
 */
export function peakElements(network: Network, order: Order): number {
  return peakOf(network, forestOf(problemOf(network, 'flops'), order));
}

export function peakOf({ inputs, output, sizes }: Network, forest: Forest): number {
  const resident = [...inputs, output].reduce((total, labels) => total + sizeOf(labels, sizes), 0);
  return resident + schedule(forest).peak;
}

/** The same tree, with its steps in the sequence that has this peak. */
export function depthFirst(forest: Forest): Forest {
  const { children } = schedule(forest);
  return assemble(forest.problem, forest.clusters.length - 1, (node) => children[node]);
}

/** The peak of the intermediates alone, and the children of each node in the sequence in which to make them. */
function schedule({ problem, clusters, pairs }: Forest): { peak: number; children: number[][] } {
  const count = problem.leaves.length;
  const root = clusters.length - 1;
  const held = clusters.map(({ size, sums }, node) => (node < root && (node >= count || sums) ? size : 0));
  const peaks = held.slice(0, count);
  const children = problem.leaves.map((): number[] => []);
  const peakWhen = (first: number, second: number) => Math.max(peaks[first], held[first] + peaks[second]);
  for (const [a, b] of pairs) {
    children.push(peakWhen(a, b) <= peakWhen(b, a) ? [a, b] : [b, a]);
    peaks.push(Math.max(Math.min(peakWhen(a, b), peakWhen(b, a)), held[a] + held[b] + held[peaks.length]));
  }
  return { peak: peaks[root], children };
}

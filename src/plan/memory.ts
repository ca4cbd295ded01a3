/**
 * How many elements are alive while a tree runs depth first. At each step the operand that needs more memory beyond its
 * own size is made first, as in Sethi and Ullman's order for registers.
 */
import { assemble, type Forest } from './forest.js';
import { sizeOf } from './labels.js';
import type { Network, Step } from './network.js';
import { stepsOf } from './steps.js';

/**
 * The most elements alive at once: all the inputs, the output and the intermediates. The tree runs depth first, and
 * at each step starts with the operand that keeps the peak lower.
 */
export function peakOf({ inputs, output, sizes }: Network, forest: Forest): number {
  const resident = [...inputs, output].reduce((total, labels) => total + sizeOf(labels, sizes), 0);
  return resident + leanestSequence(forest).peak;
}

/** The steps of a tree in the sequence that has this peak. An input is summed just before it is needed. */
export function depthFirstSteps(forest: Forest, output: readonly number[]): Step[] {
  const { children } = leanestSequence(forest);
  const sorted = assemble(forest.problem, forest.clusters.length - 1, (node) => children[node]);
  const count = forest.problem.leaves.length;
  const sequence = sorted.pairs.flatMap((pair, at) => [...pair.filter((node) => node < count), count + at]);
  return stepsOf(sorted, output, count > 1 ? sequence : [0]);
}

/** The peak of the intermediates alone, and the children of each node in the sequence in which to make them. */
function leanestSequence({ problem, clusters, pairs }: Forest): { peak: number; children: number[][] } {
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

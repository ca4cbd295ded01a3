/** Turns trees into lists of steps, and back. */
import { Forest, type Problem } from './forest.js';
import type { ContractionStep, Order } from './network.js';

/** The steps that make some nodes in turn: by default every node, which puts the one-operand steps first. */
export function stepsOf(
  { problem, clusters, pairs }: Forest,
  output: readonly number[],
  sequence: Iterable<number> = clusters.keys(),
): ContractionStep[] {
  const count = problem.leaves.length;
  const steps: ContractionStep[] = [];
  const tensors = [...clusters.keys()];
  for (const node of sequence) {
    const { labels, work, sums } = clusters[node];
    const isLast = node === clusters.length - 1;
    if (node < count && !sums && !isLast) continue;
    const pair = node < count ? undefined : pairs[node - count];
    const operands: ContractionStep['operands'] = pair ? [tensors[pair[0]], tensors[pair[1]]] : [node];
    tensors[node] = count + steps.length;
    steps.push({ operands, labels: isLast ? output : labels, multiplyAdds: work });
  }
  return steps;
}

/** The tree of an order, costed for a problem whose sizes may differ from those that it was found for. */
export function forestOf(problem: Problem, { steps }: Pick<Order, 'steps'>): Forest {
  const forest = new Forest(problem);
  const nodes = [...problem.leaves.keys()];
  for (const { operands } of steps) {
    nodes.push(operands.length === 1 ? nodes[operands[0]] : forest.merge(nodes[operands[0]], nodes[operands[1]]));
  }
  return forest;
}

/** Turns trees into lists of steps, and back. */
import { Forest, type Problem } from './forest.js';
import type { Order, Step } from './network.js';

export function stepsOf({ problem, clusters, pairs }: Forest, output: readonly number[]): Step[] {
  const count = problem.leaves.length;
  const steps: Step[] = [];
  const tensors: number[] = [];
  clusters.forEach(({ labels, work, sums }, node) => {
    const isLast = node === clusters.length - 1;
    const takesStep = node >= count || sums || isLast;
    tensors.push(takesStep ? count + steps.length : node);
    if (!takesStep) return;
    const pair = node < count ? undefined : pairs[node - count];
    const operands: Step['operands'] = pair ? [tensors[pair[0]], tensors[pair[1]]] : [node];
    steps.push({ operands, labels: isLast ? output : labels, multiplyAdds: work });
  });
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

/** Chooses the search for a network, and lists the steps of the tree that it finds. */
import { type TimeLeft, withDeadline } from './deadline.js';
import { Forest, type Problem, problemOf } from './forest.js';
import { searchGreedy } from './greedy.js';
import type { Network, Order, SearchOptions, Step } from './network.js';
import { searchOptimal } from './optimal.js';

/** Up to here the exact search is over sooner than the greedy one that would bound it. */
const MOST_UNBOUNDED = 7;
const MOST_EXACT = 14;
/** With a budget, the limit is memory: the exact search may hold the labels of every subset. */
const MOST_EXACT_ON_BUDGET = 18;
/** The exact search visits 3^n / 2 splits. It is not begun when even this pace would not see it finish. */
const SPLITS_PER_MS = 1e6;

/** The order of pairwise steps in which to contract a network. */
export function findOrder(network: Network, { objective = 'time', timeBudgetMs }: SearchOptions = {}): Order {
  const [problem, timeLeft] = withDeadline(timeBudgetMs, () => problemOf(network, objective));
  const { forest, optimal } = search(problem, timeLeft, timeBudgetMs === undefined ? MOST_EXACT : MOST_EXACT_ON_BUDGET);
  return { steps: stepsOf(forest, network.output), optimal };
}

function search(problem: Problem, timeLeft: TimeLeft, mostExact: number): { forest: Forest; optimal: boolean } {
  const count = problem.leaves.length;
  if (count <= 2) {
    const forest = new Forest(problem);
    if (count === 2) forest.merge(0, 1);
    return { forest, optimal: true };
  }
  const greedy = count > MOST_UNBOUNDED ? searchGreedy(problem, timeLeft) : undefined;
  const isInReach = count <= mostExact && 3 ** count / 2 / SPLITS_PER_MS < timeLeft();
  const exact = isInReach ? searchOptimal(problem, greedy, timeLeft) : undefined;
  return { forest: exact ?? greedy ?? searchGreedy(problem, timeLeft), optimal: exact !== undefined };
}

function stepsOf({ problem, clusters, pairs }: Forest, output: readonly number[]): Step[] {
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

/**
 * An order as `numpy.einsum_path` gives it: positions in a list from which each pair is removed, and to which its
 * result is appended. A one-operand step is left out, and its result keeps the operand's place.
 */
export function numpyPath({ steps }: Order, inputCount: number): [number, number][] {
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

/**
 * The planner's entry: a network goes in, and an order comes out. This file chooses the search and its effort.
 * A small network gets the exact search (`optimal.ts`). A large one gets a greedy tree (`greedy.ts`) or one from
 * an elimination order (`elimination.ts`), which is then improved for as long as the options or the cost of the
 * contraction warrant (`refine.ts`).
 */

import { EinloomError } from '../base/errors.js';
import { createRandom } from '../base/random.js';
import { type TimeLeft, withDeadline, withReserve } from './deadline.js';
import { hasHyperedges, searchMinFill } from './elimination.js';
import { Forest, type Problem, problemOf } from './forest.js';
import { searchGreedy } from './greedy.js';
import { peakOf } from './memory.js';
import type { Network, Order, SearchOptions } from './network.js';
import { searchOptimal } from './optimal.js';
import { type ContractionPath, orderFromPath } from './path.js';
import { type Ending, refine, unsliced } from './refine.js';
import { stepsOf } from './steps.js';

export { numpyPath, orderFromPath } from './path.js';

/** Up to here the exact search is over sooner than the greedy one that would bound it. */
const MAX_UNBOUNDED = 7;
const MAX_EXACT = 14;
/** When effort is granted, the limit is memory: the exact search may hold the labels of every subset. */
export const MAX_EXACT_ON_BUDGET = 18;
/** The exact search visits 3^n / 2 splits. It is not begun when even this pace would not see it finish. */
const SPLITS_PER_MS = 1e6;
const SPLITS_PER_ITERATION = 20;
/** Enough to give the exact search a tight bound, and a good tree to fall back on. */
const ITERATIONS_BEFORE_EXACT = 100_000;
/** A tree that needs this many times the memory that there is, after a few rounds, is going to be sliced. */
export const HOPELESS_EXCESS = 16;
const ITERATIONS_PER_LEAF_TO_TELL = 3000;

interface SearchResult {
  readonly forest: Forest;
  readonly optimal: boolean;
  readonly iterations: number;
}

/**
 * The order of pairwise steps in which to contract a network. If that is going to need slicing to fit in `maxElements`,
 * the search ends early, and leaves the rest of its effort to `sliceOrder`.
 */
export function findOrder(network: Network, options: SearchOptions = {}, maxElements = Infinity): Order {
  for (const name of ['timeBudgetMs', 'iterations'] as const) {
    const value = options[name] ?? 0;
    if (!(typeof value === 'number' && value >= 0)) {
      throw new EinloomError('argument', `The option ${name} must be a number, 0 or more, but is ${String(value)}.`);
    }
  }
  const [problem, timeLeft] = withDeadline(options.timeBudgetMs, () => problemOf(network, options.objective ?? 'time'));
  const isOver = maxElements < Infinity ? needsSlicing(network, maxElements) : undefined;
  const { forest, optimal, iterations } =
    problem.leaves.length <= MAX_EXACT
      ? searchSmall(problem, timeLeft)
      : searchLarge(problem, options, timeLeft, isOver);
  return { steps: stepsOf(forest, network.output), optimal, iterations };
}

/** A planner for one contraction of `count` operands. One that is empty has become a fill by the time it is ordered. */
export function followPath(path: ContractionPath, count: number): (network: Network) => Order {
  return (network) => (network.inputs.length === count ? orderFromPath(network, path) : findOrder(network));
}

/** What identifies a network in a compiled program, where labels are numbered anew and those of size 1 are gone. */
function wiringOf({ inputs, output, sizes }: Network): string {
  const numbers = new Map<number, number>();
  const numberOf = (label: number) => numbers.get(label) ?? numbers.set(label, numbers.size).size - 1;
  return [...inputs, output].map((labels) => labels.filter((label) => sizes[label] > 1).map(numberOf)).join(' ');
}

/** A planner for several contractions, each with a path of its own. */
export function followPaths(
  known: readonly { network: Network; path: ContractionPath }[],
): (network: Network) => Order {
  if (known.length === 1) return followPath(known[0].path, known[0].network.inputs.length);
  const paths = new Map(known.map(({ network, path }) => [wiringOf(network), path]));
  return (network) => {
    const path = paths.get(wiringOf(network));
    return path ? orderFromPath(network, path) : findOrder(network);
  };
}

function searchSmall(problem: Problem, timeLeft: TimeLeft): SearchResult {
  const count = problem.leaves.length;
  if (count <= 2) {
    const forest = new Forest(problem);
    if (count === 2) forest.merge(0, 1);
    return { forest, optimal: true, iterations: 0 };
  }
  const greedy = count > MAX_UNBOUNDED ? searchGreedy(problem, timeLeft) : undefined;
  const exact = splitsOf(problem) / SPLITS_PER_MS < timeLeft() ? searchOptimal(problem, greedy, timeLeft) : undefined;
  return { forest: exact ?? greedy ?? searchGreedy(problem, timeLeft), optimal: exact !== undefined, iterations: 0 };
}

function searchLarge(
  problem: Problem,
  options: SearchOptions,
  timeLeft: TimeLeft,
  isOver: Ending['isOver'],
): SearchResult {
  const granted = grantedIterations(options);
  // Annealing builds trees between looks at the clock, which takes less time than the greedy searches do.
  const [greedy, timeToRefine] = withReserve(timeLeft, () => searchGreedy(problem, timeLeft));
  const random = createRandom(options.seed ?? 0);
  const eliminated = hasHyperedges(problem) ? searchMinFill(problem, greedy.cost, random, timeToRefine) : undefined;
  const exactIterations = Math.ceil(splitsOf(problem) / SPLITS_PER_ITERATION);
  const isInReach =
    problem.leaves.length <= MAX_EXACT_ON_BUDGET &&
    exactIterations <= (granted ?? 0) &&
    splitsOf(problem) / SPLITS_PER_MS < timeLeft();
  const ending = isInReach ? { limit: ITERATIONS_BEFORE_EXACT } : { limit: granted, isOver };
  const { best, iterations } = refine(unsliced(eliminated ?? greedy), { random, timeLeft: timeToRefine }, ending);
  const exact = isInReach && searchOptimal(problem, best.forest, timeLeft);
  if (exact) return { forest: exact, optimal: true, iterations: exactIterations };
  return { forest: best.forest, optimal: false, iterations };
}

/** A tree that is too large gets the default effort to shrink, and one that is far too large only a few rounds. */
function needsSlicing(network: Network, maxElements: number): Ending['isOver'] {
  return (best, iterations, isPastDefault) => {
    const excess = peakOf(network, best) / maxElements;
    const isHopeless = excess > HOPELESS_EXCESS && iterations > ITERATIONS_PER_LEAF_TO_TELL * network.inputs.length;
    return isHopeless || (excess > 1 && isPastDefault);
  };
}

function splitsOf({ leaves }: Problem): number {
  return 3 ** leaves.length / 2;
}

/** Undefined when the options set no end to the search. */
export function grantedIterations({
  timeBudgetMs = Infinity,
  iterations = Infinity,
}: SearchOptions): number | undefined {
  return Math.min(timeBudgetMs, iterations) < Infinity ? iterations : undefined;
}

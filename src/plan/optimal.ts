/**
 * The exact search: dynamic programming over subsets of the leaves, held as bit masks. The best tree of a subset is the
 * cheapest of its splits in two, with the best tree of each side:
 *     cost(abc) = min(cost(ab) + step(ab, c), cost(ac) + step(ac, b), cost(bc) + step(bc, a))
 * Outer products are included. A known tree gives a bound, and subsets that cost more are dropped, as in Pfeifer,
 * Haegeman and Verstraete, "Faster identification of optimal contraction sequences for tensor networks" (2014).
 */
import type { TimeLeft } from './deadline.js';
import { Forest, type Problem, pairCost } from './forest.js';
import { bundleLabels, type Cluster, join } from './labels.js';

const SUBSETS_PER_CLOCK_READING = 16;

interface SubsetTables {
  readonly problem: Problem;
  /** The least cost of each subset; infinite when it can be no part of a tree under the bound. */
  readonly costs: Float64Array;
  /** One side of the split that has this cost; 0 for a leaf and for a computed subset. */
  readonly splits: Int32Array;
  /**
   * The product of the sizes of the labels summed inside each subset. A step loops over its result and over the labels
   * that it sums, so three of these give the multiply-adds of any split without a look at its labels.
   */
  readonly summed: Float64Array;
  readonly clusters: (Cluster | undefined)[];
  /** Whether the multiply-adds of some step were too many for a double. */
  overflowed: boolean;
}

/** The best tree of all, which is `known` if none beats that. Undefined if time, or the range of a double, runs out. */
export function searchOptimal(problem: Problem, known: Forest | undefined, timeLeft: TimeLeft): Forest | undefined {
  const tables = initialTables(problem);
  const all = tables.costs.length - 1;
  const bound = known?.cost ?? Infinity;
  for (let subset = 3; subset <= all; subset++) {
    if (subset % SUBSETS_PER_CLOCK_READING === 3 && timeLeft() <= 0) return undefined;
    if (tables.costs[subset] === Infinity) solve(tables, subset, bound);
  }
  if (tables.overflowed) return undefined;
  if (tables.costs[all] === Infinity) return bound < Infinity ? known : undefined;
  const forest = new Forest(problem);
  build(forest, tables.splits, all);
  return forest;
}

function maskOf(members: readonly number[]): number {
  return members.reduce((mask, member) => mask | (1 << member), 0);
}

function initialTables(original: Problem): SubsetTables {
  const [table, leaves] = bundleLabels(original.table, original.leaves);
  const count = 1 << leaves.length;
  const tables: SubsetTables = {
    problem: { ...original, table, leaves },
    costs: new Float64Array(count).fill(Infinity),
    splits: new Int32Array(count),
    summed: new Float64Array(count).fill(1),
    clusters: new Array(count).fill(undefined),
    overflowed: false,
  };
  leaves.forEach((cluster, at) => {
    tables.clusters[1 << at] = cluster;
    tables.costs[1 << at] = original.leafCosts[at];
  });
  for (const set of original.computed) {
    let subset = 1 << set[0];
    for (const member of set.slice(1)) {
      describe(tables, subset, 1 << member);
      subset |= 1 << member;
    }
    tables.costs[subset] = 0;
  }
  return tables;
}

/** Finds the labels of a subset from any one split of it. */
function describe(tables: SubsetTables, left: number, right: number): Cluster {
  const { problem, clusters, summed } = tables;
  const cluster = join(problem.table, clusters[left] as Cluster, clusters[right] as Cluster);
  summed[left | right] = summed[left] * summed[right] * (cluster.work / cluster.size);
  clusters[left | right] = cluster;
  return cluster;
}

/** The next split of `subset` after `left` whose sides cost less than `limit` together, or 0. */
function nextSplit(costs: Float64Array, subset: number, left: number, limit: number): number {
  // The lowest leaf stays on the right, so that each split comes up once.
  const movable = subset & (subset - 1);
  let next = (left - 1) & movable;
  while (next > 0 && costs[next] + costs[subset ^ next] >= limit) next = (next - 1) & movable;
  return next;
}

/** Finds the best split of a subset, once all the smaller ones have theirs. */
function solve(tables: SubsetTables, subset: number, bound: number): void {
  const { problem, costs, splits, summed, clusters } = tables;
  let left = nextSplit(costs, subset, 0, bound);
  if (left === 0) return;
  const result = describe(tables, left, subset ^ left);
  // An output with both a window and its part has elements that no multiply-add reaches, so its size bounds nothing.
  const leastToTouch = subset === costs.length - 1 ? 0 : result.size * problem.model.leastPerElement(result.constant);
  const perMultiplyAdd = problem.model.leastPerMultiplyAdd(result.constant);
  const volume = result.size * summed[subset];
  if (!(volume < Infinity)) tables.overflowed = true;
  // Any result but the last is read again, which comes out of the bound as well.
  let best = bound - leastToTouch;
  for (; left > 0 && leastToTouch < best; left = nextSplit(costs, subset, left, best - leastToTouch)) {
    const right = subset ^ left;
    const below = costs[left] + costs[right];
    const work = volume / (summed[left] * summed[right]);
    if (below + work * perMultiplyAdd >= best) continue;
    const cost = below + pairCost(problem, clusters[right] as Cluster, clusters[left] as Cluster, result, work);
    if (cost < best) {
      best = cost;
      costs[subset] = cost;
      splits[subset] = left;
    }
  }
  if (splits[subset] === 0) clusters[subset] = undefined;
}

/** Adds the best tree of a subset to the forest, and gives its root. */
function build(forest: Forest, splits: Int32Array, subset: number): number {
  const left = splits[subset];
  if (left > 0) return forest.merge(build(forest, splits, subset ^ left), build(forest, splits, left));
  const inside = forest.problem.computed.filter((set) => (maskOf(set) & ~subset) === 0);
  const member = 31 - Math.clz32(subset);
  return inside.length > 0 ? forest.mergeComputed(inside)[member] : member;
}

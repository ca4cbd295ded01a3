/**
 * Trees from an elimination order, as in inference on graphical models, where one label is on many tensors and a
 * greedy choice of pairs sees too little. Labels are the vertices of a graph, and are neighbors when a tensor has both.
 * To eliminate a label is to multiply all the tensors that have it, which joins its neighbors to one another. The new
 * edges are its *fill*, and the min-fill rule takes the label with the least:
 *     in `ab,bc,cd,da,ae->`, e has no fill and goes first. Each of the others would then add one edge.
 * An edge counts by the logarithms of its labels' sizes. See Kjaerulff, "Triangulation of graphs: algorithms giving
 * small total state space" (1990), and Dechter, "Bucket elimination: a unifying framework for reasoning" (1999).
 */
import type { TimeLeft } from './deadline.js';
import { Forest, isPlain, type Problem } from './forest.js';
import { mergeSmallestFirst } from './greedy.js';
import { PriorityQueue, type Ranked } from './priority-queue.js';

/** A label's weight is a whole number, so that equal fills tie exactly: this many for each doubling of its size. */
const WEIGHT_PER_BIT = 4;
/** Each label's fill is multiplied by a random factor of its own, of up to 1 plus this. */
const MAX_NOISE = 0.5;
/** An order is given up at a tensor of this size, which no machine will make. Its time grows with the cube of the rank. */
const MAX_SIZE = 2 ** 100;

/** The graph of the labels, with the fill of each kept up to date. */
class LabelGraph {
  readonly neighbors: Set<number>[];
  readonly fills: Float64Array;
  /** By label: the total weight of its neighbors. */
  readonly degrees: Float64Array;
  /** The labels whose fill may have changed since this was last cleared. */
  readonly changed = new Set<number>();
  private readonly weights: readonly number[];

  constructor(sizes: readonly number[]) {
    this.weights = sizes.map((size) => Math.round(WEIGHT_PER_BIT * Math.log2(size)));
    this.neighbors = sizes.map(() => new Set());
    this.fills = new Float64Array(sizes.length);
    this.degrees = new Float64Array(sizes.length);
  }

  joinAll(labels: readonly number[]): void {
    for (const [at, a] of labels.entries()) {
      this.changed.add(a);
      for (let other = 0; other < at; other++) if (!this.neighbors[a].has(labels[other])) this.join(a, labels[other]);
    }
  }

  eliminate(label: number): void {
    const { neighbors, fills, degrees, weights } = this;
    this.joinAll([...neighbors[label]]);
    for (const other of neighbors[label]) {
      // Of the pairs with `label` among the neighbors of `other`, those outside the clique were fill.
      const outside = degrees[other] - weights[label] - (degrees[label] - weights[other]);
      fills[other] -= weights[label] * outside;
      degrees[other] -= weights[label];
      neighbors[other].delete(label);
    }
  }

  private join(a: number, b: number): void {
    const { neighbors, fills, degrees, weights } = this;
    const fewer = neighbors[a].size < neighbors[b].size ? a : b;
    const others = neighbors[fewer === a ? b : a];
    let common = 0;
    for (const label of neighbors[fewer]) {
      if (!others.has(label)) continue;
      common += weights[label];
      fills[label] -= weights[a] * weights[b];
      this.changed.add(label);
    }
    fills[a] += weights[b] * (degrees[a] - common);
    fills[b] += weights[a] * (degrees[b] - common);
    degrees[a] += weights[b];
    degrees[b] += weights[a];
    neighbors[a].add(b);
    neighbors[b].add(a);
  }
}

/** Whether a plain network has a summed label on over two tensors. Without one, to eliminate is to contract a pair. */
export function hasHyperedges(problem: Problem): boolean {
  return isPlain(problem) && summedLabels(problem).some((label) => problem.table.uses[label] > 2);
}

function summedLabels({ table, leaves }: Problem): number[] {
  const inside = table.sizes.map(() => 0);
  for (const { labels } of leaves) for (const label of labels) inside[label]++;
  return [...inside.keys()].filter((label) => inside[label] === table.uses[label] && table.sizes[label] > 1);
}

/** The summed labels in min-fill order. Undefined when out of time, or at a tensor of over `maxSize` elements. */
export function minFillOrder(
  problem: Problem,
  maxSize: number,
  random: () => number,
  timeLeft: TimeLeft,
): number[] | undefined {
  const { sizes } = problem.table;
  const graph = new LabelGraph(sizes);
  for (const { labels } of problem.leaves) graph.joinAll(labels.filter((label) => sizes[label] > 1));
  const noise = MAX_NOISE * random();
  const draws = sizes.map(random);
  // The draw also breaks ties, since fills are whole numbers.
  const scoreOf = (label: number): number => graph.fills[label] * (1 + noise * draws[label]) + draws[label];
  const left = new Set(summedLabels(problem));
  const queue = new PriorityQueue<Ranked>();
  const order: number[] = [];
  while (left.size > 0) {
    for (const label of graph.changed) if (left.has(label)) queue.push({ score: scoreOf(label), node: label });
    graph.changed.clear();
    const { score, node: label } = queue.pop() as Ranked;
    if (!left.has(label) || score !== scoreOf(label)) continue;
    if (graph.degrees[label] > WEIGHT_PER_BIT * Math.log2(maxSize) || timeLeft() <= 0) return undefined;
    left.delete(label);
    graph.eliminate(label);
    order.push(label);
  }
  return order;
}

/** The tree of a min-fill order, with ties broken at random. Undefined if it costs `bound` or more, or time runs out. */
export function searchMinFill(
  problem: Problem,
  bound: number,
  random: () => number,
  timeLeft: TimeLeft,
): Forest | undefined {
  const maxSize = Math.min(MAX_SIZE, bound / problem.model.leastPerMultiplyAdd(true));
  const order = minFillOrder(problem, maxSize, random, timeLeft);
  if (!order) return undefined;
  const forest = new Forest(problem);
  const holders = problem.table.sizes.map((): number[] => []);
  const add = (node: number): void => {
    for (const label of forest.clusters[node].labels) holders[label].push(node);
  };
  forest.roots().forEach(add);
  for (const label of order) {
    const bucket = holders[label].filter((node) => forest.isRoot[node]);
    if (bucket.length < 2) continue;
    if (!mergeSmallestFirst(forest, bucket, timeLeft)) return undefined;
    add(forest.clusters.length - 1);
  }
  return mergeSmallestFirst(forest, forest.roots(), timeLeft) && forest.cost < bound ? forest : undefined;
}

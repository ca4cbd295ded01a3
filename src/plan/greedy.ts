/**
 * The greedy search: of all pairs of tensors that share a label, it contracts the one with the lowest score, until
 * one tensor is left. With the score "size of the result less the sizes of the operands" this is the `greedy` of
 * opt_einsum, and with noise in the score the randomized search of Gray and Kourtis, "Hyper-optimized tensor network
 * contraction" (2021).
 *
 * For `ij,jk,k->i` with i = k = 10 and j = 2, the pair (ij, jk) scores 100 - 40.
 * The pair (jk, k) scores 2 - 30, and so goes first.
 */

import { HUGE } from './cost.js';
import type { TimeLeft } from './deadline.js';
import { Forest, type Problem } from './forest.js';
import { type Cluster, contacts, join } from './labels.js';
import { PriorityQueue, type Ranked } from './priority-queue.js';

/** Ranks a pair by the sizes of its result and of its operands together, its multiply-adds and its larger operand. */
export type Score = (result: number, operands: number, work: number, larger: number) => number;

/** No one score suits every network: the first two suit lattices and circuits, the others uneven sizes. */
const SCORES: readonly Score[] = [
  (result, operands) => result - operands,
  (result, operands) => result / operands,
  (result) => result,
  (_result, _operands, work) => work,
];

/** A label on thousands of tensors would make millions of pairs, so each tensor meets only a few of the others. */
const PARTNERS_PER_LABEL = 6;
/** A randomized score weighs the operands by between this and its reciprocal. */
const MAX_OPERAND_WEIGHT = 4;

interface RankedPair extends Ranked {
  readonly partner: number;
}

/**
 * A noisy score, with its own weight for the operands. It simplifies first: absorptions, which make nothing larger
 * and take at most `negligible` multiply-adds, come before all else, the cheapest first.
 */
export function randomScore(random: () => number, negligible: number): Score {
  const weight = MAX_OPERAND_WEIGHT ** (2 * random() - 1);
  const noise = random();
  return (result, operands, work, larger) =>
    result <= larger && work <= negligible ? -HUGE / work : (result - weight * operands) * (1 + noise * random());
}

/** The best tree over all the scores. Out of time, it still returns a valid one. */
export function searchGreedy(problem: Problem, timeLeft: TimeLeft): Forest {
  let best: Forest | undefined;
  for (const score of SCORES) {
    const forest = new Forest(problem);
    forest.mergeComputed(problem.computed);
    const finished = timeLeft() > 0 && growGreedily(forest, score, best?.cost ?? Infinity, timeLeft);
    if (finished && (!best || forest.cost < best.cost)) best = forest;
    best ??= finishInOrder(forest);
    if (timeLeft() <= 0) break;
  }
  return best as Forest;
}

/** Merges all the trees of a forest. Gives up, returning false, when out of time or when one costs more than `bound`. */
export function growGreedily(forest: Forest, score: Score, bound: number, timeLeft: TimeLeft): boolean {
  const neighbors = new Neighbors(forest, score);
  const queue = new PriorityQueue<RankedPair>();
  const offer = (node: number) => {
    const candidate = neighbors.bestPartner(node);
    if (candidate) queue.push(candidate);
  };
  for (const node of forest.roots()) {
    if (timeLeft() <= 0) return false;
    neighbors.add(node);
    offer(node);
  }
  for (let next = queue.pop(); next; next = queue.pop()) {
    const { node, partner } = next;
    if (!forest.isRoot[node]) continue;
    if (timeLeft() <= 0) return false;
    if (!forest.isRoot[partner]) {
      offer(node);
      continue;
    }
    const merged = forest.merge(partner, node);
    if (forest.cost > bound) return false;
    neighbors.remove(node);
    neighbors.remove(partner);
    neighbors.add(merged);
    offer(merged);
  }
  // What is left are the parts of the network that share no label.
  return mergeSmallestFirst(forest, forest.roots(), timeLeft);
}

/** Merges some roots into one, always the two smallest. False when time runs out. */
export function mergeSmallestFirst(forest: Forest, roots: readonly number[], timeLeft: TimeLeft): boolean {
  const queue = new PriorityQueue<Ranked>();
  const offer = (node: number) => queue.push({ score: forest.clusters[node].size, node });
  roots.forEach(offer);
  for (let a = queue.pop(), b = queue.pop(); a && b; a = queue.pop(), b = queue.pop()) {
    if (timeLeft() <= 0) return false;
    offer(forest.merge(a.node, b.node));
  }
  return true;
}

/** Finishes without a search, in the order of the inputs, since people tend to write neighbors side by side. */
function finishInOrder(forest: Forest): Forest {
  const { pairs, clusters, problem } = forest;
  const top = [...clusters.keys()];
  for (let at = pairs.length - 1; at >= 0; at--) {
    for (const child of pairs[at]) top[child] = top[problem.leaves.length + at];
  }
  forest.mergeAll([...new Set(top.slice(0, problem.leaves.length))]);
  return forest;
}

/** Which roots of a forest share a label. A pair is scored only from the side of its newer node. */
class Neighbors {
  /** By label: the roots that have it, oldest first. */
  private readonly holders: number[][];
  /** By label: the uses inside the node whose partners are being scored. */
  private readonly counts: Int32Array;
  /** By node: the last query that scored it. */
  private readonly scoredIn: Int32Array;
  private queries = 0;

  constructor(
    private readonly forest: Forest,
    private readonly score: Score,
  ) {
    const { table, leaves } = forest.problem;
    this.holders = table.sizes.map(() => []);
    this.counts = new Int32Array(table.sizes.length);
    this.scoredIn = new Int32Array(2 * leaves.length);
  }

  add(node: number): void {
    for (const label of this.contactsOf(node)) this.holders[label].push(node);
  }

  remove(node: number): void {
    for (const label of this.contactsOf(node)) {
      const holders = this.holders[label];
      holders.splice(position(holders, node), 1);
    }
  }

  bestPartner(node: number): RankedPair | undefined {
    const { clusters } = this.forest;
    const { labels, counts } = clusters[node];
    const query = ++this.queries;
    let best: RankedPair | undefined;
    for (let at = 0; at < labels.length; at++) this.counts[labels[at]] = counts[at];
    for (const label of this.contactsOf(node)) {
      const holders = this.holders[label];
      const end = position(holders, node);
      for (let at = Math.max(0, end - PARTNERS_PER_LABEL); at < end; at++) {
        const partner = holders[at];
        if (this.scoredIn[partner] === query) continue;
        this.scoredIn[partner] = query;
        const score = this.scorePair(clusters[node], clusters[partner]);
        if (!best || score < best.score) best = { score, node, partner };
      }
    }
    for (const label of labels) this.counts[label] = 0;
    return best;
  }

  private contactsOf(node: number): readonly number[] {
    return contacts(this.forest.problem.table, this.forest.clusters[node]);
  }

  /** Without windows this walks only the partner's labels, so a tensor with many neighbors is not walked for each. */
  private scorePair(own: Cluster, partner: Cluster): number {
    const { table } = this.forest.problem;
    const operands = Math.min(own.size + partner.size, HUGE);
    const larger = Math.max(own.size, partner.size);
    if (own.folded.length + partner.folded.length > 0) {
      const { size, work } = join(table, own, partner);
      return this.score(Math.min(size, HUGE), operands, work, larger);
    }
    let added = 1;
    let summed = 1;
    for (let at = 0; at < partner.labels.length; at++) {
      const label = partner.labels[at];
      if (this.counts[label] === 0) added *= table.sizes[label];
      else if (this.counts[label] + partner.counts[at] === table.uses[label]) summed *= table.sizes[label];
    }
    const work = own.size * added;
    return this.score(work < HUGE ? work / summed : HUGE, operands, work, larger);
  }
}

/** Where a node is in an ascending list that has it. */
function position(nodes: readonly number[], node: number): number {
  let low = 0;
  let high = nodes.length - 1;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (nodes[middle] < node) low = middle + 1;
    else high = middle;
  }
  return low;
}

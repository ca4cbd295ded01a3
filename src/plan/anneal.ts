/**
 * Simulated annealing of a tree by rotations, (a b) x -> (a x) b, which change one intermediate and two steps.
 * Labels are bits. The rotated node keeps those of a and x that b or the parent has, which is right for hyperedges
 * and output labels too. Networks with windows or computed sets are not handled.
 */
import type { TimeLeft } from './deadline.js';
import { assemble, type Forest } from './forest.js';

/** Words of bitsets that may be scanned between two looks at the clock. */
const WORDS_PER_CLOCK_READING = 100_000;
/** Exponential variates by quantile: looking one up is cheaper than a logarithm. */
const QUANTILES = 1024;
let variates: Float64Array | undefined;

export interface Cooling {
  readonly moves: number;
  /** A move that makes its two steps e times dearer is taken with probability exp(-1 / temperature). */
  readonly hot: number;
  readonly cold: number;
  /** A change is judged with this many mean steps added to it, so that cheap steps give way to dear ones. */
  readonly slack: number;
  /** Absorptions of at most this many multiply-adds stay as they are, which leaves a smaller tree to anneal. */
  readonly negligible: number;
  /** So do all subtrees whose steps take at most this many each. */
  readonly grain: number;
}

/** The best tree met on the way, or undefined when time runs out. */
export function anneal(start: Forest, cooling: Cooling, random: () => number, timeLeft: TimeLeft): Forest | undefined {
  const { moves, hot, cold, slack } = cooling;
  const tree = new Tree(start, cooling, (random() * 2 ** 32) | 1);
  const count = tree.movable.length;
  if (count === 0) return start;
  const sweeps = Math.ceil(moves / count);
  const sweepsPerReading = Math.ceil(WORDS_PER_CLOCK_READING / (count * (tree.words + 16)));
  const best = tree.children.slice();
  let least = Infinity;
  let cost = tree.cost();
  for (let sweep = 0; sweep < sweeps; sweep++) {
    if (sweep % sweepsPerReading === 0 && timeLeft() <= 0) return undefined;
    const progress = (sweep + 1) / sweeps;
    tree.sweep(1 / (1 / hot + progress * (1 / cold - 1 / hot)), (slack * cost) / count);
    cost = tree.cost();
    if (cost < least) {
      least = cost;
      best.set(tree.children);
    }
  }
  return assemble(start.problem, start.clusters.length - 1, (node) => [best[2 * node], best[2 * node + 1]]);
}

/** By node: whether its subtree stays as it is. An absorption is a step that makes nothing larger. */
function findSettled({ problem, clusters, pairs }: Forest, { negligible, grain }: Cooling): boolean[] {
  const settled = problem.leaves.map(() => true);
  for (const [a, b] of pairs) {
    const { work, size } = clusters[settled.length];
    const isAbsorption = work <= negligible && size <= Math.max(clusters[a].size, clusters[b].size);
    settled.push(settled[a] && settled[b] && (isAbsorption || work <= grain));
  }
  return settled;
}

/** Gives a bit to each label of these nodes. Parallel labels, which join the very same nodes, share one. */
function assignBits({ problem, clusters }: Forest, nodes: number[]): { bits: Map<number, number>; sizes: number[] } {
  const { table } = problem;
  const output = clusters[clusters.length - 1].labels;
  const holders = new Map<number, string>(output.map((label) => [label, 'output']));
  for (const node of nodes) {
    for (const label of clusters[node].labels) holders.set(label, `${holders.get(label) ?? ''} ${node}`);
  }
  const bundles = new Map<string, number>();
  const bits = new Map<number, number>();
  const sizes: number[] = [];
  holders.forEach((key, label) => {
    if (table.sizes[label] === 1) return;
    const bit = bundles.get(key) ?? sizes.push(1) - 1;
    bundles.set(key, bit);
    bits.set(label, bit);
    sizes[bit] *= table.sizes[label];
  });
  return { bits, sizes };
}

class Tree {
  /** The nodes that can be rotated with their parents. */
  readonly movable: Int32Array;
  readonly children: Int32Array;
  readonly words: number;
  private readonly parents: Int32Array;
  private readonly legs: Int32Array;
  private readonly bitSizes: Float64Array;
  private readonly sizes: Float64Array;
  /** By node: the product of the sizes of the labels that its step sums. */
  private readonly summed: Float64Array;
  /** By node: the share of its step's cost that counts, which is small among constants. */
  private readonly weights: Float64Array;
  private readonly charge: number;
  private readonly root: number;

  constructor(
    forest: Forest,
    cooling: Cooling,
    private state: number,
  ) {
    const { problem, clusters, pairs } = forest;
    const settled = findSettled(forest, cooling);
    this.root = clusters.length - 1;
    this.children = new Int32Array(2 * clusters.length);
    this.parents = new Int32Array(clusters.length).fill(this.root);
    pairs.forEach((pair, at) => {
      const node = problem.leaves.length + at;
      this.children.set(pair, 2 * node);
      this.parents[pair[0]] = this.parents[pair[1]] = node;
    });
    const nodes = [...clusters.keys()].filter((node) => !settled[this.parents[node]]);
    const leaves = nodes.filter((node) => settled[node]);
    const { bits, sizes } = assignBits(forest, leaves);
    this.movable = Int32Array.from(nodes.filter((node) => !settled[node] && node !== this.root));
    this.bitSizes = Float64Array.from(sizes);
    this.words = (sizes.length + 31) >> 5;
    this.legs = new Int32Array(this.words * clusters.length);
    for (const node of nodes) {
      for (const label of clusters[node].labels) {
        const bit = bits.get(label);
        if (bit !== undefined) this.legs[node * this.words + (bit >> 5)] |= 1 << bit;
      }
    }
    this.sizes = Float64Array.from(clusters, ({ size }) => size);
    this.summed = Float64Array.from(clusters, ({ work, size }) => work / size);
    this.weights = Float64Array.from(clusters, ({ constant }) => problem.model.leastPerMultiplyAdd(constant));
    this.charge = problem.model.elementCharge;
  }

  cost(): number {
    const { movable } = this;
    let total = this.stepCost(this.root);
    for (let at = 0; at < movable.length; at++) total += this.stepCost(movable[at]);
    return total;
  }

  /** Offers each node one rotation. */
  sweep(temperature: number, floor: number): void {
    variates ??= Float64Array.from({ length: QUANTILES }, (_, at) => -Math.log((at + 0.5) / QUANTILES));
    const { movable } = this;
    let { state } = this;
    for (let at = 0; at < movable.length; at++) {
      // Marsaglia's xorshift.
      state ^= state << 13;
      state ^= state >>> 17;
      state ^= state << 5;
      this.tryRotation(movable[at], state >>> 31, temperature * variates[(state >>> 8) % QUANTILES], floor);
    }
    this.state = state;
  }

  private stepCost(node: number): number {
    return this.weights[node] * this.sizes[node] * (this.summed[node] + this.charge);
  }

  /** Swaps a child of `node` with its sibling, unless the logarithm of the cost would grow by over `tolerance`. */
  private tryRotation(node: number, side: number, tolerance: number, floor: number): void {
    const { children, legs, words, bitSizes, sizes, summed, weights, charge } = this;
    const parent = this.parents[node];
    const slot = children[2 * parent] === node ? 2 * parent + 1 : 2 * parent;
    const x = children[slot];
    const a = children[2 * node + 1 - side];
    const b = children[2 * node + side];
    // Only the labels that a and x share need a look: the two steps sum the same labels between them as before.
    let shared = 1;
    let closed = 1;
    for (let word = 0, inA = a * words, inX = x * words; word < words; word++) {
      let common = legs[inA + word] & legs[inX + word];
      if (common === 0) continue;
      const kept = legs[b * words + word] | legs[parent * words + word];
      for (; common !== 0; common &= common - 1) {
        const lowest = common & -common;
        const size = bitSizes[32 * word + 31 - Math.clz32(lowest)];
        shared *= size;
        if ((kept & lowest) === 0) closed *= size;
      }
    }
    const size = (sizes[a] / closed) * (sizes[x] / shared);
    const closedAbove = (summed[node] * summed[parent]) / closed;
    const weight = Math.max(weights[a], weights[x]);
    const before = floor + this.stepCost(node) + this.stepCost(parent);
    const after = floor + weight * size * (closed + charge) + weights[parent] * sizes[parent] * (closedAbove + charge);
    // A cubic stands in for the exponential.
    if (!(after / before <= 1 + tolerance * (1 + tolerance * (0.5 + tolerance / 6)))) return;
    for (let word = 0; word < words; word++) {
      const inside = legs[a * words + word] | legs[x * words + word];
      legs[node * words + word] = inside & (legs[b * words + word] | legs[parent * words + word]);
    }
    children[2 * node + side] = x;
    children[slot] = b;
    this.parents[x] = node;
    this.parents[b] = parent;
    sizes[node] = size;
    summed[node] = closed;
    summed[parent] = closedAbove;
    weights[node] = weight;
  }
}

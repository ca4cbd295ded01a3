/**
 * Simulated annealing of a contraction tree: a tree goes in, and the cheapest one met on the way comes out.
 *
 * The one move is a rotation, which swaps a child of a node with the node's sibling:
 *     (a b) x  ->  (a x) b
 * It changes one intermediate and two steps, and is judged from those alone. A sweep offers each node one rotation,
 * and the temperature falls from sweep to sweep. The method is that of Kalachev, Panteleev and Yung, "Multi-tensor
 * contraction for XEB verification of quantum circuits" (2021).
 *
 * A node's labels are a bitset, its legs. The rotated node keeps those of a and x that b or the parent has, which is
 * right for hyperedges and output labels too. Networks with windows or computed sets are not handled.
 */
import type { TimeLeft } from './deadline.js';
import { assemble, type Forest } from './forest.js';

/** Words of bitsets that may be scanned between two looks at the clock. */
const WORDS_PER_CLOCK_READING = 100_000;
/** What a move takes apart from scanning bitsets, in the time of scanning a word. */
const WORDS_PER_MOVE = 16;
/** Exponential variates by quantile: looking one up is cheaper than a logarithm. */
const QUANTILES = 1024;
let variates: Float64Array | undefined;

export interface Cooling {
  readonly moves: number;
  /** A move that makes its two steps e times dearer is taken with probability exp(-1 / temperature). */
  readonly startTemperature: number;
  readonly endTemperature: number;
  /** The mean cost of a step, times this, is added to both sides of a move. Cheap steps then give way to dear ones. */
  readonly slack: number;
  /** Absorptions of at most this many multiply-adds stay as they are, which leaves a smaller tree to anneal. */
  readonly negligible: number;
  /** A subtree also stays as it is when each of its steps takes at most this many multiply-adds. */
  readonly frozenWork: number;
}

/** The best tree met on the way, or undefined when time runs out. */
export function anneal(start: Forest, cooling: Cooling, random: () => number, timeLeft: TimeLeft): Forest | undefined {
  const { moves, startTemperature, endTemperature, slack } = cooling;
  const tree = new BitsetTree(start, cooling, (random() * 2 ** 32) | 1);
  const count = tree.movable.length;
  if (count === 0) return start;
  const sweeps = Math.ceil(moves / count);
  const sweepsPerReading = Math.ceil(WORDS_PER_CLOCK_READING / (count * (tree.words + WORDS_PER_MOVE)));
  const best = tree.children.slice();
  let least = Infinity;
  let cost = tree.cost();
  for (let sweep = 0; sweep < sweeps; sweep++) {
    if (sweep % sweepsPerReading === 0 && timeLeft() <= 0) return undefined;
    const progress = (sweep + 1) / sweeps;
    const inverseTemperature = 1 / startTemperature + progress * (1 / endTemperature - 1 / startTemperature);
    tree.sweep(1 / inverseTemperature, (slack * cost) / count);
    cost = tree.cost();
    if (cost < least) {
      least = cost;
      best.set(tree.children);
    }
  }
  return assemble(start.problem, start.clusters.length - 1, (node) => [best[2 * node], best[2 * node + 1]]);
}

/** By node: whether its subtree stays as it is. An absorption is a step that makes nothing larger. */
function findFrozen({ problem, clusters, pairs }: Forest, { negligible, frozenWork }: Cooling): boolean[] {
  const frozen = problem.leaves.map(() => true);
  for (const [a, b] of pairs) {
    const { work, size } = clusters[frozen.length];
    const isAbsorption = work <= negligible && size <= Math.max(clusters[a].size, clusters[b].size);
    frozen.push(frozen[a] && frozen[b] && (isAbsorption || work <= frozenWork));
  }
  return frozen;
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

/** A tree in typed arrays, which rotations change in place. Node n has the children at 2n and 2n + 1. */
class BitsetTree {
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
  /** What an element of a result costs, in multiply-adds. */
  private readonly charge: number;
  private readonly root: number;

  constructor(
    forest: Forest,
    cooling: Cooling,
    private randomState: number,
  ) {
    const { problem, clusters, pairs } = forest;
    const frozen = findFrozen(forest, cooling);
    this.root = clusters.length - 1;
    this.children = new Int32Array(2 * clusters.length);
    this.parents = new Int32Array(clusters.length).fill(this.root);
    pairs.forEach((pair, at) => {
      const node = problem.leaves.length + at;
      this.children.set(pair, 2 * node);
      for (const child of pair) this.parents[child] = node;
    });
    const nodes = [...clusters.keys()].filter((node) => !frozen[this.parents[node]]);
    const leaves = nodes.filter((node) => frozen[node]);
    const { bits, sizes } = assignBits(forest, leaves);
    this.movable = Int32Array.from(nodes.filter((node) => !frozen[node] && node !== this.root));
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
    let state = this.randomState;
    for (let at = 0; at < movable.length; at++) {
      // Marsaglia's xorshift.
      state ^= state << 13;
      state ^= state >>> 17;
      state ^= state << 5;
      this.tryRotation(movable[at], state >>> 31, temperature * variates[(state >>> 8) % QUANTILES], floor);
    }
    this.randomState = state;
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

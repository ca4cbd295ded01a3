/**
 * A contraction tree in typed arrays, for the annealer to change in place. A node's labels are a bitset, its legs.
 *
 * The one change of shape is a rotation, which swaps a child of a node with the node's sibling:
 *     (a b) x  ->  (a x) b
 * It changes one intermediate and two steps, and is judged from those alone. The rotated node keeps those legs of a and
 * x that b or the parent has, which is right for hyperedges and output labels too. Networks with windows or computed
 * sets are not handled.
 */
import type { Forest } from './forest.js';

/** Exponential variates by quantile: looking one up is cheaper than a logarithm. */
const QUANTILES = 1024;
let variates: Float64Array | undefined;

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

export class BitsetTree {
  /** The tops of the frozen subtrees, which stand for them. */
  readonly leaves: Int32Array;
  /** The nodes that can be rotated with their parents. */
  readonly movable: Int32Array;
  readonly root: number;
  /** Node n has the children at 2n and 2n + 1. */
  readonly children: Int32Array;
  /** By label: its bit. A label of size 1, or inside a frozen subtree, has none. */
  readonly bits: ReadonlyMap<number, number>;
  readonly bitSizes: Float64Array;
  /** The length of each node's bitset in `legs`. */
  readonly words: number;
  readonly legs: Int32Array;
  readonly sizes: Float64Array;
  /** By node: the share of its step's cost that counts, which is small among constants. */
  readonly weights: Float64Array;
  readonly parents: Int32Array;
  /** The most elements that the three tensors of a step should have together. Rotations pay for going over. */
  room = Infinity;
  /** By node: the product of the sizes of the labels that its step sums. */
  private readonly summed: Float64Array;
  /** What an element of a result costs, in multiply-adds. */
  private readonly charge: number;

  /** `frozen` says by node whether its subtree stays as it is. */
  constructor(
    forest: Forest,
    frozen: readonly boolean[],
    private randomState: number,
  ) {
    const { problem, clusters, pairs } = forest;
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
    this.leaves = Int32Array.from(leaves);
    this.movable = Int32Array.from(nodes.filter((node) => !frozen[node] && node !== this.root));
    this.bits = bits;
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

  stepCost(node: number): number {
    return this.weights[node] * this.sizes[node] * (this.summed[node] + this.charge);
  }

  /** The elements of a step's operands and result together. */
  footprint(node: number): number {
    const { sizes, children } = this;
    return sizes[node] + sizes[children[2 * node]] + sizes[children[2 * node + 1]];
  }

  /** The bits that either of two nodes has. */
  bitsOf(a: number, b = a): number[] {
    const { legs, words } = this;
    const bits: number[] = [];
    for (let word = 0; word < words; word++) {
      for (let rest = legs[a * words + word] | legs[b * words + word]; rest !== 0; rest &= rest - 1) {
        bits.push(32 * word + 31 - Math.clz32(rest & -rest));
      }
    }
    return bits;
  }

  /** Whether a node has any of the bits in a bitset. */
  hasAny(node: number, bits: Int32Array): boolean {
    const { legs, words } = this;
    for (let word = 0; word < words; word++) if (legs[node * words + word] & bits[word]) return true;
    return false;
  }

  private has(node: number, bit: number): boolean {
    return (this.legs[node * this.words + (bit >> 5)] & (1 << bit)) !== 0;
  }

  /** Changes the size of one of a bit's labels. */
  resize(bit: number, from: number, to: number): void {
    const { sizes, summed, children } = this;
    this.bitSizes[bit] = (this.bitSizes[bit] / from) * to;
    for (const leaf of this.leaves) if (this.has(leaf, bit)) sizes[leaf] = (sizes[leaf] / from) * to;
    for (let at = 0; at <= this.movable.length; at++) {
      const node = at < this.movable.length ? this.movable[at] : this.root;
      if (this.has(node, bit)) sizes[node] = (sizes[node] / from) * to;
      else if (this.has(children[2 * node], bit)) summed[node] = (summed[node] / from) * to;
    }
  }

  /** Offers each node one rotation. `floor` is added to the cost before and after each. */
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
    let ratio = after / before;
    const { room } = this;
    if (room < Infinity) {
      // Going over the room by some factor counts as much as costing that factor more.
      const oldPeak = Math.max(room, sizes[node] + Math.max(sizes[a] + sizes[b], sizes[x] + sizes[parent]));
      const newPeak = Math.max(room, size + Math.max(sizes[a] + sizes[x], sizes[b] + sizes[parent]));
      ratio *= newPeak / oldPeak;
    }
    // A cubic stands in for the exponential.
    if (!(ratio <= 1 + tolerance * (1 + tolerance * (0.5 + tolerance / 6)))) return;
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

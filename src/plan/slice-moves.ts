/**
 * The annealer's moves on the sliced labels of a tree. Most moves first undo a random cut. Then one new cut, or none, is
 * drawn with the Boltzmann weight of its energy:
 *
 *     log(cost of all slices) + penalty * log(1 + excess)
 *
 * The *excess* adds up the steps that do not fit, each as a multiple of the room that there is. So a move swaps one cut
 * for another, adds one that the tree needs, or drops one that it has outgrown. Because a tree may go over the limit for
 * a while, its rotations get the chance to make a cut needless.
 */
import type { BitsetTree } from './bitset-tree.js';
import { type BlockSizes, blockCount, coarserBlock, finerBlock } from './blocks.js';
import type { Problem } from './forest.js';

/** At 1, any cut that halves the excess would pay for itself. Less is enough, as most cuts cost far less than double. */
const PENALTY = 0.6;
/** Cuts change the whole cost, and not two steps of it, so they are drawn at this share of the temperature. */
const TEMPERATURE_SHARE = 0.3;
const UNDO_PROBABILITY = 0.8;
/** A step with less than this share of the cost has no say in the choice of a cut. */
const MIN_COST_SHARE = 1e-3;
/** The steps get at least this share of the memory, whatever the inputs take. */
const MIN_ROOM_SHARE = 1 / 8;
/** What the cuts that a tree still needs are taken to cost, beyond their number. */
const MISFIT_FACTOR = 2;

const excessOf = (elements: number, room: number): number => (elements > room ? elements / room : 0);

export class SliceMoves {
  readonly blocks = new Map<number, number>();
  private slices = 1;
  private readonly steps: Int32Array;
  /** By bit: its labels, of which the one with the largest block is cut next. */
  private readonly labels: number[][];
  /** The bits that have a sliced label, as a bitset. */
  private readonly sliced: Int32Array;
  /** The tensors that are alive throughout a slice: its inputs, and the results of the invariant work. */
  private resident: number[] = [];
  /** By bit: the share of a tensor that its next cut removes, and the factor by which that multiplies the slices. */
  private readonly shrinks: Float64Array;
  private readonly growths: Float64Array;
  /** By bit, for one move: the share of the cost in the steps that have it, and the excess that its cut removes. */
  private readonly costShares: Float64Array;
  private readonly reliefs: Float64Array;
  /** By bit: scratch for `addReliefs`, and otherwise zero. */
  private readonly elements: Float64Array;

  /** `tree` has the sizes of the whole network, and is given those of a slice. */
  constructor(
    private readonly tree: BitsetTree,
    private readonly problem: Problem,
    blocks: BlockSizes,
    private readonly maxElements: number,
    private readonly random: () => number,
  ) {
    const bitCount = tree.bitSizes.length;
    this.steps = Int32Array.from([...tree.movable, tree.root]);
    this.labels = Array.from({ length: bitCount }, () => []);
    for (const [label, bit] of tree.bits) this.labels[bit].push(label);
    this.sliced = new Int32Array(tree.words);
    this.shrinks = new Float64Array(bitCount);
    this.growths = new Float64Array(bitCount);
    this.costShares = new Float64Array(bitCount);
    this.reliefs = new Float64Array(bitCount);
    this.elements = new Float64Array(bitCount);
    for (const bit of this.labels.keys()) this.describe(bit);
    for (const [label, block] of blocks) if (tree.bits.has(label)) this.setBlock(label, block);
    this.findInvariant();
  }

  /** The cost of all the slices, from that of one, with a charge if it does not fit. Exact only below `bound`. */
  totalCost(cost: number, bound: number): number {
    const { tree } = this;
    const total = cost * this.slices;
    if (total >= bound) return total;
    let excess = excessOf(this.residentElements(), this.maxElements);
    for (const node of this.steps) excess = Math.max(excess, excessOf(tree.footprint(node), tree.room));
    return total * Math.max(1, MISFIT_FACTOR * excess);
  }

  move(temperature: number): void {
    const { blocks, random } = this;
    const { sizes } = this.problem.table;
    if (blocks.size > 0 && random() < UNDO_PROBABILITY) {
      const [label, block] = [...blocks][Math.floor(random() * blocks.size)];
      this.setBlock(label, coarserBlock(sizes[label], block));
    }
    const bit = this.drawCut(TEMPERATURE_SHARE * temperature);
    if (bit !== undefined) {
      const [label] = this.labels[bit];
      this.setBlock(label, finerBlock(sizes[label], this.blockOf(label)));
    }
    this.findInvariant();
  }

  /** The least of the energies, each with Gumbel noise, is a draw by their Boltzmann weights. */
  private drawCut(temperature: number): number | undefined {
    const { reliefs, growths, shrinks, costShares, random } = this;
    const energyOf = (overhead: number, excess: number): number =>
      Math.log(overhead) + PENALTY * Math.log1p(Math.max(0, excess)) + temperature * Math.log(-Math.log(random()));
    const excess = this.measure();
    let least = energyOf(1, excess);
    let drawn: number | undefined;
    for (let bit = 0; bit < reliefs.length; bit++) {
      if (reliefs[bit] === 0) continue;
      const energy = energyOf(growths[bit] * (1 - shrinks[bit] * costShares[bit]), excess - reliefs[bit]);
      if (energy < least) {
        least = energy;
        drawn = bit;
      }
    }
    return drawn;
  }

  /** Fills `costShares` and `reliefs`, and gives the excess. */
  private measure(): number {
    const { tree, costShares } = this;
    const total = tree.cost();
    costShares.fill(0);
    this.reliefs.fill(0);
    let excess = this.addReliefs(this.resident, (1 - MIN_ROOM_SHARE) * this.maxElements);
    for (const node of this.steps) {
      const a = tree.children[2 * node];
      const b = tree.children[2 * node + 1];
      const share = tree.stepCost(node) / total;
      if (share >= MIN_COST_SHARE) for (const bit of tree.bitsOf(a, b)) costShares[bit] += share;
      if (tree.footprint(node) > tree.room) excess += this.addReliefs([a, b, node], tree.room);
    }
    return excess;
  }

  /** Gives the excess of some tensors that share `room`, and adds what each cut would take off it to `reliefs`. */
  private addReliefs(nodes: readonly number[], room: number): number {
    const { tree, elements, reliefs, shrinks } = this;
    const total = nodes.reduce((sum, node) => sum + tree.sizes[node], 0);
    const excess = excessOf(total, room);
    if (excess === 0) return 0;
    const bits: number[] = [];
    for (const node of nodes) {
      for (const bit of tree.bitsOf(node)) {
        if (elements[bit] === 0) bits.push(bit);
        elements[bit] += tree.sizes[node];
      }
    }
    for (const bit of bits) {
      reliefs[bit] += excess - excessOf(total - shrinks[bit] * elements[bit], room);
      elements[bit] = 0;
    }
    return excess;
  }

  private blockOf(label: number): number {
    return this.blocks.get(label) ?? this.problem.table.sizes[label];
  }

  private setBlock(label: number, block: number): void {
    const size = this.problem.table.sizes[label];
    const bit = this.tree.bits.get(label) as number;
    const old = this.blockOf(label);
    this.tree.resize(bit, old, block);
    this.slices = (this.slices / blockCount(size, old)) * blockCount(size, block);
    if (block < size) this.blocks.set(label, block);
    else this.blocks.delete(label);
    this.describe(bit);
  }

  /** Brings what is kept for a bit up to date with the blocks of its labels. */
  private describe(bit: number): void {
    const [label] = this.labels[bit].sort((a, b) => this.blockOf(b) - this.blockOf(a));
    const size = this.problem.table.sizes[label];
    const block = this.blockOf(label);
    const finer = finerBlock(size, block);
    this.shrinks[bit] = 1 - finer / block;
    this.growths[bit] = blockCount(size, finer) / blockCount(size, block);
    if (this.labels[bit].some((each) => this.blocks.has(each))) this.sliced[bit >> 5] |= 1 << bit;
    else this.sliced[bit >> 5] &= ~(1 << bit);
  }

  /** Gives the invariant steps their small weights, and the tree the room that their results and the inputs leave. */
  private findInvariant(): void {
    const { tree } = this;
    const { weights, parents } = tree;
    const full = this.problem.model.leastPerMultiplyAdd(false);
    weights.fill(full / this.slices);
    for (const leaf of tree.leaves) {
      if (!tree.hasAny(leaf, this.sliced)) continue;
      for (let node = leaf; weights[node] < full; node = parents[node]) weights[node] = full;
    }
    this.resident = [];
    for (const leaf of tree.leaves) if (weights[parents[leaf]] === full) this.resident.push(leaf);
    // A result of the invariant work is there twice: with the host, and in the kernel of a slice.
    for (const node of tree.movable) {
      if (weights[node] < full && weights[parents[node]] === full) this.resident.push(node, node);
    }
    tree.room = Math.max(this.maxElements - this.residentElements(), MIN_ROOM_SHARE * this.maxElements);
  }

  private residentElements(): number {
    return this.resident.reduce((sum, node) => sum + this.tree.sizes[node], 0);
  }
}

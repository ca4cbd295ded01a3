/**
 * Slices a given tree until it fits in memory, one cut at a time. A cut halves the blocks of a label, and the next is
 * the one with the least overhead for the memory that it frees. This is the greedy slicing of Gray and Kourtis,
 * "Hyper-optimized tensor network contraction" (2021), with the peak of all live tensors as its measure.
 */
import { type BlockSizes, blockCount, blockFor, finerBlock, SMALL_LABEL, sliceOf } from './blocks.js';
import { HUGE } from './cost.js';
import { Forest, problemOf } from './forest.js';
import { sizeOf } from './labels.js';
import { peakOf } from './memory.js';
import type { Network, Objective } from './network.js';

/** Added to each overhead, so that among cuts which cost nothing the one that frees most is taken. */
const MIN_OVERHEAD = 1e-3;
/** The most promising cuts are costed exactly: as many as make trees of this many leaves together. */
const TRIAL_LEAVES = 256;

/** A tree with its slicing. With no blocks, its one slice is the whole network. */
export interface SlicedTree {
  /** For one slice. */
  readonly forest: Forest;
  readonly blocks: BlockSizes;
  /** Of all the slices together. */
  readonly cost: number;
}

interface NetworkSlice extends SlicedTree {
  readonly network: Network;
}

interface LabelCut {
  readonly label: number;
  readonly block: number;
  /** The factor by which it multiplies the cost. */
  readonly overhead: number;
  /** The logarithm of the factor by which it divides the memory. */
  readonly relief: number;
}

const scoreOf = ({ overhead, relief }: LabelCut): number => (Math.max(0, Math.log(overhead)) + MIN_OVERHEAD) / relief;

/** Slices the trees of one network, so that `peakOf` a slice is at most `maxElements`. */
export class Cutter {
  constructor(
    readonly whole: Network,
    private readonly objective: Objective,
    readonly maxElements: number,
  ) {}

  /** The same tree under other blocks. */
  withBlocks({ pairs }: Forest, blocks: BlockSizes): NetworkSlice {
    const network = sliceOf(this.whole, blocks);
    const forest = new Forest(problemOf(network, this.objective));
    for (const [a, b] of pairs) forest.merge(a, b);
    return { network, forest, blocks, cost: forest.cost * (network.runs ?? 1) };
  }

  /** Adds cuts to `blocks` until the tree fits, if any do that. `adapt` may improve the tree after each. */
  fit(tree: Forest, blocks: BlockSizes, adapt?: (forest: Forest) => Forest): SlicedTree | undefined {
    let slice = this.withBlocks(tree, blocks);
    while (!this.fits(slice)) {
      const next = this.afterBestCut(slice);
      if (!next) return undefined;
      const adapted = adapt ? this.withBlocks(adapt(next.forest), next.blocks) : next;
      slice = adapt && this.fits(next) && !this.fits(adapted) ? next : adapted;
    }
    return slice;
  }

  /** Halving overshoots, and later cuts make earlier ones needless: gives each label the fewest blocks that fit. */
  widen(start: SlicedTree): SlicedTree {
    let tree = start;
    for (const [label, block] of start.blocks) {
      const size = this.whole.sizes[label];
      let least = 1;
      let most = blockCount(size, block);
      while (least < most) {
        const count = size <= SMALL_LABEL ? 1 : Math.floor((least + most) / 2);
        const wider = this.withBlock(tree, label, blockFor(size, count));
        if (this.fits(wider)) {
          tree = wider;
          most = count;
        } else least = size <= SMALL_LABEL ? most : count + 1;
      }
    }
    return tree;
  }

  private fits({ network, forest }: NetworkSlice): boolean {
    return peakOf(network, forest) <= this.maxElements;
  }

  private withBlock(tree: SlicedTree, label: number, block: number): NetworkSlice {
    const blocks = new Map(tree.blocks).set(label, block);
    if (block === this.whole.sizes[label]) blocks.delete(label);
    return this.withBlocks(tree.forest, blocks);
  }

  /** The estimate of a cut's overhead does not see which steps are invariant, so the best few are tried. */
  private afterBestCut(slice: NetworkSlice): NetworkSlice | undefined {
    const cuts = this.possibleCuts(slice).sort((a, b) => scoreOf(a) - scoreOf(b));
    const trials = cuts.slice(0, Math.ceil(TRIAL_LEAVES / this.whole.inputs.length)).map((cut) => {
      const next = this.withBlock(slice, cut.label, cut.block);
      return { next, score: scoreOf({ ...cut, overhead: next.cost / slice.cost || cut.overhead }) };
    });
    return trials.sort((a, b) => a.score - b.score)[0]?.next;
  }

  private possibleCuts(slice: NetworkSlice): LabelCut[] {
    const windowed = new Set(this.whole.windows?.flatMap(({ label, parts }) => [label, ...parts]));
    const work = workShares(slice);
    const memory = memoryShares(slice);
    return slice.network.sizes.flatMap((current, label) => {
      if (current === 1 || windowed.has(label) || memory[label] === 0) return [];
      const size = this.whole.sizes[label];
      const block = finerBlock(size, current);
      const shrink = 1 - block / current;
      const overhead = (blockCount(size, block) / blockCount(size, current)) * (1 - shrink * work[label]);
      return { label, block, overhead, relief: -Math.log1p(-shrink * memory[label]) };
    });
  }
}

/** By label: the share of the total weight that lies on the items which have it. */
function shares(labelCount: number, items: readonly (readonly [Iterable<number>, number])[]): Float64Array {
  const capped = (weight: number) => Math.min(weight, HUGE);
  const total = items.reduce((sum, [, weight]) => sum + capped(weight), 0);
  const byLabel = new Float64Array(labelCount);
  for (const [labels, weight] of items) for (const label of labels) byLabel[label] += capped(weight) / total;
  return byLabel;
}

function workShares({ network, forest: { clusters, pairs } }: NetworkSlice): Float64Array {
  const loops = [...network.inputs, ...pairs.map(([a, b]) => new Set([...clusters[a].labels, ...clusters[b].labels]))];
  return shares(
    network.sizes.length,
    clusters.map(({ work, sums }, node) => [loops[node], sums || node >= network.inputs.length ? work : 0]),
  );
}

/**
 * The peak itself is no guide when several moments tie for it, so each intermediate counts by its size squared.
 * The inputs and the output are alive together, and count as one tensor.
 */
function memoryShares({ network: { inputs, output, sizes }, forest }: NetworkSlice): Float64Array {
  const resident = [...inputs, output].map((labels) => ({ labels, size: sizeOf(labels, sizes) }));
  const together = resident.reduce((total, { size }) => total + size, 0);
  return shares(sizes.length, [
    ...resident.map(({ labels, size }) => [labels, size * together] as const),
    ...forest.clusters.slice(inputs.length, -1).map(({ labels, size }) => [labels, size * size] as const),
  ]);
}

/**
 * Slicing: cuts labels into blocks, so that a contraction runs as many small ones, the slices, that each fit in memory.
 * A network, an order and a limit go in, and block sizes come out, with an order for one slice.
 *     `ij,jk->ik` with j = 100 in blocks of 25 is the sum of four products, each of a quarter of both operands.
 * A step that lacks a cut label is repeated in each block of it, and that is the overhead of slicing. Labels are cut one
 * at a time, and the tree is adapted after each, as in Huang et al., "Classical simulation of quantum supremacy
 * circuits" (2020).
 */
import { createRandom } from '../base/random.js';
import { UNLIMITED } from './deadline.js';
import { type Forest, problemOf } from './forest.js';
import { sizeOf } from './labels.js';
import { depthFirstSteps, peakOf } from './memory.js';
import type { Network, Order, SearchOptions } from './network.js';
import { searchOptimal } from './optimal.js';
import { canRefine, defaultIterations, type Effort, reheat, restart } from './refine.js';
import { forestOf, stepsOf } from './steps.js';

/** A label up to this size is cut into single positions. A larger one is halved, to keep inner loops long. */
const SMALL_LABEL = 4;
const MAX_EXACT = 9;
/** Added to each overhead, so that among cuts which cost nothing the one that frees most is taken. */
const MIN_OVERHEAD = 1e-3;
/** Other trees are tried while slicing multiplies the cost by more than this. */
const FAIR_OVERHEAD = 4;
const MAX_RESTARTS = 10;
/** What choosing and making one cut takes, in the time of annealing moves. */
const CUT_MOVES_PER_LEAF = 30;

export interface SlicedOrder {
  /** For one slice of whole blocks. Its steps are depth first, and keep to the limit when run as listed. */
  readonly order: Order;
  /** The block size of each label that is cut. The last block of a label may be shorter. */
  readonly blocks: Map<number, number>;
}

export type SlicingOptions = Pick<SearchOptions, 'objective' | 'seed' | 'iterations'>;

/** One slice: the network with block sizes in place of sizes, and its tree. */
interface Slice {
  readonly network: Network;
  readonly forest: Forest;
}

interface SlicingTask {
  readonly whole: Network;
  readonly maxElements: number;
  /** The same tree for other block sizes. */
  readonly resize: (order: Pick<Order, 'steps'>, sizes: readonly number[]) => Slice;
  readonly effort: Effort;
  /** The allowance for trying other trees, and again for adapting the chosen one. */
  readonly iterations: number;
  readonly expectedCuts: number;
}

/** Slices a network until `peakOf` of a slice is at most `maxElements`. Undefined if no slicing gets there. */
export function sliceOrder(
  network: Network,
  order: Order,
  maxElements: number,
  options: SlicingOptions = {},
): SlicedOrder | undefined {
  const resize: SlicingTask['resize'] = (tree, sizes) => {
    const sliced = { ...network, sizes };
    return { network: sliced, forest: forestOf(problemOf(sliced, options.objective ?? 'time'), tree) };
  };
  const start = resize(order, network.sizes);
  const best = search(
    {
      whole: network,
      maxElements,
      resize,
      effort: { random: createRandom(options.seed ?? 0), timeLeft: UNLIMITED },
      iterations: options.iterations ?? defaultIterations(start.forest),
      expectedCuts: 2 + 2 * Math.log2(Math.max(1, peakOf(network, start.forest) / maxElements)),
    },
    start,
  );
  if (!best) return undefined;
  const blocks = new Map([...best.network.sizes.entries()].filter(([label, block]) => block < network.sizes[label]));
  const steps = depthFirstSteps(best.forest, network.output);
  return { order: { steps, optimal: order.optimal && blocks.size === 0 }, blocks };
}

/** Cuts some trees as they stand, and then the most promising one again, adapting it after each cut. */
function search(task: SlicingTask, start: Slice): Slice | undefined {
  const costOf = (slice?: Slice) => (slice ? totalCost(task, slice) : Infinity);
  let chosen = { start, cut: cutToFit(task, start) };
  const restarts = restartCount(task, start);
  for (let attempt = 0; attempt < restarts && costOf(chosen.cut) > FAIR_OVERHEAD * start.forest.cost; attempt++) {
    const other = { ...start, forest: restart(start.forest, task.iterations / (2 * restarts), task.effort) as Forest };
    const cut = cutToFit(task, other);
    if (costOf(cut) < costOf(chosen.cut)) chosen = { start: other, cut };
  }
  // A tree that adapts is usually the cheaper, but it may also drift towards larger intermediates.
  return [chosen.cut, cutToFit(task, chosen.start, adapter(task))]
    .flatMap((slice) => (slice ? widen(task, slice) : []))
    .sort((a, b) => costOf(a) - costOf(b))[0];
}

/** Trees of much the same cost can differ a thousandfold once they are sliced, so it pays to try several. */
function restartCount({ iterations, expectedCuts }: SlicingTask, { network, forest }: Slice): number {
  const affordable = Math.floor(iterations / (expectedCuts * network.inputs.length * CUT_MOVES_PER_LEAF));
  return network.inputs.length > MAX_EXACT && canRefine(forest) ? Math.min(affordable, MAX_RESTARTS) : 0;
}

function fits({ maxElements }: SlicingTask, { network, forest }: Slice): boolean {
  return peakOf(network, forest) <= maxElements;
}

function totalCost({ whole }: SlicingTask, { network, forest }: Slice): number {
  return network.sizes.reduce((cost, block, label) => cost * Math.ceil(whole.sizes[label] / block), forest.cost);
}

function withBlock(task: SlicingTask, { network, forest }: Slice, label: number, block: number): Slice {
  return task.resize({ steps: stepsOf(forest, network.output) }, network.sizes.with(label, block));
}

/** Re-optimises a tree after a cut. The cuts share one allowance of iterations. */
function adapter({ effort, iterations, expectedCuts }: SlicingTask): (forest: Forest) => Forest {
  const moves = Math.floor(iterations / expectedCuts);
  let left = iterations;
  return (forest) => {
    const { problem } = forest;
    if (problem.leaves.length <= MAX_EXACT) return searchOptimal(problem, forest, UNLIMITED) ?? forest;
    left -= moves;
    const found = moves > 0 && left >= 0 && canRefine(forest) ? reheat(forest, moves, effort) : undefined;
    return found && found.cost < forest.cost ? found : forest;
  };
}

function cutToFit(task: SlicingTask, start: Slice, adapt = (forest: Forest) => forest): Slice | undefined {
  let slice = start;
  while (!fits(task, slice)) {
    const cut = bestCut(task, slice);
    if (!cut) return undefined;
    const next = withBlock(task, slice, cut.label, cut.block);
    const adapted = { ...next, forest: adapt(next.forest) };
    slice = fits(task, next) && !fits(task, adapted) ? next : adapted;
  }
  return slice;
}

/** The cut with the least overhead for the memory that it frees. */
function bestCut({ whole }: SlicingTask, slice: Slice): { label: number; block: number } | undefined {
  const windowed = new Set(whole.windows?.flatMap(({ label, parts }) => [label, ...parts]));
  const work = workShares(slice);
  const memory = memoryShares(slice);
  let best: { label: number; block: number; score: number } | undefined;
  slice.network.sizes.forEach((current, label) => {
    if (current === 1 || windowed.has(label) || memory[label] === 0) return;
    const size = whole.sizes[label];
    const block = size <= SMALL_LABEL ? 1 : evenBlock(size, Math.ceil(current / 2));
    const shrink = 1 - block / current;
    const overhead = (Math.ceil(size / block) / Math.ceil(size / current)) * (1 - shrink * work[label]);
    const score = (Math.max(0, Math.log(overhead)) + MIN_OVERHEAD) / -Math.log1p(-shrink * memory[label]);
    if (!best || score < best.score) best = { label, block, score };
  });
  return best;
}

/** The smallest block that makes no more blocks than `block` does. */
function evenBlock(size: number, block: number): number {
  return Math.ceil(size / Math.ceil(size / block));
}

/** By label: the share of the total weight that lies on the items which have it. */
function shares(labelCount: number, items: readonly (readonly [Iterable<number>, number])[]): Float64Array {
  // Sizes that overflow would make every share NaN.
  const capped = (weight: number) => Math.min(weight, 1e300);
  const total = items.reduce((sum, [, weight]) => sum + capped(weight), 0);
  const byLabel = new Float64Array(labelCount);
  for (const [labels, weight] of items) for (const label of labels) byLabel[label] += capped(weight) / total;
  return byLabel;
}

function workShares({ network, forest: { clusters, pairs } }: Slice): Float64Array {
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
function memoryShares({ network: { inputs, output, sizes }, forest }: Slice): Float64Array {
  const resident = [...inputs, output].map((labels) => ({ labels, size: sizeOf(labels, sizes) }));
  const together = resident.reduce((total, { size }) => total + size, 0);
  return shares(sizes.length, [
    ...resident.map(({ labels, size }) => [labels, size * together] as const),
    ...forest.clusters.slice(inputs.length, -1).map(({ labels, size }) => [labels, size * size] as const),
  ]);
}

/** Halving overshoots, and later cuts make earlier ones needless: gives each label the fewest blocks that fit. */
function widen(task: SlicingTask, start: Slice): Slice {
  let slice = start;
  task.whole.sizes.forEach((size, label) => {
    let most = Math.ceil(size / slice.network.sizes[label]);
    for (let least = 1; least < most; ) {
      const count = size <= SMALL_LABEL ? 1 : Math.floor((least + most) / 2);
      const wider = withBlock(task, slice, label, Math.ceil(size / count));
      if (fits(task, wider)) {
        slice = wider;
        most = count;
      } else least = size <= SMALL_LABEL ? most : count + 1;
    }
  });
  return slice;
}

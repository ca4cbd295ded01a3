/**
 * Slicing: cuts labels into blocks, so that a contraction runs as many small ones, the slices, that each fit in memory.
 * A network, an order and a limit go in, and block sizes come out, with an order for one slice.
 *     `ij,jk->ik` with j = 100 in blocks of 25 is the sum of four products, each of a quarter of both operands.
 * A step that lacks a sliced label is repeated for each block of it, and that is the overhead of slicing. The best tree
 * for the whole network can have an overhead of millions, so the tree and the blocks are searched for together: by the
 * exact search after each cut in a small network, and by annealing both in a large one.
 */
import { createRandom } from '../base/random.js';
import { type BlockSizes, NO_BLOCKS } from './blocks.js';
import { Cutter, type SlicedTree } from './cuts.js';
import { UNLIMITED, withDeadline } from './deadline.js';
import { type Forest, problemOf } from './forest.js';
import { depthFirstSteps } from './memory.js';
import type { Network, Order, SearchOptions } from './network.js';
import { searchOptimal } from './optimal.js';
import { refine } from './refine.js';
import { grantedIterations } from './search.js';
import { forestOf } from './steps.js';

/** Up to this many inputs, the exact search runs after each cut. */
const MAX_EXACT = 9;

export interface SlicedOrder {
  /** For one slice of whole blocks. Its steps are depth first. */
  readonly order: Order;
  readonly blocks: BlockSizes;
}

const bestTreeLike = (forest: Forest): Forest => searchOptimal(forest.problem, forest, UNLIMITED) ?? forest;

/** Slices a network until `peakOf` a slice is at most `maxElements`. Undefined if no slicing gets there. */
export function sliceOrder(
  network: Network,
  start: { order: Order; blocks?: BlockSizes },
  maxElements: number,
  options: SearchOptions = {},
): SlicedOrder | undefined {
  const { objective = 'time', seed = 0 } = options;
  const cutter = new Cutter(network, objective, maxElements);
  const tree = forestOf(problemOf(network, objective), start.order);
  const cut = (adapt?: typeof bestTreeLike) => cutter.fit(tree, start.blocks ?? NO_BLOCKS, adapt);
  const [first, timeLeft] = withDeadline(options.timeBudgetMs, cut);
  if (!first) return undefined;
  // A tree that adapts is usually the cheaper, but it may also drift toward larger intermediates.
  const { best, iterations } =
    network.inputs.length <= MAX_EXACT
      ? { best: cut(bestTreeLike) ?? first, iterations: 0 }
      : refine(first, { random: createRandom(seed), timeLeft, cutter }, { limit: grantedIterations(options) });
  const candidates: SlicedTree[] = [...new Set([first, best])].map((each) => cutter.widen(each));
  const { forest, blocks } = candidates.sort((a, b) => a.cost - b.cost)[0];
  return { order: { steps: depthFirstSteps(forest, network.output), optimal: false, iterations }, blocks };
}

/**
 * Simulated annealing of a contraction tree: a tree goes in, and the cheapest one met on the way comes out.
 * A sweep offers each node one rotation (`bitset-tree.ts`), and the temperature falls from sweep to sweep. Under a limit
 * on memory, the sliced labels change between sweeps too (`slice-moves.ts`). The method is that of Kalachev, Panteleev
 * and Yung, "Multi-tensor contraction for XEB verification of quantum circuits" (2021).
 */
import { BitsetTree } from './bitset-tree.js';
import type { BlockSizes } from './blocks.js';
import type { TimeLeft } from './deadline.js';
import { assemble, type Forest } from './forest.js';
import { SliceMoves } from './slice-moves.js';

/** Words of bitsets that may be scanned between two looks at the clock. */
const WORDS_PER_CLOCK_READING = 100_000;
/** What a move takes apart from scanning bitsets, in the time of scanning a word. */
const WORDS_PER_MOVE = 16;
const SWEEPS_PER_SLICE_MOVE = 2;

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

/** The slicing to start from, and the most elements that a slice may hold. */
export interface SliceBounds {
  readonly blocks: BlockSizes;
  readonly maxElements: number;
}

/** The best tree met on the way, and its slicing under `bounds`. Undefined when time runs out. */
export function anneal(
  start: Forest,
  cooling: Cooling,
  random: () => number,
  timeLeft: TimeLeft,
  bounds?: SliceBounds,
): { forest: Forest; blocks?: BlockSizes } | undefined {
  const { moves, startTemperature, endTemperature, slack } = cooling;
  const tree = new BitsetTree(start, findFrozen(start, cooling, bounds?.blocks), (random() * 2 ** 32) | 1);
  const count = tree.movable.length;
  if (count === 0) return { forest: start, blocks: bounds?.blocks };
  const slicer = bounds && new SliceMoves(tree, start.problem, bounds.blocks, bounds.maxElements, random);
  const sweeps = Math.ceil(moves / count);
  const sweepsPerReading = Math.ceil(WORDS_PER_CLOCK_READING / (count * (tree.words + WORDS_PER_MOVE)));
  const best = { children: tree.children.slice(), blocks: bounds?.blocks, cost: Infinity };
  let cost = tree.cost();
  for (let sweep = 0; sweep < sweeps; sweep++) {
    if (sweep % sweepsPerReading === 0 && timeLeft() <= 0) return undefined;
    const progress = (sweep + 1) / sweeps;
    const temperature = 1 / (1 / startTemperature + progress * (1 / endTemperature - 1 / startTemperature));
    if (sweep % SWEEPS_PER_SLICE_MOVE === 0) slicer?.move(temperature);
    tree.sweep(temperature, (slack * cost) / count);
    cost = tree.cost();
    const total = slicer ? slicer.totalCost(cost, best.cost) : cost;
    if (total < best.cost) {
      best.cost = total;
      best.children.set(tree.children);
      best.blocks = slicer && new Map(slicer.blocks);
    }
  }
  const childrenOf = (node: number) => [best.children[2 * node], best.children[2 * node + 1]];
  return { forest: assemble(start.problem, tree.root, childrenOf), blocks: best.blocks };
}

/**
 * By node: whether its subtree stays as it is. An absorption is a step that makes nothing larger. A step that sums a
 * sliced label is never frozen, so that the label can be made whole again.
 */
function findFrozen(
  { problem, clusters, pairs }: Forest,
  { negligible, frozenWork }: Cooling,
  blocks?: BlockSizes,
): boolean[] {
  const frozen = problem.leaves.map(() => true);
  for (const [a, b] of pairs) {
    const { work, size, labels } = clusters[frozen.length];
    const isAbsorption = work <= negligible && size <= Math.max(clusters[a].size, clusters[b].size);
    const sumsSliced = blocks && clusters[a].labels.some((label) => blocks.has(label) && !labels.includes(label));
    frozen.push(frozen[a] && frozen[b] && !sumsSliced && (isAbsorption || work <= frozenWork));
  }
  return frozen;
}

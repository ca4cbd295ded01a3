/**
 * The search for large networks: a greedy tree goes in, and the best tree of many rounds comes out. The rounds grow in
 * length, and by turns anneal the best tree again (`reheat`), a new greedy one (`restart`) and, for a graphical model, one
 * from a new elimination order (`eliminate`). Each ends with a `polish`. Under a limit on memory the rounds are the same,
 * but every tree comes with its slicing, and costs what all its slices do.
 *
 * Effort is counted in iterations: annealing moves, or other work that takes as long. What a round does depends on the
 * seed and on the rounds before it, never on the budget, and one that is cut short is dropped. So a seed and a count of
 * iterations name a result.
 */
import { anneal, type Cooling } from './anneal.js';
import { NO_BLOCKS } from './blocks.js';
import type { Cutter, SlicedTree } from './cuts.js';
import type { TimeLeft } from './deadline.js';
import { hasHyperedges, searchMinFill } from './elimination.js';
import { Forest, isPlain } from './forest.js';
import { growGreedily, randomScore } from './greedy.js';
import { reconfigure } from './reconfigure.js';

/** The length of the first round, and the factor by which each is longer than the last. */
const FIRST_MOVES_PER_LEAF = 100;
const GROWTH = 1.25;
/** Past this length, more rounds do better than longer ones. */
const MAX_MOVES_PER_LEAF = 50_000;
/** What the rest of a round takes, in the time of moves: building trees, and reconfiguring one subtree. */
const OVERHEAD_PER_LEAF = 300;
const MOVES_PER_SUBTREE = 40_000;
/** With slicing, a round takes about this many times as long. */
const SLICING_SLOWDOWN = 2;
/** A round tries one elimination order for each so many moves for a leaf, up to a most. */
const MOVES_PER_ELIMINATION = 200;
const MAX_ELIMINATIONS = 16;
/** Annealing does not win back more than this factor on a tree from an elimination order. */
const MAX_START_EXCESS = 1e4;
/** All the absorptions that simplify a network may cost this share of the best tree. */
const NEGLIGIBLE_SHARE = 0.01;
const FROM_GREEDY = { startTemperature: 1, endTemperature: 0.08, slack: 0, frozenWork: 0 };
const POLISH = { startTemperature: 0.05, endTemperature: 0.005, slack: 1, negligible: 0, frozenWork: 0 };
/** A reheated tree starts up to this many times colder than a new one. */
const REHEAT_RANGE = 8;
/** It may also have its cheap subtrees frozen: those whose steps cost up to this power of a negligible one. */
const MAX_FROZEN_EXPONENT = 0.7;
/** The share of a round's moves that go into polishing. */
const POLISH_SHARE = 0.1;
/** Polishing does not win back this factor, which a large tree loses when it is cooled too fast. */
const HOPELESS = 4;
/** The most tensors times labels for which bitsets are held. */
const MAX_BITS = 2 ** 29;
/** The pace of annealing, by which the default effort is set. A move scans a bit for each label. */
const MULTIPLY_ADDS_PER_MOVE = 1000;
const MOVES_PER_SECOND = 1e7;
const LABELS_TO_HALVE_PACE = 1500;
/** By default the search ends after this share of a run without a gain, or after these iterations if they are more. */
const PATIENCE_SHARE = 0.2;
const MIN_PATIENCE = 1e6;
/** A round gains when it leaves less than this share of the cost. */
const GAIN = 0.97;

export interface Effort {
  readonly random: () => number;
  readonly timeLeft: TimeLeft;
  /** Present under a limit on memory. */
  readonly cutter?: Cutter;
}

/** When the rounds end. */
export interface Ending {
  /** The most iterations. By default they are in proportion to the cost. */
  readonly limit?: number;
  /** Asked before each round, with the iterations that there would be after it, and whether that is past the default. */
  isOver?(best: Forest, iterations: number, isPastDefault: boolean): boolean;
}

/** Undefined when time runs out. */
type Round = (best: SlicedTree, moves: number, effort: Effort) => SlicedTree | undefined;

export const unsliced = (forest: Forest): SlicedTree => ({ forest, blocks: NO_BLOCKS, cost: forest.cost });

const cheaper = (a: SlicedTree, b: SlicedTree): SlicedTree => (b.cost < a.cost ? b : a);

/** The tree of the whole network. */
const wholeOf = ({ forest, blocks }: SlicedTree, { cutter }: Effort): Forest =>
  cutter && blocks.size > 0 ? cutter.withBlocks(forest, NO_BLOCKS).forest : forest;

/** Whether the annealer handles this network. */
function canRefine({ cost, forest: { problem } }: SlicedTree): boolean {
  return isPlain(problem) && cost < Infinity && problem.leaves.length * problem.table.sizes.length <= MAX_BITS;
}

/** Improves on a tree, and never returns a worse one. */
export function refine(start: SlicedTree, effort: Effort, ending: Ending): { best: SlicedTree; iterations: number } {
  const { problem } = start.forest;
  const count = problem.leaves.length;
  const rounds: Round[] = hasHyperedges(problem) ? [reheat, eliminate, restart] : [reheat, restart];
  // The sliced labels change slowly, so that short rounds are of less use with them.
  const growth = effort.cutter ? GROWTH * GROWTH : GROWTH;
  let best = start;
  let iterations = 0;
  let lastGain = 0;
  for (let round = 0; canRefine(best); round++) {
    const perLeaf = Math.min(FIRST_MOVES_PER_LEAF * growth ** round, MAX_MOVES_PER_LEAF);
    const moves = count * Math.round(perLeaf);
    const next = iterations + (moves + count * OVERHEAD_PER_LEAF) * (effort.cutter ? SLICING_SLOWDOWN : 1);
    const byDefault = defaultIterations(best, lastGain);
    if (next > (ending.limit ?? byDefault) || effort.timeLeft() <= 0) break;
    if (ending.isOver?.(best.forest, next, next > byDefault)) break;
    const found = rounds[round % rounds.length](best, moves, effort);
    if (!found) break;
    if (found.cost < GAIN * best.cost) lastGain = next;
    best = cheaper(best, found);
    iterations = next;
  }
  return { best, iterations };
}

/** The multiply-adds of a step that is too cheap to be worth a search. */
function negligibleFor({ forest: { cost, clusters } }: SlicedTree): number {
  return (NEGLIGIBLE_SHARE * cost) / clusters.length;
}

/** A tree with as many cuts beyond `blocks` as it needs. One that none make fit costs Infinity. */
function fitted(forest: Forest, blocks: SlicedTree['blocks'], { cutter }: Effort): SlicedTree {
  return cutter ? (cutter.fit(forest, blocks) ?? { forest, blocks, cost: Infinity }) : unsliced(forest);
}

function annealed(start: SlicedTree, cooling: Cooling, effort: Effort): SlicedTree | undefined {
  const { random, timeLeft, cutter } = effort;
  const bounds = cutter && { blocks: start.blocks, maxElements: cutter.maxElements };
  const found = anneal(wholeOf(start, effort), cooling, random, timeLeft, bounds);
  return found && fitted(found.forest, found.blocks ?? NO_BLOCKS, effort);
}

/** Anneals a new greedy tree, which may lead to another local minimum than the best one. */
function restart(best: SlicedTree, moves: number, effort: Effort): SlicedTree | undefined {
  const { random, timeLeft } = effort;
  const forest = new Forest(wholeOf(best, effort).problem);
  const negligible = negligibleFor(best);
  if (!growGreedily(forest, randomScore(random, negligible), Infinity, timeLeft)) return undefined;
  if (forest.cost === Infinity) return best;
  const found = annealed(unsliced(forest), { ...FROM_GREEDY, moves: (1 - POLISH_SHARE) * moves, negligible }, effort);
  return found && polish(found, moves, effort);
}

/** Reheats the best of a few trees from elimination orders. */
function eliminate(best: SlicedTree, moves: number, effort: Effort): SlicedTree | undefined {
  const { problem } = wholeOf(best, effort);
  const tries = Math.min(MAX_ELIMINATIONS, Math.ceil(moves / (problem.leaves.length * MOVES_PER_ELIMINATION)));
  let start: Forest | undefined;
  for (let attempt = 0; attempt < tries; attempt++) {
    start =
      searchMinFill(problem, start?.cost ?? MAX_START_EXCESS * best.cost, effort.random, effort.timeLeft) ?? start;
  }
  if (effort.timeLeft() <= 0) return undefined;
  return start ? reheat(fitted(start, NO_BLOCKS, effort), moves, effort) : restart(best, moves, effort);
}

/** Anneals a tree again, from a random temperature, and half the time with its cheap subtrees frozen. */
function reheat(start: SlicedTree, moves: number, effort: Effort): SlicedTree | undefined {
  const { random } = effort;
  const negligible = negligibleFor(start);
  const startTemperature = FROM_GREEDY.startTemperature / REHEAT_RANGE ** random();
  const frozenWork = random() < 0.5 ? 0 : negligible ** (MAX_FROZEN_EXPONENT * random());
  const cooling = { ...FROM_GREEDY, moves: (1 - POLISH_SHARE) * moves, startTemperature, negligible, frozenWork };
  const found = annealed(start, cooling, effort);
  return found && polish(found.cost < HOPELESS * start.cost ? found : start, moves, effort);
}

/** Works on the steps that make up most of the cost, and then by the real model instead of the annealer's proxy. */
function polish(start: SlicedTree, moves: number, effort: Effort): SlicedTree | undefined {
  const found = annealed(start, { ...POLISH, moves: POLISH_SHARE * moves }, effort);
  if (!found) return undefined;
  const better = cheaper(start, found);
  const forest = reconfigure(better.forest, Math.ceil(moves / MOVES_PER_SUBTREE), effort.timeLeft);
  // Reconfiguring is blind to memory, and the cuts that it then needs may cost more than it saved.
  return forest && cheaper(fitted(forest, better.blocks, effort), better);
}

/**
 * The iterations that are worth spending by default: about as long as one run of the contraction, and at most about a
 * second. A search that has stopped gaining since `lastGain` iterations gets only a part of a run more.
 */
function defaultIterations({ cost, forest }: SlicedTree, lastGain: number): number {
  const { table, model } = forest.problem;
  const oneRun = cost / (MULTIPLY_ADDS_PER_MOVE * model.leastPerMultiplyAdd(false));
  const oneSecond = MOVES_PER_SECOND / (1 + table.sizes.length / LABELS_TO_HALVE_PACE);
  return Math.min(oneRun, oneSecond, lastGain + Math.max(MIN_PATIENCE, PATIENCE_SHARE * oneRun));
}

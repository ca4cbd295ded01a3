/**
 * The search for large networks, in rounds of growing length. What a round does depends on the seed and on the rounds
 * before it, never on the budget, and one that is cut short is dropped: so a count of iterations names a result.
 */
import { anneal } from './anneal.js';
import type { TimeLeft } from './deadline.js';
import { Forest } from './forest.js';
import { growGreedily, randomScore } from './greedy.js';
import { reconfigure } from './reconfigure.js';

const FIRST_MOVES_PER_LEAF = 100;
const GROWTH = 1.25;
/** Past this length, more rounds do better than longer ones. */
const MAX_MOVES_PER_LEAF = 50_000;
/** What the rest of a round takes, in the time of moves: building trees, and reconfiguring one subtree. */
const OVERHEAD_PER_LEAF = 300;
const MOVES_PER_SUBTREE = 40_000;
/** All the absorptions that simplify a network may cost this share of the best tree. */
const NEGLIGIBLE_SHARE = 0.01;
const FROM_GREEDY = { hot: 1, cold: 0.08, slack: 0, grain: 0 };
const POLISH = { hot: 0.05, cold: 0.005, slack: 1, negligible: 0, grain: 0 };
const POLISH_SHARE = 0.1;
/** Polishing does not win back this factor, which a large tree loses when it is cooled too fast. */
const HOPELESS = 4;
/** The most tensors times labels for which bitsets are held. */
const MAX_BITS = 2 ** 29;
const MULTIPLY_ADDS_PER_MOVE = 1000;
const MOVES_PER_SECOND = 1e7;
const LABELS_TO_HALVE_PACE = 1500;

export interface Effort {
  readonly random: () => number;
  readonly timeLeft: TimeLeft;
}

export function canRefine({ cost, problem: { table, leaves, computed } }: Forest): boolean {
  const isPlain = table.parts.size + table.scatters.length + computed.length === 0;
  return isPlain && cost < Infinity && leaves.length * table.sizes.length <= MAX_BITS;
}

/** Improves on a tree within `limit` iterations, and never returns a worse one. */
export function refine(start: Forest, effort: Effort, limit?: number): { forest: Forest; iterations: number } {
  const count = start.problem.leaves.length;
  let best = start;
  let iterations = 0;
  for (let round = 0; canRefine(best); round++) {
    const perLeaf = Math.min(FIRST_MOVES_PER_LEAF * GROWTH ** round, MAX_MOVES_PER_LEAF);
    const moves = count * Math.round(perLeaf);
    const next = iterations + moves + count * OVERHEAD_PER_LEAF;
    if (next > (limit ?? defaultIterations(best)) || effort.timeLeft() <= 0) break;
    const found = round % 2 === 0 ? reheat(best, moves, effort) : restart(best, moves, effort);
    if (!found) break;
    if (found.cost < best.cost) best = found;
    iterations = next;
  }
  return { forest: best, iterations };
}

function negligibleFor({ cost, clusters }: Forest): number {
  return (NEGLIGIBLE_SHARE * cost) / clusters.length;
}

/** Anneals a new greedy tree, which may lie in another valley than the best one. Undefined when time runs out. */
export function restart(best: Forest, moves: number, effort: Effort): Forest | undefined {
  const { random, timeLeft } = effort;
  const forest = new Forest(best.problem);
  const negligible = negligibleFor(best);
  if (!growGreedily(forest, randomScore(random, negligible), Infinity, timeLeft)) return undefined;
  if (forest.cost === Infinity) return best;
  const annealed = anneal(forest, { ...FROM_GREEDY, moves: (1 - POLISH_SHARE) * moves, negligible }, random, timeLeft);
  return annealed && polish(annealed, moves, effort);
}

/** Anneals a tree again, from a random temperature, and every other time only above a random grain. */
export function reheat(start: Forest, moves: number, effort: Effort): Forest | undefined {
  const { random, timeLeft } = effort;
  const negligible = negligibleFor(start);
  const hot = FROM_GREEDY.hot / 8 ** random();
  const grain = random() < 0.5 ? 0 : negligible ** (0.7 * random());
  const cooling = { ...FROM_GREEDY, moves: (1 - POLISH_SHARE) * moves, hot, negligible, grain };
  const annealed = anneal(start, cooling, random, timeLeft);
  return annealed && polish(annealed.cost < HOPELESS * start.cost ? annealed : start, moves, effort);
}

/** Works on the steps that make up most of the cost, and then by the real model instead of the annealer's proxy. */
function polish(start: Forest, moves: number, { random, timeLeft }: Effort): Forest | undefined {
  const annealed = anneal(start, { ...POLISH, moves: POLISH_SHARE * moves }, random, timeLeft);
  const better = annealed && annealed.cost < start.cost ? annealed : start;
  return annealed && reconfigure(better, Math.ceil(moves / MOVES_PER_SUBTREE), timeLeft);
}

/** About as long as one run of the contraction, and at most about a second. A move scans a bit for each label. */
export function defaultIterations({ cost, problem: { table, model } }: Forest): number {
  const inProportion = cost / (MULTIPLY_ADDS_PER_MOVE * model.leastPerMultiplyAdd(false));
  return Math.min(inProportion, MOVES_PER_SECOND / (1 + table.sizes.length / LABELS_TO_HALVE_PACE));
}

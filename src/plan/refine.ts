/**
 * The search for large networks: a greedy tree goes in, and the best tree of many rounds comes out. The rounds grow in
 * length, and by turns anneal the best tree again (`reheat`) and a new one (`restart`). Each ends with a `polish`.
 *
 * Effort is counted in iterations: annealing moves, or other work that takes as long. What a round does depends on the
 * seed and on the rounds before it, never on the budget, and one that is cut short is dropped. So a seed and a count of
 * iterations name a result.
 */
import { anneal } from './anneal.js';
import type { TimeLeft } from './deadline.js';
import { Forest } from './forest.js';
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

export interface Effort {
  readonly random: () => number;
  readonly timeLeft: TimeLeft;
}

/** Whether the annealer handles this network. */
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

/** The multiply-adds of a step that is too cheap to be worth a search. */
function negligibleFor({ cost, clusters }: Forest): number {
  return (NEGLIGIBLE_SHARE * cost) / clusters.length;
}

/** Anneals a new greedy tree, which may lead to another local minimum than the best one. Undefined when time runs out. */
export function restart(best: Forest, moves: number, effort: Effort): Forest | undefined {
  const { random, timeLeft } = effort;
  const forest = new Forest(best.problem);
  const negligible = negligibleFor(best);
  if (!growGreedily(forest, randomScore(random, negligible), Infinity, timeLeft)) return undefined;
  if (forest.cost === Infinity) return best;
  const annealed = anneal(forest, { ...FROM_GREEDY, moves: (1 - POLISH_SHARE) * moves, negligible }, random, timeLeft);
  return annealed && polish(annealed, moves, effort);
}

/** Anneals a tree again, from a random temperature, and half the time with its cheap subtrees frozen. */
export function reheat(start: Forest, moves: number, effort: Effort): Forest | undefined {
  const { random, timeLeft } = effort;
  const negligible = negligibleFor(start);
  const startTemperature = FROM_GREEDY.startTemperature / REHEAT_RANGE ** random();
  const frozenWork = random() < 0.5 ? 0 : negligible ** (MAX_FROZEN_EXPONENT * random());
  const cooling = { ...FROM_GREEDY, moves: (1 - POLISH_SHARE) * moves, startTemperature, negligible, frozenWork };
  const annealed = anneal(start, cooling, random, timeLeft);
  return annealed && polish(annealed.cost < HOPELESS * start.cost ? annealed : start, moves, effort);
}

/** Works on the steps that make up most of the cost, and then by the real model instead of the annealer's proxy. */
function polish(start: Forest, moves: number, { random, timeLeft }: Effort): Forest | undefined {
  const annealed = anneal(start, { ...POLISH, moves: POLISH_SHARE * moves }, random, timeLeft);
  const better = annealed && annealed.cost < start.cost ? annealed : start;
  return annealed && reconfigure(better, Math.ceil(moves / MOVES_PER_SUBTREE), timeLeft);
}

/** About as long as one run of the contraction, and at most about a second. */
export function defaultIterations({ cost, problem: { table, model } }: Forest): number {
  const inProportion = cost / (MULTIPLY_ADDS_PER_MOVE * model.leastPerMultiplyAdd(false));
  return Math.min(inProportion, MOVES_PER_SECOND / (1 + table.sizes.length / LABELS_TO_HALVE_PACE));
}

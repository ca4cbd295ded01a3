/** What the iterative fits share: when to stop, random starts, and the search for a rank. */
import { createRandom } from '../base/random.js';
import type { Tensor } from '../base/tensor.js';
import { randomNormal } from '../ops/random.js';
import { type Diagram, parametersOf, usableRanks } from './diagram.js';
import { type DecomposeOptions, Meter } from './options.js';
import { budgetFor, lastPassing, requestedRanks, uniform } from './ranks.js';
import type { TargetFactors } from './target.js';

/** An error found from Gram matrices is a root of a difference, so it has half the digits of f64. */
const EXACT = 1e-7;
/** A fit has converged once an iteration changes its error by less than this fraction. */
const STALLED = 1e-5;

/** The outcome of one run of an iterative fit. */
export interface Attempt extends TargetFactors {
  readonly error: number;
  readonly converged: boolean;
  readonly history: readonly number[];
}

/** Whether an error is within the goal, or as low as a fit can tell. */
export const isExact = (error: number, goal = 0): boolean => error <= Math.max(goal, EXACT);

interface Stopping {
  readonly iterations: number;
  readonly meter: Meter;
  readonly goal?: number;
  readonly patience?: number;
  /** A further reason to stop, from the errors so far. */
  isSettled?(history: readonly number[]): boolean;
}

/** Calls `step`, which gives the relative error, until that is within `goal` or stands still for `patience` steps. */
export async function iterate(
  step: (iteration: number) => number,
  { iterations, meter, goal, patience = 1, isSettled }: Stopping,
): Promise<Omit<Attempt, 'factors'>> {
  const history: number[] = [];
  let error = Infinity;
  while (history.length < iterations) {
    error = step(history.length);
    history.push(error);
    await meter.step();
    const recent = history.slice(-patience - 1);
    const hasStalled = recent.length > patience && Math.max(...recent) - Math.min(...recent) <= STALLED * error;
    if (hasStalled || isExact(error, goal) || isSettled?.(history)) return { error, converged: true, history };
  }
  return { error, converged: false, history };
}

export const STARTS = 3;

/** A fit from a random start may end in a local minimum, so it is tried again unless it is good enough. */
export async function bestOfStarts(
  goal: number | undefined,
  run: () => Promise<Attempt>,
  starts = STARTS,
): Promise<Attempt> {
  let best = await run();
  for (let start = 1; start < starts && !isExact(best.error, goal); start++) {
    const attempt = await run();
    if (attempt.error < best.error) best = attempt;
  }
  return best;
}

/** Gives normal tensors in f64, each from a seed of its own. */
export type RandomSource = (shape: readonly number[], std: number) => Tensor;

export function randomSource(seed = 0): RandomSource {
  const random = createRandom(seed);
  return (shape, std) => randomNormal(shape, { seed: random(), std, dtype: 'f64' });
}

/** A format whose ranks cannot be read from singular values. */
interface IterativeFormat<A extends Attempt> {
  readonly diagram: Diagram;
  readonly shape: readonly number[];
  /** A rank at which every tensor of this shape can be matched. */
  readonly maxRank: number;
  /** The most steps of the meter that one fit takes. */
  readonly steps: number;
  evbmfRank?(): number;
  fit(ranks: number[], meter: Meter): Promise<A>;
}

/** Doubles the rank until a fit is within the tolerance, then bisects. */
async function lowestRank<A extends Attempt>(
  fit: (rank: number) => Promise<A>,
  limit: number,
  tolerance: number,
): Promise<A> {
  const suffices = ({ error }: Attempt): boolean => isExact(error, tolerance);
  let low = 0;
  let high = 1;
  let best: A = await fit(1);
  while (!suffices(best)) {
    if (high >= limit) return { ...best, converged: false };
    low = high;
    high = Math.min(2 * high, limit);
    best = await fit(high);
  }
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    const attempt = await fit(middle);
    if (suffices(attempt)) {
      high = middle;
      best = attempt;
    } else low = middle;
  }
  return best;
}

/**
 * Fits at the ranks that the options ask for. Unless they list them, all ranks are the same as far as they can be used.
 */
export async function fitByRule<A extends Attempt>(
  caller: string,
  format: IterativeFormat<A>,
  options: DecomposeOptions,
): Promise<{ attempt: A; meter: Meter; requested?: number[] }> {
  const { diagram, shape, maxRank, steps } = format;
  const { tolerance, ratio } = options;
  const usable = (ranks: readonly number[]): number[] =>
    usableRanks(
      diagram,
      ranks.map((rank) => Math.min(rank, maxRank)),
    );
  const ranksAt = (rank: number): number[] => usable(uniform(diagram, rank));
  // A search for the rank doubles it, then bisects.
  const maxFits = tolerance === undefined ? 1 : 1 + 2 * Math.ceil(Math.log2(maxRank));
  const meter = new Meter(steps * maxFits, options);
  if (tolerance !== undefined) {
    const limit = Math.max(1, ...ranksAt(maxRank));
    return { attempt: await lowestRank((rank) => format.fit(ranksAt(rank), meter), limit, tolerance), meter };
  }
  if (ratio !== undefined) {
    const budget = budgetFor(caller, diagram, shape, ratio);
    const rank = lastPassing(maxRank, (tried) => parametersOf(diagram, ranksAt(tried)) <= budget);
    return { attempt: await format.fit(ranksAt(rank), meter), meter };
  }
  const requested = requestedRanks(caller, diagram, options);
  const ranks = requested ? usable(requested) : ranksAt(format.evbmfRank?.() ?? maxRank);
  return { attempt: await format.fit(ranks, meter), meter, requested };
}

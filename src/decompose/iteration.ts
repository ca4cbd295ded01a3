/** What the iterative fits share: when to stop, a random start, the damped solve, and the search for a rank. */
import { createRandom } from '../base/random.js';
import type { Tensor } from '../base/tensor.js';
import { cholesky, choleskySolve } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { add, mul } from '../ops/elementwise.js';
import { randomNormal } from '../ops/random.js';
import { transpose } from '../ops/rearrange.js';
import { eye } from '../ops/tensor.js';
import { type Diagram, parametersOf, usableRanks } from './diagram.js';
import { type DecomposeOptions, Meter } from './options.js';
import { budgetFor, lastPassing, requestedRanks, uniform } from './ranks.js';
import type { FittedFactors } from './target.js';

/** An error found from Gram matrices is a root of a difference, so it has half the digits of f64. */
const EXACT = 1e-7;
/** A fit has converged once an iteration changes its error by less than this fraction. */
const STALLED = 1e-5;
/** The damping of a solve, relative to the mean of the Gram matrix's diagonal: at first, its decay, and at least. */
const FIRST_DAMPING = 0.1;
const DAMPING_DECAY = 0.7;
const MIN_DAMPING = 1e-10;

/** The outcome of one run of an iterative fit. */
export interface Attempt extends FittedFactors {
  readonly error: number;
  readonly converged: boolean;
}

/** Calls `step`, which gives the relative error, until that stops changing or is within `goal`. */
export async function iterate(
  step: (iteration: number) => number,
  { iterations, meter, goal = 0 }: { iterations: number; meter: Meter; goal?: number },
): Promise<{ error: number; converged: boolean }> {
  let error = Infinity;
  for (let iteration = 0; iteration < iterations; iteration++) {
    const previous = error;
    error = step(iteration);
    await meter.step();
    if (error <= Math.max(goal, EXACT) || Math.abs(previous - error) <= STALLED * error)
      return { error, converged: true };
  }
  return { error, converged: false };
}

export const STARTS = 3;

/** A fit from a random start may end in a local minimum, so it is tried again unless it is good enough. */
export async function bestOfStarts(goal: number | undefined, run: () => Promise<Attempt>): Promise<Attempt> {
  let best = await run();
  for (let start = 1; start < STARTS && best.error > Math.max(goal ?? 0, EXACT); start++) {
    const attempt = await run();
    if (attempt.error < best.error) best = attempt;
  }
  return best;
}

/** Gives normal tensors in f64, each from a seed of its own. */
export function randomSource(seed = 0): (shape: readonly number[], std: number) => Tensor {
  const random = createRandom(seed);
  return (shape, std) => randomNormal(shape, { seed: random(), std, dtype: 'f64' });
}

/** The normal equations `F gram = projection` for one factor F, with the others fixed. */
export interface NormalEquations {
  readonly gram: Tensor;
  readonly projection: Tensor;
}

/** The relative error with this factor, for a tensor of norm 1. */
export function errorWith(factor: Tensor, { gram, projection }: NormalEquations): number {
  const cross = einsum('ir,ir->', factor, projection).data[0];
  const own = einsum('ir,rs,is->', factor, gram, factor).data[0];
  return Math.sqrt(Math.max(0, 1 - 2 * cross + own));
}

/**
 * The factor that minimizes the squared error plus `damping |F - previous|^2`. That keeps singular equations solvable
 * and shortens swamps, and unlike a ridge it leaves the minima where they are. The damping fades over the iterations.
 */
export function dampedSolve(previous: Tensor, { gram, projection }: NormalEquations, iteration: number): Tensor {
  const [size] = gram.shape;
  const meanDiagonal = einsum('rr->', gram).data[0] / size || 1;
  const damping = Math.max(FIRST_DAMPING * DAMPING_DECAY ** iteration, MIN_DAMPING) * meanDiagonal;
  const lower = cholesky(add(gram, mul(eye(size, { dtype: 'f64' }), damping)));
  return transpose(choleskySolve(lower, transpose(add(projection, mul(previous, damping)))));
}

/** A format whose ranks cannot be read from singular values. */
interface IterativeFormat<A extends Attempt> {
  readonly diagram: Diagram;
  readonly shape: readonly number[];
  /** A rank at which every tensor of this shape can be matched. */
  readonly maxRank: number;
  /** The most steps of the meter that one fit takes. */
  readonly steps: number;
  evbmfRank(): number;
  fit(ranks: number[], meter: Meter): Promise<A>;
}

/** Doubles the rank until a fit is within the tolerance, then bisects. */
async function lowestRank<A extends Attempt>(
  fit: (rank: number) => Promise<A>,
  limit: number,
  tolerance: number,
): Promise<A> {
  const suffices = ({ error }: Attempt): boolean => error <= Math.max(tolerance, EXACT);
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
  const ranks = requested ? usable(requested) : ranksAt(format.evbmfRank());
  return { attempt: await format.fit(ranks, meter), meter, requested };
}

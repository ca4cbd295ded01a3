/** From `rank`, `tolerance` or `ratio` to the rank of each bond. */
import { EinloomError } from '../base/errors.js';
import { elementCount } from '../base/tensor.js';
import { formatCount } from '../base/units.js';
import { formatShape } from '../ir/size.js';
import { refuse } from '../ops/arguments.js';
import { type Diagram, parametersOf, usableRanks } from './diagram.js';
import type { DecomposeOptions } from './options.js';
import { NEGLIGIBLE, rankWithin, type Spectrum } from './spectrum.js';

/** Keeps a ratio that was computed from a count of parameters from rounding to a budget below that count. */
const RATIO_MARGIN = 1e-12;

/** The same rank for every bond. */
export const uniform = ({ bonds }: Diagram, rank: number): number[] => bonds.map(() => rank);

/** One rank for each bond, if the options give them as numbers. */
export function requestedRanks(caller: string, diagram: Diagram, { rank }: DecomposeOptions): number[] | undefined {
  if (rank === undefined || rank === 'evbmf') return undefined;
  if (typeof rank === 'number') return uniform(diagram, rank);
  const { chain, bonds } = diagram;
  const count = bonds.length;
  if (rank.length === count) return [...rank];
  if (chain === 'open' && rank.length === count + 2 && rank[0] === 1 && rank.at(-1) === 1) return rank.slice(1, -1);
  if (chain === 'closed' && rank.length === count + 1 && rank[0] === rank.at(-1)) return rank.slice(0, -1);
  const withEnds = { open: `, or of ${count + 2} with 1 at both ends`, closed: `, or of ${count + 1} with equal ends` };
  return refuse(caller, 'rank', `one number or a list of ${count}${chain ? withEnds[chain] : ''}`, rank);
}

/** The most parameters that a ratio allows, which must be enough for ranks of 1. */
export function budgetFor(caller: string, diagram: Diagram, shape: readonly number[], ratio: number): number {
  const size = elementCount(shape);
  const least = parametersOf(diagram, uniform(diagram, 1));
  const budget = Math.floor((size / ratio) * (1 + RATIO_MARGIN));
  if (least <= budget) return budget;
  const best = `The best possible is ${Math.floor((100 * size) / least) / 100}, with ${formatCount(least)} parameters`;
  throw new EinloomError(
    'argument',
    `${caller} cannot reach a ratio of ${ratio} on shape ${formatShape(shape)}. ${best}.`,
  );
}

/** The last of 1 to `limit` that passes a test which 1 passes, and which fails from some point on. */
export function lastPassing(limit: number, passes: (rank: number) => boolean): number {
  let low = 1;
  let high = limit;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (passes(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** The squared norm that each rank from 0 up leaves out. */
function tailsOf({ values }: Spectrum): number[] {
  const tails = Array.from({ length: values.length + 1 }, () => 0);
  for (let rank = values.length - 1; rank >= 0; rank--) {
    tails[rank] = tails[rank + 1] + (values[rank] > NEGLIGIBLE * values[0] ? values[rank] ** 2 : 0);
  }
  return tails;
}

interface RankLimits {
  tolerance?: number;
  budget?: number;
  /** The ranks to raise; all 1 by default. */
  from?: readonly number[];
  /** Whether to pass over a step that the neighboring ranks are too low to use. */
  onlyUsable?: boolean;
}

/**
 * The squared error is at most the sum of what the bonds' unfoldings leave out. This raises the rank that lowers that
 * bound most for each parameter, until the bound is within `tolerance` or no step fits the `budget`.
 */
export function greedyRanks(
  diagram: Diagram,
  spectra: readonly Spectrum[],
  { tolerance = 0, budget = Infinity, from = uniform(diagram, 1), onlyUsable = false }: RankLimits,
): number[] {
  const tails = spectra.map(tailsOf);
  const ranks = [...from];
  while (ranks.reduce((bound, rank, at) => bound + tails[at][rank], 0) > tolerance ** 2) {
    const before = parametersOf(diagram, ranks);
    const gains = ranks.map((rank, at) => {
      const raised = ranks.with(at, rank + 1);
      const after = parametersOf(diagram, raised);
      if (after > budget || !(tails[at][rank] > 0)) return 0;
      if (onlyUsable && usableRanks(diagram, raised)[at] === rank) return 0;
      return spectra[at].values[rank] ** 2 / (after - before);
    });
    if (Math.max(...gains) === 0) break;
    ranks[gains.indexOf(Math.max(...gains))]++;
  }
  return ranks;
}

/**
 * Usable ranks that spend the budget. The first pass may raise ranks that their neighbors cannot use, as only that
 * gets past a site of size 1. The second spends what lowering them gives back.
 */
export function ranksForBudget(diagram: Diagram, spectra: readonly Spectrum[], budget: number): number[] {
  // A long train is tiny beside its tensor, and would take a step for every unit of every rank.
  const full = spectra.map((spectrum) => rankWithin(spectrum, 0));
  if (parametersOf(diagram, full) <= budget) return usableRanks(diagram, full);
  const from = usableRanks(diagram, greedyRanks(diagram, spectra, { budget }));
  return greedyRanks(diagram, spectra, { budget, from, onlyUsable: true });
}

/** The usable ranks at the greatest rank for all bonds that fits a budget, which ranks of 1 must. */
export function commonRanks(diagram: Diagram, budget: number): number[] {
  const ranksAt = (rank: number): number[] => usableRanks(diagram, uniform(diagram, rank));
  return ranksAt(lastPassing(Math.floor(budget), (rank) => parametersOf(diagram, ranksAt(rank)) <= budget));
}

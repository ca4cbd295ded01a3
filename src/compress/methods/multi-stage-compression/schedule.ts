/** From the options to a rank rule and the conditions to stop at, all before any work. */

import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkCount } from '../../../base/options.js';
import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { checkNumber, checkRatio, checkReachable } from '../../steps/checks.js';
import { evbmfRanks, fixedRateRanks, type LayerState, presentRanks, sizeOf, weakened } from './ranks.js';

/** For the options that are left out. */
const DEFAULTS = { weakening: 0.7, minRank: 21, roundRatio: 1.77, fixedRateRounds: 3, evbmfRounds: 10 };
/** The relative precision to which the ratio of a round is found. */
const PRECISION = 1e-6;

export interface ScheduleOptions {
  /**
   * How each round chooses ranks: `fixedRate`, the default, from the shapes alone; `evbmf` from the singular values.
   */
  rule?: 'fixedRate' | 'evbmf';
  /** It stops once the whole model has this many times fewer parameters. */
  ratio?: number;
  /** The most rounds. By default 3, or as many as it takes from `roundRatio` to `ratio`, or 10 for `evbmf`. */
  rounds?: number;
  /** For `fixedRate`: the cut of each round. By default the least that reaches `ratio` in `rounds`, or else 1.77. */
  roundRatio?: number;
  /** For `evbmf`: the share of the way to its estimate that a rank goes in each round; 0.7 by default. */
  weakening?: number;
  /** For `evbmf`: a rank below this is left alone; 21 by default. */
  minRank?: number;
}

export const SCHEDULE_OPTIONS = ['rule', 'ratio', 'rounds', 'roundRatio', 'weakening', 'minRank'];

export interface RankSchedule {
  readonly rounds: number;
  /** The parameters that the treated layers may have at the target, or 0 without one. */
  readonly budget: number;
  nextRanks(state: LayerState, core: Tensor): readonly number[];
}

/** Factors that are no smaller than their weight are multiplied out in the end. */
export const totalSize = (states: readonly LayerState[]): number =>
  sumOf(states.map((state) => Math.min(sizeOf(state), sizeOf({ ...state, ranks: undefined }))));

export function checkSchedule(options: ScheduleOptions): void {
  const { rule = 'fixedRate' } = options;
  checkChoice(rule, ['fixedRate', 'evbmf'], 'rule');
  checkRatio(options.ratio);
  checkCount(options.rounds, 1, 'rounds');
  checkCount(options.minRank, 1, 'minRank');
  checkNumber(options.roundRatio, 'roundRatio', 'above 1', (ratio) => ratio > 1);
  checkNumber(options.weakening, 'weakening', 'above 0, up to 1', (share) => share > 0 && share <= 1);
  const others = rule === 'evbmf' ? (['roundRatio'] as const) : (['weakening', 'minRank'] as const);
  const stray = others.find((name) => options[name] !== undefined);
  if (stray) throw new EinloomError('argument', `\`${stray}\` does not apply to the rule '${rule}'.`);
}

/** The total size after each round at a fixed rate, until it is within the budget or stops falling. */
function sizesAt(start: readonly LayerState[], roundRatio: number, rounds: number, budget: number): number[] {
  const sizes: number[] = [];
  for (let states = start; sizes.length < rounds; ) {
    states = states.map((state) => ({ ...state, ranks: fixedRateRanks(state, roundRatio) }));
    const size = totalSize(states);
    if (size === sizes.at(-1)) break;
    sizes.push(size);
    if (size <= budget) break;
  }
  return sizes;
}

/**
 * The least ratio of a round that reaches the budget, by bisection: Tucker's ratio is its core's, so those of the
 * rounds do not multiply.
 */
function leastRoundRatio(states: readonly LayerState[], rounds: number, budget: number): number {
  let low = 1;
  let high = totalSize(states);
  while (high > low * (1 + PRECISION)) {
    const middle = Math.sqrt(low * high);
    if (Math.min(...sizesAt(states, middle, rounds, budget)) <= budget) high = middle;
    else low = middle;
  }
  return high;
}

/** `size` has the parameters of the whole model at the start, and of all but the treated layers. */
export function scheduleOf(
  caller: string,
  states: readonly LayerState[],
  size: { whole: number; rest: number },
  options: ScheduleOptions,
): RankSchedule {
  const { rule, ratio, weakening = DEFAULTS.weakening, minRank = DEFAULTS.minRank } = options;
  const budget = ratio === undefined ? 0 : size.whole / ratio - size.rest;
  const leastRank = (rank: number): number =>
    rule === 'evbmf' ? weakened(Math.min(rank, minRank), 1, { weakening, minRank }) : 1;
  const least = states.map((state) => ({ ...state, ranks: presentRanks(state).map(leastRank) }));
  checkReachable(caller, ratio ?? 0, size.whole / (size.rest + totalSize(least)));
  if (rule === 'evbmf') {
    const nextRanks: RankSchedule['nextRanks'] = (state, core) => evbmfRanks(state, core, { weakening, minRank });
    return { rounds: options.rounds ?? DEFAULTS.evbmfRounds, budget, nextRanks };
  }
  const { rounds = ratio && options.roundRatio ? Infinity : DEFAULTS.fixedRateRounds } = options;
  const { roundRatio = ratio ? leastRoundRatio(states, rounds, budget) : DEFAULTS.roundRatio } = options;
  const needed = sizesAt(states, roundRatio, rounds, budget).length;
  return { rounds: Math.min(rounds, needed + 1), budget, nextRanks: (state) => fixedRateRanks(state, roundRatio) };
}

/** From the options to a rank rule and the conditions to stop at, all before any work. */

import { EinloomError } from '../../../base/errors.js';
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { commonRanks, lastPassing } from '../../../decompose/ranks.js';
import type { Data } from '../../../nn/batches.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { type BudgetOptions, budgetOf, parametersAround, ranksWithin } from '../../steps/budget.js';
import { checkNumber, countFrom, type OptionCheck, oneOf } from '../../steps/checks.js';
import { evbmfRanks, fixedRateRanks, type LayerState, presentRanks, sizeOf, weakened } from './ranks.js';

/** For the options that are left out. */
const DEFAULTS = { weakening: 0.7, minRank: 21, roundRatio: 1.77, rounds: 3, evbmfRounds: 10 };
/** The ratio of a round is sought among the powers of this. */
const RATIO_STEP = 1 + 1e-6;

/** How `multiStageCompression` lowers the ranks from round to round. */
export interface RankScheduleOptions {
  /**
   * The paper's rules for each round's ranks: `fixedRate` from the shapes alone, and `evbmf` from the singular values.
   * By default a `ratio` goes where the outputs on the data need it; with `roundRatio` or no `ratio`, it is `fixedRate`.
   */
  rule?: 'fixedRate' | 'evbmf';
  /** How many times fewer parameters the whole model must have. It stops there. */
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

export const SCHEDULE_CHECKS: Record<string, OptionCheck> = {
  rule: oneOf('fixedRate', 'evbmf'),
  rounds: countFrom(1),
  roundRatio: (value, name) => checkNumber(value, name, 'above 1', (ratio) => ratio > 1),
  weakening: (value, name) => checkNumber(value, name, 'above 0, up to 1', (share) => share > 0 && share <= 1),
  minRank: countFrom(1),
};

export interface RankSchedule {
  readonly rounds: number;
  /** The parameters that the treated layers may have at the target, or 0 without one. */
  readonly budget: number;
  readonly hasGoals?: boolean;
  /** Nothing for a layer that stays as it is. `round` counts from 0. */
  nextRanks(state: LayerState, core: Tensor, round: number): readonly number[] | undefined;
}

/** Factors that are no smaller than their weight are multiplied out in the end. */
export const totalSize = (states: readonly LayerState[]): number =>
  sumOf(states.map((state) => Math.min(sizeOf(state), sizeOf({ ...state, ranks: undefined }))));

export function checkRule(options: RankScheduleOptions & { format?: string }): void {
  const { rule = 'fixedRate' } = options;
  const others = rule === 'evbmf' ? (['roundRatio'] as const) : (['weakening', 'minRank'] as const);
  const stray = others.find((name) => options[name] !== undefined);
  if (stray) throw new EinloomError('argument', `\`${stray}\` does not apply to the rule '${rule}'.`);
  if (options.format === 'cp' && rule === 'evbmf')
    throw new EinloomError('argument', "The rule 'evbmf' needs the format 'tucker': singular values give no CP rank.");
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
  const fallsShort = (power: number): boolean =>
    Math.min(...sizesAt(states, RATIO_STEP ** power, rounds, budget)) > budget;
  return RATIO_STEP ** (1 + lastPassing(Math.ceil(Math.log(totalSize(states)) / Math.log(RATIO_STEP)), fallsShort));
}

/** Each rank falls by one factor in every round, from where the factors are as large as the weight to its goal. */
function towards(goals: ReadonlyMap<Layer, readonly number[] | undefined>, rounds: number): RankSchedule['nextRanks'] {
  return ({ layer, network }, _, round) =>
    goals.get(layer)?.map((goal, bond) => {
      const first = commonRanks(network, elementCount(layer.shape))[bond];
      return Math.floor(goal * (first / goal) ** (1 - (round + 1) / rounds));
    });
}

export async function scheduleOf(
  caller: string,
  model: Model,
  data: Data,
  states: readonly LayerState[],
  options: RankScheduleOptions & BudgetOptions,
): Promise<RankSchedule> {
  const { rule, ratio, weakening = DEFAULTS.weakening, minRank = DEFAULTS.minRank } = options;
  const layers = states.map(({ layer }) => layer);
  const leastRank = (rank: number): number =>
    rule === 'evbmf' ? weakened(Math.min(rank, minRank), 1, { weakening, minRank }) : 1;
  const least = totalSize(states.map((state) => ({ ...state, ranks: presentRanks(state).map(leastRank) })));
  const budget = ratio ? budgetOf(caller, ratio, parametersAround(model, layers), [least]) : 0;
  if (rule === 'evbmf') {
    const nextRanks: RankSchedule['nextRanks'] = (state, core) => evbmfRanks(state, core, { weakening, minRank });
    return { rounds: options.rounds ?? DEFAULTS.evbmfRounds, budget, nextRanks };
  }
  const { rounds = ratio && options.roundRatio ? Infinity : DEFAULTS.rounds } = options;
  if (ratio && !rule && !options.roundRatio) {
    const goals = await ranksWithin(caller, model, data, states, { ...options, ratio });
    return {
      rounds,
      budget,
      hasGoals: true,
      nextRanks: towards(new Map(layers.map((layer, at) => [layer, goals[at]])), rounds),
    };
  }
  const { roundRatio = ratio ? leastRoundRatio(states, rounds, budget) : DEFAULTS.roundRatio } = options;
  const needed = sizesAt(states, roundRatio, rounds, budget).length;
  return { rounds: Math.min(rounds, needed + 1), budget, nextRanks: (state) => fixedRateRanks(state, roundRatio) };
}

/**
 * Each strategy lists profiles from the cheapest up, by the controller or by a simple rule. A budget picks from the
 * list.
 */

import { sumOf } from '../../../base/totals.js';
import { shareOut } from '../../steps/budget.js';
import { type GroupSetting, isWithin, type LayerGroup, type ProfileChoice, type ProfileSpace } from './space.js';

export const STRATEGIES = ['controller', 'greedy', 'uniform', 'rankOnly', 'bitsOnly'] as const;
/** The ways to find a profile within a budget. */
export type ElasticStrategy = (typeof STRATEGIES)[number];

/** The cost and the squared drift of each setting of each group. */
export type SettingTables = Record<'costs' | 'errors', readonly (readonly number[])[]>;

const totalOf = (table: SettingTables['costs'], choice: ProfileChoice): number =>
  sumOf(choice.map((at, group) => table[group][at]));

const bestBy = <T>(items: readonly T[], score: (item: T) => number): T =>
  items.reduce((best, item) => (score(item) > score(best) ? item : best));

const isBelow = (groups: readonly LayerGroup[], a: ProfileChoice, b: ProfileChoice): boolean =>
  groups.every(({ settings }, at) => isWithin(settings[a[at]], settings[b[at]]));

/**
 * The profiles after `from`, up to `to`. The allocator finds the best one at half the way, and each half is then
 * filled in the same way, so that no rank and no width falls.
 */
function greedyPath(
  groups: readonly LayerGroup[],
  tables: SettingTables,
  from: ProfileChoice,
  to: ProfileChoice,
): ProfileChoice[] {
  const { costs, errors } = tables;
  const offers = groups.map(({ settings }, group) =>
    [...settings.keys()]
      .filter((at) => isWithin(settings[from[group]], settings[at]) && isWithin(settings[at], settings[to[group]]))
      .map((at) => ({ at, bytes: costs[group][at], cost: errors[group][at] })),
  );
  const half = shareOut(offers, (totalOf(costs, from) + totalOf(costs, to)) / 2).map(({ at }) => at);
  if (isBelow(groups, half, from) || isBelow(groups, to, half)) return [to];
  return [...greedyPath(groups, tables, from, half), ...greedyPath(groups, tables, half, to)];
}

/** The longest subsequence of these profiles along which no rank and no width falls. */
export function monotone(groups: readonly LayerGroup[], choices: readonly ProfileChoice[]): ProfileChoice[] {
  const chains: ProfileChoice[][] = [[]];
  for (const choice of choices) {
    const open = chains.filter((chain) => chain.length === 0 || isBelow(groups, chain[chain.length - 1], choice));
    chains.push([...bestBy(open, ({ length }) => length), choice]);
  }
  return bestBy(chains, ({ length }) => length);
}

/** Raises each group whose drift alone is over the limit to its cheapest setting that is not. */
export function withinDrift(
  groups: readonly LayerGroup[],
  { costs, errors }: SettingTables,
  choice: ProfileChoice,
  limit: number,
): ProfileChoice {
  return groups.map(({ settings }, group) => {
    const safe = [...settings.keys()].filter(
      (at) => isWithin(settings[choice[group]], settings[at]) && errors[group][at] <= limit ** 2,
    );
    return safe.length === 0 || safe.includes(choice[group]) ? choice[group] : bestBy(safe, (at) => -costs[group][at]);
  });
}

/** Every group at about the same share of its greatest rank, and the same bits. */
function uniform({ groups }: ProfileSpace): ProfileChoice[] {
  const placesIn = ({ layers: [{ ranks }], settings }: LayerGroup): GroupSetting[] =>
    settings.map(({ level, bits }) => ({
      level: Math.max(...ranks[level]) / Math.max(...ranks[ranks.length - 1]),
      bits,
    }));
  const places = groups.map(placesIn);
  const choices = places
    .flat()
    .map((target) =>
      places.map((own) =>
        bestBy([...own.keys()], (at) => -Math.abs(own[at].level - target.level) - Math.abs(own[at].bits - target.bits)),
      ),
    );
  return [groups.map(() => 0), ...choices];
}

/** Where a strategy starts: with the least of what it may change, and the most of the rest. */
function startOf({ groups }: ProfileSpace, strategy: ElasticStrategy): ProfileChoice {
  const held = strategy === 'rankOnly' ? 'bits' : strategy === 'bitsOnly' ? 'level' : undefined;
  return groups.map(({ settings }) =>
    held ? settings.findIndex((setting) => setting[held] === settings[settings.length - 1][held]) : 0,
  );
}

/**
 * Profiles along which cost rises and drift falls. Unless the strategy is `uniform`, no rank and no width falls. The
 * list passes through the `proposed` profiles that are monotone, changing one group at a time, so that a budget
 * between two of them is used well.
 */
export function risingProfiles(
  space: ProfileSpace,
  tables: SettingTables,
  strategy: ElasticStrategy,
  proposed: readonly ProfileChoice[],
): ProfileChoice[] {
  const stops = [startOf(space, strategy), ...monotone(space.groups, proposed), space.greatest];
  const choices =
    strategy === 'uniform'
      ? uniform(space).toSorted((a, b) => totalOf(tables.costs, a) - totalOf(tables.costs, b))
      : stops.flatMap((stop, at) => (at === 0 ? [stop] : greedyPath(space.groups, tables, stops[at - 1], stop)));
  const rising: ProfileChoice[] = [];
  for (const choice of choices)
    if (rising.length === 0 || totalOf(tables.errors, choice) < totalOf(tables.errors, rising[rising.length - 1]))
      rising.push(choice);
  return rising;
}

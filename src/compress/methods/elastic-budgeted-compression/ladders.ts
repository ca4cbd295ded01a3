/** Lists of profiles from the cheapest up, by the controller or by a simple rule. */
import { sumOf } from '../../../base/totals.js';
import { type Choice, type Entry, isWithin, type Menu, type Space } from './menus.js';

export const STRATEGIES = ['controller', 'greedy', 'uniform', 'rankOnly', 'bitsOnly'] as const;
export type Strategy = (typeof STRATEGIES)[number];

/** The cost, the drift term and the linearized error of each entry of each menu. */
export type Tables = Record<'costs' | 'drifts' | 'errors', readonly (readonly number[])[]>;

const totalOf = (table: Tables['costs'], choice: Choice): number => sumOf(choice.map((at, menu) => table[menu][at]));

const bestBy = <T>(items: readonly T[], score: (item: T) => number): T =>
  items.reduce((best, item) => (score(item) > score(best) ? item : best));

const isBelow = (menus: readonly Menu[], a: Choice, b: Choice): boolean =>
  menus.every(({ entries }, at) => isWithin(entries[a[at]], entries[b[at]]));

/** The entries of a menu above `low`, up to `high`. */
const between = ({ entries }: Menu, low: number, high: number): number[] =>
  [...entries.keys()].filter(
    (at) => at !== low && isWithin(entries[low], entries[at]) && isWithin(entries[at], entries[high]),
  );

/** The profiles after `from`, up to `to`. Each takes one step towards the entry that lowers the error most for its cost. */
function climb(menus: readonly Menu[], { costs, errors }: Tables, from: Choice, to: Choice): Choice[] {
  const path: Choice[] = [];
  for (let now = from; ; path.push(now)) {
    const worth = (menu: number, at: number): number =>
      (errors[menu][now[menu]] - errors[menu][at]) / Math.max(costs[menu][at] - costs[menu][now[menu]], 1e-30);
    const moves = menus.flatMap((own, menu) => between(own, now[menu], to[menu]).map((at) => [menu, at]));
    if (moves.length === 0) return path;
    const [menu, goal] = bestBy(moves, ([menu, at]) => worth(menu, at));
    const towards = (at: number): number[] => between(menus[menu], now[menu], at);
    const steps = towards(goal).filter((at) => towards(at).length === 1);
    now = now.with(
      menu,
      bestBy(steps, (at) => worth(menu, at)),
    );
  }
}

/** The most of these profiles, in their order, among which no rank and no width falls. */
export function monotone(menus: readonly Menu[], choices: readonly Choice[]): Choice[] {
  const chains: Choice[][] = [[]];
  for (const choice of choices) {
    const open = chains.filter((chain) => chain.length === 0 || isBelow(menus, chain[chain.length - 1], choice));
    chains.push([...bestBy(open, ({ length }) => length), choice]);
  }
  return bestBy(chains, ({ length }) => length);
}

/** Raises each menu whose term alone is over the limit to its cheapest entry that is not. */
export function safer(menus: readonly Menu[], { costs, drifts }: Tables, choice: Choice, limit: number): Choice {
  return menus.map(({ entries }, menu) => {
    const safe = [...entries.keys()].filter(
      (at) => isWithin(entries[choice[menu]], entries[at]) && drifts[menu][at] <= limit,
    );
    return safe.length === 0 || safe.includes(choice[menu]) ? choice[menu] : bestBy(safe, (at) => -costs[menu][at]);
  });
}

/** Every menu at about the same share of its greatest rank, and the same bits. */
function uniform({ menus }: Space): Choice[] {
  const placesIn = ({ layers: [{ ranks }], entries }: Menu): Entry[] =>
    entries.map(({ level, bits }) => ({
      level: Math.max(...ranks[level]) / Math.max(...ranks[ranks.length - 1]),
      bits,
    }));
  const places = menus.map(placesIn);
  const choices = places
    .flat()
    .map((aim) =>
      places.map((own) =>
        bestBy([...own.keys()], (at) => -Math.abs(own[at].level - aim.level) - Math.abs(own[at].bits - aim.bits)),
      ),
    );
  return [menus.map(() => 0), ...choices];
}

/** Where a strategy starts: with the least of what it may change, and the most of the rest. */
function bottomOf({ menus }: Space, strategy: Strategy): Choice {
  const held = strategy === 'rankOnly' ? 'bits' : strategy === 'bitsOnly' ? 'level' : undefined;
  return menus.map(({ entries }) =>
    held ? entries.findIndex((entry) => entry[held] === entries[entries.length - 1][held]) : 0,
  );
}

/**
 * Along it cost rises and drift falls, and unless it is `uniform` no rank and no width falls. It passes through the
 * `proposed` profiles that are monotone, in steps of one menu, so that a budget between two of them is used well.
 */
export function ladderOf(space: Space, tables: Tables, strategy: Strategy, proposed: readonly Choice[]): Choice[] {
  const stops = [bottomOf(space, strategy), ...monotone(space.menus, proposed), space.greatest];
  const choices =
    strategy === 'uniform'
      ? uniform(space).toSorted((a, b) => totalOf(tables.costs, a) - totalOf(tables.costs, b))
      : stops.flatMap((stop, at) => (at === 0 ? [stop] : climb(space.menus, tables, stops[at - 1], stop)));
  const ladder: Choice[] = [];
  for (const choice of choices)
    if (ladder.length === 0 || totalOf(tables.drifts, choice) < totalOf(tables.drifts, ladder[ladder.length - 1]))
      ladder.push(choice);
  return ladder;
}

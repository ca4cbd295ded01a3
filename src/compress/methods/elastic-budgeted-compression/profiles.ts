/** Profiles as users see them, and the one that a budget gets. */

import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkOptions } from '../../../base/options.js';
import { sumOf } from '../../../base/totals.js';
import { checkNumber, checkRatio, checkReachable } from '../../steps/checks.js';
import { proposals } from './controller.js';
import { type CheckpointContents, ranksAndBitsOf } from './deploy.js';
import { errorTable, outputCount } from './drift.js';
import { type LatencyModel, timeOf, timeTable, trafficOf } from './latency.js';
import type { ProfileChoice } from './space.js';
import { type ElasticStrategy, risingProfiles, STRATEGIES, withinDrift } from './strategies.js';

/** Limits for a whole model. All that are given hold. */
export interface ElasticBudget {
  bytes?: number;
  /** How many times fewer bytes than the original model. */
  ratio?: number;
  /** For one example. */
  multiplyAdds?: number;
  /** For one run, by the latency model of a checkpoint that is `timed`. */
  milliseconds?: number;
  /** The greatest `driftEstimate`. */
  drift?: number;
}

/** The ranks and bits of each layer, and what follows from them. */
export interface ElasticProfile {
  readonly layers: readonly {
    readonly name: string;
    readonly ranks: readonly number[];
    readonly bits: number;
    /** The root mean square of the norm of its input. Times `gain`, that is its share of `driftEstimate`. */
    readonly inputNorm: number;
    readonly gain: number;
    /** The same for `driftBound`. */
    readonly gainBound?: number;
  }[];
  readonly bytes: number;
  /** For one example, from factor to factor. The planner may find an order with fewer. */
  readonly multiplyAdds: number;
  /** By the latency model, if there is one. */
  readonly milliseconds?: number;
  /** Of the root mean square, over the calibration examples, of the outputs' distance from those of the full model. */
  readonly driftEstimate: number;
  /** A bound on the same. Only a selected profile of a plain ReLU chain has one. */
  readonly driftBound?: number;
}

export const RESOURCES = ['bytes', 'multiplyAdds', 'milliseconds'] as const;
/** What a budget can limit. */
export type ElasticResource = (typeof RESOURCES)[number];

function latencyOf({ latency }: CheckpointContents): LatencyModel {
  if (latency) return latency;
  throw new EinloomError('argument', 'Milliseconds need a latency model. Fit one with `await checkpoint.timed(data)`.');
}

export function profileOf(contents: CheckpointContents, choice: ProfileChoice): ElasticProfile {
  const { model, watched, space, norms, latency } = contents;
  const squares = space.layers.map(({ group }, at) => outputCount(model, watched) * norms.errors[at][choice[group]]);
  const driftEstimate = Math.sqrt(sumOf(squares));
  const layers = space.layers.map((layer, at) => ({
    name: layer.name,
    ...ranksAndBitsOf(layer, choice),
    inputNorm: norms.inputs[at],
    gain: squares[at] / (driftEstimate * norms.inputs[at] || Infinity),
  }));
  return {
    layers,
    bytes: space.cost(choice, 'bytes'),
    multiplyAdds: space.cost(choice, 'multiplyAdds'),
    ...(latency && { milliseconds: timeOf(space, latency, choice) }),
    driftEstimate,
  };
}

export function choicesFor(
  contents: CheckpointContents,
  resource: ElasticResource,
  strategy: ElasticStrategy = 'controller',
  drift = Infinity,
): ProfileChoice[] {
  checkChoice(strategy, STRATEGIES, 'strategy');
  const { model, watched, space, norms, tensors } = contents;
  const [costs, traffic] =
    resource === 'milliseconds'
      ? [timeTable(space, latencyOf(contents)), trafficOf(space, latencyOf(contents))]
      : [space.table((layer, setting) => layer.costs[setting][resource]), Number(resource === 'bytes')];
  const count = outputCount(model, watched);
  const tables = { costs, errors: errorTable(space, norms).map((row) => row.map((error) => count * error)) };
  const proposed = strategy === 'controller' ? proposals(space.groups, tensors, traffic) : [];
  return risingProfiles(
    space,
    tables,
    strategy,
    proposed.map((choice) => withinDrift(space.groups, tables, choice, drift)),
  );
}

const shown = (value: number): number => (Number.isInteger(value) ? value : Number(value.toPrecision(4)));

/** The profile of least drift within the budget, or the smallest if the budget limits nothing but the drift. */
export function choiceFor(
  contents: CheckpointContents,
  budget: ElasticBudget,
  strategy?: ElasticStrategy,
): ProfileChoice {
  checkOptions(budget, [...RESOURCES, 'ratio', 'drift'], 'A budget');
  for (const name of [...RESOURCES, 'drift'] as const) checkNumber(budget[name], name, 'above 0', (limit) => limit > 0);
  checkRatio(budget.ratio);
  const { ratio, drift } = budget;
  const limited = RESOURCES.filter((name) => budget[name] !== undefined || (name === 'bytes' && ratio !== undefined));
  let left = (limited.length > 0 ? limited : (['bytes'] as const))
    .flatMap((resource) => choicesFor(contents, resource, strategy, drift))
    .map((choice) => ({ choice, ...profileOf(contents, choice) }));
  const least = (key: ElasticResource | 'driftEstimate'): number =>
    Math.min(...left.map((profile) => profile[key] as number));
  if (ratio !== undefined) {
    checkReachable('The checkpoint', ratio, contents.original.bytes / least('bytes'));
    left = left.filter(({ bytes }) => contents.original.bytes / bytes >= ratio);
  }
  for (const name of [...RESOURCES, 'drift'] as const) {
    const key = name === 'drift' ? 'driftEstimate' : name;
    const limit = budget[name];
    if (limit === undefined) continue;
    if (least(key) > limit) {
      const best = `The least that the rest of the budget allows is ${shown(least(key))}`;
      throw new EinloomError('argument', `No profile has \`${name}\` within ${limit}. ${best}.`);
    }
    left = left.filter((profile) => (profile[key] as number) <= limit);
  }
  const goal = limited.length === 0 && drift !== undefined ? 'bytes' : 'driftEstimate';
  return left.reduce((best, profile) => (profile[goal] < best[goal] ? profile : best)).choice;
}

/** What is drawn anew for each step of training, and fed to its kernel. */

import { createRandom } from '../../../base/random.js';
import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import type { Layer } from '../../../nn/layer.js';
import { tensor } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { padded } from './controller.js';
import { driftTable, errorTable, type Norms } from './drift.js';
import type { Menu, Space } from './menus.js';
import type { ElasticCompressionOptions } from './options.js';
import { gumbel, oneHot, ranksByBond, softMasks } from './views.js';

export interface Draw<T> {
  /** The positions of a ladder of budgets, rising, and what each allows in the units of `costs`. */
  readonly budgets: T;
  readonly limits: T;
  /** One-hot: the budget under which the model runs. */
  readonly applied: T;
  readonly traffic: T;
  /** Each is `[menu, entry]`. */
  readonly costs: T;
  readonly drifts: T;
  readonly errors: T;
  readonly gumbels: T;
  /** For each layer, the drift for each unit of its residual's norm. */
  readonly gains: T;
  /** 1 if the controller chooses, and 0 if `gumbels` force a random profile. */
  readonly isControlled: T;
  readonly temperature: T;
  /** From 0 to 1: the share of their weights that the terms which compare two models have so far. */
  readonly ramp: T;
  /** Of the noise that is made in the kernel. */
  readonly seed: T;
}

const PREFIX = 'elastic:draw:';
const RUNGS = 8;
/** Shares of the training: until the controller has taken over, until the terms have their weights, and to halve the temperature. */
const [HANDOVER, RAMP, HALF_LIFE] = [1 / 3, 0.15, 0.25];
/** It outweighs any logit. */
const FORCE = 1e5;

export const maskName = ({ name }: Layer, bond: number): string => `elastic:mask${bond}:${name}`;

export function drawIn(values: TracedValues): Draw<Traced> {
  const own = Object.entries(values).flatMap(([name, value]) =>
    name.startsWith(PREFIX) ? [[name.slice(PREFIX.length), value]] : [],
  );
  return Object.fromEntries(own);
}

/** Beta(0.75, 0.75), by Jöhnk's rejection. It favours both ends. */
function beta(random: () => number): number {
  for (;;) {
    const [x, y] = [random(), random()].map((value) => value ** (1 / 0.75));
    if (x + y <= 1 && y > 0) return x / (x + y);
  }
}

export function randomEntry(
  { entries }: Menu,
  random: () => number,
  sampling: ElasticCompressionOptions['sampling'] = 'uniform',
): number {
  const level = Math.floor((sampling === 'beta' ? beta(random) : random()) * (entries[entries.length - 1].level + 1));
  const candidates = [...entries.keys()].filter((at) => entries[at].level === level);
  return candidates[Math.floor(random() * candidates.length)];
}

/** Half the budgets are of bytes, a quarter of multiply-adds, and the rest of time on some device. */
function ladderOf(
  space: Space,
  random: () => number,
): Pick<Draw<Tensor>, 'budgets' | 'limits' | 'applied' | 'traffic' | 'costs'> {
  const traffic = Math.min(1, Math.max(0, 4 * random() - 1));
  const [bytes, multiplyAdds] = (['bytes', 'multiplyAdds'] as const).map(
    (key) => space.cost(space.greatest, key) - space.fixed[key],
  );
  const costs = space.table(
    ({ costs: own }, at) => (traffic * own[at].bytes) / bytes + ((1 - traffic) * own[at].multiplyAdds) / multiplyAdds,
  );
  const least = sumOf(costs.map(([first]) => first));
  const budgets = Array.from({ length: RUNGS }, (_, at) => (at + random()) / RUNGS);
  return {
    budgets: tensor(budgets),
    limits: tensor(budgets.map((position) => least ** (1 - position))),
    applied: tensor(oneHot(RUNGS, Math.floor(random() * RUNGS))),
    traffic: tensor(traffic),
    costs: padded(costs),
  };
}

/** All the inputs of a step. */
export function drawFor(
  space: Space,
  norms: Norms,
  { number, total }: { number: number; total: number },
  { seed = 0, sampling }: ElasticCompressionOptions,
): Tensors {
  const [random, progress] = [createRandom(seed + 1 / (number + 2)), number / total];
  const [temperature, isControlled] = [
    Math.max(0.3, 2 * 0.5 ** (progress / HALF_LIFE)),
    random() < progress / HANDOVER,
  ];
  const gumbels = space.menus.map((menu) => {
    const forced = isControlled ? -1 : randomEntry(menu, random, sampling);
    return menu.entries.map((_, at) => (at === forced ? FORCE : gumbel(random)));
  });
  const draw: Draw<Tensor> = {
    ...ladderOf(space, random),
    drifts: padded(driftTable(space, norms)),
    errors: padded(errorTable(space, norms)),
    gumbels: padded(gumbels),
    gains: tensor(norms.jacobians.map((jacobian, at) => jacobian * norms.inputs[at])),
    isControlled: tensor(Number(isControlled)),
    temperature: tensor(temperature),
    ramp: tensor(Math.min(1, (number + 1) / (RAMP * total))),
    seed: tensor(random()),
  };
  const masks = space.layers.flatMap((layer) =>
    ranksByBond(layer).map((ranks, bond) => [maskName(layer, bond), softMasks(ranks, temperature, random)]),
  );
  return Object.fromEntries([...Object.entries(draw).map(([name, value]) => [PREFIX + name, value]), ...masks]);
}

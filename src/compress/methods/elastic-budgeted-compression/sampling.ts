/** What is drawn anew for each step of training, and fed to its kernel. */

import { createRandom } from '../../../base/random.js';
import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import type { Layer } from '../../../nn/layer.js';
import { tensor } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { padded } from './controller.js';
import { errorTable, type Norms } from './drift.js';
import { gumbel, oneHot, ranksByBond, softMasks } from './masks.js';
import type { ElasticCompressionOptions } from './options.js';
import type { LayerGroup, ProfileSpace } from './space.js';

export interface Draw<T> {
  /** The positions of several budgets, rising, and what each allows in the units of `costs`. */
  readonly budgets: T;
  readonly limits: T;
  /** One-hot: the budget under which the model runs. */
  readonly applied: T;
  readonly traffic: T;
  /** Each is `[group, setting]`. */
  readonly costs: T;
  readonly errors: T;
  readonly gumbels: T;
  /** 1 if the controller chooses, and 0 if `gumbels` force a random profile. */
  readonly isControlled: T;
  readonly temperature: T;
  /** From 0 to 1: the share of their weights that the terms which compare two models have so far. */
  readonly ramp: T;
  /** Of the noise that is made in the kernel. */
  readonly seed: T;
}

const PREFIX = 'elastic:draw:';
const BUDGETS_PER_STEP = 8;
/** The share of the training over which the controller takes over from random profiles. */
const HANDOVER = 1 / 3;
/** The share of the training over which the terms that compare two models reach their weights. */
const RAMP = 0.15;
/** The share of the training in which the temperature halves. */
const HALF_LIFE = 0.25;
/** Noise that outweighs any logit, and so forces a setting. */
const FORCE = 1e5;
const INITIAL_TEMPERATURE = 2;
const MIN_TEMPERATURE = 0.3;
/** Both parameters of the Beta distribution of ranks. */
const BETA_SHAPE = 0.75;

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
    const [x, y] = [random(), random()].map((value) => value ** (1 / BETA_SHAPE));
    if (x + y <= 1 && y > 0) return x / (x + y);
  }
}

export function randomSetting(
  { settings }: LayerGroup,
  random: () => number,
  sampling: ElasticCompressionOptions['sampling'] = 'uniform',
): number {
  const level = Math.floor((sampling === 'beta' ? beta(random) : random()) * (settings[settings.length - 1].level + 1));
  const candidates = [...settings.keys()].filter((at) => settings[at].level === level);
  return candidates[Math.floor(random() * candidates.length)];
}

/** Half the budgets are of bytes, a quarter of multiply-adds, and the rest of time on some device. */
function drawBudgets(
  space: ProfileSpace,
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
  const budgets = Array.from({ length: BUDGETS_PER_STEP }, (_, at) => (at + random()) / BUDGETS_PER_STEP);
  return {
    budgets: tensor(budgets),
    limits: tensor(budgets.map((position) => least ** (1 - position))),
    applied: tensor(oneHot(BUDGETS_PER_STEP, Math.floor(random() * BUDGETS_PER_STEP))),
    traffic: tensor(traffic),
    costs: padded(costs),
  };
}

/** All the inputs of a step. */
export function drawFor(
  space: ProfileSpace,
  errors: Norms['errors'],
  { number, total }: { number: number; total: number },
  { seed = 0, sampling }: ElasticCompressionOptions,
): Tensors {
  const random = createRandom(seed + 1 / (number + 2));
  const progress = number / total;
  const temperature = Math.max(MIN_TEMPERATURE, INITIAL_TEMPERATURE * 0.5 ** (progress / HALF_LIFE));
  const isControlled = random() < progress / HANDOVER;
  const gumbels = space.groups.map((group) => {
    const forced = isControlled ? -1 : randomSetting(group, random, sampling);
    return group.settings.map((_, at) => (at === forced ? FORCE : gumbel(random)));
  });
  const draw: Draw<Tensor> = {
    ...drawBudgets(space, random),
    errors: padded(errorTable(space, { errors })),
    gumbels: padded(gumbels),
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

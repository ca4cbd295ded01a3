/**
 * The controller: a perceptron of two layers from a budget and a device to the rank and the bits that each group
 * should take. A budget is its position from 0, the least profile, to 1, the greatest, on a logarithmic scale. A
 * device is its `traffic`: the share of the greatest profile's cost that is due to bytes, the rest being due to
 * multiply-adds.
 */

import type { Tensor } from '../../../base/tensor.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import { einsum } from '../../../ops/einsum.js';
import { abs, add, mul, relu, sigmoid, square, sub } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { randomNormal } from '../../../ops/random.js';
import { iota } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { tensor, zeros } from '../../../ops/tensor.js';
import { fused } from '../../../runtime/trace/lift.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { GroupSetting, LayerGroup, ProfileChoice } from './space.js';

/** A budget is embedded by interpolation between this many points. */
const KNOTS = 6;
/** The size of the hidden layer. */
const WIDTH = 32;
/** How many levels of rank one bit counts for, in the distance between settings. */
const LEVELS_PER_BIT = 0.5;
/** The spread, in levels, of the settings that training tries around a target. */
const SPREAD = 0.6;
/** How many budgets the controller is asked about, to list its profiles. */
const SWEEP = 48;
/**
 * A factor on the forecast of the divergence, which ranges over many powers of e, so that it learns faster than the
 * rest.
 */
const FORECAST_GAIN = 20;

/** The slope of the untrained controller's logits along the budget. */
const INITIAL_SLOPE = 4;
/** Targets reach this share of their range beyond each end, which a bare sigmoid would never reach. */
const OVERSHOOT = 0.1;
/** The level and the bits that pad a group with fewer settings than others: far from any target. */
const PADDING = 1000;
const COORDINATES = ['level', 'bits'] as const;
const nameOf = (part: string): string => `elastic:controller:${part}`;

/** The level and the bits that the controller wants, as real numbers. Each has the shape `[budget, group]`. */
export type Targets = Record<keyof GroupSetting, Traced>;

/** The untrained controller's weights. It raises all the groups together as the budget grows. */
export function firstController(groups: readonly LayerGroup[], seed = 0): Tensors {
  const parts = {
    budget: randomNormal([KNOTS, WIDTH], { seed, std: 0.5 }),
    device: randomNormal([2, WIDTH], { seed: seed + 1, std: 0.5 }),
    level: zeros([WIDTH, groups.length]),
    bits: zeros([WIDTH, groups.length]),
    forecast: zeros([KNOTS, 2]),
  };
  return Object.fromEntries(Object.entries(parts).map(([part, value]) => [nameOf(part), value]));
}

/** Weights that interpolate linearly between evenly spaced knots, along a new last axis. */
const embedded = (share: Traced, knots: number): Traced =>
  relu(sub(1, abs(sub(reshape(mul(share, knots - 1), [...share.shape, 1]), iota(knots)))));

export function targetsOf(
  groups: readonly LayerGroup[],
  weights: TracedValues,
  budgets: Traced,
  traffic: Traced,
): Targets {
  const budget = embedded(budgets, KNOTS);
  const device = embedded(traffic, 2);
  const hidden = relu(add(matmul(budget, weights[nameOf('budget')]), matmul(device, weights[nameOf('device')])));
  const start = reshape(mul(sub(budgets, 0.5), INITIAL_SLOPE), [-1, 1]);
  const [level, bits] = COORDINATES.map((key) => {
    const least = groups.map(({ settings }) => settings[0][key]);
    const spans = groups.map(({ settings }, at) => settings[settings.length - 1][key] - least[at]);
    const share = sub(mul(sigmoid(add(matmul(hidden, weights[nameOf(key)]), start)), 1 + 2 * OVERSHOOT), OVERSHOOT);
    return add(mul(share, tensor(spans)), tensor(least));
  });
  return { level, bits };
}

/** The logarithm of the divergence that the controller expects under each budget. */
export const forecastOf = (weights: TracedValues, budgets: Traced, traffic: Traced): Traced =>
  mul(einsum('bk,d,kd->b', embedded(budgets, KNOTS), embedded(traffic, 2), weights[nameOf('forecast')]), FORECAST_GAIN);

/** Rows of any lengths as one matrix. */
export function padded(rows: readonly (readonly number[])[], filler = 0): Tensor {
  const length = Math.max(...rows.map((row) => row.length));
  return tensor(rows.map((row) => Array.from({ length }, (_, at) => row[at] ?? filler)));
}

/** A logit for each `[budget, group, setting]`, which falls with the distance from the target. */
export function logitsOf(groups: readonly LayerGroup[], targets: Targets): Traced {
  const [levels, bits] = COORDINATES.map((key): Traced => {
    const places = groups.map(({ settings }) => settings.map((setting) => setting[key]));
    return square(sub(reshape(targets[key], [...targets[key].shape, 1]), padded(places, PADDING))) as Traced;
  });
  return mul(add(levels, mul(bits, LEVELS_PER_BIT ** 2)), -0.5 / SPREAD ** 2);
}

function nearest({ settings }: LayerGroup, target: GroupSetting): number {
  const distances = settings.map(
    ({ level, bits }) => Math.abs(level - target.level) + LEVELS_PER_BIT * Math.abs(bits - target.bits),
  );
  return distances.indexOf(Math.min(...distances));
}

/** The controller's choices for budgets from the least to the greatest, each snapped to the groups. */
export function proposals(groups: readonly LayerGroup[], tensors: Readonly<Tensors>, traffic: number): ProfileChoice[] {
  const names = ['budget', 'device', ...COORDINATES].map(nameOf);
  const budgets = Array.from({ length: SWEEP }, (_, at) => at / (SWEEP - 1));
  const key = `elastic targets ${JSON.stringify(groups.map(({ settings }) => settings))}`;
  const given = [tensor(budgets), traffic, ...names.map((name) => tensors[name])];
  const [levels, bits] = fused(key, given, (positions, device, ...weights) =>
    Object.values(
      targetsOf(groups, Object.fromEntries(names.map((name, at) => [name, weights[at]])), positions, device),
    ),
  );
  return budgets.map((_, row) =>
    groups.map((group, at) =>
      nearest(group, { level: levels.data[row * groups.length + at], bits: bits.data[row * groups.length + at] }),
    ),
  );
}

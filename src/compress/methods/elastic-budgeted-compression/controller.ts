/**
 * The controller: a perceptron of two layers from a budget and a device to the rank and the bits that each menu aims at.
 * A budget is its position from 0, the least profile, to 1, the greatest, on a logarithmic scale. A device is its
 * `traffic`: the share of the greatest profile's cost that is due to bytes, the rest being due to multiply-adds.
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
import type { Choice, Entry, Menu } from './menus.js';

const [KNOTS, WIDTH] = [6, 32];
/** How many levels of rank one bit counts for, in the distance between entries. */
const LEVELS_PER_BIT = 0.5;
/** The spread, in levels, of the entries that training tries around an aim. */
const SPREAD = 0.6;
/** How many budgets the controller is asked about, to list its profiles. */
const SWEEP = 48;
/** It makes the forecast of the divergence, which ranges over many powers of e, learn faster than the rest. */
const FORECAST_GAIN = 20;

const COORDINATES = ['level', 'bits'] as const;
const nameOf = (part: string): string => `elastic:controller:${part}`;

/** Each is `[budget, menu]`. */
export type Aims = Record<keyof Entry, Traced>;

/** It starts by moving all the menus up together. */
export function firstController(menus: readonly Menu[], seed = 0): Tensors {
  const parts = {
    budget: randomNormal([KNOTS, WIDTH], { seed, std: 0.5 }),
    device: randomNormal([2, WIDTH], { seed: seed + 1, std: 0.5 }),
    level: zeros([WIDTH, menus.length]),
    bits: zeros([WIDTH, menus.length]),
    forecast: zeros([KNOTS, 2]),
  };
  return Object.fromEntries(Object.entries(parts).map(([part, value]) => [nameOf(part), value]));
}

/** Weights that interpolate linearly between evenly spaced knots, along a new last axis. */
const embedded = (share: Traced, knots: number): Traced =>
  relu(sub(1, abs(sub(reshape(mul(share, knots - 1), [...share.shape, 1]), iota(knots)))));

export function aimsOf(menus: readonly Menu[], weights: TracedValues, budgets: Traced, traffic: Traced): Aims {
  const [budget, device] = [embedded(budgets, KNOTS), embedded(traffic, 2)];
  const hidden = relu(add(matmul(budget, weights[nameOf('budget')]), matmul(device, weights[nameOf('device')])));
  const start = reshape(mul(sub(budgets, 0.5), 4), [-1, 1]);
  const [level, bits] = COORDINATES.map((key) => {
    const least = menus.map(({ entries }) => entries[0][key]);
    const spans = menus.map(({ entries }, at) => entries[entries.length - 1][key] - least[at]);
    // A little beyond both ends, which a sigmoid would never reach.
    const share = sub(mul(sigmoid(add(matmul(hidden, weights[nameOf(key)]), start)), 1.2), 0.1);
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

/** `[budget, menu, entry]`. They fall with the distance from the aim, and a menu's padding is very far. */
export function logitsOf(menus: readonly Menu[], aims: Aims): Traced {
  const [levels, bits] = COORDINATES.map((key): Traced => {
    const places = menus.map(({ entries }) => entries.map((entry) => entry[key]));
    return square(sub(reshape(aims[key], [...aims[key].shape, 1]), padded(places, 1000))) as Traced;
  });
  return mul(add(levels, mul(bits, LEVELS_PER_BIT ** 2)), -0.5 / SPREAD ** 2);
}

function nearest({ entries }: Menu, aim: Entry): number {
  const distances = entries.map(
    ({ level, bits }) => Math.abs(level - aim.level) + LEVELS_PER_BIT * Math.abs(bits - aim.bits),
  );
  return distances.indexOf(Math.min(...distances));
}

/** The controller's choices for budgets from the least to the greatest, each snapped to the menus. */
export function proposals(menus: readonly Menu[], tensors: Readonly<Tensors>, traffic: number): Choice[] {
  const names = ['budget', 'device', ...COORDINATES].map(nameOf);
  const budgets = Array.from({ length: SWEEP }, (_, at) => at / (SWEEP - 1));
  const key = `elastic aims ${JSON.stringify(menus.map(({ entries }) => entries))}`;
  const given = [tensor(budgets), traffic, ...names.map((name) => tensors[name])];
  const [levels, bits] = fused(key, given, (positions, device, ...weights) =>
    Object.values(aimsOf(menus, Object.fromEntries(names.map((name, at) => [name, weights[at]])), positions, device)),
  );
  return budgets.map((_, row) =>
    menus.map((menu, at) =>
      nearest(menu, { level: levels.data[row * menus.length + at], bits: bits.data[row * menus.length + at] }),
    ),
  );
}

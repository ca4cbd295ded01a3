/** The time of a run on this machine, as a linear function of each layer's multiply-adds and bytes. */

import { EinloomError } from '../../../base/errors.js';
import type { ProgressOptions } from '../../../base/progress.js';
import { describeValue } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { nonNegativeLstsq } from '../../../linalg/non-negative.js';
import type { Data } from '../../../nn/batches.js';
import { type Model, type TargetOptions, targetOf } from '../../../nn/model.js';
import type { LayerCost, ProfileChoice, ProfileSpace } from './space.js';

/** The options of a checkpoint's `timed`. */
export interface TimingOptions extends TargetOptions, ProgressOptions {
  /** How many examples a run has; 1 by default. */
  batchSize?: number;
  /** How many random profiles are timed; by default twice as many as the latency model has coefficients. */
  samples?: number;
  /** The seed for drawing those profiles; 0 by default. */
  seed?: number;
  /** Gives the milliseconds of one run of a model, as on another device. By default it is compiled and timed here. */
  measure?(model: Model): number | Promise<number>;
}

/** In milliseconds. The lists follow the `layers` of a profile. */
export interface LatencyModel {
  readonly overhead: number;
  readonly perMultiplyAdd: readonly number[];
  readonly perByte: readonly number[];
}

/** Rounds of timing. The first warm the kernel up, and other work can only add time, so the quickest one counts. */
const ROUNDS = 10;
/** The least length of a round. */
const ROUND_MS = 5;

export async function millisecondsOf(model: Model, batch: Data, options: TimingOptions): Promise<number> {
  const kernel = await model.compile({ batchSize: batch[model.inputs[0]].shape[0], ...targetOf(options) });
  try {
    let least = Infinity;
    for (let round = 0; round < ROUNDS; round++) {
      let runs = 0;
      let elapsed = 0;
      for (const start = performance.now(); elapsed < ROUND_MS; runs++) {
        await kernel.run(batch);
        elapsed = performance.now() - start;
      }
      least = Math.min(least, elapsed / runs);
    }
    return least;
  } finally {
    kernel.dispose();
  }
}

export function checkedTime(time: number): number {
  if (Number.isFinite(time) && time > 0) return time;
  throw new EinloomError('argument', `\`measure\` must give milliseconds above 0, but gave ${describeValue(time)}.`);
}

/** By non-negative least squares on the relative error, so that quick profiles count as much as slow ones. */
export function fitLatency(
  { layers }: ProfileSpace,
  choices: readonly ProfileChoice[],
  times: readonly number[],
): LatencyModel {
  const rows = choices.map((choice, at) => {
    const own = layers.map(({ costs, group }) => costs[choice[group]]);
    return [1, ...own.map(({ multiplyAdds }) => multiplyAdds), ...own.map(({ bytes }) => bytes)].map(
      (value) => value / times[at],
    );
  });
  const [overhead, ...prices] = nonNegativeLstsq(
    rows,
    times.map(() => 1),
  );
  return { overhead, perMultiplyAdd: prices.slice(0, layers.length), perByte: prices.slice(layers.length) };
}

const priced = ({ perMultiplyAdd, perByte }: LatencyModel, at: number, { multiplyAdds, bytes }: LayerCost): number =>
  perMultiplyAdd[at] * multiplyAdds + perByte[at] * bytes;

/** The milliseconds of each setting of each group. */
export const timeTable = (space: ProfileSpace, latency: LatencyModel): number[][] =>
  space.table(({ costs }, setting, at) => priced(latency, at, costs[setting]));

export const timeOf = ({ layers }: ProfileSpace, latency: LatencyModel, choice: ProfileChoice): number =>
  latency.overhead + sumOf(layers.map(({ costs, group }, at) => priced(latency, at, costs[choice[group]])));

/** The device as the controller sees it: the share of the greatest profile's time that is due to its bytes. */
export function trafficOf(space: ProfileSpace, latency: LatencyModel): number {
  const moving = sumOf(space.layers.map(({ costs }, at) => latency.perByte[at] * costs[costs.length - 1].bytes));
  return moving > 0 ? moving / sumOf(timeTable(space, latency).map((row) => row[row.length - 1])) : 0;
}

/** How near a small model's outputs are to its original's, and the examples that are set aside to tell. */

import { EinloomError } from '../../base/errors.js';
import { sumOf } from '../../base/totals.js';
import { type Data, exampleCount, exampleOrder, picked } from '../../nn/batches.js';
import { fixedBatchOf, type Model } from '../../nn/model.js';
import { type PassOptions, sumOverBatches, TINY } from '../../nn/statistics.js';
import { cast, equal, mul, square, sub } from '../../ops/elementwise.js';
import { concat } from '../../ops/join.js';
import { argmax, mean, min, sum } from '../../ops/reduce.js';
import { reshape } from '../../ops/reshape.js';
import { tensor } from '../../ops/tensor.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { comparable, signalsOf } from './signals.js';

/** How near the small model's outputs are to the original's. */
export interface Fidelity {
  /** Relative, in the Frobenius norm. With several outputs, it is the root mean square of theirs. */
  readonly error: number;
  /** The share of the rows of the first output whose greatest entry is in the same place, if it has such rows. */
  readonly agreement?: number;
  /** The share of the examples in which all those rows agree, such as every letter of a line. */
  readonly exampleAgreement?: number;
}

/** The most examples in a batch, and the most numbers that their inputs may hold. */
const MAX_BATCH = 32;
const MAX_BATCH_VALUES = 200_000;
/** The shares of the examples that only the report sees, and that choose among results. */
const HELD_BACK = 0.1;
const CHOOSING = 0.05;

/** Each part has whole batches, but for the first. */
export interface ExampleParts extends Readonly<Record<'fitted' | 'choosing' | 'heldBack', Data>> {
  readonly batchSize: number;
}

/** A multiple of `least`, small enough that a tenth of the examples fills it. */
export function batchSizeFor(data: Data, least = 1): number {
  const count = exampleCount(data);
  const each = Math.max(...Object.values(data).map((tensor) => tensor.data.length)) / count;
  return least * Math.max(1, Math.floor(Math.min(MAX_BATCH, HELD_BACK * count, MAX_BATCH_VALUES / each) / least));
}

export const batchSizeOf = (model: Model, data: Data): number => fixedBatchOf(model) ?? batchSizeFor(data);

export function splitExamples(
  data: Data,
  batchSize: number,
  seed: number,
  shares = [HELD_BACK, CHOOSING],
): ExampleParts {
  const count = exampleCount(data);
  if (count < 3 * batchSize) {
    const uses = 'some to fit, some to choose by and some to hold back';
    throw new EinloomError('shape', `Calibration needs ${3 * batchSize} examples or more, ${uses}, but has ${count}.`);
  }
  const order = exampleOrder(count, seed);
  const [held, choosing] = shares.map((share) => batchSize * Math.max(1, Math.round((share * count) / batchSize)));
  return {
    batchSize,
    heldBack: picked(data, order.subarray(0, held)),
    choosing: picked(data, order.subarray(held, held + choosing)),
    fitted: picked(data, order.subarray(held + choosing)),
  };
}

/** Summed over a batch. The classes are the last axis. */
function agreements(near: Traced, exact: Traced, examples: number): Record<string, Traced> {
  const { shape } = exact;
  if (shape.length < 2 || shape.at(-1) === 1 || (shape[0] as number) % examples !== 0) return {};
  const agrees = cast(reshape(equal(argmax(near, { axis: -1 }), argmax(exact, { axis: -1 })), [examples, -1]), 'f32');
  return { rows: sum(mean(agrees, { axis: 1 })), examples: sum(min(agrees, { axis: 1 })) };
}

/** What has been measured, by the small model and the first set of examples. A run can take seconds to compile. */
const known = new WeakMap<Model, { data: Data; results: Fidelity[] }>();

/** One for each set of examples. */
export async function fidelityOf(
  original: Model,
  small: Model,
  sets: readonly Data[],
  options: PassOptions,
): Promise<Fidelity[]> {
  const earlier = known.get(small);
  if (earlier?.data === sets[0]) return earlier.results;
  const outputs = signalsOf(original);
  const measure = (inputs: Record<string, Traced>, others: Record<string, Traced>): Record<string, Traced> => {
    const [near, exact] = [small, original].map((model) => {
      const values = model.apply(inputs, { outputs });
      return outputs.map((name) => comparable(name, values[name]));
    });
    const count = Object.values(inputs)[0].shape[0] as number;
    const sizes = outputs.flatMap((_, at) => [
      [`distance ${at}`, sum(square(sub(near[at], exact[at])))],
      [`size ${at}`, sum(square(exact[at]))],
    ]);
    const terms: Record<string, Traced> = { ...Object.fromEntries(sizes), ...agreements(near[0], exact[0], count) };
    // One pass serves all the sets, since each has whole batches.
    const own = mean(others.sets, { axis: 0 });
    return Object.fromEntries(Object.entries(terms).map(([name, term]) => [name, mul(own, term)]));
  };
  const data = Object.fromEntries(original.inputs.map((name) => [name, concat(sets.map((set) => set[name]))]));
  const flags = sets.flatMap((set, at) =>
    Array.from({ length: exampleCount(set) }, () => sets.map((_, k) => Number(k === at))),
  );
  const sums = await sumOverBatches(original, data, measure, options, { sets: tensor(flags) });
  const results = sets.map((set, own) => {
    const totalOf = (name: string): number => sums[name].data[own];
    const squares = outputs.map((_, at) => totalOf(`distance ${at}`) / Math.max(TINY, totalOf(`size ${at}`)));
    const error = Math.sqrt(sumOf(squares) / squares.length);
    const count = exampleCount(set);
    return sums.rows
      ? { error, agreement: totalOf('rows') / count, exampleAgreement: totalOf('examples') / count }
      : { error };
  });
  known.set(small, { data: sets[0], results });
  return results;
}

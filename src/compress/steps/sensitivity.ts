/**
 * Measures how the outputs depend on each weight. The gradient of a random projection of the outputs is a layer's
 * inputs times their effect on the outputs, so its covariance along each part of the weight holds both.
 */

import { EinloomError } from '../../base/errors.js';
import type { Tensor } from '../../base/tensor.js';
import { type Modes, sizesOf } from '../../decompose/diagram.js';
import { Metric } from '../../decompose/metric.js';
import { gradientsOf } from '../../ir/autodiff.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { activationName, type Layer } from '../../nn/layer.js';
import { uniformNoise } from '../../nn/layers/dropout.js';
import { fixedBatchOf, type Model } from '../../nn/model.js';
import { batchingOf, type PassOptions, shuffledExamples, sumOverBatches } from '../../nn/statistics.js';
import { einsum } from '../../ops/einsum.js';
import { cast, less, mul, rsqrt, square, stopGradient, where } from '../../ops/elementwise.js';
import { mean, sum } from '../../ops/reduce.js';
import { reshape } from '../../ops/reshape.js';
import { addAll } from '../../ops/totals.js';
import { Traced } from '../../runtime/trace/traced.js';
import { comparable, meanSquare, signalsOf } from './signals.js';

/** Of a longer part, only the diagonal is gathered. */
const MAX_COVARIANCE = 1024;
/** Each batch gives one sample of the gradient, so many small ones tell more than a few large ones. */
const MAX_BATCHES = 64;
const MAX_BATCH = 32;
/** A key enters the kernel as an f32, which holds the integers up to 2^24. */
const SEEDS = 2 ** 12;

/** A layer's weight, with the axes of its `shape` cut into parts. Neighboring axes may also be joined into one. */
export interface WeightParts {
  readonly layer: Layer;
  readonly modes: Modes;
}

export const energyOf = (x: Tensor): number => sum(square(x)).data[0];

function covariances(gradient: Traced, modes: Modes): [string, Traced][] {
  const labels = modes.output.flat();
  const parts = reshape(gradient, sizesOf(modes, labels));
  return labels.map((label, at) => {
    const other = (parts.shape[at] as number) > MAX_COVARIANCE ? label : 'other';
    const output = [...new Set([label, other])];
    return [label, einsum({ inputs: [labels, labels.with(at, other)], output }, parts, parts)];
  });
}

/** A number whose gradient has the covariance of the signals' relative error. */
function projection(signals: readonly Traced[], key: Traced): Traced {
  const terms = signals.map((signal, at) => {
    const x = reshape(signal, [-1]);
    const noise = new Traced(uniformNoise(mul(key, at + 1).node, x.shape));
    const size = mul(meanSquare(x), (x.shape[0] as number) * signals.length);
    return mul(sum(mul(x, where(less(noise, 0.5), -1, 1))), stopGradient(rsqrt(size)));
  });
  return addAll(terms);
}

/**
 * A metric for each of `wanted`, by which a change of the weight costs about the squared relative error that it gives
 * the outputs. A weight that no gradient reaches gets none: it may still decide a threshold or a choice of route, so
 * its own error must count.
 */
export async function measureMetrics(
  model: Model,
  data: Data,
  wanted: readonly WeightParts[],
  options: PassOptions & { seed?: number },
): Promise<(Metric | undefined)[]> {
  const { seed = 0 } = options;
  const batchSize = fixedBatchOf(model) ?? Math.min(MAX_BATCH, Math.ceil(exampleCount(data) / MAX_BATCHES));
  const sample = shuffledExamples(model, data, MAX_BATCHES * batchSize, seed);
  const { count, size } = batchingOf(model, sample, { batchSize });
  const signals = signalsOf(model);
  const weights = wanted.map(({ layer }) => activationName(layer.name, 'weight'));
  const keys = {
    data: Float32Array.from({ length: count }, (_, at) => 1 + at + SEEDS * (seed % SEEDS)),
    shape: [count],
  };
  const measure = (inputs: Record<string, Traced>, others: Record<string, Traced>): Record<string, Traced> => {
    const values = model.apply(inputs, { outputs: [...signals, ...new Set(weights)] });
    const compared = signals.map((name) => comparable(name, values[name]));
    const backward = gradientsOf(projection(compared, mean(others.keys)).node);
    const terms = wanted.flatMap(({ modes }, at) => {
      const gradient = cast(new Traced(backward(values[weights[at]].node)), 'f32');
      const own = covariances(gradient, modes).map(([label, value]) => [`${at} ${label}`, value]);
      return [[`${at} scale`, mean(square(gradient))], ...own];
    });
    return Object.fromEntries(terms);
  };
  const sums = await sumOverBatches(model, sample, measure, { ...options, batchSize }, { keys });
  return wanted.map(({ modes }, at) => {
    const scale = sums[`${at} scale`].data[0] / Math.ceil(count / size);
    if (!Number.isFinite(scale))
      throw new EinloomError('argument', "The model's outputs or their gradients are not finite on these inputs.");
    const own = new Map(modes.output.flat().map((label) => [label, sums[`${at} ${label}`]]));
    return scale === 0 ? undefined : new Metric(modes, own, scale);
  });
}

/** For made-up inputs: the damping, and the least share of the middle layer's importance that a layer is given. */
const GUESS_DAMPING = 0.3;
const MIN_IMPORTANCE = 0.1;

/**
 * The same from made-up inputs, which tell something, but can be far off. So directions and layers are made more alike:
 * a layer counts by the root of its importance beside the middle one's, which counts as a weight's own error does.
 */
export async function guessMetrics(
  model: Model,
  madeUp: Data,
  wanted: readonly WeightParts[],
  options: PassOptions & { seed?: number },
): Promise<(Metric | undefined)[]> {
  const metrics = await measureMetrics(model, madeUp, wanted, options).catch((error) =>
    error instanceof EinloomError && !options.signal?.aborted ? [] : Promise.reject(error),
  );
  const energies = wanted.map(({ layer }) => energyOf(model.weight(layer.name)));
  const importances = metrics.map((metric, at) => (metric?.scale ?? 0) * energies[at]);
  const known = importances.filter(Boolean).sort((a, b) => a - b);
  return importances.map((importance, at) => {
    const relative = Math.max(MIN_IMPORTANCE, importance / known[known.length >> 1]);
    return importance > 0 ? metrics[at]?.tempered(Math.sqrt(relative) / energies[at], GUESS_DAMPING) : undefined;
  });
}

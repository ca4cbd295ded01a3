/**
 * Measures how the outputs depend on each weight. The gradient of a random projection of the outputs is a layer's
 * inputs times their effect on the outputs, so its covariance along each part of the weight holds both.
 */

import { EinloomError } from '../../base/errors.js';
import type { ProgressOptions } from '../../base/progress.js';
import { elementCount, type Tensor } from '../../base/tensor.js';
import { type Modes, sizesOf } from '../../decompose/diagram.js';
import { exampleCount } from '../../nn/batches.js';
import { rows } from '../../nn/predict.js';
import { grad } from '../../ops/derivatives.js';
import { einsum } from '../../ops/einsum.js';
import { cast, mul, rsqrt, square, stopGradient } from '../../ops/elementwise.js';
import { randomNormal } from '../../ops/random.js';
import { mean, sum } from '../../ops/reduce.js';
import { reshape } from '../../ops/reshape.js';
import { slice } from '../../ops/slice.js';
import { addAll } from '../../ops/totals.js';
import type { Traced } from '../../runtime/trace/traced.js';
import { volume } from '../methods/search/form.js';
import { Metric } from '../steps/metric.js';
import { sumOverBatches } from '../steps/statistics.js';
import type { Calibration } from './calibration.js';
import type { OnnxLayer } from './layers.js';
import { comparable, meanSquare } from './signals.js';

/** Of a longer part, only the diagonal is gathered. */
const MAX_COVARIANCE = 1024;
const MAX_BATCHES = 64;

function covariances(gradient: Traced, modes: Modes): [string, Traced][] {
  const labels = modes.output.flat();
  const parts = reshape(cast(gradient, 'f32'), sizesOf(modes, labels));
  return labels.map((label, at) => {
    const other = volume(modes, [label]) > MAX_COVARIANCE ? label : 'other';
    const output = [...new Set([label, other])];
    return [label, einsum({ inputs: [labels, labels.with(at, other)], output }, parts, parts)];
  });
}

/** A number whose gradient has the covariance of the signals' relative error. */
function projection(calibration: Calibration, values: readonly Traced[], noise: Traced): Traced {
  let start = 0;
  const terms = calibration.signals.map((signal, at) => {
    const x = reshape(comparable(values[at], signal), [-1]);
    const length = x.shape[0] as number;
    const direction = slice(reshape(noise, [-1]), { start, stop: start + length });
    start += length;
    return mul(sum(mul(x, direction)), stopGradient(rsqrt(mul(meanSquare(x), length))));
  });
  return addAll(terms);
}

/**
 * One for each layer, over the parts in `modes`. A weight that no gradient reaches gets none: it may still decide a
 * threshold or a choice of route, so its own error must count.
 */
export async function measureMetrics(
  calibration: Calibration,
  layers: readonly OnnxLayer[],
  modes: readonly Modes[],
  { seed, ...progress }: ProgressOptions & { seed: number },
): Promise<(Metric | undefined)[]> {
  const { imported, batchSize, parts } = calibration;
  const batches = Math.min(MAX_BATCHES, Math.floor(exampleCount(parts.fitted) / batchSize));
  const length =
    calibration.batches * imported.nodes.reduce((total, { shape }) => total + elementCount(shape as number[]), 0);
  const noise = randomNormal([batches * batchSize, Math.ceil(length / batchSize)], { seed });
  const model = calibration.model(
    (inputs, net, all) => {
      const weights = layers.map(({ tensor }, at) => net.parameter(`weight${at}`, tensor));
      const values = imported.run(net, inputs, new Map(layers.map(({ constant }, at) => [constant.name, weights[at]])));
      const terms = grad(projection(calibration, values, all.noise), weights).flatMap((gradient, at) => [
        [`${at} scale`, mean(square(gradient))],
        ...covariances(gradient, modes[at]).map(([label, value]) => [`${at} ${label}`, value]),
      ]);
      return Object.fromEntries(terms);
    },
    { noise },
  );
  const examples = Object.entries(parts.fitted).map(([name, tensor]) => [name, rows(tensor, 0, batches * batchSize)]);
  const sums = await sumOverBatches(
    model,
    { ...Object.fromEntries(examples), noise },
    (inputs) => model.apply(inputs),
    progress,
  );
  return modes.map((own, at) => {
    const scale = sums[`${at} scale`].data[0] / batches;
    if (!Number.isFinite(scale))
      throw new EinloomError(
        'argument',
        "The model's outputs or their gradients are not finite on the calibration inputs.",
      );
    if (scale === 0) return undefined;
    return new Metric(
      own,
      new Map<string, Tensor>(own.output.flat().map((label) => [label, sums[`${at} ${label}`]])),
      scale,
    );
  });
}

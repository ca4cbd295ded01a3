/** Samples of a model's activations: as means and covariances, or as the rows themselves. */
import { EinloomError } from '../base/errors.js';
import type { Tensor } from '../base/tensor.js';
import { plus, product, sameSize } from '../ir/size.js';
import { add, cast, div, sub } from '../ops/elementwise.js';
import { concat } from '../ops/join.js';
import { outer } from '../ops/products.js';
import { mean, sum } from '../ops/reduce.js';
import { reshape } from '../ops/reshape.js';
import { tensor } from '../ops/tensor.js';
import type { Traced } from '../runtime/trace/traced.js';
import { type Data, exampleCount } from './batches.js';
import { givenInputs } from './graph.js';
import { type ActivationKind, activationNamesOf, type Layer } from './layer.js';
import { type Model, pointsOf, targetOf } from './model.js';
import { predict } from './predict.js';
import { batchingOf, firstExamples, gram, type PassOptions, shuffledExamples, sumOverBatches } from './statistics.js';

/** The first two moments of a sample of rows, in f64. */
export interface Moments {
  /** The number of rows. */
  readonly count: number;
  readonly mean: Tensor;
  /** Divided by the count. */
  readonly covariance: Tensor;
}

/** The rows that a batch adds to a sample, in any number of matrices, such as one for each use of a layer. */
export type Sampler = (inputs: Record<string, Traced>) => readonly Traced[];

function checkActivations({ data }: Tensor): void {
  if (!data.every(Number.isFinite))
    throw new EinloomError('argument', "The model's activations on this data are too large, or are not finite.");
}

/**
 * The moments of several samples, in one pass. Rows are taken from the mean of the first batch, since in f32 a product
 * of raw values would lose a small variance beside a large mean.
 */
export async function momentsOf(
  model: Model,
  data: Data,
  samplers: readonly Sampler[],
  options: PassOptions,
): Promise<Moments[]> {
  if (samplers.length === 0) return [];
  const overSamples =
    (measure: (sample: Traced, at: number) => Record<string, Traced | Tensor>) => (inputs: Record<string, Traced>) =>
      Object.assign({}, ...samplers.map((sampler, at) => measure(concat(sampler(inputs)), at)));
  const first = firstExamples(model, data, batchingOf(model, data, options).size);
  const means = overSamples((sample, at) => ({ [`origin:${at}`]: mean(sample, { axis: 0 }) }));
  const origins = Object.values(await sumOverBatches(model, first, means, { ...options, onProgress: undefined }));
  const products = overSamples((sample, at) => {
    const shifted = sub(sample, cast(origins[at], 'f32')) as Traced;
    const count = tensor(sample.shape[0] as number);
    return { [`count:${at}`]: count, [`sum:${at}`]: sum(shifted, { axis: 0 }), [`gram:${at}`]: gram(shifted) };
  });
  const totals = await sumOverBatches(model, data, products, options);
  return origins.map((origin, at) => {
    const [count] = totals[`count:${at}`].data;
    const offset = div(totals[`sum:${at}`], count);
    checkActivations(totals[`gram:${at}`]);
    return {
      count,
      mean: add(origin, offset),
      covariance: sub(div(totals[`gram:${at}`], count), outer(offset, offset)),
    };
  });
}

/** At most this many of the examples, picked at random. */
export const sampleOf = (model: Model, data: Data, count: number, seed?: number): Data =>
  exampleCount(data) <= count ? data : shuffledExamples(model, data, count, seed);

/** How many rows `activationRows` gives of a layer's input for each example, if it can read them. */
export function rowsPerExample(model: Model, layer: Layer): number | undefined {
  const [batch] = givenInputs(model.contents.program)[0].shape;
  const shapes = pointsOf(model, layer, 'input').map(({ shape }) => shape);
  const count = shapes.map((shape) => product(shape.slice(1, -1))).reduce(plus);
  return typeof count === 'number' && shapes.every(([first]) => sameSize(first, batch)) ? count : undefined;
}

/** All the rows at a point of a layer, for one that is so wide that they take less room than its moments. */
export async function activationRows(
  model: Model,
  layer: Layer,
  point: ActivationKind,
  data: Data,
  options: PassOptions,
): Promise<Tensor> {
  const { count, size } = batchingOf(model, data, options);
  const outputs = activationNamesOf(layer, point);
  const settings = { ...targetOf(options), outputs, batchSize: size, signal: options.signal };
  const values = Object.values(await predict(model, firstExamples(model, data, count), settings));
  for (const value of values) checkActivations(value);
  return concat(values.map((value) => reshape(value, [-1, ...value.shape.slice(-1)])));
}

/** A layer's product as a linear function of its input, gathered from the data. */
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { type Data, exampleCount } from '../../../nn/batches.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import {
  activationRows,
  type Moments,
  momentsOf,
  rowsPerExample,
  type Sampler,
  sampleOf,
} from '../../../nn/moments.js';
import { activationsAt, featureRows, type PassOptions, weightRows } from '../../../nn/statistics.js';
import { add, cast, mul, sub } from '../../../ops/elementwise.js';
import { concat } from '../../../ops/join.js';
import { matmul, outer } from '../../../ops/products.js';
import { diagonal } from '../../../ops/rearrange.js';
import { mean, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { fromMoments, fromRows, type RegressionData } from './design.js';

/** A layer to reconstruct. */
export interface Subject {
  readonly layer: Layer;
  /** The input channels that are kept or dropped together. */
  readonly groups: readonly (readonly number[])[];
  /** Whether the bias is fitted too, as the weight of a constant input without penalty. That comes to centring. */
  readonly isCentred: boolean;
}

/** Its inputs are a layer's input channels at each place of the window. */
export interface Regression {
  readonly design: RegressionData;
  /** What was taken from the inputs and the outputs first, if they are centred. */
  readonly means?: { readonly inputs: Tensor; readonly outputs: Tensor };
  /** The layer's present weight, as a matrix in f64. */
  readonly weight: Tensor;
  /** The rows of each group. */
  readonly groups: readonly (readonly number[])[];
  /** 0 for each output that is to have no say in the choice of groups, and otherwise 1. */
  readonly mask?: Tensor;
}

type SamplingOptions = PassOptions & { seed?: number };

/**
 * A dense layer with more inputs is fitted to a sample of `MAX_ROWS` rows, since its Gram matrix would be too slow to
 * solve.
 */
const WIDE = 4096;
const MAX_ROWS = 2048;
/** The inputs of the largest Gram matrix, for layers that have no other way. */
const MAX_INPUTS = 6144;

/** The rows of a layer's weight that these input channels meet. */
export function rowsOf({ window, inputs }: Layer, channels: readonly number[]): number[] {
  return Array.from({ length: elementCount(window) }, (_, tap) =>
    channels.map((channel) => tap * inputs + channel),
  ).flat();
}

/** How many examples a layer's rows should come from, or nothing if its moments serve better. */
function examplesForRows(model: Model, layer: Layer, data: Data): number | undefined {
  const each = layer.kind === 'dense' ? rowsPerExample(model, layer) : undefined;
  if (each === undefined) return undefined;
  const isWorth = layer.inputs > WIDE || each * exampleCount(data) < Math.min(layer.inputs, MAX_ROWS);
  return isWorth ? Math.ceil(MAX_ROWS / each) : undefined;
}

export function sizeObstacle(model: Model, layer: Layer, data: Data): string | undefined {
  const size = elementCount(layer.shape) / layer.outputs;
  const fits = size <= MAX_INPUTS || examplesForRows(model, layer, data);
  return fits ? undefined : `its Gram matrix would have ${size} rows, and the limit is ${MAX_INPUTS}`;
}

function basics(model: Model, { layer, groups }: Subject): Pick<Regression, 'weight' | 'groups'> {
  const weight = cast(reshape(model.weight(layer.name), [-1, layer.outputs]), 'f64');
  return { weight, groups: groups.map((channels) => rowsOf(layer, channels)) };
}

async function rowRegression(
  original: Model,
  other: Model,
  subject: Subject,
  data: Data,
  options: SamplingOptions,
): Promise<Regression> {
  const { layer, isCentred } = subject;
  const sample = sampleOf(original, data, examplesForRows(original, layer, data) as number, options.seed);
  const x = await activationRows(other, layer, 'input', sample, options);
  const y = await activationRows(original, layer, 'product', sample, options);
  if (!isCentred) return { ...basics(original, subject), design: fromRows(x, y) };
  const means = { inputs: mean(x, { axis: 0 }), outputs: mean(y, { axis: 0 }) };
  return { ...basics(original, subject), design: fromRows(sub(x, means.inputs), sub(y, means.outputs)), means };
}

const secondMoment = ({ mean: centre, covariance }: Moments, isCentred: boolean): Tensor =>
  isCentred ? covariance : add(covariance, outer(centre, centre));

const inputSampler =
  (model: Model, layer: Layer): Sampler =>
  (inputs) =>
    activationsAt(model, inputs, layer, 'input').map((x) => weightRows(x, layer));

function ownRegression(model: Model, subject: Subject, moments: Moments): Regression {
  const { weight, groups } = basics(model, subject);
  const gram = secondMoment(moments, subject.isCentred);
  const cross = matmul(gram, weight);
  const means = subject.isCentred ? { inputs: moments.mean, outputs: matmul(moments.mean, weight) } : undefined;
  return {
    design: fromMoments(moments.count, gram, cross, sum(mul(weight, cross), { axis: 0 })),
    means,
    weight,
    groups,
  };
}

/** Each layer's product from its own input. One pass gives all the moments. */
export async function ownRegressions(
  model: Model,
  subjects: readonly Subject[],
  data: Data,
  options: SamplingOptions,
): Promise<Regression[]> {
  const tall = subjects.filter(({ layer }) => !examplesForRows(model, layer, data));
  const moments = await momentsOf(
    model,
    data,
    tall.map(({ layer }) => inputSampler(model, layer)),
    options,
  );
  const regressions: Regression[] = [];
  for (const subject of subjects) {
    const own = moments[tall.indexOf(subject)];
    regressions.push(
      own ? ownRegression(model, subject, own) : await rowRegression(model, model, subject, data, options),
    );
  }
  return regressions;
}

/** A layer's product in the original from its input in another model of the same shapes. */
export async function crossRegression(
  original: Model,
  other: Model,
  subject: Subject,
  data: Data,
  options: SamplingOptions,
): Promise<Regression> {
  const { layer, isCentred } = subject;
  if (examplesForRows(original, layer, data)) return rowRegression(original, other, subject, data, options);
  const sampler: Sampler = (inputs) => {
    const targets = activationsAt(original, inputs, layer, 'product').map(featureRows);
    return inputSampler(other, layer)(inputs).map((x, use) => concat([x, targets[use]], { axis: 1 }));
  };
  const [moments] = await momentsOf(original, data, [sampler], options);
  const both = secondMoment(moments, isCentred);
  const split = -layer.outputs;
  const gram = slice(both, { stop: [split, split] });
  const cross = slice(both, { start: [0, split], stop: [split, undefined] });
  const means = { inputs: slice(moments.mean, { stop: split }), outputs: slice(moments.mean, { start: split }) };
  const design = fromMoments(moments.count, gram, cross, slice(diagonal(both), { start: split }));
  return { ...basics(original, subject), design, means: isCentred ? means : undefined };
}

/**
 * How far a profile moves the outputs, which is its *drift*. Each setting of each layer has a squared error of its own,
 * from the layer's sensitivity, and those of a profile add up. The paper multiplies the spectral norms of the Jacobian,
 * the residual and the input instead, which is a worst case, and tens of times too large.
 */

import { EinloomError } from '../../../base/errors.js';
import type { Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { hinted, product, quotient, type Size, sameSize } from '../../../ir/size.js';
import type { Data } from '../../../nn/batches.js';
import { endNamed, givenInputs } from '../../../nn/graph.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { pointsOf } from '../../../nn/model.js';
import { predict } from '../../../nn/predict.js';
import { activationsAt, batchingOf, type PassOptions, sumOverBatches, weightRows } from '../../../nn/statistics.js';
import { cast, mul, sqrt, square, sub } from '../../../ops/elementwise.js';
import { concat, stack } from '../../../ops/join.js';
import { broadcastTo } from '../../../ops/rearrange.js';
import { mean, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { addAll } from '../../../ops/totals.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { type BudgetOptions, whiteningsOf } from '../../steps/budget.js';
import { energyOf } from '../../steps/sensitivity.js';
import { extended } from '../../steps/tuning.js';
import { residualAt } from './masks.js';
import { CALLER } from './options.js';
import type { ProfileSpace } from './space.js';

/** Each list has one item for each layer. */
export interface Norms {
  /** The norm of the rows that the layer multiplies by its weight, as a root mean square over examples. */
  readonly inputs: readonly number[];
  /** The mean square by which each setting alone moves an element of the outputs. */
  readonly errors: readonly (readonly number[])[];
}

/** The `errors` of each setting of each group. */
export const errorTable = (space: ProfileSpace, { errors }: Pick<Norms, 'errors'>): number[][] =>
  space.table((_, setting, at) => errors[at][setting]);

/** The squared drift for each unit of `errors`. */
export const outputCount = (model: Model, watched: readonly string[]): number =>
  sumOf(watched.map((name) => hinted(product(endNamed(model.contents.program, name).node.shape.slice(1)))));

/** The `errors`, as shares of the outputs' mean square. `scales` are those of the factors' grids. */
export async function relativeErrors(
  model: Model,
  { layers }: ProfileSpace,
  scales: Readonly<Tensors>,
  data: Data,
  options: BudgetOptions,
): Promise<number[][]> {
  const whitenings = await whiteningsOf(model, data, layers, { ...options, onProgress: undefined });
  const tensors = { ...model.parameters, ...scales } as Tensors;
  return layers.map((layer, at) =>
    layer.settings.map((_, setting) => energyOf(whitenings[at](residualAt(layer, tensors, setting)))),
  );
}

/** The logits, or else all the float outputs that have a row for each example. */
export function watchedOutputs(model: Model, logits?: string): string[] {
  const { outputs } = model;
  const { program } = model.contents;
  const batch = givenInputs(program)[0].shape[0];
  const fitting = outputs.filter((name) => {
    const { dtype, shape } = endNamed(program, name).node;
    return dtype !== 'i32' && shape.length > 0 && sameSize(shape[0], batch);
  });
  const watched = fitting.filter((name) => name === (logits ?? name));
  if (watched.length > 0) return watched;
  const which = logits === undefined ? '' : ` '${logits}'`;
  throw new EinloomError('name', `${CALLER}: the model has no output${which} of floats with a row for each example.`);
}

/** Outputs side by side, with one row for each example. */
export function joined(values: TracedValues, names: readonly string[]): Traced {
  const parts = names.map((name) => reshape(values[name], [values[name].shape[0], -1]));
  return parts.length > 1 ? concat(parts, { axis: 1 }) : parts[0];
}

/** The mean over the examples of the squared distance between two models' outputs. */
export async function squaredDrift(
  full: Model,
  other: Model,
  watched: readonly string[],
  data: Data,
  options: PassOptions,
): Promise<number> {
  const measure = (inputs: TracedValues) => ({
    total: sum(square(sub(joined(full.apply(inputs), watched), joined(other.apply(inputs), watched)))),
  });
  const { total } = await sumOverBatches(full, data, measure, options);
  return total.data[0] / batchingOf(full, data, options).count;
}

/** The name of the mean of the rows that a layer multiplies by its weight. */
export const meanName = ({ name }: Layer): string => `elastic:mean:${name}`;

export async function meanRowsOf(
  model: Model,
  layers: readonly Layer[],
  data: Data,
  options: PassOptions,
): Promise<Tensors> {
  if (layers.length === 0) return {};
  const { count } = batchingOf(model, data, options);
  const measure = (inputs: TracedValues): TracedValues => {
    const share = (inputs[model.inputs[0]].shape[0] as number) / count;
    const rowsOf = (layer: Layer) =>
      concat(activationsAt(model, inputs, layer, 'input').map((x) => weightRows(x, layer)));
    return Object.fromEntries(layers.map((layer) => [meanName(layer), mul(mean(rowsOf(layer), { axis: 0 }), share)]));
  };
  const means = Object.entries(await sumOverBatches(model, data, measure, options));
  return Object.fromEntries(means.map(([name, value]) => [name, cast(value, 'f32')]));
}

/** Sums rows of features for each example. Rows that belong to no example count for all. */
function byExample(values: Traced, batch: Size): Traced {
  const hasExamples = quotient(product(values.shape.slice(0, -1)), batch) !== undefined;
  return hasExamples ? sum(reshape(values, [batch, -1]), { axis: 1 }) : broadcastTo(sum(values), [batch]);
}

/** `[example, layer]`: the norm of the rows that each example has each layer multiply by its weight. */
export async function inputNormsOf(
  model: Model,
  layers: readonly Layer[],
  data: Data,
  options: PassOptions,
): Promise<Tensor> {
  const [batch] = givenInputs(model.contents.program)[0].shape;
  const energies = layers.map((layer) =>
    addAll(pointsOf(model, layer, 'input').map((x) => byExample(weightRows(square(new Traced(x)), layer), batch))),
  );
  const name = 'elastic:norms';
  const { node } = sqrt(stack(energies, { axis: 1 }));
  const probe = extended(model, { outputs: [{ name, node }] });
  return (await predict(probe, data, { ...options, outputs: [name] }))[name];
}

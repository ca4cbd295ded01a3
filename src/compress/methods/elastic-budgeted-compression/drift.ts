/**
 * The estimate of how far a profile moves the outputs: over the layers, the sum of the norm of the Jacobian from the
 * layer to the outputs, times that of the weight's residual, times that of the layer's input.
 */

import { EinloomError } from '../../../base/errors.js';
import type { Tensor } from '../../../base/tensor.js';
import { product, quotient, type Size, sameSize } from '../../../ir/size.js';
import type { Data } from '../../../nn/batches.js';
import { endNamed, givenInputs } from '../../../nn/graph.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import { type ActivationKind, activationNamesOf, type Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { predict } from '../../../nn/predict.js';
import { mul, sqrt, square } from '../../../ops/elementwise.js';
import { concat, stack } from '../../../ops/join.js';
import { broadcastTo } from '../../../ops/rearrange.js';
import { mean, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { tensor } from '../../../ops/tensor.js';
import { addAll } from '../../../ops/totals.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { firstExamples, type PassOptions, sumOverBatches, weightRows } from '../../steps/statistics.js';
import { extended } from '../../steps/tuning.js';
import { CALLER } from './options.js';
import type { ProfileSpace } from './space.js';

/** Each list has one item for each layer. The first three make the estimate. */
export interface Norms {
  /** The norm of the Jacobian, as a root mean square over examples. */
  readonly jacobians: readonly number[];
  /** The norm of the weight's residual under each setting. */
  readonly residuals: readonly (readonly number[])[];
  /** The norm of the rows that the layer multiplies by its weight, as a root mean square over examples. */
  readonly inputs: readonly number[];
  /**
   * The mean square by which each setting alone moves the outputs along a random direction, to first order. It knows
   * where the inputs really lie, so it ranks settings far better than the estimate, which takes the worst case.
   */
  readonly errors: readonly (readonly number[])[];
}

const CALIBRATION_EXAMPLES = 10_000;

/** The term of the estimate for each setting of each group. */
export const driftTable = (space: ProfileSpace, { jacobians, residuals, inputs }: Norms): number[][] =>
  space.table((_, setting, at) => jacobians[at] * residuals[at][setting] * inputs[at]);

export const errorTable = (space: ProfileSpace, { errors }: Norms): number[][] =>
  space.table((_, setting, at) => errors[at][setting]);

export const usesOf = (values: TracedValues, layer: Layer, point: ActivationKind): Traced[] =>
  activationNamesOf(layer, point).map((name) => values[name]);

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

/** Sums rows of features for each example. Rows that belong to no example count for all. */
export function byExample(values: Traced, batch: Size): Traced {
  const hasExamples = quotient(product(values.shape.slice(0, -1)), batch) !== undefined;
  return hasExamples ? sum(reshape(values, [batch, -1]), { axis: 1 }) : broadcastTo(sum(values), [batch]);
}

/** For each example, the squared norm of the rows that a layer multiplies by its weight. */
export const inputEnergies = (values: TracedValues, layer: Layer, batch: Size): Traced =>
  addAll(usesOf(values, layer, 'input').map((x) => byExample(weightRows(square(x), layer), batch)));

/** The name of the mean of the rows that a layer multiplies by its weight. */
export const meanName = ({ name }: Layer): string => `elastic:mean:${name}`;

/** The norms of the layers' inputs over the first examples, and the mean rows of those in `centred`. */
export async function calibrate(
  model: Model,
  { layers, centred }: Record<'layers' | 'centred', readonly Layer[]>,
  data: Data,
  options: PassOptions,
): Promise<{ inputs: number[]; means: Tensors }> {
  const measure = (inputs: TracedValues): TracedValues => {
    const outputs = layers.flatMap((layer) => activationNamesOf(layer, 'input'));
    const values = model.apply(inputs, { outputs });
    const batch = inputs[model.inputs[0]].shape[0];
    const means = centred.map((layer) => {
      const all = usesOf(values, layer, 'input').map((x) => weightRows(x, layer));
      return [meanName(layer), mul(mean(concat(all), { axis: 0 }), batch as number)];
    });
    const energies = stack(layers.map((layer) => sum(inputEnergies(values, layer, batch))));
    return { ...Object.fromEntries(means), energies, count: sum(broadcastTo(1, [batch])) };
  };
  const { energies, count, ...sums } = await sumOverBatches(
    model,
    firstExamples(model, data, CALIBRATION_EXAMPLES),
    measure,
    options,
  );
  const average = ({ data: values }: Tensor): number[] => Array.from(values, (value) => value / count.data[0]);
  return {
    inputs: average(energies).map(Math.sqrt),
    means: Object.fromEntries(Object.entries(sums).map(([name, value]) => [name, tensor(average(value))])),
  };
}

/** `[example, layer]`: the norm of each example's own input to each layer. */
export async function inputNormsOf(
  model: Model,
  layers: readonly Layer[],
  data: Data,
  options: PassOptions,
): Promise<Tensor> {
  const { program } = model.contents;
  const values = Object.fromEntries(program.outputs.map(({ name, node }) => [name, new Traced(node)]));
  const energies = layers.map((layer) => inputEnergies(values, layer, givenInputs(program)[0].shape[0]));
  const name = 'elastic:norms';
  const { node } = sqrt(stack(energies, { axis: 1 }));
  const probe = extended(model, { outputs: [{ name, node }] });
  return (await predict(probe, data, { ...options, outputs: [name] }))[name];
}

/** Trains the factors to give the original's outputs, rounded as they will be stored. */

import { inStages, type ProgressOptions } from '../../base/progress.js';
import type { Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { type Data, exampleCount } from '../../nn/batches.js';
import { DivergedError, fit } from '../../nn/fit.js';
import type { Model } from '../../nn/model.js';
import { adam, cosineSchedule } from '../../nn/optimizers.js';
import { decodeTensor } from '../../onnx/tensors.js';
import { einsum } from '../../ops/einsum.js';
import { div, mul, sqrt, square } from '../../ops/elementwise.js';
import { mean } from '../../ops/reduce.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { FormFactors } from '../methods/search/form.js';
import { sumOverBatches } from '../steps/statistics.js';
import { STEPS_PER_WARMUP } from '../steps/tuning.js';
import type { Calibration } from './calibration.js';
import { augmented } from './examples.js';
import type { CalibrationReport, Fidelity } from './findings.js';
import type { OnnxLayer } from './layers.js';
import { compared } from './signals.js';
import { asStored, roundedChannels } from './storage.js';
import { type Constant, isLookup } from './weights.js';

/** By default, distilling runs the original for about this many multiply-adds, within the two bounds below. */
const WORK = 1.9e11;
const MAX_STEPS = 4000;
const MAX_EPOCHS = 200;
/**
 * A lookup has no multiply-adds, but each step rebuilds and trains all of its table, at about this many for an entry.
 */
const TABLE_WORK = 50;
/** The most numbers in the inputs that are made at once. */
const MAX_ROUND_VALUES = 2 ** 25;
/** The greatest of Adam's steps, as a share of the size of a tensor's entries. */
const MAX_RATE = 0.01;
/** The same share for each unit of relative error that there is to make up. */
const RATE_PER_ERROR = 0.1;
/** The size that a tensor of zeros is taken to have. */
const DEFAULT_UNIT = 0.01;

export interface Student {
  readonly factors: readonly FormFactors[];
  readonly biases: ReadonlyMap<Constant, Tensor>;
}

/** A tensor that trains in units of its own size, so that one learning rate suits all. */
class Trainable {
  private readonly unit: number;

  constructor(
    readonly name: string,
    private readonly start: Tensor,
  ) {
    this.unit = sqrt(mean(square(start))).data[0] || DEFAULT_UNIT;
  }

  get initial(): Tensor {
    return div(this.start, this.unit);
  }

  valueAt<T extends Tensor | Traced>(parameter: T): T {
    return mul(parameter, this.unit) as T;
  }
}

function modelOf(calibration: Calibration, layers: readonly OnnxLayer[], start: Student) {
  const factors = start.factors.map((own, layer) =>
    own.factors.map((factor, at) => new Trainable(`factor${layer}.${at}`, factor)),
  );
  const biases = [...start.biases].map(
    ([constant, value], at) => [constant, new Trainable(`bias${at}`, value)] as const,
  );
  const { imported, signals } = calibration;
  const model = calibration.model((inputs, net) => {
    const traced = (own: Trainable): Traced => own.valueAt(net.parameter(own.name, own.initial));
    const weights = layers.map((layer, at) => {
      const { form } = start.factors[at];
      const roundings = roundedChannels(layer, start.factors[at]);
      const stored = factors[at].map((own, factor) => asStored(traced(own), roundings[factor]));
      const whole = form ? einsum({ inputs: form.inputs, output: form.output.flat() }, ...stored) : stored[0];
      return [layer.constant.name, whole] as const;
    });
    const replaced = new Map([...weights, ...biases.map(([{ name }, own]) => [name, traced(own)] as const)]);
    return compared(signals, imported.run(net, inputs, replaced), imported.run(net, inputs));
  });
  const studentOf = ({ parameters }: Model): Student => {
    // One that no output depends on is not in the model.
    const value = (own: Trainable): Tensor => own.valueAt((parameters[own.name] as Tensor) ?? own.initial);
    return {
      factors: start.factors.map(({ form }, at) => ({ form, factors: factors[at].map(value) })),
      biases: new Map(biases.map(([constant, own]) => [constant, value(own)])),
    };
  };
  return { model, studentOf };
}

async function fidelityOf(
  { signals, batchSize }: Calibration,
  model: Model,
  data: Data,
  signal?: AbortSignal,
): Promise<Fidelity> {
  const sums = await sumOverBatches(model, data, (inputs) => model.apply(inputs), { signal });
  const squares = signals.map((_, at) => sums[`distance${at}`].data[0] / sums[`size${at}`].data[0]);
  const error = Math.sqrt(sumOf(squares) / squares.length);
  const agreement = sums.agreement && (sums.agreement.data[0] * batchSize) / exampleCount(data);
  return agreement === undefined ? { error } : { error, agreement };
}

function defaultEpochs({ imported, parts, batchSize, batches }: Calibration, layers: readonly OnnxLayer[]): number {
  const tables = layers.filter(({ constant }) => constant.uses.every(isLookup));
  const entries = sumOf(tables.map(({ tensor }) => tensor.data.length));
  const steps = Math.min(MAX_STEPS, WORK / (batches * imported.model.count().multiplyAdds + TABLE_WORK * entries));
  return Math.max(1, Math.min(MAX_EPOCHS, Math.round((steps * batchSize) / exampleCount(parts.fitted))));
}

/** Each round has inputs of its own. If the loss stops being finite, it gives the last good model. */
async function trained(
  calibration: Calibration,
  start: Model,
  { epochs, learningRate }: { epochs: number; learningRate: number },
  options: ProgressOptions & { seed: number },
): Promise<Model> {
  const { parts, batchSize, images } = calibration;
  const values = sumOf(Object.values(parts.fitted).map(({ data }) => data.length));
  const wanted = Math.ceil((epochs * exampleCount(parts.fitted)) / batchSize);
  const count = Math.min(wanted, Math.ceil((epochs * values) / MAX_ROUND_VALUES));
  const each = Math.ceil(wanted / count);
  const stage = inStages(count, options);
  const steps = each * count;
  const optimizer = adam({
    learningRate: cosineSchedule(learningRate, { steps, warmup: Math.floor(steps / STEPS_PER_WARMUP) }),
    beta2: 0.99,
  });
  let model = start;
  try {
    for (let round = 0; round < count; round++) {
      const data = augmented(parts.fitted, each * batchSize, images, options.seed + round / count);
      ({ model } = await fit(model, data, {
        loss: ({ loss }) => loss,
        optimizer,
        batchSize,
        shuffle: false,
        ...stage(round),
      }));
    }
  } catch (error) {
    if (error instanceof DivergedError) return error.model;
    throw error;
  }
  return model;
}

export const untrained = (factors: readonly FormFactors[], biases: readonly Constant[]): Student => ({
  factors,
  biases: new Map(biases.map((constant) => [constant, decodeTensor(constant.stored)])),
});

/** Gives the student that it started from, unless training made it better on the inputs for choosing. */
export async function distil(
  calibration: Calibration,
  layers: readonly OnnxLayer[],
  start: Student,
  options: ProgressOptions & { seed: number; epochs?: number },
): Promise<{ student: Student; report: CalibrationReport }> {
  const { epochs = defaultEpochs(calibration, layers), signal } = options;
  const { fitted, choosing, heldBack } = calibration.parts;
  const { model: first, studentOf } = modelOf(calibration, layers, start);
  const on = (data: Data, model: Model): Promise<Fidelity> => fidelityOf(calibration, model, data, signal);
  const { error } = await on(choosing, first);
  const learningRate = Math.min(MAX_RATE, RATE_PER_ERROR * error);
  const last = epochs > 0 && error > 0 ? await trained(calibration, first, { epochs, learningRate }, options) : first;
  const distilled = last !== first && (await on(choosing, last)).error < error;
  const beforeDistilling = await on(heldBack, first);
  const fidelity = distilled ? await on(heldBack, last) : beforeDistilling;
  const inputs = { fitted: exampleCount(fitted), choosing: exampleCount(choosing), heldBack: exampleCount(heldBack) };
  return {
    student: distilled ? studentOf(last) : start,
    report: { ...fidelity, inputs, epochs, distilled, beforeDistilling },
  };
}

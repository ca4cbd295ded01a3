/** Trains the factors, their scales and the controller together, in the steps of `fit`. */

import type { Tensor } from '../../../base/tensor.js';
import type { InputNode } from '../../../ir/node.js';
import type { Data } from '../../../nn/batches.js';
import type { FitOptions } from '../../../nn/fit.js';
import type { Hook, Tensors } from '../../../nn/hook.js';
import type { Model } from '../../../nn/model.js';
import { adamW, type Optimizer } from '../../../nn/optimizers.js';
import { einsum } from '../../../ops/einsum.js';
import { div, maximum, mul, sub } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { transpose } from '../../../ops/rearrange.js';
import { norm } from '../../../ops/reduce.js';
import { eye } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { extended, fineTune, scheduleFor } from '../../steps/tuning.js';
import { firstController } from './controller.js';
import { relativeErrors } from './drift.js';
import { factorNames, orthonormal } from './formats.js';
import { type ElasticTask, elasticPenalty } from './loss.js';
import { firstScales } from './quantizer.js';
import { drawFor } from './sampling.js';
import type { ElasticLayer } from './space.js';

/** The peak of the default optimizer's rate. */
const LEARNING_RATE = 0.001;

/** The errors of the settings are measured again so many times, but with at least so many steps between. */
const REFRESHES = 8;
const MIN_REFRESH_STEPS = 64;
/** The scales and the controller start untrained, so they learn this many times faster than the model. */
const RATE_BOOST = 5;

const isOrthonormal = ({ diagram }: ElasticLayer): boolean => diagram.format !== 'cp';

/** The scales and the controller, before training. */
function firstTensors(model: Model, { space, options }: Pick<ElasticTask, 'space' | 'options'>): Tensors {
  const scales = space.layers.flatMap((layer) =>
    factorNames(layer).flatMap((name, at) => {
      const quantizer = layer.quantizers[at];
      return quantizer
        ? [[quantizer.name, firstScales(model.parameters[name] as Tensor, quantizer, options.percentile)]]
        : [];
    }),
  );
  return { ...Object.fromEntries(scales), ...firstController(space.groups, options.seed) };
}

/** A Newton-Schulz step towards orthonormal columns, which needs only products. From far away it is shortened. */
function retracted(columns: Traced): Traced {
  const error = sub(einsum('ip,iq->pq', columns, columns), eye(columns.shape[1] as number));
  return sub(columns, matmul(columns, div(error, mul(maximum(norm(error), 1), 2))));
}

/** Wraps an optimizer, to keep the outer factors orthonormal and to raise the learning rate of `extras`. */
function constrained(optimizer: Optimizer, layers: readonly ElasticLayer[], extras: Tensors): Optimizer {
  const names = layers.filter(isOrthonormal).map(factorNames);
  const update: Optimizer['update'] = (old, gradient, { rate, step }) => {
    const { name } = old.parameter.node as InputNode;
    const next = optimizer.update(old, gradient, {
      rate: Object.hasOwn(extras, name) ? mul(rate, RATE_BOOST) : rate,
      step,
    });
    const position = names.find((factors) => factors.includes(name))?.indexOf(name);
    if (position === 0) return { ...next, parameter: retracted(next.parameter) };
    return position === 2 ? { ...next, parameter: transpose(retracted(transpose(next.parameter))) } : next;
  };
  return { ...optimizer, update };
}

/**
 * Trains the full model into a checkpoint. Batch norms keep their statistics, since one set has to serve every
 * profile.
 */
export async function train(
  start: Model,
  data: Data,
  task: ElasticTask,
  fitting: FitOptions,
): Promise<{ model: Model; tensors: Tensors }> {
  const { space, options } = task;
  const extras = firstTensors(start, task);
  const student = extended(start, { parameters: extras });
  const split = (all: Readonly<Tensors>): { model: Model; tensors: Tensors } => {
    const part = (first: object): Tensors =>
      Object.fromEntries(Object.entries(first).map(([name, value]) => [name, all[name] ?? value]));
    return { model: start.with({ parameters: part(start.parameters) }), tensors: part(extras) };
  };
  const measure = ({ model, tensors } = split({})) => relativeErrors(model, space, tensors, data, options);
  const memory = await measure();
  const shapes = Object.entries(drawFor(space, memory, { number: 0, total: 1 }, options));
  const hook: Hook<number[][]> = {
    inputs: Object.fromEntries(shapes.map(([name, { shape }]) => [name, shape])),
    memory,
    penalty: (trace) => elasticPenalty(task, trace),
    async step(step, earlier) {
      const isDue = (step.number + 1) % Math.max(MIN_REFRESH_STEPS, Math.ceil(step.total / REFRESHES)) === 0;
      const errors = isDue ? await measure(split(await step.read())) : earlier;
      await step.descend(drawFor(space, errors, step, options));
      return errors;
    },
  };
  const optimizer = constrained(
    fitting.optimizer ?? adamW({ learningRate: scheduleFor(LEARNING_RATE, data, fitting) }),
    space.layers,
    extras,
  );
  const all = {
    ...(await fineTune(student, data, { ...fitting, optimizer }, { isPredicting: true, hook })).parameters,
  } as Tensors;
  for (const names of space.layers.filter(isOrthonormal).map(factorNames))
    for (const [at, factor] of orthonormal(names.map((name) => all[name])).entries()) all[names[at]] = factor;
  return split(all);
}

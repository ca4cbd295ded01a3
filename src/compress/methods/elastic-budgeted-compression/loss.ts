/** The terms that join the full model's loss, traced once for all profiles. */

import { EinloomError } from '../../../base/errors.js';
import { map, scalar } from '../../../ir/build.js';
import type { StepTrace, TracedValues } from '../../../nn/hook.js';
import { uniformNoise } from '../../../nn/layers/dropout.js';
import { distillation, squaredError } from '../../../nn/losses.js';
import { TINY } from '../../../nn/statistics.js';
import { add, div, log, maximum, mul, sqrt, square, stopGradient, sub } from '../../../ops/elementwise.js';
import { stack } from '../../../ops/join.js';
import { matmul } from '../../../ops/products.js';
import { mean, sum, variance } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { tensor } from '../../../ops/tensor.js';
import { addAll } from '../../../ops/totals.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { joined } from './drift.js';
import { CORE, factorNames } from './formats.js';
import { factorsInView, type LayerMasks, maskOfCore, type Noise, oneHot } from './masks.js';
import { type ElasticCompressionOptions, type ElasticPenalties, PENALTIES } from './options.js';
import { policyOf } from './policy.js';
import { drawIn, maskName } from './sampling.js';
import type { ElasticLayer, ProfileSpace } from './space.js';

/** The default augmentation's noise, as a share of each float input's standard deviation. */
const JITTER = 0.1;
/** Keeps the gradient of a group's error finite when nothing is masked. */
const MIN_ENERGY = 1e-6;

/** What training knows of the model. */
export interface ElasticTask {
  readonly space: ProfileSpace;
  readonly inputs: readonly string[];
  /** The outputs whose drift counts. */
  readonly watched: readonly string[];
  readonly hasLogits: boolean;
  readonly options: ElasticCompressionOptions;
}

function noiseFrom(seed: Traced): Noise {
  let calls = 0;
  return (shape) => new Traced(uniformNoise(map('hash', seed.node, calls++), shape));
}

/** The default augmentation. Uniform noise on an interval of length 1 has a variance of 1/12. */
function jittered(inputs: TracedValues, noise: Noise): TracedValues {
  const floats = Object.entries(inputs).filter(([, { dtype }]) => dtype !== 'i32');
  const jitter = (x: Traced): Traced => mul(sub(noise(x.shape), 0.5), mul(sqrt(variance(x)), JITTER * Math.sqrt(12)));
  return Object.fromEntries(floats.map(([name, x]) => [name, add(x, jitter(x))]));
}

function augmented(
  { inputs, options: { augment = jittered } }: ElasticTask,
  values: TracedValues,
  noise: Noise,
): TracedValues {
  const changes = augment(Object.fromEntries(inputs.map((name) => [name, values[name]])), noise);
  const isInput = ([name, value]: [string, unknown]): boolean => inputs.includes(name) && value instanceof Traced;
  if (Object(changes) === changes && Object.entries(changes).every(isInput)) return changes;
  throw new EinloomError('argument', `\`augment\` must give traced values for some of { ${inputs.join(', ')} }.`);
}

/** Kullback-Leibler for logits, and otherwise the relative squared error. The full model gets no gradient from it. */
function divergence({ watched, hasLogits }: ElasticTask, compressed: TracedValues, full: TracedValues): Traced {
  if (hasLogits) return distillation(compressed[watched[0]], full[watched[0]]);
  const target = stopGradient(joined(full, watched));
  return div(squaredError(joined(compressed, watched), target), maximum(mean(square(target)), TINY));
}

/** `picks` is one-hot for each group. */
function viewOf(layer: ElasticLayer, picks: Traced, values: TracedValues): LayerMasks {
  const { group, settings, widths, diagram } = layer;
  const pick = reshape(slice(picks, { start: [group, 0], stop: [group + 1, settings.length] }), [settings.length]);
  return {
    masks: diagram.bonds.map((_, bond) => matmul(pick, values[maskName(layer, bond)])),
    shares: matmul(pick, tensor(settings.map(({ bits }) => oneHot(widths.length, widths.indexOf(bits))))),
  };
}

/**
 * The error of the step's profile. Rounding passes gradients through, so only the masked part of the cores has one,
 * and each group's error is taken to grow as the energy of that.
 */
function profileError(
  { layers, groups }: ProfileSpace,
  parameters: TracedValues,
  views: readonly LayerMasks[],
  errors: Traced,
): Traced {
  const masked = layers.map((layer, at) =>
    sum(square(mul(parameters[factorNames(layer)[CORE]], stopGradient(sub(1, maskOfCore(views[at].masks)))))),
  );
  const energies = add(
    stack(groups.map((_, group) => addAll(masked.filter((_, at) => layers[at].group === group)))),
    MIN_ENERGY,
  );
  return matmul(stopGradient(errors), div(energies, stopGradient(energies)));
}

/** How far a drift, given by its square, is above its limit. As a logarithm, it suits outputs of any size. */
const excess = (squared: Traced, { options: { driftLimit = 0.1 } }: ElasticTask): Traced =>
  mul(log(maximum(div(squared, driftLimit ** 2), 1)), 0.5);

export function elasticPenalty(task: ElasticTask, { values, parameters, rerun }: StepTrace): Traced {
  const { space, options } = task;
  const draw = drawIn(values);
  const noise = noiseFrom(draw.seed);
  const policy = policyOf(space.groups, parameters, draw, options.estimator);
  const views = space.layers.map((layer) => viewOf(layer, policy.picks, values));
  const dither = options.stochasticRounding ? noise : undefined;
  const profile = Object.fromEntries(
    space.layers.flatMap((layer, at) => {
      const factors = factorsInView(layer, parameters, views[at], dither);
      return factorNames(layer).map((name, k) => [name, factors[k]]);
    }),
  );
  const terms: Record<keyof ElasticPenalties, () => Traced | undefined> = {
    distillation() {
      const found = divergence(task, rerun(profile), values);
      return mul(add(found, policy.divergenceLoss(found)), draw.ramp);
    },
    augmentation() {
      const inputs = augmented(task, values, noise);
      if (Object.keys(inputs).length === 0) return undefined;
      return mul(divergence(task, rerun({ ...inputs, ...profile }), rerun(inputs)), draw.ramp);
    },
    drift() {
      const energy = stopGradient(mean(sum(square(joined(values, task.watched)), { axis: 1 })));
      const own = profileError(space, parameters, views, sum(mul(policy.picks, draw.errors), { axis: 1 }));
      return mul(add(excess(mul(own, energy), task), mean(excess(mul(policy.errors, energy), task))), draw.ramp);
    },
    budget: () => policy.budget,
    monotonicity: () => policy.monotonicity,
  };
  const weighted = (Object.keys(terms) as (keyof ElasticPenalties)[]).flatMap((name) => {
    const weight = options.penalties?.[name] ?? PENALTIES[name];
    const term = weight > 0 ? terms[name]() : undefined;
    return term ? [mul(term, weight)] : [];
  });
  return addAll([new Traced(scalar(0, 'f32')), ...weighted]);
}

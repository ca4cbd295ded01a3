/** Measures the norms of a model that is training, on a few examples. */

import { dtypeOf, type Tensor } from '../../../base/tensor.js';
import type { Data } from '../../../nn/batches.js';
import { instantiate } from '../../../nn/graph.js';
import type { Tensors, TracedValues } from '../../../nn/hook.js';
import { fixedBatchOf, type Model, type TargetOptions, targetOf } from '../../../nn/model.js';
import { applyWeight } from '../../../nn/weight.js';
import { jvp, vjp } from '../../../ops/derivatives.js';
import { cast, mul, sqrt, square, sub } from '../../../ops/elementwise.js';
import { stack } from '../../../ops/join.js';
import { l2Normalize } from '../../../ops/normalize.js';
import { matmul } from '../../../ops/products.js';
import { randomNormal } from '../../../ops/random.js';
import { mean, norm } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { tensor } from '../../../ops/tensor.js';
import { addAll } from '../../../ops/totals.js';
import { compile } from '../../../runtime/compile.js';
import type { Kernel } from '../../../runtime/kernel.js';
import { fused } from '../../../runtime/trace/lift.js';
import { declareAll } from '../../../runtime/trace/trace.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { featureRows, firstExamples, TINY } from '../../steps/statistics.js';
import { byExample, inputEnergies, joined, type Norms, usesOf } from './drift.js';
import { factorized, factorNames } from './formats.js';
import { factorsInView, oneHot, ranksByBond, tensorNames } from './masks.js';
import type { ElasticLayer } from './space.js';

/** Rounds of power iteration, for the norm of a Jacobian and for that of a residual. */
const JACOBIAN_ROUNDS = 4;
const RESIDUAL_ROUNDS = 8;
/** The most examples that a measurement uses. */
const EXAMPLES = 64;
/** The kernel's inputs for the layer to measure, one-hot, and for the vectors of the power iteration. */
const GATE = 'elastic:gate';
const VECTORS = 'elastic:vectors';

/** The full weight less that of other factors, as a matrix. */
export function residualOf(layer: ElasticLayer, tensors: TracedValues, factors: readonly Traced[]): Traced {
  const full = factorNames(layer).map((name) => tensors[name]);
  return featureRows(sub(factorized(layer.diagram, full).toTensor(), factorized(layer.diagram, factors).toTensor()));
}

/** One round of power iteration: the next right vector, the left one, and the spectral norm, from below. */
export function powerRound(matrix: Traced, right: Traced): [Traced, Traced, Traced] {
  const left = l2Normalize(matmul(matrix, right), { epsilon: TINY });
  const next = matmul(left, matrix);
  return [l2Normalize(next, { epsilon: TINY }), left, norm(next)];
}

function spectralNorm(matrix: Tensor): number {
  let found: Tensor[] = [randomNormal([matrix.shape[1]])];
  for (let round = 0; round < RESIDUAL_ROUNDS; round++) found = fused('powerRound', [matrix, found[0]], powerRound);
  return found[2].data[0];
}

/** The residual of one setting, with hard masks and rounding to the nearest. */
function residualAt(layer: ElasticLayer, tensors: Readonly<Tensors>, setting: number): Tensor {
  const names = tensorNames(layer);
  const { widths, diagram, quantizers, settings } = layer;
  const key = `elastic residual ${JSON.stringify([diagram.format, quantizers.map((each) => each?.bits)])}`;
  const masks = ranksByBond(layer).map((ranks) =>
    tensor(Array.from({ length: Math.max(...ranks) }, (_, at) => Number(at < ranks[setting]))),
  );
  const given = [
    tensor(oneHot(widths.length, widths.indexOf(settings[setting].bits))),
    ...names.map((name) => tensors[name]),
  ];
  return fused(key, [...given, ...masks], (shares, ...rest) => {
    const own = Object.fromEntries(names.map((name, at) => [name, rest[at]]));
    return [residualOf(layer, own, factorsInView(layer, own, { shares, masks: rest.slice(names.length) }))];
  })[0];
}

/**
 * `pairs` has the input of each use of the layer, and the slope at its product of a random direction of the outputs.
 */
function linearizedError(layer: ElasticLayer, residual: Tensor, pairs: readonly Tensor[], count: number): number {
  const key = `elastic error ${JSON.stringify([layer.kind, layer.shape, layer.options, count])}`;
  return fused(key, [residual, ...pairs], (matrix, ...traced) => {
    const whole = reshape(matrix, layer.shape);
    const changes = Array.from({ length: layer.uses }, (_, use) =>
      byExample(mul(applyWeight({ whole }, layer, traced[2 * use]), traced[2 * use + 1]), count),
    );
    return [mean(square(addAll(changes)))];
  })[0].data[0];
}

function valuesOf({ contents }: Model, given: TracedValues): TracedValues {
  const { outputs } = instantiate(
    contents.program,
    new Map(Object.entries(given).map(([name, { node }]) => [name, node])),
  );
  return Object.fromEntries(outputs.map(({ name, node }) => [name, new Traced(node)]));
}

const pairName = (layer: number, at: number): string => `pair ${layer} ${at}`;

/**
 * A round of power iteration on each example's Jacobian. One kernel serves all layers, since a one-hot gate picks
 * one.
 */
function jacobianRound(
  values: TracedValues,
  layers: readonly ElasticLayer[],
  watched: readonly string[],
  given: TracedValues,
): TracedValues {
  const outputs = joined(values, watched);
  const products = layers.map((layer) => usesOf(values, layer, 'product'));
  const pulled = vjp(outputs, products.flat(), l2Normalize(given[VECTORS]));
  const slopes = products.map((uses) => uses.map((use) => pulled[products.flat().indexOf(use)]));
  const gated = slopes.flatMap((uses, at) =>
    uses.map((slope) => mul(slope, matmul(given[GATE], tensor(oneHot(layers.length, at))))),
  );
  const next = jvp(outputs, products.flat(), gated);
  const pairs = layers.flatMap((layer, at) =>
    usesOf(values, layer, 'input')
      .flatMap((x, use) => [x, slopes[at][use]])
      .map((value, k) => [pairName(at, k), value]),
  );
  const energies = layers.map((layer) => mean(inputEnergies(values, layer, outputs.shape[0])));
  return {
    ...Object.fromEntries(pairs),
    next: cast(next, 'f32'),
    jacobian: sqrt(mean(norm(next, { axis: 1 }))),
    inputs: sqrt(stack(energies)),
  };
}

export interface Probe {
  /** On the first examples of the data, with `tensors` for the scales and in place of parameters of the same names. */
  measure(tensors: Readonly<Tensors>, data: Data): Promise<Norms>;
  dispose(): void;
}

export async function probeOf(
  model: Model,
  { layers, watched }: { layers: readonly ElasticLayer[]; watched: readonly string[] },
  sample: Data,
  options: TargetOptions & { seed?: number; batchSize?: number },
): Promise<Probe> {
  const examples = Object.entries(
    firstExamples(model, sample, fixedBatchOf(model) ?? Math.min(EXAMPLES, options.batchSize ?? Infinity)),
  );
  const inputs = Object.fromEntries(examples.map(([name, { shape, data }]) => [name, { shape, dtype: dtypeOf(data) }]));
  const standIns = Object.fromEntries(declareAll({ inputs }).map((node) => [node.name, new Traced(node)]));
  const start = randomNormal(joined(valuesOf(model, standIns), watched).shape as number[], { seed: options.seed });
  const kernel = (await compile((given) => jacobianRound(valuesOf(model, given), layers, watched, given), {
    inputs: { ...inputs, [GATE]: [layers.length], [VECTORS]: start.shape },
    params: model.parameters,
    ...targetOf(options),
  })) as Kernel;

  async function measure(tensors: Readonly<Tensors>, data: Data): Promise<Norms> {
    kernel.setParams(
      Object.fromEntries(Object.entries(model.parameters).map(([name, value]) => [name, tensors[name] ?? value])),
    );
    const batch = firstExamples(model, data, start.shape[0]);
    const norms = {
      jacobians: [] as number[],
      inputs: [] as number[],
      residuals: [] as number[][],
      errors: [] as number[][],
    };
    for (const [at, layer] of layers.entries()) {
      const round = (vectors: Tensor): Promise<Tensors> =>
        kernel.run({ ...batch, [GATE]: tensor(oneHot(layers.length, at)), [VECTORS]: vectors });
      let found = await round(start);
      const pairs = Array.from({ length: 2 * layer.uses }, (_, k) => found[pairName(at, k)]);
      for (let done = 1; done < JACOBIAN_ROUNDS; done++) found = await round(found.next);
      const figures = layer.settings.map((_, setting) => {
        const residual = residualAt(layer, tensors, setting);
        return [spectralNorm(residual), linearizedError(layer, residual, pairs, start.shape[0])];
      });
      norms.jacobians.push(found.jacobian.data[0]);
      norms.inputs.push(found.inputs.data[at]);
      norms.residuals.push(figures.map(([residual]) => residual));
      norms.errors.push(figures.map(([, error]) => error));
    }
    return norms;
  }
  return { measure, dispose: () => kernel.dispose() };
}

/**
 * Elastic compression: one checkpoint for many budgets, with rank and bits chosen by a controller (Lamaakal et al.,
 * 2026).
 *
 * 1. Factorize each layer so that any leading ranks are a weight too (`formats.ts`), and list the settings of rank
 * and bits that it can take (`space.ts`).
 * 2. Train the factors under a different profile on each step, together with the controller that maps a budget to a
 * profile (`training.ts`, `loss.ts`, `controller.ts`).
 * 3. Measure the norms that predict how far a profile moves the outputs, which is its *drift* (`probe.ts`,
 * `drift.ts`).
 *
 * The resulting checkpoint picks a profile for a budget (`profiles.ts`), and cuts a model to it (`deploy.ts`).
 */

import { inStages, type ProgressOptions, progressReporter } from '../../../base/progress.js';
import { shapesOf } from '../../../decompose/diagram.js';
import type { Data } from '../../../nn/batches.js';
import { restructure } from '../../../nn/create.js';
import { factorizedWeight } from '../../../nn/families/network.js';
import type { Tensors } from '../../../nn/hook.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import { zeros } from '../../../ops/tensor.js';
import { checkExamples, checkModel, checkReachable } from '../../steps/checks.js';
import { layerFootprint, modelFootprint } from '../../steps/report.js';
import { selectLayers } from '../../steps/selection.js';
import { fitOptionsOf } from '../../steps/tuning.js';
import { ElasticCheckpoint, type ElasticSelection } from './checkpoint.js';
import { biasName } from './deploy.js';
import { calibrate, watchedOutputs } from './drift.js';
import { diagramOf, factorize, factorized, factorNames } from './formats.js';
import { CALLER, checkElasticOptions, type ElasticCompressionOptions } from './options.js';
import { probeOf } from './probe.js';
import { designOf, ProfileSpace, type SpaceDesign } from './space.js';
import { train } from './training.js';

/** What `elasticCompression` gives. */
export interface ElasticCompressionResult<Input extends string = string, Output extends string = string>
  extends ElasticSelection<Input, Output> {
  readonly checkpoint: ElasticCheckpoint<Input, Output>;
}

/** The full model with zeros for factors. It tells every size before any long work. */
function outlineOf(original: Model, { groups }: SpaceDesign): Promise<Model> {
  const structures = groups.flatMap(({ layers }) =>
    layers.map(({ name, format, ranks }) => {
      const diagram = diagramOf(layerNamed(original, name), format);
      const factors = shapesOf(diagram, ranks[ranks.length - 1]).map((shape) => zeros(shape));
      return [name, factorizedWeight(factorized(diagram, factors))];
    }),
  );
  return restructure(original, Object.fromEntries(structures), { project: false });
}

async function factorsOf(
  original: Model,
  { layers }: ProfileSpace,
  options: ProgressOptions & { seed?: number },
): Promise<Tensors> {
  const report = progressReporter(layers.length, options);
  const { seed, signal } = options;
  const factors: Tensors = {};
  await report(0);
  for (const [done, layer] of layers.entries()) {
    const own = await factorize(original.weight(layer.name), layer.diagram, layer.ranks, { seed, signal });
    for (const [at, name] of factorNames(layer).entries()) factors[name] = own[at];
    await report(done + 1);
  }
  return factors;
}

/**
 * Factorizes each layer, and trains the factors to work at any leading ranks and any width, together with a controller
 * that shares a budget out. `checkpoint.select` then gives a model for any budget; `model` is the one for `ratio`.
 */
export async function elasticCompression<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: Data,
  options: ElasticCompressionOptions = {},
): Promise<ElasticCompressionResult<Input, Output>> {
  checkElasticOptions(options);
  checkModel(CALLER, original);
  checkExamples(CALLER, original, data);
  const { ratio, seed, logits = original.outputs.find((name) => name === 'logits') } = options;
  const { chosen, skipped } = selectLayers(CALLER, original, options);
  const watched = watchedOutputs(original, logits);
  const fitting = fitOptionsOf(original, data, options);
  const design = designOf(original, chosen, options);
  const outline = await outlineOf(original, design);
  const space = new ProfileSpace(outline, design);
  const before = modelFootprint(original);
  const stage = inStages(3, options);
  if (ratio !== undefined) checkReachable(CALLER, ratio, before.bytes / space.cost(space.least, 'bytes'));

  const { layers } = space;
  const start = outline.with({ parameters: await factorsOf(original, space, { seed, ...stage(0) }) });
  const task = { space, inputs: original.inputs, watched, hasLogits: logits !== undefined, options };
  const probe = await probeOf(start, { layers, watched }, data, fitting);
  const trained = train(start, data, task, probe, { ...fitting, ...stage(1) });
  const { model, tensors, norms } = await trained.finally(() => probe.dispose());
  const centred = layers.filter((layer) => options.correctBias && Object.hasOwn(model.parameters, biasName(layer)));
  const { inputs, means } = await calibrate(model, { layers, centred }, data, { ...fitting, ...stage(2) });

  const checkpoint = new ElasticCheckpoint<Input, Output>({
    model,
    space,
    tensors: { ...tensors, ...means },
    norms: { ...norms, inputs },
    watched,
    original: before,
    originalLayers: layers.map(({ name }) => layerFootprint(original, name)),
    skipped,
  });
  return { ...(await checkpoint.select({ ratio })), checkpoint };
}

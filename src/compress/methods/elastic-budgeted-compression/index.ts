/** One checkpoint for many budgets, with rank and bits chosen by a controller (Lamaakal et al., 2026). */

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
import { type Design, designOf, Space } from './menus.js';
import { CALLER, checkElasticOptions, type ElasticCompressionOptions } from './options.js';
import { probeOf } from './probe.js';
import { train } from './training.js';

/** What `elasticCompression` gives. */
export interface ElasticCompressionResult<Input extends string = string, Output extends string = string>
  extends ElasticSelection<Input, Output> {
  readonly checkpoint: ElasticCheckpoint<Input, Output>;
}

/** The full model with zeros for factors. It tells every size before any long work. */
function outlineOf(original: Model, { menus }: Design): Promise<Model> {
  const structures = menus.flatMap(({ layers }) =>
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
  { layers }: Space,
  options: ProgressOptions & { seed?: number },
): Promise<Tensors> {
  const [report, { seed, signal }, factors] = [progressReporter(layers.length, options), options, {} as Tensors];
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
  const [{ chosen, skipped }, watched] = [selectLayers(CALLER, original, options), watchedOutputs(original, logits)];
  const [fitting, design] = [fitOptionsOf(original, data, options), designOf(original, chosen, options)];
  const outline = await outlineOf(original, design);
  const [space, before, stage] = [new Space(outline, design), modelFootprint(original), inStages(3, options)];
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

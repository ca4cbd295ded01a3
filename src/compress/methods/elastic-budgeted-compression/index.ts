/**
 * Elastic compression: one checkpoint for many budgets, with rank and bits chosen by a controller (Lamaakal et al.,
 * 2026).
 *
 * 1. Factorize each layer so that any leading ranks are a weight too (`formats.ts`), and list the settings of rank
 * and bits that it can take (`space.ts`).
 * 2. Train the factors under a different profile on each step, together with the controller that maps a budget to a
 * profile (`training.ts`, `loss.ts`, `controller.ts`).
 * 3. Measure what predicts how far a profile moves the outputs, which is its *drift* (`drift.ts`).
 *
 * The resulting checkpoint picks a profile for a budget (`profiles.ts`), and cuts a model to it (`deploy.ts`).
 */

import { inStages, mapWithProgress } from '../../../base/progress.js';
import { sumOf } from '../../../base/totals.js';
import { shapesOf } from '../../../decompose/diagram.js';
import type { Data, ReadonlyData } from '../../../nn/batches.js';
import { restructure } from '../../../nn/create.js';
import { factorizedWeight } from '../../../nn/families/network.js';
import { layerNamed, type Model, targetOf } from '../../../nn/model.js';
import { batchingOf, firstExamples, shuffledExamples } from '../../../nn/statistics.js';
import { sqrt, square } from '../../../ops/elementwise.js';
import { mean } from '../../../ops/reduce.js';
import { zeros } from '../../../ops/tensor.js';
import type { BudgetOptions } from '../../steps/budget.js';
import { checkCall, checkReachable } from '../../steps/checks.js';
import { layerFootprint, modelFootprint } from '../../steps/report.js';
import { selectLayers } from '../../steps/selection.js';
import { fitOptionsOf } from '../../steps/tuning.js';
import { ElasticCheckpoint, type ElasticSelection } from './checkpoint.js';
import { biasName, type CheckpointContents, modelFor } from './deploy.js';
import { inputNormsOf, meanRowsOf, relativeErrors, squaredDrift, watchedOutputs } from './drift.js';
import { diagramOf, factorize, factorized, factorNames } from './formats.js';
import { CALLER, type ElasticCompressionOptions, SIGNATURE } from './options.js';
import { choicesFor, profileOf } from './profiles.js';
import { designOf, ProfileSpace, type SpaceDesign } from './space.js';
import { train } from './training.js';

/** What `elasticCompression` gives. */
export interface ElasticCompressionResult<Input extends string = string, Output extends string = string>
  extends ElasticSelection<Input, Output> {
  readonly checkpoint: ElasticCheckpoint<Input, Output>;
}

const CALIBRATION_EXAMPLES = 10_000;
/** The drift is measured at these places along the list of profiles, on so many examples. */
const PROBED_PROFILES = [0.5, 1];
const PROBED_EXAMPLES = 256;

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

/** Turns relative errors into those of the outputs, by the factor that best fits the real drift of a few profiles. */
async function calibrated(
  contents: CheckpointContents,
  data: Data,
  options: BudgetOptions,
): Promise<CheckpointContents> {
  const { model, watched, norms } = contents;
  const sample = shuffledExamples(model, data, PROBED_EXAMPLES, options.seed);
  const choices = choicesFor(contents, 'bytes', 'greedy');
  const misses: number[] = [];
  for (const place of PROBED_PROFILES) {
    const choice = choices[Math.floor(place * (choices.length - 1))];
    const real = await squaredDrift(model, await modelFor(contents, choice), watched, sample, options);
    misses.push(Math.log(real / profileOf(contents, choice).driftEstimate ** 2));
  }
  const known = misses.filter(Number.isFinite);
  const factor = Math.exp(sumOf(known) / Math.max(1, known.length));
  return { ...contents, norms: { ...norms, errors: norms.errors.map((row) => row.map((error) => factor * error)) } };
}

/**
 * Factorizes each layer, and trains the factors to work at any leading ranks and any width, together with a controller
 * that shares a budget out. `checkpoint.select` then gives a model for any budget; `model` is the one for `ratio`.
 * @param original The model, which is not changed.
 * @param data The model's inputs, and any targets that a `loss` reads.
 * @param options The `ratio` of the result's `model`, and how to train.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const { checkpoint } = await elasticCompression(model, data, { epochs: 1 });
 */
export async function elasticCompression<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: ElasticCompressionOptions = {},
): Promise<ElasticCompressionResult<Input, Output>> {
  checkCall(SIGNATURE, original, data, options);
  const { ratio, seed, signal, logits = original.outputs.find((name) => name === 'logits') } = options;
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
  const factors = await mapWithProgress(layers, stage(0), async (layer) => {
    const own = await factorize(original.weight(layer.name), layer.diagram, layer.ranks, { seed, signal });
    return factorNames(layer).map((name, at) => [name, own[at]]);
  });
  const start = outline.with({ parameters: Object.fromEntries(factors.flat()) });
  const task = { space, inputs: original.inputs, watched, hasLogits: logits !== undefined, options };
  const { model, tensors } = await train(start, data, task, { ...fitting, ...stage(1) });
  const errors = await relativeErrors(model, space, tensors, data, options);
  const passes = { ...targetOf(options), batchSize: fitting.batchSize, signal };
  const sample = firstExamples(
    model,
    data,
    batchingOf(model, firstExamples(model, data, CALIBRATION_EXAMPLES), passes).count,
  );
  const centered = layers.filter((layer) => options.correctBias && Object.hasOwn(model.parameters, biasName(layer)));
  const norms = await inputNormsOf(model, layers, sample, { ...passes, ...stage(2) });
  const contents = {
    model,
    space,
    tensors: { ...tensors, ...(await meanRowsOf(model, centered, sample, passes)) },
    norms: { inputs: [...sqrt(mean(square(norms), { axis: 0 })).data], errors },
    watched,
    original: before,
    originalLayers: layers.map(({ name }) => layerFootprint(original, name)),
    skipped,
  };
  const checkpoint = new ElasticCheckpoint<Input, Output>(await calibrated(contents, data, { ...passes, seed }));
  return { ...(await checkpoint.select({ ratio })), checkpoint };
}

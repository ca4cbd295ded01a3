/**
 * Neuron reconstruction: pruning by sparse regression, with no labels and no training.
 *
 * A layer's product is regressed on its own input (`regression.ts`). A group lasso, with one group for each input
 * channel, picks the channels that matter (`lasso.ts`, `choice.ts`), and least squares refits the weight to those
 * (`fits.ts`). A channel that no layer reads any more also leaves the layer that makes it:
 *   784 -> 500 -> 10, with 120 inputs kept in the last layer, becomes 784 -> 120 -> 10
 */

import { checkFlag } from '../../../base/options.js';
import { inStages } from '../../../base/progress.js';
import type { ReadonlyData } from '../../../nn/batches.js';
import type { Model } from '../../../nn/model.js';
import { Channels } from '../../../nn/narrowing/channels.js';
import { biasOf } from '../../../nn/narrowing/rewiring.js';
import { checkPassOptions, PASS_OPTIONS, type PassOptions } from '../../../nn/statistics.js';
import { checkCall, checkShare, checkWidth, countFrom, oneOf } from '../../steps/checks.js';
import { rewiringObstacle, treatmentsOf } from '../../steps/narrowed.js';
import { type Compressed, compressed } from '../../steps/report.js';
import { byLayer, layersNamed, type SelectionOptions, selectLayers } from '../../steps/selection.js';
import { checkBudget, fitWithin } from './budget.js';
import { fitLayers } from './chaining.js';
import type { Goal } from './choice.js';
import { narrowedBy } from './fits.js';
import type { LassoOptions } from './lasso.js';
import { ownRegressions, sizeObstacle } from './regression.js';

/**
 * Give at most one of `penalty`, `inputWidths` and `ratio`. The first two take one number, or one for each layer by
 * name.
 */
export interface NeuronReconstructionOptions extends SelectionOptions, PassOptions, LassoOptions {
  /** On the norm of each input's weights, as a share of the penalty from which all vanish; 0.02 by default. */
  penalty?: number | Readonly<Record<string, number>>;
  /** How many of its input neurons a layer keeps. After a convolution they are channels, also through a flatten. */
  inputWidths?: number | Readonly<Record<string, number>>;
  /** How many times fewer parameters the whole model must have. The widths go where the outputs on the data need them. */
  ratio?: number;
  /** Whether the weights of the inputs that stay are fitted again without the penalty; true by default. */
  debias?: boolean;
  /** Whether a layer's bias is fitted too, without penalty; true by default. */
  refitBias?: boolean;
  /**
   * `parallel`, the default, fits each layer to its inputs in the original. `topDown` fits it to those that the layers
   * already fitted give. `bottomUp` starts from the last layer, and fits only the outputs that later layers still read.
   */
  chaining?: 'parallel' | 'topDown' | 'bottomUp';
  /** Picks the examples for a dense layer of over 4,096 inputs, which is fitted to 2,048 rows; 0 by default. */
  seed?: number;
}

const CALLER = 'neuronReconstruction';
const SIGNATURE = {
  caller: CALLER,
  checks: {
    debias: checkFlag,
    refitBias: checkFlag,
    chaining: oneOf('parallel', 'topDown', 'bottomUp'),
    solver: oneOf('fista', 'reweighted'),
    maxIterations: countFrom(1),
    seed: countFrom(0),
  },
  others: ['penalty', 'inputWidths', ...PASS_OPTIONS],
  exclusive: [['penalty', 'inputWidths', 'ratio']],
};
const DEFAULT_PENALTY = 0.02;

function goalsOf(
  model: Model,
  { penalty = DEFAULT_PENALTY, inputWidths }: NeuronReconstructionOptions,
): Map<string, Goal> {
  if (inputWidths === undefined)
    return new Map(
      [...byLayer(model, penalty, 'penalty', checkShare)].map(([name, share]) => [name, { penalty: share }]),
    );
  const widths = byLayer(model, inputWidths, 'inputWidths', checkWidth);
  return new Map([...widths].map(([name, width]) => [name, { width }]));
}

/**
 * Refits each layer, on unlabeled `data`, to give its outputs from some of its inputs. Channels that no layer reads
 * any more disappear from the model. A layer gathers its inputs at run time from those that must stay.
 * @param original The model, which is not changed.
 * @param data The model's inputs.
 * @param options One of `penalty`, `inputWidths` and `ratio`.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const { model: small, report } = await neuronReconstruction(model, data, { penalty: 0.05 });
 */
export async function neuronReconstruction<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: NeuronReconstructionOptions = {},
): Promise<Compressed<Input, Output>> {
  checkCall(SIGNATURE, original, data, options);
  checkPassOptions(options);
  const { ratio, chaining, refitBias = true, keep = [] } = options;
  const goals = goalsOf(original, options);
  const channels = new Channels(original, layersNamed(original, keep, 'keep'));
  const { chosen, skipped } = selectLayers(CALLER, original, options, (layer) => {
    if (!goals.has(layer.name)) return `it is not in \`${options.inputWidths ? 'inputWidths' : 'penalty'}\``;
    return (
      rewiringObstacle(original, layer) ??
      sizeObstacle(original, layer, data) ??
      (channels.groupsOf(layer).length > 1 ? undefined : 'it has only one input channel')
    );
  });
  const subjects = chosen.map((layer) => ({
    layer,
    groups: channels.groupsOf(layer),
    isCentred: refitBias && biasOf(original, layer) !== undefined,
  }));
  if (ratio) checkBudget(CALLER, { channels, subjects }, ratio);

  const stage = inStages(3, options);
  const analysed = ratio || chaining !== 'topDown' ? subjects : [];
  const regressions = await ownRegressions(original, analysed, data, { ...options, ...stage(0) });
  const reconstruction = { channels, subjects, regressions, data, options };
  const fits = await (ratio
    ? fitWithin(CALLER, reconstruction, ratio, stage(1))
    : fitLayers(reconstruction, goals, stage(1)));
  const narrowed = narrowedBy(channels, fits);
  const passedOver = [...skipped, ...chosen.map(({ name }) => ({ name, reason: 'it keeps all its inputs' }))];
  const work = await treatmentsOf(channels, narrowed, passedOver, data, { ...options, ...stage(2) });
  return compressed(original, narrowed.model as Model<Input, Output>, { method: 'neuron-reconstruction', ...work });
}

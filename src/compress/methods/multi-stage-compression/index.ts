/**
 * Multi-stage compression, MUSCO (Gusak, Kholiavchenko, Ponomarev, Markeeva, Cichocki and Oseledets, 2019): several mild
 * rounds of lowering the ranks and tuning.
 */

import { EinloomError } from '../../../base/errors.js';
import { checkChoice, checkCount, checkOptions } from '../../../base/options.js';
import { inStages } from '../../../base/progress.js';
import { elementCount } from '../../../base/tensor.js';
import type { DecomposeOptions } from '../../../decompose/options.js';
import { sameShape } from '../../../ir/size.js';
import type { Data } from '../../../nn/batches.js';
import { restructure } from '../../../nn/create.js';
import { fittedStructure } from '../../../nn/families/network.js';
import { tuckerNetwork, weightModes } from '../../../nn/families/tensorial/networks.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { denseWeight, type Structure } from '../../../nn/structure.js';
import { checkExamples, checkModel, checkNumber } from '../../steps/checks.js';
import { type Compressed, compressed, parameterCount, parametersBeside } from '../../steps/report.js';
import { SELECTION_OPTIONS, type SelectionOptions } from '../../steps/selection.js';
import { isMatrix, selectInner, termsNetwork } from '../../steps/terms.js';
import { TUNING_OPTIONS } from '../../steps/tuning.js';
import { loweringOf } from './lowering.js';
import { presentRanks, type Stage, sizeOf } from './ranks.js';
import {
  checkSchedule,
  SCHEDULE_OPTIONS,
  type Schedule,
  type ScheduleOptions,
  scheduleOf,
  totalSize,
} from './schedule.js';
import { type RoundTuningOptions, tunerFor } from './tuner.js';

/** Unless `layers` names them, the first convolution, the last layer and layers that have a structure are spared. */
export interface MultiStageCompressionOptions extends SelectionOptions, ScheduleOptions, RoundTuningOptions {
  /** What convolutions become: `tucker`, the default, or `cp`. Dense layers and 1 x 1 convolutions take the SVD. */
  format?: 'tucker' | 'cp';
  /** The most sweeps of each decomposition; 50 by default. */
  maxIterations?: number;
}

/** What `multiStageCompression` gives. */
export interface MultiStageCompressionResult<Input extends string = string, Output extends string = string>
  extends Compressed<Input, Output> {
  /** For each round: the factorized layers' ranks, the ratio so far, and the mean loss of its last `epochs`. */
  readonly rounds: readonly {
    readonly ranks: Readonly<Record<string, readonly number[]>>;
    readonly ratio: number;
    readonly loss: number;
  }[];
  /** Whether it reached `ratio`, used up its `rounds`, or found that the ranks no longer change. */
  readonly stoppedBy: 'ratio' | 'rounds' | 'ranks';
}

const CALLER = 'multiStageCompression';
const OPTIONS = [
  'format',
  'maxIterations',
  'minImprovement',
  ...SCHEDULE_OPTIONS,
  ...SELECTION_OPTIONS,
  ...TUNING_OPTIONS,
];

function checkOwnOptions(options: MultiStageCompressionOptions): void {
  checkOptions(options, OPTIONS, CALLER);
  checkSchedule(options);
  checkChoice(options.format, ['tucker', 'cp'], 'format');
  checkCount(options.maxIterations, 1, 'maxIterations');
  checkNumber(options.minImprovement, 'minImprovement', 'between 0 and 1', (share) => share > 0 && share < 1);
  if (options.format === 'cp' && options.rule === 'evbmf')
    throw new EinloomError('argument', "The rule 'evbmf' needs the format 'tucker': singular values give no CP rank.");
}

/** A layer that still has its whole weight, and the network that it is to become. */
export function firstStage(layer: Layer, format = 'tucker'): Stage {
  if (format === 'cp' || isMatrix(layer)) return { layer, network: termsNetwork(layer) };
  return { layer, network: { ...tuckerNetwork(weightModes(layer)), title: 'Tucker' } };
}

/** A layer whose ranks stay as they are has no new structure. */
async function lowerRanks(
  model: Model,
  before: readonly Stage[],
  schedule: Schedule,
  options: DecomposeOptions,
): Promise<{ stages: Stage[]; structures: Record<string, Structure> }> {
  const [stages, structures, part] = [[...before], new Map<string, Structure>(), inStages(before.length, options)];
  for (const [at, stage] of before.entries()) {
    const { layer, network } = stage;
    const lowering = loweringOf(model, stage);
    const ranks = schedule.nextRanks(stage, lowering.core);
    const isSmaller = sizeOf({ ...stage, ranks }) < sizeOf(stage);
    if (!isSmaller && sameShape(ranks, presentRanks(stage))) continue;
    const fit = await lowering.to(ranks, { ...options, ...part(at) });
    stages[at] = { ...stage, ranks: fit.ranks };
    structures.set(layer.name, fittedStructure(network.title, network, fit));
  }
  return { stages, structures: Object.fromEntries(structures) };
}

/** The EVBMF rule can leave factors that are larger than their weight. */
function multipliedOut<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  stages: readonly Stage[],
): Promise<Model<Input, Output>> {
  const larger = stages.filter((stage) => stage.ranks && sizeOf(stage) >= elementCount(stage.layer.shape));
  return restructure(model, Object.fromEntries(larger.map(({ layer }) => [layer.name, denseWeight()])));
}

/** Factorizes the layers, and then lowers their ranks round by round. Each round ends with tuning on `data`. */
export async function multiStageCompression<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: Data,
  options: MultiStageCompressionOptions = {},
): Promise<MultiStageCompressionResult<Input, Output>> {
  checkOwnOptions(options);
  checkModel(CALLER, original);
  checkExamples(CALLER, original, data);
  const { chosen, skipped } = selectInner(CALLER, original, options, [
    (layer) => (layer === original.layers[0] && layer.kind === 'conv' ? 'it is the first convolution' : undefined),
  ]);
  const whole = parameterCount(original);
  const size = { whole, rest: parametersBeside(original, chosen) };
  let stages = chosen.map((layer) => firstStage(layer, options.format));
  const [schedule, tune] = [scheduleOf(CALLER, stages, size, options), tunerFor(original, chosen, data, options)];
  const { seed = 0, maxIterations = 50 } = options;
  const [part, rounds] = [
    inStages(2 * schedule.rounds, options),
    [] as MultiStageCompressionResult['rounds'][number][],
  ];
  let [model, stoppedBy] = [original, 'rounds' as MultiStageCompressionResult['stoppedBy']];
  while (stoppedBy === 'rounds' && rounds.length < schedule.rounds) {
    const lowered = await lowerRanks(model, stages, schedule, { seed, maxIterations, ...part(2 * rounds.length) });
    if (Object.keys(lowered.structures).length === 0) {
      stoppedBy = 'ranks';
      break;
    }
    stages = lowered.stages;
    model = await restructure(model, lowered.structures, { project: false });
    const tuned = await tune(model, part(2 * rounds.length + 1));
    model = tuned.model;
    const ranks = Object.fromEntries(stages.flatMap(({ layer, ranks }) => (ranks ? [[layer.name, ranks]] : [])));
    rounds.push({ ranks, ratio: whole / (size.rest + totalSize(stages)), loss: tuned.loss });
    if (totalSize(stages) <= schedule.budget) stoppedBy = 'ratio';
  }
  model = await multipliedOut(model, stages);
  options.onProgress?.({ done: 2 * schedule.rounds, total: 2 * schedule.rounds });
  const treated = stages.map((stage) => ({ name: stage.layer.name, ranks: presentRanks(stage) }));
  return { ...compressed(original, model, { method: 'multi-stage-compression', treated, skipped }), rounds, stoppedBy };
}

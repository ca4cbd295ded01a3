/**
 * Multi-stage compression, MUSCO (Gusak, Kholiavchenko, Ponomarev, Markeeva, Cichocki and Oseledets, 2019).
 *
 * Several mild rounds take the place of one deep cut. Each round chooses lower ranks (`ranks.ts`), refits the factors
 * to them without rebuilding the weight (`lowering.ts`), and tunes the model (`tuner.ts`). A rank falls either at a
 * fixed rate, or towards the estimate of empirical variational Bayesian matrix factorization (EVBMF):
 *   rank 100, estimate 40, weakening 0.7 -> rank 58
 */

import { inStages } from '../../../base/progress.js';
import { elementCount } from '../../../base/tensor.js';
import type { DecomposeOptions } from '../../../decompose/options.js';
import { sameShape } from '../../../ir/size.js';
import type { ReadonlyData } from '../../../nn/batches.js';
import { restructure } from '../../../nn/create.js';
import { fittedStructure } from '../../../nn/families/network.js';
import { tuckerNetwork, weightModes } from '../../../nn/families/tensorial/networks.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { denseWeight, type Structure } from '../../../nn/structure.js';
import { parametersAround } from '../../steps/budget.js';
import { checkCall, checkNumber, countFrom, type OptionCheck, oneOf } from '../../steps/checks.js';
import { type Compressed, compressed } from '../../steps/report.js';
import type { SelectionOptions } from '../../steps/selection.js';
import { isMatrix, selectInner, termsNetwork } from '../../steps/terms.js';
import { TUNING_OPTIONS } from '../../steps/tuning.js';
import { loweringOf } from './lowering.js';
import { type LayerState, presentRanks, sizeOf } from './ranks.js';
import {
  checkRule,
  type RankSchedule,
  type RankScheduleOptions,
  SCHEDULE_CHECKS,
  scheduleOf,
  totalSize,
} from './schedule.js';
import { type RoundTuningOptions, tunerFor } from './tuner.js';

/** Unless `layers` names them, the first convolution, the last layer and layers that have a structure are spared. */
export interface MultiStageCompressionOptions extends SelectionOptions, RankScheduleOptions, RoundTuningOptions {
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
const CHECKS: Record<string, OptionCheck> = {
  ...SCHEDULE_CHECKS,
  format: oneOf('tucker', 'cp'),
  maxIterations: countFrom(1),
  minImprovement: (value, name) => checkNumber(value, name, 'between 0 and 1', (share) => share > 0 && share < 1),
};

/** A layer that still has its whole weight, and the network that it is to become. */
export function firstState(layer: Layer, format = 'tucker'): LayerState {
  if (format === 'cp' || isMatrix(layer)) return { layer, network: termsNetwork(layer) };
  return { layer, network: { ...tuckerNetwork(weightModes(layer)), title: 'Tucker' } };
}

/** The decomposition of one round. A layer whose ranks stay as they are gets no new structure. */
async function lowerRanks(
  model: Model,
  before: readonly LayerState[],
  schedule: RankSchedule,
  round: number,
  options: DecomposeOptions,
): Promise<{ states: LayerState[]; structures: Record<string, Structure> }> {
  const states = [...before];
  const structures = new Map<string, Structure>();
  const part = inStages(before.length, options);
  for (const [at, state] of before.entries()) {
    const { layer, network } = state;
    const lowering = loweringOf(model, state);
    const ranks = schedule.nextRanks(state, lowering.core, round);
    if (!ranks) continue;
    const isSmaller = sizeOf({ ...state, ranks }) < sizeOf(state);
    if (!isSmaller && sameShape(ranks, presentRanks(state))) continue;
    const fit = await lowering.to(ranks, { ...options, ...part(at) });
    states[at] = { ...state, ranks: fit.ranks };
    structures.set(layer.name, fittedStructure(network.title, network, fit));
  }
  return { states, structures: Object.fromEntries(structures) };
}

/** Makes a whole weight again of factors that are no smaller than it, which the EVBMF rule can leave. */
function multipliedOut<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  states: readonly LayerState[],
): Promise<Model<Input, Output>> {
  const larger = states.filter((state) => state.ranks && sizeOf(state) >= elementCount(state.layer.shape));
  return restructure(model, Object.fromEntries(larger.map(({ layer }) => [layer.name, denseWeight()])));
}

/**
 * Factorizes the layers, and then lowers their ranks round by round. Each round ends with tuning on `data`.
 * @param original The model, which is not changed.
 * @param data The model's inputs, and any targets that a `loss` reads.
 * @param options How far each round goes, and how to tune.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const { model: small, report } = await multiStageCompression(model, data, { ratio: 2 });
 */
export async function multiStageCompression<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: MultiStageCompressionOptions = {},
): Promise<MultiStageCompressionResult<Input, Output>> {
  checkCall({ caller: CALLER, checks: CHECKS, others: TUNING_OPTIONS }, original, data, options);
  checkRule(options);
  const { chosen, skipped } = selectInner(CALLER, original, options, [
    (layer) => (layer === original.layers[0] && layer.kind === 'conv' ? 'it is the first convolution' : undefined),
  ]);
  const { whole, rest } = parametersAround(original, chosen);
  const tune = tunerFor(original, data, options);
  let states = chosen.map((layer) => firstState(layer, options.format));
  const schedule = await scheduleOf(CALLER, original, data, states, { ...options, onProgress: undefined });
  const { seed = 0, maxIterations = 50 } = options;
  const part = inStages(2 * schedule.rounds, options);
  const rounds: MultiStageCompressionResult['rounds'][number][] = [];
  let model = original;
  let stoppedBy: MultiStageCompressionResult['stoppedBy'] = 'rounds';
  for (let round = 0; stoppedBy === 'rounds' && round < schedule.rounds; round++) {
    const lowered = await lowerRanks(model, states, schedule, round, { seed, maxIterations, ...part(2 * round) });
    if (Object.keys(lowered.structures).length === 0) {
      // On the way to a goal, ranks may rest for a round.
      if (!schedule.hasGoals) stoppedBy = 'ranks';
      continue;
    }
    states = lowered.states;
    model = await restructure(model, lowered.structures, { project: false });
    const tuned = await tune(model, part(2 * round + 1));
    model = tuned.model;
    const ranks = Object.fromEntries(states.flatMap(({ layer, ranks }) => (ranks ? [[layer.name, ranks]] : [])));
    rounds.push({ ranks, ratio: whole / (rest + totalSize(states)), loss: tuned.loss });
    if (totalSize(states) <= schedule.budget) stoppedBy = 'ratio';
  }
  model = await multipliedOut(model, states);
  options.onProgress?.({ done: 2 * schedule.rounds, total: 2 * schedule.rounds });
  const treated = states.map((state) => ({ name: state.layer.name, ranks: presentRanks(state) }));
  return { ...compressed(original, model, { method: 'multi-stage-compression', treated, skipped }), rounds, stoppedBy };
}

/**
 * Dynamical low-rank training (Zangrando, 2022).
 *
 * Each weight is held as `U S V^T` from the first step, and is never formed. A step moves both bases along the
 * gradient and makes them orthonormal again, moves the core `S` in the new bases, and truncates it by its SVD
 * (`integrator.ts`). With a tolerance the bases also keep their old span, so a rank can double in a step before the
 * truncation lowers it:
 *   rank 20 -> bases of 40 vectors -> a 40 x 40 core -> rank 19
 */

import { EinloomError } from '../../../base/errors.js';
import { checkFlag } from '../../../base/options.js';
import { inStages } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { rankWithin } from '../../../decompose/spectrum.js';
import { matrixResult } from '../../../linalg/arguments.js';
import { truncation } from '../../../linalg/exact-svd.js';
import { copy } from '../../../linalg/matrix.js';
import type { Keep } from '../../../linalg/merge.js';
import type { ReadonlyData } from '../../../nn/batches.js';
import { fitWith } from '../../../nn/fit.js';
import type { Model } from '../../../nn/model.js';
import type { Optimizer } from '../../../nn/optimizers.js';
import type { Structure } from '../../../nn/structure.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { checkShare, checkStrength, checkWidth, countFrom } from '../../steps/checks.js';
import { leading, type MatrixView, matrixOf, type Triplets } from '../../steps/matrix-view.js';
import { byLayer, layersNamed } from '../../steps/selection.js';
import { RankTraining, type TrainedRankOptions, type TrainedRankResult } from '../../steps/trained-ranks.js';
import { asPredicting, extended, fineTune } from '../../steps/tuning.js';
import { type DynamicalLayer, dynamicalHook, factorInputs } from './hook.js';
import { factorsOf, type LowRankFactors, PORTABLE_SLOTS, tripletsOf } from './integrator.js';

/** The relative error of each truncation, if the options fix no rank. */
const DEFAULT_TOLERANCE = 0.1;

/** The options of `dynamicalLowRank`. With `rank` or `ratio` and no tolerance, the ranks are fixed.  */
export interface DynamicalLowRankOptions extends TrainedRankOptions {
  /**
   * The rank to start from, for all layers or by their names. By default, what the tolerance keeps of the present
   * weight.
   */
  rank?: number | Readonly<Record<string, number>>;
  /**
   * The ranks adapt: after each step a weight is truncated within this relative error, and to no more than a `ratio`'s
   * rank. Without `rank` and `ratio` it is 0.1 by default.
   */
  tolerance?: number;
  /** In place of `tolerance`: the Frobenius norm that each truncation may drop. */
  absoluteTolerance?: number;
  /** The layers that keep their first rank while the others adapt. */
  fixedLayers?: readonly string[];
  /** Whether a step evaluates the loss once and not twice, for which it holds each weight's whole gradient. */
  singleForward?: boolean;
  /** Of training the cores alone afterwards, between frozen bases; 0 by default. */
  tuningEpochs?: number;
  /** `sgd`, `adam` or `adamW`. By default Adam, with a rate that falls from 0.01 along a cosine. */
  optimizer?: Optimizer;
}

const CALLER = 'dynamicalLowRank';
const SIGNATURE = {
  caller: CALLER,
  checks: {
    tolerance: checkShare,
    absoluteTolerance: checkStrength,
    singleForward: checkFlag,
    tuningEpochs: countFrom(0),
  },
  others: ['rank', 'fixedLayers'],
  exclusive: [
    ['rank', 'ratio'],
    ['tolerance', 'absoluteTolerance'],
  ],
};

function checkSlots({ name, slots }: Optimizer): void {
  const slot = slots.find((each) => !PORTABLE_SLOTS.includes(each));
  if (slot === undefined) return;
  const problem = `cannot carry the '${slot}' of the optimizer '${name}' from one basis to the next`;
  throw new EinloomError('argument', `${CALLER} ${problem}. Use sgd, adam or adamW.`);
}

/** The `rank` of each layer, if the options have one. */
function givenRanks(
  model: Model,
  views: readonly MatrixView[],
  { rank }: DynamicalLowRankOptions,
): number[] | undefined {
  if (rank === undefined) return undefined;
  const ranks = byLayer(model, rank, 'rank', checkWidth);
  const missing = views.find(({ name }) => !ranks.has(name));
  if (!missing) return views.map(({ name }) => ranks.get(name) as number);
  throw new EinloomError(
    'argument',
    `\`rank\` has no entry for '${missing.name}'. Give it one, or name it in \`keep\`.`,
  );
}

/** How many singular values a truncation keeps, unless the ranks are fixed. */
function ruleOf({ rank, ratio, tolerance, absoluteTolerance }: DynamicalLowRankOptions): Keep | undefined {
  if (absoluteTolerance !== undefined)
    return (values) => rankWithin({ values: [...values], shape: [] }, absoluteTolerance);
  const isFixed = tolerance === undefined && (rank ?? ratio) !== undefined;
  return isFixed ? undefined : truncation(Infinity, tolerance ?? DEFAULT_TOLERANCE);
}

/** Each layer starts from the truncated SVD of its weight. */
async function firstLayers(
  work: RankTraining<string, string>,
  model: Model,
  options: DynamicalLowRankOptions & { optimizer: Optimizer },
): Promise<DynamicalLayer[]> {
  const fixed = layersNamed(model, options.fixedLayers ?? [], 'fixedLayers').map(({ name }) => name);
  const given = givenRanks(model, work.views, options);
  const rule = ruleOf(options);
  const spectra = await work.spectra(options);
  const cut = options.ratio ? (await work.truncationFor(model))(spectra) : undefined;
  const ceilings = cut?.map(({ values }) => values.length);
  return work.views.map((view, at) => {
    const keep = rule && ((values: Float64Array) => Math.min(rule(values), ceilings?.[at] ?? Infinity));
    const rank = Math.min((given ?? ceilings)?.[at] ?? (rule as Keep)(spectra[at].values), view.fullRank);
    const start = factorsOf(leading(spectra[at], rank), options.optimizer.slots);
    return { view, start, keep: fixed.includes(view.name) ? undefined : keep };
  });
}

/** The bases are frozen, and the core trains. */
function coreWeight(view: MatrixView, { left, core, right }: LowRankFactors): Structure {
  return {
    name: 'low-rank with a core',
    create: (scope) => ({
      whole: view.product(
        scope.parameter('left', view.tensorOf('left', left), { frozen: true }),
        scope.parameter('core', matrixResult(copy(core), view.dtype)),
        scope.parameter('right', view.tensorOf('right', right), { frozen: true }),
      ),
    }),
  };
}

function tripletsIn({ parameters }: Model, { name }: MatrixView): Triplets {
  const [left, core, right] = ['left', 'core', 'right'].map((part) =>
    matrixOf(parameters[`${name}.${part}`] as Tensor),
  );
  return tripletsOf({ left, core, right });
}

/** The model whose treated layers take their factors as further inputs. */
async function withFactorInputs(
  work: RankTraining<string, string>,
  model: Model,
  layers: readonly DynamicalLayer[],
): Promise<Model> {
  const inputs = layers.map(factorInputs);
  const fed = await work.restructured(model, (view, at) => {
    const [left, core, right] = inputs[at].map((node) => new Traced(node));
    return { name: 'dynamical', create: () => ({ whole: view.product(left, core, right) }) };
  });
  return extended(fed, { inputs: inputs.flat() });
}

/**
 * Trains each weight as `U S V^T` alone, from the truncated SVD of the present one, which may be untrained. The ranks
 * are fixed or adapt at every step. `history` has them after each step.
 * @param original The model, which is not changed.
 * @param data The model's inputs, and the targets that the loss reads.
 * @param options The `loss`, and a `rank`, `ratio` or `tolerance`.
 * @example
 * const model = readOnnx(readFileSync('model.onnx'));
 * const data = Object.fromEntries(readNpz(readFileSync('examples.npz')));
 * const result = await dynamicalLowRank(model, data, { loss: ({ y, labels }) => crossEntropy(y, labels) });
 */
export async function dynamicalLowRank<Input extends string, Output extends string>(
  original: Model<Input, Output>,
  data: ReadonlyData,
  options: DynamicalLowRankOptions = {},
): Promise<TrainedRankResult<Input, Output>> {
  const work = new RankTraining(SIGNATURE, original, data, options);
  const { singleForward, epochs = 1, tuningEpochs = 0 } = options;
  const { views, isPredicting } = work;
  const training = work.factorTraining(epochs);
  const { optimizer } = training;
  checkSlots(optimizer);
  const stages = inStages(1 + epochs + tuningEpochs, options);
  const layers = await firstLayers(work, original, { ...options, optimizer, ...stages(0) });

  const rankHistory: number[][] = [];
  const hook = await dynamicalHook(layers, { optimizer, singleForward }, rankHistory);
  const finish = ({ parameters }: Model, all: readonly LowRankFactors[]): Promise<Model> =>
    work.restructured(original.with({ parameters }), (view, at) => coreWeight(view, all[at]));
  const student = await withFactorInputs(work, isPredicting ? asPredicting(original) : original, layers);
  let model = (await fitWith(student, work.data, { ...training, ...stages(1, epochs) }, { ...hook, finish }))
    .model as Model<Input, Output>;
  if (tuningEpochs > 0) {
    const tuning = { ...work.factorTraining(tuningEpochs), ...stages(1 + epochs, tuningEpochs) };
    model = await fineTune(model, work.data, tuning, {
      isPredicting,
      trained: views.map(({ name }) => `${name}.core`),
    });
  }
  const result = await work.result(
    'dynamical-low-rank',
    model,
    views.map((view) => tripletsIn(model, view)),
  );
  return { ...result, history: work.historyOf(rankHistory) };
}

/** What the methods that learn their ranks in training share: their start, the choice of ranks, and their result. */

import { mapWithProgress, type ProgressOptions } from '../../base/progress.js';
import { truncation } from '../../linalg/exact-svd.js';
import type { Data, ReadonlyData } from '../../nn/batches.js';
import { restructure } from '../../nn/create.js';
import type { FitOptions } from '../../nn/fit.js';
import type { Layer } from '../../nn/layer.js';
import type { Model } from '../../nn/model.js';
import { adam, type Optimizer } from '../../nn/optimizers.js';
import type { Structure } from '../../nn/structure.js';
import { budgetOf, type ModelSize, parametersAround, rankOffers, shareOut, trainingWhiteningsOf } from './budget.js';
import { checkCall, type MethodSignature, oneOf } from './checks.js';
import { type LowRankScheme, leading, MatrixView, SCHEMES, type Triplets } from './matrix-view.js';
import { type Compressed, compressed } from './report.js';
import { type SelectionOptions, type SkippedLayer, selectLayers, usualObstacle } from './selection.js';
import { fitOptionsOf, scheduleFor, TUNING_OPTIONS, type TuningOptions } from './tuning.js';

/** The peak of the default learning rate for singular values. */
const FACTOR_RATE = 0.01;

/** What the methods that train their ranks have in common. */
export interface TrainedRankOptions extends SelectionOptions, TuningOptions {
  /**
   * How a convolution splits. `channel`, the default, gives one with the whole window and then a 1 x 1 one. `spatial`
   * gives a horizontal one and then a vertical one.
   */
  format?: LowRankScheme;
  /** How many times fewer parameters the whole model must have. The ranks go where the outputs on the data need them. */
  ratio?: number;
}

/** What `trainedRankPruning` and `dynamicalLowRank` give. */
export interface TrainedRankResult<Input extends string = string, Output extends string = string>
  extends Compressed<Input, Output> {
  /** For each layer, its ranks in the course of training. */
  readonly history: Readonly<Record<string, readonly number[]>>;
}

/** The least rank, from 1 up, that keeps this share of the squared values. */
const rankForEnergy = ({ values }: Triplets, energy: number): number =>
  truncation(Infinity, Math.sqrt(1 - energy))(values);

function trainingObstacle({ frozen, parameters }: Model, layer: Layer): string | undefined {
  if (!layer.parameters.every((name) => frozen.includes(name))) return undefined;
  return `its weight is ${layer.parameters.some((name) => 'scale' in parameters[name]) ? 'quantized' : 'frozen'}`;
}

/** Gives the leading triplets of each layer. `share` is how much of the way to a `ratio` to go, in its logarithm. */
export type Truncation = (spectra: readonly Triplets[], share?: number) => Triplets[];

/** One call of such a method. Making it checks all that they have in common. */
export class RankTraining<Input extends string, Output extends string> {
  readonly views: readonly MatrixView[];
  readonly training: FitOptions;
  /** Whether the model imitates the original, and so trains as it predicts. */
  readonly isPredicting: boolean;
  private readonly skipped: readonly SkippedLayer[];
  private readonly size: ModelSize;
  readonly data: Data;

  constructor(
    { caller, checks, others = [], exclusive }: MethodSignature,
    private readonly original: Model<Input, Output>,
    data: ReadonlyData,
    private readonly options: TrainedRankOptions,
  ) {
    const shared = { checks: { ...checks, format: oneOf(...SCHEMES) }, others: [...others, ...TUNING_OPTIONS] };
    checkCall({ caller, exclusive, ...shared }, original, data, options);
    this.data = data;
    const { chosen, skipped } = selectLayers(
      caller,
      original,
      options,
      (layer) => usualObstacle(layer) ?? trainingObstacle(original, layer),
    );
    this.skipped = skipped;
    this.training = fitOptionsOf(original, data, options);
    this.isPredicting = options.loss === undefined;
    this.views = chosen.map((layer) => new MatrixView(layer, original.weight(layer.name), options.format));
    this.size = parametersAround(original, chosen);
    const least = this.views.map((view) => view.parametersAt(1));
    if (options.ratio) budgetOf(caller, options.ratio, this.size, least);
  }

  /**
   * For a stretch that trains singular values. Adam moves a number by about its rate in a step, and these are far
   * larger than the entries of a weight, so the default rate is higher than `fit`'s.
   */
  factorTraining(epochs: number): FitOptions & { optimizer: Optimizer } {
    const training = { ...this.training, epochs };
    return {
      ...training,
      optimizer: training.optimizer ?? adam({ learningRate: scheduleFor(FACTOR_RATE, this.data, training) }),
    };
  }

  /** The SVD of each of the original's weights. */
  spectra(progress: ProgressOptions): Promise<Triplets[]> {
    return mapWithProgress(this.views, progress, (view) => view.svd());
  }

  /** By `ratio` if there is one, with what this model's outputs need of each layer, and otherwise by `energy`. */
  async truncationFor(model: Model, energy = 1): Promise<Truncation> {
    const { views, size, options } = this;
    const { ratio } = options;
    if (!ratio) return (spectra) => spectra.map((each) => leading(each, rankForEnergy(each, energy)));
    const layers = views.map(({ layer }) => layer);
    const whitenings = await trainingWhiteningsOf(model, this.data, layers, { ...options, onProgress: undefined });
    return (spectra, share = 1) => {
      const offers = views.map((view, at) =>
        rankOffers(view.layer, view.network, whitenings[at](view.weightOf(spectra[at])), view.scheme),
      );
      const taken = shareOut(offers, size.whole / ratio ** share - size.rest);
      return taken.map(({ ranks }, at) => leading(spectra[at], ranks?.[0] ?? views[at].fullRank));
    };
  }

  /** The model with another structure for each layer that is treated. */
  restructured(
    model: Model<Input, Output>,
    structureOf: (view: MatrixView, at: number) => Structure,
  ): Promise<Model<Input, Output>> {
    const structures = Object.fromEntries(this.views.map((view, at) => [view.name, structureOf(view, at)]));
    return restructure(model, structures, { project: false });
  }

  /** Exports each layer's triplets as two thin layers of `model`. */
  async result(
    method: string,
    model: Model<Input, Output>,
    layers: readonly Triplets[],
  ): Promise<Compressed<Input, Output>> {
    const thin = await this.restructured(model, (view, at) => view.structureOf(layers[at]));
    const treated = this.views.map(({ name }, at) => ({ name, ranks: [layers[at].values.length] }));
    return compressed(this.original, thin, { method, treated, skipped: this.skipped });
  }

  /** From the ranks of all the layers at each moment. */
  historyOf(rankHistory: readonly (readonly number[])[]): TrainedRankResult['history'] {
    return Object.fromEntries(this.views.map(({ name }, at) => [name, rankHistory.map((ranks) => ranks[at])]));
  }
}

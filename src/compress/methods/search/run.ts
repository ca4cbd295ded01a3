/** One run of the search, on a model and the medium that prices its weights. `index.ts` lists the steps. */

import { EinloomError } from '../../../base/errors.js';
import { type Progress, type ProgressOptions, progressReporter } from '../../../base/progress.js';
import type { Modes } from '../../../decompose/diagram.js';
import type { SearchedWeight, SearchMethod } from '../../../decompose/regrouping/form.js';
import { BITS, type Bits } from '../../../decompose/rounding.js';
import { restructure } from '../../../nn/create.js';
import { factoredStructure } from '../../../nn/factored.js';
import type { Model } from '../../../nn/model.js';
import type { Images } from '../../../nn/tuning/augmentation.js';
import type { CalibrationReport } from '../../steps/distill.js';
import { type ExampleParts, type Fidelity, fidelityOf } from '../../steps/fidelity.js';
import { learn } from '../../steps/labels.js';
import type { LayerReport } from '../../steps/report.js';
import { guessMetrics, measureMetrics } from '../../steps/sensitivity.js';
import { type Budget, checkRatioReachable, offersWithin } from './budget.js';
import { type LayerOffer, LayerSearch } from './layer-search.js';
import { isUnchanged, type Medium } from './medium.js';
import { blocksOf, type Choice, precisionsOf, roundingModesOf } from './precision.js';
import { gatherOffers } from './search.js';

/** Each step counts from 0 to its own total. */
export interface OnnxProgress extends Progress {
  readonly step: 'regrouping' | 'weighing' | 'searching' | 'factorizing' | 'distilling';
}

/** The goal of the search, and its means. */
export interface SearchOptions {
  /** How many times fewer bytes the result must have. */
  ratio?: number;
  /** How many times fewer multiply-adds the result must take. */
  speedup?: number;
  /** Gives the smallest result whose outputs are within this relative error, such as 0.02. */
  maxError?: number;
  /** The only precision to use: 32 keeps floats as they are, and 16 is f16. By default each layer gets its own. */
  bits?: Bits;
  /** The only format of factors to use. By default the search tries all. */
  method?: SearchMethod;
  /** Of distilling. 0 leaves it out. By default they take about the same work for any model. */
  epochs?: number;
  /** 0 by default. */
  seed?: number;
  /** Called as each step goes on. */
  onProgress?(progress: OnnxProgress): void;
  /** Aborting it rejects the work with the signal's reason. */
  signal?: AbortSignal;
}

/** What the model can be run on. */
export interface SearchData {
  readonly parts?: ExampleParts;
  readonly images: Images;
  /** Inputs that are good enough to guess metrics from and to compare results on, but not to train on. */
  readonly madeUp?: ExampleParts;
}

export interface Candidate {
  readonly offers: readonly LayerOffer[];
  readonly model: Model;
  readonly calibration?: CalibrationReport;
}

/** Halvings of the range of sizes, for `maxError`. */
const SIZE_HALVINGS = 8;
/** If distilling leaves less than this share of the error allowed, a smaller size is tried. */
const ROOM_TO_SPARE = 0.85;

export function during(
  step: OnnxProgress['step'],
  { signal, onProgress }: Pick<SearchOptions, 'signal' | 'onProgress'>,
): ProgressOptions {
  return { signal, onProgress: ({ done, total }) => onProgress?.({ step, done, total }) };
}

export function describeChoice(weight: SearchedWeight, choice: Choice): Pick<LayerReport, 'format' | 'ranks' | 'bits'> {
  const bits = Math.min(...precisionsOf(weight, choice).map((precision) => precision.bits));
  return { format: choice.form?.method ?? 'whole', ranks: choice.ranks, ...(bits < 32 && { bits }) };
}

export class Search {
  layers: readonly LayerSearch[] = [];
  private readonly budget: Budget;
  private readonly seed: number;

  constructor(
    private readonly model: Model,
    private readonly medium: Medium,
    private data: SearchData,
    private readonly options: SearchOptions,
  ) {
    const { ratio = 1, speedup, seed = 0 } = options;
    const { bytes, multiplyAdds } = medium.before;
    this.budget = { bytes: Math.floor(bytes / ratio), multiplyAdds: speedup && multiplyAdds / speedup };
    this.seed = seed;
  }

  /** Gives the reason if the original fails on the made-up inputs, which are then not used. */
  async tryOriginal(): Promise<string | undefined> {
    if (!this.data.madeUp) return undefined;
    const reason = await this.measured(this.model).then(
      ([{ error }]) => (Number.isFinite(error) ? undefined : 'Its outputs on made-up inputs are not finite.'),
      (error) => (error instanceof EinloomError ? error.message : Promise.reject(error)),
    );
    if (reason) this.data = { images: this.data.images };
    return reason;
  }

  async run(): Promise<Candidate> {
    await this.gather();
    const { maxError } = this.options;
    if (maxError === undefined) return this.distilled(await this.best());
    const plain = await this.smallestWithin(maxError);
    const taught = await this.distilled(plain);
    const [before, after] = [await this.errorOf(plain), await this.errorOf(taught)];
    if (after > maxError) return this.distilled(plain, 0);
    if (after >= ROOM_TO_SPARE * before) return taught;
    const bolder = await this.distilled(await this.smallestWithin((ROOM_TO_SPARE * maxError * before) / after));
    return (await this.errorOf(bolder)) <= maxError ? bolder : taught;
  }

  /** Every weight whole, at one precision, with a scale for each output. */
  async rounded(bits: Bits): Promise<Candidate> {
    return this.realized(this.layers.map((layer) => layer.roundedOffer(bits)));
  }

  /** On the inputs that were held back. Agreement on made-up ones would mislead: any recognizer reads nothing in noise. */
  async fidelityOf({ model }: Candidate): Promise<Fidelity> {
    const [, fidelity] = await this.measured(model);
    return this.data.parts ? fidelity : { error: fidelity.error };
  }

  private async gather(): Promise<void> {
    const { medium, options, seed } = this;
    const { bits, method, ratio = 1 } = options;
    const precisions = bits === undefined ? BITS : [bits];
    this.layers = await inTurn(
      medium.weights,
      during('regrouping', options),
      (weight) => new LayerSearch(weight, { method, precisions, seed }),
    );
    const regroupings = this.data.parts && this.layers.map((layer) => layer.fixRegrouping());
    const ways = [(bits ?? 4) > 4 && 'fewer bits', method && `another method than ${method}`].filter(
      (way) => typeof way === 'string',
    );
    checkRatioReachable(
      medium,
      this.layers.map((layer) => layer.smallest()),
      ratio,
      ways,
    );
    await this.weigh(regroupings);
    const leastBits = Math.min(...precisions, ...medium.weights.map(({ floatBits }) => floatBits));
    await gatherOffers(this.layers, medium, this.budget, { method, leastBits, ...during('searching', options) });
  }

  private async weigh(regroupings: readonly Modes[] = []): Promise<void> {
    const { model, medium, data } = this;
    const { weights } = medium;
    const options = { seed: this.seed, ...during('weighing', this.options) };
    const wanted = [...weights.map(roundingModesOf), ...regroupings].map((modes, at) => ({
      layer: weights[at % weights.length].layer,
      modes,
    }));
    // Guessing takes time and can mislead, and 8 bits do well without it.
    const plain = weights.map((weight) => ({ ranks: [], bits: 8 as const, block: blocksOf(weight)[0] }));
    const isTight = medium.measure(plain) > this.budget.bytes || this.options.maxError !== undefined;
    const guessed = data.madeUp && isTight ? await guessMetrics(model, data.madeUp.fitted, wanted, options) : [];
    const metrics = data.parts ? await measureMetrics(model, data.parts.fitted, wanted, options) : guessed;
    for (const [at, layer] of this.layers.entries()) layer.weighBy(metrics[weights.length + at], metrics[at]);
  }

  private offersWithin(bytes: number, isAllowed = (_: LayerOffer): boolean => true): LayerOffer[] | undefined {
    const all = this.layers.map(({ offers }) => offers.filter(isAllowed));
    return offersWithin(all, this.medium, { ...this.budget, bytes });
  }

  /** Errors are only predicted, and less well for factors, so those must also beat rounding in a real run. */
  private async best(): Promise<Candidate> {
    const { bytes, multiplyAdds } = this.budget;
    const found = await this.realized(this.offersWithin(bytes) ?? this.layers.map((layer) => layer.offerSmallest()));
    const canRun = this.data.parts ?? this.data.madeUp;
    const isContested = canRun && multiplyAdds === undefined && found.offers.some(({ form }) => form);
    const plain = isContested ? this.offersWithin(bytes, ({ form }) => !form) : undefined;
    if (!plain) return found;
    const rival = await this.realized(plain);
    const [own, other] = [await this.measured(found.model), await this.measured(rival.model)];
    return other[0].error < own[0].error ? rival : found;
  }

  private async smallestWithin(maxError: number): Promise<Candidate> {
    const atSize = async (bytes: number): Promise<Candidate | undefined> => {
      const offers = this.offersWithin(bytes);
      return offers && this.realized(offers);
    };
    let best = await this.best();
    const least = await this.errorOf(best);
    if (!(least <= maxError)) {
      const found = `With the other options as they are, the least is ${least.toPrecision(3)}`;
      throw new EinloomError('argument', `Cannot keep the outputs' error within ${maxError}. ${found}.`);
    }
    let low = this.medium.measure(this.layers.map((layer) => layer.frontier[0]));
    let high = this.medium.measure(best.offers);
    for (let round = 0; round < SIZE_HALVINGS; round++) {
      const middle = Math.floor(Math.sqrt(low * high));
      const tried = await atSize(middle).catch((error) =>
        this.options.signal?.aborted ? Promise.reject(error) : undefined,
      );
      if (tried && (await this.errorOf(tried)) <= maxError) [high, best] = [middle, tried];
      else low = middle;
    }
    return best;
  }

  private async realized(offers: readonly LayerOffer[]): Promise<Candidate> {
    const { signal } = this.options;
    const structures = await inTurn(this.layers, during('factorizing', this.options), async (layer, at) => {
      const offer = offers[at];
      if (isUnchanged(offer)) return [];
      return [
        [
          layer.weight.layer.name,
          factoredStructure(offer.form?.method ?? 'dense', await layer.stored(offer, signal)),
        ] as const,
      ];
    });
    return { offers, model: await restructure(this.model, Object.fromEntries(structures.flat()), { project: false }) };
  }

  private measured(model: Model): Promise<Fidelity[]> {
    const { choosing, heldBack, batchSize } = (this.data.parts ?? this.data.madeUp) as ExampleParts;
    return fidelityOf(this.model, model, [choosing, heldBack], { batchSize, signal: this.options.signal });
  }

  /** The greater of those on the two sets of examples. */
  private async errorOf({ model }: Candidate): Promise<number> {
    return Math.max(...(await this.measured(model)).map(({ error }) => error));
  }

  private async distilled(candidate: Candidate, epochs = this.options.epochs): Promise<Candidate> {
    const { parts, images } = this.data;
    if (!parts) return candidate;
    const trained = trainedIn(this.model, candidate.model, this.medium);
    const options = { trained, images, epochs, seed: this.seed, ...during('distilling', this.options) };
    const { model, report } = await learn(this.model, candidate.model, parts, options);
    return { ...candidate, model, calibration: report };
  }
}

/** The new weights, and all that trained before but for the layers that the search was not given. */
function trainedIn(original: Model, small: Model, { weights }: Medium): string[] {
  const treated = new Set(weights.map(({ layer }) => layer.name));
  const own = small.layers.flatMap(({ name, parameters }) => (treated.has(name) ? parameters : []));
  const kept = small.layers.flatMap(({ name, parameters }) =>
    treated.has(name) ? [] : [...parameters, `${name}.bias`],
  );
  const isNew = (name: string): boolean => small.parameters[name] !== original.parameters[name];
  return Object.keys(small.parameters).filter((name) =>
    own.includes(name)
      ? isNew(name) || !small.frozen.includes(name)
      : !kept.includes(name) && !small.frozen.includes(name),
  );
}

async function inTurn<T, R>(
  items: readonly T[],
  progress: ProgressOptions,
  work: (item: T, at: number) => R | Promise<R>,
): Promise<R[]> {
  const report = progressReporter(items.length, progress);
  const results: R[] = [];
  await report(0);
  for (const [at, item] of items.entries()) {
    results.push(await work(item, at));
    await report(at + 1);
  }
  return results;
}

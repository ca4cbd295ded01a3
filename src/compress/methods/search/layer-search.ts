/** All that the search knows of one weight: the forms that it could take, and the offers that they make. */
import { sumOf } from '../../../base/totals.js';
import { type Modes, parametersOf } from '../../../decompose/diagram.js';
import type { Metric } from '../../../decompose/metric.js';
import { uniform } from '../../../decompose/ranks.js';
import { type Curve, type CurvePoint, Curves, MIN_KEPT } from '../../../decompose/regrouping/curves.js';
import { type Form, methodsOf, type SearchMethod } from '../../../decompose/regrouping/form.js';
import { COARSE, RankEstimator } from '../../../decompose/regrouping/rank-estimator.js';
import {
  cpFormsOver,
  distinctBy,
  estimatedSizeOf,
  formKey,
  formsOver,
  regroupings,
  sortedBy,
} from '../../../decompose/regrouping/regroup.js';
import { balanced } from '../../../decompose/regrouping/scales.js';
import {
  type Bits,
  type Compensation,
  compensationsFor,
  type ErrorWeights,
  rounded,
  roundingNoise,
} from '../../../decompose/rounding.js';
import type { FactoredWeight } from '../../../nn/factored.js';
import { frontier, type Tradeoff } from '../../steps/allocate.js';
import type { PricedWeight } from './medium.js';
import {
  blindErrorWeights,
  blocksOf,
  type Choice,
  diagramOf,
  measuredErrorWeights,
  precisionsOf,
} from './precision.js';

/** Its `loss` is what its ranks lose, and its `cost` also counts the rounding. */
export interface LayerOffer extends Tradeoff, Choice, CurvePoint {
  readonly curve?: Curve;
}

/** The most forms of one weight that get a curve. */
const MAX_FORMS = 40;
/** A form that promises less than this share of the plain one's size is tried whatever the work. */
const CLEAR_GAIN = 0.6;

/** What ranks lose is no noise, and adds up from layer to layer, so it does this many times the harm of rounding. */
const TRUNCATION_HARM = 3;
/** Rounding one factor is taken to cost this many times what rounding the whole weight does. */
const FACTOR_NOISE = 1.5;
/** Factors get no more bits than it takes to bring their rounding below this share of what their ranks lose. */
const NEGLIGIBLE_NOISE = 0.03;

export class LayerSearch {
  /** Every offer found so far. */
  readonly offers: LayerOffer[] = [];
  private estimator: RankEstimator;
  private regroupings: Modes[];
  private metric?: Metric;
  private scale?: number;
  private compensating?: { modes: Modes; compensations: readonly Compensation[] };
  private errorWeights!: ErrorWeights;
  private least?: Choice;
  private curves!: Curves;
  private maxParameters = 0;
  private readonly noises = new Map<string, number>();
  /** The last that was stored, since one search asks for many offers twice. */
  private last?: { offer: LayerOffer; weight: FactoredWeight };

  constructor(
    readonly weight: PricedWeight,
    private readonly options: { method?: SearchMethod; precisions: readonly Bits[]; seed: number },
  ) {
    this.estimator = new RankEstimator(weight.tensor, options.seed);
    this.regroupings = regroupings(weight, this.estimator, options.method);
  }

  get frontier(): LayerOffer[] {
    return frontier(this.offers);
  }

  /**
   * Keeps only the most promising regrouping that the method can use, and gives it. A metric holds for one
   * regrouping.
   */
  fixRegrouping(): Modes {
    const best = this.regroupings.find((modes) => this.formsOver([modes]).length > 0) ?? this.regroupings[0];
    this.regroupings = [best];
    this.least = undefined;
    return best;
  }

  /** The choice of the fewest bytes. */
  smallest(): Choice {
    if (this.least) return this.least;
    const bits = Math.min(...this.options.precisions) as Bits;
    const choices = this.formsOver(this.regroupings).map((form) => ({ form, ranks: uniform(form, 1), bits }));
    const few = [2, 3, 4, 5].flatMap((count) =>
      sortedBy(
        choices.filter(({ form }) => form.sites.length === count),
        ({ form, ranks }) => parametersOf(form, ranks),
      ).slice(0, MAX_FORMS / 2),
    );
    [this.least] = sortedBy([...this.wholeChoices(), ...few], (choice) => this.weight.bytesOf(choice));
    return this.least;
  }

  /** The metrics are over the regrouping that was fixed, and over `roundingModesOf`. Without them the weight's own error counts. */
  weighBy(metric?: Metric, roundingMetric?: Metric): void {
    const compensations = compensationsFor(roundingMetric, roundingMetric?.modes.output.flat() ?? []);
    this.metric = metric;
    this.scale = (metric ?? roundingMetric)?.scale;
    this.compensating = roundingMetric && { modes: roundingMetric.modes, compensations };
    this.errorWeights = roundingMetric
      ? measuredErrorWeights(roundingMetric, compensations)
      : blindErrorWeights(this.weight.tensor);
  }

  /** Offers the whole weight at each precision. No form will be offered with more than `maxParameters`. */
  prepare(maxParameters: number): void {
    const tensor = this.metric?.whitened(this.weight.tensor) ?? this.weight.tensor;
    if (this.metric) this.estimator = new RankEstimator(tensor, this.options.seed);
    this.offers.push(...this.wholeChoices().map((choice) => this.wholeOffer(choice)));
    this.maxParameters = Math.min(maxParameters, tensor.data.length);
    this.curves = new Curves(tensor, this.maxParameters, this.options.seed);
  }

  /** Adds the curves of the most promising products and trains, for about this many multiply-adds. */
  async explore(effort: number, pause: () => Promise<void>): Promise<void> {
    if (this.options.method === 'cp') return;
    const forms = this.formsOver(this.regroupings);
    const usual = forms.filter((form) => this.isUsual(form));
    const sifted = [2, 3].map((count) => {
      const own = forms.filter(({ sites }) => sites.length === count);
      const few = sortedBy(own, (form) => estimatedSizeOf(this.estimator, form, COARSE)).slice(0, MAX_FORMS / 2);
      return sortedBy(few, (form) => estimatedSizeOf(this.estimator, form));
    });
    const bar = CLEAR_GAIN * Math.min(...usual.map((form) => estimatedSizeOf(this.estimator, form)));
    const leaders = sifted
      .flatMap((list) => list.slice(0, 1))
      .filter((form) => estimatedSizeOf(this.estimator, form) < bar);
    const required = [...usual, ...leaders];
    const others = sortedBy(sifted.flat(), (form) => estimatedSizeOf(this.estimator, form));
    let left = effort;
    for (const form of distinctBy([...required, ...others], formKey)) {
      const cost = this.curves.cost(form);
      if (cost > left && !required.includes(form)) continue;
      left -= cost;
      this.add(this.curves.exact(form));
      await pause();
    }
  }

  /** Makes sure that the smallest choice is on offer, and gives that offer. */
  offerSmallest(): LayerOffer {
    const { form } = this.smallest();
    if (form) this.add(form.method === 'cp' ? this.curves.interpolated(form, [], 1) : this.curves.exact(form));
    return frontier(this.offers.filter((offer) => offer.form === form))[0];
  }

  /** The whole weight with a scale for each output. */
  roundedOffer(bits: Bits): LayerOffer {
    return this.wholeOffer({ ranks: [], bits, block: blocksOf(this.weight)[0] });
  }

  /**
   * Tries CP at the size that the weight has been given, and follows its curve where it is no worse than `rival`. Gives
   * the work that is left of `effort`.
   */
  async exploreCp(parameters: number, rival: number, effort: number, signal?: AbortSignal): Promise<number> {
    let left = effort;
    for (const form of this.cpForms().slice(0, 2)) {
      const each = parametersOf(form, [1]);
      const most = Math.max(1, Math.floor(this.maxParameters / each));
      const rank = Math.max(1, Math.min(most, Math.round(parameters / each)));
      const ranks = [...new Set([rank, Math.ceil(rank / 3), 2 * rank])].filter((tried) => tried <= most);
      const probes: CurvePoint[] = [];
      if (ranks.reduce((work, tried) => work + this.curves.probeCost(form, tried), 0) > left) continue;
      for (const tried of ranks) {
        left -= this.curves.probeCost(form, tried);
        probes.push(await this.curves.probe(form, tried, signal));
        if (probes[0].loss > rival) break;
      }
      if (probes[0].loss <= rival) this.add(this.curves.interpolated(form, probes, most));
    }
    return left;
  }

  /** The factors of an offer, rounded. */
  async stored(offer: LayerOffer, signal?: AbortSignal): Promise<FactoredWeight> {
    if (this.last?.offer === offer) return this.last.weight;
    const { form, curve, ranks } = offer;
    const { metric } = this;
    const found = form && (await (curve as Curve).fit(ranks, signal));
    const restored = found?.map((factor, at) => metric?.restored(factor, (form as Form).inputs[at]) ?? factor);
    const floats = form && restored ? balanced(form, restored) : [this.weight.tensor];
    const factors = precisionsOf(this.weight, offer).map((precision, at) => {
      if (!form || precision.bits > 8) return rounded(floats[at], precision, this.compensating);
      const labels = form.inputs[at];
      const compensations = compensationsFor(metric, labels);
      const modes = { output: [labels], sizes: new Map(labels.map((label, axis) => [label, precision.shape[axis]])) };
      return rounded(floats[at], precision, { modes, compensations });
    });
    this.last = { offer, weight: { diagram: diagramOf(this.weight, offer), factors } };
    return this.last.weight;
  }

  /** Singular values over the greatest, as far as they were found: of the plain SVD, and at a form's first bond. */
  spectra(form?: Form): Record<'plain' | 'chosen', number[]> {
    const svd = this.offers.find(
      (offer) => offer.form && methodsOf(this.weight, offer.form, offer.form.sites)[0] === 'svd',
    );
    const [plain, chosen] = [svd?.form, form === svd?.form || form?.method === 'cp' ? undefined : form].map((own) => {
      const energies = own ? this.curves.basis(own, own.sites[0]).energies : [];
      return Array.from(energies, (energy) => Math.sqrt(energy / energies[0] || 0));
    });
    return { plain, chosen };
  }

  private wholeChoices(): Choice[] {
    const blocks = blocksOf(this.weight);
    return this.options.precisions.flatMap((bits) =>
      (bits > 8 ? [undefined] : blocks).map((block) => ({ ranks: [], bits, block })),
    );
  }

  private wholeOffer(choice: Choice): LayerOffer {
    const [{ bits, block }] = precisionsOf(this.weight, choice);
    return {
      ...choice,
      bits: bits === 32 ? bits : choice.bits,
      loss: 0,
      cost: this.noiseAt(bits, block),
      bytes: this.weight.bytesOf(choice),
    };
  }

  /** By default with a scale for each output. */
  private noiseAt(bits: Bits, block?: readonly number[]): number {
    const key = `${bits} ${block}`;
    const noise =
      this.noises.get(key) ??
      roundingNoise(this.weight.tensor, { bits, block: block ?? blocksOf(this.weight)[0] }, this.errorWeights);
    this.noises.set(key, noise);
    return noise;
  }

  private formsOver(regroupings: readonly Modes[]): Form[] {
    if (this.options.method !== 'cp') return formsOver(this.weight, regroupings, this.options.method);
    return regroupings.flatMap((modes) => cpFormsOver(this.weight, modes));
  }

  private cpForms(): Form[] {
    return distinctBy(
      this.regroupings.flatMap((modes) => cpFormsOver(this.weight, modes)),
      formKey,
    );
  }

  /** The forms that need no regrouping: the SVD of the outputs against all else, and a convolution's Tucker-2. */
  private isUsual(form: Form): boolean {
    const inputs = form.output[this.weight.inputAxis];
    const [method] = methodsOf(this.weight, form, form.sites);
    const hasAllInputs = form.sites.some((site) => site.join() === inputs.join());
    return method === 'svd' || (method === 'tucker' && hasAllInputs);
  }

  /**
   * A layer that loses a share of its weight passes on the rest of its signal, and these shares multiply along a
   * network. So the costs, which add up, are their logarithms, and it is never cheap to lose nearly all of a layer.
   */
  private add(curve: Curve): void {
    const { form, points } = curve;
    const importance = this.scale ? this.scale * this.curves.energy : 1;
    const sized = points.map((point) => ({ ...point, bytes: parametersOf(form, point.ranks), cost: point.loss }));
    const { precisions } = this.options;
    const noises = precisions.map((bits) => this.noiseAt(bits));
    for (const { ranks, loss } of frontier(sized)) {
      const lost = -TRUNCATION_HARM * importance * Math.log(Math.max(MIN_KEPT, 1 - loss));
      for (const bits of precisions.filter((_, at) => !(noises[at + 1] < NEGLIGIBLE_NOISE * lost))) {
        const choice = { form, ranks, bits };
        const noise = FACTOR_NOISE * sumOf(precisionsOf(this.weight, choice).map((own) => this.noiseAt(own.bits)));
        this.offers.push({ form, ranks, bits, curve, loss, cost: lost + noise, bytes: this.weight.bytesOf(choice) });
      }
    }
  }
}

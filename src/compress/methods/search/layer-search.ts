/** All that the search knows of one weight: the forms that it could take, and the offers that they make. */
import { type Modes, parametersOf } from '../../../decompose/diagram.js';
import { uniform } from '../../../decompose/ranks.js';
import { frontier, type Tradeoff } from '../../steps/allocate.js';
import type { Metric } from '../../steps/metric.js';
import { type Curve, type CurvePoint, Curves, MIN_KEPT } from './curves.js';
import { type Form, type FormFactors, type Method, methodsOf, type SearchedWeight } from './form.js';
import { COARSE, RankEstimator } from './rank-estimator.js';
import { cpFormsOver, distinctBy, estimatedSizeOf, formKey, formsOver, regroupings, sortedBy } from './regroup.js';
import { balanced } from './scales.js';

/** A form at some ranks. Without a form, the weight stays whole. */
export interface FormChoice {
  readonly form?: Form;
  readonly ranks: readonly number[];
}

export interface LayerOffer extends Tradeoff, FormChoice, CurvePoint {
  readonly curve?: Curve;
}

/** What a weight costs in a file. It need only be near: the total is measured. */
export type Pricing = (choice: FormChoice) => number;

/** The most forms of one weight that get a curve. */
const MAX_FORMS = 40;
/** A form that promises less than this share of the plain one's size is tried whatever the work. */
const CLEAR_GAIN = 0.6;

export class LayerSearch {
  /** Every offer found so far, each with the share of the weight that it loses and the cost of that. */
  readonly offers: LayerOffer[];
  private estimator: RankEstimator;
  private regroupings: Modes[];
  private metric?: Metric;
  private least?: FormChoice;
  private curves!: Curves;
  private maxParameters = 0;

  constructor(
    readonly weight: SearchedWeight,
    private readonly price: Pricing,
    private readonly options: { method?: Method; seed: number },
  ) {
    this.estimator = new RankEstimator(weight.tensor, options.seed);
    this.regroupings = regroupings(weight, this.estimator, options.method);
    this.offers = [{ ranks: [], loss: 0, cost: 0, bytes: price({ ranks: [] }) }];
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
  smallest(): FormChoice {
    if (this.least) return this.least;
    const choices = this.formsOver(this.regroupings).map((form) => ({ form, ranks: uniform(form, 1) }));
    const few = [2, 3, 4, 5].flatMap((count) =>
      sortedBy(
        choices.filter(({ form }) => form.sites.length === count),
        ({ form, ranks }) => parametersOf(form, ranks),
      ).slice(0, MAX_FORMS / 2),
    );
    [this.least] = sortedBy<FormChoice>([{ ranks: [] }, ...few], this.price);
    return this.least;
  }

  /** From here on, errors are measured by `metric`, and no offer has more than `maxParameters`. */
  prepare(maxParameters: number, metric?: Metric): void {
    const tensor = metric?.whitened(this.weight.tensor) ?? this.weight.tensor;
    if (metric) this.estimator = new RankEstimator(tensor, this.options.seed);
    this.metric = metric;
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
    if (!form) return this.offers[0];
    this.add(form.method === 'cp' ? this.curves.interpolated(form, [], 1) : this.curves.exact(form));
    return this.offers.find((offer) => offer.form === form) as LayerOffer;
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

  async factors({ form, curve, ranks }: LayerOffer, signal?: AbortSignal): Promise<FormFactors> {
    if (!form || !curve) return { factors: [this.weight.tensor] };
    const found = await curve.fit(ranks, signal);
    return balanced({
      form,
      factors: found.map((factor, at) => this.metric?.restored(factor, form.inputs[at]) ?? factor),
    });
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
    const importance = this.metric ? this.metric.scale * this.curves.energy : 1;
    const offers = points.map((point) => ({
      ...point,
      form,
      curve,
      bytes: this.price({ form, ranks: point.ranks }),
      cost: -importance * Math.log(Math.max(MIN_KEPT, 1 - point.loss)),
    }));
    this.offers.push(...frontier(offers));
  }
}

/**
 * The automatic search: chooses a form and ranks for each weight, so that a file of all of them has a given size.
 *
 * A weight's axes are cut into *parts*, which is a *regrouping*. A *form* deals the parts out to factors; the parts
 * of one factor are its *site*, and factors are joined by *bonds*, whose sizes are the ranks:
 *   a weight of [out 256, in 784], regrouped as [16, 16] x [28, 28]
 *   the form `out 16 x in 28 | out 16 x in 28` is a sum of Kronecker products
 *
 * 1. Estimate from small samples which regroupings and forms have low ranks (`regroup.ts`, `rank-estimator.ts`).
 * 2. For the best forms, find the error at every rank (`curves.ts`). Each point is an *offer*: so many bytes for so
 * much error (`layer-search.ts`). With calibration data, errors are weighed by their effect on the outputs
 * (`metric.ts`).
 * 3. Take one offer for each weight, with the least total error within the budget (`allocate.ts`).
 */

import { type ProgressOptions, progressReporter } from '../../../base/progress.js';
import { sumOf } from '../../../base/totals.js';
import { parametersOf } from '../../../decompose/diagram.js';
import { allocate } from '../../steps/allocate.js';
import type { Metric } from '../../steps/metric.js';
import type { Method } from './form.js';
import type { FormChoice, LayerOffer, LayerSearch } from './layer-search.js';
import { sortedBy } from './regroup.js';

export interface Budget {
  /** The most bytes of the file. The smallest choices must fit. */
  readonly bytes: number;
  /** The fewest bytes that one number of a factor takes. */
  readonly bytesPerParameter: number;
  /** The exact size of the file with these choices. */
  measure(choices: readonly FormChoice[]): number;
}

/**
 * The multiply-adds for optional products and trains, over the whole model. A small model is searched through, and a
 * large one gets the usual forms and those that are clearly better.
 */
const EFFORT = 4e10;
/** The same for CP. */
const CP_EFFORT = 2e10;
/** Rounds of correcting the layers' prices by the measured size. */
const CORRECTIONS = 12;
/** Each round takes off an excess this many times more than the last did, so that the rounds cannot creep. */
const EXCESS_GROWTH = 1.5;
/** A few sweeps of CP understate it, so it is followed if it loses at most this many times what its rival does. */
const CP_ALLOWANCE = 1.15;

/** The best offers that really fit, if any do. */
function offersWithin(layers: readonly LayerSearch[], budget: Budget): LayerOffer[] | undefined {
  const frontiers = layers.map((layer) => layer.frontier);
  const least = frontiers.map(([offer]) => offer);
  let spare = budget.bytes - budget.measure(least);
  if (spare < 0) return undefined;
  const cost = (offers: readonly LayerOffer[]): number => sumOf(offers.map((offer) => offer.cost));
  let best = least;
  let offers = least;
  const seen = new Set<number>();
  for (let round = 0; round < CORRECTIONS; round++) {
    const allowed = sumOf(offers.map(({ bytes }) => bytes)) + (spare < 0 ? spare * EXCESS_GROWTH ** round : spare);
    if (seen.has(allowed)) break;
    seen.add(allowed);
    offers = allocate(frontiers, allowed);
    spare = budget.bytes - budget.measure(offers);
    if (spare >= 0 && cost(offers) < cost(best)) best = offers;
  }
  return best;
}

/** CP has no spectrum to read its curve from, so it is tried only near the sizes that the other forms were given. */
async function exploreCp(
  layers: readonly LayerSearch[],
  given: readonly (LayerOffer | undefined)[],
  share: number,
  signal?: AbortSignal,
): Promise<void> {
  const trials = layers.map((layer, at) => {
    const offer = given[at];
    const size = layer.weight.tensor.data.length;
    if (!offer) return { layer, parameters: share * size, rival: Infinity };
    const rival = offer.form ? offer : (layer.frontier.findLast(({ bytes }) => bytes < offer.bytes / 2) ?? offer);
    const parameters = rival.form ? parametersOf(rival.form, rival.ranks) : 0;
    return { layer, parameters, rival: CP_ALLOWANCE * rival.loss };
  });
  let effort = given.length > 0 ? CP_EFFORT : Infinity;
  for (const { layer, parameters, rival } of sortedBy(trials, (trial) => -trial.parameters)) {
    if (rival > 0) effort = await layer.exploreCp(parameters, rival, effort, signal);
  }
}

export async function search(
  layers: readonly LayerSearch[],
  budget: Budget,
  options: ProgressOptions & { method?: Method; metrics?: readonly (Metric | undefined)[] },
): Promise<LayerOffer[]> {
  const { method, metrics, signal } = options;
  const report = progressReporter(layers.length + 1, options);
  const pause = progressReporter(1, { signal });
  const smallest = layers.map((layer) => layer.smallest());
  const least = sumOf(smallest.map(({ form, ranks }) => (form ? parametersOf(form, ranks) : 0)));
  const parameters = least + (budget.bytes - budget.measure(smallest)) / budget.bytesPerParameter;
  const sizes = layers.map(({ weight }) => weight.tensor.data.length);
  for (const [at, layer] of layers.entries()) {
    await report(at);
    layer.prepare(parameters, metrics?.[at]);
    await layer.explore((EFFORT * Math.sqrt(sizes[at])) / sumOf(sizes.map(Math.sqrt)), () => pause(0));
  }
  await report(layers.length);
  if (method === 'cp') await exploreCp(layers, [], Math.min(0.5, parameters / sumOf(sizes)), signal);
  const fitting = offersWithin(layers, budget);
  const first = fitting ?? layers.map((layer) => layer.offerSmallest());
  if (!method) await exploreCp(layers, fitting ?? offersWithin(layers, budget) ?? first, 0, signal);
  await report(layers.length + 1);
  return offersWithin(layers, budget) ?? first;
}

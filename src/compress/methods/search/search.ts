/**
 * Gathers the offers of all weights.
 *
 * A weight's axes are cut into *parts*, which is a *regrouping*. A *form* deals the parts out to factors; the parts
 * of one factor are its *site*, and factors are joined by *bonds*, whose sizes are the ranks:
 *   a weight of [in 784, out 256], regrouped as [28, 28] x [16, 16]
 *   the form `in 28 x out 16 | in 28 x out 16` is a sum of Kronecker products
 *
 * 1. Estimate from small samples which regroupings and forms have low ranks (`regroup.ts`, `rank-estimator.ts`).
 * 2. For the best forms, find the error at every rank (`curves.ts`).
 * 3. Each of those points and the whole weight, at each precision (`precision.ts`), is an *offer*: so many bytes for so
 *    much error (`layer-search.ts`). With calibration data, errors are weighed by their effect on the outputs.
 */

import { type ProgressOptions, progressReporter } from '../../../base/progress.js';
import { sumOf } from '../../../base/totals.js';
import { parametersOf } from '../../../decompose/diagram.js';
import type { SearchMethod } from '../../../decompose/regrouping/form.js';
import { sortedBy } from '../../../decompose/regrouping/regroup.js';
import { type Budget, offersWithin } from './budget.js';
import type { LayerOffer, LayerSearch } from './layer-search.js';
import type { Medium } from './medium.js';

/**
 * The multiply-adds for optional products and trains, over the whole model. A small model is searched through, and a
 * large one gets the usual forms and those that are clearly better.
 */
const EFFORT = 4e10;
/** The same for CP. */
const CP_EFFORT = 2e10;
/** A few sweeps of CP understate it, so it is followed if it loses at most this many times what its rival does. */
const CP_ALLOWANCE = 1.15;

/** CP has no spectrum to read its curve from, so it is tried only near the sizes that the other forms were given. */
async function exploreCp(
  layers: readonly LayerSearch[],
  given: readonly LayerOffer[],
  share: number,
  signal?: AbortSignal,
): Promise<void> {
  const trials = layers.map((layer, at) => {
    const offer = given.at(at);
    if (!offer) return { layer, parameters: share * layer.weight.tensor.data.length, rival: Infinity };
    const rival = offer.form ? offer : (layer.frontier.findLast(({ bytes }) => bytes < offer.bytes / 2) ?? offer);
    const parameters = rival.form ? parametersOf(rival.form, rival.ranks) : 0;
    return { layer, parameters, rival: rival.form ? CP_ALLOWANCE * rival.loss : 0 };
  });
  let effort = given.length > 0 ? CP_EFFORT : Infinity;
  for (const { layer, parameters, rival } of sortedBy(trials, (trial) => -trial.parameters)) {
    if (rival > 0) effort = await layer.exploreCp(parameters, rival, effort, signal);
  }
}

/** Afterwards the layers have offers that fit the budget's bytes, if their smallest choices do. */
export async function gatherOffers(
  layers: readonly LayerSearch[],
  medium: Medium,
  budget: Budget,
  options: ProgressOptions & { method?: SearchMethod; leastBits: number },
): Promise<void> {
  const { method, leastBits, signal } = options;
  const report = progressReporter(layers.length + 1, options);
  const pause = progressReporter(1, { signal });
  const smallest = layers.map((layer) => layer.smallest());
  const least = sumOf(smallest.map(({ form, ranks }) => (form ? parametersOf(form, ranks) : 0)));
  const parameters = least + (8 * (budget.bytes - medium.measure(smallest))) / leastBits;
  const sizes = layers.map(({ weight }) => weight.tensor.data.length);
  for (const [at, layer] of layers.entries()) {
    await report(at);
    layer.prepare(parameters);
    await layer.explore((EFFORT * Math.sqrt(sizes[at])) / sumOf(sizes.map(Math.sqrt)), () => pause(0));
  }
  await report(layers.length);
  if (method === 'cp') await exploreCp(layers, [], Math.min(0.5, parameters / sumOf(sizes)), signal);
  const fitting = (): LayerOffer[] | undefined =>
    offersWithin(
      layers.map(({ offers }) => offers),
      medium,
      budget,
    );
  const first = fitting() ?? layers.map((layer) => layer.offerSmallest());
  if (!method) await exploreCp(layers, fitting() ?? first, 0, signal);
  await report(layers.length + 1);
}

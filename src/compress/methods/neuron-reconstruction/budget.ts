/** From a ratio for the whole model to a width for each layer. */

import { inStages, type ProgressOptions, progressReporter } from '../../../base/progress.js';
import { lastPassing } from '../../../decompose/ranks.js';
import { checkReachable } from '../../steps/checks.js';
import { fitLayers, type Reconstruction } from './chaining.js';
import { type Ranking, rankingOf } from './choice.js';
import { channelsIn, type LayerFit, readsOf, sizeWith } from './fits.js';

/** The price of a parameter, as a share of a layer's output energy, is sought between this and 1. */
const MIN_PRICE = 1e-20;
/** The bisection ends when its bounds are within this factor. */
const PRICE_PRECISION = 1.001;

type Layers = Pick<Reconstruction, 'channels' | 'subjects'>;

/** The model's parameters if each subject keeps these groups. */
function sizeOf({ channels, subjects }: Layers, groupsAt: (at: number) => readonly number[]): number {
  const reads = subjects.map((subject, at) => [subject.layer.name, channelsIn(subject, groupsAt(at))] as const);
  return sizeWith(channels, new Map(reads));
}

/** Refuses a ratio that one group in each layer would not give. */
export function checkBudget(caller: string, layers: Layers, ratio: number): void {
  checkReachable(caller, ratio, sizeWith(layers.channels, new Map()) / sizeOf(layers, () => [0]));
}

/**
 * The widths with about the least sum of losses whose size is within a budget: a parameter has a price, each layer
 * takes the width that is cheapest with its loss, and the price is bisected. All are 1 if nothing else fits.
 */
function widthsWithin(
  rankings: readonly Ranking[],
  budget: number,
  sizeAt: (widths: readonly number[]) => number,
): number[] {
  const whole = rankings.map(({ order }) => order.length);
  const costs = whole.map((width, at) => (sizeAt(whole) - sizeAt(whole.with(at, 1))) / (width - 1));
  const widthsAt = (price: number): number[] =>
    rankings.map(({ losses }, at) => {
      const totals = losses.map((loss, count) => loss + price * costs[at] * count);
      return 1 + totals.indexOf(totals.reduce((a, b) => Math.min(a, b)));
    });
  if (sizeAt(whole) <= budget) return whole;
  let low = MIN_PRICE;
  let high = 1;
  let best = whole.map(() => 1);
  while (high > PRICE_PRECISION * low) {
    const price = Math.sqrt(low * high);
    const widths = widthsAt(price);
    if (sizeAt(widths) > budget) low = price;
    else {
      high = price;
      best = widths;
    }
  }
  // A price moves a width in jumps, which can leave part of the budget to spend.
  for (const at of best.keys())
    best[at] +=
      lastPassing(whole[at] - best[at] + 1, (step) => sizeAt(best.with(at, best[at] + step - 1)) <= budget) - 1;
  return best;
}

/** Fits that leave the model `ratio` times fewer parameters, or still fewer. */
export async function fitWithin(
  caller: string,
  reconstruction: Reconstruction,
  ratio: number,
  progress: ProgressOptions,
): Promise<LayerFit[]> {
  const { channels, subjects, regressions, options } = reconstruction;
  const whole = sizeWith(channels, new Map());
  const stage = inStages(2, progress);
  const rankings: Ranking[] = [];
  const report = progressReporter(subjects.length, stage(0));
  for (const regression of regressions) {
    rankings.push(await rankingOf(regression, options));
    await report(rankings.length);
  }
  const sizeAt = (widths: readonly number[]): number =>
    sizeOf(reconstruction, (at) => rankings[at].order.slice(0, widths[at]));
  // Layers that read one sum may agree on its channels less than their rankings did, and then need another try.
  for (let budget = whole / ratio, fitting = stage(1); ; fitting = { signal: progress.signal }) {
    const widths = widthsWithin(rankings, budget, sizeAt);
    const goals = new Map(subjects.map(({ layer }, at) => [layer.name, { width: widths[at] }]));
    const fits = await fitLayers(reconstruction, goals, fitting);
    const size = sizeWith(channels, readsOf(fits));
    if (size <= whole / ratio) return fits;
    if (widths.every((width) => width === 1)) checkReachable(caller, ratio, whole / size);
    budget = sizeAt(widths) - Math.ceil(size - whole / ratio);
  }
}

/** From a ratio for the whole model to a width for each layer. */

import { inStages, type ProgressOptions, progressReporter } from '../../../base/progress.js';
import { lastPassing } from '../../../decompose/ranks.js';
import { checkReachable } from '../../steps/checks.js';
import { fitLayers, type Job } from './chaining.js';
import { type Ranking, rankingOf } from './choice.js';
import { channelsIn, type Fit, readsOf, sizeWith } from './fits.js';

type Layers = Pick<Job, 'channels' | 'subjects'>;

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
 * The widths with about the least sum of losses whose size is within a budget: a parameter has a price, each layer takes
 * the width that is cheapest with its loss, and the price is bisected. All are 1 if nothing else fits.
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
  let [low, high, best] = [1e-20, 1, whole.map(() => 1)];
  while (high > 1.001 * low) {
    const price = Math.sqrt(low * high);
    if (sizeAt(widthsAt(price)) <= budget) [high, best] = [price, widthsAt(price)];
    else low = price;
  }
  // A price moves a width in jumps, which can leave part of the budget to spend.
  for (const at of best.keys())
    best[at] +=
      lastPassing(whole[at] - best[at] + 1, (step) => sizeAt(best.with(at, best[at] + step - 1)) <= budget) - 1;
  return best;
}

/** Fits that leave the model `ratio` times fewer parameters, or still fewer. */
export async function fitWithin(caller: string, job: Job, ratio: number, progress: ProgressOptions): Promise<Fit[]> {
  const { channels, subjects, regressions, options } = job;
  const [whole, stage] = [sizeWith(channels, new Map()), inStages(2, progress)];
  const [rankings, report] = [[] as Ranking[], progressReporter(subjects.length, stage(0))];
  for (const regression of regressions) await report(rankings.push(await rankingOf(regression, options)));
  const sizeAt = (widths: readonly number[]): number => sizeOf(job, (at) => rankings[at].order.slice(0, widths[at]));
  // Layers that read one sum may agree on its channels less than their rankings did, and then need another try.
  for (let budget = whole / ratio, fitting = stage(1); ; fitting = { signal: progress.signal }) {
    const widths = widthsWithin(rankings, budget, sizeAt);
    const goals = new Map(subjects.map(({ layer }, at) => [layer.name, { width: widths[at] }]));
    const fits = await fitLayers(job, goals, fitting);
    const size = sizeWith(channels, readsOf(fits));
    if (size <= whole / ratio) return fits;
    if (widths.every((width) => width === 1)) checkReachable(caller, ratio, whole / size);
    budget = sizeAt(widths) - Math.ceil(size - whole / ratio);
  }
}

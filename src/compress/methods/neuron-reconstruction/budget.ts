/** From a ratio for the whole model to a width for each layer. */

import { inStages, mapWithProgress, type ProgressOptions } from '../../../base/progress.js';
import { sumOf } from '../../../base/totals.js';
import { lastPassing } from '../../../decompose/ranks.js';
import { costOfLosing, shareOut, whiteningsOf } from '../../steps/budget.js';
import { checkReachable } from '../../steps/checks.js';
import { energyOf } from '../../steps/sensitivity.js';
import { fitLayers, type Reconstruction } from './chaining.js';
import { rankingOf } from './choice.js';
import { channelsIn, type LayerFit, readsOf, sizeWith } from './fits.js';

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
 * The widths of least cost whose size is within a budget, or else all 1. A weight's size is the product of two widths,
 * so the allocator is given each group's size in the whole model, and the most of those that still fit.
 */
function widthsWithin(
  costs: readonly (readonly number[])[],
  budget: number,
  sizeAt: (widths: readonly number[]) => number,
): number[] {
  const whole = costs.map(({ length }) => length);
  const size = sizeAt(whole);
  if (size <= budget) return whole;
  const offers = costs.map((own, at) => {
    const each = Math.max(1, (size - sizeAt(whole.with(at, 1))) / (own.length - 1));
    return own.map((cost, more) => ({ width: 1 + more, bytes: more * each, cost }));
  });
  const widthsFor = (allowance: number): number[] => shareOut(offers, allowance - 1).map(({ width }) => width);
  const most = Math.ceil(sumOf(offers.map((own) => own[own.length - 1].bytes)));
  const best = widthsFor(lastPassing(most, (allowance) => sizeAt(widthsFor(allowance)) <= budget));
  // The next step may have been a large one, which leaves part of the budget to spend.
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
  const { channels, subjects, regressions, data, options } = reconstruction;
  const whole = sizeWith(channels, new Map());
  const stage = inStages(3, progress);
  const layers = subjects.map(({ layer }) => layer);
  const whitenings = await whiteningsOf(channels.model, data, layers, { ...options, ...stage(0) });
  const rankings = await mapWithProgress(regressions, stage(1), (regression) => rankingOf(regression, options));
  const costs = rankings.map(({ losses }, at) => {
    const energy = energyOf(whitenings[at](channels.model.weight(layers[at].name)));
    return losses.map((share) => costOfLosing(share, energy));
  });
  const sizeAt = (widths: readonly number[]): number =>
    sizeOf(reconstruction, (at) => rankings[at].order.slice(0, widths[at]));
  // Layers that read one sum may agree on its channels less than their rankings did, and then need another try.
  for (let budget = whole / ratio, fitting = stage(2); ; fitting = { signal: progress.signal }) {
    const widths = widthsWithin(costs, budget, sizeAt);
    const goals = new Map(subjects.map(({ layer }, at) => [layer.name, { width: widths[at] }]));
    const fits = await fitLayers(reconstruction, goals, fitting);
    const size = sizeWith(channels, readsOf(fits));
    if (size <= whole / ratio) return fits;
    if (widths.every((width) => width === 1)) checkReachable(caller, ratio, whole / size);
    budget = sizeAt(widths) - Math.ceil(size - whole / ratio);
  }
}

/** Takes one offer for each weight, with the least total cost within a budget. */

import { EinloomError } from '../../../base/errors.js';
import { sumOf } from '../../../base/totals.js';
import { formatBytes, formatCount } from '../../../base/units.js';
import { allocate, frontier } from '../../steps/allocate.js';
import type { LayerOffer } from './layer-search.js';
import { type Medium, UNCHANGED } from './medium.js';
import type { Choice } from './precision.js';

/** For each weight. */
export type Offers = readonly (readonly LayerOffer[])[];

export interface Budget {
  readonly bytes: number;
  readonly multiplyAdds?: number;
}

/** Rounds of correcting the layers' prices by the measured size. */
const CORRECTIONS = 12;
/** Each round takes off an excess this many times more than the last did, so that the rounds cannot creep. */
const EXCESS_GROWTH = 1.5;
/** The cost of all the original's multiply-adds is sought between these powers of ten, in so many halvings. */
const PRICE_EXPONENTS = [-12, 8];
const PRICE_HALVINGS = 14;

const costOf = (offers: readonly LayerOffer[]): number => sumOf(offers.map(({ cost }) => cost));

export function multiplyAddsWith({ weights, before }: Medium, choices: readonly Choice[]): number {
  const savings = weights.map((weight, at) => weight.multiplyAddsOf(UNCHANGED) - weight.multiplyAddsOf(choices[at]));
  return before.multiplyAdds - sumOf(savings);
}

function withinBytes(all: Offers, medium: Medium, bytes: number): LayerOffer[] | undefined {
  const frontiers = all.map((offers) => frontier(offers));
  const least = frontiers.map(([offer]) => offer);
  let spare = bytes - medium.measure(least);
  if (spare < 0) return undefined;
  let best = least;
  let offers = least;
  const seen = new Set<number>();
  for (let round = 0; round < CORRECTIONS; round++) {
    const allowed = sumOf(offers.map((offer) => offer.bytes)) + (spare < 0 ? spare * EXCESS_GROWTH ** round : spare);
    if (seen.has(allowed)) break;
    seen.add(allowed);
    offers = allocate(frontiers, allowed);
    spare = bytes - medium.measure(offers);
    if (spare >= 0 && costOf(offers) < costOf(best)) best = offers;
  }
  return best;
}

/**
 * The best offers that really fit, if any do. For a budget of multiply-adds those get a price, which joins the offers'
 * costs, and is the least that meets the budget.
 */
export function offersWithin(all: Offers, medium: Medium, budget: Budget): LayerOffer[] | undefined {
  const fits = (offers?: readonly Choice[]): boolean =>
    offers !== undefined && multiplyAddsWith(medium, offers) <= (budget.multiplyAdds as number);
  const free = withinBytes(all, medium, budget.bytes);
  if (!free || budget.multiplyAdds === undefined || fits(free)) return free;
  const works = all.map((offers, at) => offers.map((offer) => medium.weights[at].multiplyAddsOf(offer)));
  const atPrice = (exponent: number): LayerOffer[] | undefined => {
    const price = 10 ** exponent / medium.before.multiplyAdds;
    const priced = all.map((offers, layer) =>
      offers.map((offer, at) => ({ ...offer, offer, cost: offer.cost + price * works[layer][at] })),
    );
    return withinBytes(priced, medium, budget.bytes)?.map((own) => (own as (typeof priced)[0][0]).offer);
  };
  let [low, high] = PRICE_EXPONENTS;
  let best = atPrice(high);
  if (!fits(best)) throw tooSlow(medium, multiplyAddsWith(medium, best as Choice[]), budget.multiplyAdds);
  for (let round = 0; round < PRICE_HALVINGS; round++) {
    const middle = (low + high) / 2;
    const offers = atPrice(middle);
    if (fits(offers)) [high, best] = [middle, offers];
    else low = middle;
  }
  return best;
}

const roundedDown = (ratio: number): number => Math.floor(100 * ratio) / 100;

function tooSlow({ before, obstacles }: Medium, least: number, most: number): EinloomError {
  const lines = [
    `Cannot reach that speedup. The best possible is ${roundedDown(before.multiplyAdds / least)}.`,
    `It allows ${formatCount(Math.floor(most))} multiply-adds, and the least that factors give is ${formatCount(least)}.`,
  ];
  return new EinloomError('argument', [...lines, ...obstacles].join('\n'));
}

/** Refuses a ratio that the `smallest` choices do not reach, and says what stands in the way. */
export function checkRatioReachable(
  medium: Medium,
  smallest: readonly Choice[],
  ratio: number,
  ways: readonly string[],
): void {
  const { before, weights, obstacles } = medium;
  const least = medium.measure(smallest);
  const most = Math.floor(before.bytes / ratio);
  if (least <= most) return;
  const own = sumOf(weights.map((weight, at) => weight.bytesOf(smallest[at])));
  const lines = [
    `Cannot reach a ratio of ${ratio}. The best possible is ${roundedDown(before.bytes / least)}.`,
    `It would have to fit in ${formatBytes(most)}. What is kept as it is (the graph, its documentation and its other tensors) takes ${formatBytes(least - own)}, and the weights at their smallest ${formatBytes(own)}.`,
    ...obstacles,
    ...(ways.length > 0 && least - own < most ? [`It may go further with ${ways.join(', or with ')}.`] : []),
  ];
  throw new EinloomError('argument', lines.join('\n'));
}

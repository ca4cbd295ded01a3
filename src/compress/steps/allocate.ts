/**
 * Spreads a budget of bytes over layers, so that the sum of their costs is least. This is a multiple-choice knapsack
 * problem, solved greedily: start from each layer's smallest offer, and keep taking the step that saves most for each
 * byte.
 *   layers A {10 B: 9, 20 B: 1} and B {10 B: 5, 20 B: 4}, with 30 B -> A takes 20 B and B 10 B
 */

export interface Tradeoff {
  readonly bytes: number;
  readonly cost: number;
}

/**
 * Costs that differ by less than this share are the same but for rounding, as those of a product and its train can
 * be.
 */
const TIE = 1e-9;

/** The offers that no other beats in both bytes and cost, from the smallest. */
export function frontier<T extends Tradeoff>(offers: readonly T[]): T[] {
  const kept: T[] = [];
  for (const offer of offers.toSorted((a, b) => a.bytes - b.bytes || a.cost - b.cost)) {
    if (kept.length === 0 || offer.cost < (1 - TIE) * kept[kept.length - 1].cost) kept.push(offer);
  }
  return kept;
}

interface HullStep {
  readonly to: number;
  /** The cost saved for each byte. */
  readonly rate: number;
}

/** The next corner of the lower convex hull of the offers that are within reach. */
function bestStep(offers: readonly Tradeoff[], from: number, spare: number): HullStep {
  let best = { to: from, rate: 0 };
  for (let to = from + 1; to < offers.length && offers[to].bytes - offers[from].bytes <= spare; to++) {
    const rate = (offers[from].cost - offers[to].cost) / (offers[to].bytes - offers[from].bytes);
    if (rate > best.rate) best = { to, rate };
  }
  return best;
}

/**
 * One offer from each frontier. It climbs the convex hulls in the order of their slopes, which is what a Lagrange
 * multiplier would do, and goes on with the steps that still fit. Below the least total, it gives the smallest offers.
 */
export function allocate<T extends Tradeoff>(frontiers: readonly (readonly T[])[], budget: number): T[] {
  const chosen = frontiers.map(() => 0);
  let spare = frontiers.reduce((left, [least]) => left - least.bytes, budget);
  const steps = frontiers.map((offers) => bestStep(offers, 0, spare));
  for (;;) {
    const layer = steps.reduce((best, { rate }, at) => (rate > steps[best].rate ? at : best), 0);
    if (!(steps[layer]?.rate > 0)) return chosen.map((at, index) => frontiers[index][at]);
    const offers = frontiers[layer];
    const price = offers[steps[layer].to].bytes - offers[chosen[layer]].bytes;
    if (price <= spare) {
      chosen[layer] = steps[layer].to;
      spare -= price;
    }
    steps[layer] = bestStep(offers, chosen[layer], spare);
  }
}

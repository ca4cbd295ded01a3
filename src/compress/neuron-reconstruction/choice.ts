/** Choosing a layer's groups: by a penalty, by their number, or from a budget for the whole model. */
import { lastPassing } from '../../decompose/ranks.js';
import type { Tensor } from '../../ir/tensor.js';
import { sum } from '../../ops/reduce.js';
import { redundancies } from './design.js';
import { Lasso, type Solution, type SolverOptions } from './lasso.js';
import type { Regression } from './regression.js';

/** A penalty, as a share of that from which all groups vanish, or the number of groups to keep. */
export type Goal = { readonly penalty: number } | { readonly width: number };

export interface Choice {
  /** At least one. */
  readonly groups: readonly number[];
  /** The lasso's own weight, if that is to be used. */
  readonly shrunk?: Tensor;
}

/** Searches halve the penalty, since from a sparser start a few steps are enough to see which groups come in. */
const HALVINGS = Array.from({ length: 12 }, (_, at) => 2 ** -(at + 1));
const ROUGHLY = { solver: 'fista', maxIterations: 20 } as const;
const BISECTIONS = 3;

/** Ends at a penalty that leaves this many groups, or nearly. */
async function solveForWidth(lasso: Lasso, width: number): Promise<Solution> {
  let penalty = 1;
  for (penalty of HALVINGS) if ((await lasso.solve(penalty, ROUGHLY)).survivors >= width) break;
  for (let step = 0; ; step++) {
    const solution = await lasso.solve(penalty);
    if (solution.survivors === width || step === BISECTIONS) return solution;
    penalty *= 2 ** (Math.sign(solution.survivors - width) / 2 ** (step + 1));
  }
}

/** The lasso has no reason to prefer one of two copies, and keeps both. Least squares needs only the first. */
function partition({ design, groups }: Regression, order: readonly number[]): [useful: number[], spare: number[]] {
  const isSpare = redundancies(
    design,
    order.map((group) => groups[group]),
  );
  return [order.filter((_, at) => !isSpare[at]), order.filter((_, at) => isSpare[at])];
}

export async function choose(
  regression: Regression,
  goal: Goal,
  options: SolverOptions & { debias?: boolean },
): Promise<Choice> {
  const isWhole = 'width' in goal ? goal.width >= regression.groups.length : goal.penalty === 0;
  if (isWhole) return { groups: [...regression.groups.keys()] };
  const lasso = new Lasso(regression, options);
  try {
    const { order, survivors } = await ('width' in goal ? solveForWidth(lasso, goal.width) : lasso.solve(goal.penalty));
    const count = 'width' in goal ? goal.width : Math.max(1, survivors);
    if (options.debias === false) return { groups: order.slice(0, count), shrunk: await lasso.weight() };
    const [useful, spare] = partition(regression, 'width' in goal ? order : order.slice(0, count));
    return { groups: [...useful, ...spare].slice(0, 'width' in goal ? count : Math.max(1, useful.length)) };
  } finally {
    lasso.dispose();
  }
}

/** A layer's groups in the order in which a falling penalty lets them in, and the share of its outputs' energy lost with the first 1, 2, ... of them. */
export interface Ranking {
  readonly order: readonly number[];
  readonly losses: readonly number[];
}

export async function rankingOf(regression: Regression, options: SolverOptions): Promise<Ranking> {
  const lasso = new Lasso(regression, options);
  try {
    let order: readonly number[] = [];
    const entered = new Set<number>();
    for (const penalty of HALVINGS) {
      const solution = await lasso.solve(penalty, ROUGHLY);
      for (const group of solution.order.slice(0, solution.survivors)) entered.add(group);
      order = [...new Set([...entered, ...solution.order])];
      if (entered.size === order.length) break;
    }
    order = partition(regression, order).flat();
    const { design, groups, weight } = regression;
    const losses = design.losses(
      order.map((group) => groups[group]),
      weight,
    );
    const total = sum(design.squares.outputs).data[0] || 1;
    return { order, losses: losses.map((loss) => loss / total) };
  } finally {
    lasso.dispose();
  }
}

/**
 * The widths with about the least sum of losses whose size is within a budget: a parameter has a price, each layer takes
 * the width that is cheapest with its loss, and the price is bisected. All are 1 if nothing else fits.
 */
export function widthsWithin(
  rankings: readonly Ranking[],
  budget: number,
  sizeOf: (groups: (readonly number[])[]) => number,
): number[] {
  const sizeAt = (widths: readonly number[]): number =>
    sizeOf(rankings.map(({ order }, at) => order.slice(0, widths[at])));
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

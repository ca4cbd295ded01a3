/** Choosing a layer's groups: by a penalty or by their number, and ranking them for any number. */
import type { Tensor } from '../../../base/tensor.js';
import { sum } from '../../../ops/reduce.js';
import { redundancies } from './design.js';
import { Lasso, type LassoOptions, type LassoSolution } from './lasso.js';
import type { Regression } from './regression.js';

/** A penalty, as a share of that from which all groups vanish, or the number of groups to keep. */
export type Goal = { readonly penalty: number } | { readonly width: number };

export interface GroupChoice {
  /** The groups to keep: at least one. */
  readonly groups: readonly number[];
  /** The lasso's own weight, if that is to be used. */
  readonly shrunk?: Tensor;
}

/** Searches halve the penalty, since from a sparser start a few steps are enough to see which groups come in. */
const HALVINGS = Array.from({ length: 12 }, (_, at) => 2 ** -(at + 1));
const ROUGHLY = { solver: 'fista', maxIterations: 20 } as const;
const BISECTIONS = 3;

/** Ends at a penalty that leaves this many groups, or nearly. */
async function solveForWidth(lasso: Lasso, width: number): Promise<LassoSolution> {
  let penalty = 1;
  for (penalty of HALVINGS) if ((await lasso.solve(penalty, ROUGHLY)).survivors >= width) break;
  for (let step = 0; ; step++) {
    const solution = await lasso.solve(penalty);
    if (solution.survivors === width || step === BISECTIONS) return solution;
    penalty *= 2 ** (Math.sign(solution.survivors - width) / 2 ** (step + 1));
  }
}

/**
 * Sets apart the groups that repeat earlier ones. The lasso keeps both of two copies, and least squares needs only
 * the first.
 */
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
  options: LassoOptions & { debias?: boolean },
): Promise<GroupChoice> {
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

export interface Ranking {
  /** A layer's groups, as a falling penalty lets them in. */
  readonly order: readonly number[];
  /** The share of its outputs' energy that is lost with the first 1, 2, ... of them. */
  readonly losses: readonly number[];
}

export async function rankingOf(regression: Regression, options: LassoOptions): Promise<Ranking> {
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

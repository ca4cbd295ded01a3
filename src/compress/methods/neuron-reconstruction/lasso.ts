/**
 * The group lasso: the least of `|y - x M|^2 / 2 + penalty * (the sum of the norms of M's groups of rows)`. It is
 * solved by FISTA (Beck and Teboulle, 2009): a gradient step with momentum, and then each group shrinks towards zero
 * by the penalty.
 */

import { type ProgressOptions, progressReporter } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { type TargetOptions, targetOf } from '../../../nn/model.js';
import { TINY } from '../../../nn/statistics.js';
import { add, cast, div, maximum, minimum, mul, relu, sqrt, square, sub } from '../../../ops/elementwise.js';
import { gather, scatterAdd } from '../../../ops/lookup.js';
import { max, sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { tensor, zeros } from '../../../ops/tensor.js';
import { compile } from '../../../runtime/compile.js';
import type { Kernel } from '../../../runtime/kernel.js';
import type { Result } from '../../../runtime/trace/lift.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { relativeError } from '../../steps/report.js';
import { type RegressionData, ridgeOf } from './design.js';
import type { Regression } from './regression.js';

/** How `neuronReconstruction` solves for the neurons to keep. */
export interface LassoOptions extends TargetOptions, Pick<ProgressOptions, 'signal'> {
  /**
   * `fista` by default. `reweighted` takes a few steps of reweighted least squares, and FISTA makes their zeros
   * exact.
   */
  solver?: 'fista' | 'reweighted';
  /** The most steps of FISTA for one penalty; 200 by default. */
  maxIterations?: number;
}

export interface LassoSolution {
  /** All the groups, from the greatest norm down. Those that vanish follow, by how nearly they do not. */
  readonly order: readonly number[];
  /** How many groups do not vanish. */
  readonly survivors: number;
  readonly objective: number;
}

/** FISTA stops when the duality gap shows the objective to be within this share of its least. */
const GAP = 1e-2;
/** A factor on the estimate of the greatest eigenvalue, which is from below. */
const MARGIN = 1.05;
const REWEIGHTINGS = 20;
/** Reweighting smooths each norm by this share of the greatest, so that none is zero. */
const SMOOTHING = 1e-6;
/** Reweighting stops when a step changes the weight by less than this share. */
const SETTLED = 1e-2;

const groupNorms = <T extends Tensor | Traced>(weight: T, ids: Tensor, count: number): Result<T> =>
  sqrt(scatterAdd(sum(square(weight), { axis: 1 }) as Traced, ids, count)) as Result<T>;

type FistaInputs = Record<'matrix' | 'cross' | 'current' | 'previous' | 'momentum' | 'penalty', Traced>;

/** One step of FISTA. The objective and its gap are those of the point ahead, which the step can only improve on. */
function fistaStep(design: RegressionData, ids: Tensor, count: number, energy: number) {
  const curvature = MARGIN * design.curvature() || 1;
  return ({ matrix, cross, current, previous, momentum, penalty }: FistaInputs) => {
    const ahead = add(current, mul(momentum, sub(current, previous)));
    const descent = sub(cross, design.times(matrix, ahead));
    const moved = add(ahead, div(descent, curvature));
    const scores = mul(groupNorms(moved, ids, count), curvature);
    const shrinkage = div(relu(sub(scores, penalty)), maximum(scores, TINY));
    const unexplained = sub(energy, sum(mul(cross, ahead)));
    const halfLoss = div(sub(unexplained, sum(mul(descent, ahead))), 2);
    const objective = add(halfLoss, mul(penalty, sum(groupNorms(ahead, ids, count))));
    // The residual, scaled down until it is feasible, is a point of the dual problem.
    const feasible = minimum(1, div(penalty, maximum(max(groupNorms(descent, ids, count)), TINY)));
    const gap = sub(objective, mul(feasible, sub(unexplained, mul(feasible, halfLoss))));
    return { current: mul(moved, reshape(gather(shrinkage, ids), [-1, 1])), previous: current, scores, objective, gap };
  };
}

/** One problem, to be solved for any penalties. Each solution starts from the last. */
export class Lasso {
  /** The penalty from which all groups vanish. Those given to `solve` are shares of it. */
  readonly limit: number;
  private readonly ids: Tensor;
  private kernel?: Kernel;

  constructor(
    private readonly regression: Regression,
    private readonly options: LassoOptions,
  ) {
    const { groups, design, mask = 1 } = regression;
    const cross = mul(design.cross, mask);
    this.ids = zeros([cross.shape[0]], { dtype: 'i32' });
    for (const [group, rows] of groups.entries()) for (const row of rows) this.ids.data[row] = group;
    this.limit = max(groupNorms(cross, this.ids, groups.length)).data[0];
  }

  async solve(share: number, overrides: LassoOptions = {}): Promise<LassoSolution> {
    const { solver, maxIterations = 200, signal } = { ...this.options, ...overrides };
    const penalty = tensor(share * this.limit);
    const pause = progressReporter(maxIterations, { signal });
    this.kernel ??= await this.compiled();
    if (solver === 'reweighted' && this.limit > 0)
      this.kernel.setState({ current: await this.reweighted(share * this.limit) });
    for (let step = 0; ; step++) {
      await pause(step);
      const { scores, objective, gap } = await this.kernel.run({ momentum: tensor(step / (step + 3)), penalty });
      if (step + 1 < maxIterations && gap.data[0] > GAP * objective.data[0]) continue;
      return {
        order: [...scores.data.keys()].sort((a, b) => scores.data[b] - scores.data[a]),
        survivors: scores.data.filter((score) => score > penalty.data[0]).length,
        objective: objective.data[0],
      };
    }
  }

  /** The weight of the last solution. */
  async weight(): Promise<Tensor> {
    return (await (this.kernel as Kernel).getState()).current;
  }

  dispose(): void {
    this.kernel?.dispose();
  }

  private async compiled(): Promise<Kernel> {
    const { design, groups, mask = 1 } = this.regression;
    const cross = cast(mul(design.cross, mask), 'f32');
    const step = fistaStep(design, this.ids, groups.length, sum(mul(design.squares.outputs, mask)).data[0]);
    return (await compile(step, {
      inputs: { momentum: [], penalty: [] },
      params: { matrix: cast(design.matrix, 'f32'), cross },
      state: { current: zeros(cross.shape), previous: zeros(cross.shape) },
      ...targetOf(this.options),
    })) as Kernel;
  }

  /** Each step bounds the norms by squares that touch them at the last weight, and solves that ridge regression. */
  private async reweighted(penalty: number): Promise<Tensor> {
    const { design, groups, weight: start, mask = 1 } = this.regression;
    const ridge = ridgeOf(design.squares.inputs);
    const pause = progressReporter(REWEIGHTINGS, { signal: this.options.signal });
    let weight = mul(start, mask);
    for (let step = 0, change = 1; step < REWEIGHTINGS && change > SETTLED; step++) {
      await pause(step);
      const norms = groupNorms(weight, this.ids, groups.length);
      const smoothed = sqrt(add(square(norms), (SMOOTHING * max(norms).data[0]) ** 2 + TINY));
      const next = mul(
        design.solve(undefined, add(ridge, gather(div(penalty, smoothed), this.ids)), zeros(start.shape)),
        mask,
      );
      change = relativeError(next, weight);
      weight = next;
    }
    return cast(weight, 'f32');
  }
}

/** Fits CP factors that lie on their grids, by the alternating direction method of multipliers. */

import type { ProgressOptions } from '../../../base/progress.js';
import type { Tensor } from '../../../base/tensor.js';
import { CpState, errorWith, type NormalEquations } from '../../../decompose/cp-state.js';
import { Meter } from '../../../decompose/options.js';
import { targetOf } from '../../../decompose/target.js';
import { cholesky, choleskySolve } from '../../../linalg/index.js';
import { einsum } from '../../../ops/einsum.js';
import { add, cast, div, mul, square, sub } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { sum } from '../../../ops/reduce.js';
import { eye, zeros } from '../../../ops/tensor.js';
import { fused } from '../../../runtime/trace/lift.js';
import { type Gridded, type Quantizer, rounded, times } from './grid.js';

/** The most steps for one factor in one sweep. The duals carry over, so a hundred do no better. */
const STEPS = 10;
/** A factor's steps end sooner once both squared residuals are this small, relatively. */
const SETTLED = 1e-8;
/** The error is not monotone, so the sweeps end only when this many in a row have not lowered it by `STALLED`. */
const PATIENCE = 5;
const STALLED = 1e-5;

interface Iterate {
  /** What was last rounded, and the factor that this gave. */
  readonly unrounded: Tensor;
  readonly factor: Tensor;
  readonly dual: Tensor;
}

/** One kernel: the least squares near the factor, the projection, and the dual's update. */
function step(system: readonly Tensor[], last: Iterate, quantizer: Quantizer): Iterate & { isSettled: boolean } {
  const key = `admm ${quantizer.quantizer} ${quantizer.bits}`;
  const results = fused(key, [...system, last.factor, last.dual], (solution, pull, factor, dual) => {
    const free = add(solution, matmul(add(factor, dual), pull));
    const unrounded = sub(free, dual);
    const next = rounded(unrounded, quantizer).values;
    const gap = sub(next, free);
    const moved = add(dual, gap);
    return [unrounded, next, moved, ...[gap, next, sub(next, factor), moved].map((value) => sum(square(value)))];
  });
  const [unrounded, factor, dual, ...squares] = results;
  const [gap, size, move, dualSize] = squares.map(({ data }) => data[0]);
  return { unrounded, factor, dual, isSettled: gap <= SETTLED * size && move <= SETTLED * dualSize };
}

/**
 * The penalty is the Gram matrix's mean eigenvalue, so the system's condition number is at most the rank plus 1. Its
 * inverse can then be formed once, and used in f32.
 */
function solve(start: Iterate, { gram, projection }: NormalEquations, quantizer: Quantizer): Iterate {
  const identity = eye(gram.shape[0], { dtype: 'f64' });
  const penalty = einsum('rr->', gram).data[0] / gram.shape[0] || 1;
  const inverse = choleskySolve(cholesky(add(gram, mul(identity, penalty))), identity);
  const system = [matmul(projection, inverse), mul(inverse, penalty)].map((matrix) => cast(matrix, 'f32'));
  let current = step(system, start, quantizer);
  for (let count = 1; count < STEPS && !current.isSettled; count++) current = step(system, current, quantizer);
  return current;
}

/** The best sweep's factors for a tensor. They are never worse than `start`, rounded. */
export async function fitOnGrids(
  tensor: Tensor,
  start: readonly Tensor[],
  options: Quantizer & ProgressOptions & { maxIterations: number },
): Promise<Gridded[]> {
  const { x, scale } = targetOf('cp', tensor);
  const meter = new Meter(options.maxIterations, options);
  const share = (scale || 1) ** (1 / start.length);
  const factors: Tensor[] = start.map((factor) => div(cast(factor, 'f64'), share));
  const plain = new CpState(
    x,
    factors.map((factor) => cast(rounded(factor, options).values, 'f64')),
  );
  let best = { factors, error: errorWith(plain.factors[0], plain.equations(0)), sweep: -1 };
  const state = new CpState(x, factors);
  const iterates = factors.map(
    (factor): Iterate => ({ unrounded: factor, factor: cast(factor, 'f32'), dual: zeros(factor.shape) }),
  );
  for (let sweep = 0; scale > 0 && sweep < options.maxIterations && sweep - best.sweep <= PATIENCE; sweep++) {
    let error = Infinity;
    for (const mode of factors.keys()) {
      const equations = state.equations(mode);
      iterates[mode] = solve(iterates[mode], equations, options);
      state.set(mode, cast(iterates[mode].factor, 'f64'));
      if (mode === factors.length - 1) error = errorWith(state.factors[mode], equations);
    }
    if (error < (1 - STALLED) * best.error)
      best = { factors: iterates.map(({ unrounded }) => unrounded), error, sweep };
    await meter.step();
  }
  await meter.finish();
  return best.factors.map((factor) => times(rounded(factor, options), share));
}

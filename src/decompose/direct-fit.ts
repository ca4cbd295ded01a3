/** What the formats that SVDs can fit share: `lowRank`, `kroneckerSum`, `tucker`, `tt` and `ttMatrix`. */
import { elementCount, type Tensor } from '../base/tensor.js';
import { sameShape } from '../ir/size.js';
import { einsum } from '../ops/einsum.js';
import { add, div, mul } from '../ops/elementwise.js';
import { type AlternatingFormat, type Escape, filledIn, fitAlternating, randomFactors } from './alternating-fit.js';
import type { Alternation } from './alternation.js';
import { isConstrained } from './constraints.js';
import { type Diagram, ranksOf, usableRanks } from './diagram.js';
import type { Factorized } from './factorized.js';
import type { ConstraintOptions, DecomposeOptions } from './options.js';
import { requestedRanks, uniform } from './ranks.js';
import { type FitTarget, normOf, resultOf, type TargetFactors } from './target.js';

/** The default of `maxIterations` under constraints. */
const MAX_SWEEPS = 500;

const RANDOM_RESTART: Escape = {
  tries: 2,
  restart: ({ diagram, factors }, random) => randomFactors(diagram, ranksOf(diagram, factors), random),
};

/** The fit of a format by SVDs, to a whole tensor of norm 1 with one axis for each mode. */
export type DirectFit = (x: Tensor, options: DecomposeOptions) => Promise<TargetFactors>;

/**
 * For a format that SVDs can fit. Under constraints that fit is only the start of an alternating one. Where no factor
 * is bounded or fixed, it also brings the result back to the format's orthonormal form.
 */
export async function fitDirectly(
  target: FitTarget,
  diagram: Diagram,
  direct: DirectFit,
  options: ConstraintOptions,
): Promise<Factorized> {
  const requested = requestedRanks(diagram.format, diagram, options);
  const filled = filledIn(target, diagram);
  if (!isConstrained(target, options)) return resultOf(target, diagram, await direct(filled, options), requested);

  const { rank, ratio, tolerance, signal } = options;
  const approximate = async (x: Tensor, rule: DecomposeOptions): Promise<TargetFactors> => {
    const size = normOf(x);
    const { factors, carrier = 0 } = await direct(div(x, size || 1), { ...rule, signal, maxIterations: 0 });
    return { factors: factors.with(carrier, mul(factors[carrier], size)), carrier };
  };
  const isFromSpectra = !requested && tolerance === undefined && !options.init;
  const rule = isFromSpectra && {
    ratio: undefined,
    rank: ranksOf(diagram, (await approximate(filled, { rank, ratio })).factors),
  };
  const whole = (factors: readonly Tensor[]): Tensor =>
    einsum({ inputs: diagram.inputs, output: diagram.output.flat() }, ...factors);
  // The ridge can shrink a weak direction to nothing. SVDs of the model plus its residual find it again.
  const restart = async (stalled: Alternation): Promise<readonly Tensor[]> => {
    const corrected = add(whole(stalled.factors), div(stalled.residual(), stalled.data.density));
    return (await approximate(corrected, { rank: ranksOf(diagram, stalled.factors) })).factors;
  };
  const format: AlternatingFormat = {
    escape: options.nonNegative ? RANDOM_RESTART : { tries: 1, restart },
    sweeps: MAX_SWEEPS,
    maxRank: Math.max(1, ...usableRanks(diagram, uniform(diagram, elementCount(filled.shape)))),
    start: async (ranks) => (await approximate(filled, { rank: ranks })).factors,
  };
  const { attempt, meter } = await fitAlternating(target, diagram, format, { ...options, ...rule });
  const ranks = ranksOf(diagram, attempt.factors);
  const isFree = !options.nonNegative && !attempt.fixed?.length && sameShape(ranks, usableRanks(diagram, ranks));
  const orthonormal = isFree && (await approximate(whole(attempt.factors), { rank: ranks }));
  await meter.finish();
  return resultOf(target, diagram, { ...attempt, ...orthonormal }, requested);
}

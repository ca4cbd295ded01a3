/** Lowers the rank of a CP tensor without rebuilding it. */
import type { Tensor } from '../base/tensor.js';
import { cast, div, mul } from '../ops/elementwise.js';
import { gather } from '../ops/lookup.js';
import { sum } from '../ops/reduce.js';
import { Alternation } from './alternation.js';
import { CORRECTION, CORRECTION_SWEEPS, cpDiagram, SWEEPS } from './cp.js';
import { correct } from './cp-correction.js';
import { CpState, gramOf } from './cp-state.js';
import { Factorized } from './factorized.js';
import { iterate } from './iteration.js';
import { type DecomposeOptions, Meter } from './options.js';
import { completeObservations } from './sampling.js';
import { restored, resultTypeOf } from './target.js';

/** The positions of the largest terms, from the inner products of all the terms. */
function strongest({ data, shape: [count] }: Tensor, rank: number): Tensor {
  const order = Int32Array.from({ length: count }, (_, term) => term);
  order.sort((a, b) => data[b * (count + 1)] - data[a * (count + 1)]);
  return { data: order.slice(0, rank), shape: [rank] };
}

/**
 * What `cp` does, for a tensor that is given as CP factors, starting from its largest terms. The projections are then
 * products of small Gram matrices, which the planner finds.
 */
export async function cpRound(
  factors: readonly Tensor[],
  rank: number,
  { maxIterations: iterations = SWEEPS, ...options }: DecomposeOptions,
): Promise<{ factors: Tensor[]; ranks: number[] }> {
  const exact = factors.map((factor) => cast(factor, 'f64'));
  const products = exact.map(gramOf).reduce((a, b) => mul(a, b));
  const scale = Math.sqrt(Math.max(0, sum(products).data[0]));
  const kept = strongest(products, rank);
  const unit = exact.map((factor) => div(factor, (scale || 1) ** (1 / exact.length)));
  const diagram = cpDiagram(unit.map(({ shape }) => shape[0]));
  const x = new Factorized({ inputs: diagram.inputs, output: diagram.output.flat() }, unit);
  const start = unit.map((factor) => gather(factor, kept, { axis: 1 }));
  const fit = new Alternation(diagram, completeObservations(x, diagram), start);
  const sweeps = Math.min(iterations, CORRECTION_SWEEPS);
  const meter = new Meter(iterations + sweeps, options);
  const outcome = scale > 0 && (await iterate((iteration) => fit.sweep(iteration), { iterations, meter }));
  const state = new CpState(x, fit.factors);
  if (outcome) await correct(state, outcome.error * (1 + CORRECTION), sweeps, meter);
  await meter.finish();
  return { factors: restored({ scale, dtype: resultTypeOf(factors[0]) }, state), ranks: [rank] };
}

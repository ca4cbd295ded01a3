import type { TensorLike } from '../base/foreign.js';
import type { Tensor } from '../base/tensor.js';
import { nonNegative } from '../ops/arguments.js';
import { add } from '../ops/elementwise.js';
import { concat } from '../ops/join.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { correct } from './cp-correction.js';
import { CpState } from './cp-state.js';
import { type Diagram, maxTerms, unfolded, wholeModes } from './diagram.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import { type Attempt, dampedSolve, errorWith, fitByRule, iterate, randomSource } from './iteration.js';
import { checkDecomposeOptions, type DecomposeOptions, type Meter } from './options.js';
import { spectrumOf, truncated } from './spectrum.js';
import { type Decomposable, resultOf, targetOf } from './target.js';

/** The options of `cp`. */
export interface CpOptions extends DecomposeOptions {
  /**
   * The fraction by which the error may grow while the factors are made less sensitive to rounding; 0.001 by default.
   * It never takes the error past `tolerance`. `false` leaves the correction out.
   */
  correction?: number | false;
}

export const SWEEPS = 500;
export const CORRECTION = 0.001;
export const CORRECTION_SWEEPS = 50;
/** The norm of the noise that is added to each unit column of the start. */
const START_NOISE = 0.1;

/** Leading singular vectors as far as there are any, then random ones. A little noise breaks symmetries. */
function start(x: Tensor, diagram: Diagram, rank: number, seed?: number): Tensor[] {
  const random = randomSource(seed);
  return diagram.output.map((labels) => {
    const { basis } = truncated(unfolded(x, diagram, labels), rank);
    const [size, count] = basis.shape;
    const columns = count < rank ? concat([basis, random([size, rank - count], size ** -0.5)], { axis: 1 }) : basis;
    return add(columns, random([size, rank], START_NOISE * size ** -0.5));
  });
}

/** Solves for each factor in turn, and gives the relative error. */
export function sweep(state: CpState, iteration: number): number {
  let error = 1;
  for (const [mode, factor] of state.factors.entries()) {
    const equations = state.equations(mode);
    state.set(mode, dampedSolve(factor, equations, iteration));
    if (mode === state.factors.length - 1) error = errorWith(state.factors[mode], equations);
  }
  state.balance();
  return error;
}

/**
 * The canonical polyadic format, `X[i, j, k] = sum_r A[i, r] B[j, r] C[k, r]`, by alternating least squares with a
 * proximal term (Li, Kindermann and Navasca, 2013), 500 sweeps at most by default. Error-preserving correction then
 * shrinks large terms that cancel (Phan et al., 2020). Column r has the same norm in all the factors.
 */
export async function cp(tensor: Decomposable | TensorLike, options: CpOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => cp(tensor, rest));
  checkDecomposeOptions('cp', options, ['correction']);
  const { tolerance, seed, correction = CORRECTION, maxIterations: iterations = SWEEPS } = options;
  if (correction !== false) nonNegative('cp', 'correction', correction);
  const target = targetOf('cp', tensor);
  const { x } = target;
  const modes = wholeModes(x.shape);
  const diagram: Diagram = { ...modes, format: 'cp', inputs: modes.output.map(([i]) => [i, 'r']), bonds: ['r'] };
  const fit = async ([rank]: number[], meter: Meter): Promise<Attempt> => {
    const state = new CpState(x, start(x, diagram, rank, seed));
    const goal = target.scale === 0 ? Infinity : tolerance;
    const outcome = await iterate((iteration) => sweep(state, iteration), { iterations, meter, goal });
    return { ...outcome, factors: state.factors, error: target.scale === 0 ? 0 : outcome.error };
  };
  const evbmfRank = (): number =>
    Math.max(...ranksAboveNoise(modes.output.map((rows) => spectrumOf(unfolded(x, modes, rows)))));
  const sweeps = correction === false ? 0 : Math.min(iterations, CORRECTION_SWEEPS);
  const format = { diagram, shape: x.shape, maxRank: maxTerms(x.shape), steps: iterations + sweeps, evbmfRank, fit };
  const { attempt, meter, requested } = await fitByRule('cp', format, options);

  const state = new CpState(x, attempt.factors);
  const bound = Math.min(attempt.error * (1 + Number(correction)), Math.max(attempt.error, tolerance ?? Infinity));
  if (target.scale > 0) await correct(state, bound, sweeps, meter);
  await meter.finish();
  return resultOf(target, diagram, { ...attempt, factors: state.factors }, requested);
}

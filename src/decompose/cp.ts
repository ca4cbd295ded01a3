import { isComplexTensor } from '../base/tensor.js';
import { nonNegative, refuse } from '../ops/arguments.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { type AlternatingFormat, filledIn, fitAlternating, randomFactors } from './alternating-fit.js';
import { correct } from './cp-correction.js';
import { exchange } from './cp-exchange.js';
import { denseStart, listStart } from './cp-start.js';
import { CpState } from './cp-state.js';
import { type Diagram, maxTerms, unfolded, wholeModes } from './diagram.js';
import { ranksAboveNoise } from './evbmf.js';
import type { Factorized } from './factorized.js';
import { CONSTRAINT_OPTIONS, type ConstraintOptions, checkDecomposeOptions } from './options.js';
import { spectrumOf } from './spectrum.js';
import { type DecomposeInput, type FitTarget, type KnownEntries, listedTarget, resultOf, targetOf } from './target.js';

/** The options of `cp`. */
export interface CpOptions extends ConstraintOptions {
  /**
   * The fraction by which the error may grow while the factors are made less sensitive to rounding; 0.001 by default.
   * It never takes the error past `tolerance`. `false` leaves the correction out, as do unknown entries and bounded,
   * fixed or complex factors.
   */
  correction?: number | false;
}

export const SWEEPS = 500;
export const CORRECTION = 0.001;
export const CORRECTION_SWEEPS = 50;

export function cpDiagram(shape: readonly number[]): Diagram {
  const modes = wholeModes(shape);
  return { ...modes, format: 'cp', inputs: modes.output.map(([i]) => [i, 'r']), bonds: ['r'] };
}

function startsFor(target: FitTarget, diagram: Diagram): Pick<AlternatingFormat, 'start' | 'escape' | 'evbmfRank'> {
  if (target.ids) {
    const start = listStart(target.ids, target.shape);
    return {
      start: ([rank], random) => start(target.x, rank, random),
      escape: exchange(start),
      evbmfRank: () => refuse('cp', 'rank', 'a number for a list of entries', 'evbmf'),
    };
  }
  const x = filledIn(target, diagram);
  return {
    start: ([rank], random) => denseStart(x, diagram, rank, random),
    // Among this many entries, a single term is found from anywhere.
    escape: exchange((_, rank, random) => randomFactors(diagram, [rank], random)),
    evbmfRank: () => Math.max(...ranksAboveNoise(diagram.output.map((rows) => spectrumOf(unfolded(x, diagram, rows))))),
  };
}

function cpTarget(given: DecomposeInput | KnownEntries, { mask }: CpOptions): FitTarget {
  if (!('positions' in Object(given))) return targetOf('cp', given as DecomposeInput, 2, mask);
  if (mask !== undefined) refuse('cp', 'mask', 'left out for a list of entries', mask);
  return listedTarget('cp', given as KnownEntries);
}

/**
 * Approximates a tensor by a sum of outer products of vectors: the canonical polyadic (CP) format,
 * `X[i, j, k] = sum_r A[i, r] B[j, r] C[k, r]`.
 *
 * It uses damped alternating least squares, 500 sweeps at most by default. A fit that stalls exchanges its least useful
 * term for one from the residual. Error-preserving correction then shrinks large terms that cancel (Phan et al., 2020).
 * Column r has the same norm in all the factors that are not fixed.
 *
 * @param tensor The tensor, or `{ shape, positions, values }` for its known entries, whose number then sets the cost.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. `mask` marks the known
 *   entries, and `nonNegative` bounds the factors.
 * @example
 * const x = einsum('ir,jr,kr->ijk', ...[1, 2, 3].map((seed) => randomNormal([10, 2], { seed })));
 * const found = await cp(x, { rank: 2 });
 * found.factors[0].shape; // => [10, 2]
 * found.error < 1e-4; // => true
 */
export async function cp(tensor: DecomposeInput | KnownEntries, options: CpOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => cp(tensor, rest));
  checkDecomposeOptions('cp', options, ['correction', ...CONSTRAINT_OPTIONS]);
  const { tolerance, correction = CORRECTION, maxIterations = SWEEPS } = options;
  if (correction !== false) nonNegative('cp', 'correction', correction);
  const target = cpTarget(tensor, options);
  const diagram = cpDiagram(target.shape);
  const isCorrectable = !(
    target.mask ||
    target.ids ||
    options.nonNegative ||
    options.fixed?.length ||
    isComplexTensor(target.x)
  );
  const laterSteps = correction !== false && isCorrectable ? Math.min(maxIterations, CORRECTION_SWEEPS) : 0;
  const format = { sweeps: SWEEPS, maxRank: maxTerms(target.shape), laterSteps };
  const { attempt, meter, requested } = await fitAlternating(
    target,
    diagram,
    { ...format, ...startsFor(target, diagram) },
    options,
  );

  const state = new CpState(target.x, attempt.factors);
  const bound = Math.min(attempt.error * (1 + Number(correction)), Math.max(attempt.error, tolerance ?? Infinity));
  if (isCorrectable && target.scale > 0) await correct(state, bound, laterSteps, meter);
  await meter.finish();
  return resultOf(target, diagram, { ...attempt, factors: state.factors }, requested);
}

/**
 * Empirical variational Bayesian matrix factorization (Nakajima, Sugiyama, Babacan and Tomioka, 2013), which tells
 * signal from Gaussian noise by singular values alone. Noise of a known variance gives no singular value above a
 * threshold, so the rank is the count above it. The variance is the one that minimizes the model's free energy.
 */
import { EinloomError } from '../base/errors.js';
import { sumOf } from '../base/totals.js';
import { formatShape } from '../ir/size.js';
import { NEGLIGIBLE, type Spectrum, spectrumOf } from './spectrum.js';
import { type DecomposeInput, targetOf } from './target.js';

const GRID_POINTS = 200;
const GRID_PASSES = 3;
/** The paper's root of log(1 + t) / t = 1 / 2, which sets the threshold for a square matrix. */
const SQUARE_TAU = 2.5129;

/** The matrix as `[short, long]`, with its squared singular values over `long`, which noise makes near its variance. */
function normalized({ values, shape }: Spectrum): { powers: number[]; aspect: number; threshold: number } {
  const short = Math.min(...shape);
  const long = Math.max(...shape);
  const aspect = short / long;
  const tau = SQUARE_TAU * Math.sqrt(aspect);
  const powers = values.map((value) => Math.max(value, NEGLIGIBLE * values[0]) ** 2 / long);
  return { powers, aspect, threshold: (1 + tau) * (1 + aspect / tau) };
}

/** There may be several local minima, so each pass scans a grid, and the next one looks around its best point. */
function argmin(f: (at: number) => number, low: number, high: number, passes = GRID_PASSES): number {
  const step = (high - low) / GRID_POINTS;
  const values = Array.from({ length: GRID_POINTS + 1 }, (_, at) => f(low + at * step));
  const best = low + values.indexOf(Math.min(...values)) * step;
  return passes === 1 ? best : argmin(f, Math.max(low, best - step), Math.min(high, best + step), passes - 1);
}

/** The variance of the noise that minimizes the free energy. */
function noiseVarianceOf(spectrum: Spectrum): number {
  if (spectrum.values[0] === 0) return 0;
  const { powers, aspect, threshold } = normalized(spectrum);
  const term = (x: number): number => {
    if (x <= threshold) return x - Math.log(x);
    const excess = x - 1 - aspect;
    const tau = (excess + Math.sqrt(excess ** 2 - 4 * aspect)) / 2;
    // This is x - tau, which would cancel for a strong signal.
    const rest = 1 + aspect + aspect / tau;
    return rest - Math.log(x) + Math.log1p(tau) + aspect * Math.log1p(tau / aspect);
  };
  const energy = (logVariance: number): number => powers.reduce((sum, p) => sum + term(p / Math.exp(logVariance)), 0);
  const mean = (list: readonly number[]): number => sumOf(list) / list.length;
  const noise = powers.slice(Math.ceil(powers.length / (1 + aspect)) - 1);
  const high = mean(powers);
  const low = Math.min(high, Math.max(noise[0] / threshold, mean(noise)));
  return Math.exp(argmin(energy, Math.log(low), Math.log(high)));
}

export function rankAboveNoise(spectrum: Spectrum, variance = noiseVarianceOf(spectrum)): number {
  const { powers, threshold } = normalized(spectrum);
  return powers.filter((power) => power > variance * threshold).length;
}

/**
 * Ranks from 1 up for several unfoldings of one tensor. A thin unfolding may have full rank, and so no values that show
 * the noise alone. All of them have the same noise, so it is measured on the one with the most values.
 */
export function ranksAboveNoise(spectra: readonly Spectrum[]): number[] {
  if (spectra.length === 0) return [];
  const variance = noiseVarianceOf(spectra.reduce((a, b) => (b.values.length > a.values.length ? b : a)));
  return spectra.map((spectrum) => Math.max(1, rankAboveNoise(spectrum, variance)));
}

/**
 * Estimates the rank of a matrix that is a low-rank signal plus Gaussian noise, and the variance v of that noise.
 *
 * This is empirical variational Bayesian matrix factorization (Nakajima, Sugiyama, Babacan and Tomioka, 2013). For
 * `[L, M]` with `a = L / M <= 1` and `t = 2.5129 sqrt(a)`, it counts the singular values above
 * `sqrt(M v (1 + t) (1 + a / t))`. Pure noise has rank 0.
 *
 * @param matrix The noisy matrix.
 * @example
 * const signal = matmul(randomNormal([40, 3], { seed: 1 }), randomNormal([3, 60], { seed: 2 }));
 * evbmf(add(signal, randomNormal([40, 60], { std: 0.1, seed: 3 }))).rank; // => 3
 */
export function evbmf(matrix: DecomposeInput): { rank: number; noiseVariance: number } {
  const { x, scale } = targetOf('evbmf', matrix, 0);
  if (x.shape.length !== 2) {
    throw new EinloomError('shape', `evbmf needs a matrix, but was given shape ${formatShape(x.shape)}.`);
  }
  const spectrum = spectrumOf(x);
  const variance = noiseVarianceOf(spectrum);
  return { rank: rankAboveNoise(spectrum, variance), noiseVariance: variance * scale ** 2 };
}

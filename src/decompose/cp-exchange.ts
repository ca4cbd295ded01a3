/**
 * The way out of a local minimum of a CP fit. There, some term is nearly redundant (two share one true component, or
 * cancel each other) while the residual still holds a whole component. So the term that is missed least is exchanged
 * for the best rank-1 fit of the residual, if that promises a gain.
 */
import type { Tensor } from '../base/tensor.js';
import { solve } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { abs, add, div, mul, real, where } from '../ops/elementwise.js';
import { eye } from '../ops/tensor.js';
import type { Escape } from './alternating-fit.js';
import { Alternation } from './alternation.js';
import type { CpStart } from './cp-start.js';
import { gramOf, vector } from './cp-state.js';
import type { RandomSource } from './iteration.js';
import { normOf } from './target.js';

/** The rank-1 fits start at random, so a later try may find what the first did not. */
const TRIES = 3;
const RANK_ONE_STARTS = 2;
const RANK_ONE_SWEEPS = 8;
/** The other terms adapt after an exchange, so one that gains only this share of what it loses is still tried. */
const MIN_PROMISE = 0.1;
/** A term that takes this share of the residual is a component that was missed, and is tried whatever it loses. */
const WHOLE_COMPONENT = 0.3;
/** Keeps the Gram matrix of unit terms invertible where some are equal. */
const JITTER = 1e-10;

/** With fewer known entries than this for each parameter, false minima abound, and the residual says little of them. */
const FEW_ENTRIES = 4;

const isDoubtful = (stalled: Alternation): boolean =>
  !stalled.data.isComplete && stalled.entriesPerParameter < FEW_ENTRIES;

/** For each term, the squared norm that is lost if it is dropped and the weights of the others are fitted again. */
function lossesOf(factors: readonly Tensor[]): number[] {
  const products = factors.map(gramOf).reduce((a, b) => mul(a, b));
  const energies = Array.from(real(einsum('rr->r', products)).data);
  const inverseNorms = vector(energies.map((energy) => (energy > 0 ? energy ** -0.5 : 0)));
  const identity = eye(energies.length, { dtype: 'f64' });
  const cosines = add(einsum('rs,r,s->rs', products, inverseNorms, inverseNorms), mul(identity, JITTER));
  const inflations = real(einsum('rr->r', solve(cosines, identity))).data;
  return energies.map((energy, term) => energy / inflations[term]);
}

/** One term that fits the residual, the squared norm that it takes from it, and what share of it that is. */
function bestTerm(
  stalled: Alternation,
  startFor: CpStart,
  random: RandomSource,
): { columns: Tensor[]; gain: number; share: number } {
  const { diagram, data, constraints } = stalled;
  const residual = stalled.residual();
  const size = normOf(residual);
  const unit = { ...data, values: div(residual, size) };
  const fits = Array.from({ length: RANK_ONE_STARTS }, () => {
    const start = startFor(unit.values, 1, random);
    const feasible = start.map((column, at) => (constraints.nonNegative.includes(at) ? abs(column) : column));
    const state = new Alternation(diagram, unit, feasible, constraints);
    let error = 1;
    for (let sweep = 0; sweep < RANK_ONE_SWEEPS; sweep++) error = state.sweep(sweep);
    return { factors: state.factors, error };
  });
  const { factors, error } = fits.reduce((best, fit) => (fit.error < best.error ? fit : best));
  const columns = factors.map((column) => mul(column, size ** (1 / factors.length)));
  const share = 1 - error ** 2;
  return { columns, gain: share * size ** 2, share };
}

/** Each try exchanges another term, from the one that is missed least upwards. */
export function exchange(startFor: CpStart): Escape {
  const restart: Escape['restart'] = (stalled, random, tried) => {
    const { factors } = stalled;
    const losses = lossesOf(factors);
    const weakest = [...losses.keys()].sort((a, b) => losses[a] - losses[b]);
    const { columns, gain, share } = bestTerm(stalled, startFor, random);
    const isPromising = gain > MIN_PROMISE * stalled.data.density * losses[weakest[0]] || share > WHOLE_COMPONENT;
    if (!isPromising && !isDoubtful(stalled)) return undefined;
    const isExchanged = vector(losses.map((_, term) => Number(term === weakest[tried % weakest.length])));
    return factors.map((factor, at) => where(isExchanged, columns[at], factor));
  };
  return { tries: TRIES, restart, isDoubtful };
}

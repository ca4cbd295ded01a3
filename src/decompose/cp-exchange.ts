/**
 * The way out of a local minimum of a CP fit. There, some term is nearly redundant (two share one true component, or
 * cancel each other) while the residual still holds a whole component. So the term that is missed least is exchanged
 * for the best rank-1 fit of the residual, if that promises to gain about as much as the other loses.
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
/** Keeps the Gram matrix of unit terms invertible where some are equal. */
const JITTER = 1e-10;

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

/** One term that fits the residual, and the squared norm that it takes from it. */
function bestTerm(stalled: Alternation, startFor: CpStart, random: RandomSource): { columns: Tensor[]; gain: number } {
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
  return { columns, gain: size ** 2 * (1 - error ** 2) };
}

/** The factors after an exchange, or nothing if none is promising. */
function exchangeTerm(stalled: Alternation, startFor: CpStart, random: RandomSource): Tensor[] | undefined {
  const { factors } = stalled;
  const losses = lossesOf(factors);
  const weakest = losses.indexOf(Math.min(...losses));
  const { columns, gain } = bestTerm(stalled, startFor, random);
  if (gain <= MIN_PROMISE * stalled.data.density * losses[weakest]) return undefined;
  const isWeakest = vector(losses.map((_, term) => Number(term === weakest)));
  return factors.map((factor, at) => where(isWeakest, columns[at], factor));
}

export function exchange(startFor: CpStart): Escape {
  return { tries: TRIES, restart: (stalled, random) => exchangeTerm(stalled, startFor, random) };
}

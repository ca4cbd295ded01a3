/**
 * Error-preserving correction (Phan et al., 2020). A CP fit often has large terms that nearly cancel, as 1001 a - 1000
 * a does, and rounding its factors then ruins it. Among the factors whose error is within a bound, this seeks those of
 * least sensitivity, which is the expected squared change of the tensor under noise in the factors. It solves for one
 * factor at a time, with a Lagrange multiplier that holds the error at the bound.
 */
import { elementCount, type Tensor } from '../base/tensor.js';
import { eigh } from '../linalg/index.js';
import { einsum } from '../ops/einsum.js';
import { type CpState, vector } from './cp-state.js';
import type { Meter } from './options.js';

/** The correction stops once a sweep lowers the sensitivity by less than this fraction. */
const STALLED = 1e-3;
/** The range of the Lagrange multiplier, in powers of ten of the greatest eigenvalue. */
const MIN_POWER = -13;
const MAX_POWER = 6;
const POWER_PRECISION = 1e-9;
/** A term of less weight has vanished, and stays zero. */
const MIN_WEIGHT = 1e-200;

/** Of one term, from the squared norms of its columns: the sum over factors of the size times the others' norms. */
function sensitivityOf(norms: readonly number[], sizes: readonly number[]): number {
  return sizes.reduce((total, size, mode) => total + size * elementCount(norms.toSpliced(mode, 1)), 0);
}

/** The greatest multiplier that keeps the error within the bound. The error grows with it. */
function multiplierFor(values: readonly number[], energies: ArrayLike<number>, bound: number): number {
  const at = (power: number): number => (values[0] || 1) * 10 ** power;
  const squaredError = (mu: number): number =>
    values.reduce((rest, value, r) => rest - (energies[r] * (value + 2 * mu)) / (value + mu) ** 2, 1);
  let low = MIN_POWER;
  let high = MAX_POWER;
  while (high - low > POWER_PRECISION) {
    const middle = (low + high) / 2;
    if (squaredError(at(middle)) <= bound ** 2) low = middle;
    else high = middle;
  }
  return at(low);
}

/** With the others fixed, the sensitivity is a weighted norm of the factor, so the best one is a ridge solution. */
function correctedFactor(state: CpState, mode: number, sizes: readonly number[], bound: number): Tensor {
  const { gram, projection } = state.equations(mode);
  const weights = state
    .squaredNorms()
    .map((norms) => sensitivityOf(norms.toSpliced(mode, 1), sizes.toSpliced(mode, 1)));
  const inverse = vector(weights.map((weight) => (weight > MIN_WEIGHT ? weight ** -0.5 : 0)));
  const { values, vectors } = eigh(einsum('rs,r,s->rs', gram, inverse, inverse));
  const rotated = einsum('ir,r,re->ie', projection, inverse, vectors);
  const spectrum = Array.from(values.data, (value) => Math.max(0, value));
  const mu = multiplierFor(spectrum, einsum('ie,ie->e', rotated, rotated).data, bound);
  return einsum('ie,e,re,r->ir', rotated, vector(spectrum.map((value) => 1 / (value + mu))), vectors, inverse);
}

/** Changes the factors in place. `bound` is a relative error that they already meet. */
export async function correct(state: CpState, bound: number, sweeps: number, meter: Meter): Promise<void> {
  const sizes = state.factors.map(({ shape }) => shape[0]);
  let previous = Infinity;
  for (let sweep = 0; sweep < sweeps; sweep++) {
    for (const mode of sizes.keys()) state.set(mode, correctedFactor(state, mode, sizes, bound));
    const sensitivity = state.squaredNorms().reduce((total, norms) => total + sensitivityOf(norms, sizes), 0);
    await meter.step();
    if (sensitivity >= (1 - STALLED) * previous) break;
    previous = sensitivity;
  }
  state.balance();
}

/** For one form of one weight: the error at each rank, and the factors at the rank that is chosen. */

import type { Tensor } from '../../base/tensor.js';
import { sumOf } from '../../base/totals.js';
import { type Matrix, transpose } from '../../linalg/matrix.js';
import { multiply, multiplyTransposed } from '../../linalg/products.js';
import { dot } from '../../linalg/vector.js';
import { cp } from '../cp.js';
import { type Labels, parametersOf, shapesOf, sizesOf, viewed, volume, without } from '../diagram.js';
import { asTensor, type Basis, basisCost, basisOf, leadingRows, refolded, unfold } from '../unfolding.js';
import { type Form, siteKey } from './form.js';
import { endsOf } from './regroup.js';

export interface CurvePoint {
  readonly ranks: readonly number[];
  /** The share of the weight's squared norm that is lost. */
  readonly loss: number;
}

export interface Curve {
  readonly form: Form;
  readonly points: readonly CurvePoint[];
  fit(ranks: readonly number[], signal?: AbortSignal): Promise<Tensor[]>;
}

/** A smaller loss is the rounding of the weight, which no byte should be spent on. */
const EXACT = 1e-12;
/** Rounds of orthogonal iteration on the ends of a train. */
const TRAIN_SWEEPS = 2;
/** Sweeps of alternating least squares for one point of a CP curve. */
const PROBE_SWEEPS = 12;
/** The most sweeps for the CP factors that are kept. */
const CP_SWEEPS = 60;
/** A fit that would take more multiply-adds than this gets fewer sweeps, and no correction. */
const CP_WORK = 1.5e10;
/** What compiling the kernels of a CP fit costs, in multiply-adds. */
const COMPILE_WORK = 2e9;
/**
 * What each element of the weight costs besides its products, in multiply-adds: for a train's core, and in a CP
 * sweep.
 */
const CORE_OVERHEAD = 25;
const SWEEP_OVERHEAD = 20;
/** The ranks of a curve are at most about one part in this many apart. */
const RANK_RESOLUTION = 24;
/** A probe's loss is kept this far from 0, and any loss this far from 1, so that their logarithms are usable. */
const MIN_LOSS = 1e-14;
export const MIN_KEPT = 1e-9;

/** Every rank while they are small, then steps of about 4%, and the last. */
function rankGrid(most: number): number[] {
  const ranks = [];
  for (let rank = 1; rank < most; rank += Math.ceil(rank / RANK_RESOLUTION)) ranks.push(rank);
  return [...ranks, most];
}

const shaped = (form: Form, ranks: readonly number[], factors: readonly Matrix[]): Tensor[] =>
  shapesOf(form, ranks).map((shape, at) => viewed(asTensor(factors[at]), shape));

/** Makes the curves of a tensor. Forms that have a site in common share its basis. */
export class Curves {
  private readonly bases = new Map<string, Basis>();
  readonly energy: number;

  /** No form is followed beyond `maxParameters`. */
  constructor(
    private readonly tensor: Tensor,
    private readonly maxParameters: number,
    private readonly seed: number,
  ) {
    const values = Float64Array.from(tensor.data);
    this.energy = dot(values, 0, values, 0, values.length);
  }

  /** The work of a curve, in multiply-adds, given the bases that are known. */
  cost(form: Form): number {
    const { length } = this.tensor.data;
    const unknown = endsOf(form).filter((site) => !this.bases.has(siteKey(form, site)));
    const bases = unknown.map((site) =>
      basisCost(volume(form, site), length / volume(form, site), this.maxRank(form, site)),
    );
    const core =
      form.sites.length === 2 ? [] : endsOf(form).map((site) => length * (CORE_OVERHEAD + this.maxRank(form, site)));
    return sumOf([...bases, ...core]);
  }

  /** The curve of a product of two factors or of a train of three, whose errors follow from singular values. */
  exact(form: Form): Curve {
    return form.sites.length === 2 ? this.product(form) : this.train(form);
  }

  basis(form: Form, site: Labels): Basis {
    const key = siteKey(form, site);
    if (!this.bases.has(key)) {
      const unfolding = unfold(this.tensor, form, site, without(form.output.flat(), site));
      this.bases.set(key, basisOf(unfolding, this.maxRank(form, site), this.seed));
    }
    return this.bases.get(key) as Basis;
  }

  /** The work of `probe`, in multiply-adds. Much of it is compiling. */
  probeCost(form: Form, rank: number): number {
    return COMPILE_WORK + PROBE_SWEEPS * this.sweepCost(form, rank);
  }

  /** A point of a CP form, which takes a fit of its own. */
  async probe(form: Form, rank: number, signal?: AbortSignal): Promise<CurvePoint> {
    const options = { rank, seed: this.seed, signal, maxIterations: PROBE_SWEEPS, correction: false } as const;
    return { ranks: [rank], loss: (await cp(this.bySites(form), options)).error ** 2 };
  }

  /** The curve of a CP form through its probes. Between them and beyond, `-log(loss)` is a power of the rank. */
  interpolated(form: Form, probes: readonly CurvePoint[], maxRank: number): Curve {
    const known = probes
      .map(({ ranks, loss }) => [ranks[0], -Math.log(Math.min(Math.max(loss, MIN_LOSS), 1 - MIN_KEPT))])
      .sort(([a], [b]) => a - b);
    const points = rankGrid(maxRank).map((rank) => {
      const below = known.findLast(([at]) => at <= rank);
      const above = known.find(([at]) => at > rank);
      const [from, gain] = below ?? above ?? [rank, MIN_KEPT];
      const beyond = below ? 0.5 : 1;
      const power = below && above ? Math.log(above[1] / gain) / Math.log(above[0] / from) : beyond;
      return { ranks: [rank], loss: Math.exp(-gain * (rank / from) ** power) };
    });
    const fit: Curve['fit'] = async ([rank], signal) => {
      const sweeps = Math.max(PROBE_SWEEPS, Math.floor(CP_WORK / this.sweepCost(form, rank)));
      const effort =
        sweeps < CP_SWEEPS ? ({ maxIterations: sweeps, correction: false } as const) : { maxIterations: CP_SWEEPS };
      const { factors } = await cp(this.bySites(form), { rank, seed: this.seed, signal, ...effort });
      return factors.map((factor, at) => viewed(factor, [...sizesOf(form, form.sites[at]), factor.shape[1]]));
    };
    return { form, points, fit };
  }

  private sweepCost({ sites }: Form, rank: number): number {
    return sites.length * (this.tensor.data.length * (rank + SWEEP_OVERHEAD) + 4 * rank ** 3);
  }

  private bySites(form: Form): Tensor {
    const unfolding = unfold(this.tensor, form, form.sites[0], form.sites.slice(1).flat());
    return { data: unfolding.data, shape: form.sites.map((site) => volume(form, site)) };
  }

  private maxRank(form: Form, site: Labels): number {
    const size = volume(form, site);
    return Math.max(1, Math.min(size, Math.floor(this.maxParameters / size)));
  }

  private pointsOf(form: Form, kept: readonly { ranks: number[]; energy: number }[]): CurvePoint[] {
    return kept
      .filter(({ ranks }, at) => at === 0 || parametersOf(form, ranks) <= this.maxParameters)
      .map(({ ranks, energy }) => ({ ranks, loss: energy < (1 - EXACT) * this.energy ? 1 - energy / this.energy : 0 }));
  }

  private product(form: Form): Curve {
    const { vectors, energies } = this.basis(form, form.sites[0]);
    let energy = 0;
    const kept = Array.from(energies, (part, at) => {
      energy += part;
      return { ranks: [at + 1], energy };
    });
    const fit: Curve['fit'] = async (ranks) => {
      const basis = leadingRows(vectors, ranks[0]);
      const rest = multiplyTransposed(unfold(this.tensor, form, form.sites[1], form.sites[0]), basis);
      return shaped(form, ranks, [transpose(basis), rest]);
    };
    return { form, points: this.pointsOf(form, kept), fit };
  }

  /** Lower ranks keep a corner of the same core, so one core gives the exact error of every pair. */
  private train(form: Form): Curve {
    const [first, last] = endsOf(form).map((site) => this.basis(form, site).vectors);
    const middle = volume(form, form.sites[1]);
    const { data } = multiplyTransposed(this.projected(form, first, 0), last);
    const columns = new Float64Array(last.rows);
    const grid = rankGrid(last.rows);
    const rows = new Set(rankGrid(first.rows));
    const kept = [];
    for (let row = 0; row < first.rows; row++) {
      for (let at = row * middle * last.rows, end = at + middle * last.rows; at < end; at++)
        columns[at % last.rows] += data[at] ** 2;
      if (!rows.has(row + 1)) continue;
      for (let rank = 1, energy = 0, next = 0; rank <= last.rows; rank++) {
        energy += columns[rank - 1];
        if (rank !== grid[next]) continue;
        kept.push({ ranks: [row + 1, rank], energy });
        next++;
      }
    }
    const isUsable = ({ ranks: [r, s] }: { ranks: number[] }): boolean => r <= s * middle && s <= r * middle;
    const fit: Curve['fit'] = async (ranks) => this.fitTrain(form, ranks, leadingRows(first, ranks[0]));
    return { form, points: this.pointsOf(form, kept.filter(isUsable)), fit };
  }

  /** In the coordinates of one end's basis: a row for each of those and each position of the middle. */
  private projected(form: Form, basis: Matrix, end: 0 | 2): Matrix {
    const { sites } = form;
    const product = multiply(basis, unfold(this.tensor, form, sites[end], [...sites[1], ...sites[2 - end]]));
    return refolded(product, basis.rows * volume(form, sites[1]));
  }

  private fitTrain(form: Form, ranks: readonly number[], start: Matrix): Tensor[] {
    const refit = (basis: Matrix, end: 0 | 2): Matrix =>
      basisOf(transpose(this.projected(form, basis, end)), ranks[end === 0 ? 1 : 0], this.seed).vectors;
    let first = start;
    let last = refit(start, 0);
    for (let sweep = 1; sweep < TRAIN_SWEEPS; sweep++) {
      first = refit(last, 2);
      last = refit(first, 0);
    }
    const core = asTensor(multiplyTransposed(this.projected(form, first, 0), last));
    const sizes = new Map([first.rows, volume(form, form.sites[1]), last.rows].map((size, at) => ['rms'[at], size]));
    const arranged = unfold(core, { output: [['r', 'm', 's']], sizes }, ['m'], ['r', 's']);
    return shaped(form, ranks, [transpose(first), arranged, transpose(last)]);
  }
}

/**
 * Alternating least squares on any diagram. A sweep takes one step in each factor with the others held, which is a
 * linear problem (`factor-step.ts`). Its Hessian is the Gram matrix of the rest of the network.
 *
 * Where entries are unknown, each row of the factor has a Hessian of its own, which is near that Gram matrix times the
 * fraction of entries that are known. The step for that one Hessian gives the direction, and each row then goes as far
 * along it as is best for its own entries (scaled alternating steepest descent; Tanner and Wei, 2016). So a sweep costs
 * a few products, and no system is solved for each row.
 */
import { elementCount, type Tensor } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { einsum } from '../ops/einsum.js';
import { add, div, greater, minimum, mul, pow, real, relu, sub, where } from '../ops/elementwise.js';
import { norm, sum } from '../ops/reduce.js';
import { reshape } from '../ops/reshape.js';
import { fused } from '../runtime/trace/lift.js';
import type { Traced } from '../runtime/trace/traced.js';
import { conjugated, type Diagram, type Labels, permuted, viewed } from './diagram.js';
import { freeStep, type Hessian, meanDiagonal, nonNegativeStep, rmsDiagonal, timesEach } from './factor-step.js';
import type { LabelledOperand, Observations, Sampling } from './sampling.js';
import { innerProduct, normOf } from './target.js';

/** What a fit must keep to, besides its data. */
export interface Constraints {
  /** The positions of the factors that are held as they are. */
  readonly fixed: readonly number[];
  /** The positions of those that may have no negative entry. */
  readonly nonNegative: readonly number[];
  /** The strength of the penalty on large factors, where entries are unknown. */
  readonly ridge: number;
}

const UNCONSTRAINED: Constraints = { fixed: [], nonNegative: [], ridge: 0 };

/**
 * A step is damped by a penalty on its length (Li, Kindermann and Navasca, 2013). That keeps singular equations
 * solvable and shortens swamps, and leaves the minima where they are. Relative to the mean of the Hessian's diagonal,
 * this is the damping at first, its decay with each sweep, and its floor.
 */
const FIRST_DAMPING = 0.1;
const DAMPING_DECAY = 0.7;
const MIN_DAMPING = 1e-10;

/** A part of the network that hangs together once one factor is taken out, and the bonds that join it to that one. */
interface NetworkBranch {
  readonly factors: readonly number[];
  readonly bonds: Labels;
}

/** How a factor is laid out during the fit: its modes, then the bonds of each branch. */
interface FactorLayout {
  readonly modes: Labels;
  readonly branches: readonly NetworkBranch[];
  readonly labels: Labels;
}

function branchesAround({ inputs, bonds }: Diagram, center: number): NetworkBranch[] {
  const bondsOf = (at: number): Labels => inputs[at].filter((label) => bonds.includes(label));
  const touches = (group: readonly number[], bond: string): boolean => group.some((at) => inputs[at].includes(bond));
  let groups: number[][] = [];
  for (const at of inputs.keys()) {
    if (at === center) continue;
    const joined = groups.filter((group) => bondsOf(at).some((bond) => touches(group, bond)));
    groups = [...groups.filter((group) => !joined.includes(group)), [...joined.flat(), at]];
  }
  return groups.map((factors) => ({ factors, bonds: bondsOf(center).filter((bond) => touches(factors, bond)) }));
}

function layoutOf(diagram: Diagram, at: number): FactorLayout {
  const modes = diagram.inputs[at].filter((label) => diagram.output.flat().includes(label));
  const branches = branchesAround(diagram, at);
  return { modes, branches, labels: [...modes, ...branches.flatMap(({ bonds }) => bonds)] };
}

const squaredModulus = (x: Traced): Traced => real(mul(x, conjugated(x)));

/** The state of an alternating fit. Factors go in and come out in the diagram's own layout. */
export class Alternation {
  /** In the layout of the fit. A sweep replaces the list, so that an older one can be kept. */
  private current: readonly Tensor[];
  private error: number;
  private readonly layouts: readonly FactorLayout[];
  private readonly free: readonly number[];
  private readonly key: string;

  constructor(
    readonly diagram: Diagram,
    readonly data: Observations,
    start: readonly Tensor[],
    readonly constraints = UNCONSTRAINED,
  ) {
    this.layouts = diagram.inputs.map((_, at) => layoutOf(diagram, at));
    this.free = [...start.keys()].filter((at) => !constraints.fixed.includes(at));
    this.key = this.layouts.map(({ labels }) => labels).join(';');
    this.current = start.map((factor, at) => permuted(factor, diagram.inputs[at], this.layouts[at].labels));
    this.error = 1;
    if (data.isComplete) return;
    this.balance();
    this.error = Math.min(1, normOf(this.residual()));
  }

  get factors(): Tensor[] {
    return this.current.map((factor, at) => permuted(factor, this.layouts[at].labels, this.diagram.inputs[at]));
  }

  /** How many known entries there are for each number that the fit may change. */
  get entriesPerParameter(): number {
    return this.data.count / sumOf(this.free.map((at) => elementCount(this.current[at].shape)));
  }

  /** The known values less the model's. */
  residual(): Tensor {
    return this.data.run(`residual ${this.key}`, [this.data.values, ...this.current], (sampling, x, ...factors) => [
      sub(x, sampling.predict(this.labelled(factors))),
    ])[0];
  }

  /** Takes a step in each free factor, and gives the relative error on the known entries. */
  sweep(iteration: number): number {
    const damping = Math.max(FIRST_DAMPING * DAMPING_DECAY ** iteration, MIN_DAMPING);
    for (const at of this.free) {
      if (this.data.isComplete) this.stepOnAll(at, damping);
      else this.stepOnKnown(at, damping);
    }
    if (!this.data.isComplete) this.error = normOf(this.residual());
    this.balance();
    return this.error;
  }

  /**
   * Gives a function that sweeps with momentum: it starts each sweep from a point further along the last one's move,
   * and starts afresh where that raises the error (Mitchell, Ye and De Sterck, 2020).
   */
  accelerated(): (iteration: number) => number {
    let previous = this.current;
    let run = 0;
    return (iteration) => {
      const { current, error } = this;
      if (run > 1) this.extrapolate(previous, (run - 1) / (run + 2));
      previous = current;
      run++;
      if (this.sweep(iteration) <= error || run <= 2) return this.error;
      this.current = current;
      this.error = error;
      run = 1;
      return this.sweep(iteration);
    };
  }

  private extrapolate(previous: readonly Tensor[], momentum: number): void {
    for (const at of this.free) {
      const [ahead] = fused('extrapolate', [this.current[at], previous[at], momentum], (now, before, share) => [
        add(now, mul(sub(now, before), share)),
      ]);
      this.set(at, ahead);
    }
  }

  private set(at: number, factor: Tensor): void {
    const allowed = this.constraints.nonNegative.includes(at) ? relu(factor) : factor;
    this.current = this.current.with(at, viewed(allowed, this.current[at].shape));
  }

  private labelled(factors: readonly Traced[]): LabelledOperand[] {
    return factors.map((value, at) => ({ labels: this.layouts[at].labels, value }));
  }

  /** Each branch around a factor, contracted with itself. */
  private gramsAround(at: number): Tensor[] {
    const { bonds } = this.diagram;
    const mirrored = (labels: Labels): Labels => labels.map((label) => (bonds.includes(label) ? `${label}'` : label));
    return this.layouts[at].branches.map((branch) => {
      const inputs = branch.factors.map((other) => this.layouts[other].labels);
      const factors = branch.factors.map((other) => this.current[other]);
      const output = [...branch.bonds, ...mirrored(branch.bonds)];
      const gram = einsum(
        { inputs: [...inputs, ...inputs.map(mirrored)], output },
        ...factors,
        ...factors.map(conjugated),
      );
      const width = elementCount(gram.shape.slice(0, branch.bonds.length));
      return viewed(gram, [width, width]);
    });
  }

  /** A factor as its rows, then one axis for each Gram matrix. */
  private asRows(at: number, grams: readonly Tensor[]): Tensor {
    const rows = elementCount(this.current[at].shape.slice(0, this.layouts[at].modes.length));
    return viewed(this.current[at], [rows, ...grams.map(({ shape }) => shape[0])]);
  }

  /** Values at the known entries, contracted with all the factors but one. The planner chooses the order. */
  private projected(sampling: Sampling, values: Traced, factors: readonly Traced[], at: number): Traced {
    const others = this.labelled(factors.map(conjugated)).toSpliced(at, 1).map(sampling.read);
    return sampling.collect([{ labels: sampling.labels, value: values }, ...others], this.layouts[at].labels);
  }

  private stepFor(at: number, factor: Tensor, descent: Tensor, hessian: Hessian): Tensor {
    const isBounded = this.constraints.nonNegative.includes(at);
    return isBounded ? nonNegativeStep(factor, descent, hessian) : freeStep(descent, hessian);
  }

  private stepOnAll(at: number, damping: number): void {
    const grams = this.gramsAround(at);
    const factor = this.asRows(at, grams);
    const [projection] = this.data.run(
      `projection ${at} ${this.key}`,
      [this.data.values, ...this.current],
      (sampling, x, ...factors) => [reshape(this.projected(sampling, x, factors, at), factor.shape)],
    );
    const descent = sub(projection, timesEach(factor, grams));
    const hessian = { grams, weight: 1, shift: damping * (meanDiagonal(grams) || 1) };
    const next = add(factor, this.stepFor(at, factor, descent, hessian));
    this.set(at, next);
    if (at !== this.free.at(-1)) return;
    const squaredError = 1 - 2 * innerProduct(next, projection) + innerProduct(next, timesEach(next, grams));
    this.error = Math.sqrt(Math.max(0, squaredError));
  }

  /**
   * The ridge is in proportion to the error, as in the square-root lasso, so that an exact fit is not biased. It also
   * follows the factor's share of parameters for each known entry, and the fraction of entries that are unknown.
   */
  private ridgeFor(factor: Tensor): number {
    const { count, density } = this.data;
    const load = Math.min(1, elementCount(factor.shape) / count);
    return this.constraints.ridge * this.error * Math.sqrt(load) * Math.max(0, 1 - density);
  }

  private stepOnKnown(at: number, damping: number): void {
    const grams = this.gramsAround(at);
    const factor = this.asRows(at, grams);
    const { values, density } = this.data;
    const ridge = this.ridgeFor(factor) * density * rmsDiagonal(grams);
    const [descent] = this.data.run(
      `descent ${at} ${this.key}`,
      [values, ridge, ...this.current],
      (sampling, x, penalty, ...factors) => {
        const residual = sub(x, sampling.predict(this.labelled(factors)));
        const slope = sub(this.projected(sampling, residual, factors, at), mul(factors[at], penalty));
        return [reshape(slope, factor.shape)];
      },
    );
    const shift = ridge + damping * (density * meanDiagonal(grams) || 1);
    const direction = this.stepFor(at, factor, descent, { grams, weight: density, shift });
    this.set(at, add(factor, this.bestStepAlong(at, direction, descent, shift)));
  }

  /** Scales each row of a direction to its best length. Beyond 1, a bounded factor could turn negative. */
  private bestStepAlong(at: number, direction: Tensor, descent: Tensor, shift: number): Tensor {
    const [rows] = direction.shape;
    const longest = this.constraints.nonNegative.includes(at) ? 1 : Infinity;
    const moved = this.current.with(at, viewed(direction, this.current[at].shape));
    const tensors = [descent, shift, longest, ...moved];
    return this.data.run(`length ${at} ${this.key}`, tensors, (sampling, slope, penalty, limit, ...factors) => {
      const step = reshape(factors[at], [rows, -1]);
      const change = { labels: sampling.labels, value: squaredModulus(sampling.predict(this.labelled(factors))) };
      const onKnown = reshape(sampling.collect([change], this.layouts[at].modes), [rows]);
      const curvature = add(onKnown, mul(sum(squaredModulus(step), { axis: 1 }), penalty));
      const gain = real(einsum('ir,ir->i', conjugated(step), reshape(slope, [rows, -1])));
      const lengths = where(greater(curvature, 0), minimum(relu(div(gain, curvature)), limit), 0);
      return [reshape(einsum('ir,i->ir', step, lengths), direction.shape)];
    })[0];
  }

  /** Without changing the tensor, gives the free factors on each bond slices of equal norm along it. */
  private balance(): void {
    for (const bond of this.diagram.bonds) {
      const holders = this.free.filter((at) => this.layouts[at].labels.includes(bond));
      const axes = holders.map((at) => this.layouts[at].labels.indexOf(bond));
      const factors = holders.map((at) => this.current[at]);
      if (holders.length < 2) continue;
      for (const [k, factor] of balancedAlong(factors, axes).entries()) {
        this.current = this.current.with(holders[k], factor);
      }
    }
  }
}

/** Scales the slices of factors along one axis of each, to the geometric mean of their norms. */
export function balancedAlong(factors: readonly Tensor[], axes: readonly number[]): Tensor[] {
  return fused(`balancedAlong ${axes}`, factors, (...values) => {
    const norms = values.map((value, at) =>
      norm(value, { axis: [...value.shape.keys()].toSpliced(axes[at], 1), keepDims: true }),
    );
    const common = norms.map((each) => pow(reshape(each, [-1]), 1 / norms.length)).reduce((a, b) => mul(a, b));
    return values.map((value, at) => {
      const wanted = reshape(common, norms[at].shape);
      return mul(value, where(greater(wanted, 0), div(wanted, norms[at]), 1));
    });
  });
}

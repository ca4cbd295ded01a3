/** A whole fit by `Alternation`: where it starts, when it stops, and how it gets out of a local minimum. */
import { isComplexType } from '../base/dtype.js';
import { elementCount, notReal, type Tensor } from '../base/tensor.js';
import { abs, add, div, mul, sub } from '../ops/elementwise.js';
import { sum } from '../ops/reduce.js';
import { Alternation, type Constraints } from './alternation.js';
import { constraintsOf, givenFactors, isConstrained, ranksOfGiven } from './constraints.js';
import { byMode, type Diagram, shapesOf } from './diagram.js';
import {
  type Attempt,
  bestOfStarts,
  fitByRule,
  isExact,
  iterate,
  type RandomSource,
  randomSource,
} from './iteration.js';
import { type ConstraintOptions, Meter } from './options.js';
import { type Observations, observationsOf } from './sampling.js';
import { type FitTarget, normOf } from './target.js';

/** What an alternating fit needs to know of a format. */
export interface AlternatingFormat {
  /** The default of `maxIterations`. */
  readonly sweeps: number;
  /** A rank at which every tensor of this shape can be matched. */
  readonly maxRank: number;
  /** How many starts to take the best of; 1 by default. */
  readonly starts?: number;
  /** Steps of the meter to leave for work after the fit. */
  readonly laterSteps?: number;
  /** Absent where `rank: 'evbmf'` has been settled already. */
  evbmfRank?(): number;
  start(ranks: number[], random: RandomSource): readonly Tensor[] | Promise<readonly Tensor[]>;
  readonly escape?: Escape;
}

/** A way out of a local minimum. */
export interface Escape {
  /** A stall counts as the minimum once this many restarts in a row have failed to leave it. */
  readonly tries: number;
  /** Another start, if there is one that promises a lower error. `tried` counts those from this stall before it. */
  restart(
    stalled: Alternation,
    random: RandomSource,
    tried: number,
  ): Promise<readonly Tensor[]> | readonly Tensor[] | undefined;
  /** Whether there are so many minima that a restart which ends in a worse one says nothing. It must then come back. */
  isDoubtful?(stalled: Alternation): boolean;
}

/** With momentum the error pauses where it turns or starts afresh, so a stall must last this many sweeps. */
const MOMENTUM_PATIENCE = 4;
/** An escape has failed unless it lowers the error by this fraction. */
const MIN_ESCAPE_GAIN = 1e-3;
/** It has come back to the same minimum if it raises the error by less than this fraction. */
const MAX_RETURN_LOSS = 0.02;
/** A restart that stays at the error of the stall for this many sweeps is ended, which leaves sweeps for another. */
const RETURN_SWEEPS = 10;

/** A stall is probed with this share of the ridge. */
const PROBE_RIDGE = 0.1;
/** The probe goes on in rounds of this many sweeps, for as long as each leaves at most this share of the error. */
const PROBE_SWEEPS = 20;
const PROMISING_SHARE = 0.7;
/** A weaker ridge always follows noise a little. It is kept only if it leaves at most this share of the error. */
const KEPT_SHARE = 0.1;

/** A run that has stopped, and the sweeps that remain after it. */
interface Descent {
  readonly state: Alternation;
  readonly attempt: Attempt;
  readonly left: number;
}

/** Normal factors, whose slices along their last axes have norms near 1. */
export function randomFactors(diagram: Diagram, ranks: readonly number[], random: RandomSource): Tensor[] {
  return shapesOf(diagram, ranks).map((shape) => random(shape, elementCount(shape.slice(0, -1)) ** -0.5));
}

const joined = (first: Attempt, second: Attempt): Attempt => ({
  ...second,
  history: [...first.history, ...second.history],
});

const staysAt = (error: number, history: readonly number[]): boolean =>
  history.length >= RETURN_SWEEPS &&
  history.slice(-RETURN_SWEEPS).every((each) => Math.abs(each / error - 1) < MIN_ESCAPE_GAIN);

/** One fit's data, constraints and limits, for runs at any ranks. */
class FitRunner {
  readonly constraints: Constraints;
  readonly iterations: number;
  private readonly data: Observations;

  constructor(
    private readonly target: FitTarget,
    private readonly diagram: Diagram,
    private readonly format: AlternatingFormat,
    private readonly options: ConstraintOptions,
  ) {
    this.constraints = constraintsOf(diagram, options);
    if (this.constraints.nonNegative.length > 0 && isComplexType(target.dtype)) {
      throw notReal('A tensor with `nonNegative` factors', target.dtype);
    }
    this.iterations = options.maxIterations ?? format.sweeps;
    this.data = observationsOf(target, diagram);
  }

  /** From the format's own starts. */
  fit(ranks: number[], meter: Meter): Promise<Attempt> {
    const random = randomSource(this.options.seed);
    const run = async () => this.run(this.feasible(await this.format.start(ranks, random)), random, meter);
    return bestOfStarts(this.options.tolerance, run, this.format.starts ?? 1);
  }

  /** From the user's factors, which are at the scale of the tensor that was given. Gaps are filled at random. */
  fitFrom(given: readonly (Tensor | undefined)[], ranks: number[], meter: Meter): Promise<Attempt> {
    const random = randomSource(this.options.seed);
    const { fixed } = this.constraints;
    const share = (this.target.scale || 1) ** (1 / (given.length - new Set(fixed).size));
    const start = randomFactors(this.diagram, ranks, random).map((filler, at) => {
      const factor = given[at];
      if (!factor) return filler;
      return fixed.includes(at) ? factor : div(factor, share);
    });
    return this.run(given.includes(undefined) ? this.feasible(start, true) : start, random, meter);
  }

  /** Makes bounded factors non-negative. A start that is far too large would be cut to zero, so it is rescaled. */
  private feasible(start: readonly Tensor[], isOffScale = this.constraints.nonNegative.length > 0): readonly Tensor[] {
    if (!isOffScale) return start;
    const { fixed, nonNegative } = this.constraints;
    const factors = start.map((factor, at) => (nonNegative.includes(at) ? abs(factor) : factor));
    const size = normOf(sub(this.data.values, this.alternation(factors).residual()));
    const carrier = factors.findIndex((_, at) => !fixed.includes(at));
    return factors.with(carrier, div(factors[carrier], size || 1));
  }

  private alternation(start: readonly Tensor[]): Alternation {
    return new Alternation(this.diagram, this.data, start, this.constraints);
  }

  private async descend(state: Alternation, iterations: number, meter: Meter, rival = Infinity): Promise<Attempt> {
    const hasMomentum = isConstrained(this.target, this.options);
    const sweep = hasMomentum ? state.accelerated() : (iteration: number) => state.sweep(iteration);
    const patience = hasMomentum ? MOMENTUM_PATIENCE : 1;
    const isSettled = (history: readonly number[]): boolean => hasMomentum && staysAt(rival, history);
    const outcome = await iterate(sweep, { iterations, meter, goal: this.options.tolerance, patience, isSettled });
    return { ...outcome, factors: state.factors, fixed: this.constraints.fixed };
  }

  private isStalled({ converged, error }: Attempt): boolean {
    return converged && !isExact(error, this.options.tolerance);
  }

  /**
   * The ridge follows the error, and where entries are few it can sustain the very error that it follows. A weaker one
   * then takes nearly all of that away. That proves nothing unless the entries outnumber the parameters.
   */
  private async withWeakerRidge(stall: Descent, meter: Meter): Promise<Descent> {
    const { attempt } = stall;
    const { ridge } = this.constraints;
    const mayBeHeld = !this.data.isComplete && ridge > 0 && stall.state.entriesPerParameter > 1;
    if (!mayBeHeld || !this.isStalled(attempt)) return stall;
    const weaker = { ...this.constraints, ridge: PROBE_RIDGE * ridge };
    const state = new Alternation(this.diagram, this.data, attempt.factors, weaker);
    let probe = attempt;
    let { left } = stall;
    while (left > 0) {
      const isKept = probe.error <= KEPT_SHARE * attempt.error;
      const round = await this.descend(state, isKept ? left : Math.min(PROBE_SWEEPS, left), meter);
      const isSlow = round.history.length === PROBE_SWEEPS && round.error > PROMISING_SHARE * probe.error;
      left -= round.history.length;
      probe = joined(probe, round);
      const isBetter = probe.error <= KEPT_SHARE * attempt.error;
      if (isBetter && (probe.converged || left === 0)) return { state, attempt: probe, left };
      if (!isBetter && (probe.converged || isSlow)) return { ...stall, left };
    }
    return { ...stall, attempt: { ...attempt, converged: false }, left };
  }

  /** Descends as far as it can from one start, or until it is back at the error of a `rival` stall. */
  private async descendFrom(
    start: readonly Tensor[],
    sweeps: number,
    meter: Meter,
    rival = Infinity,
  ): Promise<Descent> {
    const state = this.alternation(start);
    const attempt = await this.descend(state, sweeps, meter, rival);
    const descent = { state, attempt, left: sweeps - attempt.history.length };
    return staysAt(rival, attempt.history) ? descent : this.withWeakerRidge(descent, meter);
  }

  /** Descends, and tries the format's way out of each stall for as long as there are sweeps left. */
  private async run(start: readonly Tensor[], random: RandomSource, meter: Meter): Promise<Attempt> {
    const { fixed } = this.constraints;
    if (this.target.scale === 0) return { factors: start, fixed, error: 0, converged: true, history: [] };
    let { state, attempt: best, left } = await this.descendFrom(start, this.iterations, meter);
    const way = this.options.init ? undefined : this.format.escape;
    let tried = 0;
    let failures = 0;
    while (way && this.isStalled(best) && failures < way.tries) {
      const restart = await way.restart(state, random, tried++);
      if (!restart) break;
      if (left === 0) return { ...best, converged: failures > 0 && !way.isDoubtful?.(state) };
      const trial = await this.descendFrom(this.feasible(restart), left, meter, best.error);
      left = trial.left;
      const gain = 1 - trial.attempt.error / best.error;
      if (gain >= MIN_ESCAPE_GAIN) {
        state = trial.state;
        best = joined(best, trial.attempt);
        tried = 0;
        failures = 0;
      } else if (gain > -MAX_RETURN_LOSS || !way.isDoubtful?.(state)) failures++;
    }
    return best;
  }
}

/** Fits by alternating least squares, from `init` or else at the ranks that the options ask for. */
export async function fitAlternating(
  target: FitTarget,
  diagram: Diagram,
  format: AlternatingFormat,
  options: ConstraintOptions,
): Promise<{ attempt: Attempt; meter: Meter; requested?: number[] }> {
  const runner = new FitRunner(target, diagram, format, options);
  const given = givenFactors(diagram, options, runner.constraints);
  const steps = (format.starts ?? 1) * runner.iterations + (format.laterSteps ?? 0);
  if (options.init === undefined) {
    const fit = (ranks: number[], meter: Meter) => runner.fit(ranks, meter);
    return fitByRule(diagram.format, { ...format, diagram, shape: target.shape, steps, fit }, options);
  }
  const meter = new Meter(steps, options);
  const attempt = await runner.fitFrom(given, ranksOfGiven(diagram, given, options), meter);
  const isMissed = options.tolerance !== undefined && !isExact(attempt.error, options.tolerance);
  return { attempt: { ...attempt, converged: attempt.converged && !isMissed }, meter };
}

/**
 * A whole tensor to start from, with one axis for each mode. Unknown entries get the mean of the known ones, whose
 * deviations from it are magnified to make up for them.
 */
export function filledIn({ x, mask }: FitTarget, diagram: Diagram): Tensor {
  if (!mask) return byMode(x, diagram);
  const count = sum(mask).data[0];
  const mean = div(sum(x), count);
  return byMode(add(mul(sub(x, mul(mask, mean)), elementCount(x.shape) / count), mean), diagram);
}

/**
 * The arithmetic that reductions and normalizations share. A `Reduction` splits a tensor's axes into those that are reduced
 * and those that are kept, and builds sums, moments and norms over the first.
 *
 * Most of it guards against overflow. Before squaring, values are divided by a *unit*: a power of two near their greatest
 * magnitude, so that the division is exact. The norm of `[3e30, 4e30]` in f32 is then 5e30, and not Infinity.
 */

import { type FloatType, promote, resultType } from '../base/dtype.js';
import { cast, constant, contract, filled, map, reduce, view } from '../ir/build.js';
import { FUNCTIONS } from '../ir/functions.js';
import { affine, type Index, indicesFor, plain, volume } from '../ir/index-map.js';
import { isComplex, type Node } from '../ir/node.js';
import type { Size } from '../ir/size.js';
import { type Axes, axesOf, type NumberSetting } from './arguments.js';

export function toFloat(node: Node): Node {
  return cast(node, resultType([node.dtype]));
}

/** An open size as a value. Long sums are blocked, so the count is right to rounding in any type. */
export function openCount(size: Size, dtype: FloatType): Node {
  return contract([{ node: filled(1, [size], dtype), axes: indicesFor([size]).map(plain) }], []);
}

/** Up to here f32 holds every integer. */
export const EXACT_IN_F32 = 2 ** 24;

/** Scaled by up to this, the square of any number is in range, and a cotangent scaled with it has room to spare. */
const LARGEST_UNIT = { f32: 2 ** 96, f64: 2 ** 768 };

/** Scaled by this, no sum of finite terms overflows. */
export const HEADROOM = 2 ** -40;

const isFiniteValue = (x: Node): Node => map('less', map('abs', x), Infinity);

const rootOf = (value: NumberSetting): NumberSetting =>
  typeof value === 'number' ? Math.sqrt(value) : map('sqrt', value);

/** `x`, with 1 in place of 0. */
const orOne = (x: Node): Node => map('where', x, x, 1);

/** A power of two near `magnitude`, or near `floor` if that is greater. Dividing by it is exact, and it has no gradient. */
function unitFor(magnitude: Node, floor: NumberSetting = 0): Node {
  const largest = LARGEST_UNIT[magnitude.dtype as FloatType];
  const unit = orOne(map('binade', floor !== 0 ? map('maximum', magnitude, floor) : magnitude));
  return FUNCTIONS.clamp.build(unit, 1 / largest, largest);
}

function isNetwork(x: Node): boolean {
  return x.kind === 'contract' && (x.operands.length > 1 || isNetwork(x.operands[0].node));
}

/** `values` times `unit`, which has one element for each result, is the tensor that is meant. */
interface Scaled {
  readonly values: Node;
  readonly unit: Node;
}

export class Reduction {
  readonly indices: readonly Index[];
  readonly reduced: readonly Index[];
  private readonly kept: readonly Index[];
  private readonly axes: readonly number[];

  constructor(op: string, shape: readonly Size[], axis: Axes | undefined) {
    this.axes = axesOf(op, axis, shape);
    this.indices = indicesFor(shape);
    this.reduced = this.indices.filter((_, at) => this.axes.includes(at));
    this.kept = this.indices.filter((index) => !this.reduced.includes(index));
  }

  sum(x: Node): Node {
    return contract([{ node: toFloat(x), axes: this.indices.map(plain) }], this.kept.map(plain));
  }

  extreme(op: 'max' | 'min', x: Node): Node {
    return reduce(op, x, this.axes);
  }

  /** The number of terms, less `correction`. */
  private count({ dtype }: Node, correction: NumberSetting = 0): Node | number {
    const terms = volume(this.reduced);
    if (typeof terms === 'number' && typeof correction === 'number') return Math.max(terms - correction, 0);
    const counts = this.reduced.map(({ size }) =>
      typeof size === 'number' ? size : openCount(size, promote([dtype])),
    );
    const count =
      counts.length === 0
        ? 1
        : counts.reduce((a, b) => (typeof a === 'number' && typeof b === 'number' ? a * b : map('mul', a, b)));
    return correction === 0 ? count : map('relu', map('sub', count, correction));
  }

  /** The sum over `count`, which is the number of terms by default. Terms whose sum could overflow are scaled down. */
  mean(source: Node, count = this.count(source)): Node {
    const x = toFloat(source);
    const direct = map('div', this.sum(x), count);
    // A second reader would have a network multiplied out, where its sum alone may be far cheaper.
    if (isNetwork(x)) return direct;
    const [plainTotal, smallTotal] = this.sumsAtScales(x, [1, HEADROOM]);
    const rescued = map('div', map('div', smallTotal, count), HEADROOM);
    const mean = map('where', isFiniteValue(plainTotal), map('div', plainTotal, count), rescued);
    return map('withGradient', mean, direct);
  }

  /** The sum of `x` times each scale, all in one pass over `x`. */
  private sumsAtScales(x: Node, scales: readonly number[]): Node[] {
    const which = { name: 'scale', size: scales.length };
    const all = [which, ...this.indices];
    const factors = view(constant(scales, [scales.length], promote([x.dtype])), [plain(which)], all);
    // As a contraction, the planner would sum first and scale afterwards.
    const terms = map('mul', view(x, this.indices.map(plain), all), factors);
    const kept = this.kept.map(plain);
    const totals = contract([{ node: terms, axes: all.map(plain) }], [plain(which), ...kept]);
    return scales.map((_, at) => view(totals, [affine([], at), ...kept], this.kept));
  }

  /** For terms whose sum is known to be in range. */
  plainMean(x: Node, correction: NumberSetting = 0): Node {
    return map('div', this.sum(x), this.count(x, correction));
  }

  private peak(x: Node): Node {
    return this.extreme('max', map('abs', x));
  }

  /** The sum of the magnitudes: from one to `count` times the greatest, and quicker to find. It may be infinite. */
  private magnitude(x: Node): Node {
    return this.sum(map('abs', x));
  }

  private inUnits(x: Node, unit: Node): Node {
    return map('mul', x, this.spread(map('div', 1, unit)));
  }

  /** `x` in units of about its `magnitude`, in which its squares neither overflow nor vanish. */
  scaled(x: Node, floor: NumberSetting = 0): Scaled {
    const unit = unitFor(this.magnitude(x), floor);
    return { values: this.inUnits(x, unit), unit };
  }

  /** `x` less a number for each result: its first element where the others are near that on average, and otherwise 0. */
  private fromOrigin(x: Node): { offsets: Node; width: Node } {
    const start = this.indices.map((index) => (this.kept.includes(index) ? plain(index) : affine([])));
    const first = map('stopGradient', view(x, start, this.kept));
    const width = this.magnitude(map('sub', x, this.spread(first)));
    const distance = map('div', width, this.count(x));
    // Numbers within a factor of two subtract exactly, so a large mean is gone before anything is rounded.
    const origin = map('where', map('less', map('add', distance, distance), map('abs', first)), first, 0);
    return { offsets: map('sub', x, this.spread(origin)), width };
  }

  /** `x` less its mean, in units of about its width. */
  private centered(x: Node, floor: NumberSetting = 0): Scaled {
    const { offsets, width } = this.fromOrigin(toFloat(x));
    const unit = unitFor(width, floor);
    const values = this.inUnits(offsets, unit);
    return { values: map('sub', values, this.spread(this.plainMean(values))), unit };
  }

  /** The mean square of `scaled`, with the gradient of that of `whole`: the slope may fit where the square does not. */
  private secondMoment({ values, unit }: Scaled, whole: Node, correction: NumberSetting = 0): Node {
    const [small, direct] = [values, whole].map((x) => this.plainMean(FUNCTIONS.square.build(x), correction));
    return map('withGradient', map('mul', map('mul', small, unit), unit), direct);
  }

  meanSquare(x: Node): Node {
    if (isComplex(x)) return map('add', this.meanSquare(map('real', x)), this.meanSquare(map('imag', x)));
    return this.secondMoment(this.scaled(x), x);
  }

  variance(x: Node, correction: NumberSetting = 0): Node {
    if (isComplex(x))
      return map('add', this.variance(map('real', x), correction), this.variance(map('imag', x), correction));
    const { offsets } = this.fromOrigin(toFloat(x));
    const whole = map('sub', offsets, this.spread(this.mean(offsets)));
    return this.secondMoment(this.centered(x), whole, correction);
  }

  /** `1 / sqrt(mean(x * x) + epsilon)`, times the unit. */
  private inverseRms({ values, unit }: Scaled, epsilon: NumberSetting): Node {
    const floor = map('div', map('div', epsilon, unit), unit);
    return FUNCTIONS.rsqrt.build(map('add', this.plainMean(FUNCTIONS.square.build(values)), floor));
  }

  /** `x / sqrt(mean(x * x) + epsilon)`. */
  unitRms(x: Node, epsilon: NumberSetting): Node {
    const scaled = this.scaled(x, rootOf(epsilon));
    return map('mul', scaled.values, this.spread(this.inverseRms(scaled, epsilon)));
  }

  /** `(x - mean) / sqrt(variance + epsilon)`, and the reciprocal of that divisor. */
  standardized(x: Node, epsilon: NumberSetting): { values: Node; inverseDeviation: Node } {
    const centered = this.centered(x, rootOf(epsilon));
    const inverse = this.inverseRms(centered, epsilon);
    return {
      values: map('mul', centered.values, this.spread(inverse)),
      inverseDeviation: map('div', inverse, centered.unit),
    };
  }

  /** `(x - mean) / (sqrt(variance) + epsilon)`. */
  overDeviation(x: Node, epsilon: NumberSetting): Node {
    const { values, unit } = this.centered(x, epsilon);
    const variance = this.plainMean(FUNCTIONS.square.build(values));
    const deviation = map('where', variance, map('sqrt', variance), 0);
    return map('div', values, this.spread(map('add', deviation, map('div', epsilon, unit))));
  }

  /** The root of the sum of powers, as it is written. An element of 0 has a gradient of 0. */
  private plainNorm(x: Node, order: number, power: NumberSetting = order): Node {
    if (order === 1) return this.magnitude(x);
    const powers = FUNCTIONS.pow.build(order === 2 ? x : map('abs', x), power);
    const total = this.sum(order < 1 ? map('where', x, powers, 0) : powers);
    const inverse = typeof power === 'number' ? 1 / power : map('div', 1, power);
    return map('where', total, order === 2 ? map('sqrt', total) : map('pow', total, inverse), 0);
  }

  /** With `power`, which holds the order, `order` itself only chooses the formula. */
  norm(x: Node, order: number, power: NumberSetting = order): Node {
    if (isComplex(x)) return this.norm(map('abs', x), order, power);
    if (order === Infinity) return map('maximum', this.peak(x), 0);
    if (order <= 1) return this.plainNorm(x, order, power);
    const { values, unit } = this.scaled(x);
    if (order === 2) return map('mul', this.plainNorm(values, order), unit);
    // Under a high power even a factor of two overflows, so the greatest element becomes exactly 1.
    const peak = map('stopGradient', map('div', this.peak(x), unit));
    const rest = orOne(map('where', isFiniteValue(peak), peak, 0));
    return map('mul', map('mul', this.plainNorm(map('div', values, this.spread(rest)), order, power), rest), unit);
  }

  /** `x / maximum(norm(x), epsilon)`, which fits even where the norm does not. Zeros stay zeros. */
  unitNorm(x: Node, order: 1 | 2, epsilon: NumberSetting): Node {
    const { values, unit } = this.scaled(x, epsilon);
    const length = map(
      'maximum',
      this.plainNorm(isComplex(x) ? map('abs', values) : values, order),
      map('div', epsilon, unit),
    );
    return map('div', values, this.spread(orOne(length)));
  }

  /** What to subtract before `exp`: the maximum where it is finite. The result does not depend on it. */
  shift(x: Node): Node {
    const peak = map('stopGradient', this.extreme('max', x));
    return map('where', isFiniteValue(peak), peak, 0);
  }

  shifted(x: Node): Node {
    return map('sub', x, this.spread(this.shift(x)));
  }

  /**
   * `shifted`, with a gradient for the shift too. That changes no true gradient, but the greatest element's then comes
   * out as minus the sum of the others, and not as a difference such as `1 - p` that cancels.
   */
  anchored(x: Node): Node {
    const values = this.shifted(x);
    const isGreatest = map('equal', values, 0);
    const greatest = map('div', this.sum(map('where', isGreatest, values, 0)), orOne(this.sum(isGreatest)));
    return map('withGradient', values, map('sub', values, this.spread(greatest)));
  }

  /** `log(sum(exp(x)))` of a `shifted` tensor. Where every term is masked, it is `ifMasked` and has no gradient. */
  logTotal(x: Node, ifMasked = -Infinity): Node {
    // The greatest term is 1. Left in the sum, it would round away the others when they are small.
    const isGreatest = map('equal', x, 0);
    const excess = map('add', this.sum(map('sub', map('exp', x), isGreatest)), map('sub', this.sum(isGreatest), 1));
    return map('where', map('equal', excess, -1), ifMasked, map('log1p', excess));
  }

  /** Broadcasts a reduced value back to the whole shape. */
  spread(y: Node): Node {
    return view(y, this.kept.map(plain), this.indices);
  }

  /** Puts the reduced axes back, with size 1. */
  keepDims(y: Node): Node {
    const result = this.indices.map((index) => (this.kept.includes(index) ? plain(index) : affine([])));
    const shape = this.indices.map((index) => (this.kept.includes(index) ? index.size : 1));
    return contract([{ node: y, axes: this.kept.map(plain) }], result, shape);
  }
}

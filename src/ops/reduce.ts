/** Ops that remove axes. */

import { type DType, promote } from '../base/dtype.js';
import { EinloomError } from '../base/errors.js';
import { checkFlag } from '../base/options.js';
import { cast, checkReal, filled, map, range, view } from '../ir/build.js';
import { ceilDivide } from '../ir/derived.js';
import { isExpandedPower } from '../ir/functions.js';
import { group, volume } from '../ir/index-map.js';
import { carryLike, scan, sliceOf } from '../ir/loop.js';
import type { Node } from '../ir/node.js';
import { atMost, formatShape } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Promoted, RealOf } from '../runtime/trace/result-types.js';
import { entries, movedAxis } from './along.js';
import {
  type Axes,
  axesOf,
  keyFor,
  keyWithout,
  liftWithNumber,
  type NumberSetting,
  nonNegative,
  refuse,
} from './arguments.js';
import { EXACT_IN_F32, Reduction, toFloat } from './reduction.js';
import { reshaped } from './reshape.js';

/** The options of `sum`, `max` and the other reductions. */
export interface ReduceOptions {
  /** The axes to reduce; all of them by default. */
  axis?: Axes;
  /** Keeps the reduced axes, with size 1. */
  keepDims?: boolean;
}

/** The options of `variance`. */
export interface VarianceOptions extends ReduceOptions {
  /** Subtracted from the number of terms: 0 by default, and 1 for the unbiased estimate. */
  correction?: number;
}

/** The options of `norm`. */
export interface NormOptions extends ReduceOptions {
  /** The p of the p-norm: a positive number or Infinity; 2 by default. */
  ord?: number;
}

function reduced(op: string, x: Node, options: ReduceOptions, build: (over: Reduction) => Node): Node {
  const over = new Reduction(op, x.shape, options.axis);
  const result = build(over);
  checkFlag(options.keepDims, 'keepDims');
  return options.keepDims ? over.keepDims(result) : result;
}

const REDUCE_OPTIONS = ['axis', 'keepDims'];

function reduction<T extends Value, D extends DType>(
  op: string,
  x: T,
  options: ReduceOptions,
  build: (over: Reduction, x: Node) => Node,
): Result<T, D> {
  return lift(keyFor(op, options, REDUCE_OPTIONS), [x], (node) =>
    reduced(op, node, options, (over) => build(over, node)),
  );
}

/**
 * The sum over some axes.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * sum(tensor([[1, 2], [3, 4]]), { axis: 1 }); // => [3, 7]
 */
export function sum<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, Promoted<[T]>> {
  return reduction('sum', x, options, (over, node) => over.sum(node));
}

/**
 * The mean over some axes.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * mean(tensor([[1, 2], [3, 4]]), { axis: 1 }); // => [1.5, 3.5]
 */
export function mean<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, Promoted<[T]>> {
  return reduction('mean', x, options, (over, node) => over.mean(node));
}

/**
 * The greatest element over some axes. NaN is passed on, and ties share the gradient.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * max(tensor([[1, 2], [4, 3]]), { axis: 1 }); // => [2, 4]
 */
export function max<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, Promoted<[T]>> {
  return reduction('max', x, options, (over, node) => over.extreme('max', node));
}

/**
 * The least element over some axes. NaN is passed on, and ties share the gradient.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * min(tensor([[1, 2], [4, 3]]), { axis: 1 }); // => [1, 3]
 */
export function min<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, Promoted<[T]>> {
  return reduction('min', x, options, (over, node) => over.extreme('min', node));
}

/** An open axis is halved this often, and what is left of it is multiplied in a loop. */
const OPEN_HALVINGS = 6;

/** Along the first axis. It only multiplies, so its gradient is exact at zeros too. */
function productOf(x: Node, halvings = 0): Node {
  const [length, ...rest] = x.shape;
  const ones = filled(1, rest, x.dtype as DType);
  if (length === 0 || length === 1) return length === 0 ? ones : reshaped(x, rest);
  if (typeof length === 'number' || halvings < OPEN_HALVINGS) {
    const half = ceilDivide(length, 2);
    return productOf(map('mul', entries(x, 0, half), entries(x, half, half, 1)), halvings + 1);
  }
  const current = carryLike('product', ones);
  const factor = sliceOf('factor', x);
  const carries = [{ current, initial: ones, next: map('mul', current, factor.current) }];
  return scan({ length, reverse: false, carries, slices: [factor], outputs: [] }).finals[0];
}

/**
 * The product over some axes. Its gradient is exact where elements are zero.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * prod(tensor([[1, 2], [3, 4]]), { axis: 1 }); // => [2, 12]
 */
export function prod<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, Promoted<[T]>> {
  return reduction('prod', x, options, (_, node) => {
    const axes = axesOf('prod', options.axis, node.shape).sort((a, b) => b - a);
    return axes.reduce((factors, axis) => productOf(movedAxis(factors, axis, 0)), toFloat(node));
  });
}

/**
 * 1 if any element over some axes is not zero, as NaN is not, and otherwise 0.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * any(tensor([[0, 2], [0, 0]]), { axis: 1 }); // => [1, 0]
 */
export function any<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, RealOf<Promoted<[T]>>> {
  return reduction('any', x, options, (over, node) => map('less', 0, over.sum(map('notEqual', node, 0))));
}

/**
 * 1 if no element over some axes is zero, and otherwise 0.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * all(tensor([[1, 2], [3, 0]]), { axis: 1 }); // => [1, 0]
 */
export function all<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, RealOf<Promoted<[T]>>> {
  return reduction('all', x, options, (over, node) => map('equal', over.sum(map('equal', node, 0)), 0));
}

/** The greatest i32. Unlike Infinity, it lets a target with no f64 find positions in i32. */
const BEYOND_POSITIONS = 2 ** 31 - 1;

function firstExtreme(op: 'max' | 'min', over: Reduction, x: Node): Node {
  checkReal(`arg${op}`, [x]);
  const count = volume(over.reduced);
  if (count === 0) {
    throw new EinloomError(
      'shape',
      `arg${op} has nothing to choose from in a tensor of shape ${formatShape(x.shape)}.`,
    );
  }
  const dtype = atMost(count, EXACT_IN_F32) ? promote([x.dtype]) : 'f64';
  const positions = view(range(count, dtype), [group(over.reduced)], over.indices);
  const hits = map('add', map('equal', x, over.spread(over.extreme(op, x))), map('notEqual', x, x));
  return cast(over.extreme('min', map('where', hits, positions, BEYOND_POSITIONS)), 'i32');
}

/**
 * The i32 position of the first greatest element, or the first NaN. Over several axes it counts in row-major order.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * argmax(tensor([[1, 2], [4, 3]]), { axis: 1 }); // => [1, 0]
 */
export function argmax<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, 'i32'> {
  return reduction('argmax', x, options, (over, node) => firstExtreme('max', over, node));
}

/**
 * The i32 position of the first least element, or the first NaN. Over several axes it counts in row-major order.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * argmin(tensor([[1, 2], [4, 3]]), { axis: 1 }); // => [0, 1]
 */
export function argmin<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, 'i32'> {
  return reduction('argmin', x, options, (over, node) => firstExtreme('min', over, node));
}

/**
 * The mean squared distance from the mean, over some axes.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default. `correction: 1` gives the unbiased estimate.
 * @example
 * variance(tensor([1, 3, 5]), { correction: 1 }); // => 4
 */
export function variance<T extends Value>(x: T, options: VarianceOptions = {}): Result<T, RealOf<Promoted<[T]>>> {
  const key = keyWithout('correction', 'variance', options, REDUCE_OPTIONS);
  const given = nonNegative('variance', 'correction', options.correction ?? 0);
  return liftWithNumber(key, [x], given, (correction, node) =>
    reduced('variance', node, options, (over) => over.variance(node, correction)),
  );
}

/**
 * The vector norm over some axes, so by default the Frobenius norm. Its gradient at zero is zero.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `ord`, the p of the p-norm.
 * @example
 * norm(tensor([3, -4])); // => 5
 * norm(tensor([3, -4]), { ord: 1 }); // => 7
 */
export function norm<T extends Value>(x: T, options: NormOptions = {}): Result<T, RealOf<Promoted<[T]>>> {
  const ord = options?.ord ?? 2;
  if (typeof ord !== 'number' || !(ord > 0)) refuse('norm', 'ord', 'a positive number or Infinity', ord);
  const key = keyWithout('ord', 'norm', options, REDUCE_OPTIONS);
  const build = (power: NumberSetting, node: Node): Node =>
    reduced('norm', node, options, (over) => over.norm(node, ord, power));
  if (ord === Infinity || isExpandedPower(ord)) return lift(`${key}${ord}`, [x], (node) => build(ord, node));
  return liftWithNumber(`${key}${ord < 1 ? 'low' : 'high'}`, [x], ord, build);
}

/**
 * `log(sum(exp(x)))` over some axes, without overflow. A slice that is all -Infinity has a gradient of 0.
 *
 * @param x The tensor to reduce.
 * @param options The `axis` or axes, which are all of them by default, and `keepDims`.
 * @example
 * logSumExp(tensor([[0, 0], [500, 500]]), { axis: 1 }); // => [0.693, 500.693]
 */
export function logSumExp<T extends Value>(x: T, options: ReduceOptions = {}): Result<T, Promoted<[T]>> {
  const build = (over: Reduction, node: Node): Node => {
    checkReal('logSumExp', [node]);
    return map('add', over.logTotal(over.shifted(node)), over.shift(node));
  };
  return reduction('logSumExp', x, options, build);
}

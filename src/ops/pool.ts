/** Pooling over the spatial axes of `[batch, ...spatial, channels]`. */

import { promote } from '../base/dtype.js';
import { checkFlag } from '../base/options.js';
import { checkReal, contract, filled, map, view } from '../ir/build.js';
import { indicesFor, isStrided, plain } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Promoted } from '../runtime/trace/result-types.js';
import { checkRank, keyFor } from './arguments.js';
import { Reduction, toFloat } from './reduction.js';
import { counts, slideOver, WINDOW_OPTIONS, type WindowOptions, windowsFor } from './window.js';

/** The options of `avgPool`. */
export interface AvgPoolOptions extends WindowOptions {
  /** Whether padding counts as zeros in the mean; true by default. */
  countIncludePad?: boolean;
}

/** `under` reads `x` at each position and tap. `inside` is 1 where that is not padding, and absent if none is. */
function pooling(op: string, x: Node, window: unknown, options: WindowOptions) {
  checkRank(op, 'x', x, 3, 5);
  const sizes = counts(op, 'window', window, x.shape.length - 2);
  const windows = windowsFor(op, sizes, { ...options, stride: options.stride ?? sizes });
  const slides = windows.map((each, at) => slideOver(op, x, each, at));
  const [batch, channel] = indicesFor([x.shape[0], x.shape[x.shape.length - 1]], ['n', 'c']);
  const spatial = slides.map(({ indexMap }) => indexMap);
  const positions = slides.map(({ position }) => position);
  const isPadded = slides.some(({ indexMap, size }) => !isStrided(indexMap, size));
  return {
    under: [plain(batch), ...spatial, plain(channel)],
    inside: isPadded ? { node: filled(1, x.shape.slice(1, -1), promote([x.dtype])), axes: spatial } : undefined,
    taps: slides.map(({ tap }) => tap),
    positions,
    result: [batch, ...positions, channel],
  };
}

/** The windows side by side, as a view with the axes `indices`, and the reduction over each. */
function patchesOf(op: string, x: Node, { under, taps, result }: ReturnType<typeof pooling>) {
  const indices = result.toSpliced(-1, 0, ...taps);
  const patches = view(x, under, indices);
  const over = new Reduction(
    op,
    patches.shape,
    taps.map((tap) => indices.indexOf(tap)),
  );
  return { indices, patches, over };
}

/**
 * The greatest element in each window, in 1 to 3 dimensions. Padding never wins.
 *
 * @param x `[n, ...spatial, c]`: a batch of n, with c channels.
 * @param window Its size along all the spatial axes, or along each.
 * @param options `stride`, which is the window's size by default, `padding` and `dilation`.
 * @example
 * maxPool(tensor([1, 3, 8, 2], [1, 4, 1]), 2); // => [[[3], [8]]]
 */
export function maxPool<T extends Value>(
  x: T,
  window: number | readonly number[],
  options: WindowOptions = {},
): Result<T, Promoted<[T]>> {
  return lift(keyFor('maxPool', options, WINDOW_OPTIONS, window), [x], (source) => {
    checkReal('maxPool', [source]);
    const node = toFloat(source);
    const windows = pooling('maxPool', node, window, options);
    const { inside } = windows;
    const { indices, patches, over } = patchesOf('maxPool', node, windows);
    const masked = inside ? map('where', view(inside.node, inside.axes, indices), patches, -Infinity) : patches;
    return over.extreme('max', masked);
  });
}

/**
 * The mean of each window, in 1 to 3 dimensions.
 *
 * @param x `[n, ...spatial, c]`: a batch of n, with c channels.
 * @param window Its size along all the spatial axes, or along each.
 * @param options `stride`, which is the window's size by default, `padding` and `dilation`.
 * @example
 * avgPool(tensor([1, 3, 8, 2], [1, 4, 1]), 2); // => [[[2], [5]]]
 */
export function avgPool<T extends Value>(
  x: T,
  window: number | readonly number[],
  options: AvgPoolOptions = {},
): Result<T, Promoted<[T]>> {
  return lift(keyFor('avgPool', options, [...WINDOW_OPTIONS, 'countIncludePad'], window), [x], (source) => {
    const node = toFloat(source);
    const windows = pooling('avgPool', node, window, options);
    const { inside, positions, result } = windows;
    const { patches, over } = patchesOf('avgPool', node, windows);
    checkFlag(options.countIncludePad, 'countIncludePad');
    if (options.countIncludePad !== false || !inside) return over.mean(patches);
    return over.mean(patches, view(contract([inside], positions.map(plain)), positions.map(plain), result));
  });
}

/** The norm of each window, for the ONNX operator. */
export function normPool<T extends Value>(
  x: T,
  window: readonly number[],
  order: number,
  options: WindowOptions,
): Result<T> {
  return lift(keyFor('normPool', options, WINDOW_OPTIONS, window, order), [x], (source) => {
    const node = toFloat(source);
    const { patches, over } = patchesOf('normPool', node, pooling('normPool', node, window, options));
    return over.norm(patches, order);
  });
}

/** The geometry of a window that slides over the spatial axes of `[batch, ...spatial, channels]`. */

import { EinloomError } from '../base/errors.js';
import { channelsLastAdvice, seemsChannelsFirst } from '../ir/channels.js';
import { ceilDivide, floorDivide } from '../ir/derived.js';
import { affine, type Index, type IndexMap } from '../ir/index-map.js';
import type { Node } from '../ir/node.js';
import { formatSize, minus, plus, type Size, times } from '../ir/size.js';
import { describeAxis, type OperandAxis, type Padding, paddingPairs, perAxis, refuse, whole } from './arguments.js';

/** Each takes one value for all the spatial axes, or a list. */
export interface WindowOptions {
  /** The distance between windows; by default 1 for a convolution, and the window's size for pooling. */
  stride?: number | readonly number[];
  /** None by default, as with `valid`. `same` gives `ceil(size / stride)` windows, and pads the end more if it must. */
  padding?: Padding | 'same' | 'valid';
  /** The distance between the elements of a window; 1 by default. */
  dilation?: number | readonly number[];
}

export const WINDOW_OPTIONS = ['stride', 'padding', 'dilation'];

/** The window along one axis. */
export interface SlidingWindow {
  readonly tap: Index;
  readonly stride: number;
  readonly dilation: number;
  /** The distance that it covers. */
  readonly reach: number;
  readonly padding: readonly Size[] | 'same';
}

/** A window in all its positions along an axis of `size`. `indexMap` is the element under `tap` at `position`. */
export interface Slide {
  readonly tap: Index;
  readonly position: Index;
  readonly indexMap: IndexMap;
  readonly size: Size;
}

export function counts(op: string, name: string, value: unknown, rank: number, least = 1): number[] {
  return perAxis(op, name, value, rank).map((entry) => whole(op, name, entry, least));
}

export function windowsFor(op: string, sizes: readonly number[], options: WindowOptions): SlidingWindow[] {
  const { stride = 1, dilation = 1, padding = 0 } = options;
  if (typeof padding === 'string' && padding !== 'same' && padding !== 'valid') {
    refuse(op, 'padding', "'same', 'valid', a number or a list", padding);
  }
  const strides = counts(op, 'stride', stride, sizes.length);
  const dilations = counts(op, 'dilation', dilation, sizes.length);
  const pairs = paddingPairs(op, typeof padding === 'string' ? 0 : padding, sizes.length);
  return sizes.map((size, at) => ({
    tap: { name: 'pqs'[at], size },
    stride: strides[at],
    dilation: dilations[at],
    reach: (size - 1) * dilations[at] + 1,
    padding: padding === 'same' ? padding : pairs[at],
  }));
}

function slideOf({ tap, stride, dilation }: SlidingWindow, at: number, count: Size, before: Size, size: Size): Slide {
  const position = { name: 'xyz'[at], size: count };
  const terms = [
    { index: position, coefficient: stride },
    { index: tap, coefficient: dilation },
  ];
  return { tap, position, size, indexMap: affine(terms, minus(0, before)) };
}

/** The distance from the start of the first window to the end of the last. */
function covered({ stride, reach }: Pick<SlidingWindow, 'stride' | 'reach'>, count: Size): Size {
  return plus(times(minus(count, 1), stride), reach);
}

/** The padding at both ends together that gives `ceil(size / stride)` windows. */
export function samePadding(window: Pick<SlidingWindow, 'stride' | 'reach'>, size: Size): Size {
  const { stride, reach } = window;
  const excess = minus(covered(window, ceilDivide(size, stride)), size);
  if (typeof excess === 'number') return Math.max(excess, 0);
  if (reach >= stride) return excess;
  // The windows may end short of the axis. Each term is 1 if the excess is over `at`, and otherwise 0.
  const terms = Array.from({ length: reach - 1 }, (_, at) => ceilDivide(minus(excess, at), stride));
  return terms.reduce(plus, 0);
}

/** Slides over spatial axis `at` of `x`. */
export function slideOver(op: string, x: Node, window: SlidingWindow, at: number): Slide {
  const { stride, reach, padding } = window;
  const size = x.shape[at + 1];
  const place: OperandAxis = ['x', x, at + 1];
  if (padding === 'same') {
    const count = ceilDivide(size, stride);
    return slideOf(window, at, count, floorDivide(samePadding(window, size), 2), size);
  }
  const total = plus(padding[0], padding[1]);
  const starts = plus(size, minus(total, reach - 1));
  if (typeof starts === 'number' && starts < 1) {
    const padded = `padding adds ${formatSize(total)}`;
    const advice = at === 0 && seemsChannelsFirst(x.shape) ? channelsLastAdvice('x', x.shape) : '';
    throw new EinloomError(
      'shape',
      `${op}: the window covers ${reach}, but ${describeAxis(place)} and ${padded}.${advice}`,
    );
  }
  return slideOf(window, at, ceilDivide(starts, stride), padding[0], size);
}

/** The slide whose positions are spatial axis `at` of `x`, over an axis that is `extra` longer than it need be. */
export function slideOnto(op: string, x: Node, window: SlidingWindow, at: number, extra: number): Slide {
  const { stride, padding } = window;
  const count = x.shape[at + 1];
  if (padding === 'same') {
    const size = times(count, stride);
    return slideOf(window, at, count, floorDivide(samePadding(window, size), 2), plus(size, extra));
  }
  const size = plus(covered(window, count), padding.reduce(minus, extra));
  if (typeof size !== 'number' || size >= 0) return slideOf(window, at, count, padding[0], size);
  const place = describeAxis(['x', x, at + 1]);
  throw new EinloomError('shape', `${op}: ${place}, for which the padding leaves a result of size ${size}.`);
}

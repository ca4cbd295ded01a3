/** Convolution and its adjoint: one contraction, with the input and the result exchanged. */

import { EinloomError } from '../base/errors.js';
import { formatList } from '../base/units.js';
import { contract } from '../ir/build.js';
import { channelsLastAdvice } from '../ir/channels.js';
import { group, type IndexMap, plain } from '../ir/index-map.js';
import type { Node, Operand } from '../ir/node.js';
import { formatSize, quotient, type Size, sameSize, times } from '../ir/size.js';
import { lift, type Result, type Value } from '../runtime/trace/lift.js';
import type { Promoted } from '../runtime/trace/result-types.js';
import { checkRank, describeAxis, fixedSize, keyFor, whole } from './arguments.js';
import {
  counts,
  type Slide,
  type SlidingWindow,
  slideOnto,
  slideOver,
  WINDOW_OPTIONS,
  type WindowOptions,
  windowsFor,
} from './window.js';

/** The options of `conv`. */
export interface ConvOptions extends WindowOptions {
  /** Splits the channels into this many groups that do not mix; 1 by default. */
  groups?: number;
}

/** The options of `convTranspose`. */
export interface ConvTransposeOptions extends ConvOptions {
  /** Lengthens the end of each spatial axis of the result; 0 by default. */
  outputPadding?: number | readonly number[];
}

function kernelWindows(op: string, x: Node, kernel: Node, options: WindowOptions): SlidingWindow[] {
  checkRank(op, 'x', x, 3, 5);
  checkRank(op, 'the kernel', kernel, x.shape.length);
  const sizes = kernel.shape.slice(0, -2).map((_, axis) => fixedSize(op, ['the kernel', kernel, axis]));
  if (!sizes.includes(0)) return windowsFor(op, sizes, options);
  throw new EinloomError(
    'shape',
    `${op} needs a window, but ${describeAxis(['the kernel', kernel, sizes.indexOf(0)])}.`,
  );
}

/** The index maps of a convolution: for the tensor under the windows, the kernel, and the tensor of positions. */
function convolutionMaps(op: string, batchSize: Size, kernel: Node, slides: readonly Slide[], groups: number) {
  const last = kernel.shape.length - 1;
  const perGroup = quotient(kernel.shape[last], groups);
  if (perGroup === undefined) {
    const place = describeAxis(['the kernel', kernel, last]);
    throw new EinloomError('shape', `${op}: ${place}, which does not divide into ${groups} groups.`);
  }
  const batch = plain({ name: 'n', size: batchSize });
  const shared = groups > 1 ? [{ name: 'g', size: groups }] : [];
  const channel = { name: 'c', size: kernel.shape[last - 1] };
  const filter = group([...shared, { name: 'o', size: perGroup }]);
  const under: IndexMap[] = [batch, ...slides.map(({ indexMap }) => indexMap), group([...shared, channel])];
  const weights: Operand = { node: kernel, axes: [...slides.map(({ tap }) => plain(tap)), plain(channel), filter] };
  return { under, weights, positions: [batch, ...slides.map(({ position }) => plain(position)), filter] };
}

const isSquare = (window: readonly Size[]): boolean => window.every((size) => sameSize(size, window[0]));

/**
 * What to transpose, if the channels would agree with `x` or the kernel in PyTorch's order. There the kernel's two axes
 * of channels come first, and are exchanged. `axis` is the kernel's that must match the channels of `x`.
 */
function orderAdvice(x: Node, kernel: Node, axis: number, groups: number): string {
  const last = x.shape.length - 1;
  const agree = (xAxis: number, kernelAxis: number): boolean =>
    sameSize(x.shape[xAxis], times(kernel.shape[kernelAxis], groups));
  const forImages = agree(1, axis) || agree(1, last - axis) ? channelsLastAdvice('x', x.shape) : '';
  // Where both orders of the kernel would do, as for a 3 x 3 window on 3 channels, a square window tells.
  const mayStay = agree(1, axis) && (isSquare(kernel.shape.slice(0, -2)) || !isSquare(kernel.shape.slice(2)));
  if (mayStay || !(agree(1, last - axis) || agree(last, last - axis))) return forImages;
  const order = formatList([...[...kernel.shape.keys()].slice(2), 1, 0]);
  return `${forImages} A kernel in PyTorch's order needs transpose(kernel, ${order}).`;
}

/** The last axis of `x` must be `groups` times the kernel's `axis`. */
function checkChannels(op: string, x: Node, kernel: Node, axis: number, groups: number): void {
  const last = x.shape.length - 1;
  const needed = times(kernel.shape[axis], groups);
  if (sameSize(x.shape[last], needed)) return;
  const total = groups > 1 ? `, which for ${groups} groups makes ${formatSize(needed)}` : '';
  const places = `${describeAxis(['x', x, last])}, but ${describeAxis(['the kernel', kernel, axis])}`;
  throw new EinloomError('shape', `${op}: ${places}${total}.${orderAdvice(x, kernel, axis, groups)}`);
}

/**
 * Convolution in 1 to 3 dimensions, without flipping the kernel. Channels come last, and the result is
 * `[n, ...spatial, o]`.
 *
 * @param x `[n, ...spatial, c]`: a batch of n, with c channels.
 * @param kernel `[...window, c / groups, o]`, for o channels in the result.
 * @param options `stride`, `padding`, `dilation` and `groups`.
 * @example
 * conv(ones([1, 28, 28, 3]), ones([3, 3, 3, 16]), { stride: 2, padding: 'same' }).shape; // => [1, 14, 14, 16]
 */
export function conv<T extends Value, K extends Value>(
  x: T,
  kernel: K,
  options: ConvOptions = {},
): Result<T | K, Promoted<[T, K]>> {
  return lift(keyFor('conv', options, [...WINDOW_OPTIONS, 'groups']), [x, kernel], (node, filters) => {
    const groups = whole('conv', 'groups', options.groups ?? 1, 1);
    const windows = kernelWindows('conv', node, filters, options);
    checkChannels('conv', node, filters, windows.length, groups);
    const slides = windows.map((window, at) => slideOver('conv', node, window, at));
    const { under, weights, positions } = convolutionMaps('conv', node.shape[0], filters, slides, groups);
    const shape = [node.shape[0], ...slides.map(({ position }) => position.size), ...filters.shape.slice(-1)];
    return contract([{ node, axes: under }, weights], positions, shape);
  });
}

/**
 * The adjoint of `conv` with the same kernel and options, which is used to enlarge an image. The result is
 * `[n, ...spatial, o]`.
 *
 * @param x `[n, ...spatial, c]`: a batch of n, with c channels.
 * @param kernel `[...window, o / groups, c]`.
 * @param options As for `conv`. With `padding: 'same'`, each size grows by the stride.
 * @example
 * convTranspose(ones([1, 7, 7, 8]), ones([2, 2, 3, 8]), { stride: 2 }).shape; // => [1, 14, 14, 3]
 */
export function convTranspose<T extends Value, K extends Value>(
  x: T,
  kernel: K,
  options: ConvTransposeOptions = {},
): Result<T | K, Promoted<[T, K]>> {
  const op = 'convTranspose';
  return lift(keyFor(op, options, [...WINDOW_OPTIONS, 'groups', 'outputPadding']), [x, kernel], (node, filters) => {
    const groups = whole(op, 'groups', options.groups ?? 1, 1);
    const windows = kernelWindows(op, node, filters, options);
    const last = windows.length + 1;
    checkChannels(op, node, filters, last, 1);
    const extra = counts(op, 'outputPadding', options.outputPadding ?? 0, windows.length, 0);
    const slides = windows.map((window, at) => slideOnto(op, node, window, at, extra[at]));
    const { under, weights, positions } = convolutionMaps(op, node.shape[0], filters, slides, groups);
    const shape = [node.shape[0], ...slides.map(({ size }) => size), times(filters.shape[last - 1], groups)];
    return contract([{ node, axes: positions }, weights], under, shape);
  });
}

/** The windows that `conv` multiplies by its kernel, as `[n, ...spatial, ...window, c]`. It is a view, not a copy. */
export function patches<T extends Value>(x: T, window: readonly number[], options: WindowOptions = {}): Result<T> {
  return lift(keyFor('patches', options, WINDOW_OPTIONS, window), [x], (node) => {
    const slides = windowsFor('patches', window, options).map((sliding, at) => slideOver('patches', node, sliding, at));
    const batch = { name: 'n', size: node.shape[0] };
    const channel = { name: 'c', size: node.shape[node.shape.length - 1] };
    const indices = [batch, ...slides.map(({ position }) => position), ...slides.map(({ tap }) => tap), channel];
    const axes = [plain(batch), ...slides.map(({ indexMap }) => indexMap), plain(channel)];
    return contract(
      [{ node, axes }],
      indices.map(plain),
      indices.map(({ size }) => size),
    );
  });
}

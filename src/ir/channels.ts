/** Advice for error messages, where a shape suggests that images have their channels on another axis than is needed. */

import { formatList } from '../base/units.js';
import type { Size } from './size.js';

/** Gray, gray with alpha, color, and color with alpha. */
const MOST_IMAGE_CHANNELS = 4;

/** Sizes or axis numbers, with the second moved to the end. */
const toLast = <T>(axes: readonly T[]): T[] => [axes[0], ...axes.slice(2), axes[1]];
const toFirst = <T>(axes: readonly T[]): T[] => [axes[0], axes[axes.length - 1], ...axes.slice(1, -1)];

/** A sentence, with a space before it. `name` is that of the tensor. */
export function channelsLastAdvice(name: string, shape: readonly Size[]): string {
  const order = formatList(toLast([...shape.keys()]));
  return ` If its channels come first, as in PyTorch, move them last with transpose(${name}, ${order}).`;
}

/** Whether a shape is more like `[n, c, h, w]` than `[n, h, w, c]`. */
export function seemsChannelsFirst(shape: readonly Size[]): boolean {
  const isFew = (size: Size): boolean => typeof size === 'number' && size <= MOST_IMAGE_CHANNELS;
  return shape.length > 3 && isFew(shape[1]) && !isFew(shape[shape.length - 1]);
}

/** How to move the channels of images, if they would then have the fixed sizes of `expected`. Otherwise nothing. */
export function layoutAdvice(name: string, found: readonly Size[], expected: readonly Size[]): string {
  const fits = (shape: readonly Size[]): boolean =>
    expected.every((size, axis) => axis === 0 || typeof size !== 'number' || size === shape[axis]);
  if (found.length < 4 || found.length !== expected.length || fits(found)) return '';
  if (fits(toLast(found))) return channelsLastAdvice(name, found);
  const order = formatList(toFirst([...found.keys()]));
  return fits(toFirst(found)) ? ` If its channels come last, move them first with transpose(${name}, ${order}).` : '';
}

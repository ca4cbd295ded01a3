/** Python's slices, as index maps. */

import { ceilDivide } from '../ir/derived.js';
import { minus, plus, type Size } from '../ir/size.js';
import { liftView } from '../runtime/moves.js';
import type { Result, Value } from '../runtime/trace/lift.js';
import type { Preserved } from '../runtime/trace/result-types.js';
import { type Axes, axesOf, isList, keyFor, perAxis, refuse, tracedIfOpen, whole, wholeOrOpen } from './arguments.js';
import { type AxisSlice, sliceAxes } from './rearrange.js';

/** `start`, `stop` and `step` each take one value for all the axes, or a list in which `undefined` is the default. */
export interface SliceOptions {
  /** The axes to slice; by default the first, or as many leading axes as the lists are long. */
  axis?: Axes;
  /** The first position. A negative one counts from the end. */
  start?: Size | readonly (Size | undefined)[];
  /** The position to stop before. A negative one counts from the end. */
  stop?: Size | readonly (Size | undefined)[];
  /** 1 by default. A negative step goes backwards. */
  step?: number | readonly (number | undefined)[];
}

function position(name: string, bound: unknown, size: Size, step: number): Size {
  const given = wholeOrOpen('slice', name, bound);
  const absolute = typeof given === 'number' && given < 0 ? plus(size, given) : given;
  if (typeof absolute !== 'number' || typeof size !== 'number') return absolute;
  return step > 0 ? Math.min(Math.max(absolute, 0), size) : Math.min(Math.max(absolute, -1), size - 1);
}

function axisSliceOf(size: Size, [from, to, by = 1]: readonly unknown[]): AxisSlice {
  const step = whole('slice', 'step', by) || refuse('slice', 'step', 'other than zero', by);
  const [first, beyond] = step > 0 ? [0, size] : [minus(size, 1), -1];
  const start = from === undefined ? first : position('start', from, size, step);
  const stop = to === undefined ? beyond : position('stop', to, size, step);
  const count = ceilDivide(step > 0 ? minus(stop, start) : minus(start, stop), Math.abs(step));
  return { size: typeof count === 'number' ? Math.max(count, 0) : count, start, step };
}

/**
 * Part of a tensor, as `x[start:stop:step]` is in Python. Bounds are clipped to the axis where both are fixed.
 * Where one is open they cannot be, and a position outside the axis reads zero.
 *
 * @param x The tensor.
 * @param options `start`, `stop` and `step`, for one `axis` or for several.
 * @example
 * slice(arange(6), { start: 1, step: 2 }); // => [1, 3, 5]
 * slice(ones([8, 8]), { start: [0, 2], stop: [4, -1] }).shape; // => [4, 5]
 */
export function slice<T extends Value>(x: T, options: SliceOptions): Result<T, Preserved<[T]>> {
  const key = keyFor('slice', options, ['axis', 'start', 'stop', 'step']);
  const { axis, start, stop, step } = options;
  const given: unknown[] = [start, stop, step];
  // In a list, NaN and Infinity have the key of undefined, so the text of the lists tells them apart.
  return liftView(`${key}${given.join(';')}`, tracedIfOpen(x, [start, stop]), (node) => {
    const axes = axesOf('slice', axis ?? given.find(isList)?.map((_, at) => at) ?? 0, node.shape);
    const lists = ['start', 'stop', 'step'].map((name, at) => perAxis('slice', name, given[at], axes.length));
    return sliceAxes(node, axes, (size, at) =>
      axisSliceOf(
        size,
        lists.map((list) => list[at]),
      ),
    );
  });
}

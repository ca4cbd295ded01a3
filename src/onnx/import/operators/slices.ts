/** Operators that cut a tensor, or give it a border. */

import { printable } from '../../../io/bytes.js';
import { filled } from '../../../ir/build.js';
import { ceilDivide } from '../../../ir/derived.js';
import { resizedSize } from '../../../ir/resize.js';
import { atMost, formatSize, minus, openDimsOf, openSize, plus, type Size, sameSize, times } from '../../../ir/size.js';
import { whole, wholeOrOpen } from '../../../ops/arguments.js';
import { add, cast, greaterEqual, lessEqual, mul, sub, where } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { pad } from '../../../ops/pad.js';
import { type AxisSlice, iota, sliceAxes } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { type Call, check, fixed } from '../call.js';
import { flag, float, INT, INTS, int, type OperatorTable, oneOf, operator } from '../operator.js';
import { shapeFrom } from './constants.js';

/** Exporters write "to the end" as a round billion, or as the largest integer of some type. */
const FAR = 1e9;

export const along = (x: Traced, axis: number, walk: AxisSlice): Traced =>
  new Traced(sliceAxes(x.node, [axis], () => walk));

/** Whether `a <= b` whenever no open size is 0. */
export function surelyAtMost(a: Size, b: Size): boolean {
  const raised = new Map(openDimsOf([a, b]).map((dim) => [dim.name, plus(openSize(dim), 1)]));
  return atMost(resizedSize(a, raised), resizedSize(b, raised));
}

/** A position, clamped as far as it is known which limit it passes. `isSure` is false if it may still pass one. */
function clamped(given: Size, size: Size, low: Size, high: Size): { at: Size; isSure: boolean } {
  const isFar = typeof given === 'number' && Math.abs(given) >= (typeof size === 'number' ? size + 1 : FAR);
  if (isFar) return { at: given < 0 ? low : high, isSure: true };
  const isFromEnd = surelyAtMost(wholeOrOpen('Slice', 'bound', given), -1);
  const at = isFromEnd ? plus(size, given) : given;
  if (typeof size === 'number' && typeof at === 'number') {
    return { at: Math.max(Math.min(at, high as number), low as number), isSure: true };
  }
  if (surelyAtMost(high, at)) return { at: high, isSure: true };
  return { at, isSure: surelyAtMost(low, at) && surelyAtMost(at, high) };
}

/** Where the bounds may leave an open axis, it is a lookup, so that such a run stops and does not read zeros. */
function sliced(call: Call, x: Traced, axis: number, [from, to, step]: [Size, Size, number]): Traced {
  check(whole('Slice', 'step', Math.max(-FAR, Math.min(step, FAR))) !== 0, 'Its step cannot be 0.');
  const size = x.shape[axis];
  const last = step > 0 ? size : minus(size, 1);
  const start = clamped(from, size, 0, last);
  const stop = clamped(to, size, step > 0 ? 0 : -1, last);
  const extent = step > 0 ? minus(stop.at, start.at) : minus(start.at, stop.at);
  const steps = ceilDivide(extent, Math.abs(step));
  const count = size === 0 ? 0 : typeof steps === 'number' ? Math.max(steps, 0) : steps;
  if (start.isSure && stop.isSure)
    return along(x, axis, { size: count, start: start.at, step: count === 1 ? 1 : step });
  const { isReached } = call.context;
  const wanted = add(mul(iota(count), step), call.real(start.at));
  const positions = cast(isReached ? where(isReached, wanted, 0) : wanted, 'i32');
  positions.node.label = `the slice ${printable(call.node.output[0])}`;
  return gather(x, positions, { axis });
}

const Slice = operator({ starts: INTS, ends: INTS, axes: INTS }, (call, given) => {
  const starts = given.starts ?? call.sizes(1);
  const ends = given.ends ?? call.sizes(2);
  const axes = call.axes(call.list(3, given.axes) ?? starts.map((_, axis) => axis));
  const steps = call.list(4, undefined) ?? axes.map(() => 1);
  const isEven = [starts, ends, steps].every(({ length }) => length === axes.length);
  check(isEven, 'Its starts, ends, axes and steps must be lists of one length.');
  return axes.reduce((x, axis, at) => sliced(call, x, axis, [starts[at], ends[at], steps[at]]), call.x);
});

function equalParts(size: Size, count: number): Size[] {
  const part = ceilDivide(size, count);
  return new Array<Size>(count).fill(part).with(-1, minus(size, times(part, count - 1)));
}

const Split = operator(
  { axis: int(0), split: INTS, num_outputs: INT },
  (call, { axis, split, num_outputs: count = call.node.output.length }) => {
    const at = call.axis(axis);
    const { x } = call;
    check(count === call.node.output.length, `It must have ${count} outputs.`);
    const parts = call.has(1) ? shapeFrom(call, 1) : (split ?? equalParts(x.shape[at], count));
    const isWhole =
      parts.every((part) => typeof part !== 'number' || part >= 0) && sameSize(parts.reduce(plus, 0), x.shape[at]);
    check(isWhole && parts.length === count, `It needs ${count} parts that add up to ${formatSize(x.shape[at])}.`);
    let end: Size = 0;
    return parts.map((size) => {
      end = plus(end, size);
      return along(x, at, { size, start: minus(end, size) });
    });
  },
  Infinity,
);

type PadMode = 'constant' | 'reflect' | 'edge' | 'wrap';

function padded(call: Call, x: Traced, axis: number, [before, after]: Size[], mode: PadMode): Traced {
  const length = x.shape[axis];
  const walk = { size: wholeOrOpen('Pad', 'size', plus(length, plus(before, after)), 0), start: minus(0, before) };
  if (mode === 'constant' || (before === 0 && after === 0)) return along(x, axis, walk);
  const cuts = [before, after].map((amount) => Math.max(-fixed(amount, 'its padding'), 0));
  if (cuts[0] + cuts[1] > 0) {
    const rest = padded(call, x, axis, [-cuts[0], -cuts[1]], 'constant');
    return padded(call, rest, axis, [plus(before, cuts[0]), plus(after, cuts[1])], mode);
  }
  check(length !== 0, 'It cannot extend an empty axis.');
  return pad(x, [[before, after]], { axis, mode });
}

const Pad = operator(
  { mode: oneOf('constant', 'reflect', 'edge', 'wrap'), pads: INTS, value: float(0) },
  (call, { mode, pads: listed, value }) => {
    const pads = listed ?? shapeFrom(call, 1, -Infinity);
    const axes = call.axes(call.list(3, undefined));
    check(pads.length === 2 * axes.length, `It needs ${2 * axes.length} pads, but has ${pads.length}.`);
    const extend = (start: Traced): Traced =>
      axes.reduce((x, axis, at) => padded(call, x, axis, [pads[at], pads[at + axes.length]], mode), start);
    const fill = call.has(2) ? call.constant(2) : [value];
    if (mode !== 'constant' || fill?.every((element) => element === 0)) return extend(call.x);
    call.weights.mark(call.optional(2), 'frozen');
    const inside = extend(new Traced(filled(1, call.x.shape, 'f32')));
    return where(inside, extend(call.x), call.has(2) ? reshape(call.input(2), []) : value);
  },
);

const Trilu = operator({ upper: flag(1) }, (call, { upper }) => {
  check(call.x.shape.length >= 2, 'It needs a matrix.');
  const [rows, columns] = call.x.shape.slice(-2);
  const above = sub(iota(columns), reshape(iota(rows), [rows, 1]));
  const diagonal = call.has(1) ? cast(reshape(call.input(1), []), 'f32') : 0;
  return where((upper ? greaterEqual : lessEqual)(above, diagonal), call.x, 0);
});

export const SLICES: OperatorTable = { Slice, Split, Pad, Trilu };

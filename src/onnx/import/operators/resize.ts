/** Resize and Upsample, one axis at a time: each result is a weighted sum of a few looked-up neighbours. */

import { constant, contract } from '../../../ir/build.js';
import { group, indicesFor, plain } from '../../../ir/index-map.js';
import { quotient, type Size, times } from '../../../ir/size.js';
import { mul } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { sum } from '../../../ops/reduce.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { isFloat } from '../../tensors.js';
import { type Call, check, fixed, unsupported } from '../call.js';
import {
  type AttributeValues,
  FLOATS,
  flag,
  float,
  IGNORED,
  INTS,
  intAmong,
  type OperatorTable,
  oneOf,
  operator,
} from '../operator.js';
import { shapeFrom } from './constants.js';

/** One axis, before and after. */
interface Stretch {
  readonly from: number;
  readonly to: number;
  readonly scale: number;
}

/** The tables hold an entry for each position. */
const MAX_POSITIONS = 2 ** 20;

/** Where a position of the result lies in the input. */
const SOURCES = {
  half_pixel: (at: number, { scale }: Stretch) => (at + 0.5) / scale - 0.5,
  half_pixel_symmetric: (at: number, { from, to, scale }: Stretch) => (at + 0.5 - to / 2) / scale + from / 2 - 0.5,
  pytorch_half_pixel: (at: number, { to, scale }: Stretch) => (to > 1 ? (at + 0.5) / scale - 0.5 : 0),
  align_corners: (at: number, { from, to }: Stretch) => (to > 1 ? (at * (from - 1)) / (to - 1) : 0),
  asymmetric: (at: number, { scale }: Stretch) => at / scale,
  tf_half_pixel_for_nn: (at: number, { scale }: Stretch) => (at + 0.5) / scale,
};

const ROUNDINGS = {
  round_prefer_floor: (at: number) => Math.ceil(at - 0.5),
  round_prefer_ceil: (at: number) => Math.floor(at + 0.5),
  floor: Math.floor,
  ceil: Math.ceil,
};

const RESIZE = {
  mode: oneOf('nearest', 'linear', 'cubic'),
  coordinate_transformation_mode: oneOf(...(Object.keys(SOURCES) as (keyof typeof SOURCES)[])),
  nearest_mode: oneOf(...(Object.keys(ROUNDINGS) as (keyof typeof ROUNDINGS)[])),
  keep_aspect_ratio_policy: oneOf('stretch', 'not_larger', 'not_smaller'),
  cubic_coeff_a: float(-0.75),
  exclude_outside: flag(0),
  antialias: intAmong(0),
  extrapolation_value: IGNORED,
  axes: INTS,
  scales: FLOATS,
};

type ResizeAttributes = AttributeValues<typeof RESIZE>;

/** The weight of a neighbour at distance `d` in Keys's cubic convolution, whose parameter is `a`. */
const cubic = (d: number, a: number): number =>
  d <= 1 ? ((a + 2) * d - (a + 3)) * d * d + 1 : (((d - 5) * d + 8) * d - 4) * a;

/** The positions that one result is made of, and their weights. */
function tapsAt(at: number, stretch: Stretch, method: ResizeAttributes): { position: number; weight: number }[] {
  const source = Math.fround(SOURCES[method.coordinate_transformation_mode](at, stretch));
  const inside = (position: number): number => Math.min(Math.max(position, 0), stretch.from - 1);
  if (method.mode === 'nearest') return [{ position: inside(ROUNDINGS[method.nearest_mode](source)), weight: 1 }];
  const taps = (method.mode === 'linear' ? [0, 1] : [-1, 0, 1, 2]).map((offset) => {
    const position = Math.floor(source) + offset;
    const distance = Math.abs(position - source);
    const weight = method.mode === 'linear' ? 1 - distance : cubic(distance, method.cubic_coeff_a);
    return { position: inside(position), weight: method.exclude_outside && inside(position) !== position ? 0 : weight };
  });
  const total = taps.reduce((sofar, { weight }) => sofar + weight, 0);
  return taps.map(({ position, weight }) => ({ position, weight: weight / total }));
}

/** Whether each element is only repeated, which is a view, and works on an open axis too. */
function repeats(scale: number, method: ResizeAttributes): boolean {
  const isLocal = method.mode === 'nearest' && method.coordinate_transformation_mode !== 'align_corners';
  const middle = (at: number): number => tapsAt(at, { from: 3, to: 3 * scale, scale }, method)[0].position;
  return isLocal && Number.isInteger(scale) && middle(scale) === 1 && middle(2 * scale - 1) === 1;
}

function resizedAlong(
  x: Traced,
  axis: number,
  scale: number,
  size: Size | undefined,
  method: ResizeAttributes,
): Traced {
  check(scale > 0 && scale <= MAX_POSITIONS, `It cannot scale an axis by ${scale}.`);
  if (scale === 1) return x;
  if (repeats(scale, method)) {
    const indices = indicesFor(x.shape);
    const result = indices.map(plain).with(axis, group([indices[axis], { name: 'r', size: scale }]));
    const shape = x.shape.with(axis, times(x.shape[axis], scale));
    return new Traced(contract([{ node: x.node, axes: indices.map(plain) }], result, shape));
  }
  const from = fixed(x.shape[axis], `axis ${axis}`);
  const to = fixed(size ?? Math.floor(Math.fround(from * scale)), 'the new size');
  check(to <= MAX_POSITIONS, `It cannot make an axis of size ${to}.`);
  const taps = Array.from({ length: to }, (_, at) => tapsAt(at, { from, to, scale }, method));
  const table = (part: 'position' | 'weight', shape: number[]): Traced => {
    const entries = taps.flat().map((tap) => tap[part]);
    return new Traced(constant(entries, shape, part === 'position' ? 'i32' : 'f32'));
  };
  if (method.mode === 'nearest') return gather(x, table('position', [to]), { axis });
  const shape = [to, method.mode === 'linear' ? 2 : 4];
  const weights = table('weight', [...shape, ...x.shape.slice(axis + 1).map(() => 1)]);
  return sum(mul(gather(x, table('position', shape), { axis }), weights), { axis: axis + 1 });
}

function toSizes(call: Call, axes: readonly number[], method: ResizeAttributes): Traced {
  const { shape } = call.x;
  const sizes = shapeFrom(call, 3);
  const policy = method.keep_aspect_ratio_policy;
  check(sizes.length === axes.length, `It needs ${axes.length} sizes, but has ${sizes.length}.`);
  const scales = axes.map((axis, at) => {
    const exact = quotient(sizes[at], shape[axis]);
    return typeof exact === 'number' ? exact : fixed(sizes[at], 'the new size') / fixed(shape[axis], `axis ${axis}`);
  });
  const common = policy === 'not_larger' ? Math.min(...scales) : Math.max(...scales);
  return axes.reduce((x, axis, at) => {
    if (policy === 'stretch') return resizedAlong(x, axis, scales[at], sizes[at], method);
    return resizedAlong(x, axis, common, Math.round(common * fixed(shape[axis], `axis ${axis}`)), method);
  }, call.x);
}

function toScales(
  call: Call,
  axes: readonly number[],
  scales: number[],
  methodFor: (scale: number) => ResizeAttributes,
): Traced {
  check(scales.length === axes.length, `It needs ${axes.length} scales, but has ${scales.length}.`);
  return axes.reduce((x, axis, at) => resizedAlong(x, axis, scales[at], undefined, methodFor(scales[at])), call.x);
}

/** Before operator set 11 the specification leaves the sampling open. This is onnxruntime's. */
function upsampled(call: Call, method: ResizeAttributes): Traced {
  return toScales(call, call.axes(undefined), method.scales ?? call.numbers(1), (scale) => ({
    ...method,
    coordinate_transformation_mode: 'asymmetric',
    nearest_mode: scale < 1 ? 'ceil' : 'floor',
  }));
}

const Resize = operator(RESIZE, (call, method) => {
  if (method.mode !== 'nearest' && !isFloat(call.type())) unsupported('Interpolating integers');
  if (call.opset < 11 || call.node.opType === 'Upsample') return upsampled(call, method);
  const axes = call.axes(method.axes);
  const scales = call.list(2, undefined);
  return scales?.length ? toScales(call, axes, scales, () => method) : toSizes(call, axes, method);
});

export const RESIZING: OperatorTable = { Resize, Upsample: Resize };

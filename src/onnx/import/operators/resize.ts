/** Resize and Upsample, one axis at a time: each result is a weighted sum of a few looked-up neighbors. */

import { constant, contract, map } from '../../../ir/build.js';
import { floorDivide } from '../../../ir/derived.js';
import { group, indicesFor, plain } from '../../../ir/index-map.js';
import { formatSize, hinted, quotient, type Size, times } from '../../../ir/size.js';
import { cast, mul as product } from '../../../ops/elementwise.js';
import { stack } from '../../../ops/join.js';
import { gather } from '../../../ops/lookup.js';
import { iota } from '../../../ops/rearrange.js';
import { sum } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { FUNCTIONS as ON_NUMBERS } from '../../../runtime/reference/scalar.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { isFloat } from '../../tensors.js';
import { type Call, check, fixed, unsupported } from '../call.js';
import { asFraction, isFixed } from '../fold.js';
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

/** A number or, along an open axis, a traced value. One set of formulas serves both. */
type Real = number | Traced;

function arithmetic(name: keyof typeof ON_NUMBERS): (...args: Real[]) => Real {
  return (...args) =>
    args.every((arg) => typeof arg === 'number')
      ? ON_NUMBERS[name](args[0], args[1], args[2])
      : new Traced(map(name, ...args.map((arg) => (typeof arg === 'number' ? arg : arg.node))));
}

const add = arithmetic('add');
const sub = arithmetic('sub');
const mul = arithmetic('mul');
const div = arithmetic('div');
const abs = arithmetic('abs');
const floor = arithmetic('floor');
const ceil = arithmetic('ceil');
const maximum = arithmetic('maximum');
const minimum = arithmetic('minimum');
const equal = arithmetic('equal');
const less = arithmetic('less');
const where = arithmetic('where');

/** One axis, before and after. */
interface Stretch {
  readonly from: Real;
  readonly to: Real;
  readonly scale: Real;
}

/** The tables hold an entry for each position. */
const MAX_POSITIONS = 2 ** 20;

const center = (at: Real, { scale }: Stretch): Real => div(add(at, 0.5), scale);

/** Where a position of the result lies in the input. */
const SOURCES = {
  half_pixel: (at, stretch) => sub(center(at, stretch), 0.5),
  half_pixel_symmetric: (at, stretch) =>
    sub(add(center(sub(at, div(stretch.to, 2)), stretch), div(stretch.from, 2)), 0.5),
  pytorch_half_pixel: (at, stretch) => where(less(1, stretch.to), sub(center(at, stretch), 0.5), 0),
  align_corners: (at, { from, to }) => div(mul(at, sub(from, 1)), maximum(sub(to, 1), 1)),
  asymmetric: (at, { scale }) => div(at, scale),
  tf_half_pixel_for_nn: center,
} satisfies Record<string, (at: Real, stretch: Stretch) => Real>;

const ROUNDINGS = {
  round_prefer_floor: (at: Real) => ceil(sub(at, 0.5)),
  round_prefer_ceil: (at: Real) => floor(add(at, 0.5)),
  floor,
  ceil,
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

/** The weight of a neighbor at distance `d` in Keys's cubic convolution, whose parameter is `a`. */
function cubic(d: Real, a: number): Real {
  const near = add(mul(mul(sub(mul(a + 2, d), a + 3), d), d), 1);
  const far = mul(sub(mul(add(mul(sub(d, 5), d), 8), d), 4), a);
  return where(less(1, d), far, near);
}

/** A position that a result is made of, and its weight. */
interface Tap {
  readonly position: Real;
  readonly weight: Real;
}

function tapsAt(at: Real, stretch: Stretch, method: ResizeAttributes): Tap[] {
  const exact = SOURCES[method.coordinate_transformation_mode](at, stretch);
  const source = typeof exact === 'number' ? Math.fround(exact) : exact;
  const inside = (position: Real): Real => minimum(maximum(position, 0), sub(stretch.from, 1));
  if (method.mode === 'nearest') return [{ position: inside(ROUNDINGS[method.nearest_mode](source)), weight: 1 }];
  const taps = (method.mode === 'linear' ? [0, 1] : [-1, 0, 1, 2]).map((offset) => {
    const position = add(floor(source), offset);
    const distance = abs(sub(position, source));
    const weight = method.mode === 'linear' ? sub(1, distance) : cubic(distance, method.cubic_coeff_a);
    const counts = method.exclude_outside ? equal(inside(position), position) : 1;
    return { position: inside(position), weight: mul(weight, counts) };
  });
  const total = taps.map(({ weight }) => weight).reduce((a, b) => add(a, b));
  return taps.map(({ position, weight }) => ({ position, weight: div(weight, total) }));
}

/** One part of the taps of each position, as `[positions, taps]`. It is a constant where the sizes are fixed. */
function tableOf(part: keyof Tap, to: Size, stretch: Stretch, method: ResizeAttributes): Traced {
  const dtype = part === 'position' ? 'i32' : 'f32';
  const entriesAt = (at: Real): Real[] => tapsAt(at, stretch, method).map((tap) => tap[part]);
  if (typeof to !== 'number' || typeof stretch.from !== 'number')
    return cast(stack(entriesAt(iota(to)) as Traced[], { axis: 1 }), dtype);
  const rows = Array.from({ length: to }, (_, at) => entriesAt(at) as number[]);
  return new Traced(constant(rows.flat(), [to, entriesAt(0).length], dtype));
}

/** Whether each element is only repeated, which is a view. */
function repeats(scale: number, method: ResizeAttributes): boolean {
  const isLocal = method.mode === 'nearest' && method.coordinate_transformation_mode !== 'align_corners';
  const middle = (at: number): Real => tapsAt(at, { from: 3, to: 3 * scale, scale }, method)[0].position;
  return isLocal && Number.isInteger(scale) && middle(scale) === 1 && middle(2 * scale - 1) === 1;
}

function scaledSize(size: Size, scale: number): Size {
  if (typeof size === 'number') return Math.floor(Math.fround(size * scale));
  const fraction = asFraction(scale) ?? unsupported(`Scaling an open axis by ${scale}`);
  return floorDivide(times(size, fraction.over), fraction.under);
}

/** `given` is the scale. Without it, that is the ratio of the sizes, of which one is open. */
function resizedAlong(
  call: Call,
  x: Traced,
  axis: number,
  { scale: given, size }: { scale?: number; size?: Size },
  method: ResizeAttributes,
): Traced {
  check(given === undefined || (given > 0 && given <= MAX_POSITIONS), `It cannot scale an axis by ${given}.`);
  if (given === 1) return x;
  if (given && repeats(given, method)) {
    const indices = indicesFor(x.shape);
    const result = indices.map(plain).with(axis, group([indices[axis], { name: 'r', size: given }]));
    const shape = x.shape.with(axis, times(x.shape[axis], given));
    return new Traced(contract([{ node: x.node, axes: indices.map(plain) }], result, shape));
  }
  const length = size ?? scaledSize(x.shape[axis], given as number);
  check(hinted(length) <= MAX_POSITIONS, `It cannot make an axis of size ${formatSize(length)}.`);
  const [from, to] = [x.shape[axis], length].map((each) => (typeof each === 'number' ? each : call.real(each)));
  const stretch = { from, to, scale: given ?? div(to, from) };
  const positions = tableOf('position', length, stretch, method);
  if (method.mode === 'nearest') return gather(x, reshape(positions, [length]), { axis });
  const weights = reshape(tableOf('weight', length, stretch, method), [
    ...positions.shape,
    ...x.shape.slice(axis + 1).map(() => 1),
  ]);
  return sum(product(gather(x, positions, { axis }), weights), { axis: axis + 1 });
}

function toSizes(call: Call, axes: readonly number[], method: ResizeAttributes): Traced {
  const { shape } = call.x;
  const sizes = shapeFrom(call, 3);
  const policy = method.keep_aspect_ratio_policy;
  check(sizes.length === axes.length, `It needs ${axes.length} sizes, but has ${sizes.length}.`);
  const ratio = (axis: number, at: number): number =>
    fixed(sizes[at], 'the new size') / fixed(shape[axis], `axis ${axis}`);
  if (policy === 'stretch') {
    return axes.reduce((x, axis, at) => {
      const exact = isFixed([sizes[at], shape[axis]]) ? ratio(axis, at) : quotient(sizes[at], shape[axis]);
      return resizedAlong(
        call,
        x,
        axis,
        { scale: typeof exact === 'number' ? exact : undefined, size: sizes[at] },
        method,
      );
    }, call.x);
  }
  const scale = (policy === 'not_larger' ? Math.min : Math.max)(...axes.map(ratio));
  return axes.reduce(
    (x, axis) => resizedAlong(call, x, axis, { scale, size: Math.round(scale * (shape[axis] as number)) }, method),
    call.x,
  );
}

function toScales(
  call: Call,
  axes: readonly number[],
  scales: number[],
  methodFor: (scale: number) => ResizeAttributes,
): Traced {
  check(scales.length === axes.length, `It needs ${axes.length} scales, but has ${scales.length}.`);
  return axes.reduce(
    (x, axis, at) => resizedAlong(call, x, axis, { scale: scales[at] }, methodFor(scales[at])),
    call.x,
  );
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

/**
 * GridSample, which reads an image at places that are data. The *taps* of a place are the few positions around it along
 * one axis. All taps are looked up at once, and summed with the product of their weights.
 */

import { contract, gather } from '../../../ir/build.js';
import { indicesFor, plain } from '../../../ir/index-map.js';
import { formatShape, type Size, sameSize } from '../../../ir/size.js';
import { checkRank } from '../../../ops/arguments.js';
import * as ops from '../../../ops/elementwise.js';
import { abs, add, cast, clamp, div, equal, floor, mul, sub, where } from '../../../ops/elementwise.js';
import { iota } from '../../../ops/rearrange.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { isFloat } from '../../tensors.js';
import { type Call, check, unsupported } from '../call.js';
import { type AttributeValues, flag, type OperatorTable, oneOf, operator } from '../operator.js';
import { along } from './slices.js';

const SAMPLING = {
  align_corners: flag(0),
  mode: oneOf('linear', 'bilinear', 'nearest', 'cubic', 'bicubic'),
  padding_mode: oneOf('zeros', 'border', 'reflection'),
};

type Sampling = AttributeValues<typeof SAMPLING>;

/** Each has a last axis for the taps. */
interface Taps {
  readonly positions: Traced;
  readonly weights: Traced;
}

/** The parameter of Keys's cubic convolution. */
const KEYS = -0.75;

function cubic(d: Traced): Traced {
  const near = add(mul(sub(mul(d, KEYS + 2), KEYS + 3), ops.square(d)), 1);
  const far = mul(sub(mul(add(mul(sub(d, 5), d), 8), d), 4), KEYS);
  return where(ops.lessEqual(d, 1), near, far);
}

function tapsAround(place: Traced, mode: Sampling['mode']): Taps {
  if (mode === 'nearest') return { positions: ops.round(place), weights: equal(place, place) };
  const isCubic = mode.endsWith('cubic');
  const positions = add(floor(place), isCubic ? sub(iota(4), 1) : iota(2));
  const distance = abs(sub(positions, place));
  return { positions, weights: isCubic ? cubic(distance) : sub(1, distance) };
}

/** Mirrors positions at `low` and at `low + extent`, until they lie between the two. */
function reflected(positions: Traced, low: number, extent: Traced): Traced {
  const period = ops.maximum(mul(extent, 2), 1);
  const offset = sub(positions, low);
  return add(abs(sub(offset, mul(ops.round(div(offset, period)), period))), low);
}

/** A `coordinate` of -1 or 1 is an end of the axis: the center of its pixel with `align_corners`, and else the edge. */
function tapsAlong(call: Call, coordinate: Traced, size: Size, settings: Sampling): Taps {
  const last = sub(call.real(size), 1);
  const low = settings.align_corners ? 0 : -0.5;
  const extent = sub(last, 2 * low);
  const { positions, weights } = tapsAround(add(mul(mul(add(coordinate, 1), 0.5), extent), low), settings.mode);
  const inside = clamp(settings.padding_mode === 'reflection' ? reflected(positions, low, extent) : positions, 0, last);
  return {
    positions: cast(inside, 'i32'),
    weights: settings.padding_mode === 'zeros' ? where(equal(inside, positions), weights, 0) : weights,
  };
}

const GridSample = operator(SAMPLING, (call, settings) => {
  const { x } = call;
  const grid = call.input(1);
  if (!isFloat(call.type())) unsupported('Sampling integers');
  checkRank('GridSample', 'the input', x.node, 3, 5);
  const rank = x.shape.length - 2;
  const fits = grid.shape.length === rank + 2 && grid.shape.at(-1) === rank && sameSize(grid.shape[0], x.shape[0]);
  check(fits, `A grid of shape ${formatShape(grid.shape)} does not fit the shape ${formatShape(x.shape)}.`);
  call.weights.mark(grid, 'frozen');
  const [batch, channel, ...places] = indicesFor(grid.shape.slice(0, -1).toSpliced(1, 0, x.shape[1]));
  const perAxis = x.shape.slice(2).map((size, axis) => {
    // The grid lists the last axis first.
    const taps = tapsAlong(call, along(grid, rank + 1, { size: 1, start: rank - 1 - axis }), size, settings);
    const tap = { name: 't', size: taps.positions.shape[rank + 1] };
    const axes = [batch, ...places, tap].map(plain);
    return { tap, lookup: { node: taps.positions.node, axes }, weight: { node: taps.weights.node, axes } };
  });
  const kept = [batch, channel, ...places];
  const all = [...kept, ...perAxis.map(({ tap }) => tap)];
  const values = gather(x.node, [plain(batch), plain(channel), ...perAxis.map(({ lookup }) => lookup)], all);
  const factors = [{ node: values, axes: all.map(plain) }, ...perAxis.map(({ weight }) => weight)];
  return new Traced(contract(factors, kept.map(plain)));
});

export const SAMPLES: OperatorTable = { GridSample };

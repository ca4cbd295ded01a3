/** Operators whose positions are data. */

import { filled, gather as gatherNode, scatter } from '../../../ir/build.js';
import { affine, type Index, indicesFor, plain } from '../../../ir/index-map.js';
import type { Subscript } from '../../../ir/node.js';
import { atMost, formatShape, plus, type Size, sameShape } from '../../../ir/size.js';
import { embedding } from '../../../nn/layers/linear.js';
import { add, cast, equal, less, where } from '../../../ops/elementwise.js';
import { gather } from '../../../ops/lookup.js';
import { iota } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { isFloat } from '../../tensors.js';
import type { Call } from '../call.js';
import { check } from '../call.js';
import { int, type OperatorTable, oneOf, operator } from '../operator.js';
import { truncated } from './arithmetic.js';
import { along, surelyAtMost } from './slices.js';

const MAX_EXACT_F32 = 2 ** 24;

/**
 * Positions in an axis, of which the negative ones count from the end. f32 serves every target, where it is exact. In a
 * branch that is not taken they are 0, since the branch may be there to keep them in range.
 */
function positions(call: Call, ids: Traced, size: Size): Traced {
  const dtype = typeof size === 'number' && size >= MAX_EXACT_F32 ? 'f64' : 'f32';
  const { isReached } = call.context;
  const given = isReached ? where(isReached, cast(ids, dtype), 0) : cast(ids, dtype);
  const length = call.real(size, dtype);
  return cast(where(less(given, 0), add(given, length), given), 'i32');
}

/** One position that is known, as a view. */
function knownEntry(call: Call, axis: number): Traced | undefined {
  const { x } = call;
  const ids = call.input(1);
  const [id, other] = call.constant(1) ?? [];
  if (id === undefined || other !== undefined || ids.shape.length > 1) return undefined;
  const start = typeof id === 'number' && id < 0 ? plus(x.shape[axis], id) : id;
  const isInside = surelyAtMost(0, start) && surelyAtMost(plus(start, 1), x.shape[axis]);
  const isOpen = typeof start !== 'number' || typeof x.shape[axis] !== 'number';
  check(isInside || isOpen, `Position ${id} is outside axis ${axis} of the shape ${formatShape(x.shape)}.`);
  return isInside ? reshape(along(x, axis, { size: 1, start }), x.shape.toSpliced(axis, 1, ...ids.shape)) : undefined;
}

export function checkIntegers(call: Call): void {
  check(!isFloat(call.type(1)), `Its indices must be integers, but are ${call.type(1)}.`);
}

const Gather = operator({ axis: int(0) }, (call, settings) => {
  checkIntegers(call);
  const { x: table } = call;
  const axis = call.axis(settings.axis);
  const entry = knownEntry(call, axis);
  if (entry) return entry;
  const ids = positions(call, call.input(1), table.shape[axis]);
  const [tokens, outputs] = table.shape as number[];
  const isEmbedding = axis === 0 && table.shape.length === 2 && ids.shape.length > 0 && isFloat(call.type());
  const layer = isEmbedding
    ? call.weights.layer(call.node, ids, {
        weight: table,
        key: 'embedding',
        whole: table,
        apply: (scope, weight) => embedding(scope, ids, { tokens, outputs, weight }),
      })
    : undefined;
  return layer ?? gather(table, ids, { axis });
});

/** Positions in a tensor, one for each value of `indices`. */
interface Places {
  readonly subscripts: Subscript[];
  readonly indices: Index[];
}

const gathered = (x: Traced, { subscripts, indices }: Places): Traced =>
  new Traced(gatherNode(x.node, subscripts, indices));

/** Input 1 has a position along one axis of the first input for each element. */
function elementPlaces(call: Call, given: number): Places {
  checkIntegers(call);
  const { x } = call;
  const axis = call.axis(given);
  const { shape } = call.input(1);
  const fits = shape.length === x.shape.length && shape.every((size, at) => at === axis || atMost(size, x.shape[at]));
  check(fits, `Indices of shape ${formatShape(shape)} do not fit the shape ${formatShape(x.shape)}.`);
  const indices = indicesFor(shape);
  const lookup = { node: positions(call, call.input(1), x.shape[axis]).node, axes: indices.map(plain) };
  return { subscripts: indices.map<Subscript>(plain).with(axis, lookup), indices };
}

/** Input 1 lists coordinates along its last axis. They address the axes of the first input that follow the `batch`. */
function coordinates(call: Call, batch: number): Places {
  checkIntegers(call);
  const { shape } = call.x;
  const ids = call.input(1);
  const depth = ids.shape.at(-1);
  const fits = typeof depth === 'number' && batch >= 0 && batch < ids.shape.length && batch + depth <= shape.length;
  const problem = `Indices of shape ${formatShape(ids.shape)} do not fit the shape ${formatShape(shape)}.`;
  check(fits && sameShape(shape.slice(0, batch), ids.shape.slice(0, batch)), problem);
  const outer = indicesFor(ids.shape.slice(0, -1));
  const inner = indicesFor(shape.slice(batch + depth));
  const lookups = shape.slice(batch, batch + depth).map((size, start) => ({
    node: positions(call, along(ids, outer.length, { size: 1, start }), size).node,
    axes: [...outer.map(plain), affine([])],
  }));
  return {
    subscripts: [...outer.slice(0, batch).map(plain), ...lookups, ...inner.map(plain)],
    indices: [...outer, ...inner],
  };
}

/** The first input, with input 2 written or added at these places. */
function scattered(call: Call, { subscripts, indices }: Places, reduction: 'none' | 'add'): Traced {
  const { x } = call;
  const updates = call.input(2);
  const shape = indices.map(({ size }) => size);
  check(sameShape(updates.shape, shape), `Its updates must have shape ${formatShape(shape)}.`);
  const [sums, hits] = [updates.node, filled(1, shape, 'f32')].map(
    (source) => new Traced(scatter(source, indices, subscripts, x.shape)),
  );
  // Without a reduction, the specification lets no position occur twice.
  return reduction === 'add' ? add(x, sums) : where(hits, sums, x);
}

const SCATTERING = { reduction: oneOf('none', 'add') };

const ScatterElements = operator({ ...SCATTERING, axis: int(0) }, (call, { axis, reduction }) =>
  scattered(call, elementPlaces(call, axis), reduction),
);

const OneHot = operator({ axis: int(-1) }, (call, settings) => {
  const { shape } = call.x;
  const given = call.size(1);
  const values = reshape(call.input(2), [2]);
  const axis = call.axis(settings.axis, shape.length + 1);
  const depth = typeof given === 'number' ? Math.trunc(given) : given;
  const ids = cast(positions(call, truncated(cast(call.x, 'f32')), depth), 'f32');
  const classes = reshape(iota(depth), [depth, ...shape.slice(axis).map(() => 1)]);
  const [off, on] = [0, 1].map((start) => reshape(along(values, 0, { size: 1, start }), []));
  call.weights.mark(values, 'frozen');
  return { value: where(equal(reshape(ids, shape.toSpliced(axis, 0, 1)), classes), on, off), type: call.type(2) };
});

export const LOOKUPS: OperatorTable = {
  Gather,
  GatherElements: operator({ axis: int(0) }, (call, { axis }) => gathered(call.x, elementPlaces(call, axis))),
  GatherND: operator({ batch_dims: int(0) }, (call, { batch_dims }) => gathered(call.x, coordinates(call, batch_dims))),
  Scatter: ScatterElements,
  ScatterElements,
  ScatterND: operator(SCATTERING, (call, { reduction }) => scattered(call, coordinates(call, 0), reduction)),
  OneHot,
};

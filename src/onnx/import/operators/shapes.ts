/** Operators that keep every element, in another arrangement. */

import { filled } from '../../../ir/build.js';
import { floorDivide } from '../../../ir/derived.js';
import { formatShape, isOpen, product, type Size } from '../../../ir/size.js';
import { axesOf, checkRank, whole } from '../../../ops/arguments.js';
import { broadcastShape } from '../../../ops/broadcast.js';
import { equal } from '../../../ops/elementwise.js';
import { concat } from '../../../ops/join.js';
import { broadcastTo, transpose } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { tile } from '../../../ops/split.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { intOf } from '../../nodes.js';
import { type Call, check, fixed } from '../call.js';
import { guarded } from '../guard.js';
import { flag, INTS, int, type OperatorTable, oneOf, operator, required } from '../operator.js';
import { shapeFrom } from './constants.js';
import { along } from './slices.js';

function reshaped(call: Call, allowZero: number): Traced {
  const { x } = call;
  const shape = shapeFrom(call, 1, -1).map((size, axis) => (size === 0 && !allowZero ? x.shape[axis] : size));
  return reshape(x, shape);
}

function squeezed(call: Call, given: number[] | undefined): Traced {
  const { shape } = call.x;
  const axes = given?.length
    ? call.axes(given)
    : shape.flatMap((size, axis) => (fixed(size, `axis ${axis}`) === 1 ? axis : []));
  const hasOnes = axes.every((axis) => shape[axis] === 1 || isOpen(shape[axis]));
  check(hasOnes, `Axes ${axes.join(', ')} of the shape ${formatShape(shape)} must have size 1.`);
  const narrowed = (x: Traced, axis: number): Traced =>
    guarded(
      call,
      along(x, axis, { size: 1, start: 0 }),
      equal(call.real(shape[axis]), 1),
      `finds axis ${axis} of size 1`,
    );
  return reshape(
    axes.filter((axis) => shape[axis] !== 1).reduce(narrowed, call.x),
    shape.filter((_, axis) => !axes.includes(axis)),
  );
}

function unsqueezed({ x }: Call, given: number[] = []): Traced {
  const rest = [...x.shape];
  const ones = new Array<Size>(x.shape.length + given.length).fill(1);
  const axes = new Set(axesOf('Unsqueeze', given, ones));
  return reshape(
    x,
    ones.map((one, axis) => (axes.has(axis) ? one : (rest.shift() as Size))),
  );
}

function tiled(call: Call): Traced {
  const { shape } = call.x;
  const repeats = shapeFrom(call, 1);
  check(repeats.length === shape.length, `It needs ${shape.length} repeats, but has ${repeats.length}.`);
  return tile(call.x, repeats);
}

const BLOCKS = { blocksize: required(intOf), mode: oneOf('DCR', 'CRD') };

function imageShape({ x, node }: Call, block: number): readonly Size[] {
  checkRank(node.opType, 'the input', x.node, 4);
  whole(node.opType, 'blocksize', block, 1);
  return x.shape;
}

export const SHAPES: OperatorTable = {
  Reshape: operator({ allowzero: flag(0) }, (call, { allowzero }) => reshaped(call, allowzero)),
  Flatten: operator({ axis: int(1) }, (call, { axis }) => {
    const { shape } = call.x;
    const at = axis === shape.length ? axis : call.axis(axis);
    return reshape(call.x, [product(shape.slice(0, at)), product(shape.slice(at))]);
  }),
  Squeeze: operator({ axes: INTS }, (call, { axes }) => squeezed(call, call.list(1, axes))),
  Unsqueeze: operator({ axes: INTS }, (call, { axes }) => unsqueezed(call, call.list(1, axes))),
  Transpose: operator({ perm: INTS }, ({ x }, { perm }) => transpose(x, perm)),
  Concat: operator({ axis: required(intOf) }, ({ inputs }, { axis }) => concat(inputs, { axis })),
  Expand: operator({}, (call) =>
    broadcastTo(call.x, broadcastShape('Expand', [call.x.node, filled(0, shapeFrom(call, 1), 'f32')])),
  ),
  Tile: operator({}, tiled),
  DepthToSpace: operator(BLOCKS, (call, { blocksize: b, mode }) => {
    const [n, , h, w] = imageShape(call, b);
    const blocks = reshape(call.x, mode === 'DCR' ? [n, b, b, -1, h, w] : [n, -1, b, b, h, w]);
    const moved = transpose(blocks, mode === 'DCR' ? [0, 3, 4, 1, 5, 2] : [0, 1, 4, 2, 5, 3]);
    return reshape(moved, [n, moved.shape[1], product([h, b]), product([w, b])]);
  }),
  SpaceToDepth: operator(BLOCKS, (call, { blocksize: b, mode }) => {
    const [n, c, height, width] = imageShape(call, b);
    const h = floorDivide(height, b);
    const w = floorDivide(width, b);
    const moved = transpose(
      reshape(call.x, [n, c, h, b, w, b]),
      mode === 'DCR' ? [0, 3, 5, 1, 2, 4] : [0, 1, 3, 5, 2, 4],
    );
    return reshape(moved, [n, product([c, b, b]), h, w]);
  }),
};

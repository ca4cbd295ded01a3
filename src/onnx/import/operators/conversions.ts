/** Casts and linear quantization. */

import { contract } from '../../../ir/build.js';
import { group, indicesFor, plain } from '../../../ir/index-map.js';
import { formatShape, product } from '../../../ir/size.js';
import { add, cast, clamp, div, mul, notEqual, roundStraightThrough, sub } from '../../../ops/elementwise.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { intOf } from '../../nodes.js';
import { bitsOf, DATA_TYPES, isFloat, type OnnxType, rangeOf, typeOf } from '../../tensors.js';
import { type Call, check, fixed } from '../call.js';
import { IGNORED, int, intAmong, type OperatorTable, operator, required } from '../operator.js';
import type { TypedValue } from '../values.js';
import { truncated, wrapped } from './arithmetic.js';

function converted({ x }: Call, from: OnnxType, type: OnnxType): TypedValue {
  if (type === from || isFloat(type)) return { value: x, type };
  if (type === 'bool') return { value: notEqual(x.dtype === 'i32' ? cast(x, 'f32') : x, 0), type };
  if (from === 'bool' || (isFloat(from) && type === 'int32')) return { value: cast(x, 'i32'), type };
  return { value: wrapped(isFloat(from) ? truncated(x) : x, type), type };
}

/** A vector that broadcasts along one axis of `x`. */
export const alongAxis = (vector: Traced, x: Traced, axis: number): Traced =>
  reshape(vector, [x.shape[axis], ...x.shape.slice(axis + 1).map(() => 1)]);

/** A scale or a zero point, ready to broadcast: one for all, one for each slice along an axis, or for each block. */
function spread(call: Call, at: number, { axis, block_size }: { axis: number; block_size: number }): Traced {
  const { x } = call;
  const given = cast(call.input(at), 'f32');
  call.weights.mark(given, 'frozen');
  if (block_size === 0) return product(given.shape) === 1 ? reshape(given, []) : alongAxis(given, x, call.axis(axis));
  const along = call.axis(axis);
  const indices = indicesFor(given.shape);
  const blocks = Math.ceil(fixed(x.shape[along], 'the quantised axis') / block_size);
  const expected = formatShape(x.shape.with(along, blocks));
  check(block_size > 0 && formatShape(given.shape) === expected, `Its scales must have shape ${expected}.`);
  const result = indices.map(plain).with(along, group([indices[along], { name: 'b', size: block_size }]));
  return new Traced(contract([{ node: given.node, axes: indices.map(plain) }], result, x.shape));
}

/** The levels for a value over its scale. The rounding passes gradients through, so that a quantized model can be tuned. */
export function levelsOf(steps: Traced, zero: Traced | undefined, type: OnnxType): Traced {
  check(!isFloat(type) && bitsOf(type) <= 16, `It cannot quantise to ${type}.`);
  const levels = roundStraightThrough(steps);
  return clamp(zero ? add(levels, zero) : levels, ...rangeOf(type));
}

const ROUNDING = { saturate: IGNORED, round_mode: IGNORED };
const BLOCKS = { axis: int(1), block_size: int(0), output_dtype: intAmong(0, ...DATA_TYPES) };

export const CONVERSIONS: OperatorTable = {
  Cast: operator({ to: { ...required(intOf), choices: DATA_TYPES }, ...ROUNDING }, (call, { to }) =>
    converted(call, call.type(), typeOf(to) as OnnxType),
  ),
  CastLike: operator(ROUNDING, (call) => converted(call, call.type(), call.type(1))),
  DequantizeLinear: operator(BLOCKS, (call, settings) => {
    const levels = cast(call.x, 'f32');
    const centered = call.has(2) ? sub(levels, spread(call, 2, settings)) : levels;
    return { value: mul(centered, spread(call, 1, settings)), type: typeOf(settings.output_dtype) ?? call.type(1) };
  }),
  QuantizeLinear: operator({ ...BLOCKS, ...ROUNDING, precision: intAmong(0, 1) }, (call, settings) => {
    const type = call.has(2) ? call.type(2) : (typeOf(settings.output_dtype) ?? 'uint8');
    const zero = call.has(2) ? spread(call, 2, settings) : undefined;
    return { value: levelsOf(div(call.x, spread(call, 1, settings)), zero, type), type };
  }),
};

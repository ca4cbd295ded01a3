/** Operators that make a tensor from nothing or from a shape, and those that pass one on. */

import { EinloomError } from '../../../base/errors.js';
import { dtypeOf } from '../../../base/tensor.js';
import { filled } from '../../../ir/build.js';
import { minus, product, quotient, type Size } from '../../../ir/size.js';
import { wholeOrOpen } from '../../../ops/arguments.js';
import { add, mul } from '../../../ops/elementwise.js';
import { iota } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { Traced } from '../../../runtime/trace/traced.js';
import { attributeOf, tensorOf } from '../../nodes.js';
import type { SparseTensorProto, TensorProto } from '../../schema.js';
import { decodeSparseTensor, decodeTensor, encodeTensor, isFloat, type OnnxType, typeOf } from '../../tensors.js';
import { type Call, check, fixed, unsupported } from '../call.js';
import { FLOAT, FLOATS, IGNORED, INT, INTS, int, type OperatorTable, operator, optional } from '../operator.js';
import { portType, type TypedValue } from '../values.js';
import type { Weights } from '../weights.js';

export function denseConstant(weights: Weights, name: string, tensor: TensorProto, file?: string): TypedValue {
  return weights.declare(name, decodeTensor(tensor, file), typeOf(tensor.dataType) as OnnxType, tensor);
}

export function sparseConstant(weights: Weights, name: string, tensor: SparseTensorProto, file?: string): TypedValue {
  return weights.declare(name, decodeSparseTensor(tensor, file), typeOf(tensor.values?.dataType ?? 0) as OnnxType);
}

const listed = (values: number | number[] | undefined, type: OnnxType): TensorProto | undefined =>
  values === undefined
    ? undefined
    : encodeTensor('', { data: [values].flat(), shape: Array.isArray(values) ? [values.length] : [] }, type);

const Constant = operator(
  {
    value: optional(tensorOf),
    sparse_value: optional((node, name) => attributeOf(node, name)?.sparseTensor),
    value_float: FLOAT,
    value_floats: FLOATS,
    value_int: INT,
    value_ints: INTS,
  },
  ({ weights, node }, given) => {
    check(node.attribute.length === 1, 'It must have exactly one value.');
    if (given.sparse_value) return sparseConstant(weights, node.output[0], given.sparse_value);
    const tensor =
      given.value ??
      listed(given.value_float ?? given.value_floats, 'float32') ??
      listed(given.value_int ?? given.value_ints, 'int64');
    if (!tensor) throw new EinloomError('file', 'It has no value.');
    return denseConstant(weights, node.output[0], tensor);
  },
);

/** The elements of an input that is a shape. */
export const shapeFrom = (call: Call, at: number, least = 0): Size[] =>
  call.sizes(at).map((size) => wholeOrOpen(call.node.opType, 'shape', size, least));

function range(call: Call): Traced {
  const start = call.size(0);
  const limit = call.size(1);
  const delta = fixed(call.size(2), 'its step');
  const extent = minus(limit, start);
  const count = typeof extent === 'number' ? Math.max(Math.ceil(extent / delta), 0) : quotient(extent, delta);
  check(count !== undefined && delta !== 0, `It cannot count its steps of ${delta}.`);
  if (start === 0 && delta === 1) return iota(count, { dtype: portType(call.type()) });
  const steps = iota(count, { dtype: isFloat(call.type()) ? portType(call.type()) : 'f64' });
  return add(mul(steps, delta), reshape(call.x, []));
}

export const CONSTANTS: OperatorTable = {
  Constant,
  ConstantOfShape: operator(
    { value: optional(tensorOf) },
    (call, { value = encodeTensor('', { data: [0], shape: [] }) }) => {
      const { data } = decodeTensor(value);
      check(data.length === 1, `Its value must have one element, but has ${data.length}.`);
      const node = filled(data[0], shapeFrom(call, 0), dtypeOf(data) ?? 'f32');
      return { value: new Traced(node), type: typeOf(value.dataType) as OnnxType };
    },
  ),
  Range: operator({ stash_type: IGNORED }, range),
  Shape: operator({ start: int(0), end: INT }, (call, { start, end }) =>
    call.fromSizes(call.x.shape.slice(start, end)),
  ),
  Size: operator({}, (call) => call.fromSizes([product(call.x.shape)], [])),
  Identity: operator({}, ({ x }) => x),
  Dropout: operator(
    { ratio: IGNORED, seed: IGNORED },
    (call) => {
      if (call.has(2) && call.size(2) !== 0 && !(call.has(1) && call.size(1) === 0)) unsupported('Training mode');
      const mask = new Traced(filled(1, call.x.shape, 'f32'));
      return [call.x, call.opset < 10 ? mask : { value: mask, type: 'bool' }];
    },
    2,
  ),
};

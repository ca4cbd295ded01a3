/**
 * Operators on quantized values, as onnxruntime's tools write them. A value is `(levels - zero) * scale`. Each is its
 * float operator between such conversions, so its weights stay small and it is a layer like any other. A product is
 * taken of the *centered* levels, `levels - zero`, which are whole numbers, and is scaled afterwards.
 */

import { formatShape, product } from '../../../ir/size.js';
import { whole } from '../../../ops/arguments.js';
import {
  add,
  cast,
  clamp,
  div,
  equal,
  maximum,
  minimum,
  mul,
  neg,
  round,
  sub,
  where,
} from '../../../ops/elementwise.js';
import { transpose } from '../../../ops/rearrange.js';
import { max, min } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { intOf } from '../../nodes.js';
import { type OnnxType, rangeOf } from '../../tensors.js';
import { type Call, check, unsupported } from '../call.js';
import {
  flag,
  float,
  IGNORED,
  int,
  intAmong,
  type OnnxOperator,
  type OperatorTable,
  operator,
  required,
} from '../operator.js';
import type { TypedValue } from '../values.js';
import { ACTIVATIONS } from './activations.js';
import { ARITHMETIC } from './arithmetic.js';
import { CONVERSIONS, levelsOf } from './conversions.js';
import { PRODUCTS } from './products.js';
import { RECURRENT } from './recurrent.js';
import { REDUCTIONS } from './reductions.js';
import { SHAPES } from './shapes.js';
import { along } from './slices.js';
import { channelsFirst, channelsLast, WINDOWS } from './windows.js';

/** The results of a float operator on these values, with the attributes of the node. */
function resultsOf(floating: OnnxOperator, call: Call, inputs: readonly (Traced | undefined)[]): Traced[] {
  const typed = inputs.map((value): TypedValue | undefined => value && { value, type: 'float32' });
  return [floating.build(call.withInputs(typed))].flat().map((result) => ('type' in result ? result.value : result));
}

const resultOf = (...args: Parameters<typeof resultsOf>): Traced => resultsOf(...args)[0];

/** A scale or a zero point. If it is a vector, so many axes follow the one that it lies along. */
function setting(call: Call, at: number, following = 0): Traced {
  const given = cast(call.input(at), 'f32');
  call.weights.mark(given, 'frozen');
  if (product(given.shape) === 1) return reshape(given, []);
  return given.shape.length === 1 ? reshape(given, [...given.shape, ...new Array(following).fill(1)]) : given;
}

function centered(call: Call, at: number, zero: number, following = 0): Traced {
  const levels = cast(call.input(at), 'f32');
  return call.has(zero) ? sub(levels, setting(call, zero, following)) : levels;
}

/** An input that its scale and its zero point follow. */
const dequantized = (call: Call, at: number): Traced => mul(centered(call, at, at + 2), setting(call, at + 1));

/** `steps` is a result over its scale. Without a zero point, it has the type of the input `like`. */
function requantized(call: Call, steps: Traced, zero: number, like = 0): TypedValue {
  const type = call.type(call.has(zero) ? zero : like);
  return { value: levelsOf(steps, call.has(zero) ? setting(call, zero) : undefined, type), type };
}

const quantized = (call: Call, x: Traced, scale: number, like = 0): TypedValue =>
  requantized(call, div(x, setting(call, scale)), scale + 1, like);

/** The levels, the scale and the zero point with which uint8 spans `x` and 0. */
function dynamicallyQuantized(x: Traced): Traced[] {
  const [, top] = rangeOf('uint8');
  const low = minimum(min(x), 0);
  const span = sub(maximum(max(x), 0), low);
  const scale = where(equal(span, 0), 1, div(span, top));
  const zero = round(clamp(div(neg(low), scale), 0, top));
  return [levelsOf(div(x, scale), zero, 'uint8'), scale, zero];
}

/** Sums pass 2^24, so they are f64, unless the graph only rounds them to f32, as it does after dynamic quantization. */
function integerProduct(floating: OnnxOperator, factorsOf: (call: Call) => Traced[]): OnnxOperator {
  return operator(floating.attributes, (call) => {
    const isRounded = call.context.isOnlyRounded(call.node.output[0]);
    const factors = factorsOf(call).map((factor) => cast(factor, isRounded ? 'f32' : 'f64'));
    return { value: resultOf(floating, call, factors), type: isRounded ? 'float32' : 'int32' };
  });
}

const { Conv } = WINDOWS;
const { Gemm, MatMul } = PRODUCTS;

const spatialRank = ({ x }: Call): number => Math.max(x.shape.length - 2, 0);

const QLinearConv = operator(Conv.attributes, (call) => {
  const bias = call.has(8) ? cast(call.input(8), 'f32') : undefined;
  call.weights.mark(bias, 'frozen');
  const sums = resultOf(Conv, call, [centered(call, 0, 2), centered(call, 3, 5, spatialRank(call) + 1), bias]);
  const scale = mul(setting(call, 1), setting(call, 4, spatialRank(call)));
  return requantized(call, mul(sums, div(scale, setting(call, 6))), 7);
});

const QLinearMatMul = operator({}, (call) => {
  const sums = resultOf(MatMul, call, [centered(call, 0, 2, 1), centered(call, 3, 5)]);
  const scale = mul(setting(call, 1, 1), setting(call, 4));
  return requantized(call, mul(sums, div(scale, setting(call, 6))), 7);
});

export const QUANTIZED: OperatorTable = {
  DynamicQuantizeLinear: operator(
    {},
    ({ x }) => dynamicallyQuantized(x).map((value, at) => ({ value, type: at === 1 ? 'float32' : 'uint8' }) as const),
    3,
  ),
  MatMulInteger: integerProduct(MatMul, (call) => [centered(call, 0, 2, 1), centered(call, 1, 3)]),
  ConvInteger: integerProduct(Conv, (call) => [centered(call, 0, 2), centered(call, 1, 3, spatialRank(call) + 1)]),
  QLinearConv,
  QLinearMatMul,
};

/** An operator whose inputs come in threes, of levels, scale and zero point, and end with the result's two. */
function qLinear(floating: OnnxOperator, operands: number): OnnxOperator {
  return operator(floating.attributes, (call) => {
    const inputs = Array.from({ length: operands }, (_, at) => dequantized(call, 3 * at));
    return quantized(call, resultOf(floating, call, inputs), 3 * operands);
  });
}

/** The same for a pool, whose channels may come last. */
function qLinearPool(floating: OnnxOperator): OnnxOperator {
  return operator({ ...floating.attributes, channels_last: flag(0) }, (call, { channels_last }) => {
    const x = dequantized(call, 0);
    const pooled = resultOf(floating, call, [channels_last ? channelsFirst(x) : x]);
    return quantized(call, channels_last ? channelsLast(pooled) : pooled, 3);
  });
}

const QLinearConcat = operator(SHAPES.Concat.attributes, (call) => {
  const parts = Array.from({ length: Math.ceil((call.node.input.length - 2) / 3) }, (_, at) =>
    dequantized(call, 2 + 3 * at),
  );
  return quantized(call, resultOf(SHAPES.Concat, call, parts), 0);
});

const QLinearSoftmax = operator({ axis: int(-1), opset: required(intOf) }, (call, { opset }) =>
  quantized(call, resultOf(REDUCTIONS.Softmax, call.inOpset(opset), [dequantized(call, 0)]), 3),
);

const QLinearWhere = operator({}, (call) =>
  quantized(call, where(call.x, dequantized(call, 1), dequantized(call, 4)), 7),
);

const QGemm = operator({ alpha: float(1), transA: flag(0), transB: flag(0) }, (call, { alpha, transB }) => {
  const sums = resultOf(Gemm, call, [centered(call, 0, 2), centered(call, 3, 5, transB)]);
  const biased = call.has(6) ? add(sums, mul(cast(call.input(6), 'f32'), alpha)) : sums;
  call.weights.mark(call.optional(6), 'frozen');
  const value = mul(biased, mul(setting(call, 1), setting(call, 4)));
  return call.has(7) ? quantized(call, value, 7) : { value, type: 'float32' };
});

const plusBias = (call: Call, x: Traced, at: number): Traced => (call.has(at) ? add(x, call.input(at)) : x);

const DynamicQuantizeMatMul = operator({}, (call) => {
  const [levels, scale, zero] = dynamicallyQuantized(call.x);
  const sums = resultOf(MatMul, call, [sub(levels, zero), centered(call, 1, 3)]);
  return plusBias(call, mul(sums, mul(scale, setting(call, 2))), 4);
});

const MatMulIntegerToFloat = operator({}, (call) => {
  const sums = resultOf(MatMul, call, [centered(call, 0, 4, 1), centered(call, 1, 5)]);
  return { value: plusBias(call, mul(sums, mul(setting(call, 2, 1), setting(call, 3))), 6), type: call.type(2) };
});

/** Its weights are `[directions, inputs, gates]`. onnxruntime also rounds the input and the state, which this does not. */
const DynamicQuantizeLSTM = operator(
  RECURRENT.LSTM.attributes,
  (call) => {
    const weights = [1, 2].map((at) => {
      call.checkRank(at, 3);
      const levels = cast(call.input(at), 'f32');
      const [scale, zero] = [6, 7].map((first) => reshape(setting(call, first + 2 * at), [levels.shape[0], 1, -1]));
      return transpose(mul(sub(levels, zero), scale), [0, 2, 1]);
    });
    return resultsOf(RECURRENT.LSTM, call, [call.x, ...weights, ...[3, 4, 5, 6, 7].map((at) => call.optional(at))]);
  },
  3,
);

/** The integers in an input of bytes, lowest bits first, as a constant of their own with so many rows. */
function unpacked(call: Call, at: number, bits: number, rows: number): Traced {
  const bytes = call.context.folder.fold(call.input(at).node)?.elements as ArrayLike<number> | undefined;
  if (!bytes || call.type(at) !== 'uint8') unsupported(`Input ${at} as other than a constant of uint8`);
  const perByte = 8 / bits;
  const data = new Int32Array(bytes.length * perByte);
  check(data.length % rows === 0, `Input ${at} must have ${rows} rows.`);
  for (let place = 0; place < data.length; place++)
    data[place] = (bytes[Math.floor(place / perByte)] >> (bits * (place % perByte))) & (2 ** bits - 1);
  const type: OnnxType = bits > 4 ? 'uint8' : 'uint4';
  const levels = call.weights.declare(
    `${call.node.input[at]}.levels`,
    { data, shape: [rows, data.length / rows] },
    type,
  );
  return cast(levels.value, 'f32');
}

const N_BITS = {
  K: required(intOf),
  N: required(intOf),
  bits: intAmong(4, 2, 8),
  block_size: required(intOf),
  accuracy_level: IGNORED,
};

/** Its weight has a row for each of `N` outputs, cut into blocks that each have a scale and a zero point. */
const MatMulNBits = operator(N_BITS, (call, { K, N, bits, block_size }) => {
  if (call.has(4)) unsupported('The input g_idx');
  for (const [name, size] of Object.entries({ K, N, block_size })) whole('MatMulNBits', name, size, 1);
  const blocks = Math.ceil(K / block_size);
  const perBlock = (x: Traced): Traced => reshape(x, [N, blocks, 1]);
  const zeros = (): Traced =>
    call.type(3) === 'uint8' ? along(unpacked(call, 3, bits, N), 1, { size: blocks, start: 0 }) : call.input(3);
  const zero = call.has(3) ? perBlock(zeros()) : undefined;
  const scale = perBlock(call.input(2));
  for (const each of [zero, scale]) call.weights.mark(each, 'frozen');
  const levels = reshape(unpacked(call, 1, bits, N), [N, blocks, block_size]);
  const rows = reshape(mul(sub(levels, zero ?? 2 ** (bits - 1)), scale), [N, blocks * block_size]);
  check(call.x.shape.at(-1) === K, `Its input must have ${K} features, but has shape ${formatShape(call.x.shape)}.`);
  return plusBias(call, resultOf(MatMul, call, [call.x, transpose(along(rows, 1, { size: K, start: 0 }))]), 5);
});

/** Those of the domain `com.microsoft`. */
export const RUNTIME_QUANTIZED: OperatorTable = {
  DequantizeLinear: CONVERSIONS.DequantizeLinear,
  QuantizeLinear: CONVERSIONS.QuantizeLinear,
  DynamicQuantizeLSTM,
  DynamicQuantizeMatMul,
  MatMulIntegerToFloat,
  MatMulNBits,
  QGemm,
  QLinearAdd: qLinear(ARITHMETIC.Add, 2),
  QLinearMul: qLinear(ARITHMETIC.Mul, 2),
  QLinearLeakyRelu: qLinear(ACTIVATIONS.LeakyRelu, 1),
  QLinearSigmoid: qLinear(ACTIVATIONS.Sigmoid, 1),
  QLinearAveragePool: qLinearPool(WINDOWS.AveragePool),
  QLinearGlobalAveragePool: qLinearPool(WINDOWS.GlobalAveragePool),
  QLinearConcat,
  QLinearSoftmax,
  QLinearWhere,
};

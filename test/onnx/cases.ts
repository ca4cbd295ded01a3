/** Models of one node, for each operator's defaults, attributes and changes between operator sets. */
import { abs, add, tensor } from '../../src/index.js';
import { RUNTIME_DOMAIN } from '../../src/onnx/import/operators/index.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { encodeTensor } from '../../src/onnx/tensors.js';
import { noise } from '../support/tensors.js';
import { graphOf, int64, modelOf } from './support.js';

/** The sizes that the symbolic dimensions take. */
export const SIZES = { n: 2, t: 5 };

const END = 2 ** 63;
const w = (...shape) => noise(shape, shape.length + shape[0]);
const positive = (...shape) => add(abs(w(...shape)), 0.5);
const f = (float) => ({ float });
const typed = (type, data, shape = [data.length]) => encodeTensor('', { data, shape }, type);
/** An input of the model that has these values. */
const fed = (type, data, shape = [data.length]) => ({ type, shape, given: { data: Float64Array.from(data), shape } });

const [ROWS, SERIES, IMAGE, OPEN] = [
  ['n', 6],
  ['n', 't', 4],
  ['n', 4, 6, 5],
  ['n', 4, 't', 't'],
];
const [INTEGERS, DIVISORS] = [fed('int64', [7, -7, 7, -7, 0]), fed('int64', [2, 2, -2, -2, 3])];
const [TRUTHS, OTHERS] = [fed('bool', [0, 0, 1, 1]), fed('bool', [0, 1, 0, 1])];
const SPECIAL = fed('float32', [Number.NaN, Infinity, -Infinity, 1]);
const STATISTICS = [w(4), positive(4), w(4), positive(4)];
const branch = (op) => graphOf({ nodes: [makeNode(op, ['x0'], [op])] });
const names = (text) => text.split(' ');
const scaling = (scales, attributes, opset = 19) => [opset, 'Resize', [IMAGE, '', tensor(scales)], attributes];
const sizing = (attributes) => [19, 'Resize', [IMAGE, '', '', int64([4, 8])], { axes: [2, 3], ...attributes }];
const placed = (coordinate_transformation_mode, mode = 'linear') => ({ coordinate_transformation_mode, mode });

const strings = (text) => ({ strings: names(text) });
const lengths = (...data) => ({ ...fed('int32', data), shape: ['n'] });
const GATES = { RNN: 1, GRU: 3, LSTM: 4 };
/** With 3 units, on `['t', 'n', 4]` or on `x`. `rest` are the inputs after the bias. */
function recurring(op, attributes, rest = [], x = ['t', 'n', 4]) {
  const [directions, width] = [attributes.direction === 'bidirectional' ? 2 : 1, 3 * GATES[op]];
  const weights = [w(directions, width, 4), w(directions, width, 3), w(directions, 2 * width)];
  return [14, op, [x, ...weights, ...rest], { hidden_size: 3, ...attributes }, op === 'LSTM' ? 3 : 2];
}
const body = (inputs, outputs, ...nodes) =>
  graphOf({ inputs, outputs: names(outputs), nodes: nodes.map(([op, from, to]) => makeNode(op, names(from), [to])) });
const STEP = { step: { type: 'int64', shape: [] }, on: { type: 'bool', shape: [] } };
const SCANNED = body(
  { sum: [4], a: [4], b: [4] },
  'next term next2',
  ['Mul', 'a b', 'term'],
  ['Sub', 'term sum', 'next'],
  ['Neg', 'next', 'next2'],
);

/** Levels that span their type. */
function levelsOf(type, shape) {
  const low = type === 'int8' ? -128 : 0;
  return [
    type,
    [...noise(shape, shape[0]).data].map((value) => low + (Math.floor(Math.abs(value) * 1e4) % 256)),
    shape,
  ];
}
const u8 = (...shape) => fed(...levelsOf('uint8', shape));
const bytes = (type, ...shape) => typed(...levelsOf(type, shape));
/** A scale and a zero point. */
const grid = (scale, zero, type = 'uint8') => [tensor(scale), typed(type, [zero].flat(), tensor(zero).shape)];
const [COARSE, FINE] = [grid(0.913, 120), grid(0.0217, 131)];
const COLUMNS = grid([0.011, 0.023, 0.017], [0, 0, 0], 'int8');
const nBits = (bits, rest) => [
  17,
  'ms.MatMulNBits',
  [['n', 40], bytes('uint8', 3, 3, 2 * bits), positive(9), ...rest],
  { K: 40, N: 3, bits, block_size: 16 },
];

/** The operator set, the operator (`ms.` marks onnxruntime's own), its inputs, its attributes, and the number of its outputs. A list is an input's shape. */
// biome-ignore format: a table
const TABLE = [
  ...names('Abs Ceil Celu Cos Cosh Elu Erf Exp Floor Gelu HardSigmoid HardSwish Identity LeakyRelu Mish Neg Reciprocal Relu Round Selu Sigmoid Sign Sin Sinh Softplus Softsign Tan Tanh').map((op) => [20, op, [ROWS]]),
  ...names('Log Sqrt ThresholdedRelu').map((op) => [13, op, [fed('float32', [0.5, 1, 3])]]),
  ...names('Celu Elu HardSigmoid LeakyRelu Selu').map((op) => [13, op, [ROWS], { alpha: f(0.7) }]),
  ...names('Acos Asin Atanh').map((op) => [20, op, [fed('float32', [-0.9, 0, 0.3, 2])]]),
  ...names('Acosh Asinh Atan').map((op) => [20, op, [fed('float32', [-1e30, -2, 0.1, 1, 3, 1e30])]]),
  [24, 'Swish', [ROWS], { alpha: f(0.7) }],
  [20, 'Gelu', [ROWS], { approximate: 'tanh' }],
  [9, 'PRelu', [IMAGE, w(4, 1, 1)]],
  [7, 'Clip', [ROWS], { min: f(-0.2) }],
  [13, 'Clip', [ROWS, '', tensor(0.3)]],
  [13, 'Clip', [ROWS, tensor(0.5), tensor(0.3)]],
  ...names('Add Sub Mul Div Equal Greater GreaterOrEqual Less LessOrEqual').map((op) => [16, op, [['n', 1, 4], [3, 1]]]),
  ...names('Max Min Sum Mean').map((op) => [13, op, [SERIES, [4], w(1, 1, 1)]]),
  ...names('Div Mod Mul Max').map((op) => [13, op, [INTEGERS, DIVISORS]]),
  [13, 'Mod', [ROWS, tensor(0.3)], { fmod: 1 }],
  [14, 'Add', [fed('uint8', [200, 3]), fed('uint8', [100, 4])]],
  [13, 'Pow', [ROWS, tensor(3)]],
  [13, 'Pow', [positive(6), ROWS]],
  ...names('And Or Xor').map((op) => [13, op, [TRUTHS, OTHERS]]),
  [13, 'Not', [TRUTHS]],
  [13, 'IsNaN', [SPECIAL]],
  [13, 'IsInf', [SPECIAL], { detect_negative: 0 }],
  [16, 'Where', [TRUTHS, SERIES, tensor(-Infinity)]],
  ...[3, 6, 7, 9, 11].map((to) => [13, 'Cast', [fed('float32', [-2.5, 0, 0.25, 100.75])], { to }]),
  [13, 'Cast', [fed('int64', [300, -1])], { to: 2 }],
  [15, 'CastLike', [TRUTHS, tensor(1)]],
  [10, 'QuantizeLinear', [ROWS, tensor(0.003)]],
  [13, 'QuantizeLinear', [SERIES, tensor([0.5, 0.01, 0.25, 0.001]), typed('int8', [0, 5, -3, 9])], { axis: -1 }],
  [10, 'DequantizeLinear', [typed('uint8', [0, 255, 7, 9], [2, 2]), tensor(0.5), typed('uint8', [9], [])]],
  [21, 'DequantizeLinear', [typed('int4', [-8, 7, 1, 2, 3, -4], [2, 3]), w(2, 2)], { block_size: 2 }],
  [7, 'Dropout', [ROWS], { ratio: f(0.9) }],
  [13, 'Dropout', [ROWS, tensor(0.9)], {}, 2],
  [13, 'Constant', [], { value_ints: [1, 2] }],
  [7, 'Constant', [], { value: typed('float16', [1.5, -2]) }],
  [9, 'ConstantOfShape', [int64([2, 3])]],
  [9, 'ConstantOfShape', [int64([2])], { value: int64([7]) }],
  [11, 'Range', [int64(10), int64(3), int64(-3)]],
  [11, 'Range', [tensor(0.5), tensor(2), tensor(0.25)]],
  [15, 'Shape', [SERIES], { start: -9, end: -1 }],
  [13, 'Size', [SERIES]],
  [7, 'Reshape', [IMAGE, int64([0, -1, 2])]],
  [14, 'Reshape', [[0, 3], int64([3, 0])], { allowzero: 1 }],
  ...[undefined, 0, -1, 4].map((axis) => [13, 'Flatten', [IMAGE], { axis }]),
  [7, 'Squeeze', [[1, 3, 1]]],
  [11, 'Squeeze', [['n', 1, 1]], { axes: [-1] }],
  [13, 'Squeeze', [['n', 1, 1], int64([1])]],
  [11, 'Unsqueeze', [ROWS], { axes: [-1, 0] }],
  [13, 'Unsqueeze', [ROWS, int64([3, 1])]],
  [7, 'Transpose', [SERIES]],
  [7, 'Transpose', [SERIES], { perm: [1, 2, 0] }],
  [13, 'Concat', [SERIES, ['n', 2, 4], SERIES], { axis: -2 }],
  [8, 'Expand', [['n', 1], int64([3, 1, 4])]],
  [7, 'Tile', [ROWS, int64([2, 3])]],
  ...[undefined, 'CRD'].map((mode) => [13, 'DepthToSpace', [['n', 8, 2, 3]], { blocksize: 2, mode }]),
  [13, 'SpaceToDepth', [['n', 2, 4, 6]], { blocksize: 2 }],
  [9, 'Slice', [IMAGE], { starts: [1, -3], ends: [2 ** 62, -1], axes: [1, 3] }],
  [13, 'Slice', [IMAGE, int64([99, -99]), int64([-END, -END]), int64([-1, 2]), int64([-2, -1])]],
  [13, 'Slice', [SERIES, int64([0, -1]), int64([END, END])]],
  [13, 'Slice', [SERIES, int64([1]), int64([-2]), int64([1])]],
  [13, 'Slice', [SERIES, int64([-1]), int64([-END]), int64([1]), int64([-1])]],
  [7, 'Split', [ROWS], { axis: 1 }, 3],
  [11, 'Split', [ROWS], { axis: -1, split: [2, 4] }, 2],
  [13, 'Split', [ROWS, int64([5, 1])], { axis: 1 }, 2],
  [18, 'Split', [IMAGE], { axis: 3, num_outputs: 3 }, 3],
  [7, 'Pad', [ROWS], { pads: [0, 1, 1, 2], value: f(2) }],
  [13, 'Pad', [ROWS, int64([0, -1, 0, 2]), tensor(-1)]],
  ...names('constant reflect edge wrap').map((mode) => [19, 'Pad', [OPEN, int64([2, 1, 0, 3]), '', int64([-1, 1])], { mode }]),
  [14, 'Trilu', [SERIES]],
  [14, 'Trilu', [SERIES, int64(-1)], { upper: 0 }],
  [13, 'Gather', [SERIES, int64(-1)], { axis: 1 }],
  [13, 'Gather', [SERIES, int64([3, -2])], { axis: 1 }],
  [13, 'Gather', [w(5, 3), fed('int64', [4, -5, 1, -1], [2, 2])]],
  [13, 'GatherElements', [[3, 4], fed('int64', [3, -1, 0, 1], [2, 2])], { axis: 1 }],
  [13, 'GatherND', [[2, 3, 4], fed('int64', [1, -1, 0, 2], [2, 2])]],
  [13, 'GatherND', [[2, 3, 4], fed('int64', [1, -1], [2, 1])], { batch_dims: 1 }],
  ...[undefined, 'add'].map((reduction) => [16, 'ScatterND', [[3, 4], fed('int64', [-1, 0], [2, 1]), [2, 4]], { reduction }]),
  [11, 'OneHot', [INTEGERS, int64(7), tensor([-1, 2])], { axis: 0 }],
  ...names('L1 L2 LogSumExp Max Mean Min Prod SumSquare').flatMap((kind) => [
    [13, `Reduce${kind}`, [IMAGE], { axes: [1, -1] }],
    [18, `Reduce${kind}`, [IMAGE, int64([2])], { keepdims: 0 }],
  ]),
  [13, 'ReduceLogSum', [positive(3, 4)]],
  [11, 'ReduceSum', [SERIES], { axes: [1] }],
  [13, 'ReduceSum', [SERIES, int64([])]],
  [13, 'ReduceSum', [SERIES], { noop_with_empty_axes: 1 }],
  [13, 'ReduceMean', [fed('int32', [-1, -2])]],
  [7, 'ArgMax', [SERIES]],
  [13, 'ArgMin', [INTEGERS], { keepdims: 0, select_last_index: 1 }],
  [14, 'CumSum', [SERIES, int64(1)]],
  [14, 'CumSum', [INTEGERS, int64(-1)], { exclusive: 1, reverse: 1 }],
  ...names('Softmax LogSoftmax').flatMap((op) => [[12, op, [SERIES]], [13, op, [SERIES]], [13, op, [SERIES], { axis: 1 }]]),
  [7, 'BatchNormalization', [['n', 4, 2], w(4, 2), w(4, 2), w(4, 2), positive(4, 2)], { spatial: 0 }],
  [15, 'BatchNormalization', [OPEN, ...STATISTICS]],
  [9, 'BatchNormalization', [['n', 4], ...STATISTICS], { epsilon: f(0.5) }],
  [7, 'InstanceNormalization', [OPEN, w(4), positive(4)]],
  [21, 'GroupNormalization', [IMAGE, w(4), positive(4)], { num_groups: 2 }],
  [17, 'LayerNormalization', [SERIES, w(4)], {}, 3],
  [17, 'LayerNormalization', [IMAGE, w(6, 5), positive(6, 5)], { axis: 2, epsilon: f(0.1) }],
  [23, 'RMSNormalization', [SERIES, w(4)]],
  ...[undefined, 1].map((p) => [13, 'LpNormalization', [SERIES], { p }]),
  [13, 'MeanVarianceNormalization', [IMAGE]],
  [7, 'LRN', [IMAGE], { size: 3, alpha: f(2) }],
  [7, 'Gemm', [ROWS, w(3, 6), w(3)], { transB: 1, alpha: f(0.5), beta: f(2) }],
  [13, 'Gemm', [[6, 'n'], [6, 3]], { transA: 1 }],
  ...[[SERIES, w(4, 3)], [[4], w(4, 3)], [SERIES, w(4)], [w(3, 1, 2, 6), ['n', 6, 2]]].map((inputs) => [13, 'MatMul', inputs]),
  [12, 'Einsum', [SERIES, SERIES], { equation: '...qd,...kd->...qk' }],
  [12, 'Einsum', [[3, 4], w(4, 2)], { equation: 'jb,ba' }],
  [7, 'Conv', [OPEN, w(3, 4, 3, 2), w(3)]],
  [11, 'Conv', [IMAGE, w(6, 2, 2, 3)], { group: 2, strides: [2, 1], dilations: [1, 2], pads: [1, 0, 2, 3] }],
  ...names('VALID SAME_UPPER SAME_LOWER').map((auto_pad) => [11, 'Conv', [IMAGE, w(2, 4, 3, 2)], { auto_pad, strides: [2, 2] }]),
  [11, 'Conv', [['n', 2, 't'], [3, 2, 2]], { auto_pad: 'SAME_LOWER' }],
  [11, 'Conv', [['n', 2, 3, 4, 3], w(2, 2, 2, 3, 1)]],
  [7, 'ConvTranspose', [OPEN, w(4, 3, 3, 2), w(6)], { group: 2, strides: [2, 3], pads: [1, 0, 2, 1], output_padding: [1, 2] }],
  ...[7, 11].map((opset) => [opset, 'ConvTranspose', [IMAGE, w(4, 1, 3, 3)], { strides: [2, 2], output_shape: [12, 11] }]),
  ...names('SAME_UPPER SAME_LOWER').map((auto_pad) => [11, 'ConvTranspose', [IMAGE, w(4, 1, 3, 2)], { auto_pad, strides: [2, 1], dilations: [1, 2] }]),
  ...names('MaxPool AveragePool LpPool').flatMap((op) => [
    [7, op, [OPEN], { kernel_shape: [2, 3] }],
    [11, op, [IMAGE], { kernel_shape: [3, 2], strides: [2, 2], auto_pad: 'SAME_LOWER' }],
    [19, op, [IMAGE], { kernel_shape: [3, 2], strides: [2, 2], pads: [1, 1, 1, 1], ceil_mode: 1 }],
    [19, op, [IMAGE], { kernel_shape: [2, 2], dilations: [2, 3] }],
    [7, `Global${op}`, [OPEN]],
  ]),
  ...[0, 1].map((ceil_mode) => [19, 'AveragePool', [IMAGE], { kernel_shape: [3, 3], strides: [2, 3], pads: [1, 1, 1, 0], count_include_pad: 1, ceil_mode }]),
  [7, 'Upsample', [OPEN], { scales: { floats: [1, 1, 2, 3] } }],
  [9, 'Upsample', [IMAGE, tensor([1, 1, 2, 1.5])], { mode: 'linear' }],
  [10, 'Resize', [IMAGE, tensor([1, 1, 0.6, 1.7])]],
  [11, 'Resize', [[2, 1, 3, 4], tensor([]), tensor([]), int64([2, 1, 5, 3])], placed('tf_half_pixel_for_nn', 'nearest')],
  ...[undefined, 'round_prefer_ceil', 'floor', 'ceil'].map((nearest_mode) => scaling([1, 1, 2, 0.5], { nearest_mode })),
  ...names('half_pixel half_pixel_symmetric pytorch_half_pixel align_corners asymmetric').map((mode) => scaling([1, 1, 0.6, 1.5], placed(mode))),
  sizing({ mode: 'cubic' }),
  sizing({ mode: 'cubic', cubic_coeff_a: f(-0.5), exclude_outside: 1 }),
  ...names('not_larger not_smaller').map((keep_aspect_ratio_policy) => sizing({ keep_aspect_ratio_policy })),
  [23, 'Attention', [['n', 't', 8], SERIES, SERIES], { q_num_heads: 4, kv_num_heads: 2, is_causal: 1 }],
  [23, 'Attention', [[1, 2, 3, 4], [1, 2, 3, 4], [1, 2, 3, 2], [3, 5], [1, 2, 2, 4], [1, 2, 2, 2]], { scale: f(0.3) }, 3],
  ...[0, 1].map((interleaved) => [23, 'RotaryEmbedding', [[1, 2, 3, 6], w(5, 2), positive(5, 2), fed('int64', [4, 0, 2], [1, 3])], { interleaved, rotary_embedding_dim: 4 }]),
  ...[0, 1].map((test) => [13, 'If', [typed('bool', [test], []), ROWS], { then_branch: branch('Neg'), else_branch: branch('Abs') }]),
  ...[0, 1].map((test) => [13, 'If', [fed('bool', [test], []), ROWS], { then_branch: branch('Neg'), else_branch: branch('Abs') }]),
  [16, 'Scan', [[4], ['t', 4], [4, 't']], { body: SCANNED, num_scan_inputs: 2, scan_input_axes: [0, 1], scan_input_directions: [1, 0], scan_output_axes: [1, 0], scan_output_directions: [0, 1] }, 3],
  [16, 'Loop', [int64(3), typed('bool', [1], []), [4]], { body: body({ ...STEP, h: [4] }, 'still next seen', ['Identity', 'on', 'still'], ['Tanh', 'h', 'next'], ['Identity', 'step', 'seen']) }, 2],
  ...names('RNN GRU LSTM').flatMap((op) => [
    recurring(op, {}),
    recurring(op, { direction: 'reverse', clip: f(0.4) }, ['', [1, 'n', 3]]),
    recurring(op, { direction: 'bidirectional' }, [lengths(2, 5), [2, 'n', 3]]),
  ]),
  recurring('GRU', { linear_before_reset: 1, activations: strings('HardSigmoid Softsign'), activation_alpha: { floats: [0.3] }, activation_beta: { floats: [0.4] } }),
  recurring('RNN', { direction: 'bidirectional', activations: strings('LeakyRelu Relu'), activation_alpha: { floats: [0.3, 0] } }, [], [1, 'n', 4]),
  ...[0, 1].map((input_forget) => recurring('LSTM', { input_forget }, [lengths(0, 4), [1, 'n', 3], [1, 'n', 3], w(1, 9)])),
  ...[ROWS, fed('float32', [0, 0]), fed('float32', [1, 2.2])].map((x) => [11, 'DynamicQuantizeLinear', [x], {}, 3]),
  [10, 'MatMulInteger', [u8(2, 2, 4), bytes('int8', 4, 3), FINE[1], typed('int8', [3, -4, 0])]],
  [10, 'ConvInteger', [u8(1, 4, 5, 5), bytes('uint8', 2, 2, 3, 3), FINE[1], COARSE[1]], { pads: [1, 1, 1, 1], group: 2 }],
  [10, 'QLinearMatMul', [u8(2, 4), ...FINE, bytes('int8', 4, 3), ...COLUMNS, ...grid(0.0713, 100)]],
  [10, 'QLinearConv', [u8(1, 2, 5, 5), ...FINE, bytes('int8', 3, 2, 3, 3), ...COLUMNS, ...grid(0.213, 100), typed('int32', [900, -4000, 0])], { pads: [1, 1, 1, 1], strides: [2, 1] }],
  [17, 'ms.QuantizeLinear', [ROWS, ...FINE]],
  [17, 'ms.DequantizeLinear', [u8(2, 3), ...FINE]],
  ...names('Add Mul').map((op) => [17, `ms.QLinear${op}`, [u8(2, 3), ...FINE, u8(3), ...COARSE, ...grid(1.37, 90)]]),
  [17, 'ms.QLinearSigmoid', [u8(2, 3), ...FINE, ...grid(1 / 256, 0)]],
  [17, 'ms.QLinearLeakyRelu', [u8(2, 3), ...FINE, ...grid(0.0171, 70)], { alpha: f(0.3) }],
  [17, 'ms.QLinearSoftmax', [u8(2, 3), ...FINE, ...grid(1 / 256, 0)], { axis: -1, opset: 13 }],
  [17, 'ms.QLinearAveragePool', [u8(1, 2, 4, 4), ...FINE, ...grid(0.0171, 70)], { kernel_shape: [2, 3] }],
  ...[0, 1].map((channels_last) => [17, 'ms.QLinearGlobalAveragePool', [u8(1, 2, 4, 3), ...FINE, ...grid(0.0171, 70)], { channels_last }]),
  [17, 'ms.QLinearConcat', [...grid(0.31, 100), u8(2, 3), ...FINE, u8(2, 1), ...COARSE], { axis: 1 }],
  [17, 'ms.QLinearWhere', [TRUTHS, u8(4), ...FINE, u8(4), ...COARSE, ...grid(0.31, 100)]],
  ...[[], grid(0.0713, 100)].map((result) => [17, 'ms.QGemm', [u8(2, 4), ...FINE, bytes('int8', 3, 4), ...COLUMNS, typed('int32', [900, -4000, 0]), ...result], { transB: 1, alpha: f(0.7) }]),
  [17, 'ms.DynamicQuantizeMatMul', [SERIES, bytes('int8', 4, 3), ...COLUMNS, w(3)]],
  [17, 'ms.MatMulIntegerToFloat', [u8(2, 4), bytes('int8', 4, 3), FINE[0], COLUMNS[0], FINE[1], COLUMNS[1], w(3)]],
  // One step from no state, on an input that rounding leaves alone.
  [17, 'ms.DynamicQuantizeLSTM', [fed('float32', [0, 2.55, 1, 0.3], [1, 1, 4]), bytes('int8', 1, 4, 12), bytes('int8', 1, 3, 12), w(1, 24), '', '', '', '', ...grid([0.01], [0], 'int8'), ...grid([0.02], [0], 'int8')], { hidden_size: 3 }, 3],
  ...[0, 1].map((largest) => [11, 'TopK', [SERIES, int64([2])], { axis: -1, largest }, 2]),
  [11, 'TopK', [INTEGERS, int64([3])], {}, 2],
  [9, 'TopK', [IMAGE], { axis: 1, k: 3 }, 2],
  ...[11, 13].map((opset) => [opset, 'Hardmax', [SERIES], { axis: 1 }]),
  [9, 'Scatter', [[2, 3], fed('int64', [2, 0], [2, 1]), [2, 1]], { axis: 1 }],
  [16, 'ScatterElements', [[2, 3], fed('int64', [-1, 1, 0, 1], [2, 2]), [2, 2]], { reduction: 'add' }],
  ...names('linear nearest cubic').flatMap((mode, at) =>
    names('zeros border reflection').map((padding_mode, other) => [20, 'GridSample', [OPEN, ['n', 3, 4, 2]], { mode, padding_mode, align_corners: (at + other) % 2 }]),
  ),
  [20, 'GridSample', [[1, 2, 3, 4, 5], [1, 2, 3, 2, 3]]],
  ...[0, 1].map((inverse) => [17, 'DFT', [['n', 6, 3, 2], int64(8)], { inverse }]),
  [20, 'DFT', [['n', 3, 6, 1]], { onesided: 1 }],
  [17, 'STFT', [['n', 21, 1], int64(3), w(8)]],
  [17, 'STFT', [['n', 21, 1], int64(4), '', int64(6)], { onesided: 0 }],
  ...names('NegativeLogLikelihoodLoss SoftmaxCrossEntropyLoss').flatMap((op) => [
    [13, op, [[2, 4, 2], fed('int64', [3, 0, -1, 2], [2, 2]), positive(4)], { ignore_index: -1 }],
    ...names('none sum').map((reduction) => [13, op, [[2, 4], fed('int64', [3, 1])], { reduction }]),
  ]),
  ...[0, 2, 3].map((qk_matmul_output_mode) => [23, 'Attention', [[1, 2, 3, 4], [1, 2, 3, 4], [1, 2, 3, 2], [3, 5], [1, 2, 2, 4], [1, 2, 2, 2]], { qk_matmul_output_mode }, 4]),
  [24, 'Attention', [[2, 2, 3, 4], [2, 2, 5, 4], [2, 2, 5, 2], '', '', '', fed('int64', [4, 3])]],
  nBits(4, []),
  nBits(4, [bytes('uint8', 6), '', w(3)]),
  nBits(4, [positive(9)]),
  nBits(8, [bytes('uint8', 9)]),
];

function caseOf([opset, op, operands, attributes = {}, count = 1], number) {
  const [inputs, initializers, given] = [{}, {}, {}];
  const read = operands.map((operand, at) => {
    const name = `x${op === 'If' ? 1 - at : at}`;
    if (operand === '') return '';
    if (Array.isArray(operand) || operand.given) {
      inputs[name] = operand;
      given[name] =
        operand.given ??
        noise(
          operand.map((size) => SIZES[size] ?? size),
          at + 1,
        );
    } else initializers[name] = operand;
    return name;
  });
  const outputs = Array.from({ length: count }, (_, at) => `y${at}`);
  // The second operand of an If is for its branches.
  const nodes = [makeNode(op.replace('ms.', ''), op === 'If' ? read.slice(0, 1) : read, outputs, attributes)];
  if (op.startsWith('ms.')) nodes[0].domain = RUNTIME_DOMAIN;
  return { op, title: `${number}: ${op} ${opset}`, proto: modelOf({ nodes, inputs, initializers, opset }), given };
}

export const CASES = TABLE.map(caseOf);

/** Convolutions and pools. ONNX has channels first and einloom last; the transposes between are only index maps. */
import { floorDivide } from '../../../ir/derived.js';
import { formatShape, minus, plus, type Size, sameShape, times } from '../../../ir/size.js';
import { convolution } from '../../../nn/layers/linear.js';
import { checkRank, whole } from '../../../ops/arguments.js';
import { type ConvOptions, conv, convTranspose } from '../../../ops/conv.js';
import { add } from '../../../ops/elementwise.js';
import { pad } from '../../../ops/pad.js';
import { avgPool, maxPool, normPool } from '../../../ops/pool.js';
import { transpose } from '../../../ops/rearrange.js';
import { max, mean, norm } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { counts, samePadding } from '../../../ops/window.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { intsOf } from '../../nodes.js';
import { type Call, check, fixed } from '../call.js';
import {
  type AttributeValues,
  flag,
  IGNORED,
  INTS,
  int,
  type OperatorTable,
  oneOf,
  operator,
  required,
} from '../operator.js';
import { along } from './slices.js';

type AxisPadding = [before: Size, after: Size];

const SLIDING = {
  auto_pad: oneOf('NOTSET', 'VALID', 'SAME_UPPER', 'SAME_LOWER'),
  dilations: INTS,
  kernel_shape: INTS,
  pads: INTS,
  strides: INTS,
};
const CONVOLVING = { ...SLIDING, group: int(1) };
const POOLING = { ...SLIDING, kernel_shape: required(intsOf), ceil_mode: flag(0) };

type Sliding = AttributeValues<typeof SLIDING>;

const spatialAxes = ({ shape }: Traced): number[] => [...shape.keys()].slice(2);
export const channelsLast = (x: Traced): Traced => transpose(x, [0, ...spatialAxes(x), 1]);
export const channelsFirst = (x: Traced): Traced => transpose(x, [0, -1, ...spatialAxes(x).map((axis) => axis - 1)]);

/** From `[a, b, ...window]` to `[...window, b, a]`. */
const kernelOf = (weight: Traced): Traced => transpose(weight, [...spatialAxes(weight), 1, 0]);

/** Splits padding between the two ends. An odd element goes after for SAME_UPPER, and otherwise before. */
function splitPadding(total: Size, isUpper: boolean): AxisPadding {
  const less = floorDivide(total, 2);
  return isUpper ? [less, minus(total, less)] : [minus(total, less), less];
}

/** The attributes for each spatial axis, with their defaults. `padding` is what `pads` says. */
function geometry({ x, node: { opType } }: Call, window: readonly number[], settings: Sliding) {
  checkRank(opType, 'the input', x.node, 3, 5);
  const rank = x.shape.length - 2;
  const [sizes, stride, dilation] = Object.entries({
    kernel_shape: window,
    strides: settings.strides,
    dilations: settings.dilations,
  }).map(([name, list]) => counts(opType, name, list?.length ? list : 1, rank));
  const pads = counts(
    opType,
    'pads',
    settings.auto_pad === 'NOTSET' && settings.pads?.length ? settings.pads : 0,
    2 * rank,
    0,
  );
  const padding = sizes.map((_, at): AxisPadding => [pads[at], pads[at + rank]]);
  return { stride, dilation, padding, reach: sizes.map((size, at) => (size - 1) * dilation[at] + 1) };
}

/** The same, with the padding that `auto_pad` asks for. */
function sliding(call: Call, window: readonly number[], settings: Sliding): ReturnType<typeof geometry> {
  const given = geometry(call, window, settings);
  if (!settings.auto_pad.startsWith('SAME')) return given;
  const padding = given.stride.map((stride, at) => {
    const total = samePadding({ stride, reach: given.reach[at] }, call.x.shape[at + 2]);
    return splitPadding(total, settings.auto_pad === 'SAME_UPPER');
  });
  return { ...given, padding };
}

function windowOf(call: Call, { kernel_shape }: Sliding): number[] {
  const weight = call.input(1);
  checkRank(call.node.opType, 'the weight', weight.node, call.x.shape.length);
  const window = weight.shape.slice(2).map((size) => fixed(size, 'its window'));
  check(sameShape(kernel_shape ?? window, window), `Its kernel_shape is not that of ${formatShape(weight.shape)}.`);
  for (const at of [1, 2]) call.weights.mark(call.optional(at), 'weight');
  return window;
}

const biased = (call: Call, product: Traced): Traced =>
  call.has(2) ? add(product, reshape(call.input(2), product.shape.slice(-1))) : product;

const Conv = operator(CONVOLVING, (call, settings) => {
  const window = windowOf(call, settings);
  const { stride, dilation, padding } = sliding(call, window, settings);
  const options: ConvOptions = {
    ...(stride.some((step) => step > 1) && { stride }),
    ...(dilation.some((step) => step > 1) && { dilation }),
    ...(padding.flat().some(Boolean) && { padding }),
    ...(settings.group !== 1 && { groups: settings.group }),
  };
  const x = channelsLast(call.x);
  const weight = call.input(1);
  const kernel = kernelOf(weight);
  const outputs = weight.shape[0] as number;
  const product = conv(x, kernel, options);
  const output = call.weights.layer(call.node, x, {
    weight,
    key: JSON.stringify(options),
    whole: kernel,
    apply: (scope, structure) => convolution(scope, x, { ...options, window, outputs, bias: false, weight: structure }),
    finish: (own) => biased(call, own),
  });
  return channelsFirst(output ?? biased(call, product));
});

/** The whole result is cut, or extended with zeros, to the size that the attributes ask for. */
const ConvTranspose = operator({ ...CONVOLVING, output_padding: INTS, output_shape: INTS }, (call, settings) => {
  const { stride, dilation, padding } = geometry(call, windowOf(call, settings), settings);
  const { auto_pad, group: groups, output_shape: wanted } = settings;
  const outputPadding = counts('ConvTranspose', 'output_padding', settings.output_padding ?? 0, stride.length, 0);
  const sizes = wanted && counts('ConvTranspose', 'output_shape', wanted.slice(-stride.length), stride.length);
  const full = convTranspose(channelsLast(call.x), kernelOf(call.input(1)), {
    stride,
    dilation,
    groups,
    outputPadding,
  });
  const cut = stride.reduce((y, step, at) => {
    const size = sizes?.[at] ?? (auto_pad.startsWith('SAME') ? times(call.x.shape[at + 2], step) : undefined);
    const total = size && fixed(minus(y.shape[at + 1], size), 'its padding');
    if (size === undefined || total === undefined) {
      const rest = padding[at].reduce(minus, y.shape[at + 1]);
      check(typeof rest !== 'number' || rest >= 0, 'Its pads are longer than its result.');
      return along(y, at + 1, { size: rest, start: padding[at][0] });
    }
    return along(y, at + 1, { size, start: splitPadding(Math.max(total, 0), auto_pad === 'SAME_UPPER')[0] });
  }, full);
  return channelsFirst(biased(call, cut));
});

/**
 * How much longer the end of an axis must be for a last, partial window. One that would start in the padding is none.
 */
function overhang(size: Size, stride: number, reach: number, padding: AxisPadding): number {
  if (stride === 1) return 0;
  const [before, after] = padding as number[];
  // The most that any size needs gives no size a window too many.
  if (typeof size !== 'number') return Math.max(Math.min(stride - 1, reach - 1 - after), 0);
  const end = size + before;
  const start = Math.ceil((end + after - reach) / stride) * stride;
  return start < end ? start + reach - end - after : 0;
}

/** `padding` includes the `beyond` of ceil_mode, which no mean counts. */
function pooling(call: Call, settings: AttributeValues<typeof POOLING>) {
  const { stride, dilation, padding: own, reach } = sliding(call, settings.kernel_shape, settings);
  const isCeiled = settings.ceil_mode && settings.auto_pad === 'NOTSET';
  const beyond = own.map(
    (pair, at): AxisPadding => [0, isCeiled ? overhang(call.x.shape[at + 2], stride[at], reach[at], pair) : 0],
  );
  const padding = own.map(([before, after], at): AxisPadding => [before, plus(after, beyond[at][1])]);
  return { x: channelsLast(call.x), options: { stride, dilation, padding }, own, beyond };
}

const AveragePool = operator({ ...POOLING, count_include_pad: flag(0) }, (call, settings) => {
  const { x, options, own, beyond } = pooling(call, settings);
  const countIncludePad = settings.count_include_pad !== 0;
  if (!countIncludePad || !beyond.flat().some(Boolean)) {
    return channelsFirst(avgPool(x, settings.kernel_shape, { ...options, countIncludePad }));
  }
  const padded = pad(x, own, { axis: own.map((_, at) => at + 1) });
  return channelsFirst(avgPool(padded, settings.kernel_shape, { ...options, padding: beyond, countIncludePad: false }));
});

const globally = (x: Traced) => ({ axis: spatialAxes(x), keepDims: true });

export const WINDOWS: OperatorTable = {
  Conv,
  ConvTranspose,
  AveragePool,
  MaxPool: operator({ ...POOLING, storage_order: IGNORED }, (call, settings) => {
    const { x, options } = pooling(call, settings);
    return channelsFirst(maxPool(x, settings.kernel_shape, options));
  }),
  LpPool: operator({ ...POOLING, p: int(2) }, (call, settings) => {
    const { x, options } = pooling(call, settings);
    const window = settings.kernel_shape;
    const p = whole('LpPool', 'p', settings.p, 1);
    return channelsFirst(normPool(x, window, p, options));
  }),
  GlobalAveragePool: operator({}, ({ x }) => mean(x, globally(x))),
  GlobalMaxPool: operator({}, ({ x }) => max(x, globally(x))),
  GlobalLpPool: operator({ p: int(2) }, ({ x }, { p }) => norm(x, { ...globally(x), ord: p })),
};

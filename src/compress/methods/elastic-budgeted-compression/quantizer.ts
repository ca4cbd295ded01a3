/** Symmetric quantization with learned scales: simulated while training, and packed for a profile. */

import { BYTES } from '../../../base/dtype.js';
import { elementCount, type StoredTensor, type Tensor } from '../../../base/tensor.js';
import { viewed } from '../../../decompose/diagram.js';
import { integerTypeFor } from '../../../decompose/quantize.js';
import type { Layer } from '../../../nn/layer.js';
import { einsum } from '../../../ops/einsum.js';
import {
  abs,
  add,
  clamp,
  div,
  exp,
  less,
  mul,
  round,
  roundStraightThrough,
  sign,
  where,
} from '../../../ops/elementwise.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { toStored } from '../../../ops/stored.js';
import { tensor } from '../../../ops/tensor.js';
import { fused, type Value } from '../../../runtime/trace/lift.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import { CORE, factorNames } from './formats.js';

/** How all the factors of a checkpoint are quantized. */
export interface Quantization {
  /** Whether each output channel of a factor has a scale of its own. */
  readonly perChannel: boolean;
  /** Whether the outer factors take one bit more than the core. */
  readonly extraOuterBit: boolean;
}

export interface FactorQuantizer {
  /** The name of its tensor of logarithms of scales, `[width, channel]`. Channels are the factor's last axis. */
  readonly name: string;
  /** The factor's bits at each width. */
  readonly bits: readonly number[];
  readonly perChannel: boolean;
}

/** No channel starts with less than this share of the widest one's scale, so that one of zeros has room to learn. */
const MIN_SHARE = 0.01;
const MIN_PEAK = 1e-8;
export const MIN_BITS = 2;
export const MAX_BITS = 8;

const greatestInteger = (bits: number): number => 2 ** (bits - 1) - 1;

/** Singular values with a scale each would be larger than floats, so they stay floats. */
export function quantizersOf(
  layer: Layer,
  widths: readonly number[],
  quantization: Quantization,
): (FactorQuantizer | undefined)[] {
  const { perChannel, extraOuterBit } = quantization;
  return factorNames(layer).map((factor, at) => {
    if (at === CORE && perChannel && elementCount(layer.window) === 1) return undefined;
    const bits = widths.map((width) => Math.min(MAX_BITS, width + Number(extraOuterBit && at !== CORE)));
    return { name: `elastic:scales:${factor}`, bits, perChannel };
  });
}

export function storedBytes(shape: readonly number[], quantizer: FactorQuantizer | undefined, width: number): number {
  if (!quantizer) return BYTES.f32 * elementCount(shape);
  const scales = quantizer.perChannel ? shape[shape.length - 1] : 1;
  return Math.ceil(elementCount(shape) * BYTES[integerTypeFor(quantizer.bits[width])]) + BYTES.f32 * scales;
}

/** The logarithms of the scales that take this percentile of the magnitudes to the greatest integer. */
export function firstScales({ data, shape }: Tensor, { bits, perChannel }: FactorQuantizer, percentile = 100): Tensor {
  const channels = perChannel ? shape[shape.length - 1] : 1;
  const length = data.length / channels;
  const peaks = Array.from({ length: channels }, (_, channel) => {
    const magnitudes = new Float32Array(length).map((_, at) => Math.abs(data[at * channels + channel]));
    return magnitudes.sort()[Math.ceil((length * percentile) / 100) - 1];
  });
  const least = peaks.reduce((most, peak) => Math.max(most, MIN_SHARE * peak), MIN_PEAK);
  return tensor(bits.map((each) => peaks.map((peak) => Math.log(Math.max(peak, least) / greatestInteger(each)))));
}

/**
 * `scale * clamp(round(x / scale + dither), -most, most)`. Where nothing is clipped the slope is 1 for `x`, and the
 * integer less `x / scale` for the scale. Elsewhere it is 0 for `x`, and the integer for the scale.
 */
export function fakeQuantized(x: Traced, scale: Traced, most: Value, dither?: Traced): Traced {
  const steps = dither ? add(div(x, scale), dither) : div(x, scale);
  const isInside = less(abs(steps), add(most, 0.5));
  return mul(where(isInside, roundStraightThrough(steps), mul(sign(steps), most)), scale) as Traced;
}

/**
 * A factor at all its widths, weighted by `shares`: a one-hot vector, whose gradient tells which width would be
 * better.
 */
export function atWidths(
  factor: Traced,
  { bits }: FactorQuantizer,
  scales: Traced,
  shares: Traced,
  dither?: Traced,
): Traced {
  const units = factor.shape.slice(1).map(() => 1);
  const most = viewed(tensor(bits.map(greatestInteger)), [bits.length, ...units, 1]);
  const each = fakeQuantized(factor, reshape(exp(scales), [bits.length, ...units, scales.shape[1]]), most, dither);
  return einsum('w,w...->...', shares, each);
}

/** The leading part of a factor, as it is stored at one width. */
export function packed(
  factor: Tensor,
  shape: readonly number[],
  quantizer: FactorQuantizer | undefined,
  scales: Tensor,
  width: number,
): Tensor | StoredTensor {
  if (!quantizer) return slice(factor, { stop: shape });
  const bits = quantizer.bits[width];
  const first = width * scales.shape[1];
  const channels = quantizer.perChannel ? [shape[shape.length - 1]] : [];
  const scale = { data: scales.data.slice(first, first + elementCount(channels)).map(Math.exp), shape: channels };
  const [integers] = fused(`elastic integers ${shape}`, [factor, scale, greatestInteger(bits)], (x, step, most) => [
    clamp(round(div(slice(x, { stop: shape }), step)), mul(most, -1), most),
  ]);
  const blocks = quantizer.perChannel ? [...shape.slice(1).map(() => 1), ...channels] : [];
  return { ...toStored(integers, integerTypeFor(bits)), scale: viewed(scale, blocks) };
}

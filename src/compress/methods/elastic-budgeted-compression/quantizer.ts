/** Symmetric quantization with learned scales: simulated while training, and packed for a profile. */

import { BYTES } from '../../../base/dtype.js';
import { elementCount, type StoredTensor, type Tensor } from '../../../base/tensor.js';
import { fakeQuantized, greatestInteger, integersOn, integerTypeFor, packed } from '../../../decompose/grid.js';
import type { Layer } from '../../../nn/layer.js';
import { exp, mul } from '../../../ops/elementwise.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { tensor } from '../../../ops/tensor.js';
import { addAll } from '../../../ops/totals.js';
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
  return tensor(
    bits.map((each) => peaks.map((peak) => Math.log(Math.max(peak, least) / greatestInteger({ bits: each })))),
  );
}

/** The grid at one width of a factor, or of a leading part of it, with this shape. */
function gridAt<T extends Tensor | Traced>(shape: T['shape'], quantizer: FactorQuantizer, scales: T, width: number) {
  const channels = quantizer.perChannel ? (shape[shape.length - 1] as number) : 1;
  const own = exp(slice(scales as Tensor, { start: [width, 0], stop: [width + 1, channels] }));
  const scale = reshape(own, quantizer.perChannel ? [...shape.slice(1).map(() => 1), channels] : []) as T;
  return { bits: quantizer.bits[width], isSymmetric: true, scale };
}

/** A factor at all its widths, weighted by `shares`: a one-hot vector, whose gradient tells which would be better. */
export function atWidths(
  factor: Traced,
  quantizer: FactorQuantizer,
  scales: Traced,
  shares: Traced,
  dither?: Traced,
): Traced {
  const each = quantizer.bits.map((_, width) => {
    const share = reshape(slice(shares, { start: width, stop: width + 1 }), []);
    return mul(fakeQuantized(factor, gridAt(factor.shape, quantizer, scales, width), dither), share);
  });
  return addAll(each);
}

/** The leading part of a factor, as it is stored at one width. */
export function storedPart(
  factor: Tensor,
  shape: number[],
  quantizer: FactorQuantizer | undefined,
  scales: Tensor,
  width: number,
): Tensor | StoredTensor {
  const part = slice(factor, { stop: shape });
  if (!quantizer) return part;
  const grid = gridAt(shape, quantizer, scales, width);
  return packed(integersOn(part, grid), grid);
}

/** How a factor or a whole weight is kept in the file: in the weight's own type, or as 8-bit integers with scales. */

import { elementCount, type Tensor } from '../../base/tensor.js';
import { type Labels, viewed } from '../../decompose/diagram.js';
import type { Writer } from '../../onnx/export/writer.js';
import type { TensorProto } from '../../onnx/schema.js';
import { bitsOf, dataTypeOf, encodeTensor, type OnnxType, rawLength } from '../../onnx/tensors.js';
import { mul } from '../../ops/elementwise.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { FormFactors, SearchedWeight } from '../methods/search/form.js';
import { channelAxis, rounded } from '../methods/search/scales.js';

/** About the bytes of the two nodes and the tensor that scaling takes, apart from the scales. */
const SCALING_BYTES = 70;

export interface Storage {
  readonly type: OnnxType;
  readonly bits?: number;
}

/** The bytes of the numbers of a tensor. One that is so small that 8 bits would save nothing stays as it is. */
export function storedSize({ type, bits }: Storage, shape: readonly number[], channel: number | undefined) {
  const count = elementCount(shape);
  const width = bitsOf(type) / 8;
  const narrow = count + width * (channel === undefined ? 1 : shape[channel]) + SCALING_BYTES;
  const isRounded = bits !== undefined && narrow < count * width;
  return { isRounded, bytes: isRounded ? narrow : count * width };
}

type Rounding = { readonly channel?: number } | undefined;

/** For each factor that is stored in 8 bits, the axis of its scales. */
export function roundedChannels(layer: SearchedWeight & Storage, { form, factors }: FormFactors): Rounding[] {
  return factors.map(({ shape }, at) => {
    const channel = channelAxis(layer, form, at);
    return storedSize(layer, shape, channel).isRounded ? { channel } : undefined;
  });
}

/** The values that a factor has after its rounding to 8 bits, if any. */
export function asStored<T extends Tensor | Traced>(factor: T, rounding: Rounding): T {
  if (!rounding) return factor;
  const { levels, scale } = rounded(factor, rounding.channel);
  return mul(levels, scale) as T;
}

/** Drafts of a file need only its size, so all their tensors share these zeros. */
let zeros = new Uint8Array();

function tensorOf(values: Tensor | undefined, shape: readonly number[], type: OnnxType): TensorProto {
  if (values) return encodeTensor('a factor', viewed(values, shape), type);
  const draft = encodeTensor('', { data: [], shape }, type);
  const length = rawLength(draft) as number;
  if (zeros.length < length) zeros = new Uint8Array(length);
  return { ...draft, rawData: zeros.subarray(0, length) };
}

/** Stores a tensor of this shape, or zeros without `values`, and gives the name of the floats that it stands for. */
export function store(
  writer: Writer,
  storage: Storage,
  shape: readonly number[],
  channel: number | undefined,
  values?: Tensor,
): string {
  const { type } = storage;
  if (!storedSize(storage, shape, channel).isRounded) return writer.constant(tensorOf(values, shape, type));
  const { levels, scale } = values ? rounded(viewed(values, shape), channel) : { levels: undefined, scale: undefined };
  const scales = channel === undefined ? [] : shape.slice(channel).map((size, at) => (at === 0 ? size : 1));
  const floats = writer.node('Cast', [writer.constant(tensorOf(levels, shape, 'int8'))], { to: dataTypeOf(type) });
  return writer.node('Mul', [floats, writer.constant(tensorOf(scale, scales, type))]);
}

/** The same axes, but that this label has one of its own. */
export function isolating(axes: readonly Labels[], label: string): Labels[] {
  return axes.flatMap((labels) => {
    const at = labels.indexOf(label);
    return at < 0 ? [labels] : [labels.slice(0, at), [label], labels.slice(at + 1)].filter(({ length }) => length > 0);
  });
}

/**
 * Writes a stored tensor as small initializers, and nodes that expand them. The nodes are in every opset from 7 on, and
 * read only constants, so a runtime runs them once at load.
 *
 * Integers of 4 or 6 bits are packed into int8. The tensor is cut into two or four equal runs. Each but the last has a
 * row of bytes, and takes their high bits. The last run is spread over the low bits:
 *   4 bits: byte = 16 * first + (last + 8)
 */

import { BYTES, type StoredType } from '../../base/dtype.js';
import { elementCount, type StoredTensor, type Tensor, type TensorData } from '../../base/tensor.js';
import { roundedScales, scaleUnit } from '../../decompose/short-scales.js';
import { sameShape } from '../../ir/size.js';
import { cast } from '../../ops/elementwise.js';
import { bitsOf, encodeTensor, type OnnxType, rawLength } from '../tensors.js';
import type { Writer } from './writer.js';

/** A tensor, or only its shape in a draft, whose size is all that matters. */
export interface Sketch {
  readonly shape: readonly number[];
  readonly data?: TensorData;
}

/** A tensor with its numbers apart from its scales. Without a `dtype` it keeps the type that the graph reads. */
export interface Unpacked {
  readonly dtype?: StoredType;
  readonly numbers: Sketch;
  readonly scale?: Sketch;
}

/** How many rows of bytes hold one more run of integers in their low bits. */
const PACKED_ROWS: Partial<Record<StoredType, number>> = { i4: 1, i6: 3 };
const PLAIN_TYPES = { f16: 'float16', bf16: 'bfloat16', i8: 'int8', u8: 'uint8' } as const;
/** Cast reads bfloat16 from this opset on. */
const BFLOAT_OPSET = 13;
/** Fewer scales stay in f32, since the nodes that expand 16-bit ones would take more than they save. */
const MIN_SHORT_SCALES = 48;

export function unpacked(value: Tensor | StoredTensor): Unpacked {
  if (!('dtype' in value)) return { numbers: value };
  const { scale, ...numbers } = value;
  return { dtype: value.dtype, numbers: cast(numbers, 'f32'), scale };
}

/** The tensors of all drafts share these zeros. */
let zeros = new Uint8Array();

function constant(writer: Writer, { shape, data }: Sketch, type: OnnxType): string {
  if (data) return writer.constant(encodeTensor('a weight', { data, shape }, type));
  const draft = encodeTensor('', { data: [], shape }, type);
  const length = rawLength(draft) as number;
  if (zeros.length < length) zeros = new Uint8Array(length);
  return writer.constant({ ...draft, rawData: zeros.subarray(0, length) });
}

const asFloats = (writer: Writer, values: Sketch, type: OnnxType): string =>
  writer.cast(constant(writer, values, type), 'float32');

function packedRows(integers: TensorData, rows: number, length: number): Int32Array {
  const lowBits = 8 / (rows + 1);
  const offset = 2 ** (rows * lowBits - 1);
  const bytes = new Int32Array(rows * length);
  for (let at = 0; at < bytes.length; at++) {
    const last = (integers[rows * length + (at % length)] ?? 0) + offset;
    const low = (last >> (lowBits * Math.floor(at / length))) & (2 ** lowBits - 1);
    bytes[at] = ((integers[at] ?? 0) << lowBits) | low;
  }
  return bytes;
}

function writePacked(writer: Writer, { shape, data }: Sketch, rows: number, opset: number): string {
  const count = elementCount(shape);
  const length = Math.ceil(count / (rows + 1));
  const base = 2 ** (8 / (rows + 1));
  const bytes = asFloats(writer, { shape: [rows, length], data: data && packedRows(data, rows, length) }, 'int8');
  const divisor = writer.scalar(base);
  const shifted = writer.node('Div', [bytes, divisor]);
  const high = writer.node('Floor', [shifted]);
  const places = { data: Float32Array.from({ length: rows }, (_, row) => base ** (row + 1)), shape: [rows, 1] };
  const low = writer.node('Mul', [
    writer.node('Sub', [shifted, high]),
    rows > 1 ? constant(writer, places, 'float32') : divisor,
  ]);
  const summed = (): string =>
    opset < 13 ? writer.node('ReduceSum', [low], { axes: [0] }) : writer.node('ReduceSum', [low, writer.integers([0])]);
  const last = writer.node('Sub', [rows > 1 ? summed() : low, writer.scalar(base ** rows / 2)]);
  const all = writer.node('Concat', [high, last], { axis: 0 });
  const flat = (): string => writer.node('Reshape', [all, writer.integers([-1])]);
  const exact = count % (rows + 1) === 0 ? all : writer.leading(flat(), count, opset);
  return writer.node('Reshape', [exact, writer.integers(shape)]);
}

function writeNumbers(writer: Writer, dtype: StoredType, numbers: Sketch, opset: number): string {
  const rows = PACKED_ROWS[dtype];
  if (rows) return writePacked(writer, numbers, rows, opset);
  if (dtype === 'bf16' && opset < BFLOAT_OPSET) return constant(writer, numbers, 'float32');
  return asFloats(writer, numbers, PLAIN_TYPES[dtype as keyof typeof PLAIN_TYPES]);
}

/** In 16 bits where that loses nothing, which a draft takes for granted. */
function writeScales(writer: Writer, scale: Sketch): string {
  const { shape, data } = scale;
  const isExact = (values: TensorData): boolean => roundedScales(values).every((value, at) => value === values[at]);
  if (elementCount(shape) < MIN_SHORT_SCALES || (data && !isExact(data))) return constant(writer, scale, 'float32');
  const unit = data ? scaleUnit(data) : 1;
  const short = asFloats(writer, { shape, data: data?.map((value) => value / unit) }, 'float16');
  return writer.node('Mul', [short, writer.scalar(unit)]);
}

/** Shapes in which the scales broadcast: an axis with blocks becomes two. */
function broadcasting(shape: readonly number[], counts: readonly number[]): { numbers: number[]; scale: number[] } {
  const hasBlocks = (axis: number): boolean => counts[axis] > 1 && counts[axis] < shape[axis];
  const scale = counts.flatMap((count, axis) => (hasBlocks(axis) ? [count, 1] : count));
  const first = scale.findIndex((size) => size > 1);
  return {
    numbers: shape.flatMap((size, axis) => (hasBlocks(axis) ? [counts[axis], size / counts[axis]] : size)),
    scale: first < 0 ? [] : scale.slice(first),
  };
}

function writeScaled(writer: Writer, dtype: StoredType, numbers: Sketch, scale: Sketch, opset: number): string {
  const shapes = broadcasting(numbers.shape, scale.shape);
  const product = writer.node('Mul', [
    writeNumbers(writer, dtype, { ...numbers, shape: shapes.numbers }, opset),
    writeScales(writer, { ...scale, shape: shapes.scale }),
  ]);
  if (sameShape(shapes.numbers, numbers.shape)) return product;
  return writer.node('Reshape', [product, writer.integers(numbers.shape)]);
}

/** The bytes of a draft's numbers and scales alone. */
export function payloadOf({ dtype, numbers, scale }: Unpacked, type: OnnxType): number {
  const scales = scale ? elementCount(scale.shape) : 0;
  const width = dtype ? BYTES[dtype] : bitsOf(type) / 8;
  return Math.ceil(width * elementCount(numbers.shape)) + scales * BYTES[scales < MIN_SHORT_SCALES ? 'f32' : 'f16'];
}

/** Gives the name of the tensor's values, in `type`. */
export function writeUnpacked(writer: Writer, value: Unpacked, opset: number, type: OnnxType = 'float32'): string {
  const { dtype, numbers, scale } = value;
  if (!dtype) return constant(writer, numbers, type);
  const floats = scale
    ? writeScaled(writer, dtype, numbers, scale, opset)
    : writeNumbers(writer, dtype, numbers, opset);
  return type === 'float32' ? floats : writer.cast(floats, type);
}

/** Gives the name of the tensor's values, in f32. */
export const writeStored = (writer: Writer, value: StoredTensor, opset: number): string =>
  writeUnpacked(writer, unpacked(value), opset);

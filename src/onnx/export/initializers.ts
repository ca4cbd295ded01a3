/** Writes a plain tensor in the narrowest type that holds it exactly. So a file of 16-bit weights stays that small. */

import type { Tensor, TensorData } from '../../base/tensor.js';
import { encodeTensor, type OnnxType } from '../tensors.js';
import type { GraphWriter } from './graph.js';

/** A shorter tensor keeps its type, since the node that widens it would take much of what is saved. */
const MIN_NARROWED = 256;

const MAX_FLOAT16 = 65504;
const FLOAT16_STEP = 2 ** -24;
/** The bits of an f32 that each 16-bit type lacks. */
const LOST_BITS = { float16: 0x1fff, bfloat16: 0xffff };

function narrowest(data: TensorData): OnnxType | undefined {
  if (data instanceof Int32Array) return data.every((value) => Math.abs(value) < 2 ** 15) ? 'int16' : undefined;
  if (!(data instanceof Float32Array)) return undefined;
  const bits = new Int32Array(data.buffer, data.byteOffset, data.length);
  const isShort = (type: keyof typeof LOST_BITS): boolean => bits.every((word) => (word & LOST_BITS[type]) === 0);
  const isInRange = (value: number): boolean => Math.abs(value) <= MAX_FLOAT16 && value % FLOAT16_STEP === 0;
  if (isShort('float16') && data.every(isInRange)) return 'float16';
  return isShort('bfloat16') ? 'bfloat16' : undefined;
}

export function writeTensor(graph: GraphWriter, tensor: Tensor, type: OnnxType): string {
  const narrow = tensor.data.length >= MIN_NARROWED ? narrowest(tensor.data) : undefined;
  const name = graph.constant(encodeTensor('a weight', tensor, narrow ?? type));
  return narrow ? graph.cast(name, type) : name;
}

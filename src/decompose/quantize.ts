/** Rounds a weight to packed integers with scales. */

import { EinloomError } from '../base/errors.js';
import { checkChoice, checkCount, checkOptions } from '../base/options.js';
import type { StoredTensor } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { type Axes, axesOf, isList, perAxis, refuse, whole } from '../ops/arguments.js';
import { BACKEND_OPTIONS, type BackendOptions, namesBackend, onBackend } from '../runtime/eager.js';
import { gridFor, integersOn, packed } from './grid.js';
import { checkReal, type DecomposeInput, finiteValues } from './target.js';

/** The options of `quantize`. */
export interface QuantizeOptions extends BackendOptions {
  /** From 2 to 8, which is the default. They are stored in the narrowest of `i4`, `i6` and `i8` that holds them. */
  bits?: number;
  /** `minMax`, the default, takes the least scale that clips nothing. `leastSquares` seeks the least squared error. */
  method?: 'minMax' | 'leastSquares';
  /** One scale for each position along these axes. By default one scale serves the whole tensor. */
  axis?: Axes;
  /** One scale for each run of this length along the last axis, or for each block of this shape. */
  blockSize?: number | readonly number[];
}

function blockShape(shape: readonly number[], { axis, blockSize }: QuantizeOptions): number[] | undefined {
  if (axis === undefined && blockSize === undefined) return undefined;
  if (blockSize === undefined) {
    const channels = axesOf('quantize', axis as Axes, shape);
    return shape.map((size, at) => (channels.includes(at) ? 1 : size));
  }
  if (axis !== undefined) refuse('quantize', 'axis', 'left out when `blockSize` is given', axis);
  const given = isList(blockSize) ? blockSize : shape.map((_, at) => (at === shape.length - 1 ? blockSize : 1));
  const sizes = perAxis('quantize', 'blockSize', given, shape.length).map((size) =>
    whole('quantize', 'blockSize', size, 1),
  );
  if (sizes.every((size, at) => shape[at] % size === 0)) return sizes;
  throw new EinloomError('shape', `quantize: blocks of ${formatShape(sizes)} do not divide ${formatShape(shape)}.`);
}

/**
 * Stores a tensor in 2 to 8 bits an element, in a form that ops and kernels read directly.
 *
 * Each element becomes `scale * q`, with `q = clamp(round(x / scale), -2^(bits - 1), 2^(bits - 1) - 1)`. The grid has
 * no offset, so zero stays zero. The search for the scale of least squared error follows Cherniuk et al. (2023), and
 * never does worse than min-max.
 *
 * @param tensor What to round.
 * @param options The number of `bits`, and which elements share a scale.
 * @example
 * const w = quantize(randomNormal([64, 32]), { bits: 4, axis: 1 });
 * [w.dtype, w.data.byteLength]; // => ['i4', 1024]
 * matmul(ones([1, 64]), w).shape; // => [1, 32]
 */
export function quantize(tensor: DecomposeInput, options: QuantizeOptions = {}): StoredTensor {
  if (namesBackend(options)) return onBackend(options, (rest) => quantize(tensor, rest));
  checkOptions(options, ['bits', 'method', 'axis', 'blockSize', ...BACKEND_OPTIONS], 'quantize');
  const { bits = 8, method } = options;
  checkCount(bits, 2, 'bits', 8);
  checkChoice(method, ['minMax', 'leastSquares'], 'method');
  const { x, peak } = finiteValues('quantize', tensor);
  checkReal('The argument of quantize', x);
  if (!Number.isFinite(Math.fround(peak))) {
    throw new EinloomError('dtype', `quantize gives f32 values, which cannot be as large as ${peak}.`);
  }
  const grid = gridFor(x, { bits, method, block: blockShape(x.shape, options) });
  return packed(integersOn(x, grid), grid);
}

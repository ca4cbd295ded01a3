/**
 * Block-circulant and block-Toeplitz weights. The Fourier transform diagonalises a circulant block, so the layer
 * transforms each block of inputs, applies one small complex matrix at each frequency, and transforms back:
 * `y[i] = irfft(sum_j rfft(w[i, j]) * rfft(x[j]))`.
 */

import { checkCount, checkOptions } from '../../../base/options.js';
import type { Tensor } from '../../../base/tensor.js';
import { einsum } from '../../../ops/einsum.js';
import { div, maximum, mul } from '../../../ops/elementwise.js';
import { randomNormal } from '../../../ops/random.js';
import { pad } from '../../../ops/rearrange.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { ones, tensor } from '../../../ops/tensor.js';
import { hadamard, irfft, rfft } from '../../../ops/transforms.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Structure } from '../../structure.js';
import { toBlocks } from '../blocks.js';
import { type BlockGrid, type BlockProduct, blockWeight, fromBlocks, gridOf, laneProduct, perBlock } from './blocks.js';

/** The options of `blockCirculantWeight` and `blockToeplitzWeight`. */
export interface BlockCirculantOptions {
  /** The side of a block. By default, one block covers the weight. Sizes that it does not divide are padded. */
  blockSize?: number;
}

/** A block whose entries depend only on `u - v`. */
interface BlockPattern {
  readonly name: string;
  /** How many numbers a block has. */
  length(size: number): number;
  /** Which of them is at `(u, v)`, as an index expression. */
  position(size: number): string;
  /** The product with such blocks, given as `[t, i, j, length]`. */
  product(values: Traced, grid: BlockGrid): BlockProduct;
}

/** Up to a length of 2 the spectrum is real: a sum and a difference. */
function realProduct(columns: Traced, grid: BlockGrid): BlockProduct {
  const kernel = einsum('tijf->tjfi', mul(hadamard(columns), 1 / (columns.shape[3] as number)));
  return (x, options) =>
    hadamard(einsum('...fi->...if', laneProduct(einsum('...jf->...fj', hadamard(x)), kernel, grid, options)));
}

/** The product with circulant blocks, from their first columns. Each pixel is transformed once, whatever the window. */
function cyclicProduct(firstColumns: Traced, grid: BlockGrid): BlockProduct {
  const size = firstColumns.shape[3] as number;
  if (size <= 2) return realProduct(firstColumns, grid);
  const { taps, rows, columns } = grid;
  const terms = (size >> 1) + 1;
  // A complex factor is a real 2 x 2 matrix.
  const times = reshape(tensor([1, 0, 0, 1, 0, 1, -1, 0]), [2, 2, 2]);
  const matrices = einsum('tijfa,abc->tjbfic', rfft(firstColumns), times) as Traced;
  const kernel = reshape(matrices, [taps, 2 * columns, terms, 2 * rows]);
  return (x, options) => {
    const spectrum = reshape(einsum('...jfb->...fjb', rfft(x)), [...x.shape.slice(0, -2), terms, 2 * columns]);
    const y = laneProduct(spectrum, kernel, grid, options);
    return irfft(einsum('...fic->...ifc', reshape(y, [...y.shape.slice(0, -1), rows, 2])), { size });
  };
}

const CIRCULANT: BlockPattern = {
  name: 'block-circulant',
  length: (size) => size,
  position: (size) => `(u - v) % ${size}`,
  product: cyclicProduct,
};

const TOEPLITZ: BlockPattern = {
  name: 'block-Toeplitz',
  length: (size) => 2 * size - 1,
  position: (size) => `u - v + ${size - 1}`,
  // A Toeplitz block is a corner of a circulant one of twice the side.
  product(values, grid) {
    const { size } = grid;
    const product = cyclicProduct(pad(values, [[0, 1]], { axis: [-1] }), grid);
    return (x, options) =>
      slice(product(pad(x, [[0, size]], { axis: [-1] }), options), { axis: -1, start: size - 1, stop: 2 * size - 1 });
  },
};

/** The mean of the entries that share each number. Padding does not count. */
function diagonalMeans(weight: Tensor, pattern: BlockPattern, grid: BlockGrid): Tensor {
  const { size } = grid;
  const length = pattern.length(size);
  const sums = (entries: Tensor): Tensor =>
    einsum(`[t, j, i, v, u] -> [t, i, j, ${pattern.position(size)} : ${length}]`, toBlocks(entries, [size, size]));
  return reshape(div(sums(weight), maximum(sums(ones(weight.shape)), 1)), perBlock(grid, length));
}

function patterned(pattern: BlockPattern, blockSize: number | undefined, initial?: Tensor): Structure {
  const gridFor = (layer: BlockGrid['layer']): BlockGrid =>
    gridOf(layer, blockSize ?? Math.max(layer.inputs, layer.outputs));
  return {
    name: blockSize ? `${pattern.name} ${blockSize}` : pattern.name,
    create(scope, layer) {
      const grid = gridFor(layer);
      const { size, taps, rows, columns } = grid;
      const length = pattern.length(size);
      const random = (seed: number): Tensor => randomNormal(perBlock(grid, length), { seed, std: layer.std });
      const values = reshape(scope.parameter('diagonals', initial ?? random), [taps, rows, columns, length]);
      const blocks = einsum(`[t, i, j, ${pattern.position(size)}] -> [t, j, v, i, u]`, values, {
        sizes: { u: size, v: size },
      });
      return blockWeight(grid, fromBlocks(blocks, grid), pattern.product(values, grid));
    },
    project: (weight, layer) => patterned(pattern, blockSize, diagonalMeans(weight, pattern, gridFor(layer))),
  };
}

/**
 * Circulant blocks, on the channels of a convolution too: a block takes input `v` to output `u` with the weight
 * `diagonals[...window, i, j, (u - v) mod blockSize]`. It projects to the nearest such weight.
 */
export function blockCirculantWeight(options: BlockCirculantOptions = {}): Structure {
  checkOptions(options, ['blockSize'], 'blockCirculantWeight');
  checkCount(options.blockSize, 1, 'blockSize');
  return patterned(CIRCULANT, options.blockSize);
}

/**
 * As `blockCirculantWeight`, with Toeplitz blocks: the weight is `diagonals[...window, i, j, u - v + blockSize - 1]`.
 */
export function blockToeplitzWeight(options: BlockCirculantOptions = {}): Structure {
  checkOptions(options, ['blockSize'], 'blockToeplitzWeight');
  checkCount(options.blockSize, 1, 'blockSize');
  return patterned(TOEPLITZ, options.blockSize);
}

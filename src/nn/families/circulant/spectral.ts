/**
 * Block-circulant and block-Toeplitz weights. The Fourier transform diagonalizes a circulant block, so the layer
 * transforms each block of inputs, applies one small complex matrix at each frequency, and transforms back:
 * `y[i] = irfft(sum_j rfft(w[i, j]) * rfft(x[j]))`.
 */

import { checkCount, checkOptions } from '../../../base/options.js';
import type { Tensor } from '../../../base/tensor.js';
import { einsum } from '../../../ops/einsum.js';
import { div, maximum, mul } from '../../../ops/elementwise.js';
import { randomNormal } from '../../../ops/random.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import { ones } from '../../../ops/tensor.js';
import { hadamard } from '../../../ops/transforms.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Structure } from '../../structure.js';
import { toBlocks } from '../blocks.js';
import { isSmooth, Ring } from '../spectrum.js';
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

/** The product of each block's signal with its inputs. Each pixel is transformed once, whatever the window. */
function ringProduct(ring: Ring, signals: Traced, grid: BlockGrid): BlockProduct {
  const { taps, rows, columns } = grid;
  const matrices = einsum('tijfbc->tjbfic', ring.multiplier(signals));
  const terms = matrices.shape[3];
  const kernel = reshape(matrices, [taps, 2 * columns, terms, 2 * rows]);
  return (x, options) => {
    const spectrum = reshape(einsum('...jfb->...fjb', ring.forward(x)), [...x.shape.slice(0, -2), terms, 2 * columns]);
    const y = laneProduct(spectrum, kernel, grid, options);
    return ring.inverse(einsum('...fic->...ifc', reshape(y, [...y.shape.slice(0, -1), rows, 2])));
  };
}

/** The product with circulant blocks, from their first columns. */
function cyclicProduct(firstColumns: Traced, grid: BlockGrid): BlockProduct {
  const { size } = grid;
  if (size <= 2) return realProduct(firstColumns, grid);
  if (isSmooth(size)) return ringProduct(new Ring(size, 1), firstColumns, grid);
  const ring = Ring.around(size);
  return ringProduct(ring, ring.twoSided(firstColumns, firstColumns), grid);
}

/** A Toeplitz block is a corner of the product in a ring of twice the side. */
function toeplitzProduct(diagonals: Traced, grid: BlockGrid): BlockProduct {
  const ring = Ring.around(grid.size);
  const above = slice(diagonals, { axis: -1, stop: grid.size - 1 });
  const others = slice(diagonals, { axis: -1, start: grid.size - 1 });
  return ringProduct(ring, ring.twoSided(above, others), grid);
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
  product: toeplitzProduct,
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
 * A weight made of circulant blocks, on the channels of a convolution too: a block takes input `v` to output `u` with
 * the weight `diagonals[...window, i, j, (u - v) mod blockSize]`. It projects to the nearest such weight.
 *
 * @param options `blockSize` is the side of a block, and so the compression.
 * @example
 * const layer = { outputs: 64, bias: false, weight: blockCirculantWeight({ blockSize: 16 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 256
 */
export function blockCirculantWeight(options: BlockCirculantOptions = {}): Structure {
  checkOptions(options, ['blockSize'], 'blockCirculantWeight');
  checkCount(options.blockSize, 1, 'blockSize');
  return patterned(CIRCULANT, options.blockSize);
}

/**
 * A weight made of Toeplitz blocks, which are constant along each diagonal. It is as `blockCirculantWeight`, with the
 * weight `diagonals[...window, i, j, u - v + blockSize - 1]`.
 *
 * @param options `blockSize` is the side of a block.
 * @example
 * const layer = { outputs: 64, bias: false, weight: blockToeplitzWeight({ blockSize: 16 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 496
 */
export function blockToeplitzWeight(options: BlockCirculantOptions = {}): Structure {
  checkOptions(options, ['blockSize'], 'blockToeplitzWeight');
  checkCount(options.blockSize, 1, 'blockSize');
  return patterned(TOEPLITZ, options.blockSize);
}

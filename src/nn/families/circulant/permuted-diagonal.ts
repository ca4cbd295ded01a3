/** Weights whose blocks each hold one cyclically shifted diagonal (PermDNN). */

import { checkChoice, checkCount, checkOptions } from '../../../base/options.js';
import type { Tensor } from '../../../base/tensor.js';
import { einsum } from '../../../ops/einsum.js';
import { add, cast, equal, mul, square } from '../../../ops/elementwise.js';
import { tracedIdentity } from '../../../ops/identity.js';
import { gather } from '../../../ops/lookup.js';
import { randomNormal, randomUniform } from '../../../ops/random.js';
import { iota } from '../../../ops/rearrange.js';
import { argmax } from '../../../ops/reduce.js';
import { reshape } from '../../../ops/reshape.js';
import { arange } from '../../../ops/tensor.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { Structure, Weight } from '../../structure.js';
import { toBlocks } from '../blocks.js';
import { type BlockGrid, type BlockProduct, blockWeight, fromBlocks, gridOf, laneProduct, perBlock } from './blocks.js';

/** The options of `permutedDiagonalWeight`. */
export interface PermutedDiagonalOptions {
  /** The side of a block, and so the compression. Sizes that it does not divide are padded. */
  blockSize: number;
  /**
   * The shift of each block. `'natural'`, the default and the quickest, counts up from block to block. `'best'` keeps
   * the strongest diagonal of each block when projecting, and is otherwise `'random'`.
   */
  offsets?: 'natural' | 'random' | 'best';
}

/** With natural offsets, the layer is `size` dense ones between two fixed permutations. */
function naturalWeight(values: Traced, grid: BlockGrid): Weight {
  const { size, rows, columns } = grid;
  const shift = `[(u + ${columns}*i + j) % ${size}, v]`;
  const kernel = einsum(`[t, i, j, (z - ${columns}*i) % ${size}] -> [t, j, z, i]`, values, { sizes: { z: size } });
  const product: BlockProduct = (x, options) => {
    const leading = (count: number): string => Array.from({ length: count }, (_, at) => `n${at}, `).join('');
    const n = leading(x.shape.length - 2);
    const lanes = einsum(`[${n}j, (z + j) % ${size}] -> [${n}z, j]`, x, { sizes: { z: size } });
    const y = laneProduct(lanes, kernel, grid, options);
    return einsum(`[${n}(u + ${columns}*i) % ${size}, i] -> [${n}i, u]`, y, { sizes: { u: size, i: rows } });
  };
  const blocks = einsum(`[t, i, j, u], ${shift} -> [t, j, v, i, u]`, values, tracedIdentity(size));
  return blockWeight(grid, fromBlocks(blocks, grid), product);
}

/** With any other offsets, each output looks up its own inputs. */
function gatheredWeight(values: Traced, offsets: Traced, grid: BlockGrid): Weight {
  const { size, taps, rows, columns } = grid;
  const rotations = einsum(`[(k + u) % ${size}] -> [k, u]`, iota(size), { sizes: { k: size, u: size } });
  const places = einsum('iju->iuj', gather(rotations, offsets));
  const ids = cast(reshape(add(places, mul(iota(columns), size)), [rows * size, columns]), 'i32');
  const kernel = reshape(einsum('tiju->tjiu', values), [taps, columns, rows * size, 1]);
  const product: BlockProduct = (x, options) => {
    const read = gather(reshape(x, [...x.shape.slice(0, -2), columns * size]), ids, { axis: -1 });
    const y = laneProduct(read, kernel, grid, options);
    return reshape(y, [...y.shape.slice(0, -2), rows, size]);
  };
  const mask = equal(reshape(places, [rows, size, columns, 1]), iota(size));
  return blockWeight(grid, fromBlocks(einsum('tiju,iujv->tjviu', values, mask), grid), product);
}

const randomOffsets = ({ rows, columns, size }: BlockGrid, seed: number): Tensor =>
  randomUniform([rows, columns], { seed, high: size, dtype: 'i32' });

function naturalOffsets({ rows, columns, size }: BlockGrid): Tensor {
  return { data: Int32Array.from({ length: rows * columns }, (_, at) => at % size), shape: [rows, columns] };
}

interface Diagonals {
  readonly values: Tensor;
  readonly offsets: Tensor;
}

function nearest(weight: Tensor, grid: BlockGrid, choice: PermutedDiagonalOptions['offsets'], seed: number): Diagonals {
  const { size, rows, columns } = grid;
  const blocks = toBlocks(weight, [size, size]);
  const diagonals = einsum(`[t, j, i, (u + k) % ${size}, u] -> [t, i, j, k, u]`, blocks, { sizes: { k: size } });
  const strongest = (): Tensor => argmax(einsum('tijku->ijk', square(diagonals)), { axis: -1 });
  const offsets =
    choice === 'best' ? strongest() : choice === 'random' ? randomOffsets(grid, seed) : naturalOffsets(grid);
  const chosen = equal(reshape(offsets, [rows, columns, 1]), arange(size));
  return { values: reshape(einsum('tijku,ijk->tiju', diagonals, chosen), perBlock(grid, size)), offsets };
}

function permutedDiagonal(blockSize: number, choice: PermutedDiagonalOptions['offsets'], start?: Diagonals): Structure {
  return {
    name: `permuted diagonal ${blockSize}`,
    create(scope, layer) {
      const grid = gridOf(layer, blockSize);
      // Only one entry in `blockSize` is not zero.
      const random = (seed: number): Tensor =>
        randomNormal(perBlock(grid, blockSize), { seed, std: layer.std * Math.sqrt(blockSize) });
      const shape = [grid.taps, grid.rows, grid.columns, blockSize];
      const values = reshape(scope.parameter('diagonals', start?.values ?? random), shape);
      if (choice === 'natural') return naturalWeight(values, grid);
      const offsets = scope.parameter('offsets', start?.offsets ?? ((seed) => randomOffsets(grid, seed)));
      return gatheredWeight(values, offsets, grid);
    },
    project: (weight, layer, { seed = 0 }) =>
      permutedDiagonal(blockSize, choice, nearest(weight, gridOf(layer, blockSize), choice, seed)),
  };
}

/**
 * A sparse weight with one shifted diagonal in each block, on the channels of a convolution too: output `u` of a block
 * reads only its input `(u + offset) mod blockSize`, with the weight `diagonals[...window, i, j, u]`. Projection keeps
 * those entries.
 *
 * @param options The side of a block, and how the shifts are chosen.
 * @example
 * const layer = { outputs: 64, bias: false, weight: permutedDiagonalWeight({ blockSize: 8 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 512
 */
export function permutedDiagonalWeight(options: PermutedDiagonalOptions): Structure {
  checkOptions(options, ['blockSize', 'offsets'], 'permutedDiagonalWeight');
  checkCount(options.blockSize ?? null, 1, 'blockSize');
  checkChoice(options.offsets, ['natural', 'random', 'best'], 'offsets');
  return permutedDiagonal(options.blockSize, options.offsets ?? 'natural');
}

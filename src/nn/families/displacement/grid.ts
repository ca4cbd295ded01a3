/** A weight as a grid of square blocks, each the sum over `s` of `K(A, output[s]) K(C, input[s])ᵀ`. */

import { elementCount } from '../../../base/tensor.js';
import { product } from '../../../ir/size.js';
import { einsum } from '../../../ops/einsum.js';
import { tracedIdentity } from '../../../ops/identity.js';
import { reshape } from '../../../ops/reshape.js';
import { slice } from '../../../ops/slice.js';
import type { Traced } from '../../../runtime/trace/traced.js';
import type { WeightInfo } from '../../layer.js';
import type { Weight } from '../../structure.js';
import { blockCounts } from '../blocks.js';
import { combineColumns, paddedTo } from './krylov.js';
import { bandedBlocks } from './tridiagonal.js';
import { type BlockSide, type SparseSide, sparseBlocks } from './whole.js';

/** `p` by `q` blocks of size `n`, which cover `inputs` by `outputs`. A convolution's inputs count its window. */
export interface DisplacementGrid {
  readonly inputs: number;
  readonly outputs: number;
  readonly n: number;
  readonly p: number;
  readonly q: number;
}

/** One of something for each side of a block. */
export interface Sides<T> {
  readonly input: T;
  readonly output: T;
}

/** Without a `blockSize`, one block covers the weight. */
export function gridOf({ shape, outputs }: WeightInfo, blockSize = Number.POSITIVE_INFINITY): DisplacementGrid {
  const inputs = elementCount(shape.slice(0, -1));
  const n = Math.min(blockSize, Math.max(inputs, outputs));
  const [p, q] = blockCounts([inputs, outputs], [n, n]);
  return { inputs, outputs, n, p, q };
}

/** Up to this rank, forming each generator's Krylov matrix is cheaper than doubling a band. */
const MAX_KRYLOV_RANK = 4;

/** `[g, j, i]`: the entries of each block, of which those outside the weight may be missing. */
function blocksOf({ input, output }: Sides<BlockSide>, { inputs, outputs, n, p, q }: DisplacementGrid): Traced {
  if (input.sparse && output.sparse) {
    const [first, second] = [input, output] as SparseSide[];
    return sparseBlocks(first, second, Math.min(inputs, n), Math.min(outputs, n));
  }
  if (input.banded && output.banded && (input.banded.generators.shape[1] as number) > MAX_KRYLOV_RANK)
    return bandedBlocks(input.banded, output.banded);
  const identities = einsum('[j, i] -> [j, g, i]', tracedIdentity(n), { sizes: { g: p * q } });
  return einsum('jgi->gji', combineColumns(output.krylov, input.krylov(identities)));
}

/** The weight with these sides. */
export function weightOf(
  sides: Sides<BlockSide>,
  grid: DisplacementGrid,
  shape: readonly number[],
): Weight & { whole: Traced } {
  const { inputs, outputs, n, p, q } = grid;
  const multiply = (x: Traced): Traced => {
    const batch = x.shape.slice(0, -1);
    const rows = paddedTo(reshape(x, [product(batch), inputs]), p * n);
    const u = einsum('[b, (p i)] -> [b, (p q), i]', rows, { sizes: { p, q } });
    const products = combineColumns(sides.output.krylov, sides.input.krylov(u));
    const y = einsum('[b, (p q), i] -> [b, (q i)]', products, { sizes: { p } });
    return reshape(slice(y, { axis: -1, stop: outputs }), [...batch, outputs]);
  };
  const placed = `[(p q), j, i] -> [${n}*p + j : ${inputs}, ${n}*q + i : ${outputs}]`;
  const matrix = einsum(placed, blocksOf(sides, grid), { sizes: { p } });
  return { whole: reshape(matrix, shape), multiply };
}

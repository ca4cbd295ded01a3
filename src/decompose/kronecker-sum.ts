import { refuse } from '../ops/arguments.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { modesOf } from './diagram.js';
import type { Factorized } from './factorized.js';
import { fitPair } from './low-rank.js';
import { CONSTRAINT_OPTIONS, checkDecomposeOptions } from './options.js';
import { type SplitOptions, splitShape } from './split.js';
import { type DecomposeInput, targetOf } from './target.js';

/**
 * Approximates a tensor by the nearest sum of Kronecker products, `X = sum_r kron(A[r], B[r])`, by the SVD of the
 * rearranged tensor (Van Loan and Pitsianis, 1993).
 *
 * @param tensor What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. `split` gives each axis as
 *   `[size in A, size in B]`, and is balanced by default.
 * @example
 * const x = kron(randomNormal([4, 4], { seed: 1 }), randomNormal([4, 4], { seed: 2 }));
 * (await kroneckerSum(x, { tolerance: 0.001 })).parameters; // => 32
 */
export async function kroneckerSum(tensor: DecomposeInput, options: SplitOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => kroneckerSum(tensor, rest));
  checkDecomposeOptions('kroneckerSum', options, ['split', ...CONSTRAINT_OPTIONS]);
  const target = targetOf('kroneckerSum', tensor, 1, options.mask);
  const parts = splitShape('kroneckerSum', target.x.shape, options.split ?? 2);
  if (parts.some(({ length }) => length !== 2))
    refuse('kroneckerSum', 'split', 'two parts for each axis', options.split);
  const modes = modesOf(parts);
  const inputs = [0, 1].map((part) => ['r', ...modes.output.map((labels) => labels[part])]);
  return fitPair(target, { ...modes, format: 'kroneckerSum', inputs, bonds: ['r'] }, options);
}

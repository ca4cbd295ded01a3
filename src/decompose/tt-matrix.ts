import { EinloomError } from '../base/errors.js';
import { elementCount } from '../base/tensor.js';
import { formatShape } from '../ir/size.js';
import { refuse } from '../ops/arguments.js';
import { namesBackend, onBackend } from '../runtime/eager.js';
import { modesOf } from './diagram.js';
import type { Factorized } from './factorized.js';
import { CONSTRAINT_OPTIONS, checkDecomposeOptions } from './options.js';
import { type SplitOptions, splitShape } from './split.js';
import { type DecomposeInput, targetOf } from './target.js';
import { fitTrain, trainDiagram } from './tt.js';

/** By default a core holds about this many pairs of a row and a column. */
const SITE_SIZE = 64;

/**
 * Approximates a matrix by a chain of small cores, each with a part of the rows and a part of the columns.
 *
 * This is the TT-matrix, or matrix product operator, `X[(i1 i2), (j1 j2)] = G1[:, i1, j1, :] G2[:, i2, j2, :]`, by
 * TT-SVD (Oseledets, 2010; Novikov et al., 2015), with cores `[r, rows, columns, r']`.
 *
 * @param matrix What to approximate.
 * @param options One of `rank`, `tolerance` and `ratio`, which sets the size of the factors. `split` is the number of
 *   cores, or `[sizes of the rows' parts, sizes of the columns' parts]`. By default the parts are near 8.
 * @example
 * const w = await ttMatrix(randomNormal([64, 64]), { rank: 4 });
 * w.factors.map(({ shape }) => shape); // => [[1, 8, 8, 4], [4, 8, 8, 1]]
 */
export async function ttMatrix(matrix: DecomposeInput, options: SplitOptions): Promise<Factorized> {
  if (namesBackend(options)) return onBackend(options, (rest) => ttMatrix(matrix, rest));
  checkDecomposeOptions('ttMatrix', options, ['split', ...CONSTRAINT_OPTIONS]);
  const target = targetOf('ttMatrix', matrix, 0, options.mask);
  const { shape } = target;
  if (shape.length !== 2) {
    throw new EinloomError('shape', `ttMatrix needs a matrix, but was given shape ${formatShape(shape)}.`);
  }
  const { split = Math.max(2, Math.round(Math.log(elementCount(shape)) / Math.log(SITE_SIZE))) } = options;
  const modes = modesOf(splitShape('ttMatrix', shape, split));
  const [rows, columns] = modes.output;
  if (rows.length !== columns.length) refuse('ttMatrix', 'split', 'as many parts for rows as for columns', split);
  const sites = rows.map((row, at) => [row, columns[at]]);
  return fitTrain(target, trainDiagram('ttMatrix', modes, sites), options);
}

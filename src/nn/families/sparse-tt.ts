/** A coarse tensor train plus a sparse part of its error (Saten; Solgi et al., 2025). */

import { EinloomError } from '../../base/errors.js';
import { asTensor, type TensorLike } from '../../base/foreign.js';
import { checkChoice, checkCount, checkOptions } from '../../base/options.js';
import { checkTensor, type Tensor } from '../../base/tensor.js';
import { checkDecomposeOptions } from '../../decompose/options.js';
import { commonRanks } from '../../decompose/ranks.js';
import { type SplitOptions, splitShape } from '../../decompose/split.js';
import { tt } from '../../decompose/tt.js';
import { formatShape } from '../../ir/size.js';
import { isList, refuse, whole } from '../../ops/arguments.js';
import { add, sub } from '../../ops/elementwise.js';
import { matmul } from '../../ops/products.js';
import { randomUniform } from '../../ops/random.js';
import { zeros } from '../../ops/tensor.js';
import type { Traced } from '../../runtime/trace/traced.js';
import type { WeightInfo } from '../layer.js';
import type { Scope } from '../scope.js';
import type { Structure, Weight } from '../structure.js';
import { declareTerm, keptCount, type Mask, masked, type SparsePart, type WeightTerm } from './sparse-tt/residual.js';
import { diagramOf, type Parts, randomCores, trainMatrix, trainRows } from './sparse-tt/train.js';

/** Give exactly one of `rank`, `tolerance` and `ratio`. */
export interface SparseTtOptions {
  /** Of the train: one number for all bonds, or a list. Ranks that the shape cannot use are lowered. */
  rank?: number | readonly number[];
  /** The relative error of the train alone. It needs a weight to project. */
  tolerance?: number;
  /** How many times fewer values the cores and the sparse part have than a dense weight. Bonds get one rank. */
  ratio?: number;
  /** How many parts the inputs and the outputs are each cut into, 3 by default, or the sizes of those parts. */
  split?: SplitOptions['split'];
  /**
   * What is kept of the train's error: its largest entries (the default), the two largest of each four inputs, or
   * whole rows. Giving `rows` implies the last.
   */
  mask?: 'unstructured' | '2:4' | 'rows';
  /** The share of entries that the unstructured mask keeps: 0.05 by default, and 0 for a plain train. */
  density?: number;
  /** The rows to keep, such as those of `frequentTokens`. */
  rows?: readonly number[];
}

const CALLER = 'sparseTtWeight';
const DEFAULT_DENSITY = 0.05;

function maskOf({ rows, density, mask: kind = rows ? 'rows' : 'unstructured' }: SparseTtOptions): Mask {
  checkChoice(kind, ['unstructured', '2:4', 'rows'], 'mask');
  if (kind !== 'unstructured' && density !== undefined) refuse(CALLER, 'density', `left out with '${kind}'`, density);
  if (kind !== 'rows' && rows !== undefined) refuse(CALLER, 'mask', "'rows' when `rows` is given", kind);
  if (kind === '2:4') return { kind };
  if (kind === 'rows') {
    if (!isList(rows)) return refuse(CALLER, 'rows', 'a list of row numbers', rows);
    return { kind, rows: [...new Set(Array.from(rows, (row) => whole(CALLER, 'rows', row, 0)))] };
  }
  const share = density === undefined ? DEFAULT_DENSITY : density;
  if (typeof share === 'number' && share >= 0 && share <= 1) return { kind, density: share };
  return refuse(CALLER, 'density', 'a number from 0 to 1', density);
}

/** Checks that the options suit a layer, and gives its parts and its rank, unless a tolerance is to choose that. */
function layoutOf(layer: WeightInfo, mask: Mask, { split = 3, rank, ratio }: SparseTtOptions) {
  const { kind, shape, inputs, outputs } = layer;
  const label = `'${layer.name}'`;
  const fail = (problem: string): never => {
    throw new EinloomError('shape', `${label} has a weight of shape ${formatShape(shape)}, but ${problem}.`);
  };
  if (kind === 'conv') fail(`${CALLER} is for dense and embedding layers`);
  const outside = mask.kind === 'rows' ? mask.rows.find((row) => row >= inputs) : undefined;
  if (outside !== undefined) fail(`\`rows\` holds ${outside}`);
  const size = inputs * outputs;
  const kept = keptCount(mask, layer);
  const parts = splitShape(label, shape, split);
  const least = parts.flat().reduce((total, part) => total + part, kept);
  if (ratio && size / ratio < least)
    fail(`a ratio of ${ratio} leaves no room for ${kept} sparse values and ${least - kept} in cores of rank 1`);
  return { parts, rank: ratio ? commonRanks(diagramOf(parts), size / ratio - kept) : rank };
}

function declare(
  scope: Scope,
  layer: WeightInfo,
  parts: Parts,
  start: readonly Tensor[],
  sparseParts: SparsePart[],
): Weight {
  const cores = start.map((core, at) => scope.parameter(`core${at}`, core));
  const matrix = trainMatrix(cores, parts, layer.shape);
  const train: WeightTerm = {
    whole: matrix.toTensor(),
    multiply: (x) => matmul(x, matrix),
    lookUp: (ids) => trainRows(cores, parts, layer, ids),
  };
  const terms = [train, ...sparseParts.map((sparse) => declareTerm(scope, sparse, layer))];
  const total = (part: (term: WeightTerm) => Traced): Traced => terms.map(part).reduce((a, b) => add(a, b));
  return {
    whole: total((term) => term.whole),
    multiply: (x) => total((term) => term.multiply(x)),
    lookUp: (ids) => total((term) => term.lookUp(ids)),
  };
}

/**
 * A tensor train plus a sparse matrix, for dense and embedding layers. Each core has one part of the inputs or of the
 * outputs, which are padded if they do not split evenly. Projection is TT-SVD, after which the mask picks from the
 * error and stays fixed. Without projection, the sparse values start as zeros, at random places unless `rows` says.
 *
 * @param options One of `rank`, `tolerance` and `ratio`, and which entries the sparse part keeps.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const small = await restructure(model, { fc: sparseTtWeight({ ratio: 4, density: 0.05 }) });
 * small.count().parameters < 1100; // => true
 */
export function sparseTtWeight(options: SparseTtOptions): Structure {
  checkOptions(options, ['rank', 'tolerance', 'ratio', 'split', 'mask', 'density', 'rows'], CALLER);
  const { tolerance, ratio } = options;
  checkDecomposeOptions(CALLER, { rank: options.rank, tolerance, ratio }, []);
  const mask = maskOf(options);
  const name = mask.kind === 'unstructured' && mask.density === 0 ? 'TT' : `sparse TT (${mask.kind})`;

  const create: Structure['create'] = (scope, layer) => {
    const { parts, rank } = layoutOf(layer, mask, options);
    if (rank === undefined || typeof rank === 'string') {
      const advice = 'Give `ratio` or numbers for `rank`, or project it with restructure.';
      throw new EinloomError('argument', `'${scope.name}' has no weight yet to choose its ranks by. ${advice}`);
    }
    // Whole rows need no scores, which for an embedding would be many.
    const scores =
      mask.kind === 'rows' ? zeros(layer.shape) : randomUniform(layer.shape, { seed: scope.seedOf('mask') });
    const sparseParts = masked(scores, mask, layer).map((sparse) => ({
      ...sparse,
      values: zeros(sparse.values.shape),
    }));
    return declare(scope, layer, parts, randomCores(scope, parts, rank, layer.std), sparseParts);
  };

  const project: Structure['project'] = async (weight, layer, { signal }) => {
    const { parts, rank } = layoutOf(layer, mask, options);
    const train = await tt(weight, { rank, tolerance, split: parts, signal });
    const sparseParts = masked(sub(weight, train.toTensor()), mask, layer);
    return { name, create: (scope) => declare(scope, layer, parts, train.factors, sparseParts), project };
  };
  return { name, create, check: (layer) => void layoutOf(layer, mask, options), project };
}

/**
 * The most frequent tokens of a text, for the `rows` of `sparseTtWeight`. Lower ids win ties.
 *
 * @param ids Token ids, as i32.
 * @param count How many to give, if so many occur.
 * @example
 * frequentTokens(tensor([5, 2, 5, 9, 2, 5], { dtype: 'i32' }), 2); // => [5, 2]
 */
export function frequentTokens(ids: TensorLike, count: number): number[] {
  const plain = asTensor(ids, 'The ids of frequentTokens');
  const dtype = checkTensor(plain, 'The ids of frequentTokens');
  if (dtype !== 'i32') throw new EinloomError('dtype', `frequentTokens: the ids must be i32, but are ${dtype}.`);
  checkCount(count ?? null, 0, 'count');
  const counts = new Map<number, number>();
  for (const id of plain.data) counts.set(id, (counts.get(id) ?? 0) + 1);
  const ranked = [...counts].sort(([a, countOfA], [b, countOfB]) => countOfB - countOfA || a - b);
  return ranked.slice(0, count).map(([id]) => id);
}

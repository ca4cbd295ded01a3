/**
 * Weights of low displacement rank (Thomas et al., 2018): `M = sum over k of A^k Gᵀ H (Cᵀ)^k`, with `y = M x`. The
 * generators `G` and `H` are the parameters `outputGenerators` and `inputGenerators`, `[blocks, rank, n]`. The
 * operators `A` and `C`, where they are parameters, are `outputOperator` and `inputOperator`.
 */
import { checkCount, checkFlag, checkOptions } from '../../base/options.js';
import type { Tensor } from '../../base/tensor.js';
import { einsum } from '../../ops/einsum.js';
import { randomNormal } from '../../ops/random.js';
import type { Structure } from '../structure.js';
import {
  type DisplacementClass,
  HANKEL_LIKE,
  subdiagonal,
  TOEPLITZ_LIKE,
  TRIDIAGONAL,
  vandermondeLike,
} from './displacement/classes.js';
import { type DisplacementGrid, gridOf, type Sides, weightOf } from './displacement/grid.js';
import { projectedGenerators } from './displacement/project.js';
import type { BlockSide } from './displacement/whole.js';

/** The options of the weights of low displacement rank. */
export interface DisplacementOptions {
  /** The number of pairs of generators in each block. */
  rank: number;
  /** Makes the weight a grid of square blocks. By default it is cut from one square. */
  blockSize?: number;
}

/** The options of `subdiagonalDisplacementWeight`. */
export interface SubdiagonalOptions extends DisplacementOptions {
  /** Takes `O(rank n log n)`, but gives NaN once the running products of an operator span more than 10,000 to 1. */
  shortcut?: boolean;
}

/** The options of `vandermondeLikeWeight`. */
export interface VandermondeOptions extends DisplacementOptions {
  /** Keeps the diagonal from training. True by default. */
  frozen?: boolean;
}

function checkArguments(options: DisplacementOptions, caller: string, flag?: string): void {
  checkOptions(options, ['rank', 'blockSize', ...(flag ? [flag] : [])], caller);
  checkCount(options.rank ?? null, 1, 'rank');
  checkCount(options.blockSize, 1, 'blockSize');
  if (flag) checkFlag(Reflect.get(options, flag), flag);
}

/** An entry of the weight sums a product of two generators' entries for each rank and each power that reaches it. */
function generatorSpread(
  { input, output }: DisplacementClass,
  { inputs, outputs, n }: DisplacementGrid,
  rank: number,
  std: number,
): number {
  const terms = einsum('k,k->', input.energy(inputs, n), output.energy(outputs, n)).data[0];
  return (std ** 2 / (rank * terms)) ** 0.25;
}

function displacementWeight(
  family: DisplacementClass,
  { rank, blockSize }: DisplacementOptions,
  initial?: Sides<Tensor>,
): Structure {
  return {
    name: `${family.name}, rank ${rank}`,
    create(scope, layer) {
      const grid = gridOf(layer, blockSize);
      const shape = [grid.p * grid.q, rank, grid.n];
      const std = generatorSpread(family, grid, rank, layer.std);
      const sideOf = (side: keyof Sides<Tensor>): BlockSide =>
        family[side].side(
          scope.parameter(`${side}Generators`, initial?.[side] ?? ((seed) => randomNormal(shape, { seed, std }))),
          (value, frozen) => scope.parameter(`${side}Operator`, value, { frozen }),
          grid,
        );
      return weightOf({ input: sideOf('input'), output: sideOf('output') }, grid, layer.shape);
    },
    async project(weight, layer, options) {
      const generators = await projectedGenerators(weight, family, gridOf(layer, blockSize), rank, options);
      return displacementWeight(family, { rank, blockSize }, generators);
    },
  };
}

/**
 * A weight of low displacement rank whose two operators are learned shifts (LDR-SD):
 * `(A v)[i] = a[i] v[(i - 1) mod n]`, each `[blocks, n]`. It is applied in `O(rank n log² n)`.
 *
 * @param options The `rank`, and the side of a block.
 * @example
 * const layer = { outputs: 64, bias: false, weight: subdiagonalDisplacementWeight({ rank: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 384
 */
export function subdiagonalDisplacementWeight(options: SubdiagonalOptions): Structure {
  checkArguments(options, 'subdiagonalDisplacementWeight', 'shortcut');
  return displacementWeight(subdiagonal(options.shortcut ?? false), options);
}

/**
 * A weight of low displacement rank whose two operators are learned cyclic tridiagonal matrices (LDR-TD), each
 * `[blocks, n, 3]`: below, on and above the diagonal.
 *
 * @param options The `rank`, and the side of a block.
 * @example
 * const layer = { outputs: 64, bias: false, weight: tridiagonalDisplacementWeight({ rank: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 640
 */
export function tridiagonalDisplacementWeight(options: DisplacementOptions): Structure {
  checkArguments(options, 'tridiagonalDisplacementWeight');
  return displacementWeight(TRIDIAGONAL, options);
}

/**
 * A weight that is a sum of `rank` products of a circulant and a skew-circulant matrix. Rank 2 holds every Toeplitz
 * matrix.
 *
 * @param options The `rank`, and the side of a block.
 * @example
 * const layer = { outputs: 64, bias: false, weight: toeplitzLikeWeight({ rank: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 256
 */
export function toeplitzLikeWeight(options: DisplacementOptions): Structure {
  checkArguments(options, 'toeplitzLikeWeight');
  return displacementWeight(TOEPLITZ_LIKE, options);
}

/**
 * As `toeplitzLikeWeight`, with the outputs of each block reversed. Rank 2 holds every Hankel matrix.
 *
 * @param options The `rank`, and the side of a block.
 * @example
 * const layer = { outputs: 64, bias: false, weight: hankelLikeWeight({ rank: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 256
 */
export function hankelLikeWeight(options: DisplacementOptions): Structure {
  checkArguments(options, 'hankelLikeWeight');
  return displacementWeight(HANKEL_LIKE, options);
}

/**
 * A weight of low displacement rank with one diagonal operator and one shift, as a Vandermonde matrix has. The
 * diagonal, `[blocks, n]`, starts at Chebyshev's nodes.
 *
 * @param options The `rank`, the side of a block, and whether the diagonal trains.
 * @example
 * const layer = { outputs: 64, bias: false, weight: vandermondeLikeWeight({ rank: 2 }) };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, layer) }), { inputs: { x: [1, 64] } });
 * model.count().parameters; // => 256
 */
export function vandermondeLikeWeight(options: VandermondeOptions): Structure {
  checkArguments(options, 'vandermondeLikeWeight', 'frozen');
  return displacementWeight(vandermondeLike(options.frozen ?? true), options);
}

/** The families that can make a model smaller, each with one *setting* that decides its size: a rank, a block size or a ratio. */

import { EinloomError } from '../../base/errors.js';
import { elementCount } from '../../base/tensor.js';
import type { LayerKind, WeightInfo } from '../layer.js';
import type { Model } from '../model.js';
import { type Parameter, Registry, Scope } from '../scope.js';
import type { ProjectOptions, Structure } from '../structure.js';
import {
  binaryEmbeddingWeight,
  blockCirculantWeight,
  blockToeplitzWeight,
  permutedDiagonalWeight,
} from './circulant.js';
import { blockLowRankWeight, crossLayerTuckerWeight, fitCrossLayerTucker } from './cross-layer-tucker.js';
import {
  type DisplacementOptions,
  hankelLikeWeight,
  subdiagonalDisplacementWeight,
  toeplitzLikeWeight,
  tridiagonalDisplacementWeight,
  vandermondeLikeWeight,
} from './displacement.js';
import { fastfoodWeight } from './fastfood.js';
import { sparseTtWeight } from './sparse-tt.js';
import {
  cpConvWeight,
  type RankOptions,
  reshapedCpWeight,
  reshapedTtWeight,
  reshapedTuckerWeight,
  tuckerConvWeight,
} from './tensorial.js';
import { ttConvWeight } from './tt-convolution.js';

/** A family of structured layers that can make a trained model smaller. */
export type FamilyName =
  | 'block-circulant'
  | 'block-toeplitz'
  | 'permuted-diagonal'
  | 'fastfood'
  | 'toeplitz-like'
  | 'hankel-like'
  | 'vandermonde-like'
  | 'subdiagonal-displacement'
  | 'tridiagonal-displacement'
  | 'reshaped-cp'
  | 'reshaped-tucker'
  | 'reshaped-tt'
  | 'cp-convolution'
  | 'tucker-convolution'
  | 'tt-convolution'
  | 'sparse-augmented-tt'
  | 'block-low-rank'
  | 'cross-layer-tucker'
  | 'binary-embedding';

export interface SizedFamily {
  readonly kinds: readonly LayerKind[];
  /** Of layers that share factors, `layer` is the largest. */
  at(setting: number, layer: WeightInfo): Structure;
  /** The highest setting. By default the settings end where a weight is no smaller than a whole one. */
  most?(layer: WeightInfo): number;
  /** Whether a trained weight gives it no start, or one that the other layers cannot read. */
  readonly needsTraining?: boolean;
  /** For a family whose layers share factors, and so one setting. `lead` is the largest of them. */
  readonly sharing?: {
    admits(layer: WeightInfo, lead: WeightInfo): boolean;
    fit(model: Model, layers: readonly WeightInfo[], setting: number, options: ProjectOptions): Promise<Structures>;
  };
}

export type Structures = Record<string, Structure>;

/** Each setting is about this many times the last. */
const STEP = 1.1;
/** The sides of blocks. The algorithm of a tridiagonal operator is quadratic in the side. */
const MAX_SIDE = 512;
const MAX_TRIDIAGONAL_SIDE = 64;
/** The share of a sparse-augmented train's values that are in the sparse part. */
const SPARSE_SHARE = 1 / 4;

const MAPS = ['dense', 'conv'] as const;
const ALL = [...MAPS, 'embedding'] as const;

const shortSide = ({ inputs, outputs }: WeightInfo): number => Math.min(inputs, outputs);

/** Of square blocks that need no padding along the weight's shorter side. A convolution's inputs count its window. */
const squareSide = ({ shape, outputs }: WeightInfo, most = MAX_SIDE): number =>
  Math.min(elementCount(shape) / outputs, outputs, most);

const byRank = (family: (options: RankOptions) => Structure, kinds: SizedFamily['kinds']): SizedFamily => ({
  kinds,
  at: (rank) => family({ rank }),
});

const byBlock = (family: (options: { blockSize: number }) => Structure): SizedFamily => ({
  kinds: MAPS,
  at: (blockSize) => family({ blockSize }),
  most: shortSide,
});

const displaced = (family: (options: DisplacementOptions) => Structure, side?: number): SizedFamily => ({
  kinds: MAPS,
  at: (rank, layer) => family({ rank, blockSize: squareSide(layer, side) }),
});

export const SIZED_FAMILIES: Readonly<Record<FamilyName, SizedFamily>> = {
  'block-circulant': byBlock(blockCirculantWeight),
  'block-toeplitz': byBlock(blockToeplitzWeight),
  'permuted-diagonal': byBlock(permutedDiagonalWeight),
  fastfood: { kinds: MAPS, at: () => fastfoodWeight(), most: () => 1, needsTraining: true },
  'toeplitz-like': displaced(toeplitzLikeWeight),
  'hankel-like': displaced(hankelLikeWeight),
  'vandermonde-like': displaced(vandermondeLikeWeight),
  'subdiagonal-displacement': displaced(subdiagonalDisplacementWeight),
  'tridiagonal-displacement': displaced(tridiagonalDisplacementWeight, MAX_TRIDIAGONAL_SIDE),
  'reshaped-cp': byRank(reshapedCpWeight, ALL),
  'reshaped-tucker': byRank(reshapedTuckerWeight, ALL),
  'reshaped-tt': byRank(reshapedTtWeight, ALL),
  'cp-convolution': byRank(cpConvWeight, ['conv']),
  'tucker-convolution': byRank(tuckerConvWeight, ['conv']),
  'tt-convolution': byRank(ttConvWeight, ['conv']),
  'sparse-augmented-tt': {
    kinds: ['dense', 'embedding'],
    at: (ratio) => sparseTtWeight({ ratio, density: SPARSE_SHARE / ratio }),
    most: shortSide,
  },
  'block-low-rank': {
    kinds: ['dense'],
    // Square blocks along a long side would each repeat the short factor.
    at: (rank, { inputs, outputs }) =>
      blockLowRankWeight({ rank, blockSize: Math.ceil(Math.max(inputs, outputs) / 2) }),
  },
  'cross-layer-tucker': {
    kinds: ['dense'],
    at: (rank, lead) => crossLayerTuckerWeight({ rank, blockSize: squareSide(lead) }),
    most: squareSide,
    sharing: {
      admits: (layer, lead) => shortSide(layer) >= squareSide(lead),
      fit: (model, layers, rank, { signal, onProgress }) => {
        const sizes = { rank, blockSize: squareSide(layers[0]) };
        return fitCrossLayerTucker(model, { ...sizes, layers: layers.map(({ name }) => name), signal, onProgress });
      },
    },
  },
  'binary-embedding': { kinds: ['embedding'], at: () => binaryEmbeddingWeight(), most: () => 1, needsTraining: true },
};

/** The first values of the parameters that these layers would have. Nothing if the structure does not suit them. */
export function parametersWith(structure: () => Structure, layers: readonly WeightInfo[]): Parameter[] | undefined {
  const registry = new Registry(0);
  try {
    for (const layer of layers) structure().create(new Scope(registry, layer.name), layer);
  } catch (error) {
    if (error instanceof EinloomError) return undefined;
    throw error;
  }
  return [...registry.declared.values()].map(({ value }) => value);
}

/** The settings that make these layers smaller than `whole`, each with its size. The largest layer comes first. */
export function settingsOf(
  family: SizedFamily,
  layers: readonly WeightInfo[],
  sizeOf: (parameters: readonly Parameter[]) => number,
  whole: number,
): { setting: number; size: number }[] {
  const most = family.most?.(layers[0]) ?? Infinity;
  const settings = [];
  for (let setting = 1; ; setting = Math.min(most, Math.max(setting + 1, Math.round(STEP * setting)))) {
    const parameters = parametersWith(() => family.at(setting, layers[0]), layers);
    const size = parameters ? sizeOf(parameters) : Infinity;
    if (size < whole) settings.push({ setting, size });
    if (setting === most || (most === Infinity && size >= whole)) return settings;
  }
}

/** From a layer's weight to factors on grids: the rank, the start, and the paper's baselines. */

import { inStages, type ProgressOptions } from '../../../base/progress.js';
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { cp } from '../../../decompose/cp.js';
import { parametersOf, shapesOf, usableRanks } from '../../../decompose/diagram.js';
import { randomSource } from '../../../decompose/iteration.js';
import { budgetFor } from '../../../decompose/ranks.js';
import { normOf } from '../../../decompose/target.js';
import { restructure } from '../../../nn/create.js';
import { describeUse, factorSpread, fittedStructure, type WeightNetwork } from '../../../nn/families/network.js';
import { bySite, fitPair } from '../../../nn/families/tensorial/networks.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import type { Structure } from '../../../nn/structure.js';
import { checkRatio, countFrom, oneOf } from '../../steps/checks.js';
import { asColumns, factorNames, termsNetwork } from '../../steps/terms.js';
import { fitOnGrids } from './admm.js';
import { type Gridded, rounded } from './grid.js';

/** How `quantizationAwareCp` fits the factors of each layer. */
export interface QuantizedFitOptions {
  /** Of each factor: 2 to 8, and 4 by default. They are stored in 4, 6 or 8. */
  bits?: number;
  /** How many times fewer parameters each factorized layer has; 2 by default. */
  layerRatio?: number;
  /** In place of `layerRatio`: the rank of every layer, as far as it can use it. */
  rank?: number;
  /** `leastSquares`, the default, is symmetric and may clip. `minMax` spans the values, and has a zero point. */
  quantizer?: 'leastSquares' | 'minMax';
  /** `joint`, the default, fits the factors on their grids. `rounding` only rounds the start. */
  fitting?: 'joint' | 'rounding';
  /**
   * CP with the error-preserving correction, which is the default; `plain` CP; or `random`. A matrix's CP is its SVD.
   */
  start?: 'corrected' | 'plain' | 'random';
  /** The most sweeps of the start, and again of the joint fit; 50 by default. */
  maxIterations?: number;
  /** For the start, and for the order of the examples; 0 by default. */
  seed?: number;
}

export const FITTING_CHECKS = {
  bits: countFrom(2, 8),
  layerRatio: checkRatio,
  rank: countFrom(1),
  quantizer: oneOf('leastSquares', 'minMax'),
  fitting: oneOf('joint', 'rounding'),
  start: oneOf('corrected', 'plain', 'random'),
  maxIterations: countFrom(1),
  seed: countFrom(0),
};

/** The highest rank within the ratio. It may exceed the size of every axis. */
export function rankOf(caller: string, layer: Layer, { rank, layerRatio = 2 }: QuantizedFitOptions): number {
  const network = termsNetwork(layer);
  const wanted =
    rank ?? budgetFor(describeUse(caller, layer), network, layer.shape, layerRatio) / parametersOf(network, [1]);
  return usableRanks(network, [Math.floor(wanted)])[0];
}

/** The factors to start from. Each term has columns of equal norm, which suits one grid for each factor. */
async function startOf(
  weight: Tensor,
  network: WeightNetwork,
  rank: number,
  { start, ...options }: Pick<QuantizedFitOptions, 'start' | 'seed' | 'maxIterations'> & ProgressOptions,
): Promise<readonly Tensor[]> {
  if (start === 'random') {
    const std = factorSpread(network, [rank], normOf(weight) / Math.sqrt(elementCount(weight.shape)));
    const random = randomSource(options.seed);
    return shapesOf(network, [rank]).map((shape) => asColumns(random(shape, std)));
  }
  if (network.inputs.length === 2) return (await fitPair(weight, network, [rank], options)).factors;
  return (await cp(bySite(weight, network), { ...options, rank, ...(start === 'plain' && { correction: false }) }))
    .factors;
}

async function gridsFor(
  weight: Tensor,
  network: WeightNetwork,
  rank: number,
  options: QuantizedFitOptions & ProgressOptions & { bits: number },
): Promise<Gridded[]> {
  const { bits, quantizer = 'leastSquares', maxIterations = 50, start, seed, fitting } = options;
  const stage = inStages(2, options);
  const factors = await startOf(weight, network, rank, { start, seed, maxIterations, ...stage(0) });
  if (fitting === 'rounding') return factors.map((factor) => rounded(factor, { bits, quantizer }));
  return fitOnGrids(bySite(weight, network), factors, { bits, quantizer, maxIterations, ...stage(1) });
}

/** The model with these layers factorized, and the grid that each of their factors is to take. */
export async function factorizeLayers<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  ranks: ReadonlyMap<Layer, number>,
  options: QuantizedFitOptions & ProgressOptions,
): Promise<{ model: Model<Input, Output>; grids: Map<string, Gridded> }> {
  const { bits = 4 } = options;
  const stage = inStages(ranks.size, options);
  const grids = new Map<string, Gridded>();
  const structures = new Map<string, Structure>();
  for (const [at, [layer, rank]] of [...ranks].entries()) {
    const network = termsNetwork(layer);
    const own = await gridsFor(model.weight(layer.name), network, rank, { ...options, bits, ...stage(at) });
    for (const [mode, name] of factorNames(layer, network).entries()) grids.set(name, own[mode]);
    const factors = own.map(({ values }) => values);
    structures.set(layer.name, fittedStructure(network.title, network, { factors, ranks: [rank] }));
  }
  return { model: await restructure(model, Object.fromEntries(structures), { project: false }), grids };
}

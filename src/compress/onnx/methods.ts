/** The names that `method` takes. */

import { EinloomError, suggestion } from '../../base/errors.js';
import { describeValue } from '../../base/tensor.js';
import { METHODS, type SearchMethod } from '../../decompose/regrouping/form.js';
import type { Data } from '../../nn/batches.js';
import { type FamilyName, SIZED_FAMILIES } from '../../nn/families/sized.js';
import type { Model } from '../../nn/model.js';
import { dynamicalLowRank } from '../methods/dynamical-low-rank/index.js';
import { elasticCompression } from '../methods/elastic-budgeted-compression/index.js';
import { multiStageCompression } from '../methods/multi-stage-compression/index.js';
import { neuronReconstruction } from '../methods/neuron-reconstruction/index.js';
import { principalComponentNetwork } from '../methods/principal-component-networks/index.js';
import { quantizationAwareCp } from '../methods/quantization-aware-cp/index.js';
import { svdTraining } from '../methods/svd-training/index.js';
import { tensorialNetwork } from '../methods/tensorial-networks/index.js';
import { trainedRankPruning } from '../methods/trained-rank-pruning/index.js';
import type { Compressed } from '../steps/report.js';

export interface Published {
  run(model: Model, data: Data, options: object): Promise<Compressed>;
  /** About how many times it runs through its `epochs`. With 0 it does not train. */
  readonly stretches: number;
  /** Whether it learns from the original alone. */
  readonly takesNoLoss?: boolean;
  readonly isDataOptional?: boolean;
  /** How many factors it gives a convolution; 2 by default. */
  readonly factors?: 3;
  /** Whether it changes more than weights, so that the graph is written anew. */
  readonly rewires?: true;
  /** For one that rounds its own factors, and whose ratio is of bytes: the width to plan for without `bits`. */
  readonly ownBits?: 4;
}

/** One of the nine published methods of compression. */
export type PublishedName =
  | 'tensorial-networks'
  | 'multi-stage-compression'
  | 'trained-rank-pruning'
  | 'svd-training'
  | 'dynamical-low-rank'
  | 'principal-component-networks'
  | 'neuron-reconstruction'
  | 'quantization-aware-cp'
  | 'elastic-budgeted-compression';

export const PUBLISHED: Readonly<Record<PublishedName, Published>> = {
  'tensorial-networks': { run: tensorialNetwork, stretches: 3, takesNoLoss: true },
  'multi-stage-compression': { run: multiStageCompression, stretches: 3, factors: 3 },
  'trained-rank-pruning': { run: trainedRankPruning, stretches: 1 },
  'svd-training': { run: svdTraining, stretches: 2 },
  'dynamical-low-rank': { run: dynamicalLowRank, stretches: 4 },
  'principal-component-networks': { run: principalComponentNetwork, stretches: 1, rewires: true },
  'neuron-reconstruction': { run: neuronReconstruction, stretches: 0, rewires: true },
  'quantization-aware-cp': {
    run: quantizationAwareCp,
    stretches: 0,
    isDataOptional: true,
    factors: 3,
    ownBits: 4,
  },
  'elastic-budgeted-compression': { run: elasticCompression, stretches: 3, factors: 3, ownBits: 4 },
};

/** The papers that have several families, each with the one that its name stands for. */
export const ALIASES = {
  'circulant-and-permuted-diagonal': 'block-circulant',
  'low-displacement-rank': 'subdiagonal-displacement',
} as const;

const REFUSED: Readonly<Record<string, string>> = {
  'tera-adapters': 'An adapter adds parameters to a model, to tune it',
  'kronecker-bilinear-pooling': 'It is a layer to build a new network with, and replaces no weight of a trained one',
};

/** A format of the automatic search, a published method, or a family of structured layers. */
export type OnnxMethod =
  SearchMethod | PublishedName | FamilyName | 'circulant-and-permuted-diagonal' | 'low-displacement-rank';

const NAMES = [...METHODS, ...[PUBLISHED, SIZED_FAMILIES, ALIASES].flatMap(Object.keys)];

export const isSearched = (method: OnnxMethod | undefined): method is SearchMethod | undefined =>
  method === undefined || METHODS.includes(method as SearchMethod);

export function checkMethod(method: unknown): void {
  if (method === undefined || NAMES.includes(method as string)) return;
  const name = String(method);
  if (Object.hasOwn(REFUSED, name))
    throw new EinloomError('argument', `${name} cannot make a model smaller. ${REFUSED[name]}.`);
  const advice = suggestion(name, [...NAMES, ...Object.keys(REFUSED)]) || ` The methods are ${NAMES.join(', ')}.`;
  throw new EinloomError('argument', `\`method\` must name a method, but is ${describeValue(method)}.${advice}`);
}

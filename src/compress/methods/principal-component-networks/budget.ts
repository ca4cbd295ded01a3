/** From a ratio for the whole model to the directions that each layer keeps. */

import { inStages } from '../../../base/progress.js';
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { type Data, exampleCount } from '../../../nn/batches.js';
import type { Layer } from '../../../nn/layer.js';
import type { Model } from '../../../nn/model.js';
import { rowsPerExample } from '../../../nn/moments.js';
import { biasOf } from '../../../nn/narrowing/rewiring.js';
import { square } from '../../../ops/elementwise.js';
import { matmul } from '../../../ops/products.js';
import { transpose } from '../../../ops/rearrange.js';
import { sum } from '../../../ops/reduce.js';
import { slice } from '../../../ops/slice.js';
import {
  type BudgetOptions,
  budgetOf,
  costOfLosing,
  parametersAround,
  shareOut,
  sharesLeft,
  trainingWhiteningsOf,
} from '../../steps/budget.js';
import { energyOf } from '../../steps/sensitivity.js';
import { type Components, componentsOf } from './components.js';
import { mostSaving, projectedSize } from './projection.js';

/** For each number of leading directions, from 0, the share of the variance of the layer's product that is lost. */
function lostShares(weight: Tensor, { basis, variances }: Components): number[] {
  const [inputs, found] = basis.shape;
  const along = square(matmul(transpose(basis), weight));
  const gains = [
    ...sum(along, { axis: weight.shape.flatMap((_, at) => (at === weight.shape.length - 2 ? [] : at)) }).data,
  ];
  const others = Math.max(0, energyOf(weight) - sumOf(gains)) / Math.max(1, inputs - found);
  return sharesLeft([...gains, others].map((gain, at) => gain * variances[at]));
}

/** A layer that is better left whole keeps too many directions to be projected. */
export async function componentsWithin(
  caller: string,
  model: Model,
  layers: readonly Layer[],
  data: Data,
  options: BudgetOptions & { ratio: number },
): Promise<Map<Layer, Components>> {
  const acquired = layers.map((layer) => (biasOf(model, layer) ? 0 : layer.outputs));
  const sizeAt = (at: number, width: number): number =>
    width > mostSaving(layers[at]) ? elementCount(layers[at].shape) : projectedSize(layers[at], width) + acquired[at];
  const least = layers.map(({ shape }, at) => Math.min(elementCount(shape), sizeAt(at, 1)));
  const allowed = budgetOf(caller, options.ratio, parametersAround(model, layers), least);
  const stage = inStages(2, options);
  const whitenings = await trainingWhiteningsOf(model, data, layers, { ...options, ...stage(0) });
  const rowsOf = (layer: Layer): number => exampleCount(data) * (rowsPerExample(model, layer) ?? Infinity);
  const cutoffs = layers.map(
    (layer) => [layer, { rank: Math.max(1, Math.min(rowsOf(layer), mostSaving(layer) + 1)) }] as const,
  );
  const found = [...(await componentsOf(model, new Map(cutoffs), data, { ...options, ...stage(1) }))];
  const offers = found.map(([layer, components], at) => {
    const weight = model.weight(layer.name);
    const energy = energyOf(whitenings[at](weight));
    const shares = lostShares(weight, components);
    return Array.from({ length: components.basis.shape[1] }, (_, more) => {
      const cost = more < mostSaving(layer) ? costOfLosing(shares[1 + more], energy) : 0;
      return { width: 1 + more, bytes: sizeAt(at, 1 + more), cost };
    });
  });
  const taken = shareOut(offers, allowed);
  return new Map(
    found.map(([layer, own], at) => [layer, { ...own, basis: slice(own.basis, { axis: 1, stop: taken[at].width }) }]),
  );
}

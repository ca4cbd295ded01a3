/** From a ratio of the whole model's bytes to a rank for each layer. */

import { BYTES } from '../../../base/dtype.js';
import { elementCount, type Tensor } from '../../../base/tensor.js';
import { sumOf } from '../../../base/totals.js';
import { shapesOf } from '../../../decompose/diagram.js';
import { bytesOf } from '../../../decompose/factorized.js';
import { integerTypeFor } from '../../../decompose/grid.js';
import type { Data } from '../../../nn/batches.js';
import { registryOf } from '../../../nn/create.js';
import type { Layer } from '../../../nn/layer.js';
import { layerNamed, type Model } from '../../../nn/model.js';
import { sub } from '../../../ops/elementwise.js';
import { type BudgetOptions, budgetOf, rankOffers, shareOut, whiteningsOf } from '../../steps/budget.js';
import { energyOf } from '../../steps/sensitivity.js';
import { termsNetwork } from '../../steps/terms.js';
import { type Quantizer, rounded } from './grid.js';

const bytesIn = ({ parameters }: Model, names: Iterable<string> = Object.keys(parameters)): number =>
  sumOf([...names].map((name) => bytesOf(parameters[name])));

/** A factor has one scale, and under `minMax` an offset. */
function factorBytes(layer: Layer, ranks: readonly number[], { bits, quantizer }: Quantizer): number {
  const scalars = BYTES.f32 * (quantizer === 'minMax' ? 2 : 1);
  const shapes = shapesOf(termsNetwork(layer), ranks);
  return sumOf(shapes.map((shape) => Math.ceil(elementCount(shape) * BYTES[integerTypeFor(bits)]) + scalars));
}

/**
 * The ranks of those `layers` that are better factorized than whole. `whole` is the model with no layer factorized, as
 * it would be stored. Each factor's rounding is taken to cost what the weight's own would.
 */
export async function ranksForBytes(
  caller: string,
  models: { original: Model; whole: Model },
  layers: readonly Layer[],
  data: Data | undefined,
  options: BudgetOptions & Quantizer & { ratio: number },
): Promise<Map<Layer, number>> {
  const { original, whole } = models;
  const stored = layers.map(({ name }) => layerNamed(whole, name));
  const wholeBytes = stored.map(({ parameters }) => bytesIn(whole, parameters));
  const size = { whole: bytesIn(original), rest: bytesIn(whole, registryOf(whole, stored, 0).declared.keys()) };
  const least = layers.map((layer, at) => Math.min(wholeBytes[at], factorBytes(layer, [1], options)));
  const budget = budgetOf(caller, options.ratio, size, least);
  const whitenings = await whiteningsOf(original, data, layers, options);
  const offers = layers.map((layer, at) => {
    const weight = original.weight(layer.name);
    const costOf = (near: Tensor): number => energyOf(whitenings[at](sub(weight, near)));
    const network = termsNetwork(layer);
    const rounding = network.inputs.length * costOf(rounded(weight, options).values);
    return rankOffers(layer, network, whitenings[at](weight)).map(({ ranks, cost }) =>
      ranks
        ? { rank: ranks[0], bytes: factorBytes(layer, ranks, options), cost: cost + rounding }
        : { bytes: wholeBytes[at], cost: costOf(whole.weight(layer.name)) },
    );
  });
  return new Map(shareOut(offers, budget).flatMap(({ rank }, at) => (rank ? [[layers[at], rank]] : [])));
}
